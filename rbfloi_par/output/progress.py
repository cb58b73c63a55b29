"""A progress bar: redrawn in place on a terminal or in a notebook, and a few plain lines in a batch log."""

import os
import sys
import time

from ..parallel.world import say
from ..timestepping.run import Event, Run


class Progress(Event):
    def start(self, run: Run) -> None:
        self.t_start = run.now.t
        # Under mpiexec no rank can see the terminal, so the launching script passes that on.
        is_watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        self.live = (is_watched and run.comm.size == 1) or os.environ.get("RBFLOI_TERMINAL") == "1"
        self.width = 0
        self.began = self.shown = time.monotonic()
        self.tenths = 0

    def after_step(self, run: Run) -> None:
        t = run.now.t
        now = time.monotonic()
        share = min((t - self.t_start) / (run.settings.t_end - self.t_start), 1.0)
        waited = now - self.shown
        tenths = int(10 * share + 1e-9)
        if tenths < 10 and not (waited > 0.2 if self.live else waited > 120 or (tenths > self.tenths and waited > 1)):
            return
        self.shown = now
        self.tenths = tenths
        spent = now - self.began
        line = f"[{'#' * int(30 * share + 1e-9):-<30}] {share:4.0%}  t = {t:<9.4g} "
        line += f"step {run.now.step}, dt = {run.taken:.2g}, {spent:.0f} s"
        line += f", {spent * (1 - share) / share:.0f} s left" if 0 < tenths < 10 else ""
        self.width = max(self.width, len(line))
        shown = "\r" + line.ljust(self.width) if self.live else line
        say(run.comm, shown, end="" if self.live and tenths < 10 else "\n")
