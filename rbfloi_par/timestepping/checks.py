"""Events that look after the solution: its mass, and noise that has grown."""

import numpy as np

from .._errors import SolverError
from .._types import Array
from ..geometry.sums import sums_by
from ..linear.krylov import norm
from ..linear.matrices import Product
from ..linear.solver import mean_diagonal
from ..parallel.world import reduce
from .run import Event, Run


class Mass(Event):
    """Notes each field's first integral. If it `is_held`, a constant on each piece restores it after every step."""

    def __init__(self, is_held: bool) -> None:
        self.is_held = is_held

    def _integrals(self, run: Run, fields: Array) -> Array:
        """[field, piece]"""
        ops = run.system.view(run.now.t, run.now.state)[0]
        labels, number = ops.domain.mesh.components if self.is_held else (np.zeros(0, int), 1)
        if number == 1:
            return np.asarray(reduce(run.comm, run.system.integrals(ops, fields)[:, None]))
        return np.asarray(reduce(run.comm, sums_by(labels, (ops.weights * fields).T, number).T))

    def start(self, run: Run) -> None:
        fields = run.system.view(run.now.t, run.now.state)[1]
        self.first = np.array(run.now.memory.setdefault("masses", self._integrals(run, fields).tolist()))
        self.areas = self._integrals(run, np.ones_like(fields[:1]))

    def after_step(self, run: Run) -> None:
        if self.is_held:
            ops, fields = run.system.view(run.now.t, run.now.state)
            fields += ((self.first - self._integrals(run, fields)) / self.areas)[:, ops.surface.components]
            run.system.revision += 1

    def drift(self, run: Run) -> list[float]:
        """Each field's change of integral, relative to the larger of its first integral and ∫|u| now."""
        fields = run.system.view(run.now.t, run.now.state)[1]
        first = self.first.sum(axis=1)
        scale = np.maximum(abs(first), self._integrals(run, abs(fields)).sum(axis=1)).clip(1e-300)
        return list(((self._integrals(run, fields).sum(axis=1) - first) / scale).tolist())


class NoiseCheck(Event):
    """Without error control an instability may not reach infinity before the end. It shows as large noise."""

    def start(self, run: Run) -> None:
        ops, fields = run.system.view(run.now.t, run.now.state)
        is_unchecked = run.scheme.implicit == "nothing" or any(term.is_explicit for term in run.system.terms)
        self.is_at_risk = not ops.adaptive or (is_unchecked and run.control != "error")
        self.expected = run.tolerance.scales[0].max()
        if self.is_at_risk and not run.system.moves:
            drive = sum(term.rate(run.now.t, fields) for term in run.system.terms if not term.is_spatial)
            self.expected = max(self.expected, run.duration * run.system.layout.largest(drive + 0 * fields).max())

    def after_step(self, run: Run) -> None:
        sizes = run.tolerance.present[0]
        if self.is_at_risk and sizes.max() > 30 * self.expected > 0:
            u = run.system.layout.table(run.now.state)[sizes.argmax()]
            laplacian = run.system.ops.laplacian
            if norm(run.comm, Product(laplacian)(u)) > 0.3 * mean_diagonal(laplacian) * norm(run.comm, u):
                raise SolverError(f"noise at the scale of the node spacing has grown to {sizes.max():.2g}")
            self.expected = sizes.max() / 10
