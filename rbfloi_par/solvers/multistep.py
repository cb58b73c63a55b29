"""BDF and its IMEX form SBDF, as a Python type of PETSc's TS.

PETSc has no SBDF. Its own BDF starts at first order, which leaves a fixed-step run second order overall, and
it does not give up its history for a checkpoint.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import SolverError
from .._types import Array
from ..operators.krylov import norm
from ..parallel.world import reduce
from .stage import StageSolver

MOST_NEWTON_STEPS = 25
MOST_REJECTIONS = 40  # of one step


def lagrange_weights(nodes: Array, derivative: int) -> Array:
    """Weights for the value (0) or the slope (1) at zero of the polynomial through `nodes`."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, np.eye(len(nodes))[derivative])


class Multistep:
    """Coefficients come from the actual past times, so steps may vary.

    `start(t, dt, state)` takes the first fixed steps by a one-step scheme of high order. Without it the step is
    controlled, with the error measured against `tolerance(state)`, and the order rises from one.
    """

    def __init__(
        self,
        order: int,
        stage: StageSolver,
        start: Callable[[float, float, Array], Array] | None,
        tolerance: Callable[[Array], Array],
    ) -> None:
        self.order, self.stage, self.system, self.comm = order, stage, stage.system, stage.comm
        self.start, self.tolerance = start, tolerance
        self.times: list[float] = []  # of earlier states, latest first
        self.states: list[Array] = []
        self.explicit_rates: dict[float, Array] = {}
        self.rejections = 0

    def advance(self, t: float, dt: float, state: Array) -> tuple[float, float, Array]:
        """The step taken, the step proposed, and the new state."""
        self.times, self.states = [t, *self.times[: self.order]], [state.copy(), *self.states[: self.order]]
        if self.start is None:
            return self._controlled(t, dt)
        if len(self.times) < self.order:
            return dt, dt, self.start(t, dt, state)
        new = self._correct(t + dt, dt, self.order, self._extrapolate(t + dt, dt, self.states))
        if new is None:
            raise SolverError("Newton's method did not converge; take a shorter step")
        return dt, dt, new

    def _controlled(self, t: float, dt: float) -> tuple[float, float, Array]:
        order = max(len(self.times) - 1, 1)
        for _ in range(MOST_REJECTIONS):
            guess = self._extrapolate(t + dt, dt, self.states)
            if len(self.states) == 1:
                guess = guess + dt * self.system.rate(t, guess)
            new, error = self._correct(t + dt, dt, order, guess), np.inf
            if new is not None:
                miss = abs(new - guess)
                if self.system.explicit_terms:  # their past cannot foretell a source that has just set in
                    foretold = self._extrapolate(t + dt, dt, list(self.explicit_rates.values()))
                    miss = np.maximum(miss, dt * abs(self.system.explicit(t + dt, new) - foretold))
                squares, size = reduce(self.comm, [np.sum((miss / self.tolerance(new)) ** 2), new.size])
                error = np.sqrt(squares / size) / (order + 1)
                if error <= 1:
                    steady = len(self.times) < 2 or np.allclose(-np.diff(self.times[:order]), dt, rtol=0.3, atol=0)
                    return dt, dt * min(0.8 * (error + 1e-10) ** (-1 / (order + 1)), 2.0 if steady else 1.0), new
            self.rejections += 1
            dt *= np.clip(0.7 * np.nan_to_num(error, nan=np.inf) ** (-1 / (order + 1)), 0.1, 0.7)
        raise SolverError("no step was short enough to meet the tolerance")

    def _extrapolate(self, t: float, dt: float, values: list[Array]) -> Array:
        weights = lagrange_weights((np.array(self.times[: len(values)]) - t) / dt, 0)
        return sum((w * value for w, value in zip(weights, values, strict=True)), np.zeros_like(values[0]))

    def _correct(self, t: float, dt: float, order: int, state: Array) -> Array | None:
        """Solve Σ a_j u_j = implicit(u_new) + extrapolated explicit, from the first guess `state`."""
        times, past = self.times[:order], self.states[:order]
        a = lagrange_weights(np.round((np.array([t, *times]) - t) / dt, 9), 1) / dt
        known = sum(w * u for w, u in zip(a[1:], past, strict=True))
        if self.system.explicit_terms:
            rates = self.explicit_rates
            self.explicit_rates = {
                s: rates[s] if s in rates else self.system.explicit(s, u) for s, u in zip(times, past, strict=True)
            }
            known = known - self._extrapolate(t, dt, list(self.explicit_rates.values()))
        previous, refresh = np.inf, False
        for _ in range(MOST_NEWTON_STEPS):
            residual = self.system.implicit(t, state) - a[0] * state - known
            size, limit = norm(self.comm, residual), 1e-3 * norm(self.comm, self.tolerance(state))
            if previous < np.inf and size < a[0] * limit:
                return state
            self.stage.prepare(t, state, a[0], refresh)
            change = self.stage.solve(residual)
            state, size = state + change, norm(self.comm, change)
            if self.stage.is_linear or size <= limit:
                return state
            if not size < 1e3 * previous:
                return None
            previous, refresh = size, size > 0.2 * previous
        return None


class MultistepType:
    """The context through which TS drives a `Multistep`."""

    def __init__(self, step: Callable[[Any], None], name: str) -> None:
        self.step, self.name = step, name

    def view(self, _: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  rbfloi_par multistep scheme {self.name}\n")
