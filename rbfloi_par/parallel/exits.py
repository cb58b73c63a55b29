"""Ending the whole job when one rank dies. Left alone it waits in MPI_Finalize, and the others wait for it."""

import atexit
import dis
import inspect
import sys
import time
import traceback
from typing import Any

from mpi4py import MPI

from .._exit_status import note_exits, statuses

PATIENCE = 5.0  # seconds that a failed rank waits for the others before it aborts the job


def finishes(request: Any) -> bool:
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def abort_with(error: BaseException) -> None:
    """End the whole job over an error that the other ranks cannot be told of."""
    traceback.print_exception(error)
    _abort(1)


def _abort(status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.3)  # lets ranks that failed with us print, and the launcher pass the text on
    MPI.COMM_WORLD.Abort(status)


def abort_on_uncaught_exception() -> None:
    show = sys.excepthook

    def show_and_abort(*exception: Any) -> None:
        show(*exception)
        _abort(1)

    sys.excepthook = show_and_abort


def abort_on_lone_exit() -> None:
    script = inspect.stack(0)[-1].frame

    def leave() -> None:
        status = statuses[-1] if statuses else None
        was_caught = dis.opname[script.f_code.co_code[script.f_lasti]].startswith("RETURN")
        if status and not was_caught and not MPI.Is_finalized() and not finishes(MPI.COMM_WORLD.Ibarrier()):
            _abort(status if isinstance(status, int) else 1)

    note_exits(is_parallel=True)
    atexit.register(leave)
