"""Normals of high order: from shared charts where the surface is smooth, and elsewhere from each node's own fit."""

import numpy as np

from .._types import Array
from ..geometry.frames import dots
from ..geometry.neighbours import SHEET_SEARCH, Cloud, chunks
from ..geometry.normals import DOUBTFUL, fit_normals
from ..parallel.world import count, reduce
from ..stencils.basis import chart_basis
from ..stencils.kernel import Functional, Targets, stencil_rows
from .cover import Cover, all_centres
from .nodes import Nodes

SIZE, DEGREE, POWER, CLAIMED = 56, 6, 13, 26  # of a chart
LEAST_PIVOT = 0.1  # of its polynomials. Nodes on a few lines have smaller ones, which magnify errors unseen
ERROR = 8e-4  # of its normals, over its ripple
ROUGHEST = 0.25  # ripple, beyond which least squares does better


def refined_normals(nodes: Nodes, wanted: Array | None = None) -> Array:
    """Return the nodes' rough normals with the `wanted` ones, by default all, refined. A doubtful one stays."""
    wanted = np.ones(nodes.layout.count, bool) if wanted is None else wanted
    cloud = nodes.widen(SHEET_SEARCH * SIZE)
    normals, variances = nodes.normals.copy(), DOUBTFUL * wanted
    if nodes.layout.size >= 2 * SIZE and _has_smooth_parts(nodes):
        rows, found = _in_charts(nodes, wanted & ~nodes.on_curves)
        normals[rows], variances[rows] = found[:, :3], (ERROR * found[:, 3]) ** 2
    fit_normals(cloud, normals, variances)
    return normals


def _solved(cloud: Cloud, stencils: Array, targets: Targets) -> tuple[Array, Array]:
    """Return the normals at the targets, and each stencil's ripple. That is infinite if it makes no chart."""
    basis = chart_basis(DEGREE, POWER, LEAST_PIVOT)
    (normals,), kept, ripple = stencil_rows(cloud.points, cloud.normals, stencils, targets, basis, Functional.NORMAL)
    return normals, np.where((kept == basis.most) & (stencils[:, -1] != stencils[:, 0]), ripple, np.inf)


def _has_smooth_parts(nodes: Nodes) -> bool:
    """Whether charts would serve a tenth of a sample. On most scans they serve none."""
    cloud = nodes.cloud
    sample = nodes.sample(64)
    targets = Targets.at_nodes(cloud.points, np.zeros(len(sample) + 1), sample[:0])
    ripple = _solved(cloud, cloud.on_sheet(sample, SIZE, 0.6)[0], targets)[1]
    return 10 * count(nodes.comm, ripple < ROUGHEST) >= reduce(nodes.comm, len(sample))


def _in_charts(nodes: Nodes, wanted: Array) -> tuple[Array, Array]:
    """Return the local nodes that a chart serves, and their normals and ripples."""
    cloud = nodes.cloud
    cover = Cover(nodes.layout, cloud, np.where(wanted, all_centres(nodes, CLAIMED), -1))
    parts = [(cloud.index[:0], np.empty((0, 4)))]
    for part in chunks(len(cover.centres), 2048):
        stencils = cloud.on_sheet(cover.centres[part], SIZE, 0.6)[0]
        served, starts = cover.served(stencils)
        normals, ripple = _solved(cloud, stencils, Targets.at_nodes(cloud.points, starts, served))
        found = np.c_[normals, ripple.repeat(np.diff(starts))]
        is_sound = (found[:, 3] < ROUGHEST) & (dots(normals, cloud.normals.take(served, axis=0)) > 0.8)
        parts.append((cloud.index[served[is_sound]], found[is_sound]))
    rows, found = nodes.layout.deliver(*map(np.concatenate, zip(*parts, strict=True)))
    return rows, found
