"""Positions along a Hilbert curve (J. Skilling, Programming the Hilbert curve, 2004)."""

import numpy as np

from .._compiled import inline, kernel
from .._types import Array

BITS = 20
RUN = 512  # points


@inline
def _untwist(first: int, other: int, bit: int) -> tuple[int, int]:
    """Where `other` has this bit, invert the lower bits of `first`; elsewhere exchange the two's lower bits."""
    lower = (1 << bit) - 1
    is_set = -((other >> bit) & 1)
    exchanged = (first ^ other) & lower & ~is_set
    return first ^ exchanged ^ (lower & is_set), other ^ exchanged


@kernel
def _keys(cells: Array) -> Array:
    """Each pass goes over a run of points, which the compiler can do side by side."""
    keys = np.zeros(len(cells), np.int64)
    for first in range(0, len(cells), RUN):
        gray = keys[first : first + RUN]
        x, y, z = np.empty(len(gray), np.int64), np.empty(len(gray), np.int64), np.empty(len(gray), np.int64)
        for i in range(len(gray)):
            x[i], y[i], z[i] = cells[first + i, 0], cells[first + i, 1], cells[first + i, 2]
        for bit in range(BITS - 1, -1, -1):
            for i in range(len(gray)):
                a, y[i] = _untwist(_untwist(x[i], x[i], bit)[0], y[i], bit)
                x[i], z[i] = _untwist(a, z[i], bit)
                gray[i] = gray[i] << 3 | (x[i] >> bit & 1) << 2 | (y[i] >> bit & 1) << 1 | z[i] >> bit & 1
        for doubling in range(6):
            for i in range(len(gray)):
                gray[i] ^= gray[i] >> (1 << doubling)
    return keys


def hilbert_keys(points: Array, low: Array, high: Array) -> Array:
    """Each point's place along the curve through the cube that holds the box from `low` to `high`."""
    side = float((high - low).max()) or 1.0
    # The margin keeps the planes of symmetric node sets off the cell walls, where round-off would decide.
    fraction = (points - low) / side * 0.9993 + 0.000271828
    return _keys(np.ascontiguousarray(fraction * 2**BITS, dtype=np.int64))
