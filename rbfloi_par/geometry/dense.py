"""Row operations on small dense matrices whose rows are padded to whole SIMD vectors.

Stencil rows hold 20 to 300 numbers. At that length the set-up and remainder of an automatically
vectorised loop cost more than its body, so the one inner operation is written as LLVM vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._compiled import inline, step
from .._types import Array

LANES = 8


@intrinsic
def _add_lanes(_: Any, target: Any, i: Any, factor: Any, source: Any, k: Any, j: Any) -> Any:
    """target[i, j:j+8] += factor * source[k, j:j+8]"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(position: int) -> Any:
            kind = signature.args[position]
            array = context.make_array(kind)(context, builder, values[position])
            pointer = cgutils.get_item_pointer(context, builder, kind, array, [values[position + 1], values[5]])
            return builder.bitcast(pointer, vector.as_pointer())

        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, values[2], ir.IntType(32)(lane))
        product = builder.fmul(factors, builder.load(address(3), align=8), flags=["contract"])
        total = builder.fadd(builder.load(address(0), align=8), product, flags=["contract"])
        builder.store(total, address(0), align=8)

    return types.void(target, types.intp, types.float64, source, types.intp, types.intp), generate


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
        _add_lanes(target, i, factor, source, k, j)  # type: ignore[call-arg]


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
        pivot, largest = k, abs(upper[k, k])
        for i in range(k + 1, size):
            if abs(upper[i, k]) > largest:
                pivot, largest = i, abs(upper[i, k])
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
def _padded_copy(matrix: Array) -> Array:
    copy = zero_rows(len(matrix), matrix.shape[1])
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            copy[i, j] = matrix[i, j]
    return copy


@step
def _substitute_back(upper: Array, work: Array, count: int) -> Array:
    solution = np.empty((len(work), count))
    for k in range(len(work) - 1, -1, -1):
        inverse = 1 / upper[k, k]
        for j in range(count):
            solution[k, j] = work[k, j] * inverse
        for i in range(k):
            add_row(work, i, -upper[i, k] * inverse, work, k, 0, count)
    return solution


@step
def upper_solve(upper: Array, right: Array) -> Array:
    """U⁻¹ right"""
    return _substitute_back(upper, _padded_copy(right), right.shape[1])


@step
def lu_solve(lower: Array, upper: Array, order: Array, right: Array) -> Array:
    """K⁻¹ right, from the factors of `lu_factor`."""
    size, count = right.shape
    work = zero_rows(size, count)
    for i in range(size):
        for j in range(count):
            work[i, j] = right[order[i], j]
    for k in range(size):
        for i in range(k + 1, size):
            add_row(work, i, -lower[i, k], work, k, 0, count)
    return _substitute_back(upper, work, count)
