"""Exceptions in the Python functions that PETSc calls back."""

import functools
from collections.abc import Callable
from typing import Any

from .._errors import InputError, SolverError, Stopped
from ..parallel.exits import abort_with
from ..parallel.world import Comm, PETSc


class DeferredErrors:
    """Holds an exception back until PETSc has returned. Until then each callback does only what is `idle`."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.error: BaseException | None = None

    def __call__(self, callback: Callable[..., Any], idle: Callable[..., Any] = lambda *_: None) -> Callable[..., Any]:
        @functools.wraps(callback)
        def wrapped(*arguments: Any) -> Any:
            try:
                return idle(*arguments) if self.error else callback(*arguments)
            except BaseException as error:
                shared = isinstance(error, SolverError | InputError | Stopped) or hasattr(error, "on_every_rank")
                if self.comm.size > 1 and not shared:
                    abort_with(error)
                self.error = error
                return idle(*arguments)
            finally:
                # Any traceback from within keeps the arguments, and an object that outlives Python crashes the exit.
                for argument in arguments:
                    if isinstance(argument, PETSc.Object) and argument.getRefCount() > 1:
                        argument.destroy()

        return wrapped

    def raise_any(self) -> None:
        error = self.error
        self.error = None
        if error is not None:
            raise error

    def zeroing(self, callback: Callable[..., None]) -> Callable[..., None]:
        """For a callback whose last argument is its result, which is zero after an error."""
        return self(callback, lambda *arguments: arguments[-1].set(0))
