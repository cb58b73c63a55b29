"""New nodes that lie roughly on the old surface, and their move onto its smooth fit."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.exchange import Layout, Lookup
from ...parallel.world import count, exact_sum
from ..connectivity import Connectivity
from ..fitting import Fit, Noise
from ..nodes import Nodes, deal
from ..normals import refined_normals
from .edges import FREE, Edges
from .remeshing import Remesher

# Of a node's height over its neighbours: what flat triangles lack of a smooth surface's area, and the largest lift.
SAG, MOST_LIFT = 0.4, 0.75
CROWDED = 0.25  # spacings between two new nodes, of which one then goes


@dataclass
class Draft:
    """New nodes in their own numbering, each with the global row of the nearest old one."""

    points: Array
    normals: Array
    anchors: Array
    is_held: Array  # on a crease
    triangles: Array | None = None
    area: float = 0.0  # of the old triangles


def remeshed(mesh: Connectivity, size: int, has_creases: bool) -> Draft:
    remesher = Remesher(mesh, has_creases)
    remesher.run(size)
    new = remesher.vertices
    is_held = (new.holds > FREE) & mesh.layout.fetch(remesher.features.creased, new.anchors)
    return Draft(new.points, new.normals, new.anchors, is_held, remesher.triangles, remesher.area)


def connected(given: Layout, draft: Draft) -> tuple[Connectivity, Array]:
    """The draft's nodes dealt out to the ranks, and their anchors."""
    nodes = Nodes(deal(given.comm, draft.points, draft.normals, given.rows), draft.triangles is not None)
    triangles = draft.triangles
    if triangles is not None:
        triangles = _in_order(nodes.layout, given.fetch(given.place(nodes.ids, nodes.layout.rows), triangles))
    return Connectivity(nodes, triangles), given.fetch(draft.anchors, nodes.ids)


def fitted(old: Nodes, noise: Noise, draft: Draft) -> tuple[Connectivity, Array]:
    """The draft on the smooth fit of the old nodes, and its anchors."""
    comm = old.comm
    given = Layout(comm, len(draft.points))
    rough, anchors = connected(given, draft)
    nodes = rough.nodes
    is_held = given.fetch(draft.is_held, nodes.ids)
    points, normals, trust = Fit(old, noise, anchors, nodes.points, nodes.normals).surface(nodes)
    points[is_held] = nodes.points[is_held]
    normals[is_held] = nodes.normals[is_held]
    if rough.triangles is not None:
        points = _unshrunk(nodes.layout, points, normals, rough.triangles, trust, draft.area)
    points, normals, is_sure = (given.place(nodes.ids, v) for v in (points, normals, (trust == 1) | is_held))
    mesh, anchors = connected(given, replace(draft, points=points, normals=normals))
    if draft.triangles is None and count(comm, crowded := _crowded(mesh.nodes)):  # a corner has drawn them together
        stay = given.place(mesh.nodes.ids, ~crowded)
        given = Layout(comm, int(stay.sum()))
        is_sure = is_sure[stay]
        mesh, anchors = connected(given, Draft(points[stay], normals[stay], draft.anchors[stay], draft.is_held[stay]))
    nodes = mesh.nodes
    is_sure = given.fetch(is_sure, nodes.ids)
    if count(comm, ~is_sure):
        nodes.set_normals(refined_normals(nodes, ~is_sure))
    return mesh, anchors


def _crowded(nodes: Nodes) -> Array:
    near = nodes.near[:, :4]
    is_close = lengths(nodes.cloud.points[near] - nodes.points[:, None]) < CROWDED * nodes.typical_spacing()
    return np.asarray((is_close & (nodes.cloud.ids[near] < nodes.ids[:, None])).any(axis=1))


def _unshrunk(layout: Layout, points: Array, normals: Array, triangles: Array, trust: Array, area: float) -> Array:
    """Flat triangles cut the corners of folds that they do not resolve. There nodes move out, to give back the area."""
    edges = Edges(layout, triangles, triangles[:0, :2])
    corners = Lookup(layout, triangles)
    chords = edges.per_vertex(edges.at_heads(points) - points[edges.tails]) / np.diff(edges.starts)[:, None]
    lift = -(dots(chords, normals) * ~edges.per_vertex(edges.is_curve, np.logical_or))[:, None] * normals
    shares = np.linspace(0, MOST_LIFT, 7)
    areas = []
    for share in shares:
        a, b, c = corners(points + (share * (1 - trust) + SAG * trust)[:, None] * lift).swapaxes(0, 1)
        areas.append(exact_sum(layout.comm, lengths(np.cross(b - a, c - a)) / 2))
    return points + np.interp(area, np.maximum.accumulate(areas), shares) * (1 - trust)[:, None] * lift


def _in_order(layout: Layout, triangles: Array) -> Array:
    triangles = layout.deliver(triangles[:, 0], triangles)[1]
    return np.asarray(triangles[np.lexsort(triangles.T[::-1])])
