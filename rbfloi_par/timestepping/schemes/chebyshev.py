"""The Runge–Kutta–Chebyshev scheme of second order (Sommeijer, Shampine and Verwer, 1998).

It is explicit, and takes as many stages as the step's stiffness needs. Overlapped stencils have eigenvalues well off
the real axis, so the damping is fitted to an estimate of the spectrum.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ..._compiled import kernel, step
from ..._types import Array
from ..costs import Costs
from ..run import Candidate, Run, Trial
from ..spectrum import Spectrum

MOST_STAGES = 24  # more gain nothing where eigenvalues are complex
DAMPINGS = np.array([0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7, 0.9])  # w₀ is the cosh of one
STRICTER = 12.0  # than a scheme of fourth order, for the same error at the end


@step
def _chebyshev(stages: int, w0: float) -> Array:
    """[T, T′ or T″, degree] at w₀"""
    table = np.zeros((3, stages + 1))
    table[0, 0] = 1
    table[0, 1] = w0
    table[1, 1] = 1
    for j in range(2, stages + 1):
        for k in range(3):
            table[k, j] = 2 * w0 * table[k, j - 1] - table[k, j - 2] + 2 * k * table[k - 1, j - 1]
    return table


@kernel
def _table(stages: int, w0: float) -> Array:
    return _chebyshev(stages, w0)


@kernel
def _reaches(stages: int, dampings: Array, spectrum: Array) -> Array:
    """For each damping, the longest step at which all shorter ones are stable for these eigenvalues."""
    reaches = np.zeros(len(dampings))
    for k in range(len(dampings)):
        w0 = np.cosh(dampings[k])
        table = _chebyshev(stages, w0)
        w1 = table[1, -1] / table[2, -1]
        b = table[2, -1] / table[1, -1] ** 2
        growth = 0.0
        increment = (1 + w0) / w1 / 60
        while growth <= 1:
            reaches[k] += increment
            for eigenvalue in spectrum:
                x = w0 + w1 * (reaches[k] + increment) * eigenvalue
                before = 1 + 0j
                last = x
                for _ in range(stages - 1):
                    before, last = last, 2 * x * last - before
                growth = max(growth, abs(1 + b * (last - table[0, -1])))
    return reaches


class Stages:
    """The coefficients of one scheme, whose stability function is a + b T(w₀ + w₁z)."""

    def __init__(self, count: int, damping: float) -> None:
        self.count = count
        self.w0 = math.cosh(damping)
        self.table = value, slope, bend = _table(count, self.w0)
        self.w1 = slope[-1] / bend[-1]
        self.b = np.pad(bend[2:] / slope[2:] ** 2, (2, 0), "edge")
        self.a = 1 - self.b * value

    @cached_property
    def rows(self) -> list[tuple[float, float, float, float, float]]:
        """For each stage from the second: the time of the rate it uses, and μ, ν, μ̃ and γ̃."""
        b = self.b
        times = np.pad(self.w1 * self.table[2, 2:] / self.table[1, 2:], (2, 0))
        times[1] = b[1] * self.w1
        ratios = 2 * b[2:] / b[1:-1]
        columns = times[1:-1], ratios * self.w0, -b[2:] / b[:-2], ratios * self.w1, -self.a[1:-1] * ratios * self.w1
        return list(zip(*(column.tolist() for column in columns), strict=True))


_stages = cache(Stages)


@kernel
def _next_stage(
    factors: tuple[float, ...], start: Array, last: Array, before: Array, rate: Array, first_rate: Array
) -> Array:
    """Overwrite `before` with the next change from `start`, and return the stage."""
    stage = np.empty(len(start))
    for i in range(len(start)):
        before[i] = factors[0] * last[i] + factors[1] * before[i] + factors[2] * rate[i] + factors[3] * first_rate[i]
        stage[i] = start[i] + before[i]
    return stage


class Stabiliser:
    """Steps with the fewest stages that are stable for a spectrum.

    The damping, times the number of stages, is at least `least_damping`. At 1.5 short waves lose a quarter a step.
    """

    def __init__(self, spectrum: Spectrum, least_damping: float = 0.0) -> None:
        self.least_damping = least_damping
        self.spectrum = spectrum
        self.share = 1.0  # of the longest stable step, which falls when one has proved unstable
        self.outline: Array | None = None
        self.schemes: dict[int, tuple[float, float]] = {}  # by the number of stages: the best damping, and its reach

    def _scheme(self, count: int) -> tuple[float, float]:
        if self.spectrum.outline is not self.outline:
            self.outline = self.spectrum.outline
            self.schemes = {}
        if count not in self.schemes:
            dampings = DAMPINGS.clip(self.least_damping / count)
            reaches = _reaches(count, dampings, self.outline)
            self.schemes[count] = float(dampings[reaches.argmax()]), float(reaches.max())
        return self.schemes[count]

    def longest_step(self) -> float:
        return self.share * self._scheme(MOST_STAGES)[1] / self.spectrum.radius

    def count(self, dt: float) -> int:
        """Of stages. No scheme reaches beyond 0.66 times its square."""
        reach = dt * self.spectrum.radius / self.share
        counts = range(max(int(math.sqrt(reach / 0.66)), 2), MOST_STAGES)
        return next((count for count in counts if self._scheme(count)[1] >= reach), MOST_STAGES)

    def step(self, rate: Callable[[float, Array], Array], t: float, dt: float, start: Array, first: Array) -> Array:
        """`first` is the rate at the `start`."""
        count = self.count(dt)
        stages = _stages(count, self._scheme(count)[0])
        last = stages.b[1] * stages.w1 * dt * first
        before = np.zeros(len(start))
        stage = start + last
        for time, mu, nu, own, initial in stages.rows:
            slope = rate(t + time * dt, stage)
            stage = _next_stage((mu, nu, own * dt, initial * dt), start, last, before, slope, first)
            last, before = before, last
        return stage


class Chebyshev(Candidate):
    order = 2
    strictness = STRICTER

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        self.stabiliser = Stabiliser(run.spectrum)

    def _refreshed(self) -> Stabiliser:
        self.stabiliser.spectrum = self.spectrum
        return self.stabiliser

    def longest_step(self) -> float:
        return self._refreshed().longest_step()

    def foretold_step(self, spans: dict[int, float]) -> float:
        return 0.75 * spans[3] * (STRICTER / self.strictness) ** (1 / 3)

    def cost(self, costs: Costs, dt: float) -> float:
        return costs.explicit(self._refreshed().count(dt))

    def most_growth(self, dt: float) -> float:
        return 4.0

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        """A fixed step that is too long to be stable is taken in parts."""
        parts = math.ceil(dt / self.longest_step() * (1 - 1e-9)) or 1
        dt /= parts

        def take() -> tuple[Array, Array, Array]:
            new = state
            last = self.run.slope()
            for part in range(parts):
                start = new
                first = last
                new = self.stabiliser.step(self.system.rate, t + part * dt, dt, start, first)
                last = self.system.rate(t + (part + 1) * dt, new)
            return new, 0.8 * (start - new) + 0.4 * dt * (first + last), last

        new, estimate, slope = self.system.checked_once(take)
        return Trial(new, self.error_norm(estimate, new), 3, slope=slope)

    def accept(self, t: float, state: Array) -> None:
        self.stabiliser.share = min(1.001 * self.stabiliser.share, 1.0)

    def reconsider(self, t: float, error: float) -> bool:
        if error < 20:  # the step was only a little too long
            return False
        now = self.run.now
        if self.run.control == "fixed":
            self.spectrum.patience = 0
        elif not self.spectrum.patience:
            self.stabiliser.share = max(0.93 * self.stabiliser.share, 0.5)
        return self.spectrum.reconsider(now.step, t, now.state)
