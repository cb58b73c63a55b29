"""Divergences for transport on nodes where the gradient's own matrices cannot be stabilised.

Like the gradient, each is three matrices, to be applied to a vector field's components and added.
"""

import numpy as np

from ..geometry.frames import lengths
from ..geometry.neighbours import chunks
from ..parallel.sparse import Rows, diagonal, row_sums, scale_rows
from ..parallel.world import count
from ..stencils.fitted import fitted_rows
from ..surface.connectivity import Connectivity
from .rungs import Standard, graph_laplacian, piece_of

DEGREE, SIZE = 4, 40
RESOLVED = Standard(0.1, 0.4, 0.0)  # lenient: a trial has the last word


def fitted_divergence(mesh: Connectivity) -> list[Rows] | None:
    """By least squares, followed by the matrix of the fits' residuals. None unless every node has a sound fit."""
    around, layout = mesh.neighbourhood(), mesh.layout
    cloud = around.cloud
    if layout.size < SIZE:
        return None
    columns, weights = np.empty((layout.count, SIZE), np.int64), np.empty((4, layout.count, SIZE))
    sound = np.empty(layout.count, bool)
    for part in chunks(layout.count):
        stencils = around.stencils(np.arange(part.start, part.stop), SIZE, 0.6)[0]
        columns[part] = cloud.index[stencils]
        weights[:, part] = fitted_rows(cloud.points, cloud.normals, stencils, DEGREE)
        sound[part] = RESOLVED.met_by(cloud, stencils) & np.isfinite(weights[3, part, 0])
    if count(layout.comm, ~sound):
        return None
    return piece_of(layout.rows, columns, weights, layout.size).layers


def volume_divergence(mesh: Connectivity) -> list[Rows]:
    """By finite volumes: (1/m_i) Σ_j w_ij (x_j − x_i)·(v_i + v_j)/2, with cotangent weights w.

    It conserves mass, and lets nothing grow faster than the flow's own gradient does.
    """
    (edges, mass), parts = mesh.cotangent, []
    for coordinate in mesh.nodes.points.T:
        halves = edges.copy()
        halves.data *= mesh.along_edges(coordinate) / 2
        parts.append(scale_rows(halves + diagonal(mesh.layout, row_sums(halves, halves.data)), 1 / mass))
    return parts


def crease_viscosity(mesh: Connectivity) -> Rows:
    """The diffusion of upwinding at unit speed where normals jump, and next to none where they turn smoothly.

    A velocity jumps with the normals, and the cells beside the jump would overfill.
    """
    turn, weights = lengths(mesh.along_edges(mesh.nodes.normals)), mesh.cotangent[0].copy()
    weights.data = abs(weights.data) * lengths(mesh.along_edges(mesh.nodes.points)) * np.minimum(turn**4, 1) / 2
    return graph_laplacian(mesh, weights)
