"""Each node's star of Delaunay triangles, found in its own tangent plane.

The tangent plane is clipped by the planes that bisect the chords to the neighbours. What is left is
the node's Voronoi cell, and each of its vertices stands for a triangle. A vertex too far away marks a
gap in the cloud: there is no triangle there, and the node is on the boundary.
"""

import numpy as np

from .._compiled import inline, kernel
from .._types import Array
from .frames import dot, dots, frame, lengths, offset, row
from .neighbours import Cloud, chunks, chunks_of_width

NEAR = 13  # settles most stars
WIDE = 40
ACROSS_SEAM = 640  # neighbours among which a node finds those of a part that is up to 100 times as sparse
COARSER = 1.7  # the ratio of spacings from which two parts meet in a seam
# Radii of empty circles, in node spacings.
GAP_AMONG_RANDOM = 2.8  # has chance e^(−π 2.8²), about 1e-11
GAP_AMONG_EVEN = 1.3
EDGE = 1.1  # at a node on a gap, where slivers would fill in the boundary's bays
POINTED = 1.4  # times those, at a corner, where the faces fall away from any plane
SLACK = 0.6  # noisy neighbours belong in a star, and bisectors already shut out distant sheets


@inline
def _clip(cell: Array, sides: Array, size: int, a: float, b: float, c: float, side: int) -> int:
    """Cut polygon `cell[0]` by a·x + b·y ≤ c. `sides[0, v]` names the edge that leaves vertex v."""
    count = 0
    for v in range(size):
        w = v + 1 if v + 1 < size else 0
        here = a * cell[0, v, 0] + b * cell[0, v, 1] - c
        there = a * cell[0, w, 0] + b * cell[0, w, 1] - c
        inside, next_inside = here <= 1e-9 * c, there <= 1e-9 * c  # a tie leaves the earlier neighbour
        if inside:
            cell[1, count, 0], cell[1, count, 1], sides[1, count] = cell[0, v, 0], cell[0, v, 1], sides[0, v]
            count += 1
        if inside != next_inside:
            share = min(max(here / (here - there), 0.0), 1.0)
            for d in range(2):
                cell[1, count, d] = cell[0, v, d] + share * (cell[0, w, d] - cell[0, v, d])
            sides[1, count] = side if inside else sides[0, v]
            count += 1
    for v in range(count):
        cell[0, v, 0], cell[0, v, 1], sides[0, v] = cell[1, v, 0], cell[1, v, 1], sides[1, v]
    return count


@kernel
def _stars(points: Array, normals: Array, neighbours: Array, limit: Array, only_closed: bool) -> tuple[Array, Array]:
    """Corners (node, b, c) whose Voronoi vertex is within `limit`, and which rows have a gap."""
    count, k = neighbours.shape
    corners = np.empty((count * k, 3), np.int32)
    has_gap = np.zeros(count, np.bool_)
    cell, sides, planes = np.empty((2, 2 * k + 8, 2)), np.empty((2, 2 * k + 8), np.int64), np.empty((k, 3))
    found = 0
    for s in range(count):
        stencil = neighbours[s]
        east, north, _ = frame(row(normals, s), offset(points, stencil[0], stencil[1]))
        largest = 0.0
        for j in range(1, k):
            chord = offset(points, stencil[0], stencil[j])
            planes[j, 0], planes[j, 1], planes[j, 2] = dot(east, chord), dot(north, chord), dot(chord, chord) / 2
            largest = max(largest, planes[j, 2])
        far = 2 * np.sqrt(2 * largest)
        for v in range(4):
            cell[0, v, 0], cell[0, v, 1], sides[0, v] = far if v in (0, 3) else -far, far if v < 2 else -far, -1
        size = 4
        widest = np.inf
        for j in range(1, k):
            # A neighbour beyond twice the farthest vertex cuts nothing.
            if stencil[j] != stencil[0] and planes[j, 2] < 2 * widest:
                size = _clip(cell, sides, size, planes[j, 0], planes[j, 1], planes[j, 2], stencil[j])
                widest = 0.0
                for v in range(size):
                    widest = max(widest, cell[0, v, 0] ** 2 + cell[0, v, 1] ** 2)
        before_star = found
        for v in range(size):
            before, after = sides[0, v - 1 if v else size - 1], sides[0, v]
            if min(before, after) >= 0 and cell[0, v, 0] ** 2 + cell[0, v, 1] ** 2 <= limit[s] ** 2:
                corners[found, 0] = stencil[0]
                corners[found, 1] = before
                corners[found, 2] = after
                found += 1
            else:
                has_gap[s] = True
        if has_gap[s] and only_closed:
            found = before_star
    return corners[:found], has_gap


def _gap_radius(stencils: Array, closest: Array, spacing: Array) -> Array:
    """The radius from which an empty circle is a gap. Even nodes leave no large circles by chance."""
    typical = spacing[stencils].mean(axis=1)
    evenness = closest[stencils].mean(axis=1) / typical  # 0.5 for random nodes, near 1 for a lattice
    radius = np.interp(evenness, (0.6, 0.75), (GAP_AMONG_RANDOM, GAP_AMONG_EVEN))
    radius *= np.maximum(typical, spacing[stencils[:, 0]])
    return np.maximum(radius, GAP_AMONG_EVEN * closest[stencils[:, :NEAR]].max(axis=1))  # for steep grading


def _closed(cloud: Cloud, stencils: Array, normals: Array, limit: Array) -> tuple[Array, Array]:
    """The corners of the stars that close, and a mask of the others."""
    return _stars(cloud.points, normals, stencils, limit, True)


def _away(cloud: Cloud, near: Array) -> Array:
    """The line from each node to the middle of its neighbours, on the side of its normal."""
    chords = cloud.points[near[:, 1:]] - cloud.points[near[:, :1]]
    normals = cloud.normals[near[:, 0]]
    middle = (chords / lengths(chords).clip(1e-300)[..., None]).sum(axis=1)
    middle = middle * np.where(dots(middle, normals) < -1e-6, -1, 1)[:, None] + 1e-3 * normals
    return middle / lengths(middle)[:, None]


def _across_curves(cloud: Cloud, near: Array, search: int) -> tuple[Array, Array]:
    """Stars of nodes on a curve. Their triangles are slivers, as long as the curves are far apart."""
    stencils = cloud.keep_sheet(cloud.nearest(near[:, 0], search), np.inf)[0]
    limit = 0.8 * lengths(cloud.points[near[:, -1]] - cloud.points[near[:, 0]])
    return _stars(cloud.points, cloud.normals[near[:, 0]], stencils, limit, False)


def _some_stars(cloud: Cloud, near: Array, closest: Array, spacing: Array) -> tuple[list[Array], Array]:
    """The corners at these stencils' centres, by ever more lenient attempts; and the centres left on a gap."""
    nodes = near[:, 0]
    size = min(WIDE, len(cloud.points))
    # No node beyond the stencil can cut a cell that lies within half its radius.
    half = lengths(cloud.points[near[:, -1]] - cloud.points[nodes]) / 2
    easy, left = _closed(cloud, cloud.keep_sheet(near, SLACK)[0], cloud.normals[nodes], half)
    near = near[left]
    nodes = nodes[left]
    stencils = cloud.on_sheet(nodes, size, SLACK)[0]
    limit = _gap_radius(stencils, closest, spacing)
    wide, left = _closed(cloud, stencils, cloud.normals[nodes], limit)
    # Beside a crease, the far face shows only in a plane that leans halfway towards it.
    near = near[left]
    nodes = nodes[left]
    stencils = stencils[left]
    limit = limit[left]
    mean = cloud.normals[cloud.keep_sheet(near, np.inf)[0]].sum(axis=1)
    creased, left = _closed(cloud, cloud.on_sheet(nodes, size, 3 * SLACK)[0], mean / lengths(mean)[:, None], limit)
    # On the crease itself that plane is square to where the neighbours lie. Parallel sheets are no crease.
    bent = left & (abs(dots(cloud.normals[near], cloud.normals[nodes, None])).min(axis=1) < 0.9)
    around = cloud.nearest(nodes[bent], size)
    pointed, left[bent] = _closed(cloud, around, _away(cloud, near[bent]), POINTED * limit[bent])
    nodes, limit = nodes[left], np.minimum(limit, EDGE * spacing[nodes])[left]
    return [
        easy,
        wide,
        creased,
        pointed,
        _stars(cloud.points, cloud.normals[nodes], stencils[left], limit, False)[0],
    ], nodes


def delaunay_stars(cloud: Cloud, near: Array, closest: Array, spacing: Array, search: Array) -> tuple[Array, Array]:
    """The owned nodes' corners (node, b, c), counter-clockwise and sorted by node; and who is on a gap.

    `closest` and `spacing` give, for the whole cloud, the distance to the nearest node and the local spacing.
    `search` is the number of neighbours that a node on a curve needs, and 0 for other nodes.
    """
    pieces = [np.empty((0, 3), np.int32)]
    has_gap = np.zeros(cloud.owned, bool)
    for part in chunks(cloud.owned):
        found, on_gaps = _some_stars(cloud, near[part][search[part] == 0], closest, spacing)
        has_gap[on_gaps] = True
        for width in np.unique(search[part][search[part] > 0]).tolist():
            nodes = part.start + np.flatnonzero(search[part] == width)
            for few in chunks_of_width(len(nodes), width):
                corners, has_gap[nodes[few]] = _across_curves(cloud, near[nodes[few]], width)
                found.append(corners)
        corners = np.concatenate(found)
        pieces.append(corners[np.argsort(corners[:, 0], kind="stable")])
    return np.concatenate(pieces), has_gap


def close_seams(cloud: Cloud, corners: Array, has_gap: Array, closest: Array, eligible: Array) -> tuple[Array, Array]:
    """Try open stars again at the spacing of the sparsest part nearby. Where density jumps, that is no gap."""
    waiting = np.flatnonzero(has_gap & eligible)
    size = min(ACROSS_SEAM, len(cloud.points))
    found = []
    has_gap, before = has_gap.copy(), has_gap
    for part in chunks_of_width(len(waiting), size):
        around = cloud.nearest(waiting[part], size)
        spacings = np.sort(closest[around], axis=1)
        coarse, typical = spacings[:, -3], spacings[:, size // 2]  # one or two sparse nodes may be strays
        # Among random nodes the largest of these distances is three times the typical one, and all others occur too.
        even = spacings[:, size // 5] > 0.7 * typical
        at_seam = coarse > np.where(even, 1, 2.3) * COARSER * typical
        around = around[at_seam]
        limit = (GAP_AMONG_EVEN * np.where(even, 1.15, 1.8) * coarse)[at_seam]
        closed, is_open = _closed(cloud, cloud.keep_sheet(around, np.inf)[0], cloud.normals[around[:, 0]], limit)
        has_gap[around[:, 0]] = is_open
        found.append(closed)
    corners = np.concatenate([corners[(has_gap == before)[corners[:, 0]]], *found])
    return corners[np.argsort(corners[:, 0], kind="stable")], has_gap
