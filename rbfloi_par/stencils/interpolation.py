"""Values between nodes, from polyharmonic splines and polynomials in a node's tangent plane."""

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.factors import lu_factor, lu_solve, zero_rows
from ..geometry.fits import monomials, term_count
from ..geometry.frames import dot, frame_at, local_coordinates, row


@inline
def spline_power(degree: int) -> int:
    """High powers are the most accurate on fields that the nodes only just resolve, but need even nodes."""
    return 2 * degree - 1 if degree > 6 else min(2 * degree + 1, 7)


@inline
def spline(square: float, degree: int) -> float:
    """r^m from r²"""
    value = np.sqrt(square)
    for _ in range(spline_power(degree) // 2):
        value *= square
    return value


@step
def saddle_matrix(x: Array, stencil: Array, degree: int) -> Array:
    """[A P; Pᵀ 0]. Places padded with the centre get a row of the identity."""
    k = len(stencil)
    terms = np.empty(term_count(degree))
    matrix = zero_rows(k + len(terms), k + len(terms))
    for i in range(k):
        if i and stencil[i] == stencil[0]:
            matrix[i, i] = 1.0
            continue
        for j in range(i):
            if j == 0 or stencil[j] != stencil[0]:
                matrix[i, j] = matrix[j, i] = spline((x[0, i] - x[0, j]) ** 2 + (x[1, i] - x[1, j]) ** 2, degree)
        monomials(x[0, i], x[1, i], degree, terms)
        for t in range(len(terms)):
            matrix[i, k + t] = matrix[k + t, i] = terms[t]
    return matrix


@kernel
def interpolation_rows(
    points: Array, normals: Array, stencils: Array, starts: Array, targets: Array, degree: int
) -> Array:
    """Weights for each target, seen along the centre's normal. Stencil s serves those from `starts[s]` to the next."""
    k = stencils.shape[1]
    terms = np.empty(term_count(degree))
    rows = np.empty((len(targets), k))
    for s in range(len(stencils)):
        stencil = stencils[s]
        axes = frame_at(points, normals, stencils[s])
        x, radius = local_coordinates(points, stencil, axes)
        upper = saddle_matrix(x, stencil, degree)
        centre = row(points, stencil[0])
        right = np.zeros((len(upper), starts[s + 1] - starts[s]))
        for c in range(right.shape[1]):
            target = row(targets, starts[s] + c)
            chord = target[0] - centre[0], target[1] - centre[1], target[2] - centre[2]
            a = dot(chord, row(axes, 0)) / radius
            b = dot(chord, row(axes, 1)) / radius
            for j in range(k):
                if j == 0 or stencil[j] != stencil[0]:
                    right[j, c] = spline((a - x[0, j]) ** 2 + (b - x[1, j]) ** 2, degree)
            monomials(a, b, degree, terms)
            for t in range(len(terms)):
                right[k + t, c] = terms[t]
        lower, order = lu_factor(upper)
        solution = lu_solve(lower, upper, order, right)
        for c in range(right.shape[1]):
            for j in range(k):
                rows[starts[s] + c, j] = solution[j, c]
    return rows
