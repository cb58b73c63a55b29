"""The Python functions that PETSc calls back. No exception may pass through PETSc, whose objects it would damage."""

import functools
import signal
import threading
from collections.abc import Callable
from typing import Any

from .._errors import InputError, SolverError, Stopped
from ..parallel.exits import abort_with
from ..parallel.world import Comm, PETSc


class _Control(threading.local):
    is_within_call = False
    waiting: "DeferredErrors | None" = None  # the caller, while PETSc itself runs and not one of its callbacks


_control = _Control()


def _deferring(handler: Callable[..., Any]) -> Callable[..., None]:
    """A signal that comes within PETSc is handled on the way into the next callback, before that can catch anything."""

    def handle(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            if _control.waiting is None:
                raise
            _control.waiting.error = error

    return handle


class DeferredErrors:
    """Holds an exception back until PETSc has returned. Until then each callback does only what is `idle`."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.error: BaseException | None = None

    def __call__(self, callback: Callable[..., Any], idle: Callable[..., Any] = lambda *_: None) -> Callable[..., Any]:
        @functools.wraps(callback)
        def wrapped(*arguments: Any) -> Any:
            waiting = _control.waiting
            try:
                _control.waiting = None
                return idle(*arguments) if self.error else callback(*arguments)
            except BaseException as error:
                _control.waiting = waiting
                shared = isinstance(error, SolverError | InputError | Stopped) or hasattr(error, "on_every_rank")
                if self.comm.size > 1 and not shared:
                    abort_with(error)
                self.error = error
                return idle(*arguments)
            finally:
                _control.waiting = waiting
                # Any traceback from within keeps the arguments, and an object that outlives Python crashes the exit.
                for argument in arguments:
                    if isinstance(argument, PETSc.Object) and argument.getRefCount() > 1:
                        argument.destroy()

        return wrapped

    def call(self, method: Callable[..., Any], *arguments: Any) -> None:
        """Call a method of PETSc's, and then raise what its callbacks, or an interrupt, have raised."""
        is_outermost = not _control.is_within_call
        # Of several ranks, one alone cannot leave the call.
        may_defer = is_outermost and self.comm.size == 1 and threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGINT) if may_defer else None
        try:
            _control.waiting = self
            _control.is_within_call = True
            if callable(handler):
                signal.signal(signal.SIGINT, _deferring(handler))
            method(*arguments)
        finally:
            if callable(handler):
                signal.signal(signal.SIGINT, handler)
            _control.is_within_call = not is_outermost
            _control.waiting = None
            error = self.error
            self.error = None
            if error is not None:
                raise error

    def zeroing(self, callback: Callable[..., None]) -> Callable[..., None]:
        """For a callback whose last argument is its result, which is zero after an error."""
        return self(callback, lambda *arguments: arguments[-1].set(0))


class Shell:
    """A function of local arrays as the context of a Python `Mat` or `PC`."""

    def __init__(self, errors: DeferredErrors, function: Callable[..., Any]) -> None:
        self.mult = self.apply = errors.zeroing(lambda _, source, target: target.setArray(function(source.array_r)))


def shell_matrix(errors: DeferredErrors, rows: int, function: Callable[..., Any], columns: int | None = None) -> Any:
    """The sizes are local. It is square unless `columns` is given."""
    shape = [(size, PETSc.DETERMINE) for size in (rows, rows if columns is None else columns)]
    matrix = PETSc.Mat().createPython(shape, Shell(errors, function), comm=errors.comm)
    matrix.setUp()
    return matrix
