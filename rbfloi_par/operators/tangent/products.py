"""Products of complex rows with vectors that are complex numbers in the nodes' frames."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._compiled import kernel
from ..._types import Array
from ...dense.lanes import LANES, add, add_product, load, spread, subtract, total
from ...linear.grouped import Grouped
from ...linear.matrices import to_scipy
from ...parallel.exchange import Layout
from ...parallel.sparse import Rows
from ...surface import Surface
from .frames import adjoint, frames_of, transported


@kernel
def _product(arrays: tuple[Array, ...], imaginary: Array, x: Array, y: Array) -> Array:
    """`arrays` are those of the rows' real part. The vector is x + iy."""
    order, firsts, starts, columns, real, room = arrays
    products = np.empty(len(order), np.complex128)
    at = 0
    for g in range(len(firsts) - 1):
        width = starts[g + 1] - starts[g]
        nodes = columns[starts[g] : starts[g + 1]]
        if firsts[g + 1] - firsts[g] == 1:
            reals = real[0, at : at + width]
            imaginaries = imaginary[0, at : at + width]
            rx = ry = ix = iy = 0.0
            for j in range(len(nodes)):
                node = np.uint32(nodes[j])
                rx += reals[j] * x[node]
                ry += reals[j] * y[node]
                ix += imaginaries[j] * x[node]
                iy += imaginaries[j] * y[node]
            products[order[firsts[g]]] = complex(rx - iy, ry + ix)
            at += width
            continue
        for j in range(len(nodes)):
            room[0, j] = x[np.uint32(nodes[j])]
            room[1, j] = y[np.uint32(nodes[j])]
        for r in range(firsts[g], firsts[g + 1]):
            real_x = real_y = imaginary_x = imaginary_y = spread(0.0)
            for j in range(0, width, LANES):
                real_x = add_product(real_x, load(real, 0, at + j), load(room, 0, j))
                real_y = add_product(real_y, load(real, 0, at + j), load(room, 1, j))
                imaginary_x = add_product(imaginary_x, load(imaginary, 0, at + j), load(room, 0, j))
                imaginary_y = add_product(imaginary_y, load(imaginary, 0, at + j), load(room, 1, j))
            products[order[r]] = complex(total(subtract(real_x, imaginary_y)), total(add(real_y, imaginary_x)))
            at += width
    return products


def parts_of(rows: Rows) -> list[Rows]:
    """The real and the imaginary one, each with all the entries."""
    parts = rows.data.real, rows.data.imag
    return [Rows((part, rows.indices, rows.indptr), shape=rows.shape, copy=True) for part in parts]


class RowProduct:
    """Complex rows as a function of local arrays."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.real, imaginary = (Grouped(layout, part) for part in parts_of(rows))
        self.imaginary = imaginary.arrays[4]

    def __call__(self, values: Array) -> Array:
        extended = self.real.extended
        return _product(self.real.arrays, self.imaginary, extended(values.real), extended(values.imag))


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
