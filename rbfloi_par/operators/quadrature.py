"""Quadrature weights: high-order Voronoi cells where the surface is resolved, plain areas elsewhere."""

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..parallel.world import count
from ..stencils.cells import cell_weights
from ..stencils.rows import roughness
from ..surface.connectivity import Connectivity

# The least degree of a node's Laplacian row, and the fit that its cell then tries: degree and neighbours.
FITS = ((4, 6, 50), (3, 4, 28), (2, 2, 13))


def quadrature_weights(mesh: Connectivity, degrees: Array) -> Array:
    layout, cloud = mesh.layout, mesh.nodes.cloud(SHEET_SEARCH * FITS[0][2])
    corners, has_gap = mesh.nodes.stars()
    starts = np.searchsorted(corners[:, 0], np.arange(layout.count + 1))
    waiting, weights = np.ones(layout.count, bool), np.zeros(len(cloud.points))
    interior = ~has_gap & ~mesh.boundary
    for least, degree, size in FITS:
        candidates = np.flatnonzero(waiting & interior & (degrees >= least) & (size <= layout.size))
        for part in chunks(len(candidates)):
            nodes = candidates[part]
            stencils, complete = cloud.on_sheet(nodes, size, 0.3)
            spans = np.stack([starts[nodes], starts[nodes + 1]], axis=1)
            cells = cell_weights(cloud.points, cloud.normals, stencils, corners, spans, degree)
            with np.errstate(invalid="ignore"):
                sound = complete & (abs(cells).sum(axis=1) < 1.6 * cells.sum(axis=1) + mesh.nodes.spacing[nodes] ** 2)
            sound &= roughness(cloud.points, cloud.normals, stencils)[0] > 0.3  # a graph over the tangent plane
            weights += np.bincount(stencils[sound].ravel(), cells[sound].ravel(), len(weights))
            waiting[nodes[sound]] = False
    weights = weights[: layout.count] + layout.add(cloud.index[layout.count :], weights[layout.count :])
    if count(layout.comm, waiting):
        weights[waiting] += mesh.cotangent[1][waiting]
    return _made_positive(mesh, weights)


def _made_positive(mesh: Connectivity, weights: Array) -> Array:
    """Where nodes crowd, a fit can overdraw one. Its closest neighbours cover the deficit, which keeps the area."""
    nodes, floor = mesh.nodes, 0.01 * mesh.nodes.distance_to(1) ** 2
    for _ in range(8):
        short = np.flatnonzero(weights < floor)
        if not count(mesh.layout.comm, weights < floor):
            break
        cloud, near = nodes.cloud(), nodes.near[short, 1:]
        shares = nodes.with_ghosts((weights - floor).clip(0))[near] + 1e-3 * floor[short, None]
        shares /= lengths(cloud.points[near] - nodes.points[short, None]) ** 4
        deficit = 2 * floor[short] - weights[short]
        weights[short] += deficit
        weights -= mesh.layout.add(
            cloud.index[near].ravel(), (shares * (deficit / shares.sum(axis=1))[:, None]).ravel()
        )
    return np.maximum(weights, floor)
