"""The fewest even nodes that hold every piece of a surface, however small or thin."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from .._types import Array
from .pieces import pieces_of

NODES_A_PIECE = 100  # among several; a ball then has its area to 3%, and with 60 to 7%
COARSEST = 0.75  # the spacing over a piece's mean thickness; from about 1, plates and threads crumple


@dataclass
class Need:
    """The whole surface needs so many `nodes`, for the sake of the piece that has a voxel at the index `place`."""

    nodes: int
    place: Array


def need_of_sheet(mask: Array) -> Need:
    """Return the need of the smallest piece of a membrane."""
    pieces, sizes = pieces_of(mask)
    place = np.unravel_index(np.argmax(pieces == 1 + sizes[1:].argmin()), mask.shape)
    return Need(int(NODES_A_PIECE * sizes[1:].sum() / sizes[1:].min()) * (len(sizes) > 2), np.array(place))


def need_of_contour(mask: Array, points: Array, triangles: Array, voxel: Array) -> Need:
    """Return the greatest need among the pieces of a mask and of its mesh, whose points are indices."""
    a, b, c = (points * voxel)[triangles].swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    first = triangles[:, 0]
    sides = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    number, shells = connected_components(coo_matrix((np.ones(triangles.size), sides), shape=(len(points),) * 2))
    densities = NODES_A_PIECE * (number > 1) / np.bincount(shells[first], areas)[shells[first]]
    pieces, sizes = pieces_of(mask)
    before, after = (rounded(points[first]).astype(int) for rounded in (np.floor, np.ceil))
    inside = np.where(mask[tuple(before.T)][:, None], before, after)
    which = pieces[tuple(inside.T)]
    thicknesses = 2 * sizes[which] * voxel.prod() / np.bincount(which, areas)[which]
    densities = np.maximum(densities, (COARSEST * thicknesses) ** -2.0) * (which > 0)
    return Need(int(densities.max() * areas.sum()), inside[densities.argmax()])
