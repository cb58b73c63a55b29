"""The state at which all rates vanish.

It is the end of a few backward Euler steps, each far longer than the equation's own times. They converge as Newton's
method does. Unlike it they have no null space, and keep every linear quantity that the equation conserves.
"""

from collections.abc import Callable

import numpy as np

from .._errors import SolverError, StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.system import System
from .newton import Newton
from .tolerance import Tolerance

SHIFT = 1e-3  # of the equation's slowest rate, as far as its Jacobian tells
LEAST_SHIFT = 1e-12  # of the same, where a field is slower still
QUADRATURE = 1e-3  # the share of a source that may be taken for the error of its integral
PATH = 1e-5  # the share of a field's size by which a state may depend on the way to it
MOST_STEPS = 30
ROUNDS = 8  # of following the equation in time, each four times as long as the last


class SteadyState:
    """Of a system at time t."""

    def __init__(self, system: System, t: float, rtol: float) -> None:
        self.system = system
        self.layout = system.layout
        self.t = t
        self.tolerance = Tolerance(system, rtol, follows_variation=False)
        self.newton = Newton(system, self.tolerance, 3, is_patient=True, line_search=True)
        self.newton.function = self
        self.newton.accuracy = 1e-7
        self.offset: Array | float = 0.0  # a net source that is only the quadrature's error
        self.pseudo_steps = 0

    def rate(self, t: float, state: Array) -> Array:
        return self.system.rate(t, state) - self.offset

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return self.system.jacobian(t, state)

    def solve(self, state: Array, evolve: Callable[[Array, float, float], tuple[Array, int]]) -> Array:
        """Where Newton's method fails, or the end depends on the way to it, the equation itself leads nearer:
        `evolve(state, duration, rtol)` follows it in time, and returns the new state and the number of steps."""
        for attempt in range(ROUNDS + 1):
            self.system.restart(self.t, state)
            self.system.begin_step(self.t, 0.0, state)
            slowest = self._slowest(state)
            try:
                steady = self._long_steps(state, SHIFT * slowest)
                if not self._depends_on_the_way(state, steady):
                    return steady
            except StepFailure:
                pass
            try:
                state, steps = evolve(state, 4.0**attempt / slowest, PATH)
            except SolverError:
                break
            self.pseudo_steps += steps
        raise SolverError(
            "no steady state was found, by Newton's method or by steps in pseudo-time. There may be none: a net source "
            "needs an outlet, such as a Dirichlet or Robin condition. Or start nearer, from the result of solve"
        )

    def _slowest(self, state: Array) -> float:
        """The rate of the slowest field that has one, or else that of a long wave carried by a flow."""
        jacobian = self.jacobian(self.t, state)
        rates = self.system.slow_rates(jacobian).diagonal()
        if (rates * self.layout.masses).any():
            return float(rates[rates * self.layout.masses > 0].min())
        fastest = self.layout.largest(self.system.product(jacobian, self.layout.noise())).max()
        return float(fastest / self.system.ops.surface.size**0.5) or 1.0

    def _long_steps(self, state: Array, shift: float) -> Array:
        """Their changes shrink fast. If they do not, either a field is slower than the steps or it drifts."""
        self.tolerance.peaks[:] = 0
        self.offset = 0.0
        least = LEAST_SHIFT / SHIFT * shift
        elapsed = 0.0
        before = None
        difference_before = np.inf
        for _ in range(MOST_STEPS):
            self.tolerance.update(state.copy())
            self.system.begin_step(self.t, 0.0, state)
            new = self.newton.solve(self.t, shift, state, state)
            self.system.end_step(self.t, self.t, new, {})
            change = new - state
            state = new
            elapsed += 1 / shift
            allowed = self.tolerance.within(state)
            if self.tolerance.norm(change, allowed) < 1:
                return state
            difference = np.inf if before is None else self.tolerance.norm(change - before, allowed)
            before = change
            if difference < 1 and self._is_quadrature_error(shift * change, state):
                self.offset = self.offset + shift * change * self.system.mass
                state = state - elapsed * shift * change
                elapsed = 0.0
                before = None
            elif difference < 1 or difference_before < 3 * difference < np.inf:
                shift *= 1e-3
                before = None
                if shift < least:
                    break
            difference_before = np.inf if before is None else difference
        raise StepFailure("the state does not settle")

    def _is_quadrature_error(self, drift: Array, state: Array) -> bool:
        """The sources are what is left of the rates where each field is flat."""
        flat = state - self.layout.split(state)[0]
        net, gross = (self.layout.means(abs(self.layout.table(part))) for part in (drift, self.rate(self.t, flat)))
        is_still = net.max(axis=1) < self.tolerance.rtol * self.tolerance.sizes * self.newton.shift
        return bool((is_still | (net <= QUADRATURE * gross).all(axis=1)).all())

    def _depends_on_the_way(self, start: Array, steady: Array) -> bool:
        """Steady states may form a family, among which only the equation's own course can choose. It does not matter
        if the rate at the start has no part along the family, as when a linear quantity is conserved."""
        linear = self.newton.linear
        shift = self.newton.shift
        self.newton.forget()
        self.newton.linearise(self.t, steady, shift)
        rate = self.rate(self.t, start)
        along = before = rate
        for _ in range(4):  # each solve keeps that part, and shrinks all others
            before = along
            along = linear.solve(shift * self.system.mass * along)
        parts, shrinkage, rates, ways = self.layout.largest(along, along - before, rate, steady - start)
        time = (ways[rates > 0] / rates[rates > 0]).min(initial=np.inf)
        return bool(((shrinkage < 0.1 * parts) & (parts * time > PATH * self.tolerance.sizes)).any())
