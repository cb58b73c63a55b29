"""BDF and its IMEX form SBDF, as a Python type of PETSc's TS.

PETSc has no SBDF. Its own BDF starts at first order, which leaves a fixed-step run second order overall, and
it does not give up its history for a checkpoint.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import SolverError
from .._types import Array
from .stage import StageSolver
from .system import INSIDE

MOST_NEWTON_STEPS = 25
MOST_REJECTIONS = 40  # of one step
CONVERGED = 0.02  # of the tolerance: the error that Newton's method may leave
UNEVEN = 4  # the growth of a fixed step, after one that a break cut short, that a history does not bear


def has_settled(iteration: int, update: float, residual: float, residual_before: float) -> bool:
    """Newton's next update is about the last one times the residual's ratio. At round-off it stops falling."""
    if residual == 0 or iteration == 0:
        return residual == 0
    return update * min(residual / residual_before, 1) < (CONVERGED if iteration < 3 else 0.5)


def lagrange_weights(nodes: Array, derivative: int) -> Array:
    """Weights for the value (0) or the slope (1) at zero of the polynomial through `nodes`."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, np.eye(len(nodes))[derivative])


class Multistep:
    """Coefficients come from the actual past times, so steps may vary.

    `start(t, dt, state)` takes the first fixed steps by a one-step scheme of high order. Without it the step is
    controlled, and the order rises from one.
    """

    def __init__(
        self,
        order: int,
        stage: StageSolver,
        start: Callable[[float, float, Array], Array] | None,
    ) -> None:
        self.order, self.stage, self.system, self.comm = order, stage, stage.system, stage.comm
        self.start, self.tolerance = start, stage.tolerance
        self.times: list[float] = []  # of earlier states, latest first
        self.states: list[Array] = []
        self.explicit_rates: dict[float, Array] = {}
        self.rejections = 0

    def forget(self) -> None:
        self.times, self.states, self.explicit_rates = [], [], {}

    def advance(self, t: float, dt: float, state: Array) -> tuple[float, float, Array]:
        """The step taken, the step proposed, and the new state."""
        if self.times and dt > UNEVEN * (t - self.times[0]) and self.start is not None:
            self.forget()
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
            self._bring_history(t, dt)
            guess = self._extrapolate(t + dt, dt, self.states)
            if len(self.states) == 1:
                guess = guess + dt * self.system.rate(t, guess)
            new, error = self._correct(t + dt, dt, order, guess), np.inf
            if new is not None:
                self.tolerance.notice(new)
                error = self.tolerance.norm(new - guess)
                if self.system.explicit_terms:  # their past cannot foretell a source that has just set in
                    foretold = self._extrapolate(t + dt, dt, list(self.explicit_rates.values()))
                    error = np.maximum(error, dt * self.tolerance.norm(self.system.explicit(t + dt, new) - foretold))
                error /= order + 1
                if error <= 1:
                    steady = len(self.times) < 2 or np.allclose(-np.diff(self.times[:order]), dt, rtol=0.3, atol=0)
                    return dt, dt * min(0.8 * (error + 1e-10) ** (-1 / (order + 1)), 2.0 if steady else 1.0), new
            self.rejections += 1
            self.tolerance.reset()
            dt *= np.clip(0.7 * np.nan_to_num(error, nan=np.inf) ** (-1 / (order + 1)), 0.1, 0.7)
        raise SolverError("no step was short enough to meet the tolerance")

    def _bring_history(self, t: float, dt: float) -> None:
        """Before each attempt at a step."""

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
        self.system.impose(self.system.clamped(t - INSIDE * dt), state)
        update = before = np.inf
        for iteration in range(MOST_NEWTON_STEPS):
            rate = self.system.implicit(t, state)
            residual = np.where(self.system.pinned, 0, rate - a[0] * state - known)
            size = self.tolerance.norm(residual)
            if has_settled(iteration, update, size, before):
                return state + self._lost_mass(rate, residual) / a[0]
            if not size < 1e3 * before or (iteration and self.stage.is_stuck):
                return None
            self.stage.prepare(t, state, a[0], size > 0.3 * before)
            change = self.stage.solve(residual)
            state = state + change
            if self.stage.is_linear:
                return state
            self.tolerance.notice(state)
            update, before = self.tolerance.norm(change), size
        return None

    def _lost_mass(self, rate: Array, residual: Array) -> Array:
        """Newton's method stops a little short. Where a field's rate has no integral, what that costs it is known."""
        means = self.tolerance.means
        net, gross, lost = np.split(means(np.vstack([rate, abs(rate), residual])), 3)
        return means.spread(lost * (abs(net) < 1e-9 * gross) * ~self.stage.inverses.has_pins[:, None])


class AlongPaths(Multistep):
    """Semi-Lagrangian steps: BDF for the other terms, along the paths that end at the nodes."""

    def advance(self, t: float, dt: float, state: Array) -> tuple[float, float, Array]:
        has_more = bool(self.system.implicit_terms)
        kept = self.order * has_more
        self.times, self.at_start = [t, *self.times[:kept]], np.array([state, *self.states[:kept]])
        if self.start is None and has_more:
            return self._controlled(t, dt)
        self._bring_history(t, dt)
        new = (
            self._correct(t + dt, dt, min(len(self.times), self.order), self.states[0].copy())
            if has_more
            else self.states[0]
        )
        if new is None:
            raise SolverError("Newton's method did not converge; take a shorter step")
        return dt, dt, new

    def _bring_history(self, t: float, dt: float) -> None:
        assert self.system.paths is not None
        self.states = list(self.system.paths.carry(self.system.clamped(t), self.system.clamped(t + dt), self.at_start))


class PythonType:
    """The context through which TS drives a scheme of ours."""

    def __init__(self, step: Callable[[Any], None], name: str) -> None:
        self.step, self.name = step, name

    def view(self, _: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  rbfloi_par scheme {self.name}\n")
