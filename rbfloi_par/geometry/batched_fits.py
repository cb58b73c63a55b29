"""The least squares of `fits`, for eight stencils at once: each row of an array holds one number of each.

An entry of the Gram matrix is a moment Σ w xᵃ yᵇ, and there are far fewer moments than entries.
"""

import numpy as np

from .._compiled import inline, step
from .._types import Array
from ..dense.batched import cholesky, forward
from ..dense.factors import zero_rows
from ..dense.lanes import LANES, add, add_product, load, product, spread, store
from .fits import UNDETERMINED, term_count


@inline
def term(a: int, b: int) -> int:
    """The place of xᵃ yᵇ among 1, x, y, x², xy, y², …"""
    return term_count(a + b - 1) + b


@step
def moments(x: Array, y: Array, weights: Array, degree: int) -> Array:
    """Σ w xᵃ yᵇ over the nodes, for each term."""
    sums = zero_rows(term_count(degree), LANES)
    for j in range(len(x)):
        along_x = load(weights, j, 0)
        for a in range(degree + 1):
            value = along_x
            for b in range(degree + 1 - a):
                store(sums, term(a, b), 0, add(load(sums, term(a, b), 0), value))
                value = product(value, load(y, j, 0))
            along_x = product(along_x, load(x, j, 0))
    return sums


@step
def gram_factor(x: Array, y: Array, weights: Array, degree: int) -> Array:
    """As `cholesky` gives it."""
    places = np.empty((term_count(degree), term_count(degree)), np.int64)
    for a in range(degree + 1):
        for b in range(degree + 1 - a):
            for c in range(degree + 1):
                for d in range(degree + 1 - c):
                    places[term(a, b), term(c, d)] = term(a + c, b + d)
    return cholesky(moments(x, y, weights, 2 * degree), places)


@step
def values_at(coefficients: Array, x: Array, y: Array, degree: int) -> Array:
    """By Horner's rule."""
    values = zero_rows(len(x), LANES)
    for j in range(len(x)):
        outer = spread(0.0)
        for a in range(degree, -1, -1):
            inner = spread(0.0)
            for b in range(degree - a, -1, -1):
                inner = add_product(load(coefficients, term(a, b), 0), inner, load(y, j, 0))
            outer = add_product(inner, outer, load(x, j, 0))
        store(values, j, 0, outer)
    return values


@step
def slope_variances(lower: Array, degree: int) -> Array:
    """See `slope_variance`."""
    terms = term_count(degree)
    variances = np.zeros(LANES)
    for slope in (1, 2):
        column = zero_rows(terms, LANES)
        store(column, slope, 0, spread(1.0))
        forward(lower, column)
        for t in range(terms):
            for lane in range(LANES):
                variances[lane] += column[t, lane] ** 2 if lower[t * terms + t, lane] ** 2 < 1e13 else np.inf
    for lane in range(LANES):
        variances[lane] = variances[lane] if variances[lane] < UNDETERMINED else np.inf
    return variances
