"""The system of splines and polynomials on eight stencils, solved in the null space of the polynomials.

Weights w for a functional 𝓛 solve A w + Hλ = 𝓛rᵐ and Hᵀw = 𝓛h. Let 1 stand for the nodes that LOI chose, and 2 for
the others. E = H₂H₁⁻¹ extends a polynomial from the first to the second. Then w = [w₀ − Eᵀy; y] with H₁ᵀw₀ = 𝓛h,
and y solves a system with the symmetric matrix K = A₂₂ − E Fᵀ − F Eᵀ, where F = A₂₁ − E A₁₁/2. In this form
the round-off in F is only a small change of A, which matters at high powers.

K is definite if all polynomials up to half the power are kept. Where LOI drops a few it is nearly so, and pivoting
changes the weights by less than their own round-off.
"""

from typing import NamedTuple

from .._compiled import inline, step
from ..dense.batches import TILE, Batch, Lanes, get, get_one, part, put, transposed, vector
from ..dense.blocked import copy, factor_symmetric, fill, solve, substitute_back, subtract_product
from ..dense.lanes import LANES, root, spread
from ..geometry.frames import dot
from .basis import Basis
from .workspace import Workspace, difference, is_filled


class System(NamedTuple):
    """The first `chosen` slots and the `free` ones from M on take part, of `slots` in all."""

    slots: int
    chosen: int
    free: int
    extension: Batch  # E
    coupling: Batch  # F
    reduced: Batch  # K's factors
    reciprocals: Batch


@inline
def odd_power(square: Lanes, power: int) -> Lanes:
    """r to a power from −1 on, from r². At r = 0 it is finite."""
    value = root(square + 1e-100)
    if power < 0:
        return 1.0 / value
    for _ in range(power // 2):
        value *= square
    return value


@inline
def square_between(work: Workspace, i: int, j: int) -> Lanes:
    apart = difference(vector(work.nodes, i, 0), vector(work.nodes, j, 0))
    return dot(apart, apart)


@step
def _last_chosen(work: Workspace) -> int:
    """The end of the last tile in which some stencil has kept a polynomial."""
    for term in range(work.terms - 1, 0, -1):
        for lane in range(LANES):
            if get_one(work.reciprocals, term, 0, lane) != 0:
                return term // TILE * TILE + TILE
    return TILE


@step
def factor_splines(work: Workspace, basis: Basis, slots: int) -> System:
    """After LOI. E takes the place of L's lower rows, F that of A₂₁, and A₁₁ is kept halved."""
    terms, chosen, free = work.terms, _last_chosen(work), slots - work.terms
    a = work.splines
    extension, coupling, reduced = part(work.table, terms, 0), part(a, terms, 0), part(a, terms, terms)
    substitute_back(transposed(work.table), work.ones, transposed(extension), chosen, free)
    for i in range(chosen):
        for j in range(i + 1):
            half = 0.5 * odd_power(square_between(work, i, j), basis.power)
            put(a, i, j, half)
            put(a, j, i, half)
    for i in range(terms, slots):
        mask = is_filled(work, i)
        for j in range(chosen):
            put(a, i, j, mask * odd_power(square_between(work, i, j), basis.power))
        for j in range(terms, i):
            put(a, i, j, mask * is_filled(work, j) * odd_power(square_between(work, i, j), basis.power))
        put(a, i, i, 1.0 - mask)
    subtract_product(coupling, extension, a, free, chosen, chosen)
    for i in range(0, free, TILE):
        row = part(reduced, i, 0)
        subtract_product(row, part(extension, i, 0), transposed(coupling), TILE, i + TILE, chosen)
        subtract_product(row, part(coupling, i, 0), transposed(extension), TILE, i + TILE, chosen)
    reciprocals = part(work.reciprocals, terms, 0)
    factor_symmetric(reduced, reciprocals, free)
    return System(slots, chosen, free, extension, coupling, reduced, reciprocals)


@step
def solve_weights(work: Workspace, basis: Basis, system: System, columns: int) -> Batch:
    """Return the weights [slot, functional], from the functionals in `right`, which are zero in empty slots."""
    chosen, free = system.chosen, system.free
    first, splines, second = work.right, part(work.right, work.terms, 0), part(work.right, 2 * work.terms, 0)
    if not basis.is_chart:
        copy(work.spare, first, work.terms, columns)
        fill(first, chosen, columns, 0.0)
        subtract_product(first, transposed(work.mixing), work.spare, chosen, columns, len(basis.exponents))
    solve(transposed(work.table), work.reciprocals, work.ones, first, chosen, columns)
    subtract_product(splines, work.splines, first, chosen, columns, chosen)
    subtract_product(second, system.extension, splines, free, columns, chosen)
    subtract_product(second, system.coupling, first, free, columns, chosen)
    solve(system.reduced, work.ones, system.reciprocals, second, free, columns)
    subtract_product(first, transposed(system.extension), second, chosen, columns, free)
    copy(splines, first, chosen, columns)
    return splines


@step
def solve_coefficients(work: Workspace, system: System, columns: int) -> Lanes:
    """Turn the `fields` at the slots, from row M on, into their interpolants' coefficients, of LOI's polynomials.

    Returns the root mean square of the first field's coefficients of the splines at the nodes that LOI left.
    """
    chosen, free = system.chosen, system.free
    polynomials, first, second = work.fields, part(work.fields, work.terms, 0), part(work.fields, 2 * work.terms, 0)
    copy(polynomials, first, work.terms, columns)
    subtract_product(second, system.extension, first, free, columns, chosen)
    solve(system.reduced, work.ones, system.reciprocals, second, free, columns)
    squares = filled = spread(0.0)
    for slot in range(free):
        squares += get(second, slot, 0) * get(second, slot, 0)
        filled += is_filled(work, work.terms + slot)
    fill(first, chosen, columns, 0.0)
    subtract_product(first, transposed(system.extension), second, chosen, columns, free)
    subtract_product(polynomials, work.splines, first, chosen, columns, chosen)
    subtract_product(polynomials, transposed(system.coupling), second, chosen, columns, free)
    solve(work.table, work.ones, work.reciprocals, polynomials, chosen, columns)
    return root(squares / filled)
