"""High-order quadrature over Voronoi cells.

The planes that bisect chords cut the true surface into cells that tile it exactly, with no mesh to
agree on. Over each cell the surface is a polynomial height z(x, y) above the node's tangent plane, and
∫ f dA = ∬ f / (n·e_z) dx dy is taken from a polynomial fit to that integrand.
"""

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from ..dense.factors import lu_factor, lu_solve
from ..geometry.fits import monomials, normal_equations, slope_variance
from ..geometry.frames import Vector, dot, frame_at, local_coordinates, offset, row

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SWEEPS = 3  # each gains a factor (curvature × spacing)²


@step
def height(x: float, y: float, coefficients: Array, degree: int, terms: Array) -> float:
    monomials(x, y, degree, terms)
    z = 0.0
    for t in range(len(terms)):
        z += coefficients[t, 0] * terms[t]
    return z


@step
def cell_vertex(b: Vector, c: Vector, coefficients: Array, degree: int, terms: Array) -> tuple[float, float]:
    """The surface point as far from the node as from its neighbours b and c."""
    determinant = b[0] * c[1] - b[1] * c[0]
    z = 0.0
    for _ in range(_SWEEPS + 1):
        to_b = dot(b, b) / 2 - b[2] * z
        to_c = dot(c, c) / 2 - c[2] * z
        x = (to_b * c[1] - to_c * b[1]) / determinant
        y = (b[0] * to_c - c[0] * to_b) / determinant
        z = height(x, y, coefficients, degree, terms)
    return x, y


@step
def cell_moments(ring: Array, coefficients: Array, degree: int) -> Array:
    """∬ xᵃyᵇ over the cell. Along a ray that is exact; Gauss points sweep the rays over each curved edge."""
    size = len(ring)
    terms = np.empty(len(coefficients))
    moments = np.zeros((len(terms), 1))
    start = cell_vertex(row(ring, size - 1), row(ring, 0), coefficients, degree, terms)
    for v in range(size):
        b = row(ring, v)
        end = cell_vertex(b, row(ring, (v + 1) % size), coefficients, degree, terms)
        sweep = start[0] * end[1] - start[1] * end[0]
        for g in range(len(_WEIGHTS)):
            share = (1 + _ABSCISSAE[g]) / 2
            reach = 1.0
            x = start[0] + share * (end[0] - start[0])
            y = start[1] + share * (end[1] - start[1])
            for _ in range(_SWEEPS):
                z = height(reach * x, reach * y, coefficients, degree, terms)
                reach = (dot(b, b) / 2 - b[2] * z) / (b[0] * x + b[1] * y)
            monomials(reach * x, reach * y, degree, terms)
            t = 0
            for total in range(degree + 1):
                for _ in range(total + 1):
                    moments[t, 0] += _WEIGHTS[g] / 2 * sweep * reach**2 / (total + 2) * terms[t]
                    t += 1
        start = end
    return moments


@kernel
def cell_weights(points: Array, normals: Array, stencils: Array, corners: Array, spans: Array, degree: int) -> Array:
    """Weights on each stencil for its centre's cell, whose closed star is `corners[spans[s, 0]:spans[s, 1]]`.

    They are NaN where the nodes do not determine a fit.
    """
    count, k = stencils.shape
    weights = np.empty((count, k))
    for s in range(count):
        stencil = stencils[s]
        axes = frame_at(points, normals, stencil)
        x, radius = local_coordinates(points, stencil, axes)
        ring = np.empty((spans[s, 1] - spans[s, 0], 3))
        for v in range(len(ring)):
            for d in range(3):
                ring[v, d] = dot(row(axes, d), offset(points, stencil[0], corners[spans[s, 0] + v, 1])) / radius
        _, weighted, gram = normal_equations(x, stencil, degree, 0.3)
        lower, order = lu_factor(gram)
        coefficients = lu_solve(lower, gram, order, np.dot(weighted.T, x[2].reshape(k, 1)))
        flat = np.dot(weighted, lu_solve(lower, gram, order, cell_moments(ring, coefficients, degree)))
        area = radius**2 if slope_variance(lower, gram, order) < np.inf else np.nan
        for j in range(k):
            weights[s, j] = flat[j, 0] * area / dot(row(normals, stencil[j]), row(axes, 2))
    return weights
