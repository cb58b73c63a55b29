"""When to checkpoint and when to stop: by interval, by signal, and ahead of a wall time."""

import contextlib
import datetime
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..parallel.world import MPI, STARTED, Comm, reduce, say


class CheckpointTimer:
    def __init__(self, comm: Comm, interval: float, wall_time: float | None) -> None:
        self.comm = comm
        self.interval = interval
        self.wall_time = wall_time
        self.signalled = False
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
            # A signal that reaches other ranks a moment later must not kill them on their way out.
            if not self.signalled:
                for number, handler in before.items():
                    signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def look(self) -> tuple[bool, str | None]:
        """Whether a checkpoint is due, and the reason to stop if there is one. All ranks get one answer."""
        now = time.monotonic()
        self.longest_step = max(self.longest_step, now - self.last_look)
        self.last_look = now
        late = self.wall_time is not None and now - STARTED + 3 * self.longest_step > 0.97 * self.wall_time
        due, signalled, late = reduce(
            self.comm, [now - self.last_checkpoint >= self.interval, self.signalled, late], MPI.MAX
        )
        self.signalled = self.signalled or bool(signalled)
        if due:
            self.last_checkpoint = now
        return bool(due), "a signal" if signalled else "the wall time" if late else None
