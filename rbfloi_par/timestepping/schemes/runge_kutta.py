"""Explicit Runge–Kutta schemes: the classical one, and under error control that of Dormand and Prince (1980)."""

import numpy as np

from ..._types import Array
from ..run import Scheme, Trial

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
ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]


class ExplicitRungeKutta(Scheme):
    order = 4
    may_follow_stability = True

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        *stages, last = DORMAND_PRINCE if self.run.control == "error" else CLASSICAL
        slopes = np.empty((len(last) + 1, len(state)))
        slopes[0] = self.first_slope(t, state)
        for count, weights in enumerate(stages, 1):
            slopes[count] = self.system.rate(t + sum(weights) * dt, state + dt * np.dot(weights, slopes[:count]))
        new = state + dt * np.dot(last, slopes[:-1])
        if self.run.control != "error":
            return Trial(new)
        slopes[-1] = self.last_slope(t + dt, new)
        return Trial(new, self.error_norm(dt * np.dot(ERROR, slopes), new), 5)
