"""The mesh between an object's voxels and the others, and how well each of its vertices is known."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._types import Array
from ..formats.extras import IMAGES, optional
from .crossings import crossing_counts, crossings
from .levels import Grey, block_means
from .needs import Need, need_of_contour
from .pieces import SPECK, drop_specks, pieces_of
from .segmentation import Segment

LOST = 0.02  # of the volume


@dataclass
class Contour:
    """In the image's indices. `points` lie half way between two voxels, and the true surface near `crossings`.

    Voxels were joined in blocks of `factors`. In those blocks, each point's error has the `variances` along the axes,
    and noise gives it at least the variance `scatter` along the normal.
    """

    points: Array
    triangles: Array
    crossings: Array
    variances: Array
    factors: Array
    scatter: float
    need: Need


def contour(found: Segment, voxel: Array, most: int, notes: list[str]) -> Contour:
    """With about `most` vertices at the most. Triangles face out of the object, in the order of the indices."""
    mask = found.mask
    start = found.start
    grey = found.grey or Grey(mask, 0.5)
    factors = np.ones(3, int)
    for blocks in _binnings(mask, voxel, most):
        # A block of background on each side that the image's edge does not cut keeps the surface closed there.
        margins = [[f * (not np.take(mask, end, axis).any()) for end in (0, -1)] for axis, f in enumerate(blocks)]
        shares = Grey(block_means(np.pad(mask, margins), blocks), 0.4999)
        joined = shares.values > shares.level
        if _keeps_thin_parts(mask, joined, shares.values, blocks):
            mask, grey, factors, start = joined, shares, blocks, start - np.array(margins)[:, 0]
            sides = " × ".join(map(str, factors))
            notes.append(f"joined the voxels in blocks of {sides}, which are finer than the nodes")
            break
    measure = optional("skimage.measure", "a surface from an image", IMAGES)
    points, triangles, *_ = measure.marching_cubes(mask.astype(np.float32), 0.49, gradient_direction="ascent")
    places, variances, scatter = _measured(grey, points.astype(float))
    points = np.where(variances > 0, np.floor(points) + 0.5, points)
    start = start + (factors - 1) / 2
    need = need_of_contour(mask, points, triangles, voxel * factors)
    need.place = start + need.place * factors
    points, places = start + points * factors, start + places * factors
    moves = found.offset.moves_at(places) if found.offset else 0.0
    return Contour(points + moves, triangles, places + moves, variances, factors, scatter, need)


def _binnings(mask: Array, voxel: Array, most: int) -> list[Array]:
    """List blocks that are as near to cubes as may be, from the least that leave few enough vertices to the finest."""
    counts = crossing_counts(mask)
    factors = np.ones(3, int)
    blocks = []
    while counts @ factors / factors.prod() > most:
        may_grow = 8 * (factors + 1) <= mask.shape
        if not may_grow.any():
            break
        sizes = np.where(may_grow, (factors + 1) * voxel, np.inf)
        factors = factors + (sizes < 1.01 * sizes.min())
        blocks.append(factors)
    return blocks[::-1]


def _keeps_thin_parts(mask: Array, joined: Array, shares: Array, factors: Array) -> bool:
    """Whether the `joined` blocks, of which the mask fills these `shares`, have its volume, pieces, spines and slits.

    Their specks are dropped in place.
    """
    drop_specks(joined, [], keeps_small=True)
    if abs(joined.sum() / shares.sum(dtype=float) - 1) > LOST:
        return False
    for side, filled in ((joined, shares), (~joined, 1 - shares)):
        far = np.where(ndimage.maximum_filter(side, 3), 0, filled)
        if np.bincount(pieces_of(far > 0)[0].ravel(), far.ravel()).max() * factors.prod() >= SPECK:
            return False
    return len(pieces_of(joined)[1]) == len(pieces_of(mask)[1])


def _measured(grey: Grey, points: Array) -> tuple[Array, Array, float]:
    """Where the values pass their level near each vertex, and the `variances` and `scatter` of that."""
    first = np.floor(points).astype(int)
    steps = (points > first).astype(int)
    start, end = (grey.values[tuple(index.T)].astype(float) for index in (first, first + steps))
    is_on_edge = steps.sum(axis=1) == 1  # a few vertices stand within a cube, to settle its topology
    jumps = np.where(is_on_edge & (end != start), end - start, 1.0)
    places = crossings(grey.values, grey.level, first, steps, is_smooth=bool(grey.blur.any()))
    variances = 1 / 12 + np.minimum(2 * (grey.noise / jumps) ** 2, 2.0)  # noise has tails, where a voxel has bounds
    scatter = 2 * (grey.noise / np.quantile(abs(jumps), 0.8)) ** 2
    return np.where(is_on_edge[:, None], places, points), variances[:, None] * steps, float(scatter)
