"""Images whose values are labels: how to tell them from grey values, and the voxels of those that were asked for."""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._types import Array
from .levels import SAMPLE

Labels = float | Sequence[float] | Array

MOST_LISTED = 20  # labels in a message


def is_labelled(image: Array) -> bool:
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


def labelled(image: Array, level: float | None, label: Labels | None) -> Array:
    """Return the mask of the voxels with these labels, or above the level, or with the higher of two values."""
    missing = np.empty(0)
    if level is not None:
        mask = image > level
    elif label is not None:
        mask = np.isin(image, label) if np.ndim(label) else image == label
        missing = np.setdiff1d(label, image[mask]) if np.size(label) > 1 else missing
    else:
        lowest = image.min()
        mask = image > lowest
        mask = mask if image.min(where=mask, initial=image.max()) == image.max() else np.zeros(1, bool)
    if mask.any() and not missing.size:
        return np.asarray(mask)
    values = np.unique(np.concatenate([np.unique(plane) for plane in image]))
    if len(values) == 1:
        raise InputError(f"the image is empty: every voxel is {values[0]:g}")
    if level is not None:
        raise InputError(f"no voxel is above the level {level:g}: they run from {values[0]:g} to {values[-1]:g}")
    present = listed(values[values != 0])
    if label is not None:
        raise InputError(f"no voxel has the label {listed(np.setdiff1d(label, values))}: the image has {present}")
    raise InputError(
        f"the image has the labels {present}: choose with label= (--label), or all above a level= (--level)"
    )


def lost_labels(image: Array, asked: Array, kept: Array, share: float) -> Array:
    """Return the labels of which more than this share of the voxels that were `asked` for is not `kept`."""
    labels, losses = np.unique(image[asked & ~kept], return_counts=True)
    if not labels.size:
        return labels
    present, totals = np.unique(image[asked], return_counts=True)
    return np.asarray(labels[losses > share * totals[np.searchsorted(present, labels)]])


def labels_near(image: Array, label: Labels, place: Array, reach: int) -> Array:
    """Return those of the labels that lie within so many voxels of a place."""
    box = tuple(slice(max(index - reach, 0), index + reach + 1) for index in place.round().astype(int))
    return np.intersect1d(image[box], label)


def listed(labels: Array) -> str:
    """Write labels for a message."""
    shown = ", ".join(f"{label:.10g}" for label in labels[:MOST_LISTED].tolist())
    return shown + f" and {len(labels) - MOST_LISTED} more" * (len(labels) > MOST_LISTED)
