"""Functionals in a chart: the surface as a height over a plane, which the stencil's own system interpolates.

The height's derivatives give the metric g and the curvature at a point. The Laplacian there is gⁱʲ∂ᵢⱼ − bᵏ∂ₖ, which
takes one right-hand side, and no normals.
"""

from typing import NamedTuple

from .._compiled import inline, step
from ..dense.batches import Lanes, Vectors, get, part, put, put_vector, vector
from ..dense.lanes import if_greater, spread, total
from ..geometry.frames import dot, unit
from .basis import Basis
from .loi import chebyshev, factors_of
from .splines import System, odd_power
from .workspace import TENSOR, Workspace, blend, is_filled, scaled, to_global

Factors = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]  # of 1, ∂₁, ∂₂, ∂₁₁, ∂₁₂ and ∂₂₂
FOOT_STEPS = 3  # each gains a factor of the distance times the curvature
AT_REST = 1e-7  # stencil radii


class Geometry(NamedTuple):
    """The height with its derivatives, and the Cartesian gradients along the surface of the two coordinates."""

    height: Factors
    first: Vectors
    second: Vectors


@step
def differentiate(work: Workspace, basis: Basis, system: System, x: Lanes, y: Lanes) -> None:
    """Fill `derivatives` at this point."""
    table = work.derivatives
    chebyshev(work, (x, y, spread(0.0)), 2)
    for term in range(len(basis.exponents)):
        a, b, _ = factors_of(work, basis, term, 0)
        da, db, _ = factors_of(work, basis, term, 1)
        dda, ddb, _ = factors_of(work, basis, term, 2)
        put_vector(table, term, 0, (a * b, da * b, a * db))
        put_vector(table, term, 3, (dda * b, da * db, a * ddb))
    table = part(table, work.terms, 0)
    power = basis.power
    for slot in range(system.slots):
        a, b = x - get(work.nodes, slot, 0), y - get(work.nodes, slot, 1)
        square = a * a + b * b
        lowest = is_filled(work, slot) * odd_power(square, power - 4)
        first, second = power * lowest * square, power * (power - 2) * lowest
        put_vector(table, slot, 0, (lowest * square * square, first * a, first * b))
        put_vector(table, slot, 3, (first + second * a * a, second * a * b, first + second * b * b))


@step
def interpolated(work: Workspace, system: System, field: int) -> Factors:
    """A field and its derivatives, at the point of `differentiate`."""
    table = work.derivatives
    a = b = c = d = e = f = spread(0.0)
    for k in range(work.terms + system.slots):
        weight = get(work.fields, k, field)
        a, b, c = a + weight * get(table, k, 0), b + weight * get(table, k, 1), c + weight * get(table, k, 2)
        d, e, f = d + weight * get(table, k, 3), e + weight * get(table, k, 4), f + weight * get(table, k, 5)
    return a, b, c, d, e, f


@step
def set_functional(work: Workspace, system: System, column: int, factors: Factors) -> None:
    """A column of `right` gets this combination of the `derivatives`."""
    a, b, c, d, e, f = factors
    table = work.derivatives
    for k in range(work.terms + system.slots):
        put(work.right, k, column, dot((a, b, c), vector(table, k, 0)) + dot((d, e, f), vector(table, k, 3)))


@step
def geometry(work: Workspace, system: System) -> Geometry:
    """At the point of `differentiate`."""
    height = interpolated(work, system, 0)
    a, b = height[1], height[2]
    scale = 1.0 / (1.0 + a * a + b * b)
    first = to_global(work.axes, scaled(scale, (1.0 + b * b, 0.0 - a * b, a)))
    return Geometry(height, first, to_global(work.axes, scaled(scale, (0.0 - a * b, 1.0 + a * a, b))))


@step
def chart_normal(work: Workspace, system: System) -> Vectors:
    """At the point of `differentiate`."""
    height = interpolated(work, system, 0)
    return to_global(work.axes, unit((0.0 - height[1], 0.0 - height[2], spread(1.0))))


@step
def move_to_foot(work: Workspace, basis: Basis, system: System, point: Vectors) -> None:
    """After `differentiate` at a point's own place, do it at the surface's nearest point, by Gauss–Newton steps."""
    x, y = point[0], point[1]
    for _ in range(FOOT_STEPS):
        z, a, b = interpolated(work, system, 0)[:3]
        height = (point[2] - z - a * (point[0] - x) - b * (point[1] - y)) / (1.0 + a * a + b * b)
        dx, dy = point[0] + height * a - x, point[1] + height * b - y
        is_moving = if_greater(dx * dx + dy * dy, spread(AT_REST**2), spread(1.0), spread(0.0))
        if not total(is_moving):
            break
        x, y = x + is_moving * dx, y + is_moving * dy
        differentiate(work, basis, system, x, y)


@inline
def slope_along(shape: Geometry, direction: Vectors) -> Factors:
    zero = spread(0.0)
    return zero, dot(direction, shape.first), dot(direction, shape.second), zero, zero, zero


@inline
def _second_order(shape: Geometry, first_flux: Vectors, second_flux: Vectors, drift: Vectors) -> Factors:
    """D:∇∇ + drift·∇, where the fluxes are D times the gradients of the coordinates."""
    _, a, b, aa, ab, bb = shape.height
    mixed = dot(shape.first, second_flux) + dot(shape.second, first_flux)
    leading = dot(shape.first, first_flux), mixed, dot(shape.second, second_flux)
    bend = dot(leading, (aa, ab, bb)) / (1.0 + a * a + b * b)
    along = dot(drift, shape.first) - bend * a, dot(drift, shape.second) - bend * b
    return spread(0.0), along[0], along[1], leading[0], leading[1], leading[2]


@step
def laplacian(shape: Geometry) -> Factors:
    return _second_order(shape, shape.first, shape.second, (spread(0.0), spread(0.0), spread(0.0)))


@inline
def _divergence(work: Workspace, system: System, shape: Geometry, column: int) -> Lanes:
    """Of a column of the tensor among the `fields`."""
    total = spread(0.0)
    for a in range(3):
        entry = interpolated(work, system, 1 + 3 * a + column)
        total += blend(entry[1], shape.first, entry[2], shape.second)[a]
    return total


@step
def diffusion(work: Workspace, system: System, shape: Geometry, target: int) -> Factors:
    """∇·(D∇) = D:∇∇ + (∇·D)·∇"""
    tensor = part(work.targets, target, TENSOR)
    x, y, z = vector(tensor, 0, 0), vector(tensor, 0, 3), vector(tensor, 0, 6)
    first = dot(x, shape.first), dot(y, shape.first), dot(z, shape.first)
    second = dot(x, shape.second), dot(y, shape.second), dot(z, shape.second)
    drift = (
        _divergence(work, system, shape, 0),
        _divergence(work, system, shape, 1),
        _divergence(work, system, shape, 2),
    )
    return _second_order(shape, first, second, drift)
