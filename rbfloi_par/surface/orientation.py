"""Giving every node a unit normal, with signs that agree along each sheet."""

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import OBLIQUE, dots, lengths
from ..geometry.neighbours import SHEET_SEARCH
from ..geometry.normals import (
    WIDEST,
    count_flips,
    crease_votes,
    guess_normals,
    misfit_of_normals,
    sign_votes,
)
from ..geometry.sums import sums_by
from ..parallel.components import signed_components
from ..parallel.exchange import Layout, Lookup
from ..parallel.partition import bounding_box
from ..parallel.world import count, reduce, say
from ..stencils.elements import area_vectors
from .faces import corners_of
from .nodes import Nodes
from .normals import refined_normals

WORSE = 6.0  # deviations of a fit. Exact normals are up to 3.5 of them from it, since its error is no noise
ROUND_OFF = 1e-10


def check_given(nodes: Nodes) -> None:
    """Refuse normals that do not fit the points, and mend signs that disagree."""
    comm = nodes.comm
    cloud = nodes.cloud
    size = nodes.layout.size
    chords = cloud.points[nodes.near[:, 3]] - nodes.points
    suspect = count(comm, abs(dots(chords, nodes.normals)) > 0.35 * lengths(chords)) > 0.3 * size
    if suspect and count(comm, abs(dots(_guess(nodes), nodes.normals)) < 0.8) > 0.5 * size:
        raise InputError(
            "the normals are not normal to the points: are they colours, or in another order? "
            "Leave them out (for a file, --estimate-normals) to have them estimated"
        )
    if _signs_clash(nodes, cloud.normals) and (flipped := orient(nodes)):
        say(comm, f"the normals' signs were inconsistent: reversed {flipped}")


def improve_given(nodes: Nodes) -> bool:
    """Replace given normals by fitted ones if they are clearly worse, as those for shading are. Returns whether."""
    cloud = nodes.widen(SHEET_SEARCH * WIDEST)
    misfits, deviations = misfit_of_normals(cloud, nodes.sample())
    is_curved = ~(misfits + deviations < ROUND_OFF)  # a flat part tells nothing
    total, curved, worse = reduce(
        nodes.comm, [len(misfits), is_curved.sum(), (is_curved & (misfits > WORSE * deviations + ROUND_OFF)).sum()]
    )
    if worse <= max(0.75 * curved, 0.1 * total):
        return False
    say(nodes.comm, "the given normals are less accurate than a fit to the points, which replaces them")
    nodes.set_normals(refined_normals(nodes))
    return True


def _signs_clash(nodes: Nodes, normals: Array) -> bool:
    """Whether these normals, one for each point of the cloud, turn over within a smooth sheet."""
    clashes = reduce(nodes.comm, count_flips(nodes.cloud.points, normals, nodes.near))
    return bool(clashes > 4 + 0.02 * np.sqrt(nodes.layout.size))


def is_one_sided(nodes: Nodes) -> bool:
    """Whether the normals turn over along some line, however their signs are chosen."""
    if not _signs_clash(nodes, nodes.with_ghosts(nodes.first_normals)):
        return False
    return _signs_clash(nodes, nodes.with_ghosts(nodes.normals * _agreeing_signs(nodes)[1][:, None]))


def estimate(nodes: Nodes, triangles: Array | None) -> None:
    if triangles is None:
        nodes.set_normals(_guess(nodes))
        orient(nodes)
        nodes.set_normals(refined_normals(nodes))
    else:
        nodes.face_normals = _from_faces(nodes, triangles)
        nodes.set_normals_later(_refine_face_normals)


def _refine_face_normals(nodes: Nodes) -> None:
    assert nodes.face_normals is not None
    nodes.set_normals(nodes.face_normals)
    nodes.set_normals(refined_normals(nodes))


def _guess(nodes: Nodes) -> Array:
    return guess_normals(nodes.cloud, nodes.near, nodes.on_curves)


def _from_faces(nodes: Nodes, triangles: Array) -> Array:
    """Area-weighted face normals, after the faces have been made to agree with their neighbours."""
    layout = nodes.layout
    normals, clashes = _summed_faces(nodes, triangles)
    is_mixed = clashes > 0.001 * layout.size
    if is_mixed:
        normals = _summed_faces(nodes, rewound(nodes, triangles, OBLIQUE))[0]
    vanishing = lengths(normals) == 0
    if vanishing.any():
        normals[vanishing] = _guess(nodes)[vanishing]
    normals /= lengths(normals)[:, None]
    if not is_mixed:
        return normals
    nodes.set_normals(normals)
    tails = triangles.ravel()
    _turn_outward(nodes, *signed_components(layout, tails, np.roll(triangles, 1, 1).ravel(), np.ones_like(tails)))
    return nodes.normals


def _areas(nodes: Nodes, triangles: Array) -> Array:
    corners = Lookup(nodes.layout, triangles)
    return area_vectors(corners.extend(nodes.points), corners.places)


def _summed_faces(nodes: Nodes, triangles: Array) -> tuple[Array, int]:
    """Round each node; and the number of edges that are run twice in one direction."""
    layout = nodes.layout
    corners = corners_of(layout, triangles)
    clashes = count(nodes.comm, (np.diff(corners[:, 0]) == 0) & (np.diff(corners[:, 1]) == 0))
    return sums_by(corners[:, 0] - layout.start, _areas(nodes, corners), layout.count), clashes


def rewound(nodes: Nodes, triangles: Array, towards: Array) -> Array:
    """So that two faces run their common edge in opposite directions. Unlike the normals, that holds at any crease.

    On the whole each piece then faces `towards`, which is one direction, or one for each triangle.
    """
    faces = Layout(nodes.comm, len(triangles))
    tails = triangles.ravel()
    heads = np.roll(triangles, -1, 1).ravel()
    low, high, rises, face = nodes.layout.deliver(
        np.minimum(tails, heads), np.maximum(tails, heads), tails < heads, faces.rows.repeat(3)
    )
    edges = low * nodes.layout.size + high
    order = np.argsort(edges)
    _, starts, sides = np.unique(edges[order], return_index=True, return_counts=True)
    first, second = (order[starts[sides == 2] + k] for k in (0, 1))
    root, sign = signed_components(faces, face[first], face[second], np.where(rises[first] == rises[second], -1, 1))
    # A flat piece has no outside, and must not take its side from the numbering.
    facing = faces.fetch(faces.add(root, sign * (_areas(nodes, triangles) * towards).sum(axis=1)), root)
    is_reversed = (sign < 0) != (facing < 0)  # a closed piece may face exactly nowhere
    return np.where(is_reversed[:, None], triangles[:, ::-1], triangles)


def _agreeing_signs(nodes: Nodes) -> tuple[Array, Array]:
    """Each node's piece and sign. Smooth faces are settled first; votes across creases then join whole faces."""
    layout = nodes.layout
    cloud = nodes.cloud
    near = nodes.near
    votes = sign_votes(cloud.points, cloud.normals, np.ascontiguousarray(near[:, :9]))
    tails, places = np.nonzero(abs(votes) > 200)
    face, sign = signed_components(layout, layout.rows[tails], cloud.index[near[tails, places]], votes[tails, places])
    votes = crease_votes(cloud.points, nodes.with_ghosts(nodes.normals * sign[:, None]), near)
    tails, places = np.nonzero(votes)
    root, turn = signed_components(
        layout, face[tails], nodes.with_ghosts(face)[near[tails, places]], votes[tails, places]
    )
    of_face = Lookup(layout, face)
    return of_face(root), sign * of_face(turn)


def orient(nodes: Nodes) -> int:
    """Make signs agree, and point each piece outward. Returns how many normals turned."""
    return _turn_outward(nodes, *_agreeing_signs(nodes))


def _turn_outward(nodes: Nodes, root: Array, sign: Array) -> int:
    layout = nodes.layout
    # The flux of x − x_centre out of a closed piece is three times its volume.
    pieces, piece = np.unique(root, return_inverse=True)
    of_piece = Lookup(layout, pieces)

    def total(values: Array) -> Array:
        return of_piece(layout.add(pieces, np.bincount(piece, values, len(pieces))))[piece]

    area = nodes.spacing**2
    x = nodes.points - bounding_box(nodes.comm, nodes.points)[0]
    x = x - np.stack([total(area * x[:, d]) for d in range(3)], axis=1) / total(area)[:, None]
    inward = total(area * sign * dots(x, nodes.normals)) < -1e-6 * total(area * lengths(x))
    sign = np.where(inward, -sign, sign)
    nodes.set_normals(nodes.normals * sign[:, None])
    return count(nodes.comm, sign < 0)
