"""Images that were enlarged by repeating their voxels, as a mask is that was drawn on a coarser grid."""

import numpy as np

from .._types import Array

FEWEST_RUNS = 7  # of equal planes: fewer may be the faces of a box
LEAST_ENLARGEMENT = 1.3


def without_repeats(image: Array) -> tuple[Array, Array, Array]:
    """Return one voxel for each of the original ones; their sides; and the first one's middle, both in indices."""
    sides, first = np.ones(3), np.zeros(3)
    for axis in range(3):
        planes = np.moveaxis(image, axis, 0)
        if grid := _grid(planes):
            sides[axis], first[axis] = grid
            image = np.take(image, np.arange(first[axis], len(planes) - 0.5, sides[axis]).round().astype(int), axis)
    return image, sides, first


def _grid(planes: Array) -> tuple[float, float] | None:
    """Return the length of the runs of equal planes and the middle of the first, if they are even."""
    is_new = (planes[1:, ::8, ::8] != planes[:-1, ::8, ::8]).any(axis=(1, 2))
    if is_new.mean() > 1 / LEAST_ENLARGEMENT:
        return None
    ends = np.flatnonzero((planes[1:] != planes[:-1]).any(axis=(1, 2))) + 0.5
    if len(gaps := np.diff(ends)) < FEWEST_RUNS:
        return None
    runs = np.round(gaps / gaps[gaps <= gaps.min() + 1].mean())
    numbers = np.append(0, np.cumsum(runs))
    side, start = np.polyfit(numbers, ends, 1)
    if side < LEAST_ENLARGEMENT or np.ptp(ends - side * numbers) >= 1.1 or np.mean(runs == 1) < 0.6:
        return None
    return float(side), float((start + side / 2 + 0.49) % side - 0.49)
