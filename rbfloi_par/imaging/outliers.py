"""Hot and dead pixels: alone, in small clusters, or in every slice as a camera makes them."""

import numpy as np
from scipy import ndimage

from .._types import Array
from .pieces import SPECK, bounding_box, pieces_of

MOST = 0.05  # of the voxels: more are no faults of the detector
SHARP = 0.05  # of a piece's excess, in the voxels beside it: voxels that are partly filled alone give twice as much


def faults_among(
    values: Array, is_odd: Array, plateau: float, sign: int, is_peak: bool = False
) -> tuple[Array, Array] | None:
    """Return the indices of the odd voxels that are faults, and the sizes of their pieces; or None if there are none.

    The odd voxels lie above the plateau, or below it if `sign` is -1. A piece of them is a fault if it is a speck, or
    if it has no blur, which all that came through the optics has. With `is_peak`, a speck may be the mere top of
    something larger, and counts only if the values beside it have fallen half way to the plateau.
    """
    if not 0 < np.count_nonzero(is_odd) < MOST * is_odd.size:
        return None
    box = bounding_box(is_odd)
    pieces, sizes = pieces_of(is_odd[box])
    index = np.argwhere(is_odd[box])
    which = pieces[tuple(index.T)]
    index += [part.start for part in box]
    around = _neighbours(index, values.shape)
    is_beside = ~is_odd[around]
    own, beside, numbers = (
        np.bincount(which, part)
        for part in (values[tuple(index.T)], (values[around] * is_beside).sum(axis=0), is_beside.sum(axis=0))
    )
    shares = np.where(sizes < SPECK, 0.5 if is_peak else 1, SHARP)
    is_fault = (sign * (beside / numbers.clip(1) - plateau) < shares * sign * (own / sizes.clip(1) - plateau))[which]
    return (index[is_fault], sizes[which[is_fault]]) if is_fault.any() else None


def fill_in(values: Array, index: Array) -> None:
    """Give these voxels the median of their other neighbours, in place, from the outside of each cluster inward."""
    values[tuple(index.T)] = np.nan
    while len(index):
        around = values[_neighbours(index, values.shape)]
        is_ready = ~np.isnan(around).all(axis=0)
        values[tuple(index[is_ready].T)] = np.nanmedian(around[:, is_ready], axis=0)
        index = index[~is_ready]


def _neighbours(index: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    offsets = np.argwhere(ndimage.generate_binary_structure(3, 1)) - 1
    return tuple((index[:, None] + offsets).clip(0, np.array(shape) - 1).T)
