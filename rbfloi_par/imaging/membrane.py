"""Points on the middle of a membrane that is a few voxels thick."""

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from .contour import crossing_counts
from .segmentation import Segment

STEEP = 0.9  # of the steepest axis; the middle of a slanting run lies on the inside of a bend
THICKEST = 0.15  # of the root of its area


def middles(found: Segment, steps: Array, most: int) -> Array:
    """In the image's indices: the middle of each run of voxels that crosses the membrane steeply; `most` or fewer."""
    mask = found.mask
    voxel = np.linalg.norm(steps, axis=1)
    area = crossing_counts(mask) @ (voxel.prod() / voxel) / 3  # of one side, if it faces all ways alike
    thickness = np.count_nonzero(mask) * voxel.prod() / area
    if thickness > THICKEST * area**0.5:
        raise InputError(f"the object is {thickness:.3g} thick, which is no sheet: leave out sheet=True (--sheet)")
    widths = np.maximum(0.7 * thickness / voxel, 0.7)
    smooth = ndimage.gaussian_filter(mask, widths, output=np.float32, mode="nearest", truncate=3)
    runs = [_runs(found, axis) for axis in range(3)]
    share = min(1, 2 * most / sum(len(places) for places, _ in runs))
    kept = []
    for axis, (places, sizes) in enumerate(runs):
        is_drawn = np.random.default_rng(axis).random(len(places)) < share
        places = places[is_drawn]
        slants = abs(_normals(smooth, places, voxel, widths))
        slant = slants[:, axis]
        depths = sizes[is_drawn] * voxel[axis] * slant
        # A run that grazes one face is short, and one that follows a fold or a junction is long.
        kept.append(
            places[
                (slant > STEEP * slants.max(axis=1))
                & (depths > 0.4 * thickness)
                & (depths < 2 * thickness + voxel[axis])
            ]
        )
    return np.asarray(found.start + np.unique(np.vstack(kept), axis=0))


def _runs(found: Segment, axis: int) -> tuple[Array, Array]:
    """The middle and the length of each run along an axis that ends within the image."""
    lines = np.moveaxis(found.mask, axis, -1)
    *across, ends = np.nonzero(np.diff(lines, axis=-1, prepend=False, append=False))
    first = ends[::2]
    last = ends[1::2] - 1
    is_whole = (first > 0) & (last < lines.shape[-1] - 1)
    line = tuple(index[::2][is_whole] for index in across)
    first = first[is_whole]
    last = last[is_whole]
    middle = (first + last) / 2
    if grey := found.grey:
        values = np.moveaxis(grey.values, axis, -1)
        for end, outward in ((first, -1), (last, 1)):
            inner, outer = values[(*line, end)], values[(*line, end + outward)]
            middle += outward * ((inner - grey.level) / (inner - outer).clip(1e-30)).clip(0, 1) / 2
    return np.insert(np.transpose(line).astype(float), axis, middle, axis=1), last - first + 1


def _normals(smooth: Array, places: Array, voxel: Array, widths: Array) -> Array:
    """The directions in which the smoothed membrane falls off most sharply."""

    def at(offset: Array) -> Array:
        return np.asarray(ndimage.map_coordinates(smooth, (places + offset).T, float, 1, "nearest"))

    steps = np.diag(np.maximum(widths / 2, 0.5))
    second = np.array([[at(a + b) + at(-a - b) - at(a - b) - at(b - a) for a in steps] for b in steps])
    lengths = np.diag(steps) * voxel
    return np.asarray(np.linalg.eigh(second.T / np.outer(lengths, lengths))[1][:, :, 0])
