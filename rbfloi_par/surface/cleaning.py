"""Merging repeated points, and dropping stray and unreferenced ones."""

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.exchange import Layout
from ..parallel.world import count, say, smallest
from .nodes import Nodes

COINCIDENT = 1e-4  # of the distance to the twelfth neighbour
STRAY = 5.0  # times as far from its neighbours as they are from theirs


class Cleaner:
    """Removes nodes, and keeps for each input row the id of the node that stands for it, or −1."""

    def __init__(self, rows: Layout, allowed: bool) -> None:
        self.rows, self.comm, self.allowed = rows, rows.comm, allowed
        self.target = rows.rows

    def referenced(self, triangles: Array) -> Array:
        used = np.unique(triangles)
        keep = self.rows.place(used, np.ones(len(used), bool))
        if dropped := count(self.comm, ~keep):
            say(self.comm, f"dropped {dropped} points that no face uses")
        self.target[~keep] = -1
        return keep

    def merge_repeats(self, nodes: Nodes) -> Nodes:
        before = nodes.layout.size
        # Exact copies are next to each other on the curve. Thousands of them would stall a neighbour search.
        starts = np.flatnonzero(np.append(True, np.diff(nodes.points, axis=0).any(axis=1))[: len(nodes.ids)])
        nodes = self._replace(nodes, nodes.ids[starts].repeat(np.diff(starts, append=len(nodes.ids))))
        while (merged := self._replace(nodes, _lowest_coincident_id(nodes))) is not nodes:
            nodes = merged
        if nodes.layout.size < before:
            say(self.comm, f"merged {before - nodes.layout.size} repeated points")
        return nodes

    def drop_strays(self, nodes: Nodes) -> Nodes:
        before = nodes.layout.size
        for _ in range(3):  # a stray can hide among others
            reach = nodes.distance_to(6)
            stray = reach > STRAY * np.sort(nodes.with_ghosts(reach)[nodes.near[:, 1:]], axis=1)[:, 4]
            # The coarse side of a graded cloud looks the same, but has neighbours all round it.
            chords = nodes.cloud().points[nodes.near[stray, 1:]] - nodes.points[stray, None]
            stray[stray] = lengths((chords / lengths(chords)[..., None]).mean(axis=1)) > 0.7
            if not count(self.comm, stray):
                break
            nodes = self._replace(nodes, np.where(stray, -1, nodes.ids))
        if nodes.layout.size < before:
            say(self.comm, f"dropped {before - nodes.layout.size} stray points")
        return nodes

    def _replace(self, nodes: Nodes, by: Array) -> Nodes:
        changed = by != nodes.ids
        if not count(self.comm, changed):
            return nodes
        if not self.allowed:
            row = int(smallest(self.comm, nodes.ids[changed]))
            twin = int(smallest(self.comm, by[nodes.ids == row]))
            raise InputError(f"coincident (duplicate) points: row {row} repeats row {twin}; clean=True merges them")
        local, replacement = self.rows.deliver(nodes.ids[changed], by[changed])
        self.target[local] = replacement
        while True:
            kept = self.target >= 0
            onward = self.rows.fetch(self.target, self.target[kept])
            if not count(self.comm, onward != self.target[kept]):
                return nodes.subset(~changed)
            self.target[kept] = onward


def _lowest_coincident_id(nodes: Nodes) -> Array:
    cloud, lowest = nodes.cloud(), nodes.ids.copy()
    limit = COINCIDENT * nodes.distance_to(-1)
    crowded = np.flatnonzero(nodes.distance_to(1) <= limit)
    near = nodes.near[crowded]
    coincides = lengths(cloud.points[near] - nodes.points[crowded, None]) <= limit[crowded, None]
    lowest[crowded] = np.where(coincides, cloud.ids[near], lowest[crowded, None]).min(axis=1)
    return lowest
