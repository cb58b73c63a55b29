"""Halos that provably hold every owned node's k nearest neighbours.

Owned nodes are grouped into short runs of the curve. Let a run have centre c and reach d, and let
r(c) be the distance from c to its k-th neighbour among any subset of the cloud. For x in the run,
r(x) ≤ r(c) + d, so all its neighbours lie within r(c) + 2d of c. Each rank fetches a ball round each
centre, measures r(c) among what it then holds, and widens the balls that fall short of that bound.
"""

import itertools

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import Cloud, chunks
from .exchange import Layout, exchange
from .world import count

RUN = 32
BOXES = 16  # that describe where a rank's nodes are
BALLS = 64  # searched at once: SciPy lists their nodes as Python integers, of 40 bytes each
MARGIN = 1 + 1e-6  # takes in the nodes that tie with the k-th


def with_halo(layout: Layout, points: Array, normals: Array, ids: Array, k: int) -> Cloud:
    """This rank's nodes, followed by enough of the others' for exact k-nearest-neighbour queries."""
    comm = layout.comm
    k = min(k, layout.size)
    own = Cloud(points, normals, ids, layout.rows, layout.count)
    if comm.size == 1:
        return own
    centres, reach, step = _runs(points)
    boxes = np.array(comm.allgather(boxes_round(points)))
    longest = 2 * lengths(boxes[:, :, 1].max(axis=(0, 1)) - boxes[:, :, 0].min(axis=(0, 1)))
    radius = 2 * reach + 0.8 * np.sqrt(k) * step
    short = np.ones(len(centres), bool)
    ghosts = [points[:0], normals[:0], ids[:0], own.index[:0]]
    while True:
        fetched = _fetch_balls(layout, own, boxes, centres[short], radius[short])
        ghosts = [np.concatenate(parts) for parts in zip(ghosts, *fetched, strict=True)]
        first = np.unique(ghosts[3], return_index=True)[1]
        ghosts = [array[first] for array in ghosts]
        merged = [np.concatenate(pair) for pair in zip((points, normals, ids, own.index), ghosts, strict=True)]
        cloud = Cloud(merged[0], merged[1], merged[2], merged[3], layout.count)
        bound = MARGIN * (cloud.tree.query(centres[short], [k])[0][:, 0] + 2 * reach[short])
        widen = bound > radius[short]
        short[short] = widen
        radius[short] = np.minimum(bound[widen], np.maximum(2 * radius[short], 1e-6 * longest))
        if not count(comm, short):
            return cloud


def _runs(points: Array) -> tuple[Array, Array, Array]:
    """Centre, reach and typical step of each run. A run also ends where the curve jumps."""
    if len(points) == 0:
        return points, np.empty(0), np.empty(0)
    steps = np.append(0.0, lengths(np.diff(points, axis=0)))
    typical = np.median(np.resize(steps, (-(-len(steps) // RUN), RUN)), axis=1).repeat(RUN)[: len(steps)]
    starts = np.flatnonzero((np.arange(len(steps)) % RUN == 0) | (steps > 5 * typical))
    centres = (np.minimum.reduceat(points, starts) + np.maximum.reduceat(points, starts)) / 2
    apart = lengths(points - centres.repeat(np.diff(starts, append=len(points)), axis=0))
    return centres, np.maximum.reduceat(apart, starts), typical[starts]


def boxes_round(points: Array) -> Array:
    """[box, low or high, axis]; inside out for a rank with no nodes."""
    if len(points) == 0:
        return np.tile([[np.inf], [-np.inf]], (BOXES, 1, 3))
    starts = np.arange(BOXES) * len(points) // BOXES
    return np.stack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)], axis=1)


def _fetch_balls(layout: Layout, own: Cloud, boxes: Array, centres: Array, radius: Array) -> list[tuple[Array, ...]]:
    low = (centres - radius[:, None]).min(axis=0, initial=np.inf)
    high = (centres + radius[:, None]).max(axis=0, initial=-np.inf)
    nearby = ((boxes[:, :, 0] <= high) & (boxes[:, :, 1] >= low)).all(axis=2)
    nearby[layout.comm.rank] = False
    requests: dict[int, tuple[Array, ...]] = {}
    for rank in np.flatnonzero(nearby.any(axis=1)):
        meets = np.zeros(len(centres), bool)
        for corner, opposite in boxes[rank, nearby[rank]]:
            meets |= lengths(centres - centres.clip(corner, opposite)) <= radius
        if meets.any():
            requests[int(rank)] = centres[meets], radius[meets]
    answers: dict[int, tuple[Array, ...]] = {}
    for asker, (middles, radii) in exchange(layout.comm, requests).items():
        inside = np.zeros(own.owned, bool)
        for part in chunks(len(radii), BALLS):
            lists = own.tree.query_ball_point(middles[part], radii[part], return_sorted=False)
            inside[np.fromiter(itertools.chain.from_iterable(lists), np.int64)] = True
        if inside.any():
            answers[asker] = own.points[inside], own.normals[inside], own.ids[inside], own.index[inside]
    return list(exchange(layout.comm, answers).values())
