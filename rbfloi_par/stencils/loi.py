"""Least orthogonal interpolation: the polynomials that a stencil's nodes can tell apart.

A *table* holds one polynomial a row: first its values at the n nodes, then, from column
padded(n) on, its coefficients in the Chebyshev basis φ. Row operations keep the two in step.
"""

import itertools

import numpy as np

from .._compiled import inline, step
from .._types import Array
from ..dense.factors import padded, scale_row, swap_rows, zero_rows
from ..dense.lanes import LANES, add_product, load, product, spread, store


def graded_exponents(degree: int, tangent_first: bool) -> tuple[Array, Array]:
    """The multi-indices up to `degree`, and where each block of them starts.

    The published blocks are the degrees. Small pivots then multiply from block to block, so that on a fine
    stencil τ admits polynomials that are only round-off on the nodes. With `tangent_first`, all that involve
    the normal coordinate form one last block, in which pivoting reveals the rank.
    """
    exponents = np.array([e for e in itertools.product(range(degree, -1, -1), repeat=3) if sum(e) <= degree])
    block = np.where(tangent_first & (exponents[:, 2] > 0), degree + 1, exponents.sum(axis=1))
    return exponents[np.argsort(block, kind="stable")], np.append(0, np.cumsum(np.bincount(block)))


@step
def chebyshev_factors(x: Array, degree: int, cubic_box: bool) -> tuple[Array, Array]:
    """Orthonormal T_q and T_q′ along each axis of the nodes' bounding box, indexed [axis, q, node]."""
    n = x.shape[1]
    value, slope = np.zeros((3, degree + 1, n)), np.zeros((3, degree + 1, n))
    for d in range(3):
        low = high = x[d, 0]
        for j in range(n):
            low = min(low, x[d, j])
            high = max(high, x[d, j])
        # The stencil has radius 1. A flat one has no thickness to stretch.
        stretch = 1.0 if cubic_box or high - low < 1e-6 else 2 / (high - low)
        for j in range(n):
            value[d, 0, j] = np.sqrt(2.0)
            value[d, 1, j] = np.sqrt(2.0) * stretch * (x[d, j] - (low + high) / 2)
            slope[d, 1, j] = np.sqrt(2.0) * stretch
        for q in range(2, degree + 1):
            for j in range(n):
                twice = np.sqrt(2.0) * value[d, 1, j]
                value[d, q, j] = twice * value[d, q - 1, j] - value[d, q - 2, j]
                slope[d, q, j] = twice * slope[d, q - 1, j] + 2 * stretch * value[d, q - 1, j] - slope[d, q - 2, j]
        for j in range(n):
            value[d, 0, j] = 1.0
    return value, slope


@step
def chebyshev_table(x: Array, exponents: Array, cubic_box: bool) -> tuple[Array, Array]:
    """The table of φ_α = T_a(x) T_b(y) T_c(z), and ∇φ as [α, axis·n + node]."""
    n = x.shape[1]
    count = len(exponents)
    degree = 1
    for row in range(count):
        degree = max(degree, exponents[row, 0])
    value, slope = chebyshev_factors(x, degree, cubic_box)
    table = zero_rows(count, padded(n) + count)
    gradient = np.empty((count, 3 * n))
    for row in range(count):
        a, b, c = exponents[row, 0], exponents[row, 1], exponents[row, 2]
        along_x, along_y, along_z = gradient[row, :n], gradient[row, n:], gradient[row, 2 * n :]
        for j in range(n):
            table[row, j] = value[0, a, j] * value[1, b, j] * value[2, c, j]
        for j in range(n):
            along_x[j] = slope[0, a, j] * value[1, b, j] * value[2, c, j]
        for j in range(n):
            along_y[j] = value[0, a, j] * slope[1, b, j] * value[2, c, j]
        for j in range(n):
            along_z[j] = value[0, a, j] * value[1, b, j] * slope[2, c, j]
        table[row, padded(n) + row] = 1.0
    return table, gradient


@step
def largest_residual(table: Array, first: int, last: int, kept: int, n: int, work: Array) -> tuple[int, float]:
    """The node from `kept` on at which rows first to last have the largest norm, and that norm: the paper's R."""
    for j in range(kept // LANES * LANES, n, LANES):
        squares = spread(0.0)
        for i in range(first, last):
            squares = add_product(squares, load(table, i, j), load(table, i, j))
        store(work, 0, j, squares)
    node = kept
    largest = 0.0
    for j in range(kept, n):
        if work[0, j] > largest:
            node = j
            largest = work[0, j]
    return node, np.sqrt(largest)


@inline
def swap_nodes(table: Array, order: Array, j: int, k: int) -> None:
    order[j], order[k] = order[k], order[j]
    for i in range(len(table)):
        table[i, j], table[i, k] = table[i, k], table[i, j]


@step
def reflect(table: Array, first: int, last: int, node: int, norm: float, width: int, work: Array) -> None:
    """Householder: mix rows first to last orthogonally, so that only the first is non-zero at `node`."""
    for i in range(first, last):
        work[0, i] = table[i, node]
    work[0, first] += np.copysign(norm, table[first, node])
    scale = spread(-1 / (norm * abs(work[0, first])))
    for j in range(node // LANES * LANES, width, LANES):
        along = spread(0.0)
        for i in range(first, last):
            along = add_product(along, spread(work[0, i]), load(table, i, j))
        along = product(scale, along)
        for i in range(first, last):
            store(table, i, j, add_product(load(table, i, j), spread(work[0, i]), along))


@step
def eliminate(table: Array, row: int, later: int, node: int, width: int, work: Array) -> None:
    """Scale `row` to 1 at `node`, and clear that node from the rows from `later` on."""
    scale_row(table, row, 1 / table[row, node], width)
    for i in range(later, len(table)):
        work[0, i] = -table[i, node]
    for j in range(node // LANES * LANES, width if later < len(table) else 0, LANES):
        pivot_row = load(table, row, j)
        for i in range(later, len(table)):
            store(table, i, j, add_product(load(table, i, j), spread(work[0, i]), pivot_row))


@step
def least_basis(table: Array, order: Array, blocks: Array, tolerance: float, most: int, basis: Array) -> int:
    """Go block by block, and keep each direction whose residual R is at least τ, up to `most` in all.

    Returns their number M, and moves their pivot nodes to the front of the table and of `order`. Afterwards the
    table's first M rows are a Newton basis of the kept space at those nodes, and row j of `basis` holds the
    coefficients of the orthonormal h_j. Values below the diagonal stand for zeros.
    """
    n = len(order)
    work = zero_rows(1, table.shape[1])
    kept = 0
    for block in range(len(blocks) - 1):
        first, last = blocks[block], blocks[block + 1]
        width = padded(n) + last
        for row in range(first, last):
            node, residual = largest_residual(table, row, last, kept, n, work)
            if not residual >= tolerance or kept == most:
                break
            swap_nodes(table, order, kept, node)
            reflect(table, row, last, kept, residual, width, work)
            for alpha in range(first, last if len(basis) else 0):
                basis[kept, alpha] = table[row, padded(n) + alpha]
            eliminate(table, row, last, kept, width, work)
            if kept != row:
                swap_rows(table, kept, row)
            kept += 1
    return kept


@step
def is_axis_aligned(derivative: Array, row: int) -> bool:
    """Whether one Cartesian derivative of a polynomial vanishes at every node."""
    n = derivative.shape[1] // 3
    least = np.inf
    most = 0.0
    for d in range(3):
        size = 0.0
        for j in range(n):
            size = max(size, abs(derivative[row, d * n + j]))
        least = min(least, size)
        most = max(most, size)
    return least < 1e-12 * most


@step
def drop_axis_aligned(table: Array, gradient: Array, basis: Array, count: int, order: Array) -> tuple[Array, int]:
    """The paper's section 4.2. From a fresh Chebyshev table, the Newton table and the number of the other h_j."""
    derivative, table = np.dot(basis, gradient), np.dot(basis, table)
    work = zero_rows(1, table.shape[1])
    kept = 0
    for row in range(count):
        if row == 0 or not is_axis_aligned(derivative, row):
            swap_nodes(table, order, kept, largest_residual(table, row, row + 1, kept, len(order), work)[0])
            eliminate(table, row, row + 1, kept, table.shape[1], work)
            swap_rows(table, kept, row)
            kept += 1
    return table, kept


@step
def polynomial_space(
    x: Array, exponents: Array, blocks: Array, tolerance: float, most: int, cubic_box: bool, axis_rule: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """A Newton basis of the polynomials that a stencil keeps.

    Returns the nodes' order (the M pivots first), its table, which starts with a unit upper triangle, the
    basis at the other nodes, its Chebyshev coefficients, and ∇φ at the nodes as they were given.
    """
    n = x.shape[1]
    count = len(exponents)
    table, gradient = chebyshev_table(x, exponents, cubic_box)
    basis = np.zeros((count * axis_rule, count))
    order = np.arange(n)
    kept = least_basis(table, order, blocks, tolerance, most, basis)
    if axis_rule:
        order = np.arange(n)
        table, kept = drop_axis_aligned(chebyshev_table(x, exponents, cubic_box)[0], gradient, basis, kept, order)
    at_others, coefficients = np.empty((kept, n - kept)), np.empty((kept, count))
    for k in range(kept):
        others, source = table[k, kept:], table[k, padded(n) :]
        for j in range(n - kept):
            at_others[k, j] = others[j]
        for alpha in range(count):
            coefficients[k, alpha] = source[alpha]
    return order, table[:kept], at_others, coefficients, gradient
