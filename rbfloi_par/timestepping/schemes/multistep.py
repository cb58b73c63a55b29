"""BDF and its IMEX form SBDF. Their coefficients come from the actual past times, so steps may vary.

PETSc has no SBDF. Its own BDF starts at first order, which leaves a fixed-step run second order overall, and it does
not give up its history for a checkpoint.
"""

from functools import lru_cache

import numpy as np

from ..._types import Array
from ...forms.jacobian import Jacobian
from ...forms.system import INSIDE
from ...linear.options import given_options, option
from ..run import Run, Scheme, Trial, lagrange_weights
from .arkimex import AdditiveRungeKutta
from .petsc import PetscScheme

EXPLICIT_LIMITS = {1: 2.0, 2: 4 / 3, 3: 20 / 21, 4: 32 / 45}
UNEVEN = 4  # the growth of a fixed step, after one that a jump cut short, that a history does not bear


@lru_cache(maxsize=32)
def _weights(nodes: tuple[float, ...], derivative: int) -> Array:
    return lagrange_weights(np.array(nodes), derivative)


class Multistep(Scheme):
    """Fixed steps start with a one-step scheme of fourth order. Under error control the order rises from one."""

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        self.order = int(name[-1]) if name[-1].isdigit() else 3
        self.implicit = "stiff" if name.startswith("sbdf") else "everything"
        self.explicit_limit = EXPLICIT_LIMITS[self.order]
        self.explicit_rates: dict[float, Array] = {}
        self.linear: Jacobian | None = None  # that those rates are the rest of
        self.starter: Scheme = AdditiveRungeKutta(run, name)
        if given_options("start_ts_") and run.settings.is_fixed:
            self.starter = PetscScheme(run, name, option("start_ts_type") or "arkimex", "start_")

    def restart(self) -> None:
        self.explicit_rates = {}

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        now = self.run.now
        if self.run.control != "fixed":
            return self.step(t, dt, [state, *now.past_states], max(len(now.past_times), 1))
        if now.past_times and dt > UNEVEN * (t - now.past_times[0]):
            now.forget_past()
        if len(now.past_times) + 1 < self.order:
            return self.starter.attempt(t, dt, state)
        return self.step(t, dt, [state, *now.past_states], self.order)

    def step(self, t: float, dt: float, states: list[Array], order: int) -> Trial:
        """From `states`, which are at t and at the past times."""
        system = self.system
        splitting = self.run.splitting
        times = [t, *self.run.now.past_times][: len(states)]
        nodes = tuple(round((time - t) / dt - 1, 9) for time in times)
        shift, *others = _weights((0.0, *nodes[:order]), 1) / dt
        changes = np.array(states) - states[0]
        base = states[0] - np.dot(others, changes[:order]) / shift
        guess = states[0] + _weights(nodes, 0) @ changes
        if len(states) == 1 and self.run.control == "error":
            guess += dt * system.mass * system.rate(t, states[0])
        if is_split := splitting.linear is not None:
            foretold = _weights(nodes[:order], 0) @ self._explicit_rates(times[:order], states[:order])
            base += foretold / shift
        if system.held:
            system.impose(t + (1 - INSIDE) * dt, guess)
            base[system.is_held] = guess[system.is_held] - system.held_slope(t + dt) / shift
        new = splitting.solve(t + dt, shift, base, guess)
        estimate = (new - guess) / (order + 1)
        error = self.error_norm(estimate, new)
        if is_split and self.run.control == "error":  # the past cannot foretell a source that has just set in
            error = max(error, dt / (order + 1) * self.error_norm(splitting.explicit(t + dt, new) - foretold, new))
        return Trial(new, error, order + 1, estimate=estimate)

    def _explicit_rates(self, times: list[float], states: list[Array]) -> Array:
        splitting = self.run.splitting
        known = self.explicit_rates if self.linear is splitting.linear else {}
        pairs = zip(times, states, strict=True)
        self.explicit_rates = {t: known[t] if t in known else splitting.explicit(t, u) for t, u in pairs}
        self.linear = splitting.linear
        return np.array(list(self.explicit_rates.values()))

    def accept(self, t: float, state: Array) -> None:
        now = self.run.now
        now.past_times = [t, *now.past_times][: self.order]
        now.past_states = [state.copy(), *now.past_states][: self.order]

    def most_growth(self, dt: float) -> float:
        """Only an even history bears a longer step."""
        steps = -np.diff([self.run.now.t, *self.run.now.past_times][: self.order])
        return 2.0 if np.allclose(steps, dt, rtol=0.3, atol=0) else 1.0

    def destroy(self) -> None:
        self.starter.destroy()
