"""Products of complex rows with vectors that are complex numbers in the nodes' frames."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._compiled import inline, kernel
from ..._types import Array
from ...dense.lanes import LANES, add, add_product, gather, load, spread, store, subtract, total
from ...linear.matrices import to_scipy
from ...linear.packing import PackedRows
from ...parallel.sparse import Rows
from ...surface import Surface
from .frames import adjoint, frames_of, transported


@inline
def _added(sums: tuple[Any, ...], real: Array, imaginary: Array, j: int, x: Any, y: Any) -> tuple[Any, ...]:
    """The four parts of (a + ib)(x + iy), which do not wait for one another."""
    a = load(real, 0, j)
    b = load(imaginary, 0, j)
    return (
        add_product(sums[0], a, x),
        add_product(sums[1], b, y),
        add_product(sums[2], a, y),
        add_product(sums[3], b, x),
    )


@kernel
def _product(
    runs: tuple[Array, ...],
    slices: tuple[Array, ...],
    imaginary: tuple[Array, ...],
    x: Array,
    y: Array,
    products: Array,
) -> Array:
    """The vector is x + iy."""
    order, firsts, starts, columns, real, room = runs
    at = 0
    for g in range(len(firsts) - 1):
        width = starts[g + 1] - starts[g]
        nodes = columns[starts[g] : starts[g + 1]]
        for j in range(len(nodes)):
            room[0, j] = x[np.uint32(nodes[j])]
            room[1, j] = y[np.uint32(nodes[j])]
        for r in range(firsts[g], firsts[g + 1]):
            sums = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
            for j in range(0, width, LANES):
                sums = _added(sums, real, imaginary[0], at + j, load(room, 0, j), load(room, 1, j))
            products[order[r]] = complex(total(subtract(sums[0], sums[1])), total(add(sums[2], sums[3])))
            at += width
    rows, bounds, places, weights = slices
    for s in range(len(bounds) - 1):
        sums = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for j in range(bounds[s], bounds[s + 1], LANES):
            sums = _added(sums, weights, imaginary[1], j, gather(x, places, j), gather(y, places, j))
        store(room, 0, 0, subtract(sums[0], sums[1]))
        store(room, 1, 0, add(sums[2], sums[3]))
        for lane in range(LANES):
            products[rows[s * LANES + lane]] = complex(room[0, lane], room[1, lane])
    return products


def parts_of(rows: Rows) -> list[Rows]:
    """The real and the imaginary one, each with all the entries."""
    parts = rows.data.real, rows.data.imag
    return [Rows((part, rows.indices, rows.indptr), shape=rows.shape, copy=True) for part in parts]


class RowProduct(PackedRows):
    """Complex rows as a function of local arrays."""

    def __call__(self, values: Array) -> Array:
        parts = self.extended(values.real), self.extended(values.imag)
        return _product(self.runs, self.slices, self.imaginary, *parts, np.empty(self.count, complex))


class Extended:
    """A `product` for scalars, with its `matrix`. Complex values are taken for vectors, and get transported rows."""

    def __init__(self, surface: Surface, product: Any) -> None:
        self.surface = surface
        self.product = product

    def _rows(self) -> Rows:
        return transported(self.surface.mesh.layout, frames_of(self.surface.normals), to_scipy(self.product.matrix))

    @cached_property
    def _of_vectors(self) -> Callable[[Array], Array]:
        return RowProduct(self.surface.mesh.layout, self._rows())

    @cached_property
    def _adjoint(self) -> Callable[[Array], Array]:
        layout = self.surface.mesh.layout
        return RowProduct(layout, adjoint(layout, self._rows()))

    def __call__(self, values: Array) -> Array:
        return (self._of_vectors if values.dtype == complex else self.product)(values)

    def transposed(self, values: Array) -> Array:
        return (self._adjoint if values.dtype == complex else self.product.transposed)(values)
