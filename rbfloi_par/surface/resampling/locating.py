"""Keeping new nodes on the old surface. Each walks from triangle to triangle, and so never jumps a cut or a gap."""

import numpy as np

from ..._types import Array
from ...geometry.closest import closest_corners
from ...geometry.frames import dots, lengths
from ...parallel.exchange import Layout, Lookup
from ...parallel.world import count
from ..nodes import Nodes

LONGEST_WALK = 30


class Locator:
    """`corners` are global rows (a, b, c), sorted by a, which this rank owns. For curves, c repeats b.

    `directions` has a vector for each of the three: the normal of a surface, or the tangent of a curve.
    """

    def __init__(self, nodes: Nodes, corners: Array, directions: Array | None = None, is_curve: bool = False) -> None:
        self.nodes = nodes
        self.layout = nodes.layout
        self.corners = corners
        self.is_curve = is_curve
        lookup = Lookup(nodes.layout, corners)
        self.directions = directions
        self.points = lookup.extend(nodes.points)
        self.normals = lookup.extend(nodes.normals)
        self.places = lookup.places
        self.starts = np.searchsorted(self.places[:, 0], np.arange(nodes.layout.count + 1))

    def __call__(self, anchors: Array, targets: Array) -> tuple[Array, Array, Array]:
        """From the nodes `anchors`: each target's nearest node, its closest point, and the normal there."""
        queries = Layout(self.layout.comm, len(targets))
        anchors = anchors.copy()
        found = np.empty((len(targets), 2, 3))
        waiting = np.arange(len(targets))
        for _ in range(LONGEST_WALK):
            nodes, numbers, places = self.layout.deliver(anchors[waiting], queries.start + waiting, targets[waiting])
            waiting, nearest, feet = queries.deliver(numbers, *self._closest(nodes, places))
            found[waiting], moved = feet, nearest != anchors[waiting]
            anchors[waiting], waiting = nearest, waiting[moved]
            if not count(self.layout.comm, moved):
                break
        return anchors, found[:, 0], found[:, 1]

    def _closest(self, nodes: Array, targets: Array) -> tuple[Array, Array]:
        best, shares = closest_corners(self.points, self.places, self.starts, nodes, targets)
        nearest = nodes + self.layout.start
        feet = np.stack([self.points[nodes], self.normals[nodes]], axis=1)
        best, shares, inside = best[best >= 0], shares[best >= 0, :, None], best >= 0
        vertices = self.points[self.places[best]]
        normals = self.normals[self.places[best]]
        directions = normals if self.directions is None else self.directions[best]
        flat = _summed(shares * vertices)
        # Half way to the vertices' tangent planes, or lines, lies the circle through them.
        chords = flat[:, None] - vertices
        along = dots(chords, directions)[..., None] * directions
        off = (chords - along) * directions.any(axis=2, keepdims=True) if self.is_curve else along
        normals = normals if self.is_curve else directions
        normal = _summed(shares * normals * np.where(dots(normals, normals[:, :1]) < -0.5, -1, 1)[..., None])
        feet[inside] = np.stack(
            [flat - _summed(shares * off) / 2, normal / lengths(normal).clip(1e-300)[:, None]], axis=1
        )
        nearest[inside] = self.corners[best, (shares[..., 0] + [1e-9, 0, 0]).argmax(axis=1)]
        return nearest, feet


def _summed(parts: Array) -> Array:
    return np.asarray(parts[:, 0] + parts[:, 1] + parts[:, 2])
