"""When to checkpoint and when to stop: by interval, by signal, at an interrupt, and ahead of a wall time."""

import atexit
import contextlib
import datetime
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..parallel.world import MPI, STARTED, Comm, count, reduce, say
from ..timestepping.run import Event, Run


class Interrupt(Event):
    """Holds Ctrl-C, or a notebook's interrupt, back until the step is over. Within a step there is no state for a
    checkpoint. A second interrupt is raised at once."""

    def __init__(self) -> None:
        self.has_come = False

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        def note(*_: Any) -> None:
            if self.has_come:
                raise KeyboardInterrupt
            self.has_come = True

        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.has_come:  # in the last step
            raise KeyboardInterrupt

    def after_step(self, run: Run) -> None:
        """For a run on one rank that has no checkpoints."""
        if self.has_come:
            raise interruption(run)


def interruption(run: Run) -> KeyboardInterrupt:
    error = KeyboardInterrupt(f"at t = {run.now.t:g}")
    error.on_every_rank = run.comm  # type: ignore[attr-defined]
    return error


class CheckpointTimer:
    def __init__(self, comm: Comm, interval: float, wall_time: float | None, interrupt: Interrupt) -> None:
        self.comm = comm
        self.interrupt = interrupt
        self.interval = interval
        self.wall_time = wall_time
        self.signalled = False
        self.is_interrupted = False  # on any rank
        self.last_look = self.last_checkpoint = time.monotonic()
        self.longest_step = 0.0
        if wall_time:
            say(comm, f"wall time: {datetime.timedelta(seconds=round(wall_time))} ({wall_time:g} s) from the start")

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(*_: Any) -> None:
            self.signalled = True

        numbers = (signal.SIGTERM, signal.SIGUSR1) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
                if self.signalled:  # it may reach this rank a moment later, and must not kill it on its way out
                    atexit.register(signal.signal, number, signal.SIG_IGN)

    def has_signal(self) -> bool:
        """Whether one has come, on any rank."""
        self.signalled = count(self.comm, self.signalled) > 0
        return self.signalled

    def look(self) -> tuple[bool, str | None]:
        """Whether a checkpoint is due, and the reason to stop if there is one. All ranks get one answer."""
        now = time.monotonic()
        self.longest_step = max(self.longest_step, now - self.last_look)
        self.last_look = now
        late = self.wall_time is not None and now - STARTED + 3 * self.longest_step > 0.97 * self.wall_time
        flags = [now - self.last_checkpoint >= self.interval, self.signalled, late, self.interrupt.has_come]
        due, signalled, late, interrupted = reduce(self.comm, flags, MPI.MAX)
        self.is_interrupted = bool(interrupted)
        self.signalled = self.signalled or bool(signalled)
        if due:
            self.last_checkpoint = now
        reasons = {"an interrupt": interrupted, "a signal": signalled, "the wall time": late}
        return bool(due), next((reason for reason, holds in reasons.items() if holds), None)
