"""What an implicit stage solves for: a linear part P u of the rate, or else all of it.

The explicit part is always the rest, F − P u. So a poor P costs steps, and cannot change the equation.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._errors import StepFailure
from .._types import Array
from ..algebraic.newton import Newton
from ..algebraic.tolerance import Tolerance
from ..forms.jacobian import Jacobian
from ..forms.system import System
from ..linear.options import given_options


class Splitting:
    """`linear` is P, or None while all is implicit. `steps` is the number of fixed steps ahead, if they are fixed."""

    def __init__(self, system: System, tolerance: Tolerance, steps: float | None) -> None:
        self.system = system
        self.tolerance = tolerance
        self.steps = steps
        self.linear: Jacobian | None = None
        self.accuracy = 1e-6 if steps is None else 1e-9
        self.always_iterates = bool(given_options("snes_"))

    @cached_property
    def newton(self) -> Newton:
        solves = 5.0 if self.system.moves else self.steps or 10.0  # that one matrix will serve
        newton = Newton(self.system, self.tolerance, solves, is_patient=self.steps is not None)
        newton.function = self
        return newton

    @property
    def has_factors(self) -> bool:
        """Or anything else that is costly to renew for another step."""
        return "newton" in vars(self) and (self.system.moves or self.newton.linear.preconditioner.solvers.has_factors)

    def use(self, linear: Jacobian | None) -> None:
        self.linear = linear
        self.newton.forget()

    def rate(self, t: float, state: Array) -> Array:
        """The implicit part."""
        if self.linear is None:
            return self.system.rate(t, state)
        return self._with_held(t, self.system.product(self.linear, state))

    def _with_held(self, t: float, rate: Array) -> Array:
        if self.system.held is not None:
            rate[self.system.is_held] = self.system.held_slope(t)
        return rate

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return self.linear or self.system.jacobian(t, state)

    def explicit(self, t: float, state: Array) -> Array:
        return np.zeros_like(state) if self.linear is None else self.system.rate(t, state) - self.rate(t, state)

    def solve(self, t: float, shift: float, base: Array, guess: Array, rate: Array | None = None) -> Array:
        """shift · M (x − base) = the implicit part at x. If `rate` is given, that part is `rate` + P (x − guess)."""
        matrix = self.linear or self._of_linear_system
        if self.always_iterates and rate is not None:
            base = base + (self._with_held(t, rate) - self.rate(t, guess)) / shift
        if matrix is None or self.always_iterates:
            return self.newton.solve(t, shift, base, guess)
        rate = self.rate(t, guess) if rate is None else self._with_held(t, rate)
        self.newton.linear.prepare(matrix, shift, self.accuracy, renew_blocks=False)
        change = self.newton.linear.solve(rate - shift * self.system.with_mass(guess - base))
        if not self.newton.linear.has_converged:
            raise StepFailure("the linear solver is too slow at this step")
        return guess + change

    @cached_property
    def _of_linear_system(self) -> Jacobian | None:
        """If all terms are linear by construction, one solve is exact."""
        if not all(term.is_linear for term in self.system.terms):
            return None
        jacobian = self.system.jacobian(self.system.window[0], np.zeros(len(self.system.mass)))
        return Jacobian(jacobian.couplings, jacobian.pointwise)

    def close(self) -> dict[str, Any]:
        """Free the solvers, and return their counts."""
        if (newton := vars(self).pop("newton", None)) is None:
            return {}
        found = newton.linear.preconditioner.solvers.statistics() | {"newton_steps": newton.steps}
        newton.destroy()
        return dict(found)
