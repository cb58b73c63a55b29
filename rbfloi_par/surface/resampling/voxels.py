"""Points that come from voxels. Their steps are errors of a known size, and no creases."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ..connectivity import Connectivity
from ..facets import Facets
from .edges import Edges

RELAXATIONS = 6
TILT = 0.12  # the variance of a normal's error, with which a voxel's long sides count wherever they face
GRAZING = 0.03  # the same, for a long side that seems to lie in the surface


@dataclass
class Voxels:
    """`steps` has a voxel's three sides as rows. Each node stands for two voxels, between which the surface passes.

    `middles` are half way between them, with errors of these `variances` along the sides. Grey values give better
    `crossings`, which their noise shifts with the variance `scatter`, in voxels, even where a side grazes the surface.
    """

    steps: Array
    middles: Array
    variances: Array
    crossings: Array
    scatter: float = 0.0
    nodes_across: int = 1  # of a voxel's face

    def variance_along(self, normals: Array) -> Array:
        sides = lengths(self.steps) ** 2
        squares = (normals @ self.steps.T) ** 2
        spare = (squares.sum(axis=1) - 0.8 * sides.min()).clip(0.1 * sides.min())
        variances = dots(self.variances, squares + GRAZING * (sides - sides.min())) + TILT / 12 * spare
        return np.maximum(variances, self.scatter * squares.sum(axis=1))


def relaxed(mesh: Connectivity, is_free: Array | bool = True) -> Connectivity:
    """With its steps rounded, by Taubin's smoothing (1995), so that it can be remeshed. A rim follows its own nodes."""
    assert mesh.triangles is not None
    edges = Edges(mesh.layout, mesh.triangles, mesh.triangles[:0, :2])
    is_rim = edges.sides == 1
    weights = 1.0 * (is_rim | ~edges.per_vertex(is_rim, np.logical_or)[edges.tails])
    weights /= edges.per_vertex(weights)[edges.tails]
    weights *= np.broadcast_to(is_free, mesh.layout.count)[edges.tails]
    points = mesh.nodes.points
    for share in (0.6, -0.62) * RELAXATIONS:
        points = points + share * edges.per_vertex(weights[:, None] * (edges.at_heads(points) - points[edges.tails]))
    normals = mesh.nodes.normals
    for _ in range(2):  # the wall of a step does not tell which side is out, and a rounded one does
        normals = normals + edges.per_vertex(edges.at_heads(normals))
    rounded = mesh.moved(points, normals, np.ones(1))
    return mesh.moved(points, Facets(rounded).normals(points), np.ones(1))
