"""Nodes whose nearest neighbours all lie along one curve: scan lines, stacked contours, the rings round a pole.

Those neighbours say nothing of the surface across the curve. Such a node looks further, and takes the nearest
node in each direction instead.
"""

import numpy as np

from .._compiled import inline, kernel
from .._types import Array
from .frames import Vector, cross, dot, offset, unit

ALONG = 0.8  # the cosine between the chord to the nearest neighbour and any other on the same curve
DISTINCT = 0.9  # the cosine between two directions that count as different
BEYOND = 2.3  # the search reaches this many times the distance to the next curve


@inline
def _direction(points: Array, stencil: Array, j: int) -> Vector:
    return unit(offset(points, stencil[0], stencil[j]))


@kernel
def on_a_curve(points: Array, near: Array) -> Array:
    flags = np.zeros(len(near), np.bool_)
    for s in range(len(near)):
        axis = _direction(points, near[s], 1)
        j = 2
        while j < near.shape[1] and abs(dot(axis, _direction(points, near[s], j))) > ALONG:
            j += 1
        flags[s] = j == near.shape[1]
    return flags


@kernel
def all_round(points: Array, candidates: Array, size: int) -> tuple[Array, Array, Array]:
    """Stencils of `size`, with the nearest candidate in each direction, filled up by the nearest others.

    Also returns whether the candidates reach far enough, and whether there are nodes on both sides of the curve.
    """
    count, width = candidates.shape
    near, chosen = np.empty((count, size), np.int32), np.empty(size, np.int64)
    enough, between = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for s in range(count):
        stencil = candidates[s]
        found = 1
        reach = np.inf
        axis = _direction(points, stencil, 1)
        side = (0.0, 0.0, 0.0)
        chosen[0] = 0
        for j in range(1, width):
            chord = offset(points, stencil[0], stencil[j])
            direction = _direction(points, stencil, j)
            if dot(chord, chord) > reach**2:
                enough[s] = True
                break
            if abs(dot(axis, direction)) <= ALONG:
                if reach == np.inf:
                    reach = BEYOND * np.sqrt(dot(chord, chord))
                    side = unit(cross(axis, direction))
                between[s] |= dot(side, unit(cross(axis, direction))) < -0.3
            is_new = found < size
            for i in range(1, found):
                is_new = is_new and dot(direction, _direction(points, stencil, chosen[i])) < DISTINCT
            if is_new:
                chosen[found] = j
                found += 1
        spare = size - found
        taken = 0
        place = 0
        for j in range(width):
            is_chosen = taken < found and chosen[taken] == j
            if is_chosen or place - taken < spare:
                near[s, place], place, taken = stencil[j], place + 1, taken + is_chosen
    return near, enough, between
