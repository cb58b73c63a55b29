"""Nodes spread over ranks along the curve, and their neighbours."""

from functools import cached_property

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.lines import all_round, on_a_curve
from ..geometry.neighbours import SHEET_SEARCH, Cloud, chunks
from ..geometry.stars import NEAR, WIDE, delaunay_stars
from ..parallel.exchange import Layout
from ..parallel.halo import with_halo
from ..parallel.partition import partition
from ..parallel.world import Comm, count, reduce

FEWEST = NEAR
SEARCHES = (120, 480, 1920)  # how many neighbours a node on a curve looks at, until it has seen the next curves


class Nodes:
    """Every method is collective. `normals` are zero until they are known."""

    def __init__(self, layout: Layout, points: Array, normals: Array, ids: Array) -> None:
        self.layout, self.comm = layout, layout.comm
        self.points, self.normals, self.ids = points, normals, ids
        self._cloud: Cloud | None = None
        self._reach = 0
        self._near = np.empty((0, NEAR), np.int32)
        self._search = np.zeros(layout.count, np.int16)
        self._on_lone_curves = 0

    @classmethod
    def distribute(cls, comm: Comm, points: Array, normals: Array, ids: Array) -> "Nodes":
        if (size := reduce(comm, len(points))) < FEWEST:
            raise InputError(f"too few nodes: a surface needs at least {FEWEST} distinct ones, and this has {size}")
        layout, rows = partition(comm, points, ids)
        local, *arrays = layout.deliver(rows, points, normals, ids)
        order = np.empty_like(local)
        order[local] = np.arange(len(local))
        return cls(layout, *(array[order] for array in arrays))

    def subset(self, keep: Array) -> "Nodes":
        return Nodes.distribute(self.comm, self.points[keep], self.normals[keep], self.ids[keep])

    def cloud(self, k: int = SHEET_SEARCH * WIDE) -> Cloud:
        """The nodes with a halo for k-nearest-neighbour queries. A wider one replaces it, in another order."""
        is_first = self._cloud is None
        cloud = self._widened(k)
        if is_first:  # at once, because looking past curves may replace the cloud
            self._near, own = np.empty((cloud.owned, NEAR), np.int32), np.arange(cloud.owned)
            for part in chunks(cloud.owned):
                self._near[part] = cloud.nearest(own[part], NEAR, spare=2)
            flags = on_a_curve(cloud.points, self._near)
            company = self.with_ghosts(flags)[self._near[flags]].sum(axis=1)  # a random node may line up by chance
            self._look_past_curves(np.flatnonzero(flags)[company > 4])
        return self._widened(k)

    def _widened(self, k: int) -> Cloud:
        if self._cloud is None or (k > self._reach and self.comm.size > 1):
            before = self._cloud
            self._cloud, self._reach = with_halo(self.layout, self.points, self.normals, self.ids, k), k
            if before is not None:
                in_halo = self._near >= before.owned
                self._near[in_halo] = self._cloud.places(before.index[self._near[in_halo]], self.layout.start)
        return self._cloud

    def _look_past_curves(self, waiting: Array) -> None:
        size, is_lone = self.layout.size, np.zeros(self.layout.count, bool)
        for k in SEARCHES:
            left = count(self.comm, waiting >= 0)
            if left == 0 or (k == SEARCHES[-1] and left > size / 2):
                break
            cloud, enough = self._widened(k), np.empty(len(waiting), bool)
            self._search[waiting] = min(k, size)
            for part in chunks(len(waiting), 2**19 // k):
                candidates = cloud.nearest(waiting[part], min(k, size))
                self._near[waiting[part]], enough[part], between = all_round(cloud.points, candidates, NEAR)
                is_lone[waiting[part]] = ~between
            waiting = waiting[~enough]
        self._on_lone_curves = count(self.comm, is_lone)

    def refuse_curves(self) -> None:
        self.cloud()
        if self._on_lone_curves > self.layout.size / 2:
            raise InputError(
                "the points lie along lines or curves, not over a surface; subsample a scan along its lines"
            )

    def set_normals(self, normals: Array) -> None:
        cloud = self.cloud()
        self.normals, cloud.normals = normals, self.with_ghosts(normals)

    def with_ghosts(self, values: Array) -> Array:
        """Per-node values for every node of the present cloud."""
        cloud = self.cloud()
        return np.concatenate([values, self.layout.fetch(values, cloud.index[cloud.owned :])])

    @property
    def near(self) -> Array:
        """Each owned node and its 12 nearest, as rows of the cloud. A node `on_curves` has 12 from all round it."""
        self.cloud()
        return self._near

    @property
    def on_curves(self) -> Array:
        """Which owned nodes have all their nearest neighbours on one curve."""
        self.cloud()
        return self._search > 0

    def stars(self) -> tuple[Array, Array]:
        """See `delaunay_stars`."""
        closest, spacing = self.with_ghosts(self.distance_to(1)), self.with_ghosts(self.spacing)
        return delaunay_stars(self.cloud(), self.near, closest, spacing, self._search)

    def distance_to(self, neighbour: int) -> Array:
        return lengths(self.cloud().points[self.near[:, neighbour]] - self.points)

    @cached_property
    def spacing(self) -> Array:
        """The side of a square with a node's share of the area."""
        radius = self.distance_to(NEAR - 1)
        return np.where(self.on_curves, np.sqrt(self.distance_to(1) * radius / 2), radius * np.sqrt(np.pi / (NEAR - 1)))
