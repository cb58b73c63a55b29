"""Finding what the user's functions will do within the next step, which error control sees only at its stages.

With the state held still, they are sampled more finely than a thousandth of the run. A fifth difference D at spacing δ
says how long a step H can follow them: its error is about D (H/δ)⁵ H / C. Where that allows no step at all there may be
a jump, which is found by bisection. Steps then end just before it and start afresh just after.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..parallel.world import count, largest, say
from .run import Event, Run

SAMPLES = 1300  # over the whole run
SURVEY = 160  # samples that show how strong the sources will be
BATCH = 8  # samples between two exchanges among the ranks
FIFTH = (-1, 5, -10, 10, -5, 1)
NOISE = 1e-11  # of a signal's size
SOON = 1e-2  # of what a source brings between two samples: a field smaller than that has not begun yet
SHARP = 0.3  # the share of a change that must be left after any number of bisections, in a jump
# C. Under error control the samples need only bring a change to the scheme's notice. For a fixed step it makes up for
# the tolerance of Newton's method, and finds the jumps that matter to five digits.
LENIENCY = {"error": 2e3, "stability": 1e2, "fixed": 2e6}


class Jump(NamedTuple):
    """A step ends at `time`. Functions are read up to `before` on one side of it, and from `after` on the other."""

    time: float
    before: float
    after: float


class Discontinuities(Event):
    """`stops` are jumps that are known beforehand. Searches are rationed, so a source that never rests costs little."""

    def __init__(self, stops: Iterable[float]) -> None:
        self.stops = sorted(set(stops))
        self.searches = 50.0
        self.has_warned = False

    def start(self, run: Run) -> None:
        self.run = run
        self.spacing = min(run.duration / SAMPLES, *(term.shortest_pulse for term in run.system.terms), math.inf)
        t_end = run.settings.t_end
        ahead = [time for time in self.stops if run.now.t + run.instant < time < t_end - run.instant]
        self.jumps = [Jump(time, time - run.margin, time + run.margin) for time in [*ahead, t_end]]
        run.system.window = run.now.t + run.margin, self.jumps[0].before
        run.system.find_varying(run.now.t, run.now.state)
        if run.system.varying and run.tolerance.is_faint:
            self._survey()

    def restart(self, run: Run) -> None:
        self.clear_until = -math.inf  # the time up to which the samples have shown no jump
        self.limit = math.inf
        # An algebraic equation is no rate. It acts as if its field followed within a hundredth of the run.
        self.scales: Array | None = None
        if run.system.has_constraints:
            own = run.system.slow_rates(run.system.jacobian(run.now.t, run.now.state)).diagonal()
            by_row = np.where((run.system.layout.masses == 0) & (own > 0), 100 / run.duration / own, 1.0)
            self.scales = np.where(run.system.is_held, 1.0, run.system.layout.each(by_row))

    def _signal(self, t: float) -> Array:
        values = self.run.system.signal(t, self.run.now.state)
        values = values if self.scales is None else self.scales[: len(values)] * values
        return values if math.isfinite(values.dot(values)) else np.nan_to_num(values, posinf=0, neginf=0)

    def _signals(self, times: Array) -> list[Array]:
        return self.run.system.checked_once(lambda: [self._signal(time) for time in times.tolist()])

    def _first_signals(self, times: Array) -> list[Array]:
        """At a new state."""

        def sample() -> list[Array]:
            for term in self.run.system.varying:
                term.forget_signal()
            return [self._signal(time) for time in times.tolist()]

        return self.run.system.checked_once(sample)

    def _survey(self) -> None:
        """A field that starts from nothing would otherwise follow the faintest tail of a pulse to full accuracy."""
        run = self.run
        layout = run.system.driven
        self.restart(run)
        window = run.system.window
        run.system.window = window[0], self.jumps[-1].before
        (first,) = self._first_signals(np.array([run.now.t]))
        varied = np.zeros_like(first)
        even = np.zeros(len(layout.rows))
        for times in np.array_split(np.linspace(run.now.t, run.settings.t_end, SURVEY)[1:], SURVEY // BATCH):
            if run.system.count_alike(np.append(run.now.t, times), run.now.state) > len(times):
                continue
            changes = [signal - first for signal in self._signals(times)]
            for change in changes if count(run.comm, [change.any() for change in changes]) else ():
                variation, means = layout.split(change)
                varied = np.maximum(varied, abs(variation))
                even = np.maximum(even, abs(means).max(axis=1))
        run.system.window = window
        varied = layout.largest(varied)[0]
        share = 1.0 if run.control == "fixed" else SOON
        run.tolerance.expect(share * self.spacing * np.array([varied + even, varied]))

    def next_time(self, run: Run) -> float:
        return self.jumps[0].time

    def after_step(self, run: Run) -> None:
        self.searches += 0.25 if run.control == "fixed" else 3 * run.taken / self.spacing
        self._pass_jumps()

    def _pass_jumps(self) -> None:
        run = self.run
        while len(self.jumps) > 1 and self.jumps[0].time <= run.now.t + run.instant:
            run.system.window = self.jumps.pop(0).after, self.jumps[0].before
            run.now.forget_past()
            run.restart()
            for event in run.events:
                event.restart(run)

    def longest_step(self, run: Run, dt: float) -> float:
        run.system.find_varying(run.now.t, run.now.state)
        while run.system.varying and isinstance(found := self._look(dt), Jump):
            if self.jumps[0].time - found.time < run.instant:
                self.jumps[0] = self.jumps[0]._replace(before=found.before)
            else:
                self.jumps.insert(0, found)
            run.system.window = run.system.window[0], self.jumps[0].before
            self.clear_until = -math.inf
            self._pass_jumps()
            run.system.find_varying(run.now.t, run.now.state)
        if not run.system.varying:
            return math.inf
        assert not isinstance(found, Jump)
        is_too_long = run.control == "fixed" and found < dt / 5 and dt > 2 * self.spacing
        if is_too_long and not self.has_warned and not any(term.follows_paths for term in run.system.terms):
            self.has_warned = True
            say(
                run.comm,
                f"warning: near t = {run.now.t:g} the equation changes faster than dt = {dt:g} can follow; leave dt "
                "out, for error control",
            )
        return max(found, self.spacing / (2 if run.control == "error" else 50))

    def _look(self, dt: float) -> float | Jump:
        """The longest step, or a jump within it. Under a fixed step all of dt is looked through."""
        run = self.run
        tolerance = self.run.tolerance
        t = max(run.now.t, run.system.window[0])
        last = run.system.window[1]
        if min(t + dt, last) <= self.clear_until:
            return self.limit
        end = min(t + max(dt, 5 * self.spacing), last)
        if not end - t > 1e-6 * self.spacing:
            return math.inf
        times = np.linspace(t, end, max(5, math.ceil((end - t) / self.spacing - 1e-9)) + 1)
        if (alike := run.system.count_alike(times, run.now.state)) == len(times):
            self.clear_until = end
            self.limit = math.inf
            return math.inf
        delta = times[1] - t
        times = times[max(alike - 6, 0) :]
        limit = reach = math.inf
        for k, recent, longest in self._windows(times):
            time = times[k]
            if longest < 3 * delta:
                tolerance.expect(tolerance.magnitudes(SOON * delta * (recent[-1] - recent[0]), None, run.system.driven))
                if self.searches >= 1 and (jump := self._bisect(times[k - 5 : k + 1], recent)):
                    self.searches -= 1
                    return jump
                longest = self._longest(recent, delta)[0]
            limit = min(limit, longest)
            reach = min(reach, max(longest, times[k - 5] - t))
            if time - t >= reach and run.control != "fixed":
                break
        self.clear_until = time
        self.limit = limit
        return limit if run.control == "fixed" else reach

    def _windows(self, times: Array) -> Iterator[tuple[int, list[Array], float]]:
        """For each six samples in a row: the number of the last, the samples, and the longest step that they allow."""
        samples: list[Array] = []
        for last in range(5, len(times), BATCH):
            if samples:
                samples = samples[-5:] + self._signals(times[last : last + BATCH])
            else:
                samples = self._first_signals(times[: last + BATCH])
            for k, longest in enumerate(self._longest(samples, times[1] - times[0])):
                yield last + k, samples[k : k + 6], longest

    def _longest(self, samples: list[Array], delta: float) -> list[float]:
        if not count(self.run.comm, [not np.array_equal(samples[0], sample) for sample in samples[1:]]):
            return [math.inf] * (len(samples) - 5)
        stacked = np.array(samples)
        differences = [np.dot(FIFTH, stacked[k : k + 6]) for k in range(len(samples) - 5)]
        excesses = delta * self.run.tolerance.worst(differences, samples[5:], NOISE, self.run.system.driven)
        leniency = LENIENCY[self.run.control]
        return [delta * (leniency / excess) ** (1 / 6) if excess > 0 else math.inf for excess in excesses]

    def _bisect(self, times: Array, samples: list[Array]) -> Jump | None:
        """Follows the one change that stands out most from its node's steady drift."""
        layout = self.run.system.driven
        changes = np.diff(samples, axis=0)
        drift = np.median(changes, axis=0)
        scales = layout.each(self.run.tolerance.sizes[: len(layout.rows)])
        oddness = layout.largest(*((changes - drift) / scales)).max(axis=1)
        k = int(oddness.argmax())
        watched = abs(changes[k] - drift) / scales > oddness[k] / 2
        slope = drift / (times[1] - times[0])
        low, high = times[k : k + 2]
        at_low, at_high = samples[k : k + 2]
        while high - low > 1e-13 * self.spacing and low < (middle := (low + high) / 2) < high:
            values = self._signal(middle)
            halves = values - at_low - slope * (middle - low), at_high - values - slope * (high - middle)
            first, second = (largest(self.run.comm, (abs(half) / scales)[watched]) for half in halves)
            if not max(first, second) > SHARP * oddness[k]:
                return None
            if first >= second:
                high = middle
                at_high = values
            else:
                low = middle
                at_low = values
        return Jump(float(high), float(low), float(high))
