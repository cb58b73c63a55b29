"""Divergences for transport on nodes where the gradient's own matrices cannot be stabilised.

Like the gradient, each is three matrices, to be applied to a vector field's components and added.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..linear.matrices import Product, to_petsc
from ..parallel.sparse import Rows, diagonal, interleaved, row_of_entries, row_sums, scale_rows
from ..stencils.fitted import fitted_rows
from ..surface.connectivity import Connectivity
from .rungs import Standard, graph_laplacian, piece_of

DEGREE, SIZE, RIM_SIZE = 4, 40, 60  # a one-sided fit needs more nodes to be stable
SWEEPS = 40
RESOLVED = Standard(0.1, 0.4, 0.0)  # lenient: a trial has the last word


def fitted_divergence(mesh: Connectivity, resizing: float = 1.0) -> tuple[list[Rows], Array]:
    """By least squares, followed by the matrix of the fits' residuals; and which nodes have a sound fit."""
    around = mesh.neighbourhood(SHEET_SEARCH * round(resizing * RIM_SIZE))
    layout = mesh.layout
    at_rim = mesh.within(mesh.boundary, 1)
    cloud = around.cloud
    pieces = []
    sound = np.empty(layout.count, bool)
    for size, group in ((SIZE, np.flatnonzero(~at_rim)), (RIM_SIZE, np.flatnonzero(at_rim))):
        for nodes in [group[part] for part in chunks(len(group))] or [group]:
            stencils = around.stencils(nodes, min(round(resizing * size), layout.size), 0.6)[0]
            weights = fitted_rows(cloud.points, cloud.normals, stencils, DEGREE)
            sound[nodes] = RESOLVED.met_by(mesh, cloud, stencils) & np.isfinite(weights[3, :, 0])
            pieces.append(piece_of(nodes, cloud.index[stencils], np.nan_to_num(weights), layout.size))
    places = [piece.nodes for piece in pieces]
    shape = (layout.count, layout.size)
    return [interleaved([piece.layers[k] for piece in pieces], places, shape) for k in range(4)], sound


def volume_divergence(mesh: Connectivity) -> tuple[list[Rows], Array]:
    """By finite volumes: (1/m_i) Σ_j w_ij (x_j − x_i)·(v_i + v_j)/2, with cotangent weights w.

    It conserves mass, and lets nothing grow faster than the flow's own gradient does. Each end sees the chord in its
    own tangent plane, as if a crease between them were unfolded. Also returns βν at the boundary.
    """
    edges, mass = mesh.cotangent
    normals = mesh.nodes.normals
    parts = []
    chords = mesh.along_edges(mesh.nodes.points)
    rows = row_of_entries(edges)
    ends = [chords - dots(chords, n)[:, None] * n for n in (normals[rows], mesh.layout.fetch(normals, edges.indices))]
    here, there = (
        end * (edges.data * lengths(chords) / 2 / np.maximum(lengths(end), lengths(chords) / 2))[:, None]
        for end in ends
    )
    own = np.stack([row_sums(edges, part) for part in here.T], axis=1)
    rim = -2 * own * (mesh.boundary / mass)[:, None]
    for axis in range(3):
        others = Rows((there[:, axis].copy(), edges.indices, edges.indptr), shape=edges.shape)
        parts.append(scale_rows(others + diagonal(mesh.layout, own[:, axis] + mass * rim[:, axis]), 1 / mass))
    return parts, rim


class Creases:
    """Where normals jump, the cells' fluxes do not balance, and a cell would fill up from its own error.

    Fluxes along the gradient of a potential spread that error over a few spacings, within which it cancels.
    """

    def __init__(self, mesh: Connectivity, band: Array) -> None:
        edges = mesh.cotangent[0].copy()
        edges.data = edges.data.clip(0) * (band[row_of_entries(edges)] & mesh.layout.fetch(band, edges.indices))
        rows = graph_laplacian(mesh, edges)
        self.laplacian = Product(to_petsc(mesh.layout.comm, rows))
        self.step = band * 1.6 / row_sums(rows, abs(rows.data)).clip(1e-300)
        self.step[~(self.step < 1e250)] = 0

    def correction(self, divergence: Array) -> Callable[[Array], Array]:
        laplacian = self.laplacian
        potential = np.zeros(len(divergence))
        change = np.zeros(len(divergence))
        for _ in range(SWEEPS):
            potential += self.step * (divergence + change)
            change = laplacian(potential)
        return lambda c: (laplacian(potential * c) - potential * laplacian(c) + c * change) / 2


def upwinding(mesh: Connectivity, where: Array) -> Rows:
    """Its diffusion at unit speed, where normals jump and along the edges that touch the boundary.

    A velocity jumps with the normals, and the cells beside the jump would overfill. What piles up at a boundary would
    oscillate and grow.
    """
    weights = mesh.cotangent[0].copy()
    at_rim = mesh.boundary[row_of_entries(weights)] | mesh.layout.fetch(mesh.boundary, weights.indices)
    turn = np.maximum(lengths(mesh.along_edges(mesh.nodes.normals)), at_rim)
    weights.data = abs(weights.data) * lengths(mesh.along_edges(mesh.nodes.points)) * np.minimum(turn**4, 1) / 2
    weights.data *= where[row_of_entries(weights)] | mesh.layout.fetch(where, weights.indices)
    return graph_laplacian(mesh, weights)
