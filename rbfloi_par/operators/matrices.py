"""Between NumPy and SciPy blocks and PETSc's distributed objects."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.sparse import Rows
from ..parallel.world import Comm, PETSc, largest

Mat = Any
Vec = Any

MOST_INDICES = int(np.iinfo(PETSc.IntType).max)


def check_index_range(comm: Comm, rows: int, local_entries: int) -> None:
    """Refuse a matrix that PETSc's integers cannot number, before any work is spent on it."""
    entries = int(largest(comm, local_entries))
    if rows > MOST_INDICES:
        raise InputError(f"{rows} unknowns overflow PETSc's 32-bit indices: build PETSc with --with-64-bit-indices")
    if entries > MOST_INDICES:
        raise InputError(
            f"{entries} matrix entries on one rank overflow PETSc's 32-bit indices: use at least "
            f"{-(-entries * comm.size // MOST_INDICES)} ranks, or build PETSc with --with-64-bit-indices"
        )


def to_petsc(comm: Comm, rows: Rows) -> Mat:
    """A square matrix from each rank's block of rows, preallocated exactly."""
    check_index_range(comm, rows.shape[1], rows.nnz)
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def to_scipy(matrix: Mat) -> Rows:
    pointers, columns, values = matrix.getValuesCSR()
    return Rows((values, columns, pointers), shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


class Product:
    """A matrix as a function of local arrays."""

    def __init__(self, matrix: Mat) -> None:
        self.matrix = matrix
        self._in, self._out = matrix.createVecs()

    def __call__(self, values: Array) -> Array:
        self._in.setArray(values)
        self.matrix.mult(self._in, self._out)
        return self._out.array_r.copy()


class Shell:
    """A function of local arrays as the context of a Python `Mat` or `PC`."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def mult(self, _: Any, source: Vec, target: Vec) -> None:
        target.setArray(self.function(source.array_r))

    apply = mult


def shell_matrix(comm: Comm, local_size: int, function: Any) -> Mat:
    size = (local_size, PETSc.DETERMINE)
    matrix = PETSc.Mat().createPython((size, size), Shell(function), comm=comm)
    matrix.setUp()
    return matrix
