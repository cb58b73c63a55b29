"""The places between two voxels at which an image passes a level."""

import numpy as np

from .._types import Array


def crossing_counts(mask: Array) -> Array:
    return np.array([np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3)])


def growth(mask: Array, voxel: Array) -> float:
    """Return the relative gain in area for a unit move outward, as for a ball with this volume to its area."""
    return float(2 * (crossing_counts(mask) @ (1 / voxel) / 1.5) / (3 * np.count_nonzero(mask)))


def crossed_edges(is_above: Array, most: int) -> tuple[Array, Array]:
    """About `most` pairs of voxels on either side: the first one's index, and the step to the other."""
    flat = [np.flatnonzero(np.diff(is_above, axis=axis)) for axis in range(3)]
    stride = sum(map(len, flat)) // most + 1
    firsts = []
    steps = []
    for places, step in zip(flat, np.eye(3, dtype=int), strict=True):
        firsts.append(np.transpose(np.unravel_index(places[::stride], tuple(is_above.shape - step))))
        steps.append(np.broadcast_to(step, firsts[-1].shape))
    return np.vstack(firsts), np.vstack(steps)


def crossings(values: Array, level: float, first: Array, steps: Array, is_smooth: bool = True) -> Array:
    """As fractional indices. Smooth values are interpolated by cubics, since a chord cuts the foot of an edge short."""
    last = np.array(values.shape) - 1
    before, start, end, after = (
        values[tuple((first + k * steps).clip(0, last).T)].astype(float) - level for k in (-1, 0, 1, 2)
    )
    jumps = np.where(start == end, 1.0, end - start)
    shares = -start / jumps
    for _ in range(3 * is_smooth):
        bend = (2 - shares) * (before - 2 * start + end) + (1 + shares) * (start - 2 * end + after)
        shares = ((shares * (1 - shares) * bend / 6 - start) / jumps).clip(0, 1)
    return np.asarray(first + shares[:, None] * steps)
