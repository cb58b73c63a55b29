"""Pictures of a field on a plane through a volume. Each rank cuts its own tetrahedra."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.picture import Camera, Scene, save_figures, view_axes
from ..io.raster import LAMP
from ..parallel.exchange import Layout, Lookup
from ..parallel.phases import phase
from ..parallel.world import count, extremes, reduce, together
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


def _cut_edges(mesh: Mesh, heights: Array) -> tuple[Array, Array]:
    """Three for each triangle of the slice: their ends [edge, end], and how far along them the plane is."""
    corners = mesh.layout.fetch(heights, mesh.tetrahedra.ravel()).reshape(-1, 4)
    below = (corners < 0).sum(axis=1)
    ends = [np.zeros((0, 2), np.int64)]
    for number, triangles in _CUTS.items():
        ordered = np.take_along_axis(mesh.tetrahedra[below == number], corners[below == number].argsort(axis=1), 1)
        ends.append(ordered[:, triangles].reshape(-1, 2))
    edges = np.concatenate(ends)
    low, high = mesh.layout.fetch(heights, edges.ravel()).reshape(-1, 2).T
    return edges, low / (low - high)


def draw_slices(
    mesh: Mesh, frames: list[tuple[str, Array]], path: Path, label: str, view: Any, colours: str, through: Any = None
) -> None:
    """`frames` are titles and local values. Several make an animation, if the path ends in .gif."""
    comm = mesh.layout.comm
    with phase("output"):
        middle, usual = _middle_and_view(mesh)
        view = usual if view is None else view
        axes = view_axes(np.ones(3), view)
        through = middle if through is None else point_list("through", through)[0]
        edges, shares = _cut_edges(mesh, (mesh.points - through) @ axes[2])
        if not count(comm, shares >= 0):
            raise InputError("the plane of the slice misses the volume: give a point within it, as through=[x, y, z]")
        ends = Lookup(mesh.layout, edges.ravel())

        def on_the_plane(values: Array) -> Array:
            first, second = ends(values).reshape(len(edges), 2, *values.shape[1:]).swapaxes(0, 1)
            return np.asarray((first.T + shares * (second - first).T).T)

        points = on_the_plane(mesh.points)
        lit = np.tile(LAMP @ axes, (len(points), 1))  # so that the colours are those of the scale
        scene = Scene(Camera(comm, points, view), points, lit, np.arange(len(points)).reshape(-1, 3), is_glossy=False)
        shown = [on_the_plane(values) for _, values in frames]
        low, high = extremes(comm, np.concatenate(shown))
        limits = (low, high) if low <= high else (0, 1)
        with together(comm):
            pairs = zip(frames, shown, strict=True)
            figures = [scene.figure(values, limits, label, title, colours) for (title, _), values in pairs]
        save_figures(comm, figures, path)
