"""Explicit Runge–Kutta schemes: the classical one, and under error control that of Dormand and Prince (1980)."""

import math
from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ..costs import Costs
from ..run import Candidate, Trial

# Each stage's weights, and then the solution's.
CLASSICAL: list[list[float]] = [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]
DORMAND_PRINCE: list[list[float]] = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
REACH = 3.3  # of Dormand and Prince's scheme, up to 70° from the negative real axis


class ExplicitRungeKutta(Candidate):
    order = 4
    may_follow_stability = True

    @property
    def keeps_stable(self) -> bool:
        return self.run.control == "error" and not self.system.moves

    def longest_step(self) -> float:
        """Error control would find this limit too, by rejections."""
        return REACH / self.spectrum.radius if self.keeps_stable else math.inf

    def foretold_step(self, spans: dict[int, float]) -> float:
        return 3.0 * spans[5] / self.strictness**0.2

    def cost(self, costs: Costs, dt: float) -> float:
        return costs.explicit(6)

    def _slopes(self, t: float, dt: float, state: Array) -> tuple[Array, Array]:
        *stages, last = DORMAND_PRINCE if self.run.control == "error" else CLASSICAL
        slopes = np.empty((len(last) + 1, len(state)))
        slopes[0] = self.run.slope()
        for count, weights in enumerate(stages, 1):
            slopes[count] = self.system.rate(t + sum(weights) * dt, advanced(state, dt, weights, slopes))
        new = advanced(state, dt, last, slopes)
        if self.run.control == "error":
            slopes[-1] = self.system.rate(t + dt, new)
        return new, slopes

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        new, slopes = self.system.checked_once(lambda: self._slopes(t, dt, state))
        if self.run.control != "error":
            return Trial(new)
        return Trial(new, self.error_norm(np.dot(dt * ERROR, slopes), new), 5, slope=slopes[-1])


def advanced(state: Array, dt: float, weights: Sequence[float], slopes: Array) -> Array:
    """By the first of the slopes."""
    stage = np.dot(np.multiply(dt, weights), slopes[: len(weights)])
    stage += state
    return np.asarray(stage)
