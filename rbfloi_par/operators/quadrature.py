"""Quadrature weights: high-order Voronoi cells where the surface is resolved, and the Laplacian's left null vector."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..geometry.buckets import by_row
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..geometry.patches import CHUNK, Patches
from ..linear.grouped import Grouped
from ..linear.matrices import Mat, Product, shiftable, vector_of
from ..linear.solver import Block, ShiftedSolver
from ..parallel.exchange import Layout, Lookup
from ..parallel.world import count, say
from ..stencils.cells import cell_weights
from ..stencils.elements import corner_weights
from ..stencils.rows import roughness
from ..surface.connectivity import Connectivity
from ..surface.cover import all_centres
from ..surface.graph import Graph


class CellFit(NamedTuple):
    """A fit for the cells of nodes whose Laplacian has at `least` some degree. See `Patches.taper` for the `core`."""

    least: int
    degree: int
    size: int
    core: float = 0.3
    cosine: float = 0.3  # between its normals, which keeps it a graph over the tangent plane
    claimed: float = 0  # see `all_centres`


FITS = (CellFit(4, 6, 50), CellFit(3, 4, 28), CellFit(2, 2, 13))
SHARED = CellFit(4, 8, 72, 1.0, 0.8, 26)
LEAST_SHARE = 0.02  # of a node's area, that its weight may fall to


def conserved_weights(mesh: Graph, laplacian: Mat | Grouped, areas: Array) -> Array:
    """The left null vector, made positive if it is not."""
    comm = mesh.layout.comm
    mass = mesh.cotangent[1]
    weights = left_null_vector(mesh, laplacian, areas)
    if short := count(comm, ~(weights > LEAST_SHARE * mass)):
        say(comm, f"warning: a source on {short} of the nodes would not keep its mass; resample the surface")
    return np.fmax(weights, LEAST_SHARE * mass)


def left_null_vector(mesh: Graph, laplacian: Mat | Grouped, areas: Array) -> Array:
    """The w with wᵀL = 0 that adds up to the `areas` of each piece.

    Any f is its mean plus some Δψ, and wᵀLψ = 0. So w integrates as accurately as L differentiates.
    """
    comm = mesh.layout.comm
    mass = mesh.cotangent[1]
    anchors = mesh.first_of_pieces()
    product = laplacian if isinstance(laplacian, Grouped) else Product(laplacian)

    def adjoint(shares: Array) -> Array:
        return product.transposed(mass * shares)

    def matrix() -> Mat:
        transposed = (laplacian.to_petsc() if isinstance(laplacian, Grouped) else laplacian.copy()).transpose()
        transposed.diagonalScale(R=vector_of(comm, mass.copy()))
        return transposed

    block = Block(comm, len(mass), adjoint, matrix, lambda: shiftable(mesh.layout, mesh.stiffness()), 1.0)
    solver = ShiftedSolver(block, anchors, 1e-12, 1, "weights_")
    solver.prepare(0.0)
    weights = mass * (1 + solver(np.where(anchors, 0, adjoint(np.ones(len(mass)))), 1e-14 * mesh.layout.size**0.5))
    solver.destroy()
    return np.asarray(weights * (mesh.piece_sums(areas) / mesh.piece_sums(weights)))


def cell_quadrature(mesh: Connectivity, degrees: Array, only_sums: bool = False) -> Array:
    """Return weights from the nodes' cells. With `only_sums` stencils are shared, which leaves the weights uneven."""
    layout = mesh.layout
    stars, has_gap = mesh.stars
    around = mesh.neighbourhood(SHEET_SEARCH * SHARED.size)
    cloud = around.cloud
    cloud.ids = mesh.nodes.cloud.ids  # ties that all lean one way would add up their errors in the area
    waiting = np.ones(layout.count, bool)
    weights = np.zeros(len(cloud.points))
    is_on_rim = mesh.nodes.with_ghosts(mesh.boundary | has_gap)
    for rule in (SHARED,) * only_sums + FITS:
        wanted = waiting & ~has_gap & ~mesh.boundary & (degrees >= rule.least) & (rule.size <= layout.size)
        if not count(layout.comm, wanted):
            continue
        centre = np.where(wanted, all_centres(mesh.nodes, rule.claimed), -1)
        centres, corners, spans = _corners_by_centre(layout, stars, centre)
        places = Lookup(layout, corners)
        points = places.extend(mesh.nodes.points)
        is_done = np.zeros(layout.count, bool)
        for part in chunks(len(centres), CHUNK):
            stencils, complete = around.stencils(centres[part], rule.size, 0.3)
            is_graph = complete & (roughness(cloud.points, cloud.normals, stencils)[0] > rule.cosine)
            if rule.claimed:  # a lopsided fit of so high a degree goes wild away from its centre
                is_graph &= ~is_on_rim[stencils].any(axis=1)
            nodes, stencils, own = centres[part][is_graph], stencils[is_graph], spans[part][is_graph]
            patches = Patches(cloud.points, cloud.normals, stencils)
            cells = cell_weights(patches, cloud.normals, rule.core, rule.degree, points, places.places, own)
            with np.errstate(invalid="ignore"):
                sound = abs(cells).sum(axis=1) < 1.6 * cells.sum(axis=1) + mesh.nodes.spacing[nodes] ** 2
            np.add.at(weights, stencils[sound].ravel(), cells[sound].ravel())
            is_done[nodes[sound]] = True
        waiting[wanted] = ~layout.fetch(is_done, centre[wanted])
    weights = weights[: layout.count] + layout.add(cloud.index[layout.count :], weights[layout.count :])
    if count(layout.comm, waiting):
        weights[waiting] += _flat_cells(mesh)[waiting]
    return weights if only_sums else _made_positive(mesh, weights)


def _corners_by_centre(layout: Layout, stars: Array, centre: Array) -> tuple[Array, Array, Array]:
    """Return this rank's centres, the stars of the nodes that they serve, and where each centre's begin and end."""
    of_corner = centre[stars[:, 0] - layout.start]
    is_wanted = of_corner >= 0
    of_corner, corners = layout.deliver(of_corner[is_wanted], stars.compress(is_wanted, axis=0))
    numbers = np.bincount(of_corner, minlength=layout.count)
    centres = np.flatnonzero(numbers)
    ends = np.cumsum(numbers[centres])
    corners = corners.take(by_row(of_corner, 0 * of_corner, layout.count)[0], axis=0)
    return centres, corners, np.c_[ends - numbers[centres], ends]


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
