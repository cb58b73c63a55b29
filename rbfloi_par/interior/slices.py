"""The cut of a plane through a volume, for pictures. Each rank cuts its own tetrahedra."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.exchange import Layout, Lookup
from ..parallel.world import count, reduce
from ..pictures.frames import Frame, Triangulation
from ..pictures.shading import view_axes
from ..surface.values import point_list

# By the number of a tetrahedron's corners below the plane, which come first: the edges that each triangle joins.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Mesh(NamedTuple):
    """Local points, and some of the tetrahedra, as global rows."""

    layout: Layout
    points: Array
    tetrahedra: Array


def _middle_and_view(mesh: Mesh) -> tuple[Array, tuple[float, float]]:
    """The view is along the axis in which the nodes spread the least; along z, if they spread much alike."""
    comm = mesh.layout.comm
    middle = reduce(comm, mesh.points.sum(axis=0)) / mesh.layout.size
    spread = reduce(comm, (mesh.points - middle).T @ (mesh.points - middle))
    x, y, z = np.linalg.eigh(spread + 0.1 * np.linalg.eigvalsh(spread)[0] * np.diag([1, 1, 0]))[1][:, 0]
    if abs(z) > 0.99:
        return middle, (90.0, -90.0)
    sign = np.sign(z) or 1.0
    return middle, (float(np.degrees(np.arcsin(abs(z)))), float(np.degrees(np.arctan2(sign * y, sign * x))))


def _cut_edges(mesh: Mesh, heights: Array) -> Array:
    """Three for each triangle of the slice, as [edge, end]. The first end is below the plane."""
    corners = mesh.layout.fetch(heights, mesh.tetrahedra.ravel()).reshape(-1, 4)
    below = (corners < 0).sum(axis=1)
    ends = [np.zeros((0, 2), np.int64)]
    for number, triangles in _CUTS.items():
        ordered = np.take_along_axis(mesh.tetrahedra[below == number], corners[below == number].argsort(axis=1), 1)
        ends.append(ordered[:, triangles].reshape(-1, 2))
    return np.concatenate(ends)


class Slice:
    """It faces the `view`, and goes `through` a point. Its nodes are where it cuts edges."""

    def __init__(self, mesh: Mesh, view: Any, through: Any) -> None:
        comm = mesh.layout.comm
        middle, usual = _middle_and_view(mesh)
        view = usual if view is None else view
        normal = view_axes(np.ones(3), view)[2]
        through = middle if through is None else point_list("through", through)[0]
        heights = (mesh.points - through) @ normal
        edges, corners = np.unique(_cut_edges(mesh, heights), axis=0, return_inverse=True)
        if not count(comm, len(edges)):
            raise InputError("the plane of the slice misses the volume: give a point within it, as through=[x, y, z]")
        self._ends = Lookup(mesh.layout, edges)
        below, above = self._ends(heights).T
        self._shares = below / (below - above)
        layout = Layout(comm, len(edges))
        normals = np.tile(normal, (len(edges), 1))
        triangles = layout.start + corners.reshape(-1, 3)
        self.mesh = Triangulation(layout, self._cut(mesh.points), normals, layout.rows, triangles, True, view)

    def _cut(self, values: Array) -> Array:
        first, second = self._ends(values).swapaxes(0, 1)
        return np.asarray((first.T + self._shares * (second - first).T).T)

    def frame(self, title: str, values: Array) -> Frame:
        """Of local values in the volume."""
        return Frame(title, self.mesh, self._cut(values))
