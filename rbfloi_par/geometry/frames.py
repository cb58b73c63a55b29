"""Local coordinates round a node."""

import math

import numpy as np

from .._compiled import inline
from .._types import Array

Vector = tuple[float, float, float]
Frame = tuple[Vector, Vector, Vector]
OBLIQUE = np.array([0.31, 0.53, 0.79])  # a direction that no plane of a model is likely to face or hold


@inline
def row(array: Array, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@inline
def offset(points: Array, i: int, j: int) -> Vector:
    """x_j − x_i"""
    return points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2]


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def unit(a: Vector) -> Vector:
    length = math.sqrt(dot(a, a))
    return a[0] / length, a[1] / length, a[2] / length


@inline
def any_tangent(normal: Vector) -> Vector:
    return unit(cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.5 else (0.0, 1.0, 0.0)))


@inline
def frame(normal: Vector, chord: Vector) -> Frame:
    """Three axes: a tangent along the chord, one across it, and the normal."""
    second = cross(normal, chord)
    if dot(second, second) <= 1e-12 * dot(chord, chord):
        second = any_tangent(normal)
    second = unit(second)
    return cross(second, normal), second, normal


@inline
def frame_at(points: Array, normals: Array, stencil: Array) -> Frame:
    """The frame at a stencil's first node. It is tied to the second node, and so turns with the surface."""
    return frame(row(normals, stencil[0]), offset(points, stencil[0], stencil[1]))


def tangential_part(normals: Array, vectors: Array) -> Array:
    return np.asarray(vectors - dots(vectors, normals)[:, None] * normals)


def lengths(vectors: Array) -> Array:
    return np.sqrt(dots(vectors, vectors))


def dots(a: Array, b: Array) -> Array:
    """Dot products along the last axis, summed in an order that no array length or alignment changes."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]
