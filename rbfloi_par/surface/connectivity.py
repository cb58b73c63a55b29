"""How nodes connect: the triangles round each one, the boundary, components and cotangent weights.

The triangles are the file's if it has any, and otherwise each node's own Delaunay star.
"""

import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths, tangential_part
from ..geometry.neighbours import SHEET_SEARCH, Cloud
from ..geometry.paths import Paths, along_surface
from ..geometry.sums import sums_by
from ..parallel.exchange import Lookup
from ..parallel.sparse import Rows, fetch_rows, row_of_entries, row_sums
from ..parallel.world import count
from ..stencils.elements import corner_weights
from ..stencils.rows import roughness
from .faces import corners_of, lone_edges
from .graph import Graph
from .nodes import Nodes


class Normals(Enum):
    """Where a surface's normals came from: a fit, or the user, with few digits or with all."""

    FITTED = auto()
    ROUNDED = auto()
    EXACT = auto()


class Connectivity(Graph):
    nodes: Nodes

    def __init__(self, nodes: Nodes, triangles: Array | None, kind_of_normals: Normals = Normals.FITTED) -> None:
        self.kind_of_normals = kind_of_normals
        self.exact_normals = kind_of_normals is Normals.EXACT
        self.nodes = nodes
        self.layout = nodes.layout
        self.triangles = triangles
        self._paths: tuple[Cloud, Paths | None] | None = None

    def moved(self, points: Array, normals: Array, scale: Array) -> "Connectivity":
        """With the same neighbours and triangles, where the spacing has changed by `scale`. It serves no search."""
        nodes = copy.copy(self.nodes)
        nodes.points, nodes.normals, nodes.spacing = points, normals, scale * nodes.spacing
        everywhere = nodes.with_ghosts(np.c_[points, normals])
        nodes.cloud = replace(nodes.cloud, points=everywhere[:, :3].copy(), normals=everywhere[:, 3:].copy())
        mesh = Connectivity(nodes, self.triangles)
        kept = ["_open", "_seams", "boundary", "boundary_edges", "components", "outward_signs"]
        vars(mesh).update({name: getattr(self, name) for name in kept + ["stars"] * (self.triangles is None)})
        return mesh

    @cached_property
    def stars(self) -> tuple[Array, Array]:
        """The corners of the nodes' own Delaunay stars, as global rows; and the nodes on a gap."""
        corners, has_gap = self.nodes.stars()
        return self.nodes.cloud.index.astype(np.min_scalar_type(-self.layout.size))[corners], has_gap

    def corners(self) -> tuple[Array, Array]:
        """Global rows (a, b, c) of every triangle corner a that this rank owns; and the nodes on an open edge."""
        if self.triangles is None:
            return self.stars[0].astype(np.int64), self.stars[1]
        corners = corners_of(self.layout, self.triangles)
        return corners, np.bincount(self._open_edges(corners)[0], minlength=self.layout.count) > 0

    def _open_edges(self, corners: Array) -> tuple[Array, Array]:
        """Local row and global far end of the edges that have one triangle only."""
        return lone_edges((corners[:, 0] - self.layout.start).repeat(2), corners[:, 1:].ravel(), self.layout.count)

    @cached_property
    def _open(self) -> tuple[Array, Array]:
        """Which nodes lie on an open edge, and their corners."""
        corners, is_open = self.stars if self.triangles is None else self.corners()
        return is_open, corners[is_open[corners[:, 0] - self.layout.start]].astype(np.int64)

    @cached_property
    def _seams(self) -> tuple[Array, Array]:
        """Pairs (local row, global row) across the rim of a part that is thinner than the node spacing.

        The two faces of such a part end side by side, with normals that lean out over the rim.
        """
        nodes = self.nodes
        if self.triangles is not None:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        is_open = self._open[0]
        cloud = nodes.cloud
        rows = np.flatnonzero(is_open)
        near = nodes.near[rows, 1:7]
        agreement = dots(cloud.normals[near], nodes.normals[rows, None])
        joins = nodes.with_ghosts(is_open)[near] & (agreement < -0.3) & (agreement > -0.985)
        joins &= np.cumsum(joins, axis=1) <= 2
        return rows.repeat(joins.sum(axis=1)), cloud.index[near[joins]]

    @cached_property
    def boundary(self) -> Array:
        rows, others = self._seams
        sewn = self.layout.place(others, np.ones(len(others), bool))
        sewn[rows] = True
        found = self._open[0] & ~sewn
        has_company = self.nodes.with_ghosts(found)[self.nodes.near[:, 1:]].any(axis=1)  # one open star is no hole
        return np.asarray(found & (has_company | (self.triangles is not None)))

    @cached_property
    def boundary_edges(self) -> tuple[Array, Array]:
        """Local row and global far end of the open edges."""
        return self._open_edges(self._open[1])

    @cached_property
    def conormals(self) -> Array:
        """Where the boundary is a smooth curve, a unit tangent of the surface across it; elsewhere zero."""
        rows, ends = self.boundary_edges
        simple = (np.bincount(rows, minlength=self.layout.count) == 2)[rows] & self.boundary[rows]
        chords = self.layout.fetch(self.nodes.points, ends[simple]) - self.nodes.points[rows[simple]]
        rows = rows[simple][::2]
        back = chords[::2]
        ahead = chords[1::2]
        a, b = lengths(ahead)[:, None], lengths(back)[:, None]
        smooth = dots(back, ahead) < -np.cos(0.35) * (a * b)[:, 0]
        curvatures = np.full((self.layout.count, 3), np.nan)
        curvatures[rows[smooth]] = (2 * (ahead / a + back / b) / (a + b))[smooth]
        of_ends = self.layout.fetch(curvatures, ends[simple])
        # The tangent of the circle through three nodes, corrected for the change of curvature unless a corner is next.
        tangents = ahead / a**2 - back / b**2 - np.nan_to_num(of_ends[1::2] - of_ends[::2]) / 6
        across = np.cross(tangents, self.nodes.normals[rows])
        smooth &= lengths(across) > 0
        conormals = np.zeros((self.layout.count, 3))
        conormals[rows[smooth]] = across[smooth] / lengths(across[smooth])[:, None]
        return conormals

    @property
    def cotangent(self) -> tuple[Rows, Array]:
        return self._elements[:2]

    @property
    def loose_edges(self) -> Rows:
        """Those of the weights that come from no triangle."""
        return self._elements[2]

    @cached_property
    def _elements(self) -> tuple[Rows, Array, Rows]:
        """A mesh's weights are those of linear elements. Neighbouring stars may disagree, so theirs are
        kept non-negative and averaged.
        """
        layout = self.layout
        is_cloud = self.triangles is None
        corners = self.stars[0] if self.triangles is None else corners_of(layout, self.triangles)
        lookup = Lookup(layout, corners)
        own = corners[:, 0] - layout.start
        whole_cell = ~self.stars[1][own] if is_cloud else np.zeros(len(own), bool)
        weights, areas = corner_weights(lookup.extend(self.nodes.points), lookup.places, whole_cell)
        mass = np.bincount(own, areas, layout.count).astype(float)
        pointers = 2 * np.append(0, np.cumsum(np.bincount(own, minlength=layout.count)))
        edges = Rows((weights.ravel(), corners[:, 1:].ravel(), pointers), shape=(layout.count, layout.size))
        edges.sum_duplicates()
        del lookup, corners, weights, areas, own
        if is_cloud:
            edges.data = edges.data.clip(0)
        # A node without triangles, and the two sides of a seam, get edges as in a regular triangulation.
        lonely = np.flatnonzero(mass <= 0)
        mass[lonely] = 0
        rows = np.append(self._seams[0], lonely.repeat(2))
        others = np.append(self._seams[1], self.nodes.cloud.index[self.nodes.near[lonely, 1:3]])
        chords = layout.fetch(self.nodes.points, others) - self.nodes.points[rows]
        loose = self.averaged(Rows((np.full(len(rows), 3**-0.5), (rows, others)), shape=edges.shape))
        mass += np.bincount(rows, 3**-0.5 * dots(chords, chords) / 4, layout.count)
        return self.averaged(edges) + loose, mass, loose

    @cached_property
    def outward(self) -> Array:
        """At boundary nodes, a unit tangent that points roughly away from the surface; elsewhere zero."""
        edges = self.cotangent[0]
        normals = self.nodes.normals
        at = np.flatnonzero(self.boundary)
        rows = at[row_of_entries(edges[at])]
        chords = self.layout.fetch(self.nodes.points, edges[at].indices) - self.nodes.points[rows]
        chords /= lengths(chords).clip(1e-300)[:, None]
        away = -sums_by(rows, chords, len(normals))
        away = tangential_part(normals, away)
        return away / lengths(away).clip(1e-6)[:, None]

    @cached_property
    def across_boundary(self) -> Array:
        """The same, but exactly across the boundary where that is smooth."""
        conormals = self.conormals
        outward = self.outward
        return np.where(conormals.any(axis=1)[:, None], conormals * np.sign(dots(conormals, outward))[:, None], outward)

    @cached_property
    def inflow(self) -> Array:
        """βν at the boundary, where ν points out of the surface and β is a node's length of boundary over its area.

        Cotangent weights give Δu − β ∂u/∂ν there. So β turns a flux through the boundary into a rate.
        """
        edges, mass = self.cotangent
        normals = self.nodes.normals
        chords = self.along_edges(self.nodes.points)
        vectors = -np.stack([row_sums(edges, edges.data * part) for part in chords.T], axis=1)
        vectors = tangential_part(normals, vectors)
        across = dots(vectors, self.conormals)[:, None] * self.conormals
        return np.where(self.conormals.any(axis=1)[:, None], across, vectors) * (self.boundary / mass)[:, None]

    @cached_property
    def outward_signs(self) -> Array:
        """1 on the pieces whose normals point away from their middle on the whole, and −1 on the others."""
        mass = self.cotangent[1]
        x = self.nodes.points
        x = x - np.stack([self.piece_sums(mass * part) for part in x.T], axis=1) / self.piece_sums(mass)[:, None]
        flux, size = (self.piece_sums(mass * values) for values in (dots(x, self.nodes.normals), lengths(x)))
        return np.where(flux < -1e-6 * size, -1.0, 1.0)

    @cached_property
    def roughness_on_sheet(self) -> tuple[Array, Array]:
        """The `roughness` of each node's nearest few, less those on other sheets."""
        cloud = self.nodes.cloud
        return roughness(cloud.points, cloud.normals, cloud.keep_sheet(self.nodes.near, 0.4)[0])

    @cached_property
    def misses_nearby(self) -> Array:
        """The mean of those misses round each node."""
        return self.nodes.mean_around(self.roughness_on_sheet[1])

    def neighbourhood(self, reach: int = 0) -> "Neighbourhood":
        """For stencils chosen among up to `reach` nearest nodes."""
        is_cut = self.triangles is not None or count(self.layout.comm, self.boundary) > 0
        outward = self.outward if is_cut else None  # first, since finding the boundary may widen the halo
        cloud = self.nodes.widen(reach)
        if self._paths is None or self._paths[0] is not cloud:
            self._paths = cloud, None if outward is None else self._paths_in(cloud, outward)
            self._order = self.nodes.with_ghosts(self.nodes.order)
        swept = replace(cloud, ids=self._order)
        swept.boxes = cloud.boxes
        return Neighbourhood(swept, self._paths[1])

    def _paths_in(self, cloud: Cloud, outward: Array) -> Paths:
        edges = fetch_rows(self.layout, self.cotangent[0], cloud.index)
        places = cloud.places(edges.indices.astype(np.int64), self.layout.start).clip(0, len(cloud.index) - 1)
        held = cloud.index[places] == edges.indices
        pointers = np.append(0, np.cumsum(held))[edges.indptr]
        return Paths(
            pointers, places[held].astype(np.int32), self.nodes.with_ghosts(outward), self.triangles is not None
        )


@dataclass
class Neighbourhood:
    """Chooses stencils that stay on their sheet, and on their side of any cut. Its methods do not communicate."""

    cloud: Cloud
    paths: Paths | None

    def stencils(self, nodes: Array, k: int, slack: float) -> tuple[Array, Array]:
        """As `Cloud.on_sheet`."""
        cloud = self.cloud
        stencils, complete = self.cloud.on_sheet(nodes, k, slack)
        if self.paths is None:
            return stencils, complete
        stencils, counts = along_surface(cloud.points, tuple(self.paths), stencils, k, True)
        if len(again := np.flatnonzero(complete & (counts < k))):
            wider = cloud.keep_sheet(cloud.nearest(nodes[again], min(SHEET_SEARCH * k, len(cloud.points))), slack)[0]
            stencils[again], counts[again] = along_surface(cloud.points, tuple(self.paths), wider, k, True)
        return stencils, counts == k

    def reached(self, nodes: Array, k: int) -> Array:
        """The last resort: k nodes on any sheet, padded. Only a node with no edges nearby looks across a cut."""
        if self.paths is None:
            return self.cloud.nearest(nodes, k)
        wider = self.cloud.nearest(nodes, min(4 * k, len(self.cloud.points)))
        stencils, counts = along_surface(self.cloud.points, tuple(self.paths), wider, k, False)
        return np.where((counts < 3)[:, None], wider[:, :k], stencils)
