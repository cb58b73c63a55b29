"""Derivatives along the two coordinates of a node's tangent plane, which stay valid however the nodes then move."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..dense.factors import lu_factor, lu_solve
from ..geometry.frames import frame_at, local_coordinates
from .interpolation import saddle_matrix, spline, spline_power


@kernel
def chart_rows(points: Array, normals: Array, stencils: Array, degree: int) -> Array:
    """[stencil, derivative, node] for ∂₁, ∂₂, ∂₁₁, ∂₁₂ and ∂₂₂ at the centre. The degree is at least 2."""
    k = stencils.shape[1]
    power = spline_power(degree)
    rows = np.empty((len(stencils), 5, k))
    for s in range(len(stencils)):
        x, radius = local_coordinates(points, stencils[s], frame_at(points, normals, stencils[s]))
        upper = saddle_matrix(x, stencils[s], degree)
        right = np.zeros((len(upper), 5))
        for j in range(1, k):
            a, b = x[0, j], x[1, j]
            square = a * a + b * b
            first = power * spline(square, degree) / square
            second = (power - 2) * first / square
            right[j, 0] = -first * a
            right[j, 1] = -first * b
            right[j, 2] = first + second * a * a
            right[j, 3] = second * a * b
            right[j, 4] = first + second * b * b
        for d in range(5):
            right[k + 1 + d, d] = 2.0 if d == 2 or d == 4 else 1.0
        lower, order = lu_factor(upper)
        weights = lu_solve(lower, upper, order, right)
        for d in range(5):
            for j in range(k):
                rows[s, d, j] = weights[j, d] / (radius if d < 2 else radius * radius)
    return rows


@kernel
def chart_derivatives(pointers: Array, columns: Array, layers: Array, values: Array) -> Array:
    """[derivative, node, axis] of a vector at each node. `layers` is [entry, derivative]."""
    found = np.empty((5, len(pointers) - 1, 3))
    for i in range(len(pointers) - 1):
        for d in range(5):
            x = y = z = 0.0
            for entry in range(pointers[i], pointers[i + 1]):
                j = columns[entry]
                weight = layers[entry, d]
                x += weight * (values[j, 0] - values[i, 0])
                y += weight * (values[j, 1] - values[i, 1])
                z += weight * (values[j, 2] - values[i, 2])
            found[d, i, 0] = x
            found[d, i, 1] = y
            found[d, i, 2] = z
    return found


@kernel
def combined_layers(pointers: Array, layers: Array, factors: Array) -> Array:
    """Σ_d factors[row, d] · layers[entry, d]"""
    values = np.empty(len(layers))
    for i in range(len(pointers) - 1):
        for entry in range(pointers[i], pointers[i + 1]):
            total = 0.0
            for d in range(layers.shape[1]):
                total += factors[i, d] * layers[entry, d]
            values[entry] = total
    return values
