"""Refusing a problem that PETSc's integers cannot number, before any work is spent on it."""

import numpy as np

from .._errors import InputError
from .world import Comm, PETSc, largest

MOST_INDICES = int(np.iinfo(PETSc.IntType).max)
_REMEDY = "build PETSc with --with-64-bit-indices"


def check_unknowns(count: int) -> None:
    if count > MOST_INDICES:
        raise InputError(f"{count} unknowns overflow PETSc's 32-bit indices: {_REMEDY}")


def check_index_range(comm: Comm, rows: int, local_entries: int) -> None:
    check_unknowns(rows)
    if (entries := int(largest(comm, local_entries))) > MOST_INDICES:
        raise InputError(
            f"{entries} matrix entries on one rank overflow PETSc's 32-bit indices: use at least "
            f"{-(-entries * comm.size // MOST_INDICES)} ranks, or {_REMEDY}"
        )
