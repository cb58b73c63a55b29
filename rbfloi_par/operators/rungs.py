"""The ways of computing a surface node's row, from RBF-LOI down to cotangent weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.neighbours import Cloud, chunks
from ..geometry.stars import NEAR
from ..linear.matrices import PETSc
from ..parallel.sparse import Rows, diagonal, row_sums, scale_rows
from ..parallel.world import count
from ..stencils.fitted import correct_rows
from ..stencils.kernel import Functional, Targets, stencil_rows
from ..stencils.method import Method
from ..stencils.rows import dominance, roughness
from ..surface.connectivity import Connectivity, Neighbourhood
from ..surface.cover import Cover, choose_centres, published_centres
from .conductivity import Conductivity
from .ladder import Piece
from .work_sharing import helpers_for, solve_elsewhere

MISFIT = 0.03  # the angle by which chords miss circular arcs
NEARBY, FAINT = 0.5, 5e-4  # a bend's misses among the nearest few, over those in a stencil; and harmless ones
SLIVER = 8  # boundary nodes among the 13 nearest, where a straight rim has 5: no polynomial is resolved across it


@dataclass(frozen=True)
class Standard:
    """What a stencil and its Laplacian row must meet; see `roughness` and `dominance`.

    Its misses may have to come from bends, which grow with the stencil, and not from noise, which shows most nearby.
    """

    cosine: float
    miss: float
    dominance: float
    refuses_noise: bool = False

    def met_by(self, mesh: Connectivity, cloud: Cloud, stencils: Array) -> Array:
        cosine, miss = roughness(cloud.points, cloud.normals, stencils)
        is_met = (stencils[:, -1] != stencils[:, 0]) & (cosine >= self.cosine) & (miss <= self.miss)
        if self.refuses_noise:
            is_met &= mesh.misses_nearby[stencils[:, 0]] <= NEARBY * miss + FAINT
        return np.asarray(is_met)

    def may_be_met(self, mesh: Connectivity, size: int) -> Array:
        """Mark the nodes whose nearest few leave hope for a stencil of this size. The others need no search."""
        cosine, miss = mesh.roughness_on_sheet
        is_hopeless = mesh.nodes.on_curves  # their stencils would not see the next curves
        if count(mesh.layout.comm, mesh.boundary):
            is_hopeless = is_hopeless | (mesh.nodes.around(mesh.boundary).sum(axis=1) >= SLIVER)
        if self.refuses_noise:
            is_hopeless = is_hopeless | (mesh.misses_nearby > NEARBY * self.miss + FAINT)
        return np.asarray(~is_hopeless & (cosine >= self.cosine) & (miss * min(NEAR / size, 1) ** 0.5 <= self.miss))


def creased(mesh: Connectivity) -> Array:
    """Where chords and normals do not fit a smooth surface, whether the normals jump or were fitted across."""
    cloud = mesh.nodes.cloud
    return np.asarray(roughness(cloud.points, cloud.normals, mesh.nodes.near)[1] > MISFIT)


class Medium:
    """A conductivity on all nodes of the present cloud, if there is one; and the nodes that stencils must avoid."""

    def __init__(self, mesh: Connectivity, conductivity: Conductivity | None, avoided: Array | None = None) -> None:
        nodes = mesh.nodes
        self.tensors = np.empty((0, 3, 3))
        if conductivity is not None:
            self.tensors = nodes.with_ghosts(conductivity.tensors)
            avoided = conductivity.rough if avoided is None else conductivity.rough | avoided
        self.rough = None if avoided is None else nodes.with_ghosts(avoided)
        self.pieces = nodes.with_ghosts(mesh.components[0]) if mesh.components[1] > 1 else None

    def is_smooth_on(self, stencils: Array) -> Array:
        """A row that reaches into another piece can make its constant grow, unseen by the probe."""
        is_smooth = np.ones(len(stencils), bool) if self.rough is None else ~self.rough[stencils].any(axis=1)
        if self.pieces is not None:
            is_smooth &= (self.pieces[stencils] == self.pieces[stencils[:, :1]]).all(axis=1)
        return is_smooth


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
    ) -> None:
        self.mesh = mesh
        self.method = method
        self.degree = method.degree
        self.standard = standard
        self.centre = centre
        self.conductivity = conductivity
        self.counts = np.zeros(2, np.int64)  # of stencils, and of their polynomials
        self.least_dominance = np.inf
        # Only above degree 4 do stencils keep clear of the sharp bends where curvature cannot be interpolated.
        is_direct = standard is not None and mesh.exact_normals and self.degree > 4 and conductivity is None
        self.laplacian = Functional.DIRECT_LAPLACIAN if is_direct else Functional.LAPLACIAN

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        if judge and self.standard is not None:
            wanted = wanted & ~self.mesh.boundary & self.standard.may_be_met(self.mesh, self.method.size)
            if not count(self.mesh.layout.comm, wanted):
                return
        layout = self.mesh.layout
        size = self.method.size
        around = Neighbourhood(self.mesh.nodes.cloud, None) if self.standard is None else self.mesh.neighbourhood()
        cloud = around.cloud
        medium = Medium(self.mesh, self.conductivity, self._avoided() if judge else None)
        if judge and self.standard is None:
            self.centre[:] = published_centres(self.mesh.nodes, size, self.method.overlap)
        elif judge:
            self.centre[wanted] = choose_centres(self.mesh.nodes, wanted, self.method.claimed)[wanted]
        cover = Cover(layout, cloud, np.where(wanted, self.centre, -1))
        centres = cover.centres
        foreign = [(centres[:0], np.empty((0, size), PETSc.IntType), np.empty((0, layers, size)))]
        helpers = helpers_for(layout.comm, len(centres))
        own = len(centres) - len(helpers)
        batches: list[tuple[Array, Array | None]] = [(centres[part], None) for part in chunks(own, 2048)]
        batches += [(centres[own:], helpers)] if count(layout.comm, len(helpers)) else []
        for batch, others in batches:
            nodes, columns, weights, keep = self._solve(around, medium, batch, cover, layers, judge, others)
            leaving = keep & (nodes >= layout.count)
            foreign.append((cloud.index[nodes[leaving]], columns[leaving], weights[:, leaving].swapaxes(0, 1)))
            yield piece_of(nodes, columns, weights, layout.size, keep & ~leaving)
        nodes, columns, weights = layout.deliver(*map(np.concatenate, zip(*foreign, strict=True)))
        yield piece_of(nodes, columns, weights.swapaxes(0, 1), layout.size)

    def _avoided(self) -> Array | None:
        """Mark the nodes that a stencil must not hold.

        In a wide one a crease would pass unnoticed. A boundary makes a stencil lopsided, which polynomials above degree
        6 do not bear, and nor does a stencil that holds most of the surface.
        """
        if self.standard is None:
            return None
        is_wide = self.degree > 4
        fills_surface = is_wide and 2 * self.method.size > self.mesh.layout.size
        avoided = self.mesh.boundary & (max(self.degree, self.method.chart_degree) > 6 or fills_surface)
        return np.asarray(avoided | creased(self.mesh) if is_wide else avoided)

    def _solve(
        self,
        around: Neighbourhood,
        medium: Medium,
        centres: Array,
        cover: Cover,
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
                stencils = stencils[self.standard.met_by(self.mesh, cloud, stencils) & medium.is_smooth_on(stencils)]
        nodes, starts = cover.served(stencils)
        columns = cloud.index[stencils].astype(PETSc.IntType)
        ascending = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, ascending, axis=1).repeat(np.diff(starts), axis=0)
        places = np.empty(stencils.shape, np.int32)
        np.put_along_axis(places, ascending, np.arange(stencils.shape[1]), axis=1)
        functional = self.laplacian if layers == 1 else Functional.GRADIENT
        targets = Targets.at_nodes(cloud.points, starts, nodes)
        task = cloud.points, cloud.normals, stencils, targets, self.method.basis, functional, medium.tensors, places
        if helpers is None:
            weights, counts, _ = stencil_rows(*task)
        else:
            weights, counts = solve_elsewhere(self.mesh.layout.comm, helpers[: len(stencils)], *task)
        keep = np.ones(len(nodes), bool)
        if judge:
            self.counts += len(counts), counts.sum()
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

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        if judge and self.standard is not None:
            wanted = wanted & (~self.mesh.boundary | self.mesh.conormals.any(axis=1))
            wanted &= self.standard.may_be_met(self.mesh, self.size)
            if not count(self.mesh.layout.comm, wanted):
                return
        around = self.mesh.neighbourhood()
        everyone = np.flatnonzero(wanted)
        cloud = around.cloud
        conductivity = self.conductivity
        medium = Medium(self.mesh, self.conductivity)
        weighting = self.mesh.cotangent if conductivity is None else (conductivity.edges, conductivity.areas)
        plain = graph_laplacian(self.mesh, *weighting) if layers == 1 else None
        if plain is not None and self.degree == 1:
            yield Piece(everyone, [plain[everyone]])
            return
        inflow = self.mesh.inflow if conductivity is None else conductivity.inflow
        for part in chunks(len(everyone)):
            nodes = everyone[part]
            stencils, complete = around.stencils(nodes, self.size, self.SLACK)
            if self.standard is None:
                stencils[~complete] = around.reached(nodes[~complete], self.size)
                self.mesh.nodes.reach_off_curves(stencils)
            elif judge:
                resolved = self.standard.met_by(self.mesh, cloud, stencils) & medium.is_smooth_on(stencils)
                nodes = nodes[resolved]
                stencils = stencils[resolved]
            columns = cloud.index[stencils].astype(PETSc.IntType)
            weights = np.zeros((layers, *stencils.shape))
            if plain is not None and len(nodes):
                weights[0] = np.asarray(plain[nodes.repeat(self.size), columns.ravel()]).reshape(columns.shape)
            targets = self._targets(cloud, stencils, medium.tensors, inflow[nodes]) if layers == 1 else None
            determined = correct_rows(cloud.points, cloud.normals, stencils, self.degree, weights, targets)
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
        correct_rows(cloud.points, cloud.normals, stencils, self.degree, slopes)
        drift = np.einsum("asj,sjab->sb", slopes, tensors[stencils]) - np.einsum("sa,sab->sb", inflow, own)
        return np.concatenate([own, drift[:, None]], axis=1)
