"""Sparse matrices as SciPy blocks: a rank's own rows, with global column numbers."""

import numpy as np
from scipy.sparse import csr_matrix as Rows

from .._types import Array
from .exchange import Layout


def summed_rows(layout: Layout, rows: Array, columns: Array, values: Array) -> Rows:
    """This rank's block of the matrix that adds up every rank's entries."""
    local, columns, values = layout.deliver(rows, columns, values)
    return Rows((values, (local, columns)), shape=(layout.count, layout.size))


def row_of_entries(rows: Rows) -> Array:
    return np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))


def row_sums(rows: Rows, values: Array) -> Array:
    """Sums by row of one value an entry. SciPy's own would build a vector as long as the whole problem."""
    sums, filled = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
    sums[filled] = np.add.reduceat(values, rows.indptr[:-1][filled])
    return sums


def diagonal(layout: Layout, values: Array) -> Rows:
    return Rows((values, layout.rows, np.arange(layout.count + 1)), shape=(layout.count, layout.size))


def scale_rows(rows: Rows, factors: Array) -> Rows:
    return Rows((rows.data * factors.repeat(np.diff(rows.indptr)), rows.indices, rows.indptr), shape=rows.shape)
