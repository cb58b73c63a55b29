"""The additive Runge–Kutta scheme ARK4(3)6L[2]SA of Kennedy and Carpenter (Appl. Numer. Math. 2003).

PETSc has it too, but petsc4py shows neither its error estimate nor its controller. Without an explicit part it is
stiffly accurate, so algebraic equations hold at the end of each step.
"""

import numpy as np

from ..._types import Array
from ..costs import Costs
from ..run import Candidate, Trial, lagrange_weights
from .runge_kutta import advanced

GAMMA = 1 / 4  # the diagonal of the implicit table
TIMES = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
IMPLICIT = [
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
]
EXPLICIT = [
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ],
    [
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ],
]
WEIGHTS = np.array([*IMPLICIT[-1], GAMMA])
EMBEDDED = np.array(
    [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920]
)


def _guess_weights(stage: int) -> Array:
    """By the polynomial through the nearest three stages before it."""
    nearest = np.argsort(abs(TIMES[:stage] - TIMES[stage]))[:3]
    return np.bincount(nearest, lagrange_weights(TIMES[nearest] - TIMES[stage], 0), stage)


GUESSES = [_guess_weights(stage) for stage in range(1, 6)]


class AdditiveRungeKutta(Candidate):
    implicit = "stiff"
    order = 4
    explicit_limit = 4.2

    def foretold_step(self, spans: dict[int, float]) -> float:
        return 2.0 * spans[5]

    def cost(self, costs: Costs, dt: float) -> float:
        return costs.implicit(5, 1 / (GAMMA * dt), 6 if self.run.control == "error" else 12, 0.6)

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        splitting = self.run.splitting
        is_split = splitting.linear is not None
        shift = 1 / (GAMMA * dt)
        # Changes from the state, which keep a faint pattern clear of the round-off in a large mean.
        changes, slopes, linear, explicit = np.zeros((4, 6, len(state)))
        slopes[0] = linear[0] = self.system.mass * splitting.rate(t, state)
        if is_split:
            explicit[0] = self.system.rate(t, state) - linear[0]
        for i, time in enumerate(t + dt * TIMES[1:], 1):
            base = state + dt * (np.dot(IMPLICIT[i - 1], slopes[:i]) + np.dot(EXPLICIT[i - 1], explicit[:i]))
            guess = state + GUESSES[i - 1] @ changes[:i]
            stage = splitting.solve(time, shift, base, guess, GUESSES[i - 1] @ linear[:i] if is_split else None)
            changes[i] = stage - state
            slopes[i] = shift * (stage - base)
            if is_split:
                linear[i] = splitting.rate(time, stage)
                explicit[i] = self.system.rate(time, stage) - linear[i]
        new = stage + dt * (WEIGHTS - [*EXPLICIT[-1], 0]) @ explicit
        estimate = dt * (WEIGHTS - EMBEDDED) @ (slopes + explicit)
        return Trial(new, self.error_norm(estimate, new), 4, estimate=estimate)


class ExplicitPart(Candidate):
    """The explicit table alone. It is stable along the imaginary axis, as waves need, and keeps within that limit."""

    order = 4
    REACH = 3.7  # in the left half-plane

    def longest_step(self) -> float:
        return self.REACH / self.spectrum.radius

    def foretold_step(self, spans: dict[int, float]) -> float:
        return 2.0 * spans[5]

    def cost(self, costs: Costs, dt: float) -> float:
        return costs.explicit(6)

    def _slopes(self, t: float, dt: float, state: Array) -> Array:
        slopes = np.empty((6, len(state)))
        slopes[0] = self.run.slope()
        for i, weights in enumerate(EXPLICIT, 1):
            slopes[i] = self.system.rate(t + dt * TIMES[i], advanced(state, dt, weights, slopes))
        return slopes

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        slopes = self.system.checked_once(lambda: self._slopes(t, dt, state))
        new = state + dt * WEIGHTS @ slopes
        return Trial(new, self.error_norm(dt * (WEIGHTS - EMBEDDED) @ slopes, new), 4)
