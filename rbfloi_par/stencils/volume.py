"""The least change that makes a row exact on the polynomials of space.

At a boundary such rows stay stable where those of splines do not, since they start from finite volumes.
"""

import math
from functools import cache

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..dense.factors import lu_factor, lu_solve, zero_rows
from ..geometry.frames import dot, offset
from .loi import graded_exponents

TAPER = 3.0  # an entry's variance falls by the exponential of this, out to the stencil's radius
RIDGE = 1e-12  # lets the last resort give a row even among nodes in a plane


def stencil_size(degree: int, is_on_boundary: bool) -> int:
    """Measured: with fewer nodes modes grow. A stencil on the boundary has nodes on one side only."""
    factor = 1.4 + 0.25 * max(degree - 4, 0) if is_on_boundary else 1.0
    return round(factor * max(2.55 * math.comb(degree + 3, 3), 14))


@cache
def exponents_up_to(degree: int) -> Array:
    """Of the monomials: 1; x, y, z; and on by degree."""
    return graded_exponents(degree, False)[0]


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


@kernel
def make_exact(
    points: Array, centres: Array, stencils: Array, variances: Array, exponents: Array, targets: Array, rows: Array
) -> None:
    """Change `rows` [layer, stencil, node] in place, until they give the `targets` [layer, stencil, monomial].

    The change has the least sum of squares, each over its entry of `variances`. The monomials are taken about each
    stencil's centre.
    """
    layers, count, size = rows.shape
    terms = len(exponents)
    degree = exponents[-1].sum()
    powers = np.ones((3, degree + 1, size))
    values = np.empty((terms, size))
    weighted = np.empty((terms, size))
    scales = np.ones(degree + 1)
    gram = zero_rows(terms, terms)
    defects = np.empty((terms, layers))
    for s in range(count):
        radius = 1e-150
        for j in range(size):
            chord = offset(points, centres[s], stencils[s, j])
            powers[0, 1, j], powers[1, 1, j], powers[2, 1, j] = chord
            radius = max(radius, np.sqrt(dot(chord, chord)))
        for q in range(1, degree + 1):
            scales[q] = scales[q - 1] / radius
            for d in range(3):
                for j in range(size):
                    powers[d, q, j] = powers[d, q - 1, j] * powers[d, 1, j] / (radius if q == 1 else 1.0)
        for t in range(terms):
            x = powers[0, exponents[t, 0]]
            y = powers[1, exponents[t, 1]]
            z = powers[2, exponents[t, 2]]
            for j in range(size):
                values[t, j] = x[j] * y[j] * z[j]
                weighted[t, j] = variances[s, j] * values[t, j]
        products = np.dot(weighted, values.T)
        for t in range(terms):
            for u in range(terms):
                gram[t, u] = products[t, u]
            gram[t, t] += RIDGE * (degree == 1 and t > 0)
        for layer in range(layers):
            found = np.dot(values, rows[layer, s])
            for t in range(terms):
                order = exponents[t, 0] + exponents[t, 1] + exponents[t, 2]
                defects[t, layer] = targets[layer, s, t] * scales[order] - found[t]
        lower, pivots = lu_factor(gram)
        changes = np.dot(lu_solve(lower, gram, pivots, defects).T, weighted)
        for layer in range(layers):
            for j in range(size):
                rows[layer, s, j] += changes[layer, j]
