"""The ways of computing a node's row, from RBF-LOI down to cotangent weights.

A rung's `rows` takes a mask of wanted nodes and `layers`: 1 for the Laplacian, 3 for the gradient.
With `judge` it leaves out the rows that it does not trust. No rung communicates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.neighbours import Cloud, chunks
from ..parallel.partition import BLOCK
from ..parallel.sparse import Rows, diagonal, row_sums, scale_rows
from ..stencils.cotangent import correct_rows
from ..stencils.method import Method
from ..stencils.overlap import cover
from ..stencils.rbf import stencil_weights
from ..stencils.rows import claimed_rows, dominance, roughness
from ..surface.connectivity import Connectivity
from .matrices import PETSc


@dataclass
class Piece:
    """Rows for some nodes, one matrix a layer."""

    nodes: Array
    layers: list[Rows]


@dataclass(frozen=True)
class Standard:
    """What a stencil and its Laplacian row must meet; see `roughness` and `dominance`."""

    cosine: float
    miss: float
    dominance: float

    def met_by(self, cloud: Cloud, stencils: Array) -> Array:
        cosine, miss = roughness(cloud.points, cloud.normals, stencils)
        return (stencils[:, -1] != stencils[:, 0]) & (cosine >= self.cosine) & (miss <= self.miss)


def _piece(nodes: Array, columns: Array, weights: Array, size: int, keep: Array) -> Piece:
    if not keep.all():
        nodes, columns, weights = nodes[keep], columns[keep], weights[:, keep]
    pointers = np.arange(len(nodes) + 1) * columns.shape[1]
    return Piece(
        nodes, [Rows((layer.ravel(), columns.ravel(), pointers), shape=(len(nodes), size)) for layer in weights]
    )


class SplineRung:
    """Overlapped RBF-LOI. Without a standard it takes plain nearest neighbours and trusts every row."""

    SLACK = 0.15

    def __init__(self, mesh: Connectivity, method: Method, standard: Standard | None) -> None:
        self.mesh, self.method, self.standard, self.degree = mesh, method, standard, method.degree
        self.centre = np.full(mesh.layout.count, -1, np.int32)
        self.stencils = self.polynomials = 0
        self.least_dominance = np.inf

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        cloud = self.mesh.nodes.cloud()
        for part in chunks(len(wanted), 64 * BLOCK):
            if not wanted[part].any():
                continue
            if judge:
                stencils, centre = cover(cloud.points, part.start, wanted[part], BLOCK, self.method.overlap, self._find)
                if self.standard is not None:
                    rough = ~self.standard.met_by(cloud, stencils)
                    centre[np.isin(centre, stencils[rough, 0])] = -1
                    stencils = stencils[~rough]
                self.centre[part][wanted[part]] = centre[wanted[part]]
            else:
                centre = np.where(wanted[part], self.centre[part], np.int32(-1))
                stencils = self._find(np.unique(centre[wanted[part]]))
            yield self._weights(cloud, stencils, centre, part.start, layers, judge)

    def _find(self, centres: Array) -> Array:
        cloud, size = self.mesh.nodes.cloud(), self.method.size
        return cloud.nearest(centres, size) if self.standard is None else cloud.on_sheet(centres, size, self.SLACK)[0]

    def _weights(self, cloud: Cloud, stencils: Array, centre: Array, first: int, layers: int, judge: bool) -> Piece:
        nodes, stencil_of, row_of = claimed_rows(stencils, centre, first)
        columns = cloud.index[stencils].astype(PETSc.IntType)
        ascending = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, ascending, axis=1)[stencil_of]
        weights = np.empty((layers, *columns.shape))
        method = self.method.kernel_arguments()
        counts = stencil_weights(cloud.points, cloud.normals, stencils, row_of, ascending, method, weights)
        keep = np.ones(len(nodes), bool)
        if judge:
            self.stencils, self.polynomials = self.stencils + len(counts), self.polynomials + int(counts.sum())
            ratio = dominance(weights[0], columns, cloud.index[nodes])
            keep = keep if self.standard is None else ratio >= self.standard.dominance
            self.least_dominance = min(self.least_dominance, ratio[keep].min(initial=np.inf))
        return _piece(nodes, columns, weights, self.mesh.layout.size, keep)


def cotangent_laplacian(mesh: Connectivity) -> Rows:
    edges, mass = mesh.cotangent
    return scale_rows(edges - diagonal(mesh.layout, row_sums(edges, edges.data)), 1 / mass)


class CotangentRung:
    """Cotangent rows, changed as little as makes them exact up to a degree. Degree 1 leaves them alone."""

    SLACK = 0.4

    def __init__(self, mesh: Connectivity, degree: int, size: int, standard: Standard | None) -> None:
        self.mesh, self.degree, self.size, self.standard = mesh, degree, min(size, mesh.layout.size), standard

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        cloud, everyone = self.mesh.nodes.cloud(), np.flatnonzero(wanted)
        plain = cotangent_laplacian(self.mesh) if layers == 1 else None
        if plain is not None and self.degree == 1:
            yield Piece(everyone, [plain[everyone]])
            return
        for part in chunks(len(everyone)):
            nodes = everyone[part]
            stencils, complete = cloud.on_sheet(nodes, self.size, self.SLACK)
            if self.standard is None:
                stencils[~complete] = cloud.nearest(nodes[~complete], self.size)
            elif judge:
                resolved = self.standard.met_by(cloud, stencils)
                nodes, stencils = nodes[resolved], stencils[resolved]
            columns = cloud.index[stencils].astype(PETSc.IntType)
            weights, towards = np.zeros((layers, *stencils.shape)), np.zeros((len(nodes), 3))
            if plain is not None and len(nodes):
                weights[0] = np.asarray(plain[nodes.repeat(self.size), columns.ravel()]).reshape(columns.shape)
                towards = self.mesh.conormals[nodes]
            correct_rows(cloud.points, cloud.normals, stencils, self.degree, towards, weights)
            keep = np.ones(len(nodes), bool)
            if judge and self.standard is not None:
                keep = dominance(weights[0], columns, cloud.index[nodes]) >= self.standard.dominance
            yield _piece(nodes, columns, weights, self.mesh.layout.size, keep)
