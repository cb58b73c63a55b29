"""A distributed triangle mesh that can be edited, with a numbering that no number of ranks changes."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...parallel.exchange import Layout, Lookup
from ...parallel.sparse import Rows, fetch_rows, row_of_entries

FREE, ON_CURVE, BEND, CORNER = range(4)  # how firmly a vertex is held by boundaries and creases


@dataclass
class Vertices:
    """`anchors` are the nearest nodes of the old surface."""

    points: Array
    normals: Array
    anchors: Array
    holds: Array

    def __getitem__(self, which: Array) -> "Vertices":
        return Vertices(*(values[which] for values in vars(self).values()))


class Edges:
    """Every edge (a, b) whose a this rank owns, so each appears from both ends, sorted.

    `apexes` are the third vertices of up to two of its triangles. `curves` lists pairs that lie along creases.
    """

    def __init__(self, layout: Layout, triangles: Array, curves: Array) -> None:
        turned = np.concatenate([np.roll(triangles, -shift, axis=1) for shift in range(3)])
        self.layout = layout
        own, corners = layout.deliver(turned[:, 0], turned)
        keys = (own[:, None] * layout.size + corners[:, 1:]).ravel()
        apexes = corners[:, :0:-1].ravel()
        order = np.argsort(keys)
        first = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self.keys = keys[order][first]
        self.sides = np.diff(first, append=len(keys))
        self.apexes = np.stack([extreme.reduceat(apexes[order], first) for extreme in (np.minimum, np.maximum)], axis=1)
        self.tails, self.heads = np.divmod(self.keys, layout.size)
        self.starts = np.searchsorted(self.tails, np.arange(layout.count + 1))
        self.is_curve = self.sides != 2
        local, heads = layout.deliver(curves.ravel(), curves[:, ::-1].ravel())
        self.is_curve |= np.isin(self.keys, local * layout.size + heads)
        self.at_heads = Lookup(layout, self.heads)
        self.is_first = self.tails + layout.start < self.heads

    def read(self, values: Array, pairs: Array) -> Array:
        """`values`, one an edge, at any pairs of global rows."""
        asked = Layout(self.layout.comm, len(pairs))
        local, heads, numbers = self.layout.deliver(pairs[:, 0], pairs[:, 1], asked.rows)
        return asked.place(numbers, values[np.searchsorted(self.keys, local * self.layout.size + heads)])

    def neighbours_of(self, rows: Array) -> tuple[Array, Array]:
        """For any global rows: which of them each neighbour belongs to, and the neighbours."""
        block = Rows((np.ones(len(self.keys), bool), self.heads, self.starts), (self.layout.count, self.layout.size))
        found = fetch_rows(self.layout, block, rows)
        return row_of_entries(found), found.indices.astype(np.int64)

    def per_vertex(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Every vertex has edges, and their order is fixed."""
        return np.asarray(operation.reduceat(values, self.starts[:-1])) if len(values) else values


def highest(layout: Layout, rows: Array, priorities: Array) -> Array:
    """At each local vertex, the highest priority among those that claim it; zero for none."""
    claims = np.zeros(layout.count)
    np.maximum.at(claims, *layout.deliver(rows, priorities))
    return claims
