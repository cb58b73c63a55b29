"""Linear elements: the gradients of the hat functions on each corner's triangle, and what follows from them.

A corner (a, b, c) is a triangle as its node a has it. The stars of a cloud need not agree on their triangles.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import inline, kernel
from .._types import Array
from ..geometry.frames import Frame, Vector, cross, dot, offset

SLIVER = 1e-9  # of the sum of the squares of its sides: a triangle with less area is left out


class Hats(NamedTuple):
    """`gradients` is [corner, vertex, axis]. A corner's `weight` is its triangle's area times its share of π."""

    gradients: Array
    weights: Array
    normals: Array


@inline
def _scaled(factor: float, v: Vector) -> Vector:
    return factor * v[0], factor * v[1], factor * v[2]


@inline
def _triangle(points: Array, corner: Array) -> tuple[Frame, float, Vector]:
    """Return the three hats' gradients, the area and the unit normal. All are zero on a sliver."""
    a, b, c = corner[0], corner[1], corner[2]
    bc, ca, ab = offset(points, b, c), offset(points, c, a), offset(points, a, b)
    crossed = cross(ca, ab)
    twice = np.sqrt(dot(crossed, crossed))
    inverse = 1 / twice if twice > 2 * SLIVER * (dot(bc, bc) + dot(ca, ca) + dot(ab, ab)) else 0.0
    normal = _scaled(inverse, crossed)
    lever = _scaled(inverse, normal)
    return (cross(lever, bc), cross(lever, ca), cross(lever, ab)), twice / 2 if inverse else 0.0, normal


def hats(points: Array, corners: Array) -> Hats:
    return Hats(*_hats(points, corners))


@kernel
def _hats(points: Array, corners: Array) -> tuple[Array, Array, Array]:
    gradients, weights, normals = np.empty((len(corners), 3, 3)), np.empty(len(corners)), np.empty((len(corners), 3))
    for t, corner in enumerate(corners):
        slopes, area, normal = _triangle(points, corner)
        along = dot(offset(points, corner[0], corner[1]), offset(points, corner[0], corner[2]))
        weights[t] = area * np.arctan2(2 * area, along) / np.pi
        for d in range(3):
            gradients[t, 0, d], gradients[t, 1, d], gradients[t, 2, d] = slopes[0][d], slopes[1][d], slopes[2][d]
            normals[t, d] = normal[d]
    return gradients, weights, normals


@kernel
def area_vectors(points: Array, corners: Array) -> Array:
    """Return each triangle's normal times its area."""
    found = np.empty((len(corners), 3))
    for t, corner in enumerate(corners):
        _, area, normal = _triangle(points, corner)
        found[t, 0], found[t, 1], found[t, 2] = _scaled(area, normal)
    return found


@kernel
def corner_weights(points: Array, corners: Array, whole_cell: Array) -> tuple[Array, Array]:
    """Return half the cotangents that face the edges ab and ac, and a's share of the area.

    The share is the Voronoi one. Unless the corners make up a `whole_cell`, an obtuse triangle is split in fixed
    parts instead (Meyer, Desbrun, Schröder and Barr, 2003).
    """
    weights, areas = np.empty((len(corners), 2)), np.empty(len(corners))
    for t, corner in enumerate(corners):
        (of_a, of_b, of_c), area, _ = _triangle(points, corner)
        ab, ac = offset(points, corner[0], corner[1]), offset(points, corner[0], corner[2])
        weights[t, 0], weights[t, 1] = -area * dot(of_a, of_b), -area * dot(of_a, of_c)
        areas[t] = (weights[t, 0] * dot(ab, ab) + weights[t, 1] * dot(ac, ac)) / 4
        if not whole_cell[t] and min(dot(ab, ac), weights[t, 0], weights[t, 1]) < 0:
            areas[t] = area / 2 if dot(ab, ac) < 0 else area / 4
    return weights, areas
