"""A coarser mesh on rank 0, by vertex clustering (Rossignac and Borrel, 1993).

Each cluster is stood for by one of its own nodes, so that the values shown are true ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.exchange import Layout, Lookup, route
from ..parallel.partition import bounding_box
from ..parallel.world import reduce
from .frames import Triangulation

TRIANGLES_A_NODE = 2.5  # that are allowed for; a closed mesh has 2
CELLS = 2**19  # the most along an axis, so that a cell and a side make one integer


@dataclass(eq=False)
class CoarseMesh:
    """Its arrays are whole on rank 0, and empty elsewhere. `values` takes local values to its nodes."""

    size: int
    points: Array
    triangles: Array
    values: Lookup


def nodes_needed(mesh: Triangulation) -> int:
    """The least `most` that leaves the mesh whole."""
    triangles = reduce(mesh.layout.comm, len(_distinct(mesh.layout, mesh.triangles)))
    return max(mesh.layout.size, math.ceil(triangles / TRIANGLES_A_NODE))


def coarsened(mesh: Triangulation, most: int) -> CoarseMesh:
    """With at most so many nodes, and `TRIANGLES_A_NODE` times as many triangles."""
    layout = mesh.layout
    low, high = bounding_box(layout.comm, mesh.points)
    extent = float((high - low).max())
    width = extent / CELLS
    leaders = layout.rows
    while True:
        nodes = reduce(layout.comm, int(np.count_nonzero(leaders == layout.rows)))
        triangles = _distinct(layout, layout.fetch(leaders, mesh.triangles))
        excess = max(nodes, reduce(layout.comm, len(triangles)) / TRIANGLES_A_NODE) / most
        if excess <= 1 or width > extent:
            return _gathered(mesh, layout.rows[leaders == layout.rows], triangles, nodes)
        # Cells that are finer than the mesh do not show how wide they should be.
        width = max(1.03 * width * excess**0.5, 0.5 * extent / most**0.5)
        leaders = _leaders(mesh, (mesh.points - low) / width)


def _leaders(mesh: Triangulation, places: Array) -> Array:
    """For each node, the global row of the one nearest to the middle of its cell, among those that face its way."""
    layout = mesh.layout
    cells = np.floor(places).astype(np.int64)
    axis = abs(mesh.normals).argmax(axis=1)
    side = 2 * axis + (mesh.normals[np.arange(len(axis)), axis] > 0)  # keeps the two faces of a thin part apart
    keys = 6 * (cells @ [1, CELLS, CELLS**2]) + side
    offsets = lengths(places - cells - 0.5)
    keys, offsets, ids, rows = route(layout.comm, keys // 6 % layout.comm.size, keys, offsets, mesh.ids, layout.rows)
    order = np.lexsort((ids, offsets, keys))
    _, firsts, cluster = np.unique(keys[order], return_index=True, return_inverse=True)
    return layout.place(rows[order], rows[order][firsts][cluster])


def _distinct(layout: Layout, triangles: Array) -> Array:
    """Once each, over all ranks, and without those that have collapsed."""
    triangles = np.sort(triangles, axis=1)
    triangles = triangles[np.diff(triangles, axis=1).all(axis=1)]
    triangles = layout.deliver(triangles[:, 0], triangles)[1]
    triangles = triangles[np.lexsort(triangles.T)]
    return np.asarray(triangles[np.diff(triangles, axis=0, prepend=-1).any(axis=1)])


def _gathered(mesh: Triangulation, rows: Array, triangles: Array, size: int) -> CoarseMesh:
    """In the order of the ids, with triangles that wind round the normals."""
    layout = mesh.layout
    rows, ids = route(layout.comm, np.zeros_like(rows), rows, mesh.ids[rows - layout.start])
    (triangles,) = route(layout.comm, np.zeros(len(triangles), np.int64), triangles)
    order = np.argsort(ids, kind="stable")
    triangles = np.sort(np.argsort(order)[np.searchsorted(rows, triangles)], axis=1)
    triangles = triangles[np.lexsort(triangles.T)]
    values = Lookup(layout, rows[order])
    points = values.few(mesh.points)
    a, b, c = points[triangles].swapaxes(0, 1)
    is_reversed = dots(np.cross(b - a, c - a), values.few(mesh.normals)[triangles].sum(axis=1)) < 0
    return CoarseMesh(size, points, np.where(is_reversed[:, None], triangles[:, ::-1], triangles), values)
