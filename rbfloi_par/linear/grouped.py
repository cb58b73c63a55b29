"""Products with a matrix whose rows share stencils. Each stencil's values are gathered once, for all of its rows."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..dense.factors import padded, zero_rows
from ..dense.lanes import LANES, add_product, load, spread, total
from ..parallel.sparse import row_sums
from ..parallel.world import PETSc, reduce
from .matrices import Mat, Product, to_scipy

WORTH_GROUPING = 60  # products, that cost as much as regrouping the matrix
LARGEST = 400_000  # rows on a rank, beyond which the copy's memory counts for more than its speed


@kernel
def _regrouped(pointers: Array, columns: Array, values: Array, order: Array) -> tuple[Array, Array, Array, Array]:
    """For rows in `order`: where each run with the same columns begins, where its columns do, those, and the values."""
    firsts, starts, groups, size = np.empty(len(order) + 1, np.int64), np.zeros(len(order) + 1, np.int64), 0, 0
    for r in range(len(order)):
        own, before = pointers[order[r]], pointers[order[r - 1]]
        length = pointers[order[r] + 1] - own
        is_same = r > 0 and length == pointers[order[r - 1] + 1] - before
        for j in range(length if is_same else 0):
            is_same &= columns[own + j] == columns[before + j]
        if not is_same:
            firsts[groups], starts[groups + 1], groups = r, starts[groups] + padded(length), groups + 1
        size += padded(length)
    firsts[groups], shared, packed, at = len(order), np.zeros(starts[groups], np.int32), zero_rows(1, size), 0
    for g in range(groups):
        for r in range(firsts[g], firsts[g + 1]):
            own = pointers[order[r]]
            for j in range(pointers[order[r] + 1] - own):
                shared[starts[g] + j], packed[0, at + j] = columns[own + j], values[own + j]
            at += starts[g + 1] - starts[g]
    return firsts[: groups + 1], starts[: groups + 1], shared, packed


@kernel
def _product(arrays: tuple[Array, ...], vector: Array, room: Array) -> Array:
    order, firsts, starts, columns, packed = arrays
    products, at = np.empty(len(order)), 0
    for g in range(len(firsts) - 1):
        width = starts[g + 1] - starts[g]
        for j in range(width):
            room[0, j] = vector[np.uint32(columns[starts[g] + j])]
        for r in range(firsts[g], firsts[g + 1]):
            sums = spread(0.0)
            for j in range(0, width, LANES):
                sums = add_product(sums, load(packed, 0, at + j), load(room, 0, j))
            products[order[r]], at = total(sums), at + width
    return products


class Grouped(Product):
    """A `Product` that changes to its own copy of the matrix, once it has been used often enough."""

    def __init__(self, matrix: Mat, expected: int = 0) -> None:
        super().__init__(matrix)
        self.calls, self.arrays = min(expected, WORTH_GROUPING - 1), tuple[Array, ...]()

    def __call__(self, values: Array) -> Array:
        self.calls += 1
        if self.calls == WORTH_GROUPING and self.matrix.getSize()[0] <= LARGEST * self.matrix.getComm().size:
            self._regroup()
        if not self.arrays:
            return super().__call__(values)
        if self.ghosted is None:
            return _product(self.arrays, np.array(values), self.room)
        self.everywhere[: len(values)] = values
        self.ghosted.ghostUpdate()
        return _product(self.arrays, self.everywhere, self.room)

    def _regroup(self) -> None:
        rows, (start, stop), comm = to_scipy(self.matrix), self.matrix.getOwnershipRange(), self.matrix.getComm()
        order = np.argsort(row_sums(rows, np.sqrt(rows.indices + 0.5)), kind="stable")  # equal for equal columns
        is_own = (rows.indices >= start) & (rows.indices < stop)
        ghosts, places = np.unique(rows.indices[~is_own], return_inverse=True)
        columns = rows.indices - start
        columns[~is_own] = stop - start + places
        self.arrays = order, *_regrouped(rows.indptr, columns, rows.data, order)
        if 2 * reduce(comm.tompi4py(), len(self.arrays[1])) > rows.shape[1]:  # too few rows share a stencil
            self.arrays = ()
            return
        self.room, self.ghosted = np.zeros((1, np.diff(self.arrays[2]).max(initial=1))), None
        if comm.size > 1:
            self.everywhere, size = np.zeros(stop - start + len(ghosts)), (stop - start, rows.shape[1])
            self.ghosted = PETSc.Vec().createGhostWithArray(
                ghosts.astype(PETSc.IntType), self.everywhere, size, comm=comm
            )
