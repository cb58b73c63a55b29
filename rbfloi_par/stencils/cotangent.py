"""Cotangent weights, and the least change to them that makes a row exact on tangent polynomials."""

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from ..dense.factors import lu_factor, lu_solve
from ..geometry.fits import normal_equations, slope_variance
from ..geometry.frames import cross, dot, frame_at, local_coordinates, offset, row


@kernel
def corner_weights(points: Array, corners: Array, whole_cell: Array) -> tuple[Array, Array]:
    """For corners (a, b, c): half the cotangents that face edges ab and ac, and a's share of the area.

    The share is the Voronoi one. Unless the corners make up a `whole_cell`, an obtuse triangle is split in fixed
    parts instead (Meyer, Desbrun, Schröder and Barr, 2003).
    """
    weights, areas = np.zeros((len(corners), 2)), np.zeros(len(corners))
    for t in range(len(corners)):
        ab, ac = offset(points, corners[t, 0], corners[t, 1]), offset(points, corners[t, 0], corners[t, 2])
        normal = cross(ab, ac)
        mixed = dot(ab, ac)
        area = np.sqrt(dot(normal, normal)) / 2
        if area > 1e-9 * (dot(ab, ab) + dot(ac, ac)):
            weights[t, 0] = (dot(ac, ac) - mixed) / (4 * area)
            weights[t, 1] = (dot(ab, ab) - mixed) / (4 * area)
            areas[t] = (weights[t, 0] * dot(ab, ab) + weights[t, 1] * dot(ac, ac)) / 4
            if not whole_cell[t] and min(mixed, weights[t, 0], weights[t, 1]) < 0:
                areas[t] = area / 2 if mixed < 0 else area / 4
    return weights, areas


@step
def unroll(x: Array, normals: Array, stencil: Array, axes: Array) -> None:
    """Move tangent coordinates outward to arc lengths; on a cylinder 3 sin θ / (2 + cos θ) = θ + O(θ⁵).

    The change is smooth and of third order, so derivatives at the centre keep their form.
    """
    for j in range(len(stencil)):
        normal = row(normals, stencil[j])
        for d in range(2):
            x[d, j] -= x[2, j] * dot(normal, row(axes, d)) / (2 + dot(normal, row(axes, 2)))


@kernel
def correct_rows(points: Array, normals: Array, stencils: Array, degree: int, targets: Array, rows: Array) -> Array:
    """Make rows exact up to `degree`, in place. Returns which stencils determine a polynomial of that degree.

    Three layers of rows are the gradient. One layer is D:∇∇ + b·∇, where `targets` holds a tensor D and then a vector b
    for each stencil.
    """
    layers, count, k = rows.shape
    determined = np.empty(count, np.bool_)
    for s in range(count):
        axes = frame_at(points, normals, stencils[s])
        x, radius = local_coordinates(points, stencils[s], axes)
        unroll(x, normals, stencils[s], axes)
        values, weighted, gram = normal_equations(x, stencils[s], degree, 0.5)
        terms = len(gram)
        gram[0, 0] += 1e3  # the node's own weight is free to change
        for t in range(1, terms if degree == 1 else 0):
            gram[t, t] += 1e-12  # the last resort must give a row even for collinear neighbours
        lower, order = lu_factor(gram)
        determined[s] = slope_variance(lower, gram, order) < np.inf
        defect = np.zeros((terms, layers))
        for d in range(layers):
            if layers == 1:
                for a in range(2):
                    defect[1 + a, d] = dot(row(targets[s], 3), row(axes, a)) / radius
                    for b in range(2):
                        for c in range(3):
                            part = axes[a, c] * dot(row(targets[s], c), row(axes, b)) / radius**2
                            defect[3 + a + b, d] += 2 * part if a == b else part
            else:
                defect[1, d], defect[2, d] = axes[0, d] / radius, axes[1, d] / radius
            for j in range(k):
                for t in range(terms):
                    defect[t, d] -= rows[d, s, j] * values[j, t]
        change = np.dot(weighted, lu_solve(lower, gram, order, defect))
        for d in range(layers):
            rows[d, s, 0] = 0.0
            for j in range(1, k):
                rows[d, s, j] += change[j, d]
                rows[d, s, 0] -= rows[d, s, j]
    return determined
