"""Nodes spread over ranks along the curve, and their neighbours."""

from functools import cached_property

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import SHEET_SEARCH, Cloud, chunks
from ..geometry.stars import NEAR, WIDE, delaunay_stars
from ..parallel.exchange import Layout
from ..parallel.halo import with_halo
from ..parallel.partition import partition
from ..parallel.world import Comm, reduce

FEWEST = NEAR


class Nodes:
    """Every method is collective. `normals` are zero until they are known."""

    def __init__(self, layout: Layout, points: Array, normals: Array, ids: Array) -> None:
        self.layout, self.comm = layout, layout.comm
        self.points, self.normals, self.ids = points, normals, ids
        self._cloud: Cloud | None = None
        self._reach = 0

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
        if self._cloud is None or (k > self._reach and self.comm.size > 1):
            before = self._cloud
            self._cloud, self._reach = with_halo(self.layout, self.points, self.normals, self.ids, k), k
            if before is not None and "near" in vars(self):
                in_halo = self.near >= before.owned
                self.near[in_halo] = self._cloud.places(before.index[self.near[in_halo]], self.layout.start)
        return self._cloud

    def set_normals(self, normals: Array) -> None:
        cloud = self.cloud()
        self.normals, cloud.normals = normals, self.with_ghosts(normals)

    def with_ghosts(self, values: Array) -> Array:
        """Per-node values for every node of the present cloud."""
        cloud = self.cloud()
        return np.concatenate([values, self.layout.fetch(values, cloud.index[cloud.owned :])])

    @cached_property
    def near(self) -> Array:
        """Each owned node and its 12 nearest, as rows of the cloud."""
        cloud = self.cloud()
        near, own = np.empty((cloud.owned, NEAR), np.int32), np.arange(cloud.owned)
        for part in chunks(cloud.owned):
            near[part] = cloud.nearest(own[part], NEAR, spare=2)
        return near

    def stars(self) -> tuple[Array, Array]:
        """See `delaunay_stars`."""
        return delaunay_stars(
            self.cloud(), self.near, self.with_ghosts(self.distance_to(1)), self.with_ghosts(self.spacing)
        )

    def distance_to(self, neighbour: int) -> Array:
        return lengths(self.cloud().points[self.near[:, neighbour]] - self.points)

    @cached_property
    def spacing(self) -> Array:
        """The side of a square with a node's share of the area."""
        return self.distance_to(NEAR - 1) * np.sqrt(np.pi / (NEAR - 1))
