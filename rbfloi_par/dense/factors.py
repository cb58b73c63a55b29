"""Row operations on small dense matrices whose rows are padded to whole SIMD vectors."""

import numpy as np

from .._compiled import inline, step
from .._types import Array
from .lanes import LANES, add_product, load, product, spread, store


@inline
def padded(length: int) -> int:
    return (length + LANES - 1) // LANES * LANES


@step
def zero_rows(count: int, width: int) -> Array:
    """A zero matrix whose padded rows each start a cache line."""
    memory = np.zeros(count * padded(width) + LANES)
    skip = (LANES - np.int64(memory.ctypes.data) // 8 % LANES) % LANES
    return memory[skip : skip + count * padded(width)].reshape(count, padded(width))


@inline
def add_row(target: Array, i: int, factor: float, source: Array, k: int, start: int, stop: int) -> None:
    """target[i] += factor * source[k], over the whole vectors that cover columns start to stop."""
    for j in range(start // LANES * LANES, stop, LANES):
        store(target, i, j, add_product(load(target, i, j), spread(factor), load(source, k, j)))


@inline
def scale_row(matrix: Array, i: int, factor: float, stop: int) -> None:
    for j in range(0, stop, LANES):
        store(matrix, i, j, product(spread(factor), load(matrix, i, j)))


@inline
def swap_rows(matrix: Array, i: int, k: int) -> None:
    for j in range(matrix.shape[1]):
        matrix[i, j], matrix[k, j] = matrix[k, j], matrix[i, j]


@step
def lu_factor(upper: Array) -> tuple[Array, Array]:
    """Overwrite a padded square matrix K by U, where K[order] = L U. Returns L and the order."""
    size = len(upper)
    lower, order = np.empty((size, size)), np.empty(size, np.int64)
    for i in range(size):
        order[i] = i
    for k in range(size):
        pivot = k
        largest = abs(upper[k, k])
        for i in range(k + 1, size):
            if abs(upper[i, k]) > largest:
                pivot = i
                largest = abs(upper[i, k])
        if pivot != k:
            swap_rows(upper, k, pivot)
            swap_rows(lower, k, pivot)
            order[k], order[pivot] = order[pivot], order[k]
        inverse = 1 / upper[k, k]
        for i in range(k + 1, size):
            lower[i, k] = upper[i, k] * inverse
            add_row(upper, i, -lower[i, k], upper, k, k + 1, size)
    return lower, order


@inline
def _subtract_solved(factors: Array, work: Array, top: int, bottom: int, first: int, last: int) -> None:
    """work[i] −= Σ factors[i, k] work[k] over k from first to last, for up to four rows i from top to bottom."""
    second = min(top + 1, bottom - 1)
    third = min(top + 2, bottom - 1)
    fourth = bottom - 1
    for j in range(0, work.shape[1], LANES):
        a = b = c = d = spread(0.0)
        for k in range(first, last):
            solved = load(work, k, j)
            a, b = add_product(a, spread(factors[top, k]), solved), add_product(b, spread(factors[second, k]), solved)
            c = add_product(c, spread(factors[third, k]), solved)
            d = add_product(d, spread(factors[fourth, k]), solved)
        minus = spread(-1.0)
        a, b = add_product(load(work, top, j), minus, a), add_product(load(work, second, j), minus, b)
        c, d = add_product(load(work, third, j), minus, c), add_product(load(work, fourth, j), minus, d)
        store(work, top, j, a)
        store(work, second, j, b)
        store(work, third, j, c)
        store(work, fourth, j, d)


@step
def _substitute_back(upper: Array, work: Array, count: int) -> Array:
    size, width = work.shape
    for bottom in range(size, 0, -4):
        top = max(bottom - 4, 0)
        _subtract_solved(upper, work, top, bottom, bottom, size)
        for k in range(bottom - 1, top - 1, -1):
            scale_row(work, k, 1 / upper[k, k], width)
            for i in range(top, k):
                add_row(work, i, -upper[i, k], work, k, 0, width)
    if count == width:
        return work
    solution = np.empty((size, count))
    for k in range(size):
        for j in range(count):
            solution[k, j] = work[k, j]
    return solution


@step
def upper_solve(upper: Array, right: Array) -> Array:
    """U⁻¹ right"""
    size, count = right.shape
    work = zero_rows(size, count)
    for i in range(size):
        for j in range(count):
            work[i, j] = right[i, j]
    return _substitute_back(upper, work, count)


@step
def lu_solve(lower: Array, upper: Array, order: Array, right: Array) -> Array:
    """K⁻¹ right, from the factors of `lu_factor`."""
    size, count = right.shape
    work = zero_rows(size, count)
    for i in range(size):
        for j in range(count):
            work[i, j] = right[order[i], j]
    for top in range(0, size, 4):
        bottom = min(top + 4, size)
        _subtract_solved(lower, work, top, bottom, 0, top)
        for k in range(top, bottom):
            for i in range(k + 1, bottom):
                add_row(work, i, -lower[i, k], work, k, 0, count)
    return _substitute_back(upper, work, count)
