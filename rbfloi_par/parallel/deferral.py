"""Checking once, after many calls of a user's function, that it has run alike on all ranks.

A rank on which it fails makes the communication that the others expect of it, with made-up values, until the check.
Then all ranks do the work again and check after every operation, which raises the error everywhere.
"""

import faulthandler
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from .exits import abort_with
from .world import Comm, count, private

T = TypeVar("T")


class Deferral:
    """`error` is the first that this rank has met."""

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._alarm: threading.Timer | None = None

    def note(self, error: Exception, patience: float) -> None:
        """Ends the job unless it is called again soon. The others may wait in a collective call of the user's own."""
        self.error = self.error or error
        self.close()
        self._alarm = threading.Timer(patience, abort_with, [self.error])
        self._alarm.start()
        # No thread runs while PETSc waits.
        faulthandler.dump_traceback_later(3 * patience, exit=True, file=sys.__stderr__ or 2)

    def close(self) -> None:
        if self._alarm:
            self._alarm.cancel()
            faulthandler.cancel_dump_traceback_later()


deferral: ContextVar[Deferral | None] = ContextVar("deferral", default=None)


def checked_once(comm: Comm, action: Callable[[], T]) -> T:
    """The action must bear being repeated."""
    if comm.size == 1:
        return action()
    deferred = Deferral()
    token = deferral.set(deferred)
    try:
        result = action()
        failures = count(private(comm), deferred.error is not None)
    finally:
        deferred.close()
        deferral.reset(token)
    return action() if failures else result
