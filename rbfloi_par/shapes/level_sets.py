"""Quasi-uniform nodes on the zero set of a function.

Grid cells near the surface are refined until they are smaller than the node spacing. Exactly n of them
are drawn at equal steps of area along the curve, and these nodes then repel each other on the surface.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots, lengths, tangential_part
from ..geometry.neighbours import chunks
from ..geometry.noise import uniform
from ..parallel.exchange import Layout, Lookup
from ..parallel.partition import partition
from ..parallel.phases import phase
from ..parallel.world import Comm, communicator, count, exact_sum, together
from ..surface import Surface
from ..surface.nodes import Dealt, Nodes, deal
from .parametric import node_count

Field = Callable[[Array], Any]

_FIRST_GRID = 40
_OCTANTS = np.array(list(itertools.product((-0.25, 0.25), repeat=3)))
_DIFFERENCES = ((1, 3 / 4), (2, -3 / 20), (3, 1 / 60))  # central, of sixth order


class _LevelSet:
    def __init__(self, function: Field, gradient: Field | None, size: float) -> None:
        self.function = function
        self.given_gradient = gradient
        self.size = size

    def value(self, x: Array) -> Array:
        values = np.asarray(self.function(x))
        if values.shape != (len(x),):
            raise InputError(f"the function must map points {x.shape} to values {(len(x),)}, not {values.shape}")
        return values

    def gradient(self, x: Array) -> Array:
        if self.given_gradient is not None:
            slopes = np.asarray(self.given_gradient(x), dtype=float)
            if slopes.shape != x.shape:
                raise InputError(f"the gradient must have the points' shape {x.shape}, not {slopes.shape}")
            return slopes
        slopes = np.zeros_like(x)
        h = 3e-4 * self.size
        for (axis, step), (k, weight) in itertools.product(enumerate(h * np.eye(3)), _DIFFERENCES):
            slopes[:, axis] += weight / h * (self.value(x + k * step) - self.value(x - k * step))
        return slopes

    def project(self, x: Array, steps: int, longest: float) -> tuple[Array, Array, Array]:
        """Newton steps towards the surface. Also the unit normals, and the length of the last step."""
        for _ in range(steps):
            slopes = self.gradient(x)
            normals = slopes / lengths(slopes)[:, None]
            distance = self.value(x) / lengths(slopes)
            x = x - distance.clip(-longest, longest)[:, None] * normals
        return x, normals, abs(distance)


def implicit(function: Field, n: int, bounds: Any, *, gradient: Field | None = None, comm: Comm = None) -> Surface:
    """Exactly n nodes on the closed surface `function(x)` = 0, where x has shape (m, 3).

    `bounds` is a box that holds it: (low, high), each a number or three. Normals point to where the function
    is positive. Without `gradient` they come from differences, good to about twelve digits.
    """
    comm = communicator(comm)
    n = node_count(n, comm)
    try:
        low, high = (np.broadcast_to(np.asarray(corner, dtype=float), 3) for corner in bounds)
    except (TypeError, ValueError):
        raise InputError(f"bounds must be (low, high), each a number or three, not {bounds!r}") from None
    if not (np.isfinite(high - low) & (low < high)).all():
        raise InputError(f"bounds must be finite, with low below high, not {bounds!r}")
    level_set = _LevelSet(function, gradient, float((high - low).max()))
    with phase("surface"), np.errstate(divide="ignore", invalid="ignore"):
        candidates, areas, spacing = _candidates(comm, level_set, low, high, n)
        points, ids = _draw(comm, candidates, areas, n)
        del candidates, areas
        nodes = _relax(comm, level_set, points, ids, spacing)
        with together(comm):
            points, normals, miss = level_set.project(nodes.points, 8, spacing)
            if not (miss < 1e-6 * spacing).all():
                raise InputError(
                    "nodes do not settle on the surface: is the function smooth, with a non-zero gradient?"
                )
            if ((points < low - spacing) | (points > high + spacing)).any():
                raise InputError("the surface leaves the bounds: widen them until they hold all of it")
        rows = Layout.even(comm, n)
        points, normals = rows.place(nodes.ids, points), rows.place(nodes.ids, normals)
        del nodes
    return Surface.from_parts(points, normals, comm=comm)


def _candidates(comm: Comm, level_set: _LevelSet, low: Array, high: Array, n: int) -> tuple[Array, Array, float]:
    """Cell centres near the surface, each one's share of the area, and the spacing of n nodes."""
    cell = level_set.size / _FIRST_GRID
    shape = tuple(int(cells) + 2 for cells in (high - low) / cell)
    index = np.arange(comm.rank, np.prod(shape), comm.size)
    centres = low + cell * (np.stack(np.unravel_index(index, shape), axis=1) - [0.13, 0.29, 0.41])
    for _ in range(24):
        with together(comm):
            distance = abs(level_set.value(centres)) / lengths(level_set.gradient(centres)) / cell
        centres = centres[distance < 1.5]
        distance = distance[distance < 1.5]
        areas = (1 - distance).clip(0) * cell**2  # hats along the normal add up to one
        if not count(comm, areas):
            break
        spacing = (exact_sum(comm, areas) / n) ** 0.5
        if cell < 0.9 * spacing:
            with together(comm):
                points, _, miss = level_set.project(centres[areas > 0], 4, cell)
            settled = miss < 0.05 * cell
            if count(comm, settled) < n:
                break
            return points[settled], areas[areas > 0][settled] / cell**2, spacing
        centres = (centres[:, None] + cell * _OCTANTS).reshape(-1, 3)
        cell = cell / 2
    raise InputError("found no surface within the bounds: the function must change sign there")


def _draw(comm: Comm, candidates: Array, areas: Array, n: int) -> tuple[Array, Array]:
    """n points at equal steps of area along the curve, and their numbers. Integers keep the choice exact."""
    ticks = np.ceil(areas * 2**10).astype(np.int64)
    layout, rows = partition(comm, candidates, ticks)
    candidates, ticks = layout.place(rows, candidates), layout.place(rows, ticks)
    passed = Layout(comm, int(ticks.sum()))
    drawn = ((passed.start + np.append(0, np.cumsum(ticks))) / passed.size * n + 0.5).astype(np.int64)
    return candidates.repeat(np.diff(drawn), axis=0), np.arange(drawn[0], drawn[-1])


def _relax(comm: Comm, level_set: _LevelSet, points: Array, ids: Array, spacing: float) -> Dealt:
    points = points + 0.2 * spacing * (np.stack([uniform(ids, axis) for axis in range(3)], axis=1) - 0.5)
    for sweeps in (2, 3, 5, 8, 12):
        with together(comm):
            points, normals, _ = level_set.project(points, 2, spacing)
        nodes = Nodes(deal(comm, points, normals, ids))
        near = Lookup(nodes.layout, nodes.cloud.index[nodes.near[:, 1:]])
        points = nodes.points
        normals = nodes.normals
        ids = nodes.ids
        for _ in range(sweeps):
            others = near.extend(points)
            push = np.empty_like(points)
            for part in chunks(len(points), 4096):
                chords = points[part, None] - others[near.places[part]]
                push[part] = np.einsum("ijk,ij->ik", chords, (1.35 * spacing / lengths(chords) - 1).clip(0))
            with together(comm):
                moved = points + 0.3 * tangential_part(normals, push)
                points, normals, _ = level_set.project(moved, 1, spacing)
                if not np.isfinite(points).all():
                    raise InputError(
                        "the function or its gradient is not finite, or the gradient is zero, on the surface"
                    )
    return Dealt(nodes.layout, points, normals, ids)


def cyclide(n: int, *, comm: Comm = None) -> Surface:
    """Dupin's ring cyclide, with the constants of Lehto, Shankar and Wright (2017)."""
    a = 2.0
    b = 1.9
    c = 0.39**0.5
    d = 1.0

    def function(x: Array) -> Array:
        return (dots(x, x) - d * d + b * b) ** 2 - 4 * (a * x[:, 0] + c * d) ** 2 - 4 * (b * x[:, 1]) ** 2

    def gradient(x: Array) -> Array:
        planar = np.stack([a * (a * x[:, 0] + c * d), b * b * x[:, 1], 0 * x[:, 2]], axis=1)
        return 4 * (dots(x, x) - d * d + b * b)[:, None] * x - 8 * planar

    return implicit(function, n, ([-3.8, -3.4, -1.8], [3.8, 3.4, 1.8]), gradient=gradient, comm=comm)


def double_torus(n: int, *, comm: Comm = None) -> Surface:
    """(x²(1 − x²) − y²)² + z²/2 = 1/40, of genus 2."""

    def eight(x: Array) -> Array:
        return x[:, 0] ** 2 * (1 - x[:, 0] ** 2) - x[:, 1] ** 2

    def function(x: Array) -> Array:
        return eight(x) ** 2 + x[:, 2] ** 2 / 2 - 1 / 40

    def gradient(x: Array) -> Array:
        return np.stack([4 * eight(x) * x[:, 0] * (1 - 2 * x[:, 0] ** 2), -4 * eight(x) * x[:, 1], x[:, 2]], axis=1)

    return implicit(function, n, ([-1.15, -0.7, -0.3], [1.15, 0.7, 0.3]), gradient=gradient, comm=comm)
