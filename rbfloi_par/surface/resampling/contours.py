"""Contours that were drawn on slices. A body ends somewhere between its last contour and the next slice."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..._types import Array
from ...geometry.frames import lengths
from ...geometry.sums import sums_by
from ...parallel.exchange import Layout
from ...parallel.locate import nearest_nodes
from ...parallel.sparse import row_of_entries
from ...parallel.world import say
from ..building import build
from ..connectivity import Connectivity

SAMPLE = 4000  # nodes
BEYOND = 1.6  # slices past the last contour, within which the body must seem to end


def with_caps(cloud: Connectivity) -> tuple[Connectivity, Array] | None:
    """The cloud with points that close its ends, and for each of its nodes the global row of the nearest old one.
    None if it is no stack.

    An end is closed if the area within the contours, continued from the last two, runs out by the next slice.
    """
    nodes = cloud.nodes
    comm = nodes.comm
    if (stack := _stacking(cloud)) is None:
        return None
    axis, gap = stack
    rim = _rim(cloud, axis, gap)
    loops = _loops(rim, axis, gap)
    centres = np.array([loop[:, :3].mean(axis=0) for loop in loops]).reshape(-1, 3)
    clearances = nearest_nodes(cloud.layout, nodes.cloud, centres)[1]
    caps = []
    for loop, centre, clearance in zip(loops, centres, clearances, strict=True):
        is_empty = clearance > 0.9 * min(gap, lengths(loop[:, :3] - centre).min())
        if is_empty and (cap := _cap(loop, axis)) is not None:
            caps.append(cap)
    if not caps:
        return cloud, cloud.layout.rows
    say(comm, f"closed {len(caps)} ends of the stack of contours")
    # The last rank adds them, so that the numbering is the same on any number of ranks.
    added = np.vstack(caps)[: None if comm.rank == comm.size - 1 else 0]
    parents = np.append(cloud.layout.rows, rim[cKDTree(rim[:, :3]).query(added)[1], 6].astype(np.int64))
    capped = build(comm, np.vstack([nodes.points, added]), None, None, False, trusted=True)[0]
    return capped, Layout(comm, len(parents)).fetch(parents, capped.nodes.ids)


def _stacking(cloud: Connectivity) -> tuple[Array, float] | None:
    """The direction in which the points take only a few heights, and the least distance between those."""
    nodes = cloud.nodes
    sample = nodes.sample(SAMPLE)
    table = np.c_[nodes.points[sample], nodes.cloud.points[nodes.near[sample, 1]] - nodes.points[sample]]
    points, chords = np.hsplit(np.concatenate(nodes.comm.allgather(table)), 2)
    directions = chords / lengths(chords).clip(1e-300)[:, None]
    kept = directions
    for _ in range(3):  # most nearest neighbours share a contour
        across = np.linalg.eigh(kept.T @ kept)[1][:, 0]
        slopes = abs(directions @ across)
        kept = directions[slopes <= np.median(slopes)]
    for axis in (*np.eye(3), across):
        heights = np.sort(points @ axis)
        gaps = np.sort(np.diff(heights))[::-1]
        wide = gaps[gaps > 0.4 * gaps[2]]
        are_few = wide.sum() > 0.7 * np.ptp(heights) and 2 < len(wide) < len(points) / 10
        if (
            are_few and np.mean(abs(chords @ axis) < wide[-1] / 2) > 0.55
        ):  # rounded points have few heights, but no contours
            return axis, float(wide[-1])
    return None


def _rim(cloud: Connectivity, axis: Array, gap: float) -> Array:
    """On every rank, for each node with neighbours on only one other slice: its place, theirs, and its row."""
    points = cloud.nodes.points
    chords = cloud.along_edges(points)
    crosses = abs(chords @ axis) > gap / 2
    tails = row_of_entries(cloud.cotangent[0])[crosses]
    number = np.bincount(tails, minlength=len(points))
    sums = sums_by(tails, chords[crosses], len(points))
    table = np.c_[points, points + sums / number.clip(1)[:, None], cloud.layout.rows]
    is_last = (number > 0) & (abs(np.bincount(tails, np.sign(chords[crosses] @ axis), len(points))) == number)
    return np.concatenate(cloud.layout.comm.allgather(table[is_last]))


def _loops(rim: Array, axis: Array, gap: float) -> list[Array]:
    if len(rim) < 6:
        return []
    points = rim[:, :3]
    tree = cKDTree(points)
    reach = max(gap, 3 * np.median(tree.query(points, 3)[0][:, 2]))
    links = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
    links.data = 1.0 * (abs((points[links.row] - points[links.col]) @ axis) < gap / 2)
    links.eliminate_zeros()
    number, labels = connected_components(links, directed=False)
    return [rim[labels == label] for label in np.flatnonzero(np.bincount(labels, minlength=number) >= 6)]


def _cap(loop: Array, axis: Array) -> Array | None:
    """Ever smaller copies of the contour, about as far apart as the last two are."""
    east = np.cross(axis, np.eye(3)[abs(axis).argmin()])
    plane = np.array([east, np.cross(axis, east)]) / np.linalg.norm(east)
    centre = loop[:, :3].mean(axis=0)
    own, behind = ((loop[:, part] - centre) @ plane.T @ [1, 1j] for part in (slice(0, 3), slice(3, 6)))
    order = np.argsort(np.angle(own))
    angles = np.angle(own)[order]
    turns = np.diff(angles, append=angles[0] + 2 * np.pi)
    area, area_behind = (turns @ abs(places[order]) ** 2 / 2 for places in (own, behind))
    if turns.max() > 1.3 or area >= BEYOND * (area_behind - area):
        return None
    rise = np.median((loop[:, :3] - loop[:, 3:6]) @ axis) * min(area / (area_behind - area), 0.9)
    rings = max(int(np.hypot((area / np.pi) ** 0.5, rise) / np.median(lengths(loop[:, :3] - loop[:, 3:6]))), 1)
    sizes = 1 - np.arange(1, rings + 1) / (rings + 0.5)
    counts = np.clip(sizes * len(loop) / 2, 4, 60 * rings * sizes).astype(int)
    turn = np.concatenate([np.linspace(0, 2 * np.pi, number, endpoint=False) for number in counts])
    sizes = sizes.repeat(counts)
    radii = sizes * np.interp(turn, angles, abs(own)[order], period=2 * np.pi)
    inner = sizes**2
    return np.asarray(
        centre + np.c_[radii * np.cos(turn), radii * np.sin(turn)] @ plane + np.outer(1 - inner, rise * axis)
    )
