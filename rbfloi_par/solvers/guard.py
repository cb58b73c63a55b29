"""Exceptions in the functions that PETSc calls back."""

import functools
from collections.abc import Callable
from typing import Any

from .._errors import InputError, SolverError, Stopped
from ..parallel.exits import abort_with
from ..parallel.world import Comm


class Guard:
    """Holds an exception back until PETSc has returned. Until then each callback does only what is `idle`."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.error: BaseException | None = None

    def __call__(
        self, callback: Callable[..., None], idle: Callable[..., None] = lambda *_: None
    ) -> Callable[..., None]:
        @functools.wraps(callback)
        def guarded(*arguments: Any) -> None:
            try:
                if self.error is None:
                    return callback(*arguments)
            except BaseException as error:
                shared = isinstance(error, SolverError | InputError | Stopped) or hasattr(error, "on_every_rank")
                if self.comm.size > 1 and not shared:
                    abort_with(error)
                self.error = error
            return idle(*arguments)

        return guarded

    def raise_held(self) -> None:
        if self.error is not None:
            raise self.error
