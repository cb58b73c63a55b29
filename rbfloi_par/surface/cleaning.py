"""Merging repeated points, and dropping stray and unreferenced ones."""

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import thickness
from ..parallel.exchange import Layout
from ..parallel.partition import median
from ..parallel.world import count, say, smallest
from .nodes import Dealt, Nodes

COINCIDENT = 1e-4  # of the distance to the twelfth neighbour
ROUND_OFF = 1e-7  # of the surface's size; at the pole of a grid, all twelve neighbours are as close as that
STRAY = 5.0  # times as far from its neighbours as they are from theirs
ONE_SIDED = 0.7  # the length of the mean direction to a node's neighbours
SPARSE = 2.2  # times the median distance to the sixth neighbour; a random node gets that far once in 1e7
SCATTERED = 0.4  # the `thickness` of a node and its neighbours, above which they are no sheet


class Cleaner:
    """Removes nodes, and keeps for each input row the id of the node that stands for it, or −1."""

    def __init__(self, rows: Layout) -> None:
        self.rows = rows
        self.comm = rows.comm
        self.target = rows.rows

    def referenced(self, triangles: Array) -> Array:
        used = np.unique(triangles)
        keep = self.rows.place(used, np.ones(len(used), bool))
        if dropped := count(self.comm, ~keep):
            say(self.comm, f"dropped {dropped} points that no face uses")
        self.target[~keep] = -1
        return keep

    def merge_repeats(self, dealt: Dealt) -> Nodes:
        # Exact copies are next to each other on the curve. Thousands of them would stall a neighbour search.
        starts = np.flatnonzero(np.append(True, np.diff(dealt.points, axis=0).any(axis=1))[: len(dealt.ids)])
        by = dealt.ids[starts].repeat(np.diff(starts, append=len(dealt.ids)))
        nodes = Nodes(self._replace(dealt, by) or dealt)
        while merged := self._replace(nodes, _lowest_coincident_id(nodes)):
            nodes = Nodes(merged)
        return nodes

    def refuse_repeats(self) -> None:
        repeated = (self.target >= 0) & (self.target != self.rows.rows)
        row = int(smallest(self.comm, self.rows.rows[repeated]))
        twin = int(smallest(self.comm, self.target[self.rows.rows == row]))
        raise InputError(f"coincident (duplicate) points: row {row} repeats row {twin}; clean=True merges them")

    def drop_strays(self, nodes: Nodes, only_adrift: bool = False) -> Nodes:
        before = nodes.layout.size
        for _ in range(6):  # a stray can hide among others
            stray = adrift(nodes) if only_adrift else _outlying(nodes) | adrift(nodes)
            if not (fewer := self._replace(nodes, np.where(stray, -1, nodes.ids))):
                break
            nodes = Nodes(fewer)
        if nodes.layout.size < before:
            say(self.comm, f"dropped {before - nodes.layout.size} stray points")
        return nodes

    def _replace(self, nodes: Dealt, by: Array) -> Dealt | None:
        """The nodes that stand for themselves, or None if all do."""
        changed = by != nodes.ids
        if not count(self.comm, changed):
            return None
        local, replacement = self.rows.deliver(nodes.ids[changed], by[changed])
        self.target[local] = replacement
        while True:
            kept = self.target >= 0
            onward = self.rows.fetch(self.target, self.target[kept])
            if not count(self.comm, onward != self.target[kept]):
                return nodes.subset(~changed)
            self.target[kept] = onward


def _outlying(nodes: Nodes) -> Array:
    reach = nodes.distance_to(6)
    stray = reach > STRAY * np.sort(nodes.with_ghosts(reach)[nodes.near[:, 1:]], axis=1)[:, 4]
    # The coarse side of a graded cloud looks the same, but has neighbours all round it.
    chords = nodes.cloud.points[nodes.near[stray, 1:]] - nodes.points[stray, None]
    stray[stray] = lengths((chords / lengths(chords)[..., None]).mean(axis=1)) > ONE_SIDED
    return stray


def adrift(nodes: Nodes) -> Array:
    """Sparse nodes that form no sheet, and that no chain of neighbours leads to from a sheet."""
    reach = nodes.distance_to(6)
    is_slab = median(nodes.comm, thickness(nodes.cloud.points, nodes.near[nodes.sample()])) > SCATTERED
    loose = reach > SPARSE * (1 + is_slab) * median(nodes.comm, reach)  # loud noise has tails
    loose[loose] = thickness(nodes.cloud.points, nodes.near[loose]) > SCATTERED
    # Strays may form a sheet by chance, but not many of them together.
    firm = nodes.around(~loose).sum(axis=1) >= 9
    firm &= ~loose & (reach > STRAY**-1 * nodes.around(reach).max(axis=1))
    while count(nodes.comm, loose):
        listed = nodes.cloud.index[nodes.near[firm]].ravel()
        firm = loose & nodes.layout.place(listed, np.ones(len(listed), bool))
        if not count(nodes.comm, firm):
            break
        loose &= ~firm
    return loose


def _lowest_coincident_id(nodes: Nodes) -> Array:
    cloud = nodes.cloud
    lowest = nodes.ids.copy()
    reach = nodes.distance_to(-1)
    size = median(nodes.comm, reach) * nodes.layout.size**0.5  # which no stray can change
    limit = np.maximum(COINCIDENT * reach, ROUND_OFF * size)
    crowded = np.flatnonzero(nodes.distance_to(1) <= limit)
    near = nodes.near[crowded]
    coincides = lengths(cloud.points[near] - nodes.points[crowded, None]) <= limit[crowded, None]
    lowest[crowded] = np.where(coincides, cloud.ids[near], lowest[crowded, None]).min(axis=1)
    return lowest
