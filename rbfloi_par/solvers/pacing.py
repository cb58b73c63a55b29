"""The length of each step: what the scheme proposes, cut to the breaks, the frames and the limits."""

import math
from dataclasses import dataclass

from .._types import Array
from ..parallel.world import say
from .lookahead import Break, Lookahead
from .recorder import Snapshot
from .stepper import Stepper

WORTH_GROWING = 1.5  # a step is held until it can grow this much, because a new one needs a new factorisation
# C of the look ahead. Under error control it need only bring a change to the scheme's notice. For a fixed step it
# makes up for the tolerance of Newton's method, and finds the jumps that matter to five digits.
LENIENCY = {"error": 2e3, "stability": 1e2, "fixed": 2e6}


@dataclass
class Timetable:
    """A run's end, the times that steps land on and restart from, and the longest step."""

    t_end: float
    stops: list[float]
    max_step: float


class Pacer:
    def __init__(self, stepper: Stepper, now: Snapshot, timetable: Timetable, has_frames: bool) -> None:
        self.stepper, self.system, self.now, self.control = stepper, stepper.system, now, stepper.control
        self.t_end, self.max_step, self.has_frames = timetable.t_end, timetable.max_step, has_frames
        self.duration = self.t_end - now.t_start
        self.margin = 2e-15 * max(abs(self.t_end), abs(now.t_start))  # covers the rounding of a user's own sums
        self.instant = 1e-11 * self.duration + 8 * self.margin
        stops = sorted({time for time in timetable.stops if now.t + self.instant < time < self.t_end - self.instant})
        self.breaks = [Break(time, time - self.margin, time + self.margin) for time in [*stops, self.t_end]]
        self.system.window = now.t + self.margin, self.breaks[0].before
        self.lookahead = Lookahead(self.system, stepper.tolerance, self.duration, LENIENCY[self.control])
        self.requested, self.ceiling, self.warned = 0.0, math.inf, False
        self.rejected, self.calm = 0.0, 0  # the last step that was rejected, and the steps since
        self.origin = now.t_start if self._on_grid(now.t_start, now.t) is not None else now.t

    def _on_grid(self, origin: float, t: float) -> float | None:
        steps = (t - origin) / self.now.dt if self.now.dt else 0.0
        return origin + round(steps) * self.now.dt if abs(steps - round(steps)) < 1e-6 else None

    def next_frame(self, t: float) -> float:
        start, every = self.now.t_start, self.now.save_every
        following = start + (math.floor((t - start) / every + 1e-7) + 1) * every
        return following if following < self.t_end - 1e-9 * self.duration else self.t_end

    def arrive(self, t: float, taken: float) -> float:
        """The time that a step was meant to end at: sums of steps would drift."""
        for target in (self.breaks[0].time, self.next_frame(self.now.t)):
            if abs(t - target) < 1e-6 * taken + self.margin:
                return target
        on_grid = self._on_grid(self.origin, t) if self.control == "fixed" else None
        return t if on_grid is None or on_grid <= self.now.t else on_grid

    def plan(self, proposed: float, taken: float, state: Array) -> float:
        now = self.now
        self.system.find_varying(now.t, state)
        self.lookahead.searches += 0.25 if self.control == "fixed" else 3 * taken / self.lookahead.spacing
        if self.control == "fixed":
            return self._fixed(state)
        if taken < 0.95 * self.requested:  # rejected; at a limit of stability it would be again and again
            is_repeated = 0.5 * self.rejected < self.requested < 2 * self.rejected
            self.ceiling, self.rejected, self.calm = (
                self.requested / 1.15 if is_repeated else math.inf,
                self.requested,
                0,
            )
        self.calm += 1
        self.ceiling *= 1 + 0.001 * self.calm
        proposed = min(proposed, self.ceiling)
        if self.control == "stability":
            now.dt = math.inf
        elif self.stepper.chebyshev or not 0.85 * taken < proposed < WORTH_GROWING * taken:
            now.dt = proposed if taken > 0.5 * now.dt or self.requested > taken else max(proposed, now.dt / 2)
        else:
            now.dt = max(taken, min(now.dt, proposed))
        longest = self._look(min(now.dt, self._stable()), state)
        longest = max(longest, self.lookahead.spacing / (2 if self.control == "error" else 50))
        if longest < now.dt:
            now.dt = taken if taken <= longest < WORTH_GROWING * taken else 0.85 * longest
        now.dt = min(now.dt, self._stable())
        left = min(self.breaks[0].time, self._frame_or_end()) - now.t
        self.requested = left / max(math.ceil(left / now.dt * (1 - 1e-9)), 1)
        return self.requested

    def _frame_or_end(self) -> float:
        frame = self.next_frame(self.now.t) if self.has_frames else self.t_end
        return self.t_end if abs(frame - self.breaks[0].time) < self.instant else frame

    def _stable(self) -> float:
        return min(self.max_step, self.duration, *(term.longest_step() for term in self.system.limiting))

    def _fixed(self, state: Array) -> float:
        """Steps keep to their grid, and one that holds a break is taken in two."""
        now = self.now
        on_grid = self._on_grid(self.origin, now.t) is not None
        dt = now.dt if on_grid else self.origin + math.ceil((now.t - self.origin) / now.dt) * now.dt - now.t
        if (
            self._look(dt, state) < now.dt / 5
            and now.dt > 2 * self.lookahead.spacing
            and not (self.warned or self.system.paths)
        ):
            self.warned = True
            say(
                self.system.comm,
                f"warning: near t = {now.t:g} the equation changes faster than dt = {now.dt:g} can follow; leave dt "
                "out, for error control",
            )
        left = self.breaks[0].time - now.t
        return (
            dt
            if left > dt * (1 - 1e-6) and self._on_grid(self.origin, self.breaks[0].time) is not None
            else min(dt, left)
        )

    def _look(self, dt: float, state: Array) -> float:
        """Pass the breaks that have been reached, and add any jump that comes within dt. Returns the longest step."""
        while True:
            while len(self.breaks) > 1 and self.breaks[0].time <= self.now.t + self.instant:
                self.system.window = self.breaks.pop(0).after, self.breaks[0].before
                self.stepper.restart()
                self.lookahead.forget()
                self.ceiling = math.inf
            if not self.system.varying:
                return math.inf
            start = max(self.now.t, self.system.window[0])
            found = self.lookahead.look(start, dt, self.breaks[0].before, state, self.control == "fixed")
            if not isinstance(found, Break):
                return found
            if self.breaks[0].time - found.time < self.instant:
                self.breaks[0] = self.breaks[0]._replace(before=found.before)
            else:
                self.breaks.insert(0, found)
            self.system.window = self.system.window[0], self.breaks[0].before
            self.lookahead.forget()
