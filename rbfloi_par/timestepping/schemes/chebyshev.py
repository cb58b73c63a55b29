"""The Runge–Kutta–Chebyshev scheme of second order (Sommeijer, Shampine and Verwer, 1998).

It is explicit, and takes as many stages as the step's stiffness needs. Overlapped stencils have eigenvalues well off
the real axis, so the damping is fitted to an estimate of the spectrum.
"""

import math
from functools import cached_property

import numpy as np

from ..._compiled import kernel
from ..._types import Array
from ...linear.krylov import ritz_values
from ..run import Run, Scheme, Trial

MOST_STAGES = 24  # more gain nothing where eigenvalues are complex
MARGIN = 1.08  # on the estimated spectrum
DAMPINGS = np.array([0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7, 0.9])  # w₀ is the cosh of one
REFRESH = 60  # steps between estimates of the spectral radius
STRICTER = 12.0  # than a scheme of fourth order, for the same error at the end


def _chebyshev(stages: int, w0: float) -> Array:
    """[T, T′ or T″, degree] at w₀"""
    table = np.zeros((3, stages + 1))
    table[0, 0] = 1
    table[:2, 1] = (w0, 1)
    for j in range(2, stages + 1):
        table[:, j] = 2 * w0 * table[:, j - 1] - table[:, j - 2] + [0, 2 * table[0, j - 1], 4 * table[1, j - 1]]
    return table


class Stages:
    """The coefficients of one scheme, whose stability function is a + b T(w₀ + w₁z)."""

    def __init__(self, count: int, damping: float) -> None:
        self.count = count
        self.w0 = math.cosh(damping)
        self.table = value, slope, bend = _chebyshev(count, self.w0)
        self.w1 = slope[-1] / bend[-1]
        self.b = np.pad(bend[2:] / slope[2:] ** 2, (2, 0), "edge")
        self.a = 1 - self.b * value

    def reach(self, spectrum: Array) -> float:
        """The longest step at which all shorter ones are stable for these eigenvalues."""
        steps = np.linspace(0, (1 + self.w0) / self.w1 / abs(spectrum).max() * 1.3, 80)[1:]
        growth = abs(
            self.a[-1]
            + self.b[-1] * np.cosh(self.count * np.arccosh(self.w0 + self.w1 * np.outer(steps, spectrum) + 0j))
        )
        return float(steps[0] * np.argmax(np.append((growth > 1).any(axis=1), True)))

    @cached_property
    def rows(self) -> list[tuple[float, float, float, float, float]]:
        """For each stage from the second: the time of the rate it uses, and μ, ν, μ̃ and γ̃."""
        b = self.b
        times = np.pad(self.w1 * self.table[2, 2:] / self.table[1, 2:], (2, 0))
        times[1] = b[1] * self.w1
        ratios = 2 * b[2:] / b[1:-1]
        columns = times[1:-1], ratios * self.w0, -b[2:] / b[:-2], ratios * self.w1, -self.a[1:-1] * ratios * self.w1
        return list(zip(*(column.tolist() for column in columns), strict=True))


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


class Chebyshev(Scheme):
    """`spectrum` outlines the Jacobian's eigenvalues, as shares of their `radius`."""

    order = 2

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        self.radius = self.outlined = 0.0
        self.share = 1.0  # of the longest stable step, which falls when one has proved unstable
        self.schemes: dict[int, tuple[Stages, float]] = {}
        self.measured = 0  # the step at which the radius was

    def restart(self) -> None:
        self._measure(self.run.now.t)

    def _measure(self, t: float) -> None:
        system = self.system
        self.measured = self.run.now.step
        product = self.scaled_product(t)

        def outline(count: int) -> Array:
            return ritz_values(system.comm, product, system.layout.noise(), count)

        if self.outlined:
            self.radius = 1.02 * MARGIN * float(abs(outline(16)).max(initial=1e-300))
        if not self.outlined / 2 < self.radius < 2 * self.outlined:
            values = outline(36)
            self.radius = self.outlined = MARGIN * float(abs(values).max(initial=1e-300))
            # Those near the origin, and any that grow, are for the error control to follow.
            values = values[(abs(values) > 0.2 * self.radius) & (values.real < 0) & (values.imag >= 0)]
            self.spectrum = np.append((values.real + 1.15j * values.imag) * MARGIN / self.radius, -1)
            self.schemes = {}

    def _scheme(self, count: int) -> tuple[Stages, float]:
        if count not in self.schemes:
            tried = [Stages(count, damping) for damping in DAMPINGS]
            reaches = [stages.reach(self.spectrum) for stages in tried]
            self.schemes[count] = tried[int(np.argmax(reaches))], max(reaches)
        return self.schemes[count]

    def longest_step(self, count: int = MOST_STAGES) -> float:
        if not self.outlined or self.run.now.step >= self.measured + REFRESH:
            self._measure(self.run.now.t)
        return self.share * self._scheme(count)[1] / self.radius

    def most_growth(self, dt: float) -> float:
        return 4.0

    def _step(self, t: float, dt: float, start: Array, first: Array) -> Array:
        count = next((count for count in range(2, MOST_STAGES) if self.longest_step(count) >= dt), MOST_STAGES)
        stages = self._scheme(count)[0]
        last = stages.b[1] * stages.w1 * dt * first
        before = np.zeros(len(start))
        stage = start + last
        for time, mu, nu, own, initial in stages.rows:
            slope = self.system.rate(t + time * dt, stage)
            stage = _next_stage((mu, nu, own * dt, initial * dt), start, last, before, slope, first)
            last, before = before, last
        return stage

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        """A fixed step that is too long to be stable is taken in parts."""
        parts = math.ceil(dt / self.longest_step() * (1 - 1e-9)) or 1
        dt /= parts
        last = self.first_slope(t, state)
        for part in range(parts):
            start, first = state, last
            state = self._step(t + part * dt, dt, start, first)
            last = self.last_slope(t + (part + 1) * dt, state)
        return Trial(state, STRICTER * self.error_norm(0.8 * (start - state) + 0.4 * dt * (first + last), state), 3)

    def accept(self, t: float, state: Array) -> None:
        self.share = min(1.001 * self.share, 1.0)

    def reconsider(self, t: float, error: float) -> bool:
        if error < 20:  # the step was only a little too long
            return False
        before = self.radius
        self._measure(t)
        if self.run.control != "fixed":
            self.share = max(0.93 * self.share, 0.5)
        return self.radius > 1.1 * before
