"""A front's arrival at a triangle's corner, from its arrival at the other two."""

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from .frames import dot, offset


@step
def _across(points: Array, a: int, b: int, c: int, at_b: float, at_c: float, flatter: float) -> float:
    """In the triangle's plane, the front is a circle whose centre lies `at_b` from b and `at_c` from c.

    The true front's curvature is less than that circle's by `flatter`.
    """
    side, to_a, from_c = offset(points, b, c), offset(points, b, a), offset(points, c, a)
    length = np.sqrt(dot(side, side))
    least = min(at_b + np.sqrt(dot(to_a, to_a)), at_c + np.sqrt(dot(from_c, from_c)))
    if not (max(at_b, at_c) < np.inf and abs(at_b - at_c) < length):
        return least
    x = dot(to_a, side) / length
    y = np.sqrt(max(dot(to_a, to_a) - x * x, 0.0))
    if at_b + at_c <= length:  # the edge itself is a source
        return min(least, y + min(at_b, at_c)) if 0 <= x <= length and at_b == at_c else least
    centre = (at_b**2 - at_c**2 + length**2) / (2 * length)
    depth = np.sqrt(max(at_b**2 - centre**2, 0.0))
    crossing = centre + (x - centre) * depth / max(depth + y, 1e-300)
    square = (x - centre) ** 2 + (y + depth) ** 2
    sag = flatter * crossing * (length - crossing) * (y + depth) ** 2 / square / 2
    return min(least, np.sqrt(square) + sag) if 0 <= crossing <= length else least


@kernel
def advance_front(points: Array, corners: Array, distances: Array, changed: Array, flatter: Array) -> Array:
    """New distances of the nodes that `flatter` is given for, by the corners that have a `changed` neighbour."""
    new = distances[: len(flatter)].copy()
    for i in range(len(corners)):
        a, b, c = corners[i, 0], corners[i, 1], corners[i, 2]
        if changed[b] or changed[c]:
            new[a] = min(new[a], _across(points, a, b, c, distances[b], distances[c], flatter[a]))
    return new
