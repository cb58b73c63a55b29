"""Sorting entries that fall into many short rows."""

import numpy as np

from .._compiled import kernel
from .._types import Array


def by_row(rows: Array, keys: Array, count: int) -> tuple[Array, Array]:
    """Return the order by row and then by key, and which entries in that order differ from the one before.

    The rows are numbered below `count`. Equal entries keep their order.
    """
    return _by_row(np.require(rows, np.int64, ["C", "W"]), np.require(keys, np.int64, ["C", "W"]), int(count))


@kernel
def _by_row(rows: Array, keys: Array, count: int) -> tuple[Array, Array]:
    ends = np.zeros(count + 1, np.int64)
    for row in rows:
        ends[row + 1] += 1
    for row in range(count):
        ends[row + 1] += ends[row]
    order, ascending = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    for entry, row in enumerate(rows):
        order[ends[row]], ascending[ends[row]] = entry, keys[entry]
        ends[row] += 1
    is_new = np.ones(len(rows), np.bool_)
    first = 0
    for last in ends[:count]:
        gap = 1  # Shell's method, which for a short row is insertion
        while 24 * gap < last - first:
            gap = 3 * gap + 1
        while gap:
            for j in range(first + gap, last):
                key, entry = ascending[j], order[j]
                while j - gap >= first and (
                    ascending[j - gap] > key or (ascending[j - gap] == key and order[j - gap] > entry)
                ):
                    ascending[j], order[j] = ascending[j - gap], order[j - gap]
                    j -= gap
                ascending[j], order[j] = key, entry
            gap //= 3
        for j in range(first + 1, last):
            is_new[j] = ascending[j] != ascending[j - 1]
        first = last
    return order, is_new
