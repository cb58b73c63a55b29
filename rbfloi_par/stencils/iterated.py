"""Functionals in space, as the paper has them: the gradient is (I − nnᵀ)∇, and the Laplacian its divergence.

The gradient is interpolated again before it is differentiated, so normals never are.
"""

from .._compiled import inline, step
from ..dense.batches import TILE, Vectors, get, put, put_vector, vector
from ..dense.blocked import fill, subtract_product
from ..geometry.frames import cross, dot
from .basis import Basis
from .loi import chebyshev, gradient_of, tabulate_slopes
from .splines import System, odd_power, solve_weights, square_between
from .workspace import NORMAL, POINT, TANGENT, Workspace, blend, difference, is_filled, scaled, to_local


@step
def set_slope(work: Workspace, basis: Basis, system: System, column: int, x: Vectors, direction: Vectors) -> None:
    """A column of `right` gets the derivative at x along a Cartesian direction."""
    direction = to_local(work.axes, direction)
    chebyshev(work, x, 1)
    for term in range(len(basis.exponents)):
        put(work.right, term, column, dot(direction, gradient_of(work, basis, term)))
    for slot in range(system.slots):
        apart = difference(x, vector(work.nodes, slot, 0))
        slope = basis.power * odd_power(dot(apart, apart), basis.power - 2) * dot(direction, apart)
        put(work.right, work.terms + slot, column, is_filled(work, slot) * slope)


@inline
def _tangents(work: Workspace, target: int) -> tuple[Vectors, Vectors]:
    first = vector(work.targets, target, TANGENT)
    return first, cross(vector(work.targets, target, NORMAL), first)


@inline
def _flux(work: Workspace, slot: int, g: Vectors, has_tensors: bool) -> Vectors:
    """Dᵀg, or without a tensor g's tangential part, from the slot's row of `fields`."""
    x = vector(work.fields, slot, 0)
    if not has_tensors:
        return difference(g, scaled(dot(g, x), x))
    y, z = vector(work.fields, slot, 3), vector(work.fields, slot, 6)
    return dot((x[0], y[0], z[0]), g), dot((x[1], y[1], z[1]), g), dot((x[2], y[2], z[2]), g)


@step
def set_laplacians(work: Workspace, basis: Basis, system: System, count: int, has_tensors: bool) -> None:
    """The first columns of `right` get the discrete divergence of the exact gradient, at so many targets.

    With v_k the flux of the gradient's weights for node k, that functional is f ↦ Σ_k v_k·∇f(x_k). On spline j it is
    m Σ_k r_jk^(m−2) (v_k·x_k − v_k·x_j), which is one product for all j.
    """
    for target in range(count):
        first, second = _tangents(work, target)
        set_slope(work, basis, system, 2 * target, vector(work.targets, target, POINT), first)
        set_slope(work, basis, system, 2 * target + 1, vector(work.targets, target, POINT), second)
    weights = solve_weights(work, basis, system, 2 * count)
    moments, sums, by_axis = work.moments, work.sums, work.by_axis
    for target in range(count):
        first, second = _tangents(work, target)
        for slot in range(system.slots):
            g = blend(get(weights, slot, 2 * target), first, get(weights, slot, 2 * target + 1), second)
            v = scaled(is_filled(work, slot), to_local(work.axes, _flux(work, slot, g, has_tensors)))
            put_vector(moments, slot, 4 * target, v)
            put(moments, slot, 4 * target + 3, dot(v, vector(work.nodes, slot, 0)))
    fill(work.right, work.terms, count, 0.0)
    for tile in range(0, system.slots, TILE):  # the tables of one tile of slots stay in the cache
        for i in range(TILE):
            for j in range(system.slots):
                put(work.reduced, i, j, basis.power * odd_power(square_between(work, tile + i, j), basis.power - 2))
            for target in range(count):
                for d in range(3):
                    put(by_axis, 3 * i + d, target, 0.0 - get(moments, tile + i, 4 * target + d))
        fill(sums, TILE, 4 * count, 0.0)
        subtract_product(sums, work.reduced, moments, TILE, 4 * count, system.slots)
        tabulate_slopes(work, basis, tile, TILE)
        subtract_product(work.right, work.slopes, by_axis, work.terms, count, 3 * TILE)
        for i in range(TILE):
            for target in range(count):
                value = dot(vector(work.nodes, tile + i, 0), vector(sums, i, 4 * target)) - get(sums, i, 4 * target + 3)
                put(work.right, work.terms + tile + i, target, is_filled(work, tile + i) * value)
