"""From a surface's nodes to even ones on its smooth fit, and the way back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._errors import InputError
from ..._types import Array
from ...geometry.frames import dots, lengths
from ...geometry.neighbours import SHEET_SEARCH
from ...geometry.normals import WIDEST, refine_normals
from ...parallel.exchange import Layout, Lookup
from ...parallel.locate import nearest_nodes
from ...parallel.partition import median
from ...parallel.sparse import row_of_entries
from ...parallel.world import count, exact_sum, say
from ..connectivity import Connectivity
from ..data import carried
from ..fitting import Fit, Noise, estimate_noise, with_local_noise
from ..interpolation import LARGEST_SUM, Interpolation
from ..nodes import FEWEST, Nodes, deal
from .check import warn_of_changes
from .contours import with_caps
from .edges import FREE, Edges, highest
from .fairing import faired
from .guide import ROUGH, guide_of
from .locating import Locator
from .remeshing import Remesher
from .spreading import spread
from .voxels import Voxels, relaxed

EVEN = 0.7  # the median distance to the nearest node, in spacings: 0.47 among random points, and 1 on a lattice
# Of a node's height over its neighbours: what flat triangles lack of a smooth surface's area, and the largest lift.
SAG, MOST_LIFT = 0.4, 0.75
AMONG_RANDOM = 300.0  # the Σ|weights| that close pairs of exact points bring; data is kept in range anyway
CROWDED = 0.25  # spacings between two new nodes, of which one then goes
JITTER = 1e-3  # spacings: what smoothing by cotangent weights leaves between the nodes
FAIRED = 1000  # the fewest nodes on which that smoothing is accurate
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


@dataclass
class Draft:
    """New nodes in their own numbering, each with the global row of the nearest old one."""

    points: Array
    normals: Array
    anchors: Array
    is_held: Array  # on a crease
    triangles: Array | None = None
    area: float = 0.0  # of the old triangles


def resample(source: Connectivity, noise: Noise, size: int | None, spacing: float | None) -> Resampled:
    if source.triangles is not None:
        noise = with_local_noise(source.nodes, noise)
        draft = _remeshed(source, _size(source, source, noise, size, spacing), True)
        change = Resampled(source, *_fitted(source.nodes, noise, draft), noise.ratio > ROUGH)
        warn_of_changes(source, source, change.mesh, change.nearest, noise)
        return change
    change, guide, noise = _of_cloud(source, noise, size, spacing)
    warn_of_changes(source, guide, change.mesh, change.nearest, noise)
    return change


def _of_cloud(
    source: Connectivity, noise: Noise, size: int | None, spacing: float | None
) -> tuple[Resampled, Connectivity, Noise]:
    """With the guide and the noise that served."""
    stack = with_caps(source)
    cloud, parents = stack or (source, source.layout.rows)
    noise = with_local_noise(cloud.nodes, noise)
    guide = guide_of(cloud, noise)
    anchors, points, normals = spread(guide, _size(source, guide, noise, size, spacing))
    anchors = anchors if guide is cloud else guide.layout.fetch(guide.nodes.ids, anchors)
    mesh, anchors = _fitted(cloud.nodes, noise, Draft(points, normals, anchors, np.zeros(len(points), bool)))
    if stack and count(source.layout.comm, mesh.boundary):
        say(source.layout.comm, "the stack of contours stays open where the body does not end by the next slice")
    return Resampled(source, mesh, cloud.layout.fetch(parents, anchors), noise.ratio > ROUGH), guide, noise


def resample_voxels(source: Connectivity, voxels: Voxels, size: int | None, spacing: float | None) -> Resampled:
    comm = source.layout.comm
    if source.triangles is None:
        rough = _of_cloud(source, estimate_noise(source.nodes), size, spacing)[0]
        size = rough.mesh.layout.size
    else:
        guide = relaxed(source)
        size = _size(source, guide, Noise(0.0, 0.0, 1.0), size, spacing)
        draft = _remeshed(guide, max(size, FAIRED), False)
        rough = Resampled(guide, *_connected(Layout(comm, len(draft.points)), draft), True)
    mesh = rough.mesh
    points, normals = faired(mesh, voxels, rough.nearest)
    smooth = mesh.moved(points, normals, np.ones(1))
    if size < FAIRED and mesh.triangles is not None:
        draft = _remeshed(smooth, size, False)
    else:
        area = exact_sum(comm, smooth.cotangent[1])
        draft = Draft(points, normals, mesh.layout.rows, np.zeros(len(points), bool), mesh.triangles, area)
    nodes = Nodes(deal(comm, points, normals, mesh.layout.rows), mesh.triangles is not None)
    draft.anchors = mesh.layout.fetch(mesh.layout.place(nodes.ids, nodes.layout.rows), draft.anchors)
    spacing = nodes.typical_spacing()
    even, own = _fitted(nodes, Noise(JITTER * spacing, JITTER * spacing, spacing), draft)
    change = Resampled(source, even, mesh.layout.fetch(rough.anchors, nodes.layout.fetch(nodes.ids, own)), True)
    step = lengths(voxels.steps).max() / 12**0.5
    warn_of_changes(source, smooth, even, change.nearest, Noise(step, step, step))
    return change


def _size(source: Connectivity, guide: Connectivity, noise: Noise, size: int | None, spacing: float | None) -> int:
    if size is None and spacing:
        size = round(exact_sum(guide.layout.comm, guide.cotangent[1]) / spacing**2)
    size = _natural_size(source, noise) if size is None else size
    if not 2 * FEWEST <= size <= MOST_NODES:
        raise InputError(
            f"resampling would give {size} nodes, and can give {2 * FEWEST} to {MOST_NODES}: check the units"
        )
    return size


def _remeshed(mesh: Connectivity, size: int, has_creases: bool) -> Draft:
    remesher = Remesher(mesh, has_creases)
    remesher.run(size)
    new = remesher.vertices
    is_held = (new.holds > FREE) & mesh.layout.fetch(remesher.features.creased, new.anchors)
    return Draft(new.points, new.normals, new.anchors, is_held, remesher.triangles, remesher.area)


def _connected(given: Layout, draft: Draft) -> tuple[Connectivity, Array]:
    """The draft's nodes dealt out to the ranks, and their anchors."""
    nodes = Nodes(deal(given.comm, draft.points, draft.normals, given.rows), draft.triangles is not None)
    triangles = draft.triangles
    if triangles is not None:
        triangles = _in_order(nodes.layout, given.fetch(given.place(nodes.ids, nodes.layout.rows), triangles))
    return Connectivity(nodes, triangles), given.fetch(draft.anchors, nodes.ids)


def _fitted(old: Nodes, noise: Noise, draft: Draft) -> tuple[Connectivity, Array]:
    """The draft on the smooth fit of the old nodes, and its anchors."""
    comm = old.comm
    given = Layout(comm, len(draft.points))
    rough, anchors = _connected(given, draft)
    nodes = rough.nodes
    is_held = given.fetch(draft.is_held, nodes.ids)
    points, normals, trust = Fit(old, noise, anchors, nodes.points, nodes.normals).surface(nodes)
    points[is_held] = nodes.points[is_held]
    normals[is_held] = nodes.normals[is_held]
    if rough.triangles is not None:
        points = _unshrunk(nodes.layout, points, normals, rough.triangles, trust, draft.area)
    points, normals, is_sure = (given.place(nodes.ids, v) for v in (points, normals, (trust == 1) | is_held))
    mesh, anchors = _connected(given, replace(draft, points=points, normals=normals))
    if draft.triangles is None and count(comm, crowded := _crowded(mesh.nodes)):  # a corner has drawn them together
        stay = given.place(mesh.nodes.ids, ~crowded)
        given = Layout(comm, int(stay.sum()))
        is_sure = is_sure[stay]
        mesh, anchors = _connected(given, Draft(points[stay], normals[stay], draft.anchors[stay], draft.is_held[stay]))
    nodes = mesh.nodes
    is_sure = given.fetch(is_sure, nodes.ids)
    if count(comm, ~is_sure):
        nodes.set_normals(refine_normals(nodes.widen(SHEET_SEARCH * WIDEST), np.flatnonzero(~is_sure)))
    return mesh, anchors


def _crowded(nodes: Nodes) -> Array:
    near = nodes.near[:, :4]
    is_close = lengths(nodes.cloud.points[near] - nodes.points[:, None]) < CROWDED * nodes.typical_spacing()
    return np.asarray((is_close & (nodes.cloud.ids[near] < nodes.ids[:, None])).any(axis=1))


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
    share = min(1.0 if is_even else 0.5, 1 / min(1 + 10 * noise.typical / noise.spacing, 5))
    return max(round(share * size), min(size, 2000))
