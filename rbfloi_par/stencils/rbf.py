"""RBF-LOI weights for the surface gradient and, by iterated interpolation, the Laplacian.

Weights w for a functional 𝓛 solve  A w + Hλ = 𝓛r^m,  Hᵀw = 𝓛h.  In LOI's Lagrange basis, with pivot
nodes first, Hᵀ = [I E]. So w = [𝓛h − E y; y], and y solves a system of size n − M with matrix
K = Zᵀ A Z, Z = [−E; I]. K can be indefinite once τ has dropped a polynomial, hence LU, not Cholesky.

Functionals are taken of the Newton basis and only then converted. A Lagrange polynomial's Chebyshev
coefficients reach 1e12 on a fine stencil, and low degrees would be lost in their cancellation.
"""

from typing import Any

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.factors import lu_factor, lu_solve, padded, upper_solve, zero_rows
from ..dense.lanes import LANES, add_product, load, product, root, spread, store
from ..geometry.frames import Vector, any_tangent, cross, dot, frame, frame_at, local_coordinates, row
from .loi import polynomial_space


@step
def spline_matrices(x: Array, power: int) -> tuple[Array, Array]:
    """A = r^m and R = r^(m−2) between all nodes. The gradient of r^m is m R (x − x_j)."""
    n = x.shape[1]
    spline, reduced = np.empty((n, padded(n))), np.empty((n, padded(n)))
    wide = np.zeros((3, padded(n)))
    for d in range(3):
        for j in range(n):
            wide[d, j] = x[d, j]
    for i in range(n):
        for j in range(0, n, LANES):
            square = spread(0.0)
            for d in range(3):
                apart = add_product(load(wide, d, j), spread(-1.0), spread(x[d, i]))
                square = add_product(square, apart, apart)
            odd = root(square)
            for _ in range((power - 3) // 2):
                odd = product(odd, square)
            store(reduced, i, j, odd)
            store(spline, i, j, product(odd, square))
    return spline, reduced


@step
def null_space_system(spline: Array, extension: Array) -> tuple[Array, Array, Array, Array, Array]:
    """E, F = A₂₁ − EᵀA₁₁, and the LU factors of K = A₂₂ − EᵀA₁₂ − F E."""
    kept, free = extension.shape
    top = np.dot(extension.T, spline[:kept])
    coupling = np.empty((free, kept))
    upper = zero_rows(free, free)
    for i in range(free):
        for j in range(kept):
            coupling[i, j] = spline[kept + i, j] - top[i, j]
    coupled = np.dot(coupling, extension)
    for i in range(free):
        own = spline[kept + i, kept:]
        mixed = top[i, kept:]
        for j in range(free):
            upper[i, j] = own[j] - mixed[j] - coupled[i, j]
    lower, order = lu_factor(upper)
    return extension, coupling, lower, upper, order


@step
def subtract(target: Array, values: Array) -> None:
    flat = target.reshape(-1)
    other = values.reshape(-1)
    for j in range(len(flat)):
        flat[j] -= other[j]


@step
def solve_weights(system: Any, on_splines: Array, on_polynomials: Array) -> Array:
    """Weights, one column a functional, from its values on the splines and on the Lagrange basis."""
    extension, coupling, lower, upper, order = system
    kept, count = on_polynomials.shape
    right = on_splines[kept:]
    subtract(right, np.dot(extension.T, on_splines[:kept]))
    subtract(right, np.dot(coupling, on_polynomials))
    free = lu_solve(lower, upper, order, right)
    subtract(on_polynomials, np.dot(extension, free))
    weights = np.empty((len(on_splines), count))
    flat = weights.reshape(-1)
    head = on_polynomials.reshape(-1)
    tail = free.reshape(-1)
    for j in range(len(head)):
        flat[j] = head[j]
    for j in range(len(tail)):
        flat[len(head) + j] = tail[j]
    return weights


@step
def tangents_at(normal: Array, rows: Array) -> Array:
    """Two orthonormal tangents at each of p nodes. Column a·p + i is tangent a of node i."""
    p = len(rows)
    tangents = np.empty((3, 2 * p))
    for i in range(p):
        own = normal[0, rows[i]], normal[1, rows[i]], normal[2, rows[i]]
        first = any_tangent(own)
        second = cross(own, first)
        for d in range(3):
            tangents[d, i], tangents[d, p + i] = first[d], second[d]
    return tangents


@step
def gradient_functionals(
    x: Array, tangents: Array, reduced: Array, power: int, slopes: Array, order: Array, rows: Array
) -> tuple[Array, Array]:
    """t·∇ for each of the tangents, of every spline and every φ."""
    n = x.shape[1]
    p = len(rows)
    on_splines, on_chebyshev = np.empty((n, 2 * p)), np.empty((len(slopes), 2 * p))
    for column in range(2 * p):
        k = rows[column % p]
        t = (tangents[0, column], tangents[1, column], tangents[2, column])
        xk = x[0, k]
        yk = x[1, k]
        zk = x[2, k]
        given = order[k]
        for j in range(n):
            on_splines[j, column] = power * reduced[k, j] * dot(t, (xk - x[0, j], yk - x[1, j], zk - x[2, j]))
        for j in range(len(slopes)):
            on_chebyshev[j, column] = dot(t, (slopes[j, given], slopes[j, n + given], slopes[j, 2 * n + given]))
    return on_splines, on_chebyshev


@inline
def as_vector(weights: Array, tangents: Array, k: int, i: int) -> Vector:
    """Node k's weight in the gradient at the i-th node, from its weights along the two tangents there."""
    other = weights.shape[1] // 2 + i
    a, b = weights[k, i], weights[k, other]
    return (
        a * tangents[0, i] + b * tangents[0, other],
        a * tangents[1, i] + b * tangents[1, other],
        a * tangents[2, i] + b * tangents[2, other],
    )


@step
def laplacian_functionals(
    x: Array,
    normal: Array,
    tangents: Array,
    reduced: Array,
    power: int,
    slopes: Array,
    order: Array,
    gradient: Array,
    tensors: Array,
) -> tuple[Array, Array]:
    """The discrete divergence of the exact surface gradient, of every spline and every φ.

    With v_k = (I − n_k n_kᵀ) g_k for gradient weights g, or D_kᵀ g_k, the functional is f ↦ Σ_k v_k·∇f(x_k).
    On spline j that is m Σ_k R_jk (v_k·x_k − v_k·x_j): one matrix product for all j.
    """
    n = x.shape[1]
    p = gradient.shape[1] // 2
    moments = np.zeros((padded(n), 4 * p))
    by_axis = np.empty((3 * n, p))
    for k in range(n):
        own = (normal[0, k], normal[1, k], normal[2, k])
        position = (x[0, k], x[1, k], x[2, k])
        given = order[k]
        for i in range(p):
            g = as_vector(gradient, tangents, k, i)
            off = dot(g, own)
            v = g[0] - off * own[0], g[1] - off * own[1], g[2] - off * own[2]
            if len(tensors):
                v = dot(row(tensors[given], 0), g), dot(row(tensors[given], 1), g), dot(row(tensors[given], 2), g)
            moments[k, i], moments[k, p + i], moments[k, 2 * p + i] = v
            by_axis[given, i], by_axis[n + given, i], by_axis[2 * n + given, i] = v
            moments[k, 3 * p + i] = dot(v, position)
    sums = np.dot(reduced, moments)
    on_splines = np.empty((n, p))
    for j in range(n):
        for i in range(p):
            along = x[0, j] * sums[j, i] + x[1, j] * sums[j, p + i] + x[2, j] * sums[j, 2 * p + i]
            on_splines[j, i] = power * (sums[j, 3 * p + i] - along)
    return on_splines, np.dot(slopes, by_axis)


@step
def pivots_first(x: Array, normals: Array, stencil: Array, axes: Array, order: Array) -> tuple[Array, Array, Array]:
    """Coordinates and normals in LOI's order, and where each node went."""
    n = len(order)
    moved, normal, place = np.empty((3, n)), np.empty((3, n)), np.empty(n, np.int64)
    for k in range(n):
        node = stencil[order[k]]
        place[order[k]] = k
        for d in range(3):
            moved[d, k] = x[d, order[k]]
            normal[d, k] = axes[d, 0] * normals[node, 0] + axes[d, 1] * normals[node, 1] + axes[d, 2] * normals[node, 2]
    return moved, normal, place


@step
def turned_tensors(tensors: Array, stencil: Array, axes: Array) -> Array:
    """Dᵀ at a stencil's nodes, in its axes. None if there are no tensors."""
    turned = np.empty((len(stencil) if len(tensors) else 0, 3, 3))
    for j in range(len(turned)):
        tensor = tensors[stencil[j]]
        for a in range(3):
            image = (
                dot(row(tensor, 0), row(axes, a)),
                dot(row(tensor, 1), row(axes, a)),
                dot(row(tensor, 2), row(axes, a)),
            )
            for b in range(3):
                turned[j, a, b] = dot(image, row(axes, b))
    return turned


@step
def round_off(points: Array, centre: int, radius: float) -> float:
    """A residual that the rounding of a stencil's coordinates cannot reach, in units of its radius."""
    return 1e-12 * (1 + np.sqrt(dot(row(points, centre), row(points, centre))) / radius)


@kernel
def stencil_weights(
    points: Array,
    normals: Array,
    tensors: Array,
    stencils: Array,
    row_of: Array,
    ascending: Array,
    method: tuple[Array, Array, int, float, int, bool, bool],
    out: Array,
) -> Array:
    """Fill rows of the Laplacian (`out` has one layer) or of the gradient (three). Returns each stencil's M.

    With `tensors` D, one a node, the Laplacian becomes ∇·(D∇u).
    `stencils[s]` lists nodes, centre first. `row_of[s, j]` is the row of `out` for its node j, or −1.
    Entry c of a row belongs to node `ascending[s, c]` of the stencil.
    """
    exponents, blocks, power, tolerance, most, own_frame, axis_rule = method
    n = stencils.shape[1]
    counts, rows, targets = np.empty(len(stencils), np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    for s in range(len(stencils)):
        stencil = stencils[s]
        axes = frame_at(points, normals, stencil) if own_frame else frame((0.0, 0.0, 1.0), (1.0, 0.0, 0.0))
        x, radius = local_coordinates(points, stencil, axes)
        tau = max(tolerance, round_off(points, stencil[0], radius)) if own_frame else tolerance
        space = polynomial_space(x, exponents, blocks, tau, most, own_frame, axis_rule)
        order, newton, others, coefficients, slopes = space
        x, normal, place = pivots_first(x, normals, stencil, axes, order)
        counts[s] = len(newton)
        p = 0
        for j in range(n):
            if row_of[s, j] >= 0:
                rows[p] = place[j]
                targets[p] = row_of[s, j]
                p += 1
        spline, reduced = spline_matrices(x, power)
        system = null_space_system(spline, upper_solve(newton, others))
        tangents = tangents_at(normal, rows[:p])
        on_splines, on_chebyshev = gradient_functionals(x, tangents, reduced, power, slopes, order, rows[:p])
        w = solve_weights(system, on_splines, upper_solve(newton, np.dot(coefficients, on_chebyshev)))
        if len(out) == 1:
            on_splines, on_chebyshev = laplacian_functionals(
                x, normal, tangents, reduced, power, slopes, order, w, turned_tensors(tensors, stencil, axes)
            )
            w = solve_weights(system, on_splines, upper_solve(newton, np.dot(coefficients, on_chebyshev)))
        per_length = 1 / radius
        per_area = 1 / radius**2
        for i in range(p):
            for c in range(n):
                k = place[ascending[s, c]]
                if len(out) == 1:
                    out[0, targets[i], c] = w[k, i] * per_area
                else:
                    g = as_vector(w, tangents, k, i)
                    for d in range(3):
                        out[d, targets[i], c] = dot(g, (axes[0, d], axes[1, d], axes[2, d])) * per_length
    return counts
