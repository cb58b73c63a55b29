"""Frames at equal times."""

import math

from ..timestepping.run import Event, Run
from .recorder import Recorder

FRAMES = 20  # unless the user says how often


class Frames(Event):
    """A fixed step is not cut short for a frame, which is then the first state at or after its time."""

    def __init__(self, recorder: Recorder, every: float | None) -> None:
        self.recorder = recorder
        self.every = every or 0.0

    def start(self, run: Run) -> None:
        memory = run.now.memory
        self.every = memory["save_every"] = self.every or memory.get("save_every") or run.duration / FRAMES
        between = max(self.every, run.settings.dt or 0.0) if run.control == "fixed" else self.every
        self.recorder.require_room((run.settings.t_end - run.now.t) / between)
        if self.recorder.times:
            self.recorder.go_on()
        else:
            self.recorder.begin()
            self.recorder.write_frame(run)
        self._plan(run)

    def _plan(self, run: Run) -> None:
        start = run.now.t_start
        end = run.settings.t_end
        following = start + (math.floor((run.now.t - start) / self.every + 1e-7) + 1) * self.every
        self.following = following if following < end - 1e-9 * run.duration else end

    def next_time(self, run: Run) -> float:
        is_next_step = abs(self.following - run.now.t - run.now.dt) < 1e-6 * run.now.dt
        return self.following if run.control != "fixed" or is_next_step else math.inf

    def after_step(self, run: Run) -> None:
        if run.now.t >= self.following - run.instant:
            self.recorder.write_frame(run)
            self._plan(run)

    def finish(self, run: Run) -> None:
        if self.recorder.times[-1] < run.now.t:
            self.recorder.write_frame(run)
