"""The nodes of a volume, joined where their Voronoi cells meet."""

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from .._types import Array
from ..geometry.neighbours import chunks
from ..parallel.exchange import Layout, Lookup
from ..parallel.sparse import Rows, fetch_rows
from ..parallel.world import PETSc
from ..stencils.voronoi import reachable, voronoi_cells
from ..surface.graph import Graph
from ..surface.nodes import Neighbours
from .boundary import Boundary
from .filling import Sizing, fill

CANDIDATES = 40  # nearest nodes, among which a cell's neighbours are found
WALLED = 1.5  # spacings: the depth down to which the boundary may cut a cell
SEARCH = 3  # a stencil is chosen among this many times its nodes: where two walls touch, half are beyond them


class Stencils(Protocol):
    """Nodes in a volume, each with a stencil of any size. `Cells` says more."""

    layout: Layout
    nodes: Neighbours

    @property
    def boundary(self) -> Array: ...

    def stencils(self, nodes: Array, size: int) -> tuple[Array, Array]: ...


class Cells(Graph):
    """Each rank's first `skin` nodes are its part of the surface, in the same order.

    The weights are those of finite volumes: in space, that is the dual form of the cotangent formula.
    """

    def __init__(self, boundary: Boundary, spacing: float | None) -> None:
        dealt, places = fill(boundary, spacing)
        self.layout = dealt.layout
        self.skin = len(boundary.areas)
        self.depths = np.append(np.zeros(self.skin), places.depth)
        dealt.normals[self.skin :] *= (places.depth < WALLED * places.spacing)[:, None]
        self.nodes = Neighbours(dealt, CANDIDATES + 3)
        inner = Sizing(boundary, spacing)(places.depth, places.spacing)
        self.nodes.spacing = np.append(boundary.spacing, inner)
        self._links: tuple[object, Array, Array] | None = None

    @cached_property
    def boundary(self) -> Array:
        return np.arange(self.layout.count) < self.skin

    def _cells(self, room: int) -> Iterator[tuple[Array, ...]]:
        """In chunks: the neighbours' global rows, the weights, the volumes, and up to `room` tetrahedra a node."""
        cloud = self.nodes.cloud
        depths = self.nodes.with_ghosts(self.depths)
        index = cloud.index.astype(PETSc.IntType)
        own = np.arange(self.layout.count)
        for part in list(chunks(len(own))) or [slice(0)]:
            neighbours = cloud.nearest(own[part], min(CANDIDATES, self.layout.size))
            tetrahedra = np.empty((room * len(neighbours), 4), np.int32)
            weights, volumes, found = voronoi_cells(cloud.points, cloud.normals, depths, neighbours, tetrahedra)
            yield index[neighbours], weights, volumes, index[tetrahedra[:found]]

    @cached_property
    def cotangent(self) -> tuple[Rows, Array]:
        parts = [((w > 0).sum(axis=1), rows[w > 0], w[w > 0], volumes) for rows, w, volumes, _ in self._cells(0)]
        sizes, columns, weights, volumes = map(np.concatenate, zip(*parts, strict=True))
        del parts
        edges = Rows((weights, columns, np.append(0, np.cumsum(sizes))), shape=(self.layout.count, self.layout.size))
        return self.averaged(edges), np.maximum(volumes, 1e-3 * self.nodes.spacing**3)

    @cached_property
    def tetrahedra(self) -> Array:
        """This rank's share of Delaunay's, as global rows in right-handed order."""
        found = np.concatenate([_distinct(np.sort(part[-1], axis=1)) for part in self._cells(40)])
        found = _distinct(self.layout.deliver(found[:, 0], found)[1])
        corners = Lookup(self.layout, found)
        points = corners.extend(self.nodes.points)
        for part in chunks(len(found)):
            x = points[corners.places[part]]
            is_mirrored = np.linalg.det(x[:, 1:] - x[:, :1]) < 0
            found[part][is_mirrored] = found[part][is_mirrored][:, [1, 0, 2, 3]]
        return found

    def widen(self, size: int) -> None:
        """Make ready for `stencils` of this size. Collective."""
        cloud = self.nodes.widen(SEARCH * size + 3)
        if self._links is None or self._links[0] is not cloud:
            edges = self.cotangent[0]
            if self.layout.comm.size > 1:
                edges = fetch_rows(self.layout, edges, cloud.index)
            places = cloud.places(edges.indices.astype(np.int64), self.layout.start).clip(0, len(cloud.index) - 1)
            is_held = cloud.index[places] == edges.indices
            self._links = cloud, np.append(0, np.cumsum(is_held))[edges.indptr], places[is_held].astype(np.int32)

    def stencils(self, nodes: Array, size: int) -> tuple[Array, Array]:
        """The nearest nodes on each node's own side of any gap, as places in the cloud; and which have that many."""
        assert self._links
        cloud = self.nodes.cloud
        links = self._links[1:]
        stencils, counts = reachable(*links, cloud.nearest(nodes, min(size, self.layout.size)), size)
        again = np.flatnonzero(counts < size)
        wider = cloud.nearest(nodes[again], min(SEARCH * size, self.layout.size))
        stencils[again], counts[again] = reachable(*links, wider, size)
        return stencils, counts == size


def _distinct(rows: Array) -> Array:
    rows = rows[np.lexsort(rows.T[::-1])]
    return np.asarray(rows[np.diff(rows, axis=0, prepend=-1).any(axis=1)])
