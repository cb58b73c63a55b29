"""Operators of second order, ∇·(a D∇u), each as one compact matrix with no flux through the boundary."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..geometry.frames import lengths, tangential_part
from ..linear.grouped import Grouped, edge_mean
from ..linear.matrices import Mat, Product, shiftable, to_scipy
from ..linear.solver import Block
from ..parallel.exchange import Lookup
from ..parallel.partition import bounding_box
from ..parallel.phases import phase
from ..parallel.sparse import Rows, with_diagonal
from ..parallel.world import count, extremes, reduce, say
from ..stencils.rows import jumps
from .conductivity import Conductivity, tangential
from .operators import Operators, stored_laplacian
from .place import Place
from .restoration import Integrals, Pieces, restored
from .rungs import cotangent_laplacian, graph_laplacian
from .surface_ladder import SurfaceLadder

WORTH_GROUPING = 12  # products, after which the quicker copy of a matrix is made
LARGEST_GROUPED = 400_000  # rows on a rank, beyond which that copy's memory counts for more than its speed
Pattern = tuple[Rows, Lookup]  # with the means to read a field at the rows' columns


class Derivative:
    """A matrix whose rows add up to zero, as a function of local arrays.

    It is `stored` as PETSc's matrix or as grouped rows, and the other is made when it is needed. Grouped rows are
    smaller and quicker, so unless it `is_seldom_used` they are made once it has been much used.
    """

    def __init__(self, ops: Place, stored: Mat | Grouped, is_seldom_used: bool = False) -> None:
        self.ops = ops
        self.stored = stored
        self.calls = 0
        self.may_group = not is_seldom_used and ops.domain.size <= LARGEST_GROUPED * ops.domain.comm.size

    def __call__(self, values: Array) -> Array:
        self.calls += 1
        if isinstance(self.stored, Grouped) or (self.calls > WORTH_GROUPING and self.may_group):
            return self.grouped(values)
        return self.product(variation(self.ops, values))

    def rows(self) -> Rows:
        return self.stored.unpacked() if isinstance(self.stored, Grouped) else to_scipy(self.stored)

    @cached_property
    def matrix(self) -> Mat:
        return _shiftable(self.ops, self.rows()) if isinstance(self.stored, Grouped) else self.stored

    @cached_property
    def product(self) -> Product:
        return Product(self.matrix)

    @cached_property
    def grouped(self) -> Grouped:
        return self.stored if isinstance(self.stored, Grouped) else Grouped(self.ops.domain.mesh.layout, self.rows())

    def diagonal_entries(self) -> Array:
        if isinstance(self.stored, Grouped):
            return self.stored.diagonal
        vector = self.stored.getDiagonal()
        entries = vector.array_r.copy()
        vector.destroy()
        return np.asarray(entries)


class Conduction(Derivative):
    """A matrix, the linear elements for the same operator, and its `strength`: the diffusivity at each node.

    Only the plain Laplacian keeps mass by itself. Any other loses a little on each of its `pieces`.
    In an interior, whose cells differ much in size, it knows the `masses` of its linear elements.
    """

    masses: Array | None = None

    def __init__(
        self,
        ops: Place,
        stored: Mat | Grouped,
        elements: Callable[[], Rows],
        strength: Array | float,
        pieces: Pieces | None = None,
        degrees: Array | None = None,
    ) -> None:
        super().__init__(ops, stored)
        self.elements = cache(elements)
        self.strength = strength
        self.pieces = pieces
        self.degrees = ops.degrees if degrees is None else degrees

    @cached_property
    def grouped_edges(self) -> Grouped:
        return Grouped(self.ops.domain.mesh.layout, self.edges[0])

    @cached_property
    def row_length(self) -> float:
        """The mean number of entries."""
        if isinstance(self.stored, Grouped):
            return float(reduce(self.ops.domain.comm, int(self.stored.pointers[-1]))) / self.ops.domain.size
        return float(self.stored.getInfo()["nz_used"]) / self.ops.domain.size

    @cached_property
    def integrals(self) -> Integrals | None:
        """Those that the operator should keep and its matrix does not."""
        return None if self.pieces is None else Integrals.over(self.ops, self.pieces)

    def balanced(self, rate: Array) -> Array:
        """A result of the matrix, with any mass that it has lost put back."""
        return rate if self.integrals is None else restored(self.integrals, rate)

    def block(self) -> Block:
        def low_order() -> Mat:
            return _shiftable(self.ops, self.elements())

        domain = self.ops.domain
        block = Block(domain.comm, len(domain.ids), self, lambda: self.matrix.copy(), low_order, self.diagonal)
        return replace(block, masses=self.masses, is_in_space=self.masses is not None)

    @cached_property
    def diagonal(self) -> float:
        return float(reduce(self.ops.domain.comm, abs(self.diagonal_entries()).sum())) / self.ops.domain.size

    @cached_property
    def pattern(self) -> Pattern:
        return _pattern(self.ops, self.rows())

    @cached_property
    def edges(self) -> Pattern:
        return _pattern(self.ops, self.elements())


def variation(ops: Place, values: Array) -> Array:
    """The values less the one in their range that is nearest to zero, so that zeros stay zero.

    Rows add up to zero only to round-off, which a large constant would magnify.
    """
    low, high = extremes(ops.domain.comm, values)
    return np.asarray(values - min(max(low, 0.0), high))


def _pattern(ops: Place, rows: Rows) -> Pattern:
    rows.sum_duplicates()  # now, since later rows share these columns
    return rows, Lookup(ops.domain.mesh.layout, rows.indices)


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
        self.masses = base.masses
        self.a = a
        self.strength = a * base.strength
        self.softening = float(softening)
        self.heeds_jumps = heeds_jumps

    @cached_property
    def _extended(self) -> Array:
        return self.base.grouped.extended(self.a)

    @cached_property
    def _low_shares(self) -> Array | None:
        """Of linear elements in each row, if any are used."""
        rows = self.base.grouped
        if not self.heeds_jumps or not count(self.ops.domain.comm, ~(rows.maxima(self._extended) < 4 * self.a)):
            return None
        edges, neighbours = self.base.edges
        steps = jumps(edges.indptr, neighbours.places, neighbours.extend_floats(self.a), self.softening)
        # A jump matters from a fifth of the row's own coefficient on, and fully from three fifths.
        nearby = rows.maxima(rows.extended(steps)) / (abs(self.a) + 1e-300)
        share = (2.5 * nearby - 0.5).clip(0, 1)
        return np.asarray(share * share * (3 - 2 * share))

    @cached_property
    def degrees(self) -> Array:  # type: ignore[override]
        return self.base.degrees if self._low_shares is None else np.where(self._low_shares > 0, 1, self.base.degrees)

    @property
    def row_length(self) -> float:  # type: ignore[override]
        return 2 * self.base.row_length  # as measured by its cost

    def _scaled(self, pattern: Pattern, softening: float, shares: Array | float = 1.0) -> Rows:
        rows, columns = pattern
        a = columns.extend_floats(self.a)
        values = _times_edge_means(rows.indptr, columns.places, rows.data, a, softening, shares + np.zeros(len(self.a)))
        return Rows((values, rows.indices, rows.indptr), shape=rows.shape)

    def __call__(self, values: Array) -> Array:
        high = self.base.grouped.modulated(values, self._extended, self.softening)
        if (share := self._low_shares) is None:
            return high
        edges = self.base.grouped_edges
        return (1 - share) * high + share * edges.modulated(values, edges.extended(self.a), np.inf)

    @cached_property
    def integrals(self) -> Integrals:
        return Integrals.over(self.ops, self.pieces)

    def rows(self) -> Rows:
        share = self._low_shares
        rows = self._scaled(self.base.pattern, self.softening, 1.0 if share is None else 1 - share)
        return rows.copy() if share is None else rows + self._scaled(self.base.edges, np.inf, share)

    @cached_property
    def stored(self) -> Mat:  # type: ignore[override]
        return _shiftable(self.ops, self.rows())

    def elements(self) -> Rows:  # type: ignore[override]
        return self._scaled(self.base.edges, np.inf)

    @cached_property
    def diagonal(self) -> float:
        return self.base.diagonal * float(reduce(self.ops.domain.comm, abs(self.a).sum())) / self.ops.domain.size


@kernel
def _times_edge_means(
    pointers: Array, columns: Array, values: Array, a: Array, softening: float, shares: Array
) -> Array:
    """The entries of ∇·(a∇u) from a Laplacian's, times each row's share. The diagonal makes a row add up to zero."""
    scaled = np.zeros(len(values))
    for i in range(len(pointers) - 1):
        total = 0.0
        own = -1
        for entry in range(pointers[i], pointers[i + 1] if shares[i] else pointers[i]):
            scaled[entry] = shares[i] * values[entry] * edge_mean(a[i], a[columns[entry]], softening)
            total += scaled[entry]
            own = entry if columns[entry] == i else own
        if own >= 0:
            scaled[own] -= total
    return scaled


def _shiftable(ops: Place, rows: Rows) -> Mat:
    return shiftable(ops.domain.mesh.layout, rows)


def plain_conduction(ops: Operators) -> Conduction:
    mesh = ops.surface.mesh
    return Conduction(ops, stored_laplacian(ops), lambda: cotangent_laplacian(mesh), 1.0)


def fixed_conduction(ops: Operators, plain: Conduction, coefficient: Array) -> Conduction:
    """With stencils of its own, for a number or a tensor at each node that stays as it is."""
    mesh = ops.surface.mesh
    if coefficient.ndim == 1 and ops.symmetric:
        return Modulated(plain, coefficient, heeds_jumps=False)
    medium = Conductivity(mesh, tangential(mesh.nodes.normals, coefficient), ops.weights, inflow_vectors(ops))

    def elements() -> Rows:
        return graph_laplacian(mesh, medium.edges, medium.areas)

    with phase("operators"):
        ladder = SurfaceLadder(mesh, ops.ladder.method, ops.adaptive, medium)
        rows = with_diagonal(mesh.layout, elements() if ops.has_linear_elements else ladder.assemble(1)[0])
        rows.sum_duplicates()
        grouped = Grouped(mesh.layout, rows)
        del rows
    if ladder.chosen and ops.adaptive and not ladder.settled:
        say(mesh.layout.comm, "warning: the diffusion may still have a growing mode; smooth its coefficient")
    strength = np.trace(medium.tensors, axis1=1, axis2=2) / 2
    pieces = mesh.pieces(medium.edges, medium.edges.data != 0)
    return Conduction(ops, grouped, elements, strength, pieces, ladder.degrees if ladder.chosen else None)


def inflow_vectors(ops: Operators) -> Array:
    """β ν at the boundary, where ν points out of the surface, and L u + β ∂u/∂ν is Δu. That is how L acts on x."""
    laplacian = Derivative(ops, stored_laplacian(ops), is_seldom_used=True)
    surface = ops.surface
    centred = surface.points - bounding_box(surface.comm, surface.points)[0]
    vectors = -np.stack([laplacian(part) for part in centred.T], axis=1) * surface.boundary[:, None]
    return tangential_part(surface.normals, vectors)


def inflow_rates(ops: Operators, where: Array) -> Array:
    """The rate of change at each node under unit inflow through the part `where` of the boundary."""
    mesh = ops.surface.mesh
    smooth = lengths(inflow_vectors(ops))
    rows, ends = mesh.boundary_edges
    halves = lengths(mesh.layout.fetch(mesh.nodes.points, ends) - mesh.nodes.points[rows]) / 2
    # A corner has no one direction. Each half of an edge at it belongs to the part of the node at the other end.
    length = np.bincount(rows, halves * mesh.layout.fetch(where, ends), len(where))
    is_corner = ~mesh.conormals.any(axis=1) & (length > 0) & mesh.boundary
    return np.asarray(np.where(is_corner, length / mesh.cotangent[1], smooth * where))
