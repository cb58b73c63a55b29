"""Finding what the user's functions will do within the next step, which error control sees only at its stages.

With the state held still, they are sampled more finely than a thousandth of the run. A fifth difference D at spacing δ
says how long a step H can follow them: its error is about D (H/δ)⁵ H / C. Where that allows no step at all there may be
a jump, which is found by bisection. Steps then end just before it and start afresh just after.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..parallel.world import MPI, largest, reduce
from .system import System
from .tolerance import Tolerance

SAMPLES = 1300  # over the whole run
SURVEY = 160  # samples that show how strong the sources will be
FIFTH = (-1, 5, -10, 10, -5, 1)
NOISE = 1e-11  # of a signal's size
SOON = 1e-2  # of what a source brings between two samples: a field smaller than that has not begun yet
SHARP = 0.3  # the share of a change that must be left after any number of bisections, in a jump


class Break(NamedTuple):
    """A step ends at `time`. Functions are read up to `before` on one side of it, and from `after` on the other."""

    time: float
    before: float
    after: float


class Lookahead:
    """`leniency` is C. Each search for a jump takes one from `searches`, so a source that never rests costs little."""

    def __init__(self, system: System, tolerance: Tolerance, duration: float, leniency: float) -> None:
        self.system, self.tolerance, self.comm, self.leniency = system, tolerance, system.comm, leniency
        self.spacing, self.searches = duration / SAMPLES, 50.0
        self._clear_until, self._limit = -math.inf, math.inf

    def survey(self, t: float, t_end: float, state: Array, share: float = SOON) -> None:
        """A field that starts from nothing would otherwise follow the faintest tail of a pulse to full accuracy."""
        first, strongest = self.system.signal(t, state), np.zeros((2, *state.shape))
        for time in np.linspace(t, t_end, SURVEY)[1:]:
            variation, means = self.tolerance.means.split(np.nan_to_num(self.system.signal(time, state) - first))
            np.maximum(strongest[0], abs(variation), out=strongest[0])
            np.maximum(strongest[1], abs(self.tolerance.means.spread(means)), out=strongest[1])
        varied, even = (reduce(self.comm, part.max(axis=1, initial=0), MPI.MAX) for part in strongest)
        self.tolerance.floors = np.maximum(
            self.tolerance.floors, share * self.spacing * np.array([varied + even, varied])
        )
        self.tolerance.reset()

    def forget(self) -> None:
        self._clear_until = -math.inf

    def look(self, t: float, dt: float, last: float, state: Array, thorough: bool) -> float | Break:
        """The longest step from t, or a jump within it; no time after `last` is read. If `thorough`, all of dt is."""
        if min(t + dt, last) <= self._clear_until:
            return self._limit
        end = min(t + max(dt, 5 * self.spacing), last)
        if not end - t > 1e-6 * self.spacing:
            return math.inf
        times = np.linspace(t, end, max(5, math.ceil((end - t) / self.spacing - 1e-9)) + 1)
        delta, limit, reach, recent = times[1] - t, math.inf, math.inf, deque[Array](maxlen=6)
        for k, time in enumerate(times):
            recent.append(self.system.signal(time, state))
            if k < 5:
                continue
            longest = self._longest(recent, delta)
            if longest < 3 * delta:
                self.tolerance.anticipate(SOON * delta * (recent[-1] - recent[0]))
                if self.searches >= 1 and (jump := self._jump(times[k - 5 : k + 1], list(recent), state)):
                    self.searches -= 1
                    return jump
                longest = self._longest(recent, delta)
            limit, reach = min(limit, longest), min(reach, max(longest, times[k - 5] - t))
            if time - t >= reach and not thorough:
                break
        self._clear_until, self._limit = time, limit
        return limit if thorough else reach

    def _longest(self, recent: deque[Array], delta: float) -> float:
        difference = np.nan_to_num(
            sum(weight * values for weight, values in zip(FIFTH, recent, strict=True)), posinf=0, neginf=0
        )
        size = reduce(self.comm, np.nan_to_num(abs(recent[-1]).max(axis=1, initial=0)), MPI.MAX)
        excess = self.tolerance.worst(difference, NOISE * size) * delta
        return delta * (self.leniency / excess) ** (1 / 6) if excess > 0 else math.inf

    def _jump(self, times: Array, samples: list[Array], state: Array) -> Break | None:
        """Follows the one change that stands out most from its node's steady drift."""
        changes, scales = np.nan_to_num(np.diff(samples, axis=0)), self.tolerance.sizes[:, None]
        drift = np.median(changes, axis=0)
        oddness = reduce(self.comm, (abs(changes - drift) / scales).max(axis=(1, 2), initial=0), MPI.MAX)
        k = int(oddness.argmax())
        watched, slope = abs(changes[k] - drift) / scales > oddness[k] / 2, drift / (times[1] - times[0])
        (low, high), (at_low, at_high) = times[k : k + 2], samples[k : k + 2]
        while high - low > 1e-13 * self.spacing and low < (middle := (low + high) / 2) < high:
            values = self.system.signal(middle, state)
            halves = values - at_low - slope * (middle - low), at_high - values - slope * (high - middle)
            first, second = (largest(self.comm, (abs(half) / scales)[watched]) for half in halves)
            if not max(first, second) > SHARP * oddness[k]:
                return None
            if first >= second:
                high, at_high = middle, values
            else:
                low, at_low = middle, values
        return Break(float(high), float(low), float(high))
