"""Operators of second order, ∇·(a D∇u), each as one compact matrix with no flux through the boundary."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..linear.grouped import Grouped
from ..linear.matrices import Mat, Product, to_petsc, to_scipy
from ..linear.solver import mean_diagonal
from ..parallel.exchange import Lookup
from ..parallel.partition import bounding_box
from ..parallel.phases import phase
from ..parallel.sparse import Rows, row_products, with_diagonal
from ..parallel.world import count, reduce, say
from ..stencils.rows import edge_mean_values, jumps, row_maxima
from .conductivity import Conductivity, tangential
from .ladder import Ladder
from .operators import Operators
from .rungs import cotangent_laplacian, graph_laplacian

Pattern = tuple[Rows, Lookup]  # with the means to read a field at the rows' columns


class Conduction:
    """A matrix, the linear elements for the same operator, and its `strength`: the diffusivity at each node.

    Only the plain Laplacian keeps mass by itself. Any other loses a little, which goes back over its `pieces`.
    """

    def __init__(
        self,
        ops: Operators,
        matrix: Mat,
        elements: Callable[[], Rows],
        strength: Array | float,
        pieces: tuple[Array, int] | None = None,
        degrees: Array | None = None,
    ) -> None:
        self.ops, self.matrix, self.elements, self.strength, self.pieces = ops, matrix, elements, strength, pieces
        self.degrees = ops.degrees if degrees is None else degrees
        self.product = Grouped(matrix)

    def __call__(self, values: Array) -> Array:
        return self.product(values)

    def of_variation(self, values: Array) -> Array:
        return self(variation(self.ops, values))

    def balanced(self, rate: Array) -> Array:
        return rate if self.pieces is None else without_net_source(self.ops, rate, pieces=self.pieces)

    def low_order(self) -> Mat:
        return _shiftable(self.ops, self.elements())

    @cached_property
    def diagonal(self) -> float:
        return mean_diagonal(self.matrix)

    @cached_property
    def pattern(self) -> Pattern:
        return _pattern(self.ops, to_scipy(self.matrix))

    @cached_property
    def edges(self) -> Pattern:
        return _pattern(self.ops, self.elements())


def variation(ops: Operators, values: Array) -> Array:
    """Rows add up to zero only to round-off, which a large constant would magnify."""
    return np.asarray(values - reduce(ops.surface.comm, values.sum()) / ops.surface.size)


def _pattern(ops: Operators, rows: Rows) -> Pattern:
    return rows, Lookup(ops.surface.mesh.layout, rows.indices)


class Modulated(Conduction):
    """∇·(a D∇u) from the rows of ∇·(D∇u), so that `a` may change at every call.

    Harmonic means keep the rows of high order stable. `softening` moves them towards arithmetic ones, which alone are
    accurate where `a` changes sign. If it `heeds_jumps`, a row whose stencil holds a jump gives way to linear elements.
    Those do not reach across a scar, and their arithmetic means let a front advance into a = 0.
    """

    def __init__(self, base: Conduction, a: Array, softening: float = 0.0, heeds_jumps: bool = True) -> None:
        self.base = base
        self.ops = base.ops
        self.pieces = base.pieces
        self.a = a
        self.strength = a * base.strength
        self.softening = softening
        self.heeds_jumps = heeds_jumps

    @cached_property
    def _low_shares(self) -> Array | None:
        """Of linear elements in each row, if any are used."""
        rows, columns = self.base.pattern
        is_smooth = row_maxima(rows.indptr, columns.places, columns.extend(self.a)) < 4 * self.a
        if not self.heeds_jumps or not count(self.ops.surface.comm, ~is_smooth):
            return None
        edges, neighbours = self.base.edges
        steps = jumps(edges.indptr, neighbours.places, neighbours.extend(self.a), self.softening)
        # A jump matters from a fifth of the row's own coefficient on, and fully from three fifths.
        nearby = row_maxima(rows.indptr, columns.places, columns.extend(steps)) / (abs(self.a) + 1e-300)
        share = (2.5 * nearby - 0.5).clip(0, 1)
        return np.asarray(share * share * (3 - 2 * share))

    @cached_property
    def parts(self) -> list[Pattern]:
        """The rows of high order, and the linear elements if any are used."""
        base = self.base
        if (share := self._low_shares) is None:
            return [self._scaled(base.pattern, self.softening, np.ones(len(self.a)))]
        return [self._scaled(base.pattern, self.softening, 1 - share), self._scaled(base.edges, np.inf, share)]

    @cached_property
    def degrees(self) -> Array:  # type: ignore[override]
        return self.base.degrees if self._low_shares is None else np.where(self._low_shares > 0, 1, self.base.degrees)

    def _scaled(self, pattern: Pattern, softening: float, shares: Array) -> Pattern:
        rows, columns = pattern
        values = edge_mean_values(rows.indptr, columns.places, rows.data, columns.extend(self.a), softening, shares)
        return Rows((values, rows.indices, rows.indptr), shape=rows.shape), columns

    def __call__(self, values: Array) -> Array:
        first, *others = (
            row_products(r.indptr, columns.places, r.data, columns.extend(values)) for r, columns in self.parts
        )
        return sum(others, first)

    def balanced(self, rate: Array) -> Array:
        return without_net_source(self.ops, rate, abs(self.a), self.pieces)

    @cached_property
    def matrix(self) -> Mat:  # type: ignore[override]
        first, *others = (rows for rows, _ in self.parts)
        return _shiftable(self.ops, sum(others, first))

    def elements(self) -> Rows:  # type: ignore[override]
        return self._scaled(self.base.edges, np.inf, np.ones(len(self.a)))[0]

    @cached_property
    def diagonal(self) -> float:
        return self.base.diagonal * float(reduce(self.ops.surface.comm, abs(self.a).sum())) / self.ops.surface.size


def _shiftable(ops: Operators, rows: Rows) -> Mat:
    return to_petsc(ops.surface.comm, with_diagonal(ops.surface.mesh.layout, rows))


def without_net_source(
    ops: Operators, rate: Array, shape: Array | float = 1.0, pieces: tuple[Array, int] | None = None
) -> Array:
    """`rate` less the multiple of `shape` on each piece that makes its integral there zero."""
    mesh = ops.surface.mesh
    excess, room = (mesh.piece_sums(ops.weights * values, pieces) for values in (rate, shape))
    return np.asarray(rate - shape * excess / np.where(room > 0, room, np.inf))


def plain_conduction(ops: Operators) -> Conduction:
    mesh = ops.surface.mesh
    return Conduction(ops, ops.laplacian, lambda: cotangent_laplacian(mesh), 1.0)


def fixed_conduction(plain: Conduction, coefficient: Array) -> Conduction:
    """With stencils of its own, for a number or a tensor at each node that stays as it is."""
    ops, mesh = plain.ops, plain.ops.surface.mesh
    if coefficient.ndim == 1 and ops.symmetric:
        return Modulated(plain, coefficient, heeds_jumps=False)
    medium = Conductivity(mesh, tangential(mesh.nodes.normals, coefficient), ops.weights, inflow_vectors(ops))

    def elements() -> Rows:
        return graph_laplacian(mesh, medium.edges, medium.areas)

    with phase("operators"):
        ladder = Ladder(mesh, ops.ladder.method, ops.adaptive, medium)
        matrix = _shiftable(ops, elements() if ops.has_linear_elements else ladder.assemble(1)[0])
    if ladder.chosen and ops.adaptive and not ladder.settled:
        say(mesh.layout.comm, "warning: the diffusion may still have a growing mode; smooth its coefficient")
    strength = np.trace(medium.tensors, axis1=1, axis2=2) / 2
    pieces = mesh.pieces(medium.edges, medium.edges.data != 0)
    return Conduction(ops, matrix, elements, strength, pieces, ladder.degrees if ladder.chosen else None)


def inflow_vectors(ops: Operators) -> Array:
    """β ν at the boundary, where ν points out of the surface, and L u + β ∂u/∂ν is Δu. That is how L acts on x."""
    laplacian, surface = Product(ops.laplacian), ops.surface
    centred = surface.points - bounding_box(surface.comm, surface.points)[0]
    vectors = -np.stack([laplacian(part) for part in centred.T], axis=1) * surface.boundary[:, None]
    return np.asarray(vectors - dots(vectors, surface.normals)[:, None] * surface.normals)


def inflow_rates(ops: Operators, where: Array) -> Array:
    """The rate of change at each node under unit inflow through the part `where` of the boundary."""
    mesh, smooth = ops.surface.mesh, lengths(inflow_vectors(ops))
    rows, ends = mesh.boundary_edges
    halves = lengths(mesh.layout.fetch(mesh.nodes.points, ends) - mesh.nodes.points[rows]) / 2
    # A corner has no one direction. Each half of an edge at it belongs to the part of the node at the other end.
    length = np.bincount(rows, halves * mesh.layout.fetch(where, ends), len(where))
    is_corner = ~mesh.conormals.any(axis=1) & (length > 0) & mesh.boundary
    return np.asarray(np.where(is_corner, length / mesh.cotangent[1], smooth * where))
