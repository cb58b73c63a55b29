"""Between NumPy and SciPy blocks and PETSc's distributed objects."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._types import Array
from ..parallel.exchange import Layout
from ..parallel.indices import check_index_range
from ..parallel.sparse import Rows, split_columns, with_diagonal
from ..parallel.world import Comm, PETSc

Mat = Any
Vec = Any


def to_petsc(comm: Comm, rows: Rows, width: int = 1, may_take: bool = False) -> Mat:
    """A square matrix from each rank's block of rows. PETSc takes over copies made in its own layout.

    Each node has `width` rows. If it `may_take` the block's own arrays, one rank makes no copy.
    """
    check_index_range(comm, rows.shape[1], rows.nnz)
    rows.sum_duplicates()
    own: tuple[Array, ...]
    others: tuple[Array, ...]
    if may_take and comm.size == 1:
        own = others = np.asarray(rows.indptr, PETSc.IntType), np.asarray(rows.indices, PETSc.IntType), rows.data
    else:
        own, others = split_columns(rows, comm.exscan(rows.shape[0]) or 0, PETSc.IntType)
    matrix = PETSc.Mat().createAIJWithArrays(
        (rows.shape, rows.shape), (own, others) if comm.size > 1 else own, comm=comm
    )
    matrix.assemble()
    if width > 1:
        matrix.setBlockSize(width)
    return matrix


def shiftable(layout: Layout, rows: Rows) -> Mat:
    """With an entry on every row's diagonal, even a zero one, so that a shift does not change the pattern."""
    return to_petsc(layout.comm, with_diagonal(layout, rows))


def side_by_side(layout: Layout, width: int, blocks: list[tuple[int, int, Rows]]) -> Mat:
    """For `width` fields at each node, from blocks with the numbers of their rate and their field."""
    check_index_range(layout.comm, width * layout.size, sum(block.nnz for *_, block in blocks))
    rows = np.concatenate([(width * np.arange(layout.count) + i).repeat(np.diff(b.indptr)) for i, _, b in blocks])
    columns = np.concatenate([width * block.indices.astype(np.int64) + j for _, j, block in blocks])
    values = np.concatenate([block.data for *_, block in blocks])
    shape = width * layout.count, width * layout.size
    return to_petsc(layout.comm, Rows((values, (rows, columns)), shape=shape), width)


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

    def transposed(self, values: Array) -> Array:
        self._in.setArray(values)
        self.matrix.multTranspose(self._in, self._out)
        return self._out.array_r.copy()

    def destroy(self) -> None:
        """With the matrix. Collective."""
        for held in (self.matrix, self._in, self._out):
            held.destroy()


def divergence(parts: Sequence[Callable[[Array], Array]], vectors: Any) -> Array:
    """Of a field [axis, node], by one matrix an axis."""
    x, y, z = (part(component) for part, component in zip(parts, vectors, strict=True))
    return x + y + z


def vector_of(comm: Comm, array: Array) -> Vec:
    """A Vec on the array's own memory."""
    return PETSc.Vec().createWithArray(array, (array.size, PETSc.DETERMINE), comm=comm)
