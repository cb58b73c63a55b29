"""The ways of computing a node's row, from RBF-LOI down to cotangent weights.

A rung's `rows` takes a mask of wanted nodes and `layers`: 1 for the Laplacian, 3 for the gradient.
With `judge` it leaves out the rows that it does not trust. All ranks call it together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..geometry.lines import on_a_curve
from ..geometry.neighbours import Cloud, chunks
from ..linear.matrices import PETSc
from ..parallel.sparse import Rows, diagonal, row_sums, scale_rows
from ..parallel.world import count
from ..stencils.cotangent import correct_rows
from ..stencils.kernel import Functional, Targets, stencil_rows
from ..stencils.method import Method, flattened
from ..stencils.rows import claimed_rows, dominance, roughness
from ..surface.connectivity import Connectivity, Neighbourhood
from ..surface.nodes import Nodes
from .conductivity import Conductivity
from .cover import choose_centres
from .work_sharing import helpers_for, solve_elsewhere

GRAPH = 0.4  # the least cosine between a stencil's normals, at which it is still a tame graph over its tangent plane
MISFIT = 0.03  # the angle by which chords miss circular arcs
FRAGILE = 3e-5  # a polynomial's size on the nodes: about the error of a well estimated normal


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


def creased(mesh: Connectivity) -> Array:
    """Where chords and normals do not fit a smooth surface, whether the normals jump or were fitted across."""
    cloud = mesh.nodes.cloud
    return np.asarray(roughness(cloud.points, cloud.normals, mesh.nodes.near)[1] > MISFIT)


class Medium:
    """A conductivity on all nodes of the present cloud, if there is one; and the nodes that stencils must avoid."""

    def __init__(self, nodes: Nodes, conductivity: Conductivity | None, avoided: Array | None = None) -> None:
        self.tensors = np.empty((0, 3, 3))
        if conductivity is not None:
            self.tensors = nodes.with_ghosts(conductivity.tensors)
            avoided = conductivity.rough if avoided is None else conductivity.rough | avoided
        self.rough = None if avoided is None else nodes.with_ghosts(avoided)

    def is_smooth_on(self, stencils: Array) -> Array | bool:
        return self.rough is None or ~self.rough[stencils].any(axis=1)


def piece_of(nodes: Array, columns: Array, weights: Array, size: int, keep: Array | None = None) -> Piece:
    if keep is not None and not keep.all():
        nodes = nodes[keep]
        columns = columns[keep]
        weights = weights[:, keep]
    pointers = np.arange(len(nodes) + 1) * columns.shape[1]
    shape = (len(nodes), size)
    return Piece(
        nodes,
        [
            Rows((layer.ravel(), columns.flatten() if len(weights) > 1 else columns.ravel(), pointers), shape=shape)
            for layer in weights
        ],
    )


class SplineRung:
    """Overlapped RBF-LOI. Without a standard it takes plain nearest neighbours and trusts every row.

    A centre's owner solves its stencil, and sends on the rows that belong to other ranks. `centre` is shared
    by all rungs, and holds the global row of each node's centre.
    """

    SLACK = 0.15

    def __init__(
        self,
        mesh: Connectivity,
        method: Method,
        standard: Standard | None,
        centre: Array,
        conductivity: Conductivity | None,
        may_flatten: bool = False,
    ) -> None:
        self.mesh = mesh
        self.method = method
        self.degree = method.degree
        self.standard = standard
        self.centre = centre
        self.conductivity = conductivity
        self.may_flatten = may_flatten
        self.stencils = self.polynomials = 0
        self.least_dominance = np.inf

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        if self.may_flatten:
            self._allow_for_normals()
            self.may_flatten = False
        layout = self.mesh.layout
        size = self.method.size
        around = Neighbourhood(self.mesh.nodes.cloud, None) if self.standard is None else self.mesh.neighbourhood()
        cloud = around.cloud
        medium = Medium(self.mesh.nodes, self.conductivity, self._avoided() if judge else None)
        if judge:
            order = self.mesh.nodes.ids if self.standard is None else self.mesh.order
            self.centre[wanted] = choose_centres(self.mesh.nodes, order, wanted, self.method)[wanted]
        centres, served = layout.deliver(self.centre[wanted], layout.rows[wanted])
        centre_of = np.full(len(cloud.points), -1, np.int32)
        is_centre = np.zeros(layout.count, bool)
        centre_of[cloud.places(served, layout.start)] = centres
        is_centre[centres] = True
        centres = np.flatnonzero(is_centre)
        foreign = [(served[:0], np.empty((0, size), PETSc.IntType), np.empty((0, layers, size)))]
        helpers = helpers_for(layout.comm, len(centres))
        own = len(centres) - len(helpers)
        batches: list[tuple[Array, Array | None]] = [(centres[part], None) for part in chunks(own, 2048)]
        batches += [(centres[own:], helpers)] if count(layout.comm, len(helpers)) else []
        for batch, others in batches:
            nodes, columns, weights, keep = self._solve(around, medium, batch, centre_of, layers, judge, others)
            leaving = keep & (nodes >= layout.count)
            foreign.append((cloud.index[nodes[leaving]], columns[leaving], weights[:, leaving].swapaxes(0, 1)))
            yield piece_of(nodes, columns, weights, layout.size, keep & ~leaving)
        nodes, columns, weights = layout.deliver(*map(np.concatenate, zip(*foreign, strict=True)))
        yield piece_of(nodes, columns, weights.swapaxes(0, 1), layout.size)

    def _avoided(self) -> Array | None:
        """In a wide stencil a crease would pass unnoticed. The widest are also too lopsided at a boundary, and so is
        one that holds most of the surface."""
        if self.standard is None or self.degree <= 4:
            return None
        is_lopsided = self.degree > 6 or 2 * self.method.size > self.mesh.layout.size
        return np.asarray(creased(self.mesh) | (self.mesh.boundary & is_lopsided))

    def _allow_for_normals(self) -> None:
        """On fine, smooth stencils many polynomials of space nearly vanish. Those magnify the least error in a normal.

        A larger τ drops them. If a sample has them, and bears it, more polynomials of the plane take their place.
        """
        nodes = self.mesh.nodes
        around = self.mesh.neighbourhood()
        plain = self.method
        assert self.standard is not None
        self.method = replace(plain, tolerance=FRAGILE)
        sample = nodes.sample()
        cloud = around.cloud
        stencils = around.stencils(sample, plain.size, self.SLACK)[0]
        is_graph = roughness(cloud.points, cloud.normals, stencils)[0] > GRAPH
        if count(nodes.comm, ~(is_graph & self.standard.met_by(cloud, stencils))):
            return
        targets = Targets.at_nodes(cloud.points, np.arange(len(sample) + 1), sample)

        def solved(method: Method) -> tuple[Array, Array]:
            return stencil_rows(cloud.points, cloud.normals, stencils, targets, method.basis, Functional.LAPLACIAN)

        has_fragile = solved(plain)[1] > solved(self.method)[1]
        if 2 * count(nodes.comm, has_fragile) <= count(nodes.comm, is_graph):
            return
        ratios = dominance(solved(flattened(plain))[0][0], stencils, stencils[:, 0].copy())
        if not count(nodes.comm, ~(ratios > self.standard.dominance)):
            self.method = flattened(plain)

    def _solve(
        self,
        around: Neighbourhood,
        medium: Medium,
        centres: Array,
        centre_of: Array,
        layers: int,
        judge: bool,
        helpers: Array | None,
    ) -> tuple[Array, ...]:
        """The nodes that these centres serve, their columns and weights, and which rows are trusted.

        With `helpers` it is collective, and those ranks do the work.
        """
        cloud = around.cloud
        if self.standard is None:
            stencils = cloud.nearest(centres, self.method.size)
        else:
            stencils = around.stencils(centres, self.method.size, self.SLACK)[0]
            if judge:
                stencils = stencils[self.standard.met_by(cloud, stencils) & medium.is_smooth_on(stencils)]
        nodes, starts = claimed_rows(stencils, centre_of)
        columns = cloud.index[stencils].astype(PETSc.IntType)
        ascending = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, ascending, axis=1).repeat(np.diff(starts), axis=0)
        places = np.empty(stencils.shape, np.int32)
        np.put_along_axis(places, ascending, np.arange(stencils.shape[1]), axis=1)
        functional = Functional.LAPLACIAN if layers == 1 else Functional.GRADIENT
        targets = Targets.at_nodes(cloud.points, starts, nodes)
        task = cloud.points, cloud.normals, stencils, targets, self.method.basis, functional, medium.tensors, places
        if helpers is None:
            weights, counts = stencil_rows(*task)
        else:
            weights, counts = solve_elsewhere(self.mesh.layout.comm, helpers[: len(stencils)], *task)
        keep = np.ones(len(nodes), bool)
        if judge:
            self.stencils, self.polynomials = self.stencils + len(counts), self.polynomials + int(counts.sum())
            ratio = dominance(weights[0], columns, cloud.index[nodes])
            keep = keep if self.standard is None else ratio >= self.standard.dominance
            self.least_dominance = min(self.least_dominance, ratio[keep].min(initial=np.inf))
        return nodes, columns, weights, keep


def graph_laplacian(mesh: Connectivity, edges: Rows, mass: Array | None = None) -> Rows:
    """(1/m_i) Σ_j w_ij (u_j − u_i), for edge weights w and the nodes' areas m."""
    mass = mesh.cotangent[1] if mass is None else mass
    return scale_rows(edges - diagonal(mesh.layout, row_sums(edges, edges.data)), 1 / mass)


def cotangent_laplacian(mesh: Connectivity) -> Rows:
    return graph_laplacian(mesh, mesh.cotangent[0])


class CotangentRung:
    """Cotangent rows, changed as little as makes them exact up to a degree. Degree 1 leaves them alone."""

    SLACK = 0.4

    def __init__(
        self, mesh: Connectivity, degree: int, size: int, standard: Standard | None, conductivity: Conductivity | None
    ) -> None:
        self.conductivity = conductivity
        self.mesh = mesh
        self.degree = degree
        self.size = min(size, mesh.layout.size)
        self.standard = standard
        self.stencils = self.polynomials = 0  # it solves no stencil of splines

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        around = self.mesh.neighbourhood()
        everyone = np.flatnonzero(wanted)
        cloud = around.cloud
        conductivity = self.conductivity
        medium = Medium(self.mesh.nodes, self.conductivity)
        weighting = self.mesh.cotangent if conductivity is None else (conductivity.edges, conductivity.areas)
        plain = graph_laplacian(self.mesh, *weighting) if layers == 1 else None
        if plain is not None and self.degree == 1:
            yield Piece(everyone, [plain[everyone]])
            return
        near = self.mesh.nodes.near
        inflow = self.mesh.inflow if conductivity is None else conductivity.inflow
        yield Piece(everyone[:0], [Rows((0, self.mesh.layout.size))] * layers)
        for part in chunks(len(everyone)):
            nodes = everyone[part]
            stencils, complete = around.stencils(nodes, self.size, self.SLACK)
            if self.standard is None:
                stencils[~complete] = around.reached(nodes[~complete], self.size)
                flat = on_a_curve(cloud.points, stencils)  # of `near`, the farthest are those that lie off it
                stencils[flat, 3:] = near[nodes[flat], 3 - self.size :]
            elif judge:
                resolved = self.standard.met_by(cloud, stencils) & medium.is_smooth_on(stencils)
                nodes = nodes[resolved]
                stencils = stencils[resolved]
            columns = cloud.index[stencils].astype(PETSc.IntType)
            weights = np.zeros((layers, *stencils.shape))
            if plain is not None and len(nodes):
                weights[0] = np.asarray(plain[nodes.repeat(self.size), columns.ravel()]).reshape(columns.shape)
            targets = self._targets(cloud, stencils, medium.tensors, inflow[nodes])
            determined = correct_rows(cloud.points, cloud.normals, stencils, self.degree, targets, weights)
            keep = np.ones(len(nodes), bool)
            if judge and self.standard is not None:
                keep = determined & (dominance(weights[0], columns, cloud.index[nodes]) >= self.standard.dominance)
            yield piece_of(nodes, columns, weights, self.mesh.layout.size, keep)

    def _targets(self, cloud: Cloud, stencils: Array, tensors: Array, inflow: Array) -> Array:
        """∇·(D∇u) = D:∇∇u + (∇·D)·∇u. At the boundary the flux ν·D∇u is left out, by the share that `inflow` gives."""
        if self.conductivity is None:
            return np.concatenate([np.broadcast_to(np.eye(3), (len(inflow), 3, 3)), -inflow[:, None]], axis=1)
        slopes = np.zeros((3, *stencils.shape))
        own = tensors[stencils[:, 0]]
        correct_rows(cloud.points, cloud.normals, stencils, self.degree, np.empty((0, 4, 3)), slopes)
        drift = np.einsum("asj,sjab->sb", slopes, tensors[stencils]) - np.einsum("sa,sab->sb", inflow, own)
        return np.concatenate([own, drift[:, None]], axis=1)
