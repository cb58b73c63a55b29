"""What ends a run on a moving surface: sheets that meet, a neck or a tip finer than the nodes, or no area left."""

import numpy as np

from .._errors import Collapse
from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import chunks
from ..operators.moved import Moved
from ..parallel.halo import with_halo
from ..parallel.world import largest, reduce

TOUCHING = 0.6  # spacings between two sheets
SHARPEST = 0.6  # the spacing over the radius of curvature: ten nodes round a neck
SEARCH = 16
LOOK_EVERY = 0.2  # spacings that nodes have moved
VANISHED = 1e-4  # of the first area


def closeness(ops: Moved) -> Array:
    """The spacing over the gap to a sheet that faces each node's own; zero where there is none nearby."""
    surface = ops.surface
    nodes = ops.surface.mesh.nodes
    cloud = with_halo(nodes.layout, nodes.points, nodes.normals, nodes.ids, SEARCH)
    found = np.zeros(len(nodes.ids))
    for part in chunks(len(found)):
        near = cloud.nearest(np.arange(part.start, part.stop), min(SEARCH, surface.size))
        normals = nodes.normals[part, None]
        chords = cloud.points[near] - nodes.points[part, None]
        gaps = np.where(dots(cloud.normals[near], normals) < -0.8, abs(dots(chords, normals)), np.inf)
        found[part] = nodes.spacing[part] / gaps.min(axis=1).clip(1e-300)
    return found


def sharpness(ops: Moved) -> Array:
    """A node without a chart of high order goes by how its neighbours' normals turn."""
    nodes = ops.surface.mesh.nodes
    turns = lengths(nodes.cloud.normals[nodes.near[:, 1:7]] - nodes.normals[:, None]).max(axis=1, initial=0)
    return np.where(ops.atlas.rough, turns / 1.2, ops.shape.principal_curvatures() * nodes.spacing)


class CollapseCheck:
    """A surface that is thin or sharp from the start may stay so. `first` holds its area, closeness and sharpness."""

    def __init__(self, first: list[float]) -> None:
        self.first = first
        self.seen: Array | None = None  # the points at the last search for sheets that meet

    @classmethod
    def of(cls, ops: Moved) -> "CollapseCheck":
        comm = ops.surface.comm
        return cls(
            [float(reduce(comm, ops.weights.sum())), largest(comm, closeness(ops)), largest(comm, sharpness(ops))]
        )

    def check(self, t: float, ops: Moved) -> None:
        surface = ops.surface
        comm = ops.surface.comm
        area, closest, sharpest = self.first
        if reduce(comm, ops.weights.sum()) < VANISHED * area:
            _stop(t, ops, surface.ids == largest(comm, surface.ids), 0, "shrinks to a point")
        limit = max(SHARPEST, 1.5 * sharpest)
        _stop(t, ops, sharpness(ops), limit, "pinches off, or forms a neck or a tip that is too fine for its nodes,")
        if self.seen is None or largest(comm, lengths(surface.points - self.seen)) > LOOK_EVERY * surface.spacing:
            self.seen = surface.points
            _stop(t, ops, closeness(ops), max(1 / TOUCHING, 3 * closest), "meets itself")


def _stop(t: float, ops: Moved, values: Array, limit: float, what: str) -> None:
    comm = ops.surface.comm
    if (worst := largest(comm, values)) > limit:
        place = np.concatenate(comm.allgather(ops.surface.points[values == worst]))[0]
        raise Collapse(f"the surface {what} at t = {t:.6g}, near ({', '.join(f'{x:.4g}' for x in place)})")
