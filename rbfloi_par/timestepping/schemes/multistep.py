"""BDF and its IMEX form SBDF. Their coefficients come from the actual past times, so steps may vary.

PETSc has no SBDF. Its own BDF starts at first order, which leaves a fixed-step run second order overall, and it does
not give up its history for a checkpoint.
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ..._types import Array
from ...forms.system import INSIDE
from ...linear.options import given_options, option
from ..costs import Costs
from ..run import Candidate, Run, Scheme, Trial
from .arkimex import AdditiveRungeKutta
from .petsc import PetscScheme

EXPLICIT_LIMITS = {1: 2.0, 2: 4 / 3, 3: 20 / 21, 4: 32 / 45}
UNEVEN = 4  # the growth of a fixed step, after one that a jump cut short, that a history does not bear


@lru_cache(maxsize=32)
def _weights(nodes: tuple[float, ...], order: int) -> tuple[float, Array, Array]:
    """For states at these times, in steps from the new one: the shift; the weights that extrapolate from `order` of
    them; and those of their changes from the latest in the base, in that extrapolation, and in the one from all."""
    weights = np.zeros((3, len(nodes)))
    weights[1, :order] = extrapolation = _extrapolation(nodes[:order])
    weights[2] = _extrapolation(nodes)
    shift = -sum(1 / node for node in nodes[:order])
    weights[0, :order] = -extrapolation / nodes[:order] / shift
    return shift, extrapolation, weights[:, 1:].copy()


def _extrapolation(nodes: tuple[float, ...]) -> Array:
    return np.array([math.prod(other / (other - node) for other in nodes if other != node) for node in nodes])


class Multistep(Candidate):
    """Fixed steps start with a one-step scheme of fourth order. Under error control the order rises from one."""

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        self.order = int(name[-1]) if name[-1].isdigit() else 3
        self.remembered = self.order  # past states
        self.implicit = "stiff" if name.startswith("sbdf") else "everything"
        self.explicit_limit = EXPLICIT_LIMITS[self.order]
        self.rates: dict[float, Array] = {}  # by the time
        self.starter: Scheme = AdditiveRungeKutta(run, name)
        if given_options("start_ts_") and run.settings.is_fixed:
            self.starter = PetscScheme(run, name, option("start_ts_type") or "arkimex", "start_")

    def restart(self) -> None:
        self.rates = {}

    def foretold_step(self, spans: dict[int, float]) -> float:
        return 0.8 * spans[5] * (5 / self.strictness) ** 0.2

    def cost(self, costs: Costs, dt: float) -> float:
        return costs.implicit(1, 2.1 / dt, 4, 0.2)

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        now = self.run.now
        states = [state, *now.past_states[: self.order]]
        if self.run.control != "fixed":
            return self.step(t, dt, states, max(len(states) - 1, 1))
        if now.past_times and dt > UNEVEN * (t - now.past_times[0]):
            now.forget_past()
        if len(now.past_times) + 1 < self.order:
            return self.starter.attempt(t, dt, state)
        return self.step(t, dt, states, self.order)

    def step(self, t: float, dt: float, states: list[Array], order: int) -> Trial:
        """From `states`, which are at t and at the past times.

        With a linear part P, the rate at the new state x is taken as F̄ + P (x − ū), where the bars mark extrapolations.
        """
        system = self.system
        splitting = self.run.splitting
        is_controlled = self.run.control == "error"
        times = [t, *self.run.now.past_times][: len(states)]
        nodes = tuple(round((time - t) / dt - 1, 11) for time in times)
        shift, extrapolation, weights = _weights(nodes, order)
        shift /= dt
        changes = np.array(states)
        changes[1:] -= states[0]
        base, guess, foretold = weights @ changes[1:] + states[0]
        if len(states) == 1 and is_controlled:
            foretold += dt * system.mass * self.run.slope()
        if system.held:
            system.impose(t + (1 - INSIDE) * dt, foretold)
            base[system.is_held] = foretold[system.is_held] - system.held_slope(t + dt) / shift
        if splitting.linear is None:
            new = splitting.solve(t + dt, shift, base, foretold)
        else:
            rate = extrapolation @ self._rates(times[:order], states[:order])
            if is_controlled:  # the better guess saves an iterative solver more than this product
                rate += system.product(splitting.linear, foretold - guess)
            new = splitting.solve(t + dt, shift, base, foretold if is_controlled else guess, rate)
        estimate = (new - foretold) / max(-nodes[-1], 2 if len(states) == 1 else 1)
        error = self.error_norm(estimate, new)
        if splitting.linear is None or not is_controlled:
            return Trial(new, error, order + 1, estimate=estimate)
        slope = system.rate(t + dt, new)
        missed = dt / (order + 1) * (slope - shift * (new - base))
        error = max(error, self._error_of_explicit_part(missed, new, error))
        return Trial(new, error, order + 1, estimate=estimate, slope=slope)

    def _error_of_explicit_part(self, missed: Array, new: Array, known: float) -> float:
        """The past cannot foretell a source that has just set in. Stiffness magnifies the round-off in what is
        `missed`, so that is passed through an implicit stage if it matters."""
        error = self.error_norm(missed, new)
        if max(2 * known, 0.05) < error < math.inf:
            return self.error_norm(self.run.splitting.newton.linear.damped(missed), new)
        return error

    def _rates(self, times: list[float], states: list[Array]) -> Array:
        if times[0] not in self.rates:
            self.rates[times[0]] = self.run.slope()
        pairs = zip(times, states, strict=True)
        self.rates = {t: self.rates[t] if t in self.rates else self.system.rate(t, u) for t, u in pairs}
        return np.array(list(self.rates.values()))

    def accept(self, t: float, state: Array) -> None:
        self.run.now.remember(t, state.copy(), self.remembered)

    def most_growth(self, dt: float) -> float:
        """Only an even history bears a longer step."""
        times = [self.run.now.t, *self.run.now.past_times][: self.order]
        return 3.0 if all(a - b > 0.7 * dt for a, b in pairwise(times)) else 1.0

    def destroy(self) -> None:
        self.starter.destroy()
