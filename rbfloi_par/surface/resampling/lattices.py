"""Recognising points that marching cubes has put between voxels."""

from itertools import combinations, product

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.exchange import Lookup
from ...parallel.world import count
from ..connectivity import Connectivity
from ..facets import Facets
from .edges import Edges
from .voxels import Voxels

SAMPLE = 1000  # nodes
SLACK = 0.04  # of a voxel, for the digits that a file drops
ON_GRID = 2e-3  # the same, where a point must be told from a crossing close by
MOST_DIRECTIONS = 56  # of the edges; marching cubes has 49
STEPPED = 0.1  # the share of a mesh of voxels' faces that lies in concave corners
FEWEST_LAYERS = 7  # of crossings; even points on a box have two along each axis
TERRACED = 0.7  # the share of crossings in the middle half of their edge; a smooth image has 0.5


def find_voxels(mesh: Connectivity) -> Voxels | None:
    return _of_a_mask(mesh) or _on_grid_lines(mesh)


def _on_grid_lines(mesh: Connectivity) -> Voxels | None:
    """Of points with two coordinates each on a grid along the axes, if the image was too sharp to hide its steps."""
    nodes = mesh.nodes
    sample = np.concatenate(nodes.comm.allgather(nodes.points[nodes.sample(2 * SAMPLE)]))
    for grids in product(*map(_grids, sample.T)):
        sides, origin = np.transpose(grids)
        offsets = ((sample - origin) / sides + ON_GRID) % 1
        is_between = offsets > 2 * ON_GRID
        layers = len(np.unique(np.floor((sample - origin) / sides)[is_between]))
        if layers < FEWEST_LAYERS or np.mean(is_between.sum(axis=1) == 1) < 0.9:
            continue
        if np.mean(abs(offsets[is_between] - 0.5) < 0.25) > TERRACED:
            places = (nodes.points - origin) / sides + ON_GRID
            is_between = places % 1 > 2 * ON_GRID
            middles = origin + sides * (np.floor(places) + is_between / 2)
            return Voxels(np.diag(sides), middles, is_between / 12, nodes.points)
    return None


def _grids(values: Array) -> list[tuple[float, float]]:
    """Each step and origin of a grid on which many of the values lie, though not all."""
    distinct, counts = np.unique(values, return_counts=True)
    common = np.sort(distinct[counts > 3][np.argsort(-counts[counts > 3], kind="stable")[:12]])
    found = {}
    for low, high in combinations(common, 2):
        is_on = ((values - low) / (high - low) + ON_GRID) % 1 < 2 * ON_GRID
        if 0.1 < is_on.mean() < 0.98 and 2.5 * (high - low) < np.ptp(values):
            found[is_on.tobytes()] = is_on.mean(), high - low, low
    return [(step, origin) for _, step, origin in sorted(found.values(), reverse=True)[:5]]


def _of_a_mask(mesh: Connectivity) -> Voxels | None:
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
    if (blocks := _blocks((corners - anchor) @ np.linalg.inv(steps))).max() > 1:
        variances = np.full(nodes.points.shape, 2 / 12)
        return Voxels(steps * blocks[:, None], nodes.points, variances, nodes.points, nodes_across=blocks.max())
    is_half = np.round(2 * (nodes.points - anchor) @ np.linalg.inv(steps)) % 2 == 1
    for axis in np.eye(3, dtype=bool):  # along which the anchor itself lies between two voxels
        between = is_half ^ axis
        if count(comm, between.sum(axis=1) == 1) > 0.9 * mesh.layout.size > count(comm, ~is_half.any(axis=1)):
            return Voxels(steps, nodes.points, between / 12, nodes.points)
    if count(comm, _is_in_a_step(mesh)) > STEPPED * mesh.layout.size:
        # A corner may be off along all three sides at once.
        return Voxels(steps, nodes.points, np.full(nodes.points.shape, 3 / 12), nodes.points)
    return None


def _blocks(corners: Array) -> Array:
    """How many cells of the lattice a step is high along each axis, as after a mask or its mesh has been subdivided."""
    halves = np.round(2 * corners).astype(int)
    blocks = np.ones(3, int)
    for axis, places in enumerate(np.moveaxis(halves, 2, 0)):
        gaps = np.diff(np.unique(places[np.ptp(places, axis=1) == 0]))
        if len(gaps) < 3:  # a box or a bracket has such faces too
            return np.ones(3, int)
        blocks[axis] = max(np.gcd.reduce(gaps) // 2, 1) if np.gcd.reduce(gaps) == gaps.min() else 1
    return blocks


def _lattice(chords: Array) -> Array | None:
    """The shortest sides of a cell in which every edge runs between corners, or between middles of sides."""
    left = chords
    directions: list[Array] = []
    counts: list[int] = []
    while len(left) and len(directions) < MOST_DIRECTIONS:
        if len(directions) == 12 and sum(counts) < 0.04 * len(chords):  # on a lattice so many hold over a fifth
            return None
        chord = left[int(len(left) * (0.618 * len(directions) % 1))]  # as if at random, so common ones come first
        is_same = np.minimum(lengths(left - chord), lengths(left + chord)) <= SLACK * lengths(chord)
        directions.append(chord)
        counts.append(int(is_same.sum()))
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
