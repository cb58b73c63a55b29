"""The Laplacian from second derivatives in space: Δu = tr(P ∇∇u) − κ ∂u/∂n, with P = I − nnᵀ and κ = div n.

It takes one right-hand side, where the iterated form takes three. But it differentiates the normals' interpolant, so it
needs exact normals that the stencil resolves.
"""

from .._compiled import step
from .._types import Array
from ..dense.batches import get, part, put, put_vector, vector
from ..dense.blocked import copy, fill, subtract_product
from ..dense.lanes import spread
from ..geometry.frames import dot
from .basis import Basis
from .loi import chebyshev, factors_of, gradient_of
from .splines import System, odd_power, solve_coefficients
from .workspace import NORMAL, POINT, Workspace, difference, gather, is_filled, scaled, to_local


@step
def interpolate_normals(work: Workspace, system: System, normals: Array, stencils: Array, batch: Array) -> None:
    """Fill `fields` with the coefficients of the normals' interpolant, in the stencil's frame."""
    values = part(work.fields, work.terms, 0)
    gather(work, values, normals, stencils, batch, system.slots)
    for slot in range(system.slots):
        put_vector(values, slot, 0, to_local(work.axes, vector(values, slot, 0)))
    solve_coefficients(work, system, 3)
    copy(work.spare, work.fields, work.terms, 3)
    fill(work.fields, work.terms, 3, 0.0)
    subtract_product(work.fields, work.mixing, work.spare, work.terms, 3, system.chosen)


@step
def set_direct_laplacian(work: Workspace, basis: Basis, system: System, target: int) -> None:
    """Fill the target's column of `right`, after `interpolate_normals`."""
    x, n = vector(work.targets, target, POINT), to_local(work.axes, vector(work.targets, target, NORMAL))
    chebyshev(work, x, 2)
    curvature = spread(0.0)
    for term in range(len(basis.exponents)):
        a, b, c = factors_of(work, basis, term, 0)
        da, db, dc = factors_of(work, basis, term, 1)
        dda, ddb, ddc = factors_of(work, basis, term, 2)
        pure = dot((1.0 - n[0] * n[0], 1.0 - n[1] * n[1], 1.0 - n[2] * n[2]), (dda * b * c, a * ddb * c, a * b * ddc))
        mixed = dot((n[0] * n[1], n[0] * n[2], n[1] * n[2]), (da * db * c, da * b * dc, a * db * dc))
        gradient = gradient_of(work, basis, term)
        across = dot(gradient, n)
        curvature += dot(vector(work.fields, term, 0), difference(gradient, scaled(across, n)))
        put(work.right, term, target, pure - 2.0 * mixed)
        put(work.derivatives, term, 0, across)
    power = basis.power
    for slot in range(system.slots):
        apart = difference(x, vector(work.nodes, slot, 0))
        square, height = dot(apart, apart), dot(apart, n)
        lowest = is_filled(work, slot) * odd_power(square, power - 4)
        first, second = power * lowest * square, power * (power - 2) * lowest
        curvature += first * dot(vector(work.fields, work.terms + slot, 0), difference(apart, scaled(height, n)))
        put(work.right, work.terms + slot, target, 2.0 * first + second * (square - height * height))
        put(work.derivatives, work.terms + slot, 0, first * height)
    for row in range(work.terms + system.slots):
        put(work.right, row, target, get(work.right, row, target) - curvature * get(work.derivatives, row, 0))
