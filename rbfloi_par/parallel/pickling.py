"""Sending objects that are whole on one rank to another process, as the workers of a sweep do."""

import copy
from typing import Any

import numpy as np

from .._errors import InputError
from .world import MPI, Comm, PETSc


class Picklable:
    """For classes with communicators, PETSc matrices or read-only arrays among their attributes.

    `variants`, where a class keeps what it has built for earlier runs, arrives empty.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {name: {} if name == "variants" else _Attribute(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: held.value if isinstance(held, _Attribute) else held for name, held in state.items()})


class _Attribute:
    """`copy.copy` hands it on as it is, and `pickle` takes it apart."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """Communicators and matrices are shared, since nothing changes them."""
        is_shared = isinstance(self.value, MPI.Comm) or _holds_matrices(self.value)
        return self if is_shared else _Attribute(copy.deepcopy(self.value, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        value = self.value
        if isinstance(value, MPI.Comm):
            _require_whole(value)
            return _own_communicator, ()
        if isinstance(value, PETSc.Mat):
            _require_whole(value.comm)
            return _matrix, (value.getSize(), value.getValuesCSR())
        if _holds_matrices(value):
            return tuple, (list(map(_Attribute, value)),)
        if isinstance(value, np.ndarray) and not value.flags.writeable:
            return _read_only, (value,)
        return _Attribute, (value,)


def _holds_matrices(value: Any) -> bool:
    return any(isinstance(part, PETSc.Mat) for part in (value if isinstance(value, tuple) else [value]))


def _require_whole(comm: Comm) -> None:
    if comm.size > 1:
        raise InputError(
            f"this is spread over {comm.size} ranks, so one of them cannot pickle it: use surface.gather, or output= "
            "and load, or build it with comm=MPI.COMM_SELF"
        )


def _own_communicator() -> Comm:
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size == 1 else MPI.COMM_SELF


def _matrix(size: tuple[int, int], rows: tuple[Any, ...]) -> Any:
    return PETSc.Mat().createAIJ(size, csr=rows, comm=_own_communicator())


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view
