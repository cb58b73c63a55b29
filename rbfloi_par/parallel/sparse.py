"""Sparse matrices as SciPy blocks: a rank's own rows, with global column numbers."""

import numpy as np
from scipy.sparse import csr_matrix as Rows

from .._compiled import inline, kernel
from .._types import Array
from .exchange import Layout, Lookup
from .phases import release_heap

MANY = 4_000_000  # entries, whose memory is worth giving back to the system


def summed_rows(layout: Layout, rows: Array, columns: Array, values: Array) -> Rows:
    """This rank's block of the matrix that adds up every rank's entries."""
    local, columns, values = layout.deliver(rows, columns, values)
    return Rows((values, (local, columns)), shape=(layout.count, layout.size))


def fetch_rows(layout: Layout, block: Rows, rows: Array) -> Rows:
    """Any rows of the matrix of which each rank holds a block."""
    entries = Layout(layout.comm, block.nnz)
    first, sizes = layout.fetch(
        np.c_[block.indptr[:-1].astype(np.int64) + entries.start, np.diff(block.indptr)], rows
    ).T
    pointers = np.append(0, np.cumsum(sizes))
    wanted = Lookup(entries, (first - pointers[:-1]).repeat(sizes) + np.arange(pointers[-1]))
    return Rows((wanted(block.data), wanted(block.indices), pointers), shape=(len(rows), block.shape[1]))


def interleaved(blocks: list[Rows], places: list[Array], shape: tuple[int, int]) -> Rows:
    """One block from several, whose rows go to the given places. Each is let go once it is copied."""
    pointers = np.zeros(shape[0] + 1, np.int64)
    pointers[np.concatenate(places) + 1] = np.concatenate([np.diff(block.indptr) for block in blocks])
    pointers = np.cumsum(pointers)
    index = np.int32 if max(pointers[-1], shape[1]) < 2**31 else np.int64
    columns, values = np.empty(pointers[-1], index), np.empty(pointers[-1])
    copied = 0
    for rows in places:
        block = blocks.pop(0)
        _copy_rows(block.indptr, block.indices, block.data, pointers[rows], columns, values)
        if (copied := copied + block.nnz) > MANY:
            release_heap()
            copied = 0
    return Rows((values, columns, pointers.astype(index)), shape=shape)


@inline
def _copy(source: Array, target: Array) -> None:
    """On slices the compiler needs no test for negative indices, and so uses vectors."""
    for j in range(len(source)):
        target[j] = source[j]


@kernel
def _copy_rows(
    pointers: Array, columns: Array, values: Array, starts: Array, to_columns: Array, to_values: Array
) -> None:
    for i in range(len(starts)):
        _copy(columns[pointers[i] : pointers[i + 1]], to_columns[starts[i] :])
        _copy(values[pointers[i] : pointers[i + 1]], to_values[starts[i] :])


def split_columns(rows: Rows, start: int, index: type) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """CSR arrays of the rank's own columns, counted from `start`, and of the others."""
    stop = start + rows.shape[0]
    count = np.count_nonzero((rows.indices >= start) & (rows.indices < stop))

    def room_for(size: int) -> tuple[Array, ...]:
        return np.zeros(len(rows.indptr), index), np.empty(size, index), np.empty(size)

    own, others = room_for(count), room_for(rows.nnz - count)
    _split(rows.indptr, rows.indices, rows.data, start, own, others)
    return own, others


@kernel
def _split(
    pointers: Array, columns: Array, values: Array, start: int, own: tuple[Array, ...], others: tuple[Array, ...]
) -> None:
    own_pointers, own_columns, own_values = own
    other_pointers, other_columns, other_values = others
    inside = outside = 0
    for i in range(len(pointers) - 1):
        for j in range(pointers[i], pointers[i + 1]):
            if 0 <= columns[j] - start < len(pointers) - 1:
                own_columns[inside] = columns[j] - start
                own_values[inside] = values[j]
                inside += 1
            else:
                other_columns[outside] = columns[j]
                other_values[outside] = values[j]
                outside += 1
        own_pointers[i + 1] = inside
        other_pointers[i + 1] = outside


def row_of_entries(rows: Rows) -> Array:
    return np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))


def row_sums(rows: Rows, values: Array) -> Array:
    """Sums by row of one value an entry. SciPy's own would build a vector as long as the whole problem."""
    sums = np.zeros(rows.shape[0])
    filled = np.diff(rows.indptr) > 0
    sums[filled] = np.add.reduceat(values, rows.indptr[:-1][filled])
    return sums


def diagonal(layout: Layout, values: Array) -> Rows:
    return Rows((values, layout.rows, np.arange(layout.count + 1)), shape=(layout.count, layout.size))


def with_diagonal(layout: Layout, block: Rows) -> Rows:
    """With an entry on every row's diagonal, even a zero one."""
    own = np.arange(layout.count)
    if np.count_nonzero(block.indices == row_of_entries(block) + layout.start) == layout.count:
        return block
    places = np.append(row_of_entries(block), own), np.append(block.indices, layout.rows)
    return Rows((np.append(block.data, 0.0 * own), places), shape=block.shape)


def scale_rows(rows: Rows, factors: Array) -> Rows:
    return Rows((rows.data * factors.repeat(np.diff(rows.indptr)), rows.indices, rows.indptr), shape=rows.shape)
