"""Least orthogonal interpolation: the polynomials that a stencil's nodes can tell apart, and a node for each.

It is an LU factorisation of the polynomials' values at the nodes, which pivots over the nodes. A polynomial whose
residual is below τ is dropped, and its slot is left empty.
"""

import numpy as np

from .._compiled import inline, step
from ..dense.batches import TILE, Batch, Lanes, Vectors, get, part, put, put_vector, transposed, vector, whole_tiles
from ..dense.blocked import copy, eliminate, fill, largest_row, substitute, subtract_product, swap_rows
from ..dense.lanes import if_greater, modulus, spread
from .basis import Basis
from .workspace import PLACE, Workspace, is_filled


@step
def chebyshev(work: Workspace, x: Vectors, orders: int) -> None:
    """Fill `factors` with the orthonormal polynomials along each axis at x, and with so many of their derivatives."""
    factors = work.factors
    for d in range(3):
        stretch = get(work.axes, 4, d)
        t = stretch * (x[d] - get(work.axes, 3, d))
        for order in range(orders + 1):
            before = spread(np.sqrt(2.0) if order == 0 else 0.0)
            present = np.sqrt(2.0) * (t if order == 0 else stretch if order == 1 else spread(0.0))
            put(factors, order, d, spread(1.0 if order == 0 else 0.0))
            for q in range(1, work.degree + 1):
                put(factors, order, 3 * q + d, present)
                following = 2.0 * t * present - before
                if order:
                    following += 2.0 * order * stretch * get(factors, order - 1, 3 * q + d)
                before, present = present, following


@inline
def factors_of(work: Workspace, basis: Basis, term: int, order: int) -> Vectors:
    """The three factors of a Chebyshev product, each differentiated so many times."""
    a, b, c = basis.exponents[term, 0], basis.exponents[term, 1], basis.exponents[term, 2]
    return get(work.factors, order, 3 * a), get(work.factors, order, 3 * b + 1), get(work.factors, order, 3 * c + 2)


@inline
def gradient_of(work: Workspace, basis: Basis, term: int) -> Vectors:
    x, y, z = factors_of(work, basis, term, 0)
    dx, dy, dz = factors_of(work, basis, term, 1)
    return dx * y * z, x * dy * z, x * y * dz


@step
def tabulate(work: Workspace, basis: Basis, table: Batch, slots: int) -> None:
    """[slot, Chebyshev product]"""
    for slot in range(slots):
        chebyshev(work, vector(work.nodes, slot, 0), 0)
        mask = is_filled(work, slot)
        for term in range(len(basis.exponents)):
            x, y, z = factors_of(work, basis, term, 0)
            put(table, slot, term, mask * x * y * z)
        for term in range(len(basis.exponents), work.terms):
            put(table, slot, term, spread(0.0))


@step
def tabulate_slopes(work: Workspace, basis: Basis, first: int, count: int) -> None:
    """Fill `slopes` for so many slots from the `first` on."""
    for slot in range(count):
        chebyshev(work, vector(work.nodes, first + slot, 0), 1)
        for term in range(len(basis.exponents)):
            put_vector(work.slopes, term, 3 * slot, gradient_of(work, basis, term))


@step
def _reflect(matrix: Batch, direction: Batch, scale: Lanes, rows: int, columns: int) -> None:
    """Four rows at a time, whose sums do not wait for each other."""
    for i in range(0, rows, TILE):
        a = b = c = d = spread(0.0)
        for k in range(columns):
            v = get(direction, k, 0)
            a, b = a + get(matrix, i, k) * v, b + get(matrix, i + 1, k) * v
            c, d = c + get(matrix, i + 2, k) * v, d + get(matrix, i + 3, k) * v
        for k in range(columns):
            v = get(direction, k, 0) * scale
            put(matrix, i, k, get(matrix, i, k) - a * v)
            put(matrix, i + 1, k, get(matrix, i + 1, k) - b * v)
            put(matrix, i + 2, k, get(matrix, i + 2, k) - c * v)
            put(matrix, i + 3, k, get(matrix, i + 3, k) - d * v)


@step
def _mix(work: Workspace, first: int, j: int, stop: int, slots: int, norm: Lanes, is_kept: Lanes) -> None:
    """Mix polynomials j to `stop` by Householder's reflection, so that only the first is non-zero in slot j."""
    direction = work.spare
    copy(direction, transposed(part(work.table, j, j)), stop - j, 1)
    lead = get(direction, 0, 0)
    lead += if_greater(spread(0.0), lead, 0.0 - norm, norm)
    put(direction, 0, 0, lead)
    scale = if_greater(is_kept, spread(0.0), 1.0 / (norm * modulus(lead)), spread(0.0))
    _reflect(part(work.table, 0, j), direction, scale, slots, stop - j)
    _reflect(part(work.mixing, first, j), direction, scale, stop - first, stop - j)
    fill(part(work.table, j, j + 1), 1, stop - j - 1, 0.0)


@step
def _factor(work: Workspace, basis: Basis, size: int, tolerance: Lanes, may_mix: bool) -> tuple[int, Lanes]:
    """Returns the number of slots in use, and that of the polynomials that were kept."""
    table = work.table
    slots = whole_tiles(size)
    kept = zero = spread(0.0)
    for block in range(len(basis.blocks)):
        first = basis.blocks[block]
        is_padding = block == len(basis.is_mixed)
        last = work.terms if is_padding else basis.blocks[block + 1]
        is_mixed = may_mix and not is_padding and basis.is_mixed[block]
        substitute(table, work.ones, part(table, 0, first), slots, last - first, first)
        for j in range(first, last):
            slot, residual = largest_row(table, j, last if is_mixed else j + 1, slots)
            is_kept = if_greater(residual, tolerance, if_greater(spread(basis.most), kept, spread(1.0), zero), zero)
            put(work.pivots, j, 0, if_greater(is_kept, zero, slot, size + j - kept))  # or the next empty slot
            slots = max(slots, whole_tiles(swap_rows(table, work.pivots, j, work.terms + PLACE + 1) + 1))
            kept += is_kept
            if is_mixed:
                _mix(work, first, j, last, slots, residual, is_kept)
            put(work.reciprocals, j, 0, if_greater(is_kept, zero, 1.0 / get(table, j, j), zero))
            eliminate(table, j, get(work.reciprocals, j, 0), slots, j if is_mixed else last)
    return slots, kept


@step
def reset_mixing(work: Workspace) -> None:
    fill(work.mixing, work.terms, work.terms, 0.0)
    for term in range(work.terms):
        put(work.mixing, term, term, spread(-1.0))


@step
def least_interpolation(work: Workspace, basis: Basis, size: int, tolerance: Lanes) -> tuple[int, Lanes]:
    """Factor the `table` of the nodes that have been placed. Returns the numbers of slots and of polynomials."""
    if not basis.is_chart:
        reset_mixing(work)
    tabulate(work, basis, work.table, size)
    return _factor(work, basis, size, tolerance, True)


@step
def drop_axis_aligned(work: Workspace, basis: Basis, size: int) -> None:
    """The paper's section 4.2: leave out of `mixing` each polynomial with a derivative that vanishes at every node.

    The nodes must have been placed anew after `least_interpolation`.
    """
    count = len(basis.exponents)
    zero = spread(0.0)
    tabulate_slopes(work, basis, 0, size)
    for term in range(1, count):
        least, most = spread(np.inf), zero
        for d in range(3):
            largest = zero
            for slot in range(size):
                slope = zero
                for k in range(count):
                    slope += get(work.mixing, k, term) * get(work.slopes, k, 3 * slot + d)
                largest = if_greater(modulus(slope), largest, modulus(slope), largest)
            least, most = if_greater(least, largest, largest, least), if_greater(largest, most, largest, most)
        is_kept = if_greater(modulus(get(work.reciprocals, term, 0)), zero, spread(1.0), zero)
        for k in range(count):
            put(work.mixing, k, term, if_greater(1e-12 * most, least, zero, is_kept * get(work.mixing, k, term)))


@step
def factor_again(work: Workspace, basis: Basis, size: int) -> tuple[int, Lanes]:
    """As `least_interpolation`, with just the polynomials that `mixing` has."""
    tabulate(work, basis, work.splines, whole_tiles(size))
    fill(work.table, size, work.terms, 0.0)
    subtract_product(work.table, work.splines, work.mixing, size, work.terms, work.terms)
    return _factor(work, basis, size, spread(0.0), False)
