"""The Runge–Kutta–Chebyshev scheme of second order (Sommeijer, Shampine and Verwer, 1998), as a Python type of TS.

It is explicit, and takes as many stages as the step's stiffness needs. Overlapped stencils have eigenvalues well off
the real axis, so the damping is fitted to an estimate of the spectrum.
"""

import math
from functools import cached_property

import numpy as np

from .._compiled import kernel
from .._errors import SolverError
from .._types import Array
from ..linear.krylov import ritz_values
from .multistep import MOST_REJECTIONS
from .system import System
from .tolerance import Tolerance

MOST_STAGES = 24  # more gain nothing where eigenvalues are complex
MARGIN = 1.08  # on the estimated spectrum
DAMPINGS = np.array([0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7, 0.9])  # w₀ is the cosh of one
REFRESH = 60  # steps between estimates of the spectral radius
STRICTER = 12.0  # than a scheme of fourth order, for the same error at the end


def _chebyshev(stages: int, w0: float) -> Array:
    """[T, T′ or T″, degree] at w₀"""
    table = np.zeros((3, stages + 1))
    table[0, 0], table[:2, 1] = 1, (w0, 1)
    for j in range(2, stages + 1):
        table[:, j] = 2 * w0 * table[:, j - 1] - table[:, j - 2] + [0, 2 * table[0, j - 1], 4 * table[1, j - 1]]
    return table


class Stages:
    """The coefficients of one scheme, whose stability function is a + b T(w₀ + w₁z)."""

    def __init__(self, count: int, damping: float) -> None:
        self.count, self.w0 = count, math.cosh(damping)
        self.table = value, slope, bend = _chebyshev(count, self.w0)
        self.w1, self.b = slope[-1] / bend[-1], np.pad(bend[2:] / slope[2:] ** 2, (2, 0), "edge")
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
        b, times = self.b, np.pad(self.w1 * self.table[2, 2:] / self.table[1, 2:], (2, 0))
        times[1], ratios = b[1] * self.w1, 2 * b[2:] / b[1:-1]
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


class Stiffness:
    """The outline of the Jacobian's spectrum, as shares of its `radius`, and the schemes that bear it."""

    def __init__(self, system: System, t: float, state: Array) -> None:
        self.system, self.schemes = system, dict[int, tuple[Stages, float]]()
        values = self._outline(t, state, 36)
        self.radius = MARGIN * float(abs(values).max(initial=1e-300))
        # Those near the origin, and any that grow, are for the error control to follow.
        values = (
            values[(abs(values) > 0.2 * self.radius) & (values.real < 0) & (values.imag >= 0)] * MARGIN / self.radius
        )
        self.spectrum, self.share = np.append(values.real + 1.15j * values.imag, -1), 1.0

    def _outline(self, t: float, state: Array, size: int) -> Array:
        system, jacobian = self.system, self.system.jacobian(t, state, self.system.whole)
        start = np.array([system.ops.surface.random(i) for i in range(len(state))])
        return ritz_values(
            system.comm, lambda v: (jacobian(v.reshape(state.shape)) * ~system.pinned).ravel(), start.ravel(), size
        )

    def refresh(self, t: float, state: Array) -> None:
        self.radius = 1.02 * MARGIN * float(abs(self._outline(t, state, 16)).max(initial=1e-300))

    def _scheme(self, count: int) -> tuple[Stages, float]:
        if count not in self.schemes:
            tried = [Stages(count, damping) for damping in DAMPINGS]
            reaches = [stages.reach(self.spectrum) for stages in tried]
            self.schemes[count] = tried[int(np.argmax(reaches))], max(reaches)
        return self.schemes[count]

    def longest(self, count: int = MOST_STAGES) -> float:
        return self.share * self._scheme(count)[1] / self.radius

    def stages(self, dt: float) -> Stages:
        return self._scheme(next((count for count in range(2, MOST_STAGES) if self.longest(count) >= dt), MOST_STAGES))[
            0
        ]


class Chebyshev:
    """`wish` is the step that accuracy alone would allow."""

    def __init__(self, system: System, tolerance: Tolerance, stiffness: Stiffness, is_controlled: bool) -> None:
        self.system, self.tolerance, self.stiffness, self.is_controlled = system, tolerance, stiffness, is_controlled
        self.rejections, self.age, self.wish = 0, 0, 0.0
        self.known: tuple[Array, Array] | None = None  # the last step's end, and the rate there

    def forget(self) -> None:
        self.known = None

    def _step(self, t: float, dt: float, state: Array, rate: Array) -> Array:
        stages, start, first = self.stiffness.stages(dt), state.ravel(), rate.ravel()
        last, before = stages.b[1] * stages.w1 * dt * first, np.zeros(state.size)
        stage = start + last
        for time, mu, nu, own, initial in stages.rows:
            slope = self.system.rate(t + time * dt, stage.reshape(state.shape)).ravel()
            stage = _next_stage((mu, nu, own * dt, initial * dt), start, last, before, slope, first)
            last, before = before, last
        return stage.reshape(state.shape)

    def advance(self, t: float, dt: float, state: Array) -> tuple[float, float, Array]:
        """The step taken, the step proposed, and the new state."""
        system, stiffness, self.age = self.system, self.stiffness, self.age + 1
        if self.age % REFRESH == 0:
            stiffness.refresh(t, state)
        if not self.is_controlled:
            parts = math.ceil(dt / stiffness.longest())
            for part in range(parts):
                state = self._step(t + part * dt / parts, dt / parts, state, system.rate(t + part * dt / parts, state))
            return dt, dt, state
        rate = self.known[1] if self.known else system.rate(t, state)
        for attempt in range(MOST_REJECTIONS):
            dt /= math.ceil(dt / stiffness.longest() * (1 - 1e-9))
            new = self._step(t, dt, state, rate)
            self.known = new, system.rate(t + dt, new)
            self.tolerance.notice(new)
            error = STRICTER * self.tolerance.norm(0.8 * (state - new) + 0.4 * dt * (rate + self.known[1]))
            if error <= 1:
                self.wish, stiffness.share = 0.85 * dt * (error + 1e-12) ** (-1 / 3), min(1.001 * stiffness.share, 1)
                return dt, min(self.wish, 4 * dt, stiffness.longest()), new
            self.rejections += 1
            self.tolerance.reset()
            if not error < 20 and attempt < 3:  # too large for a step that was only a little too long
                stiffness.refresh(t, state)
                stiffness.share = max(0.93 * stiffness.share, 0.5)
            dt *= np.clip(0.8 * np.nan_to_num(error, nan=np.inf) ** (-1 / 3), 0.2, 0.8)
        raise SolverError("no step was short enough to meet the tolerance")
