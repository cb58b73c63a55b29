"""Normals and areas of a mesh's nodes, when they stand at other places."""

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.sums import sums_by
from ..parallel.exchange import Lookup
from .connectivity import Connectivity


class Facets:
    """Each triangle faces the side that its corners' normals do at rest, however it is wound."""

    def __init__(self, mesh: Connectivity) -> None:
        self.corners = mesh.corners()[0]
        self.lookup = Lookup(mesh.layout, self.corners)
        self.own = self.corners[:, 0] - mesh.layout.start
        at_corners = self.lookup(mesh.nodes.normals).sum(axis=1)
        self.sides = np.where(dots(self._faces(mesh.nodes.points), at_corners) < 0, -1, 1)

    def _faces(self, points: Array) -> Array:
        a, b, c = self.lookup(points).swapaxes(0, 1)
        return np.cross(b - a, c - a)

    def normals_and_areas(self, points: Array) -> tuple[Array, Array]:
        """An area is six times the node's share, less what is folded under."""
        faces = self._faces(points) * self.sides[:, None]
        sums = sums_by(self.own, faces, len(points))
        return sums / lengths(sums).clip(1e-300)[:, None], lengths(sums)

    def normals(self, points: Array) -> Array:
        return self.normals_and_areas(points)[0]
