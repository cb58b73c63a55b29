"""A progress bar: redrawn in place on a terminal, and a few plain lines in a batch log."""

import os
import sys
import time

from ..parallel.world import Comm, say


class Progress:
    def __init__(self, comm: Comm, start: float, end: float) -> None:
        self.comm, self.start, self.end = comm, start, end
        # Under mpiexec no rank can see the terminal, so the launching script passes that on.
        self.live = (sys.stderr.isatty() and comm.size == 1) or os.environ.get("RBFLOI_TERMINAL") == "1"
        self.began = self.shown = time.monotonic()
        self.tenths = 0

    def update(self, t: float, step: int, dt: float) -> None:
        now, share = time.monotonic(), min((t - self.start) / (self.end - self.start), 1.0)
        waited, tenths = now - self.shown, int(10 * share + 1e-9)
        if tenths < 10 and not (waited > 0.2 if self.live else waited > 120 or (tenths > self.tenths and waited > 1)):
            return
        self.shown, self.tenths, spent = now, tenths, now - self.began
        line = f"[{'#' * int(30 * share + 1e-9):-<30}] {share:4.0%}  t = {t:<9.4g} "
        line += f"step {step}, dt = {dt:.2g}, {spent:.0f} s"
        line += f", {spent * (1 - share) / share:.0f} s left" if 0 < tenths < 10 else ""
        say(self.comm, f"\r{line}\033[K" if self.live else line, end="" if self.live and tenths < 10 else "\n")
