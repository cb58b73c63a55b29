"""Nodes spread over ranks along the curve, and their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.lines import all_round, on_a_curve
from ..geometry.neighbours import SHEET_SEARCH, Cloud, chunks, chunks_of_width, thickness
from ..geometry.noise import uniform
from ..geometry.stars import ACROSS_SEAM, NEAR, WIDE, close_seams, delaunay_stars
from ..parallel.exchange import Layout
from ..parallel.halo import with_halo
from ..parallel.partition import partition
from ..parallel.pickling import Picklable
from ..parallel.world import Comm, count, exact_sum, reduce
from .sweeping import sweep_order

FEWEST = NEAR
SEARCHES = (120, 480, 1920)  # how many neighbours a node on a curve looks at, until it has seen the next curves
# Neighbours, and the `thickness` that most of such sets exceed in a solid. Noise passes the first, folds the second.
SOLID = ((20, 0.5), (400, 0.55))
SAMPLE = 200  # nodes that settle a question about the whole cloud


@dataclass
class Dealt:
    """Each rank's run of the curve. `normals` are zero until they are known."""

    layout: Layout
    points: Array
    normals: Array
    ids: Array

    def subset(self, keep: Array) -> "Dealt":
        return deal(self.layout.comm, self.points[keep], self.normals[keep], self.ids[keep])


def deal(comm: Comm, points: Array, normals: Array, ids: Array) -> Dealt:
    if (size := reduce(comm, len(points))) < FEWEST:
        raise InputError(f"too few nodes: a surface needs at least {FEWEST} distinct ones, and this has {size}")
    layout, rows = partition(comm, points, ids)
    local, *arrays = layout.deliver(rows, points, normals, ids)
    order = np.empty_like(local)
    order[local] = np.arange(len(local))
    return Dealt(layout, *(array[order] for array in arrays))


class Neighbours(Dealt, Picklable):
    """Dealt nodes with a halo that holds the `reach` nearest of each. Every method is collective.

    `near` holds each owned node and its nearest few, as rows of `cloud`. With `doubled`, copies of a point are not its
    neighbours.
    """

    spacing: Array

    def __init__(self, dealt: Dealt, reach: int, doubled: bool = False, near: int = NEAR) -> None:
        super().__init__(dealt.layout, dealt.points, dealt.normals, dealt.ids)
        self.comm = self.layout.comm
        self.doubled = doubled
        self._reach = reach
        self.cloud = self._with_halo()
        own = np.arange(self.layout.count)
        self.near = np.empty((len(own), near), np.int32)
        for part in chunks(len(own)):
            self.near[part] = self.cloud.nearest(own[part], near, spare=2)

    def _with_halo(self) -> Cloud:
        cloud = with_halo(self.layout, self.points, self.normals, self.ids, self._reach)
        cloud.doubled = self.doubled
        return cloud

    def widen(self, k: int) -> Cloud:
        """The cloud, with a halo for k-nearest-neighbour queries. A wider one replaces it, in another order."""
        if k > self._reach and self.comm.size > 1:
            before = self.cloud
            self._reach = k
            self.cloud, in_halo = self._with_halo(), self.near >= before.owned
            self.near[in_halo] = self.cloud.places(before.index[self.near[in_halo]], self.layout.start)
        return self.cloud

    def with_ghosts(self, values: Array) -> Array:
        """Per-node values for every node of the present cloud."""
        return np.concatenate([values, self.layout.fetch(values, self.cloud.index[self.cloud.owned :])])

    def around(self, values: Array) -> Array:
        """Per-node values at each node's nearest few, itself included, along a new second axis."""
        return np.asarray(self.with_ghosts(values).take(self.near, axis=0))

    def mean_around(self, values: Array) -> Array:
        """Return the mean of one number a node over each node's nearest few."""
        return np.asarray(np.einsum("ij->i", self.around(values)) / self.near.shape[1])

    def distance_to(self, neighbour: int) -> Array:
        return lengths(self.cloud.points.take(self.near[:, neighbour], axis=0) - self.points)


class Nodes(Neighbours):
    """On a surface. A node `on_curves` has its 12 nearest on one curve, and gets 12 from all round it instead.

    `spacing` is the side of a square with a node's share of the area.
    """

    face_normals: Array | None = None  # those of a mesh's faces, if the normals are fitted from these

    def __init__(self, dealt: Dealt, doubled: bool = False) -> None:
        super().__init__(dealt, SHEET_SEARCH * WIDE, doubled)
        self.covers: dict[float, Array] = {}  # see `all_centres`
        self._search = np.zeros(self.layout.count, np.int16)
        flags = on_a_curve(self.cloud.points, self.near)
        company = self.with_ghosts(flags)[self.near[flags]].sum(axis=1)  # a random node may line up by chance
        self.only_curves = self._look_past_curves(np.flatnonzero(flags)[company > 4]) > self.layout.size / 2
        self.on_curves = self._search > 0
        radius = self.distance_to(NEAR - 1)
        self.spacing = np.where(
            self.on_curves, np.sqrt(self.distance_to(1) * radius / 2), radius * np.sqrt(np.pi / (NEAR - 1))
        )

    def _look_past_curves(self, waiting: Array) -> int:
        """Returns the number of nodes that see no curves on both sides of their own."""
        size = self.layout.size
        is_lone = np.zeros(self.layout.count, bool)
        for k in SEARCHES:
            left = count(self.comm, waiting >= 0)
            if left == 0 or (k == SEARCHES[-1] and left > size / 2):
                break
            cloud = self.widen(k)
            enough = np.empty(len(waiting), bool)
            self._search[waiting] = min(k, size)
            for part in chunks_of_width(len(waiting), k):
                candidates = cloud.nearest(waiting[part], min(k, size))
                self.near[waiting[part]], enough[part], between = all_round(cloud.points, candidates, NEAR)
                is_lone[waiting[part]] = ~between
            waiting = waiting[~enough]
        return count(self.comm, is_lone)

    def sample(self, size: int = SAMPLE) -> Array:
        """About `size` owned nodes over all ranks, the same ones on any number of them."""
        return np.flatnonzero(uniform(self.ids, 11) * self.layout.size < size)

    def fill_a_solid(self) -> bool:
        sample = self.sample()
        for k, least in SOLID:
            cloud = self.widen(k)
            thick = thickness(cloud.points, cloud.nearest(sample, min(k, self.layout.size))) > least
            if 2 * count(self.comm, thick) <= reduce(self.comm, len(sample)):
                return False
        return self.layout.size > 10 * SOLID[0][0]  # so few nodes wrap round any small closed surface

    @property
    def first_normals(self) -> Array:
        """Normals that cost nothing more to read, though they may be rough."""
        return self.normals if self.face_normals is None else self.face_normals

    def set_normals(self, normals: Array) -> None:
        self.normals, self.cloud.normals = normals, self.with_ghosts(normals)

    def set_normals_later(self, setter: Callable[["Nodes"], None]) -> None:
        """Call `setter` when the normals are first read, which linear elements never do.

        On several ranks it is called now, since one rank alone may read them.
        """
        if self.comm.size > 1:
            setter(self)
            return
        del self.normals, self.cloud.normals
        self.cloud.set_normals = partial(setter, self)

    def __getattr__(self, name: str) -> Any:
        if name != "normals":
            raise AttributeError(name)
        return self.cloud.normals

    def reach_off_curves(self, stencils: Array) -> None:
        """Change those of these small stencils that lie along one curve, in place. It does not communicate."""
        flat = on_a_curve(self.cloud.points, stencils)  # of `near`, the farthest are those that lie off it
        stencils[flat, 3:] = self.near[stencils[flat, 0], 3 - stencils.shape[1] :]

    def stars(self) -> tuple[Array, Array]:
        """See `delaunay_stars`."""
        while True:
            cloud = self.cloud
            closest = self.with_ghosts(self.distance_to(1))
            corners, has_gap = delaunay_stars(cloud, self.near, closest, self.with_ghosts(self.spacing), self._search)
            if not count(self.comm, has_gap):
                return corners, has_gap
            if self.widen(ACROSS_SEAM) is cloud:
                return close_seams(cloud, corners, has_gap, closest, ~self.on_curves)

    @cached_property
    def order(self) -> Array:
        """See `sweep_order`."""
        return sweep_order(self.comm, self.points, self.ids, self.typical_spacing())

    def typical_spacing(self) -> float:
        return float(np.sqrt(exact_sum(self.comm, self.spacing**2) / self.layout.size))

    def length_scale(self) -> float:
        return float(self.typical_spacing() * self.layout.size**0.5)
