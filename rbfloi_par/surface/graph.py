"""Nodes joined by weighted edges, and the pieces that those make."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..parallel.components import signed_components
from ..parallel.exchange import Layout
from ..parallel.sparse import Rows, diagonal, row_of_entries, row_sums, summed_rows
from ..parallel.world import MPI, reduce
from .nodes import Neighbours


@kernel
def _any_near(marked: Array, near: Array) -> Array:
    found = np.zeros(len(near), np.bool_)
    for i in range(len(near)):
        for j in near[i]:
            found[i] |= marked[j]
    return found


class Graph(ABC):
    """Every property is collective the first time it is read."""

    nodes: Neighbours
    layout: Layout

    @property
    @abstractmethod
    def cotangent(self) -> tuple[Rows, Array]:
        """Symmetric edge weights w, and masses m. (1/m_i) Σ_j w_ij (u_j − u_i) has no growing mode."""

    @property
    @abstractmethod
    def boundary(self) -> Array: ...

    def stiffness(self) -> Rows:
        edges = self.cotangent[0]
        return edges - diagonal(self.layout, row_sums(edges, edges.data))

    def averaged(self, edges: Rows) -> Rows:
        return (
            edges + summed_rows(self.layout, edges.indices, row_of_entries(edges) + self.layout.start, edges.data)
        ) / 2

    @cached_property
    def components(self) -> tuple[Array, int]:
        """Each node's connected component, numbered from 0; and their number."""
        edges, masses = self.cotangent
        usual = masses / self.nodes.spacing**2  # a length in a volume, and a pure number on a surface
        return self.pieces(edges, abs(edges.data) > 1e-6 * usual[row_of_entries(edges)])

    def pieces(self, edges: Rows, linked: Array) -> tuple[Array, int]:
        """The same, with only the `linked` ones of these edges."""
        layout = self.layout
        tails = row_of_entries(edges)[linked] + layout.start
        heads = edges.indices[linked]
        once = tails < heads
        root = signed_components(layout, tails[once], heads[once], np.ones(np.count_nonzero(once), np.int64))[0]
        is_root = root == layout.rows
        numbering = Layout(layout.comm, int(is_root.sum()))
        return layout.fetch(numbering.start + np.cumsum(is_root) - 1, root), numbering.size

    def piece_sums(self, values: Array, pieces: tuple[Array, int] | None = None) -> Array:
        """At each local node, the sum of `values` over its connected component, or over its one of `pieces`."""
        labels, number = pieces or self.components
        if number == 1:
            return np.full(len(labels), reduce(self.layout.comm, float(np.sum(values))))
        return np.asarray(reduce(self.layout.comm, np.bincount(labels, values, number).astype(float)))[labels]

    def within(self, marked: Array, rings: int) -> Array:
        """The marked nodes, and those that so many rings of near neighbours reach."""
        for _ in range(rings):
            marked = _any_near(self.nodes.with_ghosts(marked), self.nodes.near)
        return marked

    def first_of_pieces(self) -> Array:
        """Marks one node of each component."""
        labels, number = self.components
        rows = self.layout.rows
        first = np.full(number, self.layout.size)
        np.minimum.at(first, labels, rows)
        return np.asarray(rows == reduce(self.layout.comm, first, MPI.MIN)[labels])

    def along_edges(self, values: Array) -> Array:
        """values_j − values_i along each cotangent edge."""
        edges = self.cotangent[0]
        return self.layout.fetch(values, edges.indices) - values[row_of_entries(edges)]
