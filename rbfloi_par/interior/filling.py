"""Filling a closed surface with well-spread nodes, the same on any number of ranks.

An octree's cells are split until they are smaller than the wanted spacing. Nodes are dealt out along a Hilbert curve
through them, so that each stretch gets its share, and then repel each other.
"""

import itertools

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..geometry.curve import hilbert_keys
from ..geometry.frames import dot, dots, offset
from ..geometry.noise import uniform
from ..parallel.capacity import require_room
from ..parallel.exchange import Layout
from ..parallel.partition import bounding_box, sorted_positions
from ..parallel.world import count
from ..surface.nodes import Dealt, Neighbours
from .boundary import Boundary, Places

COARSEST = 2.0  # times the surface's spacing, at the depth of a ball's centre; at 3 errors are five times as large
GRADING = 0.25  # the most by which the spacing changes over a unit of depth
# In spacings: the depth down to which the volume belongs to the surface's own nodes, and the least for another node.
SKIN, SHALLOWEST = 0.45, 0.6
REPELLED = 1.15  # spacings, within which nodes push each other
PACE = 0.3  # of the overlap, by which they part in one move
ROUNDS, PUSHES, NEIGHBOURS = 3, 10, 20  # searches for neighbours, moves after each, and how many are looked at
_OCTANTS = np.array(list(itertools.product((-0.25, 0.25), repeat=3)))
_WHOLE = 2**20  # a node, in the units in which shares are added up exactly


class Sizing:
    """The spacing that is wanted at a place. It goes from the surface's own to `spacing`, if that is given."""

    def __init__(self, boundary: Boundary, spacing: float | None) -> None:
        self.spacing = spacing
        self.typical = boundary.surface.spacing
        self.radius = 3 * boundary.volume / boundary.area

    def __call__(self, depth: Array, beside: Array) -> Array:
        depth = depth.clip(0)
        wanted = self.spacing or self.typical * (1 + (COARSEST - 1) * (depth / self.radius).clip(0, 1))
        return np.asarray(np.clip(wanted, beside - GRADING * depth, beside + GRADING * depth))


def _evenly(boundary: Boundary, rows: Array, *arrays: Array) -> list[Array]:
    """The arrays in the order of their global `rows`, an equal run on each rank."""
    layout = Layout.even(boundary.comm, Layout(boundary.comm, len(rows)).size)
    return [layout.place(rows, values) for values in arrays]


def _leaves(boundary: Boundary, sizing: Sizing) -> tuple[Array, Array]:
    """The centres of the octree's cells that are inside, and the share of a node that each deserves."""
    comm = boundary.comm
    deepest = sizing.spacing or COARSEST * sizing.typical
    cause = f"a spacing of {deepest:g} inside" + ", which follows the surface's," * (not sizing.spacing)
    require_room(comm, boundary.volume / deepest / deepest / deepest, cause)
    low, high = bounding_box(comm, boundary.surface.points)
    side = 1.03 * float((high - low).max())
    centres = (boundary.centre + side * np.array([[0.0071, 0.0053, 0.0031]]))[: comm.rank == 0]  # off any symmetry
    found = []
    while count(comm, centres[:, 0] < np.inf):
        places = boundary.locate(centres)
        reach = 3**0.5 / 2 * side
        spacing = sizing(places.depth, places.spacing)
        is_inside = places.depth + reach > SKIN * places.spacing
        is_split = is_inside & (side > np.minimum(spacing, sizing(places.depth - reach, places.spacing)))
        shares = (side / spacing) ** 3 * ((places.depth - SKIN * places.spacing) / side + 0.5).clip(0, 1)
        is_leaf = ~is_split & (shares > 0)
        found.append((centres[is_leaf], shares[is_leaf]))
        children = (centres[is_split, None] + side * _OCTANTS).reshape(-1, 3)
        (centres,) = _evenly(boundary, Layout(comm, len(children)).rows, children)
        side /= 2
    return np.concatenate([part for part, _ in found]), np.concatenate([part for _, part in found])


def _dealt_out(boundary: Boundary, centres: Array, shares: Array) -> tuple[Array, Array]:
    """The centres at which the sum of the shares passes a whole number, and their numbers."""
    comm = boundary.comm
    keys = hilbert_keys(centres, *bounding_box(comm, centres))
    centres, shares = _evenly(boundary, sorted_positions(comm, keys, Layout(comm, len(keys)).rows), centres, shares)
    units = (_WHOLE * shares).round().astype(np.int64)
    sums = Layout(comm, int(units.sum())).start + np.cumsum(units) + _WHOLE // 2
    is_chosen = sums // _WHOLE > (sums - units) // _WHOLE
    return centres[is_chosen], sums[is_chosen] // _WHOLE - 1


def joined(boundary: Boundary, points: Array, ids: Array) -> tuple[Dealt, Places]:
    """Each rank's surface nodes, and then an equal run of the inner ones, which lie near those. Their normals are those
    of the nearest surface nodes. The ids of the inner ones follow the surface's, and the places are theirs."""
    comm = boundary.comm
    surface = boundary.surface
    places = boundary.locate(points)
    arrays = _evenly(boundary, sorted_positions(comm, places.rows, ids), points, ids, *places)
    order = np.argsort(hilbert_keys(arrays[0], *bounding_box(comm, surface.points)), kind="stable")
    points, ids, *parts = (values[order] for values in arrays)
    places = Places(*parts)
    layout = Layout(comm, len(surface.ids) + len(ids))
    points = np.concatenate([surface.points, points])
    normals = np.concatenate([boundary.normals, places.normals])
    return Dealt(layout, points, normals, np.append(surface.origin.slots, surface.size + ids)), places


@kernel
def _pushes(points: Array, spacing: Array, neighbours: Array) -> Array:
    moves = np.zeros((len(neighbours), 3))
    for s in range(len(neighbours)):
        i = neighbours[s, 0]
        for j in neighbours[s, 1:]:
            chord = offset(points, j, i)
            overlap = REPELLED * (spacing[i] + spacing[j]) / 2 / np.sqrt(dot(chord, chord) + 1e-300) - 1
            for d in range(3):
                moves[s, d] += PACE * max(overlap, 0.0) * chord[d]
    return moves


def _spread(boundary: Boundary, sizing: Sizing, points: Array, ids: Array) -> tuple[Array, Array]:
    dealt, places = joined(boundary, points, ids)
    nodes = Neighbours(dealt, NEIGHBOURS + 2, near=min(NEIGHBOURS, dealt.layout.size))
    inner = slice(len(boundary.areas), None)
    spacing = nodes.with_ghosts(np.append(boundary.spacing, sizing(places.depth, places.spacing)))
    points = dealt.points.copy()
    for _ in range(PUSHES):
        points[inner] += _pushes(nodes.with_ghosts(points), spacing, nodes.near[inner])
        depth = places.depth - dots(points[inner] - dealt.points[inner], places.normals)
        points[inner] -= (1.1 * SHALLOWEST * places.spacing - depth).clip(0)[:, None] * places.normals
    return points[inner], dealt.ids[inner] - boundary.surface.size


def fill(boundary: Boundary, spacing: float | None) -> tuple[Dealt, Places]:
    """As `joined` gives them."""
    sizing = Sizing(boundary, spacing)
    points, ids = _dealt_out(boundary, *_leaves(boundary, sizing))
    places = boundary.locate(points)
    shaking = np.transpose([uniform(ids, axis) - 0.5 for axis in range(3)])
    points = points + 0.3 * sizing(places.depth, places.spacing)[:, None] * shaking
    for _ in range(ROUNDS):
        points, ids = _spread(boundary, sizing, points, ids)
        places = boundary.locate(points)
        has_room = places.depth > 0.9 * SHALLOWEST * places.spacing  # in a thin part one wall pushes it to the other
        points = points[has_room]
        ids = ids[has_room]
    return joined(boundary, points, sorted_positions(boundary.comm, ids, ids))
