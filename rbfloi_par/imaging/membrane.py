"""Points on the middle of a membrane that is a few voxels thick."""

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from .crossings import crossing_counts
from .levels import Grey
from .profiles import STEP, Layer, Lines, middles_of_layer

STEEP = 0.9  # of the steepest axis; the middle of a slanting run lies on the inside of a bend
THICKEST = 0.15  # of the root of its area
FOOT = 0.3  # of a ridge's height, above which its voxels count
FAINTEST = 0.05  # of the highest ridge


def thickness_and_area(mask: Array, voxel: Array) -> tuple[float, float]:
    """Return a mask's mean thickness, and the area of one of its sides if it faces all ways alike."""
    area = crossing_counts(mask) @ (voxel.prod() / voxel) / 3
    return np.count_nonzero(mask) * voxel.prod() / area, area


def ridges(grey: Grey, layer: Layer, voxel: Array) -> Array:
    """Return the mask of the voxels that stand out from those on either side, however bright the stain is there."""
    widths = 2 * np.sqrt(layer.variances + (layer.thickness / voxel) ** 2 / 12).clip(0.7)
    heights = ndimage.gaussian_filter(grey.values, widths, mode="nearest", truncate=3)
    np.subtract(grey.values, heights, out=heights)
    floor = max(3 * grey.noise, FAINTEST * float(heights.max()))
    levels = ndimage.maximum_filter(heights, 2 * np.ceil(widths).astype(int) + 1)
    levels *= FOOT
    return np.asarray((heights > levels) & (heights > floor))


def middles(mask: Array, grey: Grey | None, layer: Layer | None, voxel: Array, most: int) -> Array:
    """Return, as indices, the middle of each run of voxels that crosses the membrane steeply; `most` or fewer.

    If the membrane is a stain whose `layer` is known, that is then fitted to the grey values across each.
    """
    thickness, area = thickness_and_area(mask, voxel)
    if thickness > THICKEST * area**0.5 and not layer:
        raise InputError(f"the object is {thickness:.3g} thick, which is no sheet: leave out sheet=True (--sheet)")
    widths = np.maximum(0.7 * thickness / voxel, 0.7)
    smooth = ndimage.gaussian_filter(mask, widths, output=np.float32, mode="nearest", truncate=3)
    runs = [_runs(mask, None if layer else grey, axis) for axis in range(3)]
    if not (total := sum(len(places) for places, _ in runs)):
        raise InputError("the object shows only one side, and is no sheet: leave out sheet=True (--sheet)")
    share = min(1, 2 * most / total)
    kept = []
    for axis, (places, sizes) in enumerate(runs):
        is_drawn = np.random.default_rng(axis).random(len(places)) < share
        places = places[is_drawn]
        normals = _normals(smooth, places, voxel, widths)
        slants = abs(normals)
        slant = slants[:, axis]
        depths = sizes[is_drawn] * voxel[axis] * slant
        # A run that grazes one face is short, and one that follows a fold or a junction is long.
        kept.append(
            np.c_[places, normals][
                (slant > STEEP * slants.max(axis=1))
                & (depths > 0.4 * thickness)
                & (depths < 2 * thickness + voxel[axis])
            ]
        )
    table = np.vstack(kept)
    places, first = np.unique(table[:, :3], axis=0, return_index=True)
    if not (grey and layer and len(places)):
        return np.asarray(places)
    return _on_stain(Lines(grey.values, places, table[first, 3:], voxel), layer, grey.noise)


def _on_stain(lines: Lines, layer: Layer, noise: float) -> Array:
    """Return the middle of the layer on each line, which is first turned to face the brighter side.

    Where no layer fits, as in a crease, the line's own place serves, since a gap would become a hole.
    """
    reach = 3 * lines.blurs(layer.variances) + layer.thickness / 2
    before, behind = lines.interpolated(lines.at(np.outer(reach, [-1, 1]))).T
    lines.normals[(behind - before) * layer.parameters[STEP] < 0] *= -1
    depths, is_found = middles_of_layer(lines, layer, noise)
    return np.asarray(lines.at((depths * is_found)[:, None])[:, 0])


def _runs(mask: Array, grey: Grey | None, axis: int) -> tuple[Array, Array]:
    """The middle and the length of each run along an axis that ends within the image."""
    lines = np.moveaxis(mask, axis, -1)
    *across, ends = np.nonzero(np.diff(lines, axis=-1, prepend=False, append=False))
    first = ends[::2]
    last = ends[1::2] - 1
    is_whole = (first > 0) & (last < lines.shape[-1] - 1)
    line = tuple(index[::2][is_whole] for index in across)
    first = first[is_whole]
    last = last[is_whole]
    middle = (first + last) / 2
    if grey:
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
