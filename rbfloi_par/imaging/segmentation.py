"""Which voxels are the object: those of a mask, of one label, or above a level; without specks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._errors import InputError, other_constructor
from .._types import Array
from .deblurring import deblurred, unsmoothed
from .levels import REACH, SAMPLE, Grey, thresholded

SPECK = 30  # voxels
SMALL = 0.01  # of the largest piece's voxels
RAGGED = 0.01  # spikes to each face of the mask
RAGGED_NOISE = 0.1  # that smoothing leaves of them
LARGEST_DEBLURRED = 2**24  # voxels in the object's box; in a larger one the blur is far finer than the nodes
FEWEST_SLICES = 6
MOST_LISTED = 20  # labels in a message


@dataclass
class Segment:
    """A box of the image, which begins at the index `start`. `grey` is None for a mask."""

    mask: Array
    start: Array
    grey: Grey | None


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


def segment(image: Array, level: float | None, label: Any, is_thin: bool, notes: list[str]) -> Segment:
    if level is not None and label is not None:
        raise InputError("give either a level or a label, not both")
    if image.dtype.kind == "f" and not np.isfinite(image.sum(dtype=float)):
        is_known = np.isfinite(image)
        notes.append(f"took {image.size - np.count_nonzero(is_known)} voxels without a finite value for background")
        image = np.where(is_known, image, image.min(where=is_known, initial=np.finfo(image.dtype).max))
    grey = None
    if label is not None or _is_labelled(image):
        mask = _labelled(image, level, label)
    else:
        grey = thresholded(image, level)
        mask = grey.values > grey.level
        if level is None:
            notes.append(f"took the grey level {grey.level:.4g}; level= (--level) gives another")
    if mask.all():
        raise InputError("every voxel belongs to the object, so the image holds no surface")
    if _share_of_border(mask) > 0.95:
        notes.append("the bright voxels surround the dark ones: took the dark ones for the object")
        np.logical_not(mask, out=mask)
        grey = grey and replace(grey, values=np.negative(grey.values, out=grey.values), level=-grey.level)
    drop_specks(mask, notes)
    if grey and grey.blur.any() and not is_thin:
        _undo_blur(grey, mask, level is None, notes)
    if grey is None and not is_thin and _is_ragged(mask[_box(mask)]) and (grey := _smoothed(mask)):
        mask = grey.values > grey.level
        notes.append("the mask is ragged: each voxel took the side of most of its neighbours")
        drop_specks(mask, notes)
    if not is_thin:
        _warn_of_few_slices(mask, notes)
    box = _box(mask)
    if grey:
        grey.values = grey.values[box].copy()
    return Segment(mask[box].copy(), np.array([part.start for part in box]), grey)


def _undo_blur(grey: Grey, mask: Array, is_level_ours: bool, notes: list[str]) -> None:
    """In place, within a box round the object."""
    box = _box(mask, REACH)
    if mask[box].size > LARGEST_DEBLURRED:
        notes.append("the object is too large for its blur to be undone, so one level serves throughout")
        return
    part = replace(grey, values=grey.values[box])
    part = deblurred(part, notes) if is_level_ours else unsmoothed(part)
    grey.values[box] = part.values + (grey.level - part.level)
    grey.noise = part.noise
    mask[box] = part.values > part.level
    drop_specks(mask, [])  # the same ones again


def _warn_of_few_slices(mask: Array, notes: list[str]) -> None:
    spans = [
        part.stop - part.start
        for part, size in zip(_box(mask, 0), mask.shape, strict=True)
        if part.start > 0 and part.stop < size
    ]
    if spans and min(spans) < FEWEST_SLICES:
        notes.append(
            f"warning: the object spans only {min(spans)} voxels along one axis, which leaves its size in doubt by "
            "several per cent, and its curvature by more"
        )


def _is_labelled(image: Array) -> bool:
    """Most labels fill regions. Most grey values stand beside others."""
    varied = np.flatnonzero(image.min(axis=(1, 2)) < image.max(axis=(1, 2)))
    if not len(varied):
        return True
    number = int(np.clip(SAMPLE // image[0].size, 3, 16))
    planes = image[varied[np.linspace(0, len(varied) - 1, number).astype(int)]]
    values, which = np.unique(planes, return_inverse=True)
    which = which.reshape(planes.shape)
    repeats = np.zeros(planes.shape, bool)
    repeats[:, :, 1:] = which[:, :, 1:] == which[:, :, :-1]
    shares = np.bincount(which.ravel(), repeats.ravel()) / np.bincount(which.ravel())
    return len(values) == 2 or bool(np.median(shares) > 0.5)


def _labelled(image: Array, level: float | None, label: Any) -> Array:
    if level is not None:
        mask = image > level
    elif label is not None:
        mask = np.isin(image, label) if np.ndim(label) else image == label
    else:
        lowest = image.min()
        mask = image > lowest
        mask = mask if image.min(where=mask, initial=image.max()) == image.max() else np.zeros(1, bool)
    if mask.any():
        return np.asarray(mask)
    values = np.unique(np.concatenate([np.unique(plane) for plane in image])).tolist()
    if len(values) == 1:
        raise InputError(f"the image is empty: every voxel is {values[0]:g}")
    if level is not None:
        raise InputError(f"no voxel is above the level {level:g}: they run from {values[0]:g} to {values[-1]:g}")
    labels = [f"{value:.10g}" for value in values if value != 0]
    listed = ", ".join(labels[:MOST_LISTED]) + f" and {len(labels) - MOST_LISTED} more" * (len(labels) > MOST_LISTED)
    if label is not None:
        raise InputError(f"no voxel has the label {label}: the image has {listed}")
    raise InputError(
        f"the image has the labels {listed}: choose with label= (--label), or all above a level= (--level)"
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


def drop_specks(mask: Array, notes: list[str]) -> None:
    """In place, and small cavities too. Voxels of the object join across edges, as in the surface that is drawn."""
    for is_object, joins, text in ((True, 2, "dropped {} specks"), (False, 1, "filled {} small cavities")):
        part = mask[_box(mask)]
        pieces, number = ndimage.label(part if is_object else ~part, ndimage.generate_binary_structure(3, joins))
        sizes = np.zeros(number + 1, np.int64)
        for plane in pieces:  # all at once would make a copy of twice the size
            sizes += np.bincount(plane.ravel(), minlength=number + 1)
        largest = sizes[1:].max() if is_object else sizes[0]
        is_small = (sizes < max(SPECK, SMALL * largest)) & (sizes < sizes[1:].max(initial=0))
        is_small[0] = False
        if not is_object:  # a corner of the image may be all that is seen of the outside
            outside = np.concatenate([np.take(pieces, [0, -1], axis).ravel() for axis in range(3)])
            is_small[outside] &= sizes[outside] < SPECK
        if is_small.any():
            notes.append(f"{text.format(is_small.sum())}, of up to {sizes[is_small].max()} voxels")
            for plane, numbers in zip(part, pieces, strict=True):
                plane[is_small[numbers]] = not is_object
        del pieces


def _box(mask: Array, margin: int = 2) -> tuple[slice, ...]:
    spans = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(span[0] - margin, 0), span[-1] + margin + 1) for span in spans)
