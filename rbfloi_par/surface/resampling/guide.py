"""A cloud that is clean enough to have triangles, or a mesh without loud noise, on which new nodes can be spread."""

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...geometry.noise import uniform
from ...parallel.world import count, exact_sum
from .. import orientation
from ..connectivity import Connectivity
from ..fitting import LOUD, Fit, Noise
from ..nodes import FEWEST, Dealt, Nodes, deal
from ..thinning import thin
from ..zigzag import zigzag
from .voxels import relaxed

ROUGH = 0.03  # noise, in spacings, from which a cloud is smoothed before its triangles are found
CREASING = 0.1  # and from which the angles between a mesh's triangles reach those of creases
OFF_SHEET = 0.35  # spacings by which a stray misses most of its neighbours' tangent planes


def guide_of(source: Connectivity, noise: Noise) -> Connectivity:
    """Unless it is the source itself, its ids are the source's rows."""
    return _without_false_gaps(source, _smoothed(source.nodes, noise))


def guide_of_mesh(source: Connectivity, noise: Noise) -> Connectivity:
    """The mesh, smoothed wherever noise would pass for creases and for area."""
    if noise.ratio < CREASING:
        return source
    nodes = source.nodes
    squares = zigzag(source)
    for _ in range(3):
        squares = nodes.around(squares).mean(axis=1)
    is_noisy = (noise.at(np.arange(len(squares))) > CREASING * noise.spacing) & (squares > 0.05 * CREASING**2)
    return relaxed(source, is_noisy) if count(nodes.comm, is_noisy) else source


def _without_false_gaps(source: Connectivity, guide: Connectivity | None) -> Connectivity:
    """Points that crowd along wavering scan lines make the lanes between them look like holes. Thinning shows that."""
    best = guide or source
    comm = source.layout.comm
    spacing = source.nodes.typical_spacing()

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


def _smoothed(nodes: Nodes, noise: Noise) -> Connectivity | None:
    """The cloud without its strays, and smooth enough to have triangles, with its old rows as ids. None if it is so."""
    comm = nodes.comm
    rows = nodes.layout.rows
    if noise.ratio < ROUGH:
        keep = ~_off_sheet(nodes)
        return (
            Connectivity(Nodes(deal(comm, nodes.points[keep], nodes.normals[keep], rows[keep])), None)
            if count(comm, ~keep)
            else None
        )
    chosen = uniform(nodes.ids, 13) < max(1 / (1 + 2 * noise.ratio**2), 3000 / nodes.layout.size)
    points, normals, trust = Fit(nodes, noise, rows[chosen], nodes.points[chosen], nodes.normals[chosen], 120).surface()
    keep = (trust > 0) & (lengths(points - nodes.points[chosen]) < 4 * noise.largest)
    guide = Nodes(deal(comm, points[keep], normals[keep], rows[chosen][keep]))
    if count(comm, stray := _off_sheet(guide)):
        guide = Nodes(guide.subset(~stray))
    if noise.ratio > LOUD / 3:
        orientation.orient(guide)
    return Connectivity(guide, None)


def _off_sheet(nodes: Nodes) -> Array:
    """Nodes that lie on none of their neighbours' tangent planes, where those planes agree with one another."""
    cloud = nodes.cloud
    stray = np.zeros(nodes.layout.count, bool)
    for part in np.array_split(np.arange(nodes.layout.count), nodes.layout.count // 50_000 + 1):
        near = nodes.near[part, 1:]
        normals = cloud.normals[near]
        heights = np.sort(abs(dots(nodes.points[part, None] - cloud.points[near], normals)), axis=1)[:, 2]
        agreeing = np.median(abs(dots(normals, normals[:, -1:])), axis=1) > 0.9
        stray[part] = agreeing & (heights > OFF_SHEET * nodes.spacing[part])
    return stray
