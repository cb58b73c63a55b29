"""The least change that makes a row exact on the polynomials of space.

At a boundary such rows stay stable where those of splines do not, since they start from finite volumes.
"""

import math
from functools import cache

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from ..dense.batched import cholesky, solve
from ..dense.factors import zero_rows
from ..dense.lanes import LANES, add, add_product, load, product, spread, store
from ..geometry.frames import dot, offset
from .basis import graded_exponents

TAPER = 3.0  # an entry's variance falls by the exponential of this, out to the stencil's radius
RIDGE = 1e-12  # lets the last resort give a row even among nodes in a plane


def stencil_size(degree: int, is_on_boundary: bool) -> int:
    """Measured: with fewer nodes modes grow. A stencil on the boundary has nodes on one side only."""
    factor = 1.4 + 0.25 * max(degree - 4, 0) if is_on_boundary else 1.0
    return round(factor * max(2.55 * math.comb(degree + 3, 3), 14))


@cache
def exponents_up_to(degree: int) -> Array:
    """Of the monomials: 1; x, y, z; and on by degree."""
    return graded_exponents(degree)


@kernel
def freedoms(points: Array, centres: Array, stencils: Array) -> Array:
    """How freely each entry of a row may change."""
    found = np.empty(stencils.shape)
    for s in range(len(stencils)):
        largest = 1e-300
        for j in range(stencils.shape[1]):
            chord = offset(points, centres[s], stencils[s, j])
            found[s, j] = dot(chord, chord)
            largest = max(largest, found[s, j])
        for j in range(stencils.shape[1]):
            found[s, j] = np.exp(-TAPER * found[s, j] / largest)
    return found


@cache
def _places(degree: int) -> tuple[Array, Array]:
    """Among the `_moments`: of each monomial at this degree, and of each product of two at twice the degree."""

    def find(exponents: Array, highest: int) -> Array:
        is_kept = np.indices((highest + 1,) * 3).sum(axis=0) <= highest
        numbers = np.cumsum(is_kept).reshape(is_kept.shape) - 1
        return np.ascontiguousarray(numbers[tuple(np.moveaxis(exponents, -1, 0))])

    exponents = exponents_up_to(degree)
    return find(exponents, degree), find(exponents[:, None] + exponents, 2 * degree)


@step
def _moments(offsets: Array, weights: Array, degree: int) -> Array:
    """Σ w xᵃ yᵇ zᶜ over the nodes, in the order of (a, b, c). Each lane is a stencil."""
    sums = zero_rows((degree + 1) * (degree + 2) * (degree + 3) // 6, LANES)
    for j in range(len(weights)):
        x, y, z = load(offsets, j, 0), load(offsets, j, LANES), load(offsets, j, 2 * LANES)
        place = 0
        along_x = load(weights, j, 0)
        for a in range(degree + 1):
            along_y = along_x
            for b in range(degree + 1 - a):
                value = along_y
                for _ in range(degree + 1 - a - b):
                    store(sums, place, 0, add(load(sums, place, 0), value))
                    value = product(value, z)
                    place += 1
                along_y = product(along_y, y)
            along_x = product(along_x, x)
    return sums


@step
def _add_polynomial(coefficients: Array, offsets: Array, factors: Array, degree: int, rows: Array) -> None:
    """Times the `factors`, by Horner's rule. The coefficients are in the order of the `_moments`."""
    for j in range(len(rows)):
        x, y, z = load(offsets, j, 0), load(offsets, j, LANES), load(offsets, j, 2 * LANES)
        place = len(coefficients)
        in_x = spread(0.0)
        for a in range(degree, -1, -1):
            in_y = spread(0.0)
            for b in range(degree - a, -1, -1):
                in_z = spread(0.0)
                for _ in range(degree + 1 - a - b):
                    place -= 1
                    in_z = add_product(load(coefficients, place, 0), in_z, z)
                in_y = add_product(in_z, in_y, y)
            in_x = add_product(in_y, in_x, x)
        store(rows, j, 0, add_product(load(rows, j, 0), load(factors, j, 0), in_x))


@step
def _scaled_offsets(points: Array, centre: int, stencil: Array, lane: int, offsets: Array) -> float:
    """Fill one lane of [node, axis and lane], in units of the stencil's radius. Returns that."""
    square = 1e-300
    for node in stencil:
        chord = offset(points, centre, node)
        square = max(square, dot(chord, chord))
    radius = math.sqrt(square)
    inverse = 1 / radius
    for j in range(len(stencil)):
        chord = offset(points, centre, stencil[j])
        for axis in range(3):
            offsets[j, axis * LANES + lane] = inverse * chord[axis]
    return radius


@kernel
def _make_exact(
    points: Array,
    centres: Array,
    stencils: Array,
    variances: Array,
    monomials: tuple[Array, Array, Array],
    targets: Array,
    rows: Array,
) -> None:
    orders, places, of_products = monomials
    layers, count, size = rows.shape
    degree = orders[-1]
    offsets = zero_rows(size, 3 * LANES)
    freedom = zero_rows(size, LANES)
    row = zero_rows(size, LANES)
    defects = zero_rows(len(orders), LANES)
    scales = np.ones((degree + 1, LANES))
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for lane in range(lanes):
            s = first + lane
            radius = _scaled_offsets(points, centres[s], stencils[s], lane, offsets)
            for order in range(degree):
                scales[order + 1, lane] = scales[order, lane] / radius
            for j in range(size):
                freedom[j, lane] = variances[s, j]
        gram = _moments(offsets, freedom, 2 * degree)
        if degree == 1:
            for t in range(1, len(orders)):
                square = of_products[t, t]
                store(gram, square, 0, add(load(gram, square, 0), spread(RIDGE)))
        lower = cholesky(gram, of_products)
        for layer in range(layers):
            for lane in range(lanes):
                for j in range(size):
                    row[j, lane] = rows[layer, first + lane, j]
            found = _moments(offsets, row, degree)
            for t in range(len(orders)):
                for lane in range(lanes):
                    wanted = targets[layer, first + lane, t] * scales[orders[t], lane]
                    defects[t, lane] = wanted - found[places[t], lane]
            solve(lower, defects)
            for t in range(len(orders)):
                store(found, places[t], 0, load(defects, t, 0))
            _add_polynomial(found, offsets, freedom, degree, row)
            for lane in range(lanes):
                for j in range(size):
                    rows[layer, first + lane, j] = row[j, lane]


def make_exact(
    points: Array, centres: Array, stencils: Array, variances: Array, degree: int, targets: Array, rows: Array
) -> None:
    """Change `rows` [layer, stencil, node] in place, until they give the `targets` [layer, stencil, monomial].

    The change has the least sum of squares, each over its entry of `variances`. The monomials are taken about each
    stencil's centre. Where the nodes cannot tell them apart, a row is inexact or NaN.
    """
    monomials = exponents_up_to(degree).sum(axis=1), *_places(degree)
    _make_exact(points, centres, stencils, variances, monomials, targets, rows)
