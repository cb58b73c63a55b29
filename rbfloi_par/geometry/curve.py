"""Positions along a Hilbert curve (J. Skilling, Programming the Hilbert curve, 2004)."""

import numpy as np

from .._compiled import inline, kernel
from .._types import Array

BITS = 20


@inline
def _untwist(first: int, other: int, bit: int) -> tuple[int, int]:
    """Where `other` has this bit, invert the lower bits of `first`; elsewhere exchange the two's lower bits."""
    lower = (1 << bit) - 1
    is_set = -((other >> bit) & 1)
    exchanged = (first ^ other) & lower & ~is_set
    return first ^ exchanged ^ (lower & is_set), other ^ exchanged


@kernel
def _keys(cells: Array) -> Array:
    keys = np.empty(len(cells), np.int64)
    for i in range(len(cells)):
        x, y, z = cells[i, 0], cells[i, 1], cells[i, 2]
        for bit in range(BITS - 1, 0, -1):
            x = _untwist(x, x, bit)[0]
            x, y = _untwist(x, y, bit)
            x, z = _untwist(x, z, bit)
        gray = 0
        for bit in range(BITS - 1, -1, -1):
            gray = gray << 3 | (x >> bit & 1) << 2 | (y >> bit & 1) << 1 | z >> bit & 1
        for doubling in range(6):
            gray ^= gray >> (1 << doubling)
        keys[i] = gray
    return keys


def hilbert_keys(points: Array, low: Array, high: Array) -> Array:
    """Each point's place along the curve through the cube that holds the box from `low` to `high`."""
    side = float((high - low).max()) or 1.0
    # The margin keeps the planes of symmetric node sets off the cell walls, where round-off would decide.
    fraction = (points - low) / side * 0.9993 + 0.000271828
    return _keys(np.ascontiguousarray(fraction * 2**BITS, dtype=np.int64))
