"""Which voxels are the object: those of a mask, of one label, or above a level; without specks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._errors import InputError, other_constructor
from .._types import Array
from .deblurring import deblurred, unsmoothed
from .edge import REACH
from .inclusions import fill_dim_cavities
from .labels import Labels, is_labelled, labelled, listed, lost_labels
from .levels import Grey, thresholded
from .membrane import ridges, thickness_and_area
from .offsets import Offset, offset_of_rim, offset_of_saturation
from .pieces import SPECK, bounding_box, count_pieces, drop_specks
from .profiles import Layer
from .stains import THINNEST_WALL, Stain

STRAYS = 0.03  # the share of a label's voxels that may go as specks, which is the error allowed to its volume
RAGGED = 0.01  # spikes to each face of the mask
RAGGED_NOISE = 0.1  # that smoothing leaves of them
LARGEST_DEBLURRED = 2**24  # voxels in the object's box; in a larger one the blur is far finer than the nodes
FEWEST_SLICES = 6


@dataclass
class Segment:
    """A box of the image, which begins at the index `start`. `grey` is None for a mask.

    A membrane that was recognised in grey values has a `layer`, and a mask that misses the edge has an `offset`.
    """

    mask: Array
    start: Array
    grey: Grey | None
    layer: Layer | None = None
    offset: Offset | None = None


def checked_image(image: Any) -> Array:
    if advice := other_constructor(image):
        raise InputError(f"an image must be an array, not this {type(image).__name__}{advice}")
    image = np.asarray(image)
    if image.dtype.kind not in "fiub" or image.ndim != 3 or min(image.shape) < 2:
        raise InputError(
            f"an image must be real numbers as image[z, y, x], not {image.dtype} of shape {image.shape}: pick one "
            "channel and one time, or read the file with Movie.read"
        )
    return image


def segment(
    image: Array, voxel: Array, level: float | None, label: Labels | None, is_sheet: bool, notes: list[str]
) -> Segment:
    """Find the object. `voxel` has the voxel's three sides, and `is_sheet` says that the object is a membrane."""
    if level is not None and label is not None:
        raise InputError("give either a level or a label, not both")
    if image.dtype.kind == "f" and not np.isfinite(image.sum(dtype=float)):
        is_known = np.isfinite(image)
        notes.append(f"took {image.size - np.count_nonzero(is_known)} voxels without a finite value for background")
        image = np.where(is_known, image, image.min(where=is_known, initial=np.finfo(image.dtype).max))
    if label is not None or is_labelled(image):
        found = _of_labels(image, voxel, level, label, is_sheet, notes)
    else:
        found = _of_grey_values(image, voxel, level, is_sheet, notes)
    _require_surface(found.mask)
    if not (is_sheet or found.layer):
        _warn_of_few_slices(found.mask, notes)
    box = bounding_box(found.mask, REACH if found.layer else 2)
    if found.grey:
        found.grey.values = found.grey.values[box].copy()
    return replace(found, mask=found.mask[box].copy(), start=np.array([part.start for part in box]))


def _of_labels(
    image: Array, voxel: Array, level: float | None, label: Labels | None, is_sheet: bool, notes: list[str]
) -> Segment:
    mask = labelled(image, level, label)
    _invert_if_surrounded(mask, notes)
    _require_surface(mask)
    box = bounding_box(mask)
    asked = None if label is None else mask[box].copy()
    drop_specks(mask, notes, keeps_small=label is not None)
    if asked is not None and (lost := lost_labels(image[box], asked, mask[box], STRAYS)).size:
        raise InputError(
            f"more than {STRAYS:.0%} of the label {listed(lost)} lies in pieces of fewer than {SPECK} voxels, which "
            "are too small to have a shape: leave it out, or remove those pieces"
        )
    _require_surface(mask)
    if not is_sheet and label is None and level is None:
        _refuse_thin_shell(mask[bounding_box(mask)], voxel)
    if not is_sheet and _is_ragged(mask[box]) and (grey := _smoothed(mask)):
        smooth = grey.values > grey.level
        more = ["the mask is ragged: each voxel took the side of most of its neighbours"]
        drop_specks(smooth, more, keeps_small=label is not None)
        if asked is None or not lost_labels(image[box], mask[box], smooth[box], 0.5).size:
            notes.extend(more)
            return Segment(smooth, np.zeros(3, int), grey)
    return Segment(mask, np.zeros(3, int), None)


def _of_grey_values(image: Array, voxel: Array, level: float | None, is_sheet: bool, notes: list[str]) -> Segment:
    grey = thresholded(image, level, notes)
    mask = grey.values > grey.level
    if _invert_if_surrounded(mask, notes):
        grey = replace(grey, values=np.negative(grey.values, out=grey.values), level=-grey.level, unit=-grey.unit)
        grey.clipping = None
    offset = None
    if level is None and np.count_nonzero(mask) >= SPECK:
        stain = Stain(grey, voxel)
        if layer := stain.membrane(is_sheet):
            ridge = ridges(grey, layer, voxel)
            drop_specks(ridge, more := list[str]())
            if is_sheet or _encloses(ridge):
                notes.extend([*more, "fitted the middle of a stained membrane"])
                return Segment(ridge, np.zeros(3, int), grey, layer)
        if not is_sheet:
            stain.require_solid(layer is not None)
            offset = offset_of_rim(stain, notes) or offset_of_saturation(stain, notes)
        if offset:
            np.greater(grey.values, grey.level, out=mask)
        else:
            notes.append(f"took the grey level {grey.shown(grey.level):.6g}; level= (--level) gives another")
            if not is_sheet and fill_dim_cavities(grey.values, mask, stain.low, stain.low + stain.height):
                notes.append("the object holds darker bodies, which that level= would leave as cavities")
    drop_specks(mask, notes)
    _require_surface(mask)
    if grey.blur.any() and not (is_sheet or offset):
        _undo_blur(grey, mask, voxel, level is None, notes)
    return Segment(mask, np.zeros(3, int), grey, offset=offset)


def _invert_if_surrounded(mask: Array, notes: list[str]) -> bool:
    """Take the dark voxels for the object, in place, if the bright ones surround them. Return whether they do."""
    if is_surrounded := _share_of_border(mask) > 0.95 and not mask.all():
        notes.append("the bright voxels surround the dark ones: took the dark ones for the object")
        np.logical_not(mask, out=mask)
    return is_surrounded


def _require_surface(mask: Array) -> None:
    if mask.all():
        raise InputError("every voxel belongs to the object, but for specks at most, so the image holds no surface")
    if not mask.any():
        raise InputError(
            f"no piece of the object, or of what it surrounds, has {SPECK} voxels, so there are only specks: check "
            "the level (level=, --level) or the mask"
        )


def _encloses(mask: Array) -> bool:
    """Whether each piece of a membrane has an inside and an outside. One that has more sides is refused."""
    if not mask.any():
        return False
    closed = ndimage.binary_dilation(mask[bounding_box(mask, REACH)])  # noise leaves pinholes
    regions = count_pieces(closed, is_object=False)
    extra = regions - 1 - count_pieces(closed)
    if extra > 0:
        raise InputError(
            "the stain shows membranes that touch or branch, which make no single surface, even with sheet=True: "
            "segment the cells, and give the mask or label of one"
        )
    if extra < 0 and regions > 1:
        raise InputError(
            "the stain shows a membrane, and beside it pieces that enclose nothing: sheet=True (--sheet) takes them "
            "all for membranes, and a mask is taken as it is"
        )
    return extra == 0


def _refuse_thin_shell(mask: Array, voxel: Array) -> None:
    thickness = thickness_and_area(mask, voxel)[0] / voxel.min()
    if thickness < THINNEST_WALL and count_pieces(mask, is_object=False) > 1:
        raise InputError(
            f"the mask is a shell only {thickness:.1f} voxels thick: if it is a membrane, give sheet=True (--sheet) "
            "for its middle; if it is a wall, give its value as label= (--label) for both its sides"
        )


def _undo_blur(grey: Grey, mask: Array, voxel: Array, is_level_ours: bool, notes: list[str]) -> None:
    """In place, within a box round the object."""
    box = bounding_box(mask, REACH)
    if mask[box].size > LARGEST_DEBLURRED:
        notes.append("the object is too large for its blur to be undone, so one level serves throughout")
        return
    part = replace(grey, values=grey.values[box])
    part = deblurred(part, voxel, notes) if is_level_ours else unsmoothed(part)
    grey.values[box] = part.values + (grey.level - part.level)
    grey.noise = part.noise
    mask[box] = part.values > part.level
    drop_specks(mask, [])  # the same ones again


def _warn_of_few_slices(mask: Array, notes: list[str]) -> None:
    spans = [
        part.stop - part.start
        for part, size in zip(bounding_box(mask, 0), mask.shape, strict=True)
        if part.start > 0 and part.stop < size
    ]
    if spans and min(spans) < FEWEST_SLICES:
        notes.append(
            f"warning: the object spans only {min(spans)} voxels along one axis, which leaves its size in doubt by "
            "several per cent, and its curvature by more"
        )


def _is_ragged(mask: Array) -> bool:
    """Whether many voxels differ from both their neighbours along two axes, as when noise has been thresholded."""
    spikes = np.zeros(mask.shape, np.int8)
    faces = 0
    for axis in range(3):
        differs = np.diff(np.moveaxis(mask, axis, 0), axis=0)
        np.moveaxis(spikes, axis, 0)[1:-1] += differs[1:] & differs[:-1]
        faces += np.count_nonzero(differs)
    return bool(np.count_nonzero(spikes == 2) > RAGGED * faces)


def _smoothed(mask: Array) -> Grey | None:
    """With the level that keeps its volume. None for a mask of threads, which would not survive."""
    shares = ndimage.gaussian_filter(mask, 0.8, output=np.float32, mode="nearest", truncate=3)
    doubtful = np.sort(shares[(shares > 0.4) & (shares < 0.6)])[::-1]
    wanted = np.count_nonzero(mask) - np.count_nonzero(shares >= 0.6)
    return Grey(shares, float(doubtful[wanted]), RAGGED_NOISE) if 0 <= wanted < len(doubtful) else None


def _share_of_border(mask: Array) -> float:
    return float(min(np.take(mask, [0, -1], axis).mean() for axis in range(3)))
