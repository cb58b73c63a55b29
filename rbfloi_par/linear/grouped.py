"""Products with a matrix whose rows add up to zero and share stencils.

Each stencil's values are gathered once, for all of its rows. They are taken relative to one of them, since a large
constant would magnify the round-off in the rows' sums. A rank talks only to those whose nodes it reads.
"""

from typing import Any

import numpy as np

from .._compiled import inline, kernel
from .._types import Array
from ..dense.lanes import (
    LANES,
    add,
    add_product,
    gather,
    load,
    modulus,
    product,
    quotient,
    scatter,
    spread,
    store,
    subtract,
    total,
)
from ..parallel.exchange import Layout
from ..parallel.sparse import Rows
from .matrices import Mat, to_petsc
from .packing import PackedRows


@kernel
def _product(runs: tuple[Array, ...], slices: tuple[Array, ...], u: Array, products: Array) -> Array:
    order, firsts, starts, columns, values, room = runs
    at = 0
    for g in range(len(firsts) - 1):
        width = starts[g + 1] - starts[g]
        reference = u[order[firsts[g]]]
        nodes = columns[starts[g] : starts[g + 1]]
        for j in range(len(nodes)):
            room[0, j] = u[np.uint32(nodes[j])] - reference
        for r in range(firsts[g], firsts[g + 1]):
            sums = spread(0.0)
            for j in range(0, width, LANES):
                sums = add_product(sums, load(values, 0, at + j), load(room, 0, j))
            products[order[r]] = total(sums)
            at += width
    rows, bounds, places, weights = slices
    for s in range(len(bounds) - 1):
        own = gather(u, rows, s * LANES)
        sums = spread(0.0)
        for j in range(bounds[s], bounds[s + 1], LANES):
            sums = add_product(sums, load(weights, 0, j), subtract(gather(u, places, j), own))
        scatter(products, rows, s * LANES, sums)
    return products


@kernel
def _transposed_product(runs: tuple[Array, ...], slices: tuple[Array, ...], u: Array, sums: Array) -> Array:
    order, firsts, starts, columns, values, room = runs
    at = 0
    for g in range(len(firsts) - 1):
        width, height = starts[g + 1] - starts[g], firsts[g + 1] - firsts[g]
        for j in range(0, width, LANES):
            part = spread(0.0)
            for r in range(height):
                part = add_product(part, load(values, 0, at + r * width + j), spread(u[order[firsts[g] + r]]))
            store(room, 0, j, part)
        at += height * width
        for j in range(width):
            sums[np.uint32(columns[starts[g] + j])] += room[0, j]
    rows, bounds, places, weights = slices
    for s in range(len(bounds) - 1):
        for lane in range(LANES):
            r = s * LANES + lane
            if lane == 0 or rows[r] != rows[r - 1]:  # the last slice is padded with its last row
                own = u[rows[r]]
                for j in range(bounds[s] + lane, bounds[s + 1], LANES):
                    sums[np.uint32(places[j])] += weights[0, j] * own
    return sums


@inline
def edge_mean(a: float, b: float, softening: float) -> float:
    """The arithmetic mean times 1 − q², which is the harmonic mean without softening."""
    q = (a - b) / (abs(a) + abs(b) + softening + 1e-300)
    return (a + b) / 2 * (1 - q * q)


@inline
def _edge_means(a: Any, b: Any, softening: float) -> Any:
    """The same, lane by lane."""
    q = quotient(subtract(a, b), add(add(modulus(a), spread(softening + 1e-300)), modulus(b)))
    return product(add(a, b), add_product(spread(0.5), product(spread(-0.5), q), q))


@kernel
def _modulated(
    runs: tuple[Array, ...], slices: tuple[Array, ...], u: Array, a: Array, softening: float, products: Array
) -> Array:
    order, firsts, starts, columns, values, room = runs
    at = 0
    for g in range(len(firsts) - 1):
        width = starts[g + 1] - starts[g]
        for j in range(width):
            column = np.uint32(columns[starts[g] + j])
            room[0, j] = u[column]
            room[1, j] = a[column]
        for i in order[firsts[g] : firsts[g + 1]]:
            sums = spread(0.0)
            for j in range(0, width, LANES):
                means = _edge_means(spread(a[i]), load(room, 1, j), softening)
                flux = product(means, subtract(load(room, 0, j), spread(u[i])))
                sums = add_product(sums, load(values, 0, at + j), flux)
            products[i] = total(sums)
            at += width
    rows, bounds, places, weights = slices
    for s in range(len(bounds) - 1):
        own_u = gather(u, rows, s * LANES)
        own_a = gather(a, rows, s * LANES)
        sums = spread(0.0)
        for j in range(bounds[s], bounds[s + 1], LANES):
            flux = product(_edge_means(own_a, gather(a, places, j), softening), subtract(gather(u, places, j), own_u))
            sums = add_product(sums, load(weights, 0, j), flux)
        scatter(products, rows, s * LANES, sums)
    return products


@kernel
def _maxima(runs: tuple[Array, ...], slices: tuple[Array, ...], values: Array, found: Array) -> Array:
    order, firsts, starts, columns = runs[:4]
    for g in range(len(firsts) - 1):
        most = 0.0
        for j in range(starts[g], starts[g + 1]):
            most = max(most, values[np.uint32(columns[j])])
        for r in range(firsts[g], firsts[g + 1]):
            found[order[r]] = most
    rows, bounds, places = slices[:3]
    for r in range(len(rows)):
        most = 0.0
        for j in range(bounds[r // LANES] + r % LANES, bounds[r // LANES + 1], LANES):
            most = max(most, values[np.uint32(places[j])])
        found[rows[r]] = most
    return found


class Grouped(PackedRows):
    """Its methods take local arrays, but for those said to be `extended`."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        super().__init__(layout, rows)
        self.diagonal = rows.diagonal(layout.start) if layout.count else np.zeros(0)

    def __call__(self, values: Array) -> Array:
        return _product(self.runs, self.slices, self.extended(values), np.empty(self.count))

    def to_petsc(self) -> Mat:
        return to_petsc(self.layout.comm, self.unpacked(), may_take=True)

    def transposed(self, values: Array) -> Array:
        sums = np.zeros(self.halo.length)
        return self.halo.fold(_transposed_product(self.runs, self.slices, np.require(values, float, ["C", "W"]), sums))

    def modulated(self, values: Array, extended: Array, softening: float) -> Array:
        """With each entry times the `edge_mean` of a coefficient at its row and its column."""
        return _modulated(self.runs, self.slices, self.extended(values), extended, softening, np.empty(self.count))

    def maxima(self, extended: Array) -> Array:
        """Over each row's columns, and zero."""
        return _maxima(self.runs, self.slices, extended, np.empty(self.count))
