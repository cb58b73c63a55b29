"""Brighter and darker bodies within an object, such as a cell's nucleus. They are given the object's own brightness."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .._types import Array
from .edge import DIM, REACH, Edge
from .pieces import bounding_box, pieces_of

PAUSE = 0.5  # of an edge's steepest slope: a rise that slows to this has reached a plateau
BRIGHTER = 1.15  # times the object's contrast, from which a body would move the level
ENCLOSED = 0.8  # the share of a body's edge that must lie within the object


def dim_bright_bodies(edge: Edge, noise: float, shown: Callable[[float], float], notes: list[str]) -> Edge | None:
    """If the `edge` rises to a body within a dimmer object, dim that body in place, and return the object's edge.

    `shown` converts a value to the image's own units.
    """
    values = edge.values
    top = max(edge.high, Edge(values, (edge.low + edge.high) / 2).high)
    ground = min(edge.low, float(np.median([np.median(np.take(values, [0, -1], axis)) for axis in range(3)])))
    foot = ground + max(DIM / 2 * (top - ground), 3 * noise)
    if not values.min() < foot < top:
        return None
    outer = Edge(values, foot)
    depths = np.arange(0, REACH, 0.5)
    profile = np.array([np.median(outer.at(depth * outer.inward)) for depth in depths])
    slopes = np.diff(profile)
    has_slowed = slopes[:-1] < PAUSE * np.maximum.accumulate(slopes)[:-1]
    ends = np.flatnonzero(has_slowed & ((slopes[1:] >= slopes[:-1]) | (slopes[:-1] <= 0)))
    if not ends.size:
        return None
    plateau = float(profile[ends[0] : ends[0] + 2].mean())
    if not 6 * noise < plateau - ground < (top - ground) / BRIGHTER:
        return None
    level, inner = (ground + plateau) / 2, (plateau + top) / 2
    rise = np.interp([level, 0.1 * ground + 0.9 * plateau], profile[: ends[0] + 1], depths[: ends[0] + 1])
    body = Edge(values, inner)
    if np.mean(body.at(-2 * np.ptp(rise) * body.inward) > level) < ENCLOSED:
        return None
    if plateau - ground < DIM * (top - ground):
        notes.append(f"a much dimmer body surrounds the object, and level={shown(level):.6g} would give that")
        return None
    notes.append(f"the object holds a brighter body, and level={shown(inner):.6g} would give that")
    np.putmask(values, values > plateau + 3 * noise, plateau)
    return Edge(values, level)


def fill_dim_cavities(values: Array, mask: Array, low: float, high: float) -> int:
    """Add to the object, in place, the cavities that are clearly brighter than the background. Return their number."""
    box = bounding_box(mask)
    pieces, sizes = pieces_of(mask[box], is_object=False)
    sizes[np.concatenate([[0], *(np.take(pieces, [0, -1], axis).ravel() for axis in range(3))])] = 0
    if not (cavities := np.flatnonzero(sizes)).size:
        return 0
    is_cavity = (sizes > 0)[pieces]
    floors = ndimage.labeled_comprehension(
        values[box][is_cavity], pieces[is_cavity], cavities, lambda part: np.quantile(part, 0.25), float, 0
    )
    stained = cavities[floors > low + DIM * (high - low)]
    filled = np.isin(pieces, stained)
    mask[box] |= filled
    values[box][filled] = high
    return len(stained)
