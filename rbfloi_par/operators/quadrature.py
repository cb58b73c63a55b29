"""Quadrature weights: high-order Voronoi cells where the surface is resolved, and the Laplacian's left null vector."""

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..linear.matrices import Mat, Product, shiftable, vector_of
from ..linear.solver import Block, ShiftedSolver
from ..parallel.exchange import Lookup
from ..parallel.world import PETSc, count, say
from ..stencils.cells import cell_weights
from ..stencils.cotangent import corner_weights
from ..stencils.rows import roughness
from ..surface.connectivity import Connectivity
from ..surface.graph import Graph

# The least degree of a node's Laplacian row, and the fit that its cell then tries: degree and neighbours.
FITS = ((4, 6, 50), (3, 4, 28), (2, 2, 13))
LEAST_SHARE = 0.02  # of a node's area, that its weight may fall to


def conserved_weights(mesh: Graph, laplacian: Mat, areas: Array) -> Array:
    """The left null vector, made positive if it is not."""
    comm = mesh.layout.comm
    mass = mesh.cotangent[1]
    weights = left_null_vector(mesh, laplacian, areas)
    if short := count(comm, ~(weights > LEAST_SHARE * mass)):
        say(comm, f"warning: a source on {short} of the nodes would not keep its mass; resample the surface")
    return np.fmax(weights, LEAST_SHARE * mass)


def left_null_vector(mesh: Graph, laplacian: Mat, areas: Array) -> Array:
    """The w with wᵀL = 0 that adds up to the `areas` of each piece.

    Any f is its mean plus some Δψ, and wᵀLψ = 0. So w integrates as accurately as L differentiates.
    """
    comm = mesh.layout.comm
    mass = mesh.cotangent[1]
    anchors = mesh.first_of_pieces()
    product = Product(laplacian)

    def adjoint(shares: Array) -> Array:
        return product.transposed(mass * shares)

    def matrix() -> Mat:
        transposed = laplacian.transpose(PETSc.Mat())
        transposed.diagonalScale(R=vector_of(comm, mass.copy()))
        return transposed

    block = Block(comm, len(mass), adjoint, matrix, lambda: shiftable(mesh.layout, mesh.stiffness()), 1.0)
    solver = ShiftedSolver(block, anchors, 1e-12, 1, "weights_")
    solver.prepare(0.0)
    weights = mass * (1 + solver(np.where(anchors, 0, adjoint(np.ones(len(mass)))), 1e-14 * mesh.layout.size**0.5))
    solver.destroy()
    return np.asarray(weights * (mesh.piece_sums(areas) / mesh.piece_sums(weights)))


def cell_quadrature(mesh: Connectivity, degrees: Array) -> Array:
    layout = mesh.layout
    corners, has_gap = mesh.stars
    around = mesh.neighbourhood(SHEET_SEARCH * FITS[0][2])
    cloud = around.cloud
    cloud.ids = mesh.nodes.cloud.ids  # ties that all lean one way would add up their errors in the area
    corners = cloud.places(corners.astype(np.int64), layout.start)
    starts = np.searchsorted(corners[:, 0], np.arange(layout.count + 1))
    waiting = np.ones(layout.count, bool)
    weights = np.zeros(len(cloud.points))
    interior = ~has_gap & ~mesh.boundary
    for least, degree, size in FITS:
        candidates = np.flatnonzero(waiting & interior & (degrees >= least) & (size <= layout.size))
        for part in chunks(len(candidates)):
            nodes = candidates[part]
            stencils, complete = around.stencils(nodes, size, 0.3)
            spans = np.stack([starts[nodes], starts[nodes + 1]], axis=1)
            cells = cell_weights(cloud.points, cloud.normals, stencils, corners, spans, degree)
            with np.errstate(invalid="ignore"):
                sound = complete & (abs(cells).sum(axis=1) < 1.6 * cells.sum(axis=1) + mesh.nodes.spacing[nodes] ** 2)
            sound &= roughness(cloud.points, cloud.normals, stencils)[0] > 0.3  # a graph over the tangent plane
            weights += np.bincount(stencils[sound].ravel(), cells[sound].ravel(), len(weights))
            waiting[nodes[sound]] = False
    weights = weights[: layout.count] + layout.add(cloud.index[layout.count :], weights[layout.count :])
    if count(layout.comm, waiting):
        weights[waiting] += _flat_cells(mesh)[waiting]
    return _made_positive(mesh, weights)


def _flat_cells(mesh: Connectivity) -> Array:
    """The nodes' areas. At a smooth boundary, what the inner nodes' Voronoi cells leave, out to the curve itself."""
    layout = mesh.layout
    mass = mesh.cotangent[1]
    if not count(layout.comm, mesh.boundary):
        return mass
    corners = mesh.corners()[0]
    corners = corners[mesh.boundary[corners[:, 0] - layout.start]]
    lookup = Lookup(layout, corners)
    parts = corner_weights(lookup.extend(mesh.nodes.points), lookup.places, np.ones(len(corners), bool))[1]
    cells = np.bincount(corners[:, 0] - layout.start, parts, layout.count)
    # An arc of length ℓ whose end lies d inside the tangent at its start bulges by ℓd/6, half of which is this node's.
    rows, ends = mesh.boundary_edges
    chords = layout.fetch(mesh.nodes.points, ends) - mesh.nodes.points[rows]
    outward = mesh.across_boundary * mesh.conormals.any(axis=1)[:, None]
    bulges = np.bincount(rows, -lengths(chords) * dots(chords, outward[rows]) / 12, layout.count)
    return np.asarray(np.where(abs(cells - mass) < mass / 2, cells, mass) + bulges)


def _made_positive(mesh: Connectivity, weights: Array) -> Array:
    """Where nodes crowd, a fit can overdraw one. Its closest neighbours cover the deficit, which keeps the area."""
    nodes = mesh.nodes
    floor = 0.01 * mesh.nodes.distance_to(1) ** 2
    for _ in range(8):
        short = np.flatnonzero(weights < floor)
        if not count(mesh.layout.comm, weights < floor):
            break
        cloud = nodes.cloud
        near = nodes.near[short, 1:]
        shares = nodes.with_ghosts((weights - floor).clip(0))[near] + 1e-3 * floor[short, None]
        shares /= lengths(cloud.points[near] - nodes.points[short, None]) ** 4
        deficit = 2 * floor[short] - weights[short]
        weights[short] += deficit
        weights -= mesh.layout.add(
            cloud.index[near].ravel(), (shares * (deficit / shares.sum(axis=1))[:, None]).ravel()
        )
    return np.maximum(weights, floor)
