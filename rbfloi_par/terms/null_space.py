"""The constant that an algebraic equation such as Δc + f = 0 leaves free."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.jacobian import Jacobian, total
from ..forms.layout import FieldLayout
from ..forms.term import Term, field_sizes
from ..parallel.world import extremes
from .conditions import Flux, Placed, fields_read

INCOMPATIBLE = 1e-2  # of the source's size: a larger mean is no error of the quadrature


class NullSpace(Term):
    """Where such a field's rate ignores a constant, this term ties its mean to that of the first guess."""

    what = "null space"

    def __init__(
        self, layout: FieldLayout, names: list[str], functions: Sequence[Term], conditions: list[Placed]
    ) -> None:
        self.comm = layout.comm
        self.means = layout.means
        self.functions = functions
        self.names = names
        self.lowest = layout.lowest_eigenvalue
        self.round_off = 1e-10 * layout.place.domain.size  # of such a difference, against that eigenvalue
        is_fixed = np.zeros((len(self.names), layout.nodes))
        for placed in conditions:
            fixes = not isinstance(placed.condition, Flux) or placed.name in fields_read(placed.condition)
            is_fixed[self.names.index(placed.name), : len(placed.nodes)] += placed.nodes * fixes
        self.may_float = (layout.masses[: len(self.names), None] == 0) & (self.means(is_fixed) == 0)
        for vector in layout.vectors:  # see `FreeMotions`
            self.may_float[vector] = False
        self.strengths = self.levels = np.zeros(self.may_float.shape)  # [field, piece]

    def restart(self, t: float, soon: float, fields: Array) -> None:
        self.levels = self.means(fields)
        jacobian = total(function.jacobian(t, fields) for function in self.functions)
        self.sizes = jacobian.sizes(self.comm, len(fields), self.lowest)
        self.strengths = self.lowest * self.means(np.einsum("iin->in", jacobian.strengths(fields.shape, 1)))
        self.strengths *= self.may_float
        for row in np.flatnonzero(self.strengths.any(axis=1)):
            step = 1e-4 * field_sizes(self.comm, fields)[row]
            raised = fields + step * np.eye(len(fields))[:, row, None]
            response = sum(f.rate(t, raised)[row] - f.rate(t, fields)[row] for f in self.functions) / step
            mean = self.means.of([row])(np.abs([response]))[0]
            self.strengths[row] *= mean < self.round_off * abs(self.strengths[row])

    def begin_step(self, t: float, dt: float, fields: Array) -> bool:
        if floats := self.strengths.any():
            self.restart(t + dt / 2, t + dt, fields)
        return bool(floats)

    def rate(self, t: float, fields: Array) -> Array:
        return self._product(fields - self.means.spread(self.levels))

    def _product(self, change: Array) -> Array:
        return np.broadcast_to(-self.means.spread(self.strengths * self.means(change)), change.shape)

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        diagonal = np.broadcast_to(-self.means.spread(self.strengths), fields.shape)
        return Jacobian([], np.eye(len(fields))[:, :, None] * diagonal, self._product)

    def end_step(self, start: float, end: float, fields: Array, memory: dict[str, Any]) -> None:
        """What the term took up was the mean of the source."""
        drift = (self.means(fields) - self.levels) * (self.strengths != 0)
        low, high = extremes(self.comm, fields, axis=1)
        scales = np.where(np.eye(len(fields)), high - low, np.maximum(high, -low))
        excess = abs(self.strengths * drift).max(axis=1) > INCOMPATIBLE * (self.sizes * scales).sum(axis=1)
        if excess.any():
            raise InputError(
                f"the equation of {self.names[int(excess.argmax())]!r} has no solution at t = {end:g}: nothing in it "
                "fixes a constant, so its source needs a mean of zero. Subtract integral(source) / integral(1)"
            )
        fields -= self.means.spread(drift)
