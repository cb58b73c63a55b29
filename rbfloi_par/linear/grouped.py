"""Products with a matrix whose rows add up to zero and share stencils.

Each stencil's values are gathered once, for all of its rows. They are taken relative to one of them, since a large
constant would magnify the round-off in the rows' sums. A rank talks only to those whose nodes it reads.
"""

import numpy as np

from .._compiled import inline, kernel
from .._types import Array
from ..dense.factors import padded, zero_rows
from ..dense.lanes import LANES, add, add_product, load, product, quotient, spread, subtract, total
from ..parallel.exchange import Layout, Lookup
from ..parallel.sparse import Rows


@kernel
def _signatures(pointers: Array, columns: Array) -> Array:
    """Equal for rows with equal columns."""
    found = np.zeros(len(pointers) - 1, np.int64)
    for i in range(len(found)):
        for entry in range(pointers[i], pointers[i + 1]):
            found[i] = 1_000_003 * found[i] + columns[entry] + 1
    return found


@kernel
def _runs(pointers: Array, columns: Array, order: Array) -> Array:
    """For rows in `order`, where each run with the same columns begins, and the end of the last."""
    begins = np.ones(len(order) + 1, np.bool_)
    for r in range(1, len(order)):
        own = pointers[order[r]]
        before = pointers[order[r - 1]]
        length = pointers[order[r] + 1] - own
        begins[r] = length != pointers[order[r - 1] + 1] - before
        for j in range(0 if begins[r] else length):
            begins[r] |= columns[own + j] != columns[before + j]
    return np.flatnonzero(begins)


@kernel
def _packed(rows: tuple[Array, ...], order: Array, firsts: Array) -> tuple[Array, Array, Array]:
    """Where each run's columns begin, those columns, and the values. Rows are padded to lanes, or if alone to fours."""
    pointers, columns, values = rows
    starts = np.zeros(len(firsts), np.int64)
    size = 0
    for g in range(len(firsts) - 1):
        length = pointers[order[firsts[g]] + 1] - pointers[order[firsts[g]]]
        width = padded(length) if firsts[g + 1] - firsts[g] > 1 else (length + 3) // 4 * 4
        starts[g + 1] = starts[g] + width
        size += width * (firsts[g + 1] - firsts[g])
    shared = np.empty(starts[-1], columns.dtype)
    packed = zero_rows(1, size)
    at = 0
    for g in range(len(firsts) - 1):
        for r in range(firsts[g], firsts[g + 1]):
            own = pointers[order[r]]
            length = pointers[order[r] + 1] - own
            for j in range(starts[g + 1] - starts[g]):
                shared[starts[g] + j] = columns[own + min(j, length - 1)]
                packed[0, at + j] = values[own + j] if j < length else 0.0
            at += starts[g + 1] - starts[g]
    return starts, shared, packed


@kernel
def _product(arrays: tuple[Array, ...], u: Array) -> Array:
    order, firsts, starts, columns, packed, room = arrays
    products = np.empty(len(order))
    at = np.uint64(0)
    for g in range(len(firsts) - 1):
        start = np.uint64(starts[g])
        width = np.uint64(starts[g + 1]) - start
        reference = u[order[firsts[g]]]
        if firsts[g + 1] - firsts[g] == 1:
            a = b = c = d = 0.0  # four sums do not wait for one another
            weights = packed[0, at : at + width]
            nodes = columns[start : start + width]
            for j in range(0, len(nodes), 4):
                a += weights[j] * (u[np.uint32(nodes[j])] - reference)
                b += weights[j + 1] * (u[np.uint32(nodes[j + 1])] - reference)
                c += weights[j + 2] * (u[np.uint32(nodes[j + 2])] - reference)
                d += weights[j + 3] * (u[np.uint32(nodes[j + 3])] - reference)
            products[order[firsts[g]]] = (a + b) + (c + d)
            at += width
            continue
        for j in range(width):
            room[0, j] = u[np.uint32(columns[start + j])] - reference
        for r in range(firsts[g], firsts[g + 1]):
            sums = spread(0.0)
            for j in range(0, np.int64(width), LANES):
                sums = add_product(sums, load(packed, 0, np.int64(at) + j), load(room, 0, j))
            products[order[r]] = total(sums)
            at += width
    return products


@inline
def edge_mean(a: float, b: float, softening: float) -> float:
    """The arithmetic mean times 1 − q², which is the harmonic mean without softening."""
    q = (a - b) / (abs(a) + abs(b) + softening + 1e-300)
    return (a + b) / 2 * (1 - q * q)


@kernel
def _modulated(arrays: tuple[Array, ...], u: Array, a: Array, softening: float) -> Array:
    order, firsts, starts, columns, packed, room = arrays
    products = np.empty(len(order))
    at = 0
    for g in range(len(firsts) - 1):
        width = starts[g + 1] - starts[g]
        if firsts[g + 1] - firsts[g] == 1:
            i = order[firsts[g]]
            alone = 0.0
            for j in range(width):
                column = np.uint32(columns[starts[g] + j])
                alone += packed[0, at + j] * edge_mean(a[i], a[column], softening) * (u[column] - u[i])
            products[i] = alone
            at += width
            continue
        for j in range(width):
            column = np.uint32(columns[starts[g] + j])
            room[0, j] = u[column]
            room[1, j] = a[column]
            room[2, j] = abs(a[column]) + softening + 1e-300
        for i in order[firsts[g] : firsts[g + 1]]:
            sums = spread(0.0)
            for j in range(0, width, LANES):
                other = load(room, 1, j)
                q = quotient(subtract(spread(a[i]), other), add(spread(abs(a[i])), load(room, 2, j)))
                twice_mean = product(add(spread(a[i]), other), subtract(spread(1.0), product(q, q)))
                flux = product(twice_mean, subtract(load(room, 0, j), spread(u[i])))
                sums = add_product(sums, load(packed, 0, at + j), flux)
            products[i] = total(sums) / 2
            at += width
    return products


@kernel
def _maxima(arrays: tuple[Array, ...], values: Array) -> Array:
    order, firsts, starts, columns = arrays[:4]
    found = np.empty(len(order))
    for g in range(len(firsts) - 1):
        most = 0.0
        for j in range(starts[g], starts[g + 1]):
            most = max(most, values[np.uint32(columns[j])])
        for r in range(firsts[g], firsts[g + 1]):
            found[order[r]] = most
    return found


class Grouped:
    """From this rank's block of rows. Its methods take local arrays, but for those said to be `extended`."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.lookup = Lookup(layout, rows.indices)
        places = self.lookup.places.astype(np.int32)
        self.lookup.places = places[:0]
        _, leaders, runs = np.unique(_signatures(rows.indptr, rows.indices), return_index=True, return_inverse=True)
        order = np.argsort(leaders[runs], kind="stable")  # near runs stay near in memory
        firsts = _runs(rows.indptr, places, order)
        starts, columns, packed = _packed((rows.indptr, places, rows.data), order, firsts)
        room = np.zeros((3, np.diff(starts).max(initial=1)))
        self.arrays = order, firsts, starts, columns, packed, room
        self.extended = self.lookup.extend_floats

    def __call__(self, values: Array) -> Array:
        return _product(self.arrays, self.extended(values))

    def modulated(self, values: Array, extended: Array, softening: float) -> Array:
        """With each entry times the `edge_mean` of a coefficient at its row and its column."""
        return _modulated(self.arrays, self.extended(values), extended, softening)

    def maxima(self, extended: Array) -> Array:
        """Over each row's columns, and zero."""
        return _maxima(self.arrays, extended)
