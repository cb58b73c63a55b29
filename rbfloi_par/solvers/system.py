"""An equation's terms, split into an implicit and an explicit part."""

import math
from collections.abc import Callable

import numpy as np

from .._types import Array
from ..equations.problem import Discretisation, Jacobian, Term

OVERFLOW = 1e100
SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2  # shares of a step at which held values are read
_TO_POWERS = np.linalg.inv(np.vander(SAMPLES, increasing=True))
INSIDE = 1e-9  # of a step: so that a value which switches just as the step begins or ends is read from within


class System:
    """du/dt = implicit(t, u) + explicit(t, u), for a state u [field, local node].

    The user's functions are only ever asked about times in `window`, which reaches from one break to the next.
    """

    def __init__(self, problem: Discretisation, shape: tuple[int, ...], is_implicit: Callable[[Term], bool]) -> None:
        self.ops, self.comm, self.held = problem.ops, problem.ops.surface.comm, problem.held
        self.paths = next((term for term in problem.terms if term.follows_paths), None)
        self.implicit_terms = [term for term in problem.terms if is_implicit(term) and term is not self.paths]
        self.explicit_terms = [term for term in problem.terms if not is_implicit(term)]
        self.limiting = self.explicit_terms + ([self.paths] if self.paths else [])
        self.terms = self.implicit_terms + self.limiting
        self.whole = [part for term in self.terms for part in term.unsplit()]
        self.parts: list[Term] = self.terms + ([] if self.held is None else [self.held])
        self.pinned = np.zeros(shape, bool) if self.held is None else self.held.pinned
        self.window, self.varying = (-math.inf, math.inf), list[Term]()
        self.saturate = False  # under error control, a trial step that overflows is rejected, not fatal
        self.overflowed = False
        self._course: tuple[float, float, Array] | None = None

    def clamped(self, t: float) -> float:
        return min(max(t, self.window[0]), self.window[1])

    def implicit(self, t: float, state: Array) -> Array:
        return self._sum(self.implicit_terms, t, state, bool(self.implicit_terms))

    def explicit(self, t: float, state: Array) -> Array:
        return self._sum(self.explicit_terms, t, state, not self.implicit_terms)

    def rate(self, t: float, state: Array) -> Array:
        return self._sum(self.whole, t, state, True)

    def jacobian(self, t: float, state: Array, terms: list[Term]) -> Jacobian:
        return sum((term.jacobian(self.clamped(t), state) for term in terms), Jacobian())

    def amplifies(self, t: float, state: Array) -> bool:
        return any(term.amplifies(self.clamped(t), state) for term in self.terms)

    def find_varying(self, t: float, state: Array) -> None:
        self.varying = [term for term in self.parts if term.varies(self.clamped(t), state)]

    def signal(self, t: float, state: Array) -> Array:
        """The part of the rate that changes with the time itself."""
        total = np.zeros_like(state)
        for term in self.varying:
            values = term.signal(self.clamped(t), state)
            total += values if term is self.held else np.where(self.pinned, 0, values)
        return total

    def impose(self, t: float, state: Array) -> None:
        if self.held is not None:
            state[self.pinned] = self.held.values(t)[self.pinned]

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        """Returns whether the rate at the step's start is now another than at the end of the one before.

        Held nodes follow the polynomial through their values in this step, and so end on the value itself. Their stages
        then err just as the others' do. Exact values at the stages would cost a Runge–Kutta scheme its order.
        """
        changed = [
            term.begin_step(self.clamped(t), self.clamped(t + dt) - self.clamped(t), state) for term in self.terms
        ]
        if self.held is None or self.held not in self.varying:
            return any(changed)
        times = t + dt * SAMPLES.clip(INSIDE, 1 - INSIDE)
        values = np.array([self.held.values(self.clamped(time))[self.pinned] for time in times])
        state[self.pinned], self._course = values[0], (t, dt, _TO_POWERS[1:] @ (values - values[0]))
        return True

    def _sum(self, terms: list[Term], t: float, state: Array, with_held: bool) -> Array:
        total, time = np.zeros(state.shape), self.clamped(t)
        for term in terms:
            total += term.rate(time, state)
        if self.held is not None:
            total[self.pinned] = 0
        if with_held and self._course:
            start, dt, powers = self._course
            total[self.pinned] = (np.arange(1, 5) * ((t - start) / dt) ** np.arange(4) / dt) @ powers
        if not np.vdot(total, total) < OVERFLOW**2:
            self.overflowed = True
            if self.saturate:
                total = np.nan_to_num(total, nan=OVERFLOW).clip(-OVERFLOW, OVERFLOW)
        return total
