"""The rigid motions that a balance of forces leaves free, as an equation of diffusion leaves a constant free."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.jacobian import Jacobian, total
from ..forms.layout import FieldLayout
from ..forms.rates import Rates
from ..forms.term import Term
from ..operators.tangent.calculus import tangent_calculus
from ..parallel.world import largest, reduce
from .null_space import INCOMPATIBLE

BY_THE_RIM = 2e-2  # of the slowest viscous rate: what linear elements at a rim may resist a rigid motion with


class FreeMotions(Term):
    """Where nothing resists such a motion of the vector in these `rows`, this term keeps it as in the first guess."""

    what = "null space"

    def __init__(self, layout: FieldLayout, functions: list[Rates], rows: slice, is_held: Array) -> None:
        self.comm = layout.comm
        self.layout = layout
        self.functions = functions
        self.vector = rows
        self.motions = tangent_calculus(layout.ops).rigid_motions
        is_loose = reduce(self.comm, abs(self.motions.fields[:, :, is_held]).sum(axis=(1, 2))) == 0
        self.candidates = self.motions.fields[is_loose]
        self.free = self.candidates[:0]
        self.levels = np.zeros(0)
        self.strength = 0.0

    def restart(self, t: float, soon: float, fields: Array) -> None:
        if not len(self.candidates):
            return
        jacobian = total(function.jacobian(t, fields) for function in self.functions)
        first = self.vector.start
        viscosity = jacobian.strengths(fields.shape, 1)[first, first]
        self.strength = self.layout.lowest_eigenvalue * float(self.layout.means(viscosity[None]).max())
        drag = largest(self.comm, abs(jacobian.strengths(fields.shape, 0)[self.vector, self.vector]))
        responses = np.array([self._response(jacobian, motion, fields.shape) for motion in self.candidates])
        rates, mixes = np.linalg.eigh((responses + responses.T) / 2)
        is_free = abs(rates) < (1e-3 * drag + 1e-9 * self.strength if drag else BY_THE_RIM * self.strength)
        self.free = np.tensordot(mixes[:, is_free].T, self.candidates, 1)
        self.levels = self.motions.amounts(self.free, fields[self.vector])

    def _response(self, jacobian: Jacobian, motion: Array, shape: tuple[int, ...]) -> Array:
        change = np.zeros(shape)
        change[self.vector] = motion
        return self.motions.amounts(self.candidates, jacobian(change)[self.vector])

    def begin_step(self, t: float, dt: float, fields: Array) -> bool:
        if floats := len(self.free) > 0:
            self.restart(t + dt / 2, t + dt, fields)
        return floats

    @property
    def is_idle(self) -> bool:  # type: ignore[override]
        return not len(self.free)

    def _tied(self, fields: Array, levels: Array | float) -> Array:
        rates = np.zeros(fields.shape)
        if not self.is_idle:
            drift = self.motions.amounts(self.free, fields[self.vector]) - levels
            rates[self.vector] = -self.strength * np.tensordot(drift, self.free, 1)
        return rates

    def rate(self, t: float, fields: Array) -> Array:
        return self._tied(fields, self.levels)

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        return Jacobian(product=lambda change: self._tied(change, 0.0), is_local=False)

    def end_step(self, start: float, end: float, fields: Array, memory: dict[str, Any]) -> None:
        """What the term took up was the net torque or force."""
        if self.is_idle:
            return
        drift = self.motions.amounts(self.free, fields[self.vector]) - self.levels
        at_rest = fields.copy()
        at_rest[self.vector] = 0
        forces = sum(function.rate(end, at_rest) for function in self.functions)
        sizes = [self.layout.place.norm(part[self.vector].T) for part in (np.asarray(forces), self.strength * fields)]
        if self.strength * np.linalg.norm(drift) > INCOMPATIBLE * sizes[0] + 1e-3 * (sizes[1] if not sizes[0] else 0):
            raise InputError(
                f"the equation of {self.layout.names[self.vector.start]!r} has no solution at t = {end:g}: nothing in "
                "it resists a rigid motion along the surface, so its forces need a net torque and sum of zero. Add a "
                "drag, or hold it somewhere"
            )
        fields[self.vector] -= np.tensordot(drift, self.free, 1)
