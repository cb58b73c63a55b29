"""The connected pieces of a mask, and the specks among them."""

import numpy as np
from scipy import ndimage

from .._types import Array

SPECK = 30  # voxels
SMALL = 0.01  # of the largest piece's voxels


def bounding_box(mask: Array, margin: int = 2) -> tuple[slice, ...]:
    spans = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(span[0] - margin, 0), span[-1] + margin + 1) for span in spans)


def pieces_of(mask: Array, is_object: bool = True) -> tuple[Array, Array]:
    """Number the pieces of the object, or of the background, from 1, and count the voxels that have each number.

    Voxels of the object join across edges and the others only across faces, as in the surface that is drawn.
    """
    joins = ndimage.generate_binary_structure(3, 2 if is_object else 1)
    pieces, number = ndimage.label(mask if is_object else ~mask, joins)
    sizes = np.zeros(number + 1, np.int64)
    for plane in pieces:  # all at once would make a copy of twice the size
        sizes += np.bincount(plane.ravel(), minlength=number + 1)
    return pieces, sizes


def count_pieces(mask: Array, is_object: bool = True) -> int:
    """Count the pieces of the object, or of the background, that are no specks."""
    return int(np.count_nonzero(pieces_of(mask, is_object)[1][1:] >= SPECK))


def drop_specks(mask: Array, notes: list[str], keeps_small: bool = False) -> None:
    """Drop specks and fill small cavities, in place. `keeps_small` spares pieces that are small only beside another."""
    for is_object, text in ((True, "dropped {} specks"), (False, "filled {} small cavities")):
        if not mask.any():
            return
        part = mask[bounding_box(mask)]
        pieces, sizes = pieces_of(part, is_object)
        if is_object:
            is_small = sizes < max(SPECK, SMALL * sizes[1:].max() * (not keeps_small))
        else:
            is_small = sizes < max(SPECK, SMALL * sizes[0])
            outside = np.concatenate([np.take(pieces, [0, -1], axis).ravel() for axis in range(3)])
            is_small[outside] = sizes[outside] < SPECK  # a corner of the image may be all that is seen of the outside
        is_small[0] = False
        if is_small.any():
            notes.append(f"{text.format(is_small.sum())}, of up to {sizes[is_small].max()} voxels")
            for plane, numbers in zip(part, pieces, strict=True):
                plane[is_small[numbers]] = not is_object
        del pieces
