"""Gaussian smoothing along a mesh."""

import numpy as np
from scipy.special import ive

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.exchange import Layout, Lookup
from ...parallel.partition import median
from ...parallel.sparse import Rows, diagonal, row_sums, scale_rows
from ...parallel.world import exact_sum
from ..connectivity import Connectivity
from ..facets import Facets

BENDING = 0.7  # a turn of the normal by one radian counts as this many typical radii of curvature


class Blur:
    """Heat flow, as a Chebyshev series in the Laplacian that has these cotangent weights and areas."""

    def __init__(self, layout: Layout, edges: Rows, areas: Array) -> None:
        edges = edges.copy()
        edges.data = edges.data.clip(0)
        totals = row_sums(edges, edges.data)
        areas = areas.clip(1e-300)
        # A few tiny cells must not set the length of the series.
        self.fastest = 2 * median(layout.comm, totals / areas)
        areas = np.maximum(areas, totals / self.fastest)
        rows = scale_rows(edges, 1 / (areas * self.fastest)) + diagonal(layout, 1 - totals / (areas * self.fastest))
        self.columns = Lookup(layout, rows.indices)
        self.rows = Rows((rows.data, self.columns.places, rows.indptr), shape=(layout.count, self.columns.length))

    def __call__(self, values: Array, width: float) -> Array:
        """`width` is the standard deviation."""
        time = self.fastest * width**2 / 2
        weights = ive(np.arange(int(5 * time**0.5) + 6), time)
        weights[1:] *= 2
        weights /= weights.sum()
        before = values
        term = self.rows @ self.columns.extend(values)
        total = weights[0] * before + weights[1] * term
        for weight in weights[2:]:
            before, term = term, 2 * (self.rows @ self.columns.extend(term)) - before
            total += weight * term
        return np.asarray(total)


def adapted_blur(mesh: Connectivity, facets: Facets, width: float) -> Blur:
    """Narrower across tight bends, which it would flatten, and wider where the surface is flat.

    Distances are those between the points (x, r n) in six dimensions, with normals n that are smoothed over `width`.
    """
    layout = mesh.layout
    edges, areas = mesh.cotangent
    normals = Blur(layout, edges, areas)(mesh.nodes.normals, width)
    normals /= lengths(normals).clip(0.5)[:, None]
    area = exact_sum(layout.comm, areas)
    turns = mesh.along_edges(normals)
    bending = exact_sum(layout.comm, edges.data * dots(turns, turns))  # 16π on any sphere
    radius = (4 * area / max(bending, 1.0)) ** 0.5
    a, b, c = facets.lookup(np.c_[mesh.nodes.points, BENDING * radius * normals]).swapaxes(0, 1)
    first = ((b - a) ** 2).sum(axis=1)
    second = ((c - a) ** 2).sum(axis=1)
    mixed = ((b - a) * (c - a)).sum(axis=1)
    faces = np.sqrt(np.maximum(first * second - mixed**2, 1e-6 * (first + second) ** 2 + 1e-300)) / 2
    weights = np.c_[second - mixed, first - mixed] / (4 * faces[:, None])
    ends = facets.own.repeat(2), facets.corners[:, 1:].ravel()
    shares = np.bincount(facets.own, faces, layout.count)
    shares = shares * area / exact_sum(layout.comm, shares)
    return Blur(layout, Rows((weights.ravel(), ends), shape=edges.shape), shares)
