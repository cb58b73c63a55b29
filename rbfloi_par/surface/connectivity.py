"""How nodes connect: the triangles round each one, the boundary, components and cotangent weights.

The triangles are the file's if it has any, and otherwise each node's own Delaunay star.
"""

from functools import cached_property

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.components import signed_components
from ..parallel.exchange import Layout, Lookup
from ..parallel.sparse import Rows, row_of_entries, summed_rows
from ..stencils.cotangent import corner_weights
from .nodes import Nodes


class Connectivity:
    """Every property is collective the first time it is read."""

    def __init__(self, nodes: Nodes, triangles: Array | None) -> None:
        self.nodes, self.layout, self.triangles = nodes, nodes.layout, triangles

    def corners(self) -> tuple[Array, Array]:
        """Global rows (a, b, c) of every triangle corner a that this rank owns; and the nodes on an open edge."""
        if self.triangles is None:
            corners, has_gap = self.nodes.stars()
            return self.nodes.cloud().index[corners], has_gap
        turned = np.concatenate([np.roll(self.triangles, -shift, axis=1) for shift in range(3)])
        corners = self.layout.deliver(turned[:, 0], turned)[1]
        corners = corners[np.lexsort(corners.T[::-1])]
        corners = corners[np.diff(corners, axis=0, prepend=-1).any(axis=1)]
        return corners, np.bincount(self._open_edges(corners)[0], minlength=self.layout.count) > 0

    def _open_edges(self, corners: Array) -> tuple[Array, Array]:
        """Local row and global far end of the edges that have one triangle only."""
        edges = (corners[:, :1] - self.layout.start) * self.layout.size + corners[:, 1:]
        edges, uses = np.unique(edges, return_counts=True)
        return np.divmod(edges[uses == 1], self.layout.size)

    @cached_property
    def _open(self) -> tuple[Array, Array]:
        """Which nodes lie on an open edge, and their corners."""
        corners, is_open = self.corners()
        return is_open, corners[is_open[corners[:, 0] - self.layout.start]]

    @cached_property
    def _seams(self) -> tuple[Array, Array]:
        """Pairs (local row, global row) across the rim of a part that is thinner than the node spacing.

        The two faces of such a part end side by side, with normals that lean out over the rim.
        """
        nodes, is_open = self.nodes, self._open[0] & (self.triangles is None)
        cloud, rows = nodes.cloud(), np.flatnonzero(is_open)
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
        return self._open[0] & ~sewn

    @cached_property
    def conormals(self) -> Array:
        """Where the boundary is a smooth curve, a unit tangent of the surface across it; elsewhere zero."""
        rows, ends = self._open_edges(self._open[1])
        simple = (np.bincount(rows, minlength=self.layout.count) == 2)[rows] & self.boundary[rows]
        chords = self.layout.fetch(self.nodes.points, ends[simple]) - self.nodes.points[rows[simple]]
        rows, back, ahead = rows[simple][::2], chords[::2], chords[1::2]
        # The tangent of the circle through three nodes.
        across = np.cross(
            ahead / dots(ahead, ahead)[:, None] - back / dots(back, back)[:, None], self.nodes.normals[rows]
        )
        smooth = (dots(back, ahead) < -np.cos(0.35) * lengths(back) * lengths(ahead)) & (lengths(across) > 0)
        conormals = np.zeros((self.layout.count, 3))
        conormals[rows[smooth]] = across[smooth] / lengths(across[smooth])[:, None]
        return conormals

    @cached_property
    def cotangent(self) -> tuple[Rows, Array]:
        """Symmetric edge weights w, and areas m. (1/m_i) Σ_j w_ij (u_j − u_i) has no growing mode.

        A mesh's weights are those of linear elements. Neighbouring stars may disagree, so theirs are
        kept non-negative and averaged.
        """
        layout, (corners, is_open) = self.layout, self.corners()
        lookup, own = Lookup(layout, corners), corners[:, 0] - layout.start
        whole_cell = ~is_open[own] & (self.triangles is None)
        weights, areas = corner_weights(lookup.extend(self.nodes.points), lookup.places, whole_cell)
        mass = np.bincount(own, areas, layout.count).astype(float)
        edges = Rows((weights.ravel(), (own.repeat(2), corners[:, 1:].ravel())), shape=(layout.count, layout.size))
        del lookup, corners, weights, areas, own
        if self.triangles is None:
            edges.data = edges.data.clip(0)
        # A node without triangles, and the two sides of a seam, get edges as in a regular triangulation.
        lonely = np.flatnonzero(mass <= 0)
        mass[lonely] = 0
        rows = np.append(self._seams[0], lonely.repeat(2))
        others = np.append(self._seams[1], self.nodes.cloud().index[self.nodes.near[lonely, 1:3]])
        chords = layout.fetch(self.nodes.points, others) - self.nodes.points[rows]
        edges = edges + Rows((np.full(len(rows), 3**-0.5), (rows, others)), shape=edges.shape)
        mass += np.bincount(rows, 3**-0.5 * dots(chords, chords) / 4, layout.count)
        mirrored = summed_rows(layout, edges.indices, row_of_entries(edges) + layout.start, edges.data)
        return (edges + mirrored) / 2, mass

    @cached_property
    def components(self) -> tuple[Array, int]:
        """Each node's connected component, numbered from 0; and their number."""
        layout, edges = self.layout, self.cotangent[0]
        linked = abs(edges.data) > 1e-6
        tails, heads = row_of_entries(edges)[linked] + layout.start, edges.indices[linked]
        once = tails < heads
        root = signed_components(layout, tails[once], heads[once], np.ones(np.count_nonzero(once), np.int64))[0]
        is_root = root == layout.rows
        numbering = Layout(layout.comm, int(is_root.sum()))
        return layout.fetch(numbering.start + np.cumsum(is_root) - 1, root), numbering.size
