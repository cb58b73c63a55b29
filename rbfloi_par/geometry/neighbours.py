"""Exact nearest neighbours, with ties broken by node id, and neighbours on a node's own sheet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.lanes import LANES, if_greater, load, lowest, spread
from ..dense.padded import zero_rows
from .frames import Vector, dot, offset, row
from .sweep import nested_boxes, sweep

SHEET_SEARCH = 3  # a search for k nodes on one sheet looks at this many times k


def chunks(count: int, size: int = 16_384) -> Iterator[slice]:
    """Slices that keep temporary per-neighbour arrays small."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def chunks_of_width(count: int, width: int) -> Iterator[slice]:
    """The same for rows of many neighbours."""
    return chunks(count, max(2**19 // width, 1))


def thickness(points: Array, stencils: Array) -> Array:
    """Each stencil's least spread over its middle one: 0 for a flat sheet, and near 1 for a ball."""
    spread = points[stencils] - points[stencils].mean(axis=1, keepdims=True)
    variances = np.linalg.eigvalsh(spread.transpose(0, 2, 1) @ spread).clip(1e-300)
    return np.sqrt(variances[:, 0] / variances[:, 1])


@dataclass
class Cloud:
    """A rank's own nodes, followed by its halo. `index` is each one's row in the global matrices."""

    points: Array
    normals: Array
    ids: Array
    index: Array
    owned: int
    doubled: bool = False  # copies of a point, on the banks of a slit, come last among its neighbours
    set_normals: Callable[[], None] | None = None  # if they are left until they are first read

    def __getattr__(self, name: str) -> Any:
        if name != "normals" or self.set_normals is None:
            raise AttributeError(name)
        self.set_normals()
        return vars(self)[name]

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.points, leafsize=24, balanced_tree=False, compact_nodes=False)

    @cached_property
    def boxes(self) -> Array:
        return nested_boxes(self.points)

    def places(self, rows: Array, start: int) -> Array:
        """Where these global rows are in the cloud, whose owned rows begin at `start`."""
        places = rows - start
        in_halo = (places < 0) | (places >= self.owned)
        places[in_halo] = self.owned + np.searchsorted(self.index[self.owned :], rows[in_halo])
        return places

    def nearest(self, nodes: Array, k: int, spare: int = 3) -> Array:
        """The k nearest nodes of each of `nodes`, itself first."""
        width = min(k + spare + 4 * self.doubled, len(self.points))
        if len(nodes) == 0:
            return np.empty((0, k), np.int32)
        distance, found = sweep(self.points, self.boxes, np.ascontiguousarray(nodes, np.int64), width)
        if (left := found[:, 0] < 0).any():
            distance[left], found[left] = self.tree.query(self.points[nodes[left]], np.arange(1, width + 1))
        if self.doubled:
            is_copy = (distance == 0) & (found != nodes[:, None])
            distance = np.where(is_copy, 2 * distance[:, -1:], distance)
            order = np.argsort(distance, axis=1, kind="stable")
            distance, found = np.take_along_axis(distance, order, 1), np.take_along_axis(found, order, 1)
        neighbours, tie_goes_on = _break_ties(distance, found, self.ids, k)
        if width < len(self.points) and tie_goes_on.any():
            neighbours[tie_goes_on] = self.nearest(nodes[tie_goes_on], k, 4 * spare)
        return neighbours

    def on_sheet(self, nodes: Array, k: int, slack: float) -> tuple[Array, Array]:
        """The k nearest nodes on each node's own sheet, and whether that many were found.

        `slack` is the height, in node spacings, by which a neighbour may miss the sheet. Below 1 it is a ceiling,
        of which only as much is used as the local noise calls for.
        """
        neighbours, complete = self.keep_sheet(self.nearest(nodes, k), slack)
        for width in (k + k // 3 + 2, SHEET_SEARCH * k):
            if len(again := np.flatnonzero(~complete)):
                wider = self.nearest(nodes[again], min(width, len(self.points)))
                neighbours[again], complete[again] = _keep_sheet(self.points, self.normals, wider, k, slack)
        return neighbours, complete

    def keep_sheet(self, candidates: Array, slack: float) -> tuple[Array, Array]:
        """Each row less the nodes on other sheets, padded with its first node; and whether it lost none."""
        return _keep_sheet(self.points, self.normals, candidates, candidates.shape[1], slack)


@kernel
def _break_ties(distance: Array, found: Array, ids: Array, k: int) -> tuple[Array, Array]:
    """Order by distance, to seven digits, and then by id. Flags rows whose k-th tie may go on unseen."""
    count, width = found.shape
    neighbours, tie_goes_on = np.empty((count, k), np.int32), np.empty(count, np.bool_)
    level = np.empty(width, np.int64)
    for i in range(count):
        scale = 9_999_991 / distance[i, k - 1] if distance[i, k - 1] > 0 else 1e300
        for j in range(width):
            level[j] = 0 if distance[i, j] == 0 else int(min(distance[i, j] * scale, 1e18) + 1.318)
            node = found[i, j]
            place = j
            while place > 0 and level[place - 1] == level[j] and ids[found[i, place - 1]] > ids[node]:
                found[i, place] = found[i, place - 1]
                place -= 1
            found[i, place] = node
        for j in range(k):
            neighbours[i, j] = found[i, j]
        tie_goes_on[i] = level[width - 1] == level[k - 1] > 0
    return neighbours, tie_goes_on


@inline
def _miss(points: Array, normals: Array, i: int, j: int) -> float:
    """On one smooth sheet a chord is normal to the sum of its ends' normals, to third order in its length.

    A node on another sheet misses that by the gap.
    """
    chord = offset(points, i, j)
    return abs(dot(chord, row(normals, i)) + dot(chord, row(normals, j))) / 2


@step
def _noise(points: Array, normals: Array, candidates: Array) -> float:
    """The fourth smallest miss among the twelve nearest, which a second sheet does not raise."""
    a = b = c = d = np.inf
    for j in candidates[1:13]:
        miss = _miss(points, normals, candidates[0], j)
        a, b, c, d = min(a, miss), min(b, max(a, miss)), min(c, max(b, miss)), min(d, max(c, miss))
    return d


@inline
def _closest(sheet: Array, count: int, point: Vector) -> int:
    """Return the place of the point's nearest in the `sheet` [axis, place], whose unused places are far away."""
    least, found = spread(np.inf), spread(0.0)
    for j in range(0, count, LANES):
        x, y, z = load(sheet, 0, j) - point[0], load(sheet, 1, j) - point[1], load(sheet, 2, j) - point[2]
        square = (x * x + y * y + z * z) * (1.0 + 1e-7 * load(sheet, 3, j))  # a tie goes to the earlier
        found = if_greater(least, square, load(sheet, 3, j), found)
        least = if_greater(least, square, square, least)
    return int(lowest(if_greater(least, spread(lowest(least)), spread(np.inf), found)))


@inline
def _continues(points: Array, normals: Array, closest: int, j: int, allowed: float) -> bool:
    """Whether j follows on from the closest node of the sheet so far. The more they bend, the more it may miss."""
    least = dot(offset(points, closest, j), offset(points, closest, j))
    bend = np.sqrt(least * max(2 - 2 * dot(row(normals, closest), row(normals, j)), 0.0))
    return _miss(points, normals, closest, j) <= allowed + 0.35 * bend


@kernel
def _keep_sheet(points: Array, normals: Array, candidates: Array, k: int, slack: float) -> tuple[Array, Array]:
    neighbours, complete = np.empty((len(candidates), k), np.int32), np.empty(len(candidates), np.bool_)
    sheet = zero_rows(4, k)
    for place in range(sheet.shape[1]):
        sheet[3, place] = place
    for s in range(len(candidates)):
        i = candidates[s, 0]
        count = 0
        sixth = offset(points, i, candidates[s, min(6, k - 1)])
        spacing = np.sqrt(dot(sixth, sixth))
        allowed = slack * spacing
        if slack < 1:
            allowed = min(allowed, max(0.12 * spacing, 8 * _noise(points, normals, candidates[s])))
        for place in range(sheet.shape[1]):
            sheet[0, place] = np.inf
        for j in candidates[s]:
            if count == k:
                break
            if dot(row(normals, i), row(normals, j)) <= -0.5:
                continue
            if (
                count == 0
                or _miss(points, normals, i, j) <= allowed
                or _continues(points, normals, neighbours[s, _closest(sheet, count, row(points, j))], j, allowed)
            ):
                neighbours[s, count] = j
                sheet[0, count], sheet[1, count], sheet[2, count] = row(points, j)
                count += 1
        complete[s] = count == k
        for j in range(count, k):
            neighbours[s, j] = i
    return neighbours, complete
