"""An order of the nodes that follows from their geometry, whatever the rows' order and the surface's pose.

Stencil centres are chosen, and ties between neighbours broken, in this order. Neighbouring stencils are then alike,
and their errors cancel: solutions are two to five times more accurate than with the same choices made at random.
"""

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.partition import sorted_positions
from ..parallel.world import Comm, exact_sum, largest, reduce, smallest

DISTINCT = 1e-7  # the share by which moments or distances must differ, for round-off not to decide
SLICE = 0.02  # spacings


def sweep_order(comm: Comm, points: Array, ids: Array, spacing: float) -> Array:
    """Each node's place: slice by slice along the cloud's most distinct principal axis, and round it in each."""
    size = reduce(comm, len(ids))

    def mean(values: Array) -> float:
        return exact_sum(comm, values) / size

    def farthest(distances: Array) -> Array:
        first = smallest(comm, ids[distances >= (1 - DISTINCT) * largest(comm, distances)])
        return np.asarray(reduce(comm, x[ids == first].sum(axis=0)))

    x = points - [mean(part) for part in points.T]
    moments, axes = np.linalg.eigh([[mean(a * b) for a in x.T] for b in x.T])
    gaps = np.diff(moments) / moments[2]
    tip = farthest(lengths(x))
    axis = tip / lengths(tip) if gaps.max() < DISTINCT else axes[:, 0 if gaps[0] > (1 - DISTINCT) * gaps[1] else 2]
    axis = axis * np.sign(dots(farthest(abs(dots(x, axis))), axis) or 1.0)
    east = farthest(lengths(np.cross(x, axis)))
    north = np.cross(axis, east)
    angles = np.arctan2(dots(x, north), dots(x, np.cross(north, axis)))
    slices = np.floor(dots(x, axis) / (SLICE * spacing) + 0.3183).astype(np.int64)
    turns = np.floor(((angles / (2 * np.pi) + 0.500271828) % 1) * 2**24).astype(np.int64)
    return sorted_positions(comm, (slices - int(smallest(comm, slices))) << 24 | turns, ids)
