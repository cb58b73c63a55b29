"""Incompressible flow as an ordinary differential equation: each rate solves the pressure's equation itself.

So any scheme can step it, and a fast flow needs no implicit solve. The state's pressure is there to be read, and no
rate depends on it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.layout import FieldLayout
from ..forms.term import HeldValues, Term
from ..parallel.world import count
from .incompressibility import Incompressibility
from .vector_system import VectorSystem

POISSON_SOLVE = 700.0  # in entries of a sparse product at each node


@dataclass
class _Evaluation:
    t: float
    revision: int
    fields: Array
    rates: Array
    pressure: Array


class ProjectedFlow(VectorSystem):
    pressure: Incompressibility

    def __init__(
        self, layout: FieldLayout, terms: list[Term], held: HeldValues | None, span: tuple[float, float]
    ) -> None:
        super().__init__(layout, terms, held, span)
        self.has_constraints = False
        self.pressure.is_eliminated = True
        self._latest: _Evaluation | None = None

    def _project(self, rates: Array) -> Array:
        """Add the forces of the pressure that these rates call for, and return it."""
        operators = self.pressure.operators
        table = self.layout.table(rates)
        pressure = operators.solve(table[-1])
        table[self.pressure.vector] += self.calculus.to_vectors(operators.forces(pressure) * ~operators.is_held).T
        table[-1] = 0
        return pressure

    def _evaluated(self, t: float, state: Array) -> _Evaluation:
        """A step's last stage, its pressure and the next step's first stage often share one."""
        fields = self.layout.table(state)[:-1]
        latest = self._latest
        if latest and latest.revision == self.revision and abs(latest.t - t) <= 4e-16 * abs(t):
            sizes = abs(fields).max(axis=1, initial=0)[:, None]
            if not count(self.comm, ~(abs(fields - latest.fields) <= 1e-14 * sizes)):
                return latest
        rates = super().rate(t, state)
        # A trial that has overflowed is for the error control to reject.
        pressure = rates[-self.layout.nodes :] if count(self.comm, ~np.isfinite(rates)) else self._project(rates)
        self._latest = _Evaluation(t, self.revision, fields.copy(), rates, pressure)
        return self._latest

    def rate(self, t: float, state: Array) -> Array:
        return self._evaluated(t, state).rates.copy()

    def product(self, jacobian: Jacobian, change: Array) -> Array:
        change = change * self.mass
        rates = self.solver_product(jacobian, change)
        self._project(rates)
        return rates

    def checked_once(self, action: Any) -> Any:
        """The ranks meet in every solve, so there is nothing to save."""
        return action()

    def work(self) -> float:
        return super().work() + POISSON_SOLVE

    def _note_pressure(self, t: float, state: Array) -> None:
        self.layout.table(state)[-1] = self._evaluated(t, state).pressure

    def restart(self, t: float, state: Array) -> None:
        super().restart(t, state)
        self._note_pressure(t, state)

    def recall(self, t: float, state: Array, notes: list[dict[str, Any]]) -> None:
        super().recall(t, state, notes)
        self._note_pressure(t, state)

    def end_step(self, start: float, end: float, state: Array, memory: dict[str, Any]) -> None:
        super().end_step(start, end, state, memory)
        self._note_pressure(end, state)
