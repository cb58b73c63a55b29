"""Products, triangular solves and factors of batches. Numbers of rows are whole tiles.

Factors are stored as LAPACK's are, with L below the diagonal and U from it on. Beside them stands a column with the
reciprocals of U's diagonal, in which a zero leaves that unknown out.
"""

from .._compiled import inline, step
from .batches import TILE, Batch, Lanes, get, get_one, part, put, put_one, subtract_tile, transposed, upside_down
from .lanes import LANES, if_greater, root, spread


@step
def fill(target: Batch, rows: int, columns: int, value: float) -> None:
    for i in range(rows):
        for j in range(columns):
            put(target, i, j, spread(value))


@step
def copy(target: Batch, source: Batch, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            put(target, i, j, get(source, i, j))


@step
def subtract_product(target: Batch, left: Batch, right: Batch, rows: int, columns: int, depth: int) -> None:
    """target[:rows, :columns] −= left[:rows, :depth] @ right[:depth, :columns]"""
    for i in range(0, rows, TILE):
        for j in range(0, columns, TILE):
            subtract_tile(part(target, i, j), part(left, i, 0), part(right, 0, j), depth, columns - j)


@inline
def _within(lower: Batch, i: int, j: int, size: int) -> Lanes:
    return get(lower, i, j) if j < size else spread(0.0)


@step
def substitute(lower: Batch, scales: Batch, right: Batch, rows: int, columns: int, size: int) -> None:
    """Forward substitution in place, with the first `size` columns of `lower`. Each row is multiplied by its scale."""
    for i in range(0, rows, TILE):
        subtract_product(part(right, i, 0), part(lower, i, 0), right, TILE, columns, min(i, size))
        if i >= size:
            continue
        tile, left = part(lower, i, i), size - i
        ba, ca, da = get(tile, 1, 0), get(tile, 2, 0), get(tile, 3, 0)
        cb, db, dc = _within(tile, 2, 1, left), _within(tile, 3, 1, left), _within(tile, 3, 2, left)
        for j in range(columns):
            a = get(right, i, j) * get(scales, i, 0)
            b = (get(right, i + 1, j) - ba * a) * get(scales, i + 1, 0)
            c = (get(right, i + 2, j) - ca * a - cb * b) * get(scales, i + 2, 0)
            d = (get(right, i + 3, j) - da * a - db * b - dc * c) * get(scales, i + 3, 0)
            put(right, i, j, a)
            put(right, i + 1, j, b)
            put(right, i + 2, j, c)
            put(right, i + 3, j, d)


@step
def substitute_back(upper: Batch, scales: Batch, right: Batch, size: int, columns: int) -> None:
    reverse = transposed(upside_down(transposed(upside_down(upper, size)), size))
    substitute(reverse, upside_down(scales, size), upside_down(right, size), size, columns, size)


@step
def solve(factors: Batch, forward_scales: Batch, back_scales: Batch, right: Batch, size: int, columns: int) -> None:
    """In place. The scales are ones and then the reciprocals; for the transposed factors, the other way round."""
    substitute(factors, forward_scales, right, size, columns, size)
    substitute_back(factors, back_scales, right, size, columns)


@step
def eliminate(matrix: Batch, j: int, reciprocal: Lanes, rows: int, stop: int) -> None:
    """Turn column j into one of L, and clear it from the following columns up to `stop`."""
    for i in range(j + 1, rows):
        ratio = get(matrix, i, j) * reciprocal
        put(matrix, i, j, ratio)
        for k in range(j + 1, stop):
            put(matrix, i, k, get(matrix, i, k) - ratio * get(matrix, j, k))


@step
def largest_row(matrix: Batch, j: int, stop: int, rows: int) -> tuple[Lanes, Lanes]:
    """The row from j on in which columns j to `stop` have the largest norm, and that norm."""
    largest, found = spread(0.0), spread(j)
    for i in range(j, rows):
        square = other = spread(0.0)  # two sums do not wait for each other
        for k in range(j, stop - 1, 2):
            square, other = (
                square + get(matrix, i, k) * get(matrix, i, k),
                other + get(matrix, i, k + 1) * get(matrix, i, k + 1),
            )
        if (stop - j) % 2:
            other += get(matrix, i, stop - 1) * get(matrix, i, stop - 1)
        square += other
        found = if_greater(square, largest, spread(i), found)
        largest = if_greater(square, largest, square, largest)
    return found, root(largest)


@step
def swap_rows(matrix: Batch, pivots: Batch, j: int, columns: int) -> int:
    """Exchange row j with the one that `pivots[j]` names in each matrix. Returns the last of those."""
    last = 0
    for lane in range(LANES):
        other = int(get_one(pivots, j, 0, lane))
        last = max(last, other)
        for k in range(columns if other != j else 0):
            held = get_one(matrix, j, k, lane)
            put_one(matrix, j, k, lane, get_one(matrix, other, k, lane))
            put_one(matrix, other, k, lane, held)
    return last


@step
def factor_symmetric(matrix: Batch, reciprocals: Batch, size: int) -> None:
    """From the lower triangle, without pivoting. That is stable if the matrix is definite, of either sign."""
    for first in range(0, size, TILE):
        panel = part(matrix, first, first)
        subtract_product(panel, part(matrix, first, 0), part(matrix, 0, first), size - first, TILE, first)
        for j in range(first, first + TILE):
            for i in range(j + 1, size):
                put(matrix, j, i, get(matrix, i, j))
            put(reciprocals, j, 0, 1.0 / get(matrix, j, j))
            eliminate(matrix, j, get(reciprocals, j, 0), size, first + TILE)
