"""Meshes that come from voxels. Their steps are errors of a known size, and no creases."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.exchange import Lookup
from ...parallel.world import count
from ..connectivity import Connectivity
from ..facets import Facets
from .edges import Edges

SAMPLE = 1000  # nodes
SLACK = 0.04  # of a voxel, for the digits that a file drops
MOST_DIRECTIONS = 56  # of the edges; marching cubes has 49
STEPPED = 0.1  # the share of a mesh of voxels' faces that lies in concave corners
RELAXATIONS = 6
TILT = 0.12  # the variance of a normal's error, with which a voxel's long sides count wherever they face


@dataclass
class Voxels:
    """`steps` has a voxel's three sides as rows. Each node stands for two voxels, between which the surface passes.

    `middles` are half way between them, with errors of these `variances` along the sides. Grey values give better
    `crossings`, which a `blur` of such variances has shifted.
    """

    steps: Array
    middles: Array
    variances: Array
    crossings: Array
    blur: Array = field(default_factory=lambda: np.zeros(3))

    def variance_along(self, normals: Array) -> Array:
        squares = (normals @ self.steps.T) ** 2
        spare = squares.sum(axis=1) - 0.8 * lengths(self.steps).min() ** 2
        return np.asarray(dots(self.variances, squares) + TILT / 12 * spare.clip(0.1 * lengths(self.steps).min() ** 2))


def find_voxels(mesh: Connectivity) -> Voxels | None:
    """Of a mesh from marching cubes of a mask, or of the voxels' own faces, however it has been turned or stretched.

    The first has its vertices half way between voxels' centres. The second is told from a box by its many steps.
    """
    if mesh.triangles is None:
        return None
    nodes = mesh.nodes
    comm = nodes.comm
    is_sampled = np.zeros(mesh.layout.count, bool)
    is_sampled[nodes.sample(SAMPLE)] = True
    triangles = mesh.triangles[mesh.layout.fetch(is_sampled, mesh.triangles[:, 0])]
    corners = np.concatenate(comm.allgather(Lookup(mesh.layout, triangles)(nodes.points)))
    chords = (corners - np.roll(corners, 1, axis=1)).reshape(-1, 3)
    steps = _lattice(chords[np.lexsort(chords.T)])
    if steps is None:
        return None
    anchor = corners.reshape(-1, 3)[np.lexsort(corners.reshape(-1, 3).T)[0]]
    is_half = np.round(2 * (nodes.points - anchor) @ np.linalg.inv(steps)) % 2 == 1
    for axis in np.eye(3, dtype=bool):  # along which the anchor itself lies between two voxels
        between = is_half ^ axis
        if count(comm, between.sum(axis=1) == 1) > 0.9 * mesh.layout.size > count(comm, ~is_half.any(axis=1)):
            return Voxels(steps, nodes.points, between / 12, nodes.points)
    if count(comm, _is_in_a_step(mesh)) > STEPPED * mesh.layout.size:
        return Voxels(steps, nodes.points, np.full(nodes.points.shape, 1 / 12), nodes.points)
    return None


def _lattice(chords: Array) -> Array | None:
    """The shortest sides of a cell in which every edge runs between corners, or between middles of sides."""
    left = chords
    directions: list[Array] = []
    counts = []
    while len(left) and len(directions) < MOST_DIRECTIONS:
        is_same = np.minimum(lengths(left - left[0]), lengths(left + left[0])) <= SLACK * lengths(left[:1])
        directions.append(left[0])
        counts.append(np.count_nonzero(is_same))
        left = left[~is_same]
    if len(left) > 0.1 * len(chords) or len(directions) < 3:
        return None
    cells = np.array(list(combinations(directions, 3)))
    cells = cells[abs(np.linalg.det(cells)) > 0.5 * lengths(cells).prod(axis=1)]
    shares = _fits(np.array(directions) @ np.linalg.inv(cells)) @ counts / len(chords)
    if shares.max(initial=0) < 0.9:
        return None
    cells = cells[shares > shares.max() - 0.002]
    places = chords @ np.linalg.inv(cells[lengths(cells).sum(axis=1).argmin()])
    fits = _fits(places)
    return np.asarray(np.linalg.lstsq(np.round(2 * places[fits]) / 2, chords[fits], rcond=None)[0])


def _fits(places: Array) -> Array:
    halves = np.round(2 * places) / 2
    return np.asarray(((abs(places - halves) < SLACK) & (abs(halves) <= 1)).all(axis=-1))


def _is_in_a_step(mesh: Connectivity) -> Array:
    """Whether a node's neighbours lie both well above its tangent plane and well below it."""
    assert mesh.triangles is not None
    points = mesh.nodes.points
    edges = Edges(mesh.layout, mesh.triangles, mesh.triangles[:0, :2])
    chords = edges.at_heads(points) - points[edges.tails]
    slopes = dots(chords, Facets(mesh).normals(points)[edges.tails]) / lengths(chords).clip(1e-300)
    return np.asarray((edges.per_vertex(slopes, np.maximum) > 0.2) & (edges.per_vertex(slopes, np.minimum) < -0.2))


def relaxed(mesh: Connectivity) -> Connectivity:
    """With its steps rounded, by Taubin's smoothing (1995), so that it can be remeshed. A rim follows its own nodes."""
    assert mesh.triangles is not None
    edges = Edges(mesh.layout, mesh.triangles, mesh.triangles[:0, :2])
    is_rim = edges.sides == 1
    weights = 1.0 * (is_rim | ~edges.per_vertex(is_rim, np.logical_or)[edges.tails])
    weights /= edges.per_vertex(weights)[edges.tails]
    points = mesh.nodes.points
    for share in (0.6, -0.62) * RELAXATIONS:
        points = points + share * edges.per_vertex(weights[:, None] * (edges.at_heads(points) - points[edges.tails]))
    return mesh.moved(points, Facets(mesh).normals(points), np.ones(1))
