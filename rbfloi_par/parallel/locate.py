"""The nearest node to any point, whichever rank owns it."""

import numpy as np
from scipy.spatial import cKDTree

from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import Cloud
from ..geometry.sweep import closest_nodes
from .exchange import Layout, route
from .halo import boxes_round

LANDMARKS = 64  # nodes of each rank that all ranks know, for a first bound on the distance


def nearest_nodes(layout: Layout, cloud: Cloud, points: Array) -> tuple[Array, Array]:
    """For this rank's points, the nearest node's global row, the lowest among equals; and the distance."""
    comm = layout.comm
    own = cloud.points[: cloud.owned]
    if comm.size == 1:
        return _in_cloud(cloud, points)
    landmarks = np.concatenate(comm.allgather(own[:: max(len(own) // LANDMARKS, 1)]))
    bound = np.minimum(cKDTree(landmarks).query(points)[0], _in_cloud(cloud, points)[1]) * (1 + 1e-9)
    asked = []
    ranks = []
    for rank, boxes in enumerate(comm.allgather(boxes_round(own))):
        meets = np.zeros(len(points), bool)
        for low, high in boxes if np.isfinite(boxes).all() else ():
            meets |= lengths(points - points.clip(low, high)) <= bound
        asked.append(np.flatnonzero(meets))
        ranks.append(np.full(len(asked[-1]), rank))
    queries = Layout(comm, len(points))
    which = np.concatenate(asked)
    numbers, places = route(comm, np.concatenate(ranks), queries.start + which, points[which])
    which, rows, distances = queries.deliver(numbers, *_in_cloud(cloud, places))
    order = np.lexsort((rows, distances, which))
    best = order[np.diff(which[order], prepend=-1) > 0]
    return rows[best], distances[best]


def _in_cloud(cloud: Cloud, points: Array) -> tuple[Array, Array]:
    if len(cloud.points) == 0:
        return np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    found, distances = closest_nodes(cloud.points, cloud.boxes, cloud.index, np.require(points, float, ["C", "W"]))
    return cloud.index[found], distances
