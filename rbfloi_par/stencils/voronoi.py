"""Voronoi cells in space, each from its own node's neighbours and cut off at the boundary's tangent plane."""

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..geometry.frames import any_tangent, cross, dot, offset, row
from ..geometry.stars import NEAR

BULGE = 0.3  # of a chord: across a narrow gap between convex walls, each node may seem so far behind the other's
WALL = -1  # in place of a neighbour: the boundary, or the end of the search


@inline
def _are_parted(points: Array, normals: Array, depths: Array, i: int, j: int) -> bool:
    """Whether the outside lies between two nodes: their walls face each other, or one is well beyond the other's."""
    chord = offset(points, i, j)
    ahead = dot(chord, row(normals, i)) - depths[i]
    behind = -dot(chord, row(normals, j)) - depths[j]
    length = np.sqrt(dot(chord, chord))
    if dot(row(normals, i), row(normals, j)) < -0.2 and ahead + behind > -BULGE * length:
        return True
    return max(ahead, behind) > 0.6 * length


@inline
def _shares_a_thin_part(points: Array, normals: Array, depths: Array, i: int, j: int) -> bool:
    """Whether both are on the boundary, and i is behind a wall at j that leans well away from its own."""
    is_behind = dot(offset(points, i, j), row(normals, j)) > 0
    return depths[i] == 0 and depths[j] == 0 and is_behind and dot(row(normals, i), row(normals, j)) < 0.5


@step
def _face(planes: Array, count: int, own: int, size: float, corners: Array, sides: Array) -> int:
    """The polygon that the other planes leave of one. A plane is a unit normal and its distance.

    Returns the number of its `corners[0]`, in the plane's own axes. `sides[0]` has the plane that follows each.
    """
    normal = row(planes, own)
    first = any_tangent(normal)
    second = cross(normal, first)
    for k in range(4):
        corners[0, k, 0] = size if k in (0, 3) else -size
        corners[0, k, 1] = size if k < 2 else -size
        sides[0, k] = WALL
    length = 4
    for other in range(count):
        a = dot(row(planes, other), first)
        b = dot(row(planes, other), second)
        room = planes[other, 3] - planes[own, 3] * dot(row(planes, other), normal)
        is_cut = False
        for k in range(length):
            is_cut |= a * corners[0, k, 0] + b * corners[0, k, 1] > room
        if other == own or not is_cut:
            continue
        kept = 0
        for k in range(length):
            after = k + 1 if k + 1 < length else 0
            here = a * corners[0, k, 0] + b * corners[0, k, 1] - room
            there = a * corners[0, after, 0] + b * corners[0, after, 1] - room
            if here <= 0:
                corners[1, kept, 0] = corners[0, k, 0]
                corners[1, kept, 1] = corners[0, k, 1]
                sides[1, kept] = sides[0, k]
                kept += 1
            if (here <= 0) != (there <= 0):
                for d in range(2):
                    corners[1, kept, d] = (there * corners[0, k, d] - here * corners[0, after, d]) / (there - here)
                sides[1, kept] = other if here <= 0 else sides[0, k]
                kept += 1
        length = kept
        if not length:
            break
        for k in range(length):
            corners[0, k, 0] = corners[1, k, 0]
            corners[0, k, 1] = corners[1, k, 1]
            sides[0, k] = sides[1, k]
    return length


@kernel
def voronoi_cells(
    points: Array, normals: Array, depths: Array, neighbours: Array, tetrahedra: Array
) -> tuple[Array, Array, int]:
    """For rows of nearest nodes: each face's area over its edge's length, and each cell's volume.

    A node's wall is `depths` away along its normal, which is zero if it is far from any. The cells' corners go to
    `tetrahedra` while there is room, as their four nodes. Their number is returned last.
    """
    rows, width = neighbours.shape
    weights = np.zeros((rows, width))
    volumes = np.zeros(rows)
    planes = np.empty((width + NEAR, 4))
    places = np.empty(width + NEAR, np.int64)
    corners = np.empty((2, 2 * width + 8, 2))
    sides = np.empty((2, 2 * width + 8), np.int64)
    found = 0
    for s in range(rows):
        i = neighbours[s, 0]
        count = int(dot(row(normals, i), row(normals, i)) > 0)
        planes[0, 0], planes[0, 1], planes[0, 2] = row(normals, i)
        planes[0, 3] = depths[i]
        places[0] = WALL
        distance = 0.0
        for k in range(1, width):
            chord = offset(points, i, neighbours[s, k])
            distance = np.sqrt(dot(chord, chord))
            if distance > 0 and not _are_parted(points, normals, depths, i, neighbours[s, k]):
                for d in range(3):
                    planes[count, d] = chord[d] / distance
                planes[count, 3] = distance / 2
                places[count] = k
                count += 1
                if k < NEAR and _shares_a_thin_part(points, normals, depths, i, neighbours[s, k]):
                    planes[count, 0], planes[count, 1], planes[count, 2] = row(normals, neighbours[s, k])
                    planes[count, 3] = dot(chord, row(normals, neighbours[s, k]))
                    places[count] = WALL
                    count += 1
        for own in range(count):
            length = _face(planes, count, own, distance, corners, sides)
            area = 0.0
            for k in range(length):
                before = k - 1 if k else length - 1
                area += (corners[0, before, 0] * corners[0, k, 1] - corners[0, k, 0] * corners[0, before, 1]) / 2
                second = sides[0, before]
                third = sides[0, k]
                if (
                    found < len(tetrahedra)
                    and own < min(second, third)
                    and min(places[own], places[second], places[third]) != WALL
                ):
                    for vertex, place in enumerate((0, places[own], places[second], places[third])):
                        tetrahedra[found, vertex] = neighbours[s, place]
                    found += 1
            volumes[s] += area * planes[own, 3] / 3
            if places[own] != WALL and area > 1e-9 * planes[own, 3] ** 2:
                weights[s, places[own]] = area / (2 * planes[own, 3])
    return weights, volumes, found


@kernel
def reachable(pointers: Array, columns: Array, candidates: Array, k: int) -> tuple[Array, Array]:
    """The first k of each row that edges lead to by way of nearer ones, padded with its first; and how many there are.

    In a convex region that is all of them, and none lies across a gap.
    """
    stencils = np.empty((len(candidates), k), np.int32)
    counts = np.ones(len(candidates), np.int64)
    reached_from = np.full(len(pointers) - 1, -1, np.int32)
    for s in range(len(candidates)):
        stencils[s] = candidates[s, 0]
        reached_from[candidates[s, 0]] = s
        for j in candidates[s, 1:]:
            for entry in range(pointers[j], pointers[j + 1] if counts[s] < k else pointers[j]):
                if reached_from[columns[entry]] == s:
                    reached_from[j] = s
                    stencils[s, counts[s]] = j
                    counts[s] += 1
                    break
    return stencils, counts
