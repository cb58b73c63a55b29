"""The one kernel for weighted least squares with polynomials, in a plane or in space.

It finds the least change that makes a row of weights exact on the monomials. That change is a polynomial times the
entries' variances, so a fit to data is the same problem. An entry of the Gram matrix is a moment Σ w xᵃ yᵇ zᶜ, and
there are far fewer moments than entries. Eight stencils go through at once.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.batches import TILE, Batch, Lanes, get, get_one, part, put, put_one, whole_tiles, zero_batches
from ..dense.blocked import factor_symmetric, fill, solve
from ..dense.lanes import LANES, if_greater, spread

# A fit's slope has a variance of some tens times that of the data, and up to a thousand at a boundary. Far beyond
# that the nodes lie on too few curves to fix a polynomial of its degree.
UNDETERMINED = 1e4
LEAST_PIVOT = 1e-13
RIDGE = 1e-12  # lets a linear fit, the last resort, give a row even among collinear nodes
VARIANCE, ROW = 3, 4  # a node's columns after its coordinates


@cache
def graded_exponents(degree: int, dimensions: int = 3) -> Array:
    """Return the powers of x, y and z up to a total `degree`: 1, x, y, z, x², xy, … In a plane, z has none."""
    powers = [range(degree, -1, -1)] * dimensions + [range(1)] * (3 - dimensions)
    exponents = np.array([e for e in itertools.product(*powers) if sum(e) <= degree])
    return np.asarray(exponents[np.argsort(exponents.sum(axis=1), kind="stable")])


def term_count(degree: int) -> int:
    """Return the number of a plane's monomials."""
    return (degree + 1) * (degree + 2) // 2


class Fitted(NamedTuple):
    """The `rows` [layer, stencil, node], and the `coefficients` [layer, stencil, monomial] of their change.

    `slope_variance` is that of a fit's slope at the centre for unit noise, and is infinite if the fit is undetermined.
    """

    rows: Array
    coefficients: Array
    slope_variance: Array


class _Work(NamedTuple):
    degree: int
    depth: int  # the highest power of z
    nodes: Batch
    moments: Batch
    gram: Batch
    reciprocals: Batch
    ones: Batch
    right: Batch


def make_exact(x: Array, variances: Array, degree: int, targets: Array, rows: Array | None = None) -> Fitted:
    """Change `rows`, by default zero, until they give the `targets` [layer, stencil, monomial] for the monomials.

    `x` is [axis, stencil, node] with two or three axes, in units of about the stencil's radius. The change has the
    least sum of squares, each over its entry of `variances`. Where the nodes cannot tell the monomials apart, a row is
    inexact or NaN.
    """
    dimensions, count, size = x.shape
    layers, _, terms = targets.shape
    rows = np.zeros((layers, count, size)) if rows is None else np.array(rows, float, order="C")
    found = Fitted(rows, np.array(targets, float, order="C"), np.empty(count))
    places, of_products = _places(degree, dimensions)
    shapes = [(size, ROW + layers), (of_products.max() + 1, 1), (terms, terms), (terms, 1), (terms, 1)]
    batches, memory = zero_batches([*shapes, (terms, layers + 2)])
    x, variances = (np.require(array, float, ["C", "W"]) for array in (x, variances))
    _make_exact(_Work(degree, degree * (dimensions - 2), *batches), places, of_products, x, variances, *found)
    del memory  # only now, since the batches are bare addresses
    return found


def fit(x: Array, weights: Array, degree: int, values: Array) -> Fitted:
    """Fit polynomials to `values` [layer, stencil, node]. The rows returned are the weights times fit − value."""
    targets = np.zeros((*values.shape[:2], len(graded_exponents(degree, len(x)))))
    return make_exact(x, weights, degree, targets, -weights * values)


@cache
def _places(degree: int, dimensions: int) -> tuple[Array, Array]:
    """Return the place among the `_moments` of each monomial, and among those of twice the degree of each product."""

    def find(exponents: Array, highest: int) -> Array:
        is_kept = np.indices((highest + 1,) * 3).sum(axis=0) <= highest
        numbers = np.cumsum(is_kept).reshape(is_kept.shape) - 1
        return np.ascontiguousarray(numbers[tuple(np.moveaxis(exponents[..., ::-1], -1, 0))])

    exponents = graded_exponents(degree, dimensions)
    return find(exponents, degree), find(exponents[:, None] + exponents, 2 * degree)


@inline
def _four(nodes: Batch, j: int, column: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return get(nodes, j, column), get(nodes, j + 1, column), get(nodes, j + 2, column), get(nodes, j + 3, column)


@inline
def _times(a: tuple[Lanes, ...], b: tuple[Lanes, ...]) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@step
def _moments(work: _Work, size: int, column: int, degree: int, depth: int) -> None:
    """Sum w xᵃ yᵇ zᶜ over the nodes, in the order of (c, b, a). Four nodes at a time do not wait for each other."""
    for j in range(0, size, TILE):
        x, y, z = _four(work.nodes, j, 0), _four(work.nodes, j, 1), _four(work.nodes, j, 2)
        along_z = _four(work.nodes, j, column)
        place = 0
        for c in range(depth + 1):
            along_y = along_z
            for b in range(degree + 1 - c):
                value = along_y
                for _ in range(degree + 1 - c - b):
                    before = get(work.moments, place, 0) if j else spread(0.0)
                    put(work.moments, place, 0, before + ((value[0] + value[1]) + (value[2] + value[3])))
                    value = _times(value, x)
                    place += 1
                along_y = _times(along_y, y)
            along_z = _times(along_z, z)


@step
def _add_polynomial(work: _Work, size: int, column: int, terms: int) -> None:
    """Add the variances times a polynomial to a column, by Horner's rule. Its coefficients stand in the `moments`."""
    for j in range(size):
        x, y, z = get(work.nodes, j, 0), get(work.nodes, j, 1), get(work.nodes, j, 2)
        place = terms
        in_z = spread(0.0)
        for c in range(work.depth, -1, -1):
            in_y = spread(0.0)
            for b in range(work.degree - c, -1, -1):
                in_x = spread(0.0)
                for _ in range(work.degree + 1 - c - b):
                    place -= 1
                    in_x = get(work.moments, place, 0) + in_x * x
                in_y = in_x + in_y * y
            in_z = in_y + in_z * z
        put(work.nodes, j, column, get(work.nodes, j, column) + get(work.nodes, j, VARIANCE) * in_z)


@step
def _factor_gram(work: _Work, size: int, of_products: Array) -> Lanes:
    """Return 1 where every pivot is clearly positive, and else 0."""
    terms = len(of_products)
    _moments(work, size, VARIANCE, 2 * work.degree, 2 * work.depth)
    for i in range(whole_tiles(terms)):
        for j in range(i + 1):
            put(work.gram, i, j, get(work.moments, of_products[i, j], 0) if i < terms else spread(i == j))
        if work.degree == 1 and i:
            put(work.gram, i, i, get(work.gram, i, i) + RIDGE)
    factor_symmetric(work.gram, work.reciprocals, whole_tiles(terms))
    is_sound = spread(1.0)
    for i in range(terms):
        is_sound = if_greater(get(work.gram, i, i), spread(LEAST_PIVOT), is_sound, spread(0.0))
    return is_sound


@step
def _take(batch: Batch, array: Array, first: int) -> None:
    """Copy eight stencils' entries of [column, stencil, row]. The last stencil fills the spare lanes."""
    for column in range(array.shape[0]):
        for lane in range(LANES):
            entries = array[column, min(first + lane, array.shape[1] - 1)]
            for i in range(len(entries)):
                put_one(batch, i, column, lane, entries[i])


@step
def _give(batch: Batch, array: Array, first: int) -> None:
    for column in range(array.shape[0]):
        for lane in range(min(LANES, array.shape[1] - first)):
            entries = array[column, first + lane]
            for i in range(len(entries)):
                entries[i] = get_one(batch, i, column, lane)


@kernel
def _make_exact(
    work: _Work,
    places: Array,
    of_products: Array,
    x: Array,
    variances: Array,
    rows: Array,
    coefficients: Array,
    slope_variances: Array,
) -> None:
    layers, count, size = rows.shape
    terms = len(places)
    fill(work.ones, whole_tiles(terms), 1, 1.0)
    for first in range(0, count, LANES):
        _take(work.nodes, x, first)
        _take(part(work.nodes, 0, VARIANCE), variances.reshape(1, count, size), first)
        _take(part(work.nodes, 0, ROW), rows, first)
        is_sound = _factor_gram(work, size, of_products)
        fill(work.right, whole_tiles(terms), layers + 2, 0.0)
        _take(work.right, coefficients, first)
        for layer in range(layers):
            _moments(work, size, ROW + layer, work.degree, work.depth)
            for t in range(terms):
                put(work.right, t, layer, get(work.right, t, layer) - get(work.moments, places[t], 0))
        put(work.right, 1, layers, spread(1.0))
        put(work.right, 2, layers + 1, spread(1.0))
        solve(work.gram, work.ones, work.reciprocals, work.right, whole_tiles(terms), layers + 2)
        for layer in range(layers):
            for t in range(terms):
                put(work.moments, places[t], 0, get(work.right, t, layer))
            _add_polynomial(work, size, ROW + layer, terms)
        _give(part(work.nodes, 0, ROW), rows, first)
        _give(work.right, coefficients, first)
        put(work.moments, 0, 0, is_sound * (get(work.right, 1, layers) + get(work.right, 2, layers + 1)))
        for lane in range(min(LANES, count - first)):
            variance = get_one(work.moments, 0, 0, lane)
            slope_variances[first + lane] = variance if 0 < variance < UNDETERMINED else np.inf
