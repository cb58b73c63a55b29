"""The mesh between an object's voxels and the others, and how well each of its vertices is known."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._types import Array
from ..formats.extras import IMAGES, optional
from .crossings import crossings
from .levels import Grey, block_means
from .segmentation import Segment, drop_specks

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


def crossing_counts(mask: Array) -> Array:
    return np.array([np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3)])


def contour(found: Segment, voxel: Array, most: int, notes: list[str]) -> Contour:
    """With about `most` vertices at the most. Triangles face out of the object, in the order of the indices."""
    mask = found.mask
    start = found.start
    grey = found.grey or Grey(mask, 0.5)
    factors = _binning(mask, voxel, most)
    if (factors > 1).any():
        # A block of background on each side that the image's edge does not cut keeps the surface closed there.
        margins = [[f * (not np.take(mask, end, axis).any()) for end in (0, -1)] for axis, f in enumerate(factors)]
        start = start - np.array(margins)[:, 0]
        grey = Grey(block_means(np.pad(mask, margins), factors), 0.4999)
        mask = grey.values > grey.level
        drop_specks(mask, lost := list[str]())
        notes.append(f"joined the voxels in blocks of {' × '.join(map(str, factors))}, which are finer than the nodes")
        if lost or abs(mask.sum() / grey.values.sum(dtype=float) - 1) > LOST or _pieces(mask) != _pieces(found.mask):
            notes.append("warning: parts of the object are thinner than those blocks; give more nodes (n=, --nodes)")
    measure = optional("skimage.measure", "a surface from an image", IMAGES)
    points, triangles, *_ = measure.marching_cubes(mask.astype(np.float32), 0.49, gradient_direction="ascent")
    places, variances, scatter = _measured(grey, points.astype(float))
    points = np.where(variances > 0, np.floor(points) + 0.5, points)
    start = start + (factors - 1) / 2
    return Contour(start + points * factors, triangles, start + places * factors, variances, factors, scatter)


def _pieces(mask: Array) -> int:
    return int(ndimage.label(mask, ndimage.generate_binary_structure(3, 2))[1])


def _binning(mask: Array, voxel: Array, most: int) -> Array:
    """The least blocks, as near to cubes as may be, that leave few enough vertices."""
    counts = crossing_counts(mask)
    factors = np.ones(3, int)
    while counts @ factors / factors.prod() > most:
        may_grow = 8 * (factors + 1) <= mask.shape
        if not may_grow.any():
            break
        sizes = np.where(may_grow, (factors + 1) * voxel, np.inf)
        factors += sizes < 1.01 * sizes.min()
    return factors


def _measured(grey: Grey, points: Array) -> tuple[Array, Array, float]:
    """Where the values pass their level near each vertex, and the `variances` and `scatter` of that."""
    first = np.floor(points).astype(int)
    steps = (points > first).astype(int)
    start, end = (grey.values[tuple(index.T)].astype(float) for index in (first, first + steps))
    is_on_edge = steps.sum(axis=1) == 1  # a few vertices stand within a cube, to settle its topology
    jumps = np.where(is_on_edge, end - start, 1.0)
    places = crossings(grey.values, grey.level, first, steps, is_smooth=bool(grey.blur.any()))
    variances = 1 / 12 + np.minimum(2 * (grey.noise / jumps) ** 2, 2.0)  # noise has tails, where a voxel has bounds
    scatter = 2 * (grey.noise / np.quantile(abs(jumps), 0.8)) ** 2
    return np.where(is_on_edge[:, None], places, points), variances[:, None] * steps, float(scatter)
