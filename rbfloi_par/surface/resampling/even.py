"""From a surface's nodes to even ones on its smooth fit, and the way back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import InputError
from ..._types import Array
from ...geometry.frames import dots, lengths
from ...geometry.neighbours import SHEET_SEARCH
from ...geometry.noise import uniform
from ...geometry.normals import WIDEST, refine_normals
from ...parallel.exchange import Layout, Lookup
from ...parallel.locate import nearest_nodes
from ...parallel.partition import median
from ...parallel.sparse import row_of_entries
from ...parallel.world import count, exact_sum
from .. import orientation
from ..connectivity import Connectivity
from ..data import carried
from ..fitting import LOUD, Fit, Noise
from ..interpolation import LARGEST_SUM, Interpolation
from ..nodes import FEWEST, Dealt, Nodes, deal
from ..thinning import thin
from .edges import FREE, Edges, highest
from .locating import Locator
from .remeshing import Remesher
from .spreading import spread

ROUGH = 0.03  # noise, in spacings, from which a cloud is smoothed before its triangles are found
OFF_SHEET = 0.35  # spacings by which a stray misses most of its neighbours' tangent planes
EVEN = 0.7  # the median distance to the nearest node, in spacings: 0.47 among random points, and 1 on a lattice
# Of a node's height over its neighbours: what flat triangles lack of a smooth surface's area, and the largest lift.
SAG, MOST_LIFT = 0.4, 0.75
AMONG_RANDOM = 300.0  # the Σ|weights| that close pairs of exact points bring; data is kept in range anyway
CROWDED = 0.25  # spacings between two new nodes, of which one then goes
MOST_NODES = 2**31 - 1


@dataclass
class Resampled:
    """A new mesh, and for each of its nodes the global row of the nearest in the `source`."""

    source: Connectivity
    mesh: Connectivity
    anchors: Array
    is_noisy: bool

    @cached_property
    def forward(self) -> Interpolation:
        degrees = np.full(self.source.layout.count, 1 if self.is_noisy else 4)
        return Interpolation(
            self.source, self.mesh.nodes.points, degrees, self.anchors, LARGEST_SUM if self.is_noisy else AMONG_RANDOM
        )

    def carry(self, name: str, values: Array) -> Array:
        return carried(
            name, values, lambda v: self.source.layout.fetch(v, self.anchors), lambda: self.forward, self.source
        )

    @cached_property
    def nearest(self) -> Array:
        """For each node of the source, the global row of the nearest new one on its own side of any cut."""
        source, mesh = self.source, self.mesh
        if mesh.triangles is None:
            return nearest_nodes(mesh.layout, mesh.nodes.cloud, source.nodes.points)[0]
        found, edges, before = highest(source.layout, self.anchors, mesh.layout.rows + 1.0), source.cotangent[0], -1
        while (left := count(mesh.layout.comm, found == 0)) not in (0, before):
            around, before = found.copy(), left
            np.maximum.at(around, row_of_entries(edges), source.layout.fetch(found, edges.indices))
            found = np.where(found > 0, found, around)
        return Locator(mesh.nodes, mesh.corners()[0])((found - 1).clip(0).astype(np.int64), source.nodes.points)[0]

    @cached_property
    def backward(self) -> Interpolation:
        return Interpolation(self.mesh, self.source.nodes.points, np.full(self.mesh.layout.count, 4), self.nearest)


def resample(source: Connectivity, noise: Noise, size: int | None, spacing: float | None) -> Resampled:
    comm, old = source.layout.comm, source.nodes
    guide = source if source.triangles is not None else _without_false_gaps(source, _guide(old, noise))
    if size is None:
        size = round(exact_sum(comm, guide.cotangent[1]) / spacing**2) if spacing else _natural_size(source, noise)
    if not 2 * FEWEST <= size <= MOST_NODES:
        raise InputError(
            f"resampling would give {size} nodes, and can give {2 * FEWEST} to {MOST_NODES}: check the units"
        )
    if source.triangles is None:
        (anchors, points, normals), triangles = spread(guide, size), None
        is_held = np.zeros(len(points), bool)
        anchors = anchors if guide is source else guide.layout.fetch(guide.nodes.ids, anchors)
    else:
        (remesher := Remesher(source)).run(size)
        (points, normals, anchors, holds), triangles = vars(remesher.vertices).values(), remesher.triangles
        is_held = (holds > FREE) & source.layout.fetch(remesher.features.creased, anchors)
    given = Layout(comm, len(points))
    draft = Nodes(deal(comm, points, normals, given.rows), triangles is not None)
    anchors, is_held = given.fetch(anchors, draft.ids), given.fetch(is_held, draft.ids)
    points, normals, trust = Fit(old, noise, anchors, draft.points, draft.normals).surface(draft)
    points[is_held], normals[is_held] = draft.points[is_held], draft.normals[is_held]
    if triangles is not None:
        rows = given.fetch(given.place(draft.ids, draft.layout.rows), triangles)
        points = _unshrunk(draft.layout, points, normals, rows, trust, remesher.area)
    ids, nodes = draft.ids, Nodes(deal(comm, points, normals, draft.ids), triangles is not None)
    if triangles is None and count(comm, crowded := _crowded(nodes)):  # a corner has drawn them together
        kept = given.place(nodes.ids, ~crowded)
        numbers = Layout(comm, int(kept.sum())).start + np.cumsum(kept) - 1
        stay = given.fetch(kept, draft.ids)
        anchors, trust, is_held, points, normals = (v[stay] for v in (anchors, trust, is_held, points, normals))
        ids, given = given.fetch(numbers, draft.ids)[stay], Layout(comm, int(kept.sum()))
        nodes = Nodes(deal(comm, points, normals, ids))
    anchors, is_sure = (given.fetch(given.place(ids, v), nodes.ids) for v in (anchors, (trust == 1) | is_held))
    if count(comm, ~is_sure):
        nodes.set_normals(refine_normals(nodes.widen(SHEET_SEARCH * WIDEST), np.flatnonzero(~is_sure)))
    if triangles is not None:
        triangles = _in_order(nodes.layout, given.fetch(given.place(nodes.ids, nodes.layout.rows), triangles))
    return Resampled(source, Connectivity(nodes, triangles), anchors, noise.ratio > ROUGH)


def _crowded(nodes: Nodes) -> Array:
    near = nodes.near[:, :4]
    is_close = lengths(nodes.cloud.points[near] - nodes.points[:, None]) < CROWDED * nodes.typical_spacing()
    return np.asarray((is_close & (nodes.cloud.ids[near] < nodes.ids[:, None])).any(axis=1))


def _without_false_gaps(source: Connectivity, guide: Connectivity | None) -> Connectivity:
    """Points that crowd along wavering scan lines make the lanes between them look like holes. Thinning shows that."""
    best, comm, spacing = guide or source, source.layout.comm, source.nodes.typical_spacing()

    def rim(mesh: Connectivity) -> float:
        return exact_sum(comm, mesh.nodes.spacing * mesh.boundary)

    if not rim(best) or source.layout.size < 100 * FEWEST:
        return best
    nodes = (
        best.nodes if guide else Nodes(Dealt(source.layout, best.nodes.points, best.nodes.normals, source.layout.rows))
    )
    for distance in (0.8, 1.3):
        if (fewer := thin(nodes, distance * spacing, np.zeros(nodes.layout.count, bool))) is nodes:
            continue
        orientation.estimate(fewer, None)  # normals from a few points of one line mean nothing
        thinned = Connectivity(fewer, None)
        if rim(thinned) < 0.6 * rim(best) and thinned.components[1] <= best.components[1]:
            best = thinned
    return best


def _unshrunk(layout: Layout, points: Array, normals: Array, triangles: Array, trust: Array, area: float) -> Array:
    """Flat triangles cut the corners of folds that they do not resolve. There nodes move out, to give back the area."""
    edges, corners = Edges(layout, triangles, triangles[:0, :2]), Lookup(layout, triangles)
    chords = edges.per_vertex(edges.at_heads(points) - points[edges.tails]) / np.diff(edges.starts)[:, None]
    lift = -(dots(chords, normals) * ~edges.per_vertex(edges.is_curve, np.logical_or))[:, None] * normals
    shares, areas = np.linspace(0, MOST_LIFT, 7), []
    for share in shares:
        a, b, c = corners(points + (share * (1 - trust) + SAG * trust)[:, None] * lift).swapaxes(0, 1)
        areas.append(exact_sum(layout.comm, lengths(np.cross(b - a, c - a)) / 2))
    return points + np.interp(area, np.maximum.accumulate(areas), shares) * (1 - trust)[:, None] * lift


def _in_order(layout: Layout, triangles: Array) -> Array:
    triangles = layout.deliver(triangles[:, 0], triangles)[1]
    return np.asarray(triangles[np.lexsort(triangles.T[::-1])])


def _natural_size(source: Connectivity, noise: Noise) -> int:
    """As many nodes as the points can tell apart: fewer where they are uneven, and fewer still where they are noisy."""
    nodes, size = source.nodes, source.layout.size
    if nodes.only_curves:
        return max(20 * size, 4000)
    is_even = source.triangles is not None or median(nodes.comm, nodes.distance_to(1) / nodes.spacing) > EVEN
    share = min(1.0 if is_even else 0.5, 1 / min(1 + 10 * noise.ratio, 5))
    return max(round(share * size), min(size, 2000))


def _guide(nodes: Nodes, noise: Noise) -> Connectivity | None:
    """The cloud without its strays, and smooth enough to have triangles, with its old rows as ids. None if it is so."""
    comm, rows = nodes.comm, nodes.layout.rows
    if noise.ratio < ROUGH:
        keep = ~_off_sheet(nodes)
        return (
            Connectivity(Nodes(deal(comm, nodes.points[keep], nodes.normals[keep], rows[keep])), None)
            if count(comm, ~keep)
            else None
        )
    chosen = uniform(nodes.ids, 13) < max(1 / (1 + 2 * noise.ratio**2), 3000 / nodes.layout.size)
    points, normals, trust = Fit(nodes, noise, rows[chosen], nodes.points[chosen], nodes.normals[chosen], 120).surface()
    keep = (trust > 0) & (lengths(points - nodes.points[chosen]) < 4 * noise.typical)
    guide = Nodes(deal(comm, points[keep], normals[keep], rows[chosen][keep]))
    if count(comm, stray := _off_sheet(guide)):
        guide = Nodes(guide.subset(~stray))
    if noise.ratio > LOUD / 3:
        orientation.orient(guide)
    return Connectivity(guide, None)


def _off_sheet(nodes: Nodes) -> Array:
    """Nodes that lie on none of their neighbours' tangent planes, where those planes agree with one another."""
    cloud, stray = nodes.cloud, np.zeros(nodes.layout.count, bool)
    for part in np.array_split(np.arange(nodes.layout.count), nodes.layout.count // 50_000 + 1):
        near = nodes.near[part, 1:]
        normals = cloud.normals[near]
        heights = np.sort(abs(dots(nodes.points[part, None] - cloud.points[near], normals)), axis=1)[:, 2]
        agreeing = np.median(abs(dots(normals, normals[:, -1:])), axis=1) > 0.9
        stray[part] = agreeing & (heights > OFF_SHEET * nodes.spacing[part])
    return stray
