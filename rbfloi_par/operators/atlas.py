"""A chart round each node of a surface at rest: stencils that are kept while the nodes move."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..geometry.sums import sums_by
from ..linear.matrices import to_scipy
from ..parallel.exchange import Lookup
from ..parallel.sparse import Rows, row_of_entries
from ..parallel.world import count
from ..stencils.basis import interpolating_basis
from ..stencils.fitted import correct_rows
from ..stencils.kernel import Functional, Targets, stencil_rows
from ..stencils.layers import chart_derivatives, combined_layers
from ..stencils.rows import roughness
from ..surface.interpolation import SIZES
from .conduction import inflow_vectors
from .operators import Operators

LARGEST_SUM = 150.0  # of a chart's |weights| for ∂₁₁ and ∂₂₂, in units of the spacing; about 25 among even nodes


@dataclass
class Shape:
    """The surface in each node's chart: `tangents` ∂X and their `duals` [a, node, axis], and `seconds` ∂∂X."""

    tangents: Array
    seconds: Array

    def __post_init__(self) -> None:
        crossed = np.cross(*self.tangents)
        self.area = lengths(crossed)
        self.normal = crossed / self.area[:, None]
        self.duals = np.array([np.cross(self.tangents[1], self.normal), np.cross(self.normal, self.tangents[0])])
        self.duals /= self.area[:, None]

    def second_order(self, fluxes: Array, drift: Array) -> Array:
        """[node, derivative]: the factors of D:∇∇u + drift·∇u, for `fluxes` = D applied to the duals."""
        first, second = self.duals
        leading = np.array([dots(first, fluxes[0]), 2 * dots(first, fluxes[1]), dots(second, fluxes[1])])
        drift = drift - (leading[..., None] * self.seconds).sum(axis=0)
        return np.c_[dots(drift, first), dots(drift, second), leading.T]

    def principal_curvatures(self) -> Array:
        """Their magnitudes, the larger one."""
        first, second = self.duals
        a, b, c = dots(self.seconds, self.normal)
        mean = (a * dots(first, first) + 2 * b * dots(first, second) + c * dots(second, second)) / 2
        return np.asarray(abs(mean) + np.sqrt((mean**2 - (a * c - b * b) / self.area**2).clip(0)))


class Atlas:
    """Five layers of derivatives and a sixth with the Laplacian, on one pattern. A `rough` node has slopes only."""

    def __init__(self, ops: Operators) -> None:
        self.ops = ops
        self.mesh = ops.surface.mesh
        self.layout = ops.surface.mesh.layout
        laplacian = to_scipy(ops.laplacian)
        entries = [(row_of_entries(laplacian), laplacian.indices, np.outer(laplacian.data, np.eye(6)[5]))]
        rows, columns, weights = map(np.concatenate, zip(*entries, *self._charts(), strict=True))
        keys, places = np.unique(rows * self.layout.size + columns, return_inverse=True)
        self.layers = sums_by(places, weights, len(keys))
        self.pointers = np.searchsorted(keys, np.arange(self.layout.count + 1) * self.layout.size)
        self.indices = (keys % self.layout.size).astype(laplacian.indices.dtype)
        self.columns = Lookup(self.layout, self.indices)
        self.has_rough = count(self.layout.comm, self.rough) > 0
        self.rest = self.shape(ops.surface.points)
        self.inflow = inflow_vectors(ops)

    def _charts(self) -> list[tuple[Array, Array, Array]]:
        ops = self.ops
        mesh = self.mesh
        top = min(self.ops.degree + 2, 8)
        at_rim = mesh.nodes.with_ghosts(mesh.boundary)[mesh.nodes.near[:, :7]].any(axis=1)
        smooth = ops.degrees >= np.clip(ops.degree, 2, 3)
        self.rough = np.ones(self.layout.count, bool)
        entries = []
        around = mesh.neighbourhood(SHEET_SEARCH * SIZES[top])
        cloud = around.cloud

        def keep(nodes: Array, stencils: Array, rows: Array) -> None:
            padded = np.pad(rows.transpose(0, 2, 1), ((0, 0), (0, 0), (0, 6 - rows.shape[1]))).reshape(-1, 6)
            entries.append((nodes.repeat(stencils.shape[1]), cloud.index[stencils].ravel(), padded))

        for degree, allowed in ((top, smooth & (ops.degrees == ops.degree) & ~at_rim), (4, smooth)):
            wanted = np.flatnonzero(self.rough & allowed & (SIZES[degree] <= self.layout.size))
            for nodes in (wanted[part] for part in chunks(len(wanted))):
                stencils, sound = around.stencils(nodes, SIZES[degree], 0.6)
                basis = interpolating_basis(degree)
                targets = Targets.at_nodes(cloud.points, np.arange(len(nodes) + 1), nodes)
                rows, kept, _ = stencil_rows(
                    cloud.points, cloud.normals, stencils, targets, basis, Functional.CHART_DERIVATIVES
                )
                rows = rows.swapaxes(0, 1)
                sound &= kept == basis.most
                sums = abs(rows[:, 2::2]).sum(axis=(1, 2)) * mesh.nodes.spacing[nodes] ** 2
                sound &= roughness(cloud.points, cloud.normals, stencils)[0] > 0.4
                sound &= sums < LARGEST_SUM * np.where(at_rim[nodes], 10, 1)
                keep(nodes[sound], stencils[sound], rows[sound])
                self.rough[nodes[sound]] = False
        nodes = np.flatnonzero(self.rough)
        stencils = around.reached(nodes, 10)
        normals = mesh.nodes.normals[nodes]
        slopes = np.zeros((3, *stencils.shape))
        correct_rows(cloud.points, cloud.normals, stencils, 1, slopes)
        first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
        keep(nodes, stencils, np.einsum("asx,xsj->saj", np.array([first, np.cross(normals, first)]), slopes))
        return entries

    def derivatives(self, vectors: Array) -> Array:
        values = self.columns.extend(np.array(vectors, order="C"))
        return chart_derivatives(self.pointers, self.columns.places, self.layers, values)

    def shape(self, points: Array) -> Shape:
        found = self.derivatives(points)
        return Shape(found[:2], found[2:])

    def rows(self, factors: Array) -> Rows:
        """The sum of the layers, each times its factor [node, layer]."""
        factors = np.pad(factors, ((0, 0), (0, 6 - factors.shape[1])))
        values = combined_layers(self.pointers, self.layers, np.ascontiguousarray(factors))
        return Rows((values, self.indices, self.pointers), shape=(self.layout.count, self.layout.size))
