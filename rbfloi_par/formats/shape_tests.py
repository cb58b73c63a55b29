"""What a table's values say of themselves: which columns are a surface, and whether its rows are one or many."""

import numpy as np
from scipy.spatial import cKDTree

from .._types import Array
from ..geometry.neighbours import thickness

NEIGHBOURS = 20
THIN = 0.42  # the median `thickness` of such neighbourhoods is 0.7 in a solid, and 0.3 on a sphere of 100 points
CLEARLY = 0.6  # the ratio of two measures of unevenness that settles a choice


def _neighbourhoods(points: Array) -> tuple[Array, Array]:
    return cKDTree(points).query(points[:: len(points) // 500 + 1], min(NEIGHBOURS, len(points)))


def lies_on_a_surface(points: Array) -> bool:
    """Each axis is stretched to one size first, or any column of small numbers would seem to."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < NEIGHBOURS:
        return False
    points = (points - points.mean(axis=0)) / points.std(axis=0).clip(1e-300)
    return bool(np.median(thickness(points, _neighbourhoods(points)[1])) < THIN)


def likeliest_surface(candidates: list[Array]) -> int | None:
    """A smooth field beside two coordinates is a surface too, but an unevenly sampled one."""
    spreads = {
        number: np.log(_neighbourhoods(points[np.isfinite(points).all(axis=1)])[0][:, -1] + 1e-300).std()
        for number, points in enumerate(candidates)
        if lies_on_a_surface(points)
    }
    best, *others = sorted(spreads, key=lambda number: spreads[number]) or [None]  # type: ignore[list-item]
    return best if best is None or all(spreads[best] < CLEARLY * spreads[other] for other in others) else None  # type: ignore[index]


def is_a_movie(points: Array, times: Array) -> bool:
    """And not one surface with a time at each point, as of a scanner's pass or a wave's arrival."""
    values, frames = np.unique(times, return_inverse=True)
    if not 1 < len(values) <= len(times) / NEIGHBOURS or not np.isfinite(points).all():
        return False
    near = _neighbourhoods(points)[1]
    apart = abs(frames[near] - frames[near[:, :1]])
    by_chance = abs(frames[near] - frames[near[::-1, :1]]).mean() if len(values) > 2 else 0.5
    is_graded = apart.any() and apart.mean() < 0.25 * by_chance
    return not (is_graded and np.median(thickness(points, near)) < THIN / 2)
