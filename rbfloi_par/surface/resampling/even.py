"""From a surface's nodes to even ones on its smooth fit, and the way back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import InputError
from ..._types import Array
from ...geometry.frames import lengths
from ...parallel.capacity import require_room
from ...parallel.exchange import Layout
from ...parallel.locate import nearest_nodes
from ...parallel.partition import median
from ...parallel.sparse import row_of_entries
from ...parallel.world import count, exact_sum, say
from ..connectivity import Connectivity
from ..data import carried
from ..fitting import Noise, estimate_noise, with_local_noise
from ..interpolation import Interpolation
from ..nodes import FEWEST, Nodes, deal
from .check import warn_of_changes
from .contours import with_caps
from .draft import Draft, connected, fitted, remeshed
from .edges import highest
from .fairing import faired
from .guide import ROUGH, guide_of, guide_of_mesh
from .locating import Locator
from .spreading import spread
from .voxels import Voxels, relaxed

EVEN = 0.7  # the median distance to the nearest node, in spacings: 0.47 among random points, and 1 on a lattice
AMONG_RANDOM = 300.0  # the Σ|weights| that close pairs of exact points bring; data is kept in range anyway
AMONG_NOISY = 2.5  # the same where more would amplify the noise; the nearest value then serves
AMONG_STEPS = 1.5  # and among voxels, whose corners lie over one another
JITTER = 1e-3  # spacings: what smoothing by cotangent weights leaves between the nodes
FEWEST_TO_SMOOTH = 1000  # nodes, on which that smoothing is accurate
MOST_NODES = 2**31 - 1


@dataclass
class Resampled:
    """A new mesh, and for each of its nodes the global row of the nearest in the `source`.

    Data is interpolated with weights whose magnitudes add up to less than `amplification`.
    """

    source: Connectivity
    mesh: Connectivity
    anchors: Array
    amplification: float
    shortfall: str | None = None  # says so, if the new nodes do not hold the shape

    @cached_property
    def forward(self) -> Interpolation:
        degrees = np.full(self.source.layout.count, 4 if self.amplification > AMONG_NOISY else 1)
        return Interpolation(self.source, self.mesh.nodes.points, degrees, self.anchors, self.amplification)

    def carry(self, name: str, values: Array) -> Array:
        return carried(
            name, values, lambda v: self.source.layout.fetch(v, self.anchors), lambda: self.forward, self.source
        )

    @cached_property
    def nearest(self) -> Array:
        """For each node of the source, the global row of the nearest new one on its own side of any cut."""
        source = self.source
        mesh = self.mesh
        if mesh.triangles is None:
            return nearest_nodes(mesh.layout, mesh.nodes.cloud, source.nodes.points)[0]
        found = highest(source.layout, self.anchors, mesh.layout.rows + 1.0)
        edges = source.cotangent[0]
        before = -1
        while (left := count(mesh.layout.comm, found == 0)) not in (0, before):
            around = found.copy()
            before = left
            np.maximum.at(around, row_of_entries(edges), source.layout.fetch(found, edges.indices))
            found = np.where(found > 0, found, around)
        return Locator(mesh.nodes, mesh.corners()[0])((found - 1).clip(0).astype(np.int64), source.nodes.points)[0]

    @cached_property
    def backward(self) -> Interpolation:
        return Interpolation(self.mesh, self.source.nodes.points, np.full(self.mesh.layout.count, 4), self.nearest)


def resample(source: Connectivity, noise: Noise, size: int | None, spacing: float | None) -> Resampled:
    if source.triangles is not None:
        noise = with_local_noise(source.nodes, noise)
        guide = guide_of_mesh(source, noise)
        draft = remeshed(guide, _size(source, guide, noise, size, spacing), True)
        change = Resampled(source, *fitted(source.nodes, noise, draft), _amplification(noise))
        change.shortfall = warn_of_changes(source, guide, change.mesh, change.nearest, noise)
        return change
    change, guide, noise = _of_cloud(source, noise, size, spacing)
    change.shortfall = warn_of_changes(source, guide, change.mesh, change.nearest, noise)
    return change


def _amplification(noise: Noise) -> float:
    return AMONG_NOISY if noise.ratio > ROUGH else AMONG_RANDOM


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
    mesh, anchors = fitted(cloud.nodes, noise, Draft(points, normals, anchors, np.zeros(len(points), bool)))
    if stack and count(source.layout.comm, mesh.boundary):
        say(source.layout.comm, "the stack of contours stays open where the body does not end by the next slice")
    return Resampled(source, mesh, cloud.layout.fetch(parents, anchors), _amplification(noise)), guide, noise


def resample_voxels(source: Connectivity, voxels: Voxels, size: int | None, spacing: float | None) -> Resampled:
    comm = source.layout.comm
    rough, size = _evened(source, size, spacing)
    mesh = rough.mesh
    points, normals = faired(mesh, voxels, rough.nearest)
    smooth = mesh.moved(points, normals, np.ones(1))
    if size < FEWEST_TO_SMOOTH and mesh.triangles is not None:
        draft = remeshed(smooth, size, False)
    else:
        area = exact_sum(comm, smooth.cotangent[1])
        draft = Draft(points, normals, mesh.layout.rows, np.zeros(len(points), bool), mesh.triangles, area)
    nodes = Nodes(deal(comm, points, normals, mesh.layout.rows), mesh.triangles is not None)
    draft.anchors = mesh.layout.fetch(mesh.layout.place(nodes.ids, nodes.layout.rows), draft.anchors)
    spacing = nodes.typical_spacing()
    even, own = fitted(nodes, Noise(JITTER * spacing, JITTER * spacing, spacing), draft)
    change = Resampled(source, even, mesh.layout.fetch(rough.anchors, nodes.layout.fetch(nodes.ids, own)), AMONG_STEPS)
    step = lengths(voxels.steps).max() / 12**0.5
    change.shortfall = warn_of_changes(source, smooth, even, change.nearest, Noise(step, step, step))
    return change


def _evened(steps: Connectivity, size: int | None, spacing: float | None) -> tuple[Resampled, int]:
    """Even nodes near the steps of voxels, enough to smooth on; and the number that is wanted in the end."""
    if steps.triangles is None:
        rough = _of_cloud(steps, estimate_noise(steps.nodes), size, spacing)[0]
        return rough, rough.mesh.layout.size
    guide = relaxed(steps)
    size = _size(steps, guide, Noise(0.0, 0.0, 1.0), size, spacing)
    draft = remeshed(guide, max(size, FEWEST_TO_SMOOTH), False)
    return Resampled(guide, *connected(Layout(guide.layout.comm, len(draft.points)), draft), AMONG_STEPS), size


def _size(source: Connectivity, guide: Connectivity, noise: Noise, size: int | None, spacing: float | None) -> int:
    comm = guide.layout.comm
    if size is None and spacing:
        wanted = exact_sum(comm, guide.cotangent[1]) / spacing / spacing
        require_room(comm, wanted, f"a spacing of {spacing:g}")
        size = round(wanted)
    elif size is not None:
        require_room(comm, size, f"n = {size}")
    size = _natural_size(source, noise) if size is None else size
    if not 2 * FEWEST <= size <= MOST_NODES:
        raise InputError(
            f"resampling would give {size} nodes, and can give {2 * FEWEST} to {MOST_NODES}: check the units"
        )
    return size


def _natural_size(source: Connectivity, noise: Noise) -> int:
    """As many nodes as the points can tell apart: fewer where they are uneven, and fewer still where they are noisy."""
    nodes = source.nodes
    size = source.layout.size
    if nodes.only_curves:
        return max(20 * size, 4000)
    is_even = source.triangles is not None or median(nodes.comm, nodes.distance_to(1) / nodes.spacing) > EVEN
    share = min(1.0 if is_even else 0.5, 1 / min(1 + 10 * noise.typical / noise.spacing, 5))
    return max(round(share * size), min(size, 2000))
