"""Events that look after the solution: its mass, and noise that has grown."""

import numpy as np

from .._errors import SolverError
from .._types import Array
from ..linear.krylov import norm
from ..linear.matrices import Product
from ..linear.solver import mean_diagonal
from ..operators.restoration import Integrals, restored
from ..parallel.world import reduce
from .run import Event, Run


class Mass(Event):
    """Notes each field's first integral. If that `is_held`, each piece gets back what it has lost after every step."""

    def __init__(self, is_held: bool) -> None:
        self.is_held = is_held

    def start(self, run: Run) -> None:
        ops, fields = run.system.view(run.now.t, run.now.state)
        masses = Integrals.over(ops)(fields) if self.is_held else self._totals(run, fields)[:, None]
        self.first = np.array(run.now.memory.setdefault("masses", masses.tolist()))
        # A resumed run may have other weights. What that does to the integrals is in proportion to the fields.
        self.before = np.zeros(())
        self.after_step(run)

    def after_step(self, run: Run) -> None:
        if self.is_held:
            ops, fields = run.system.view(run.now.t, run.now.state)
            fields[:] = self.before = restored(Integrals.over(ops), fields, self.first, fields - self.before)
            run.system.revision += 1

    def _totals(self, run: Run, fields: Array) -> Array:
        return np.asarray(reduce(run.comm, run.system.integrals(run.system.view(run.now.t, run.now.state)[0], fields)))

    def drift(self, run: Run) -> list[float]:
        """Each field's change of integral, relative to the larger of its first integral and ∫|u| now."""
        fields = run.system.view(run.now.t, run.now.state)[1]
        first = self.first.sum(axis=1)
        scale = np.maximum(abs(first), self._totals(run, abs(fields))).clip(1e-300)
        return list(((self._totals(run, fields) - first) / scale).tolist())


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
