"""Row operations on small dense matrices whose rows are padded to whole SIMD vectors."""

import numpy as np

from .._compiled import inline, step
from .._types import Array
from .lanes import LANES, load, product, spread, store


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
def scale_row(matrix: Array, i: int, factor: float, stop: int) -> None:
    for j in range(0, stop, LANES):
        store(matrix, i, j, product(spread(factor), load(matrix, i, j)))
