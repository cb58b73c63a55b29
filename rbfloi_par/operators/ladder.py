"""Choosing each node's rung: the highest that passes local checks, lowered where a spurious mode remains."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.neighbours import SHEET_SEARCH
from ..parallel.pickling import Picklable
from ..parallel.sparse import Rows, interleaved, row_of_entries, row_sums
from ..parallel.world import count, largest, smallest
from ..stencils.method import Method, flattened, tuned
from ..stencils.null_space import preserved
from ..surface.connectivity import Connectivity
from .conductivity import Conductivity
from .conservation import Group, conserve, local_imbalance
from .probe import spurious_modes
from .rungs import CotangentRung, Piece, SplineRung, Standard

Rung = SplineRung | CotangentRung
# By degree. Rows on smooth, even node sets stay above the first; below the second, few rows are stable.
SAFE_DOMINANCE = {2: 0.45, 3: 0.38, 4: 0.3, 5: 0.24, 6: 0.19, 7: 0.15, 8: 0.12}
LEAST_DOMINANCE = {2: 0.35, 3: 0.28, 4: 0.22, 5: 0.15, 6: 0.11, 7: 0.08, 8: 0.06}
# By degree: the size of a corrected cotangent row, and what it must meet on a rough surface.
CORRECTED = {2: (13, Standard(0.7, 0.12, 0.6)), 3: (20, Standard(0.5, 0.12, 0.45)), 4: (32, Standard(0.35, 0.12, 0.35))}
ON_SMOOTH = Standard(0.8, 0.02, 0.1)  # where only uneven nodes or a boundary spoil the diagonal
FLAT = 0.6  # the least cosine between a stencil's normals at which polynomials of the plane gain above degree 4
MOST_REPAIRS = 40
SLIVER = 8  # boundary nodes among the 13 nearest, where a straight rim has 5: no polynomial is resolved across it
BALANCING_STEPS = 5
SWEEPS = (60, 12)  # that show the left null vector's local errors: among any rows, and among safe ones
BEYOND = {2: 2, 3: 2, 4: 3}  # the degrees past its own that a balanced row keeps; 5 above these
# Shares by which a node's weight may differ from its area: before the rows round it give up accuracy beyond their own
# degree, and before they go down a rung.
UNBALANCED, LOST = 0.5, 0.8
SPOILT = 0.04  # the diagonal's share of a balanced row, below which that goes down a rung too


def rungs_of(mesh: Connectivity, method: Method, centre: Array, conductivity: Conductivity | None) -> list[Rung]:
    """From the highest down. A higher degree only puts rungs on top of those of degree 4."""
    linear = CotangentRung(mesh, 1, 10, None, conductivity)
    if method.degree == 1:
        return [linear]

    def spline(method: Method) -> SplineRung:
        allows_for_normals = not mesh.exact_normals and method.tolerance == tuned(method.degree).tolerance
        standard = Standard(-0.5, 0.12, LEAST_DOMINANCE[method.degree])
        if allows_for_normals and method.degree > 4:
            return SplineRung(mesh, flattened(method), replace(standard, cosine=FLAT), centre, conductivity)
        return SplineRung(mesh, method, standard, centre, conductivity, may_flatten=allows_for_normals)

    def resized(size: int) -> int:
        return round(method.resizing * size)

    overlap: dict[str, Any] = {} if method.overlap == tuned(method.degree).overlap else {"overlap": method.overlap}
    # A lower power keeps degree 6 among uneven nodes. With fitted normals it has that already.
    lower = [replace(tuned(6), power=9)] if method.degree > 6 or (method.degree == 6 and mesh.exact_normals) else []
    lower += [tuned(4)] if method.degree > 4 else []
    methods = [method, *(replace(rule, size=min(resized(rule.size), method.size), **overlap) for rule in lower)]
    last = methods[-1]
    # A large τ drops the polynomials that only just differ on the nodes, and rows near a centre are the most stable.
    methods.append(replace(last, tolerance=max(last.tolerance, 1e-4), overlap=max(last.overlap, 0.8)))
    size, standard = CORRECTED[last.degree]
    corrected = [(last.degree, size, standard), (last.degree, size + 8, ON_SMOOTH)]
    corrected += [(degree, *CORRECTED[degree]) for degree in range(last.degree - 1, 1, -1)]
    corrected += [(2, 20, ON_SMOOTH)] if last.degree > 2 else []  # a few scan lines determine no higher degree
    # Resized twice, so that the narrower rung of a degree is still wider than either was.
    others = [
        CotangentRung(mesh, degree, resized(resized(size)), rule, conductivity) for degree, size, rule in corrected
    ]
    return [*map(spline, methods), *others, linear]


class Ladder(Picklable):
    """Remembers which rung and stencil gave each row, so that the gradient can use the same."""

    def __init__(
        self, mesh: Connectivity, method: Method, adaptive: bool, conductivity: Conductivity | None = None
    ) -> None:
        self.mesh = mesh
        self.comm = mesh.layout.comm
        self.method = method
        self.adaptive = self.conservative = adaptive
        self.conductivity = conductivity
        self.centre = np.full(mesh.layout.count, -1)
        self.rungs: list[Rung] = (
            rungs_of(mesh, method, self.centre, conductivity)
            if adaptive
            else [SplineRung(mesh, method, None, self.centre, conductivity)]
        )
        self.top = self.rungs[0]
        self.bottom = len(self.rungs) - 1
        self.reach = SHEET_SEARCH * method.size if adaptive else method.size
        self.level = np.zeros(mesh.layout.count, np.int8)
        self.chosen = self.settled = False
        self.repairs = 0
        self.is_rebalanced = False  # some rows have given up accuracy to keep mass

    @property
    def degrees(self) -> Array:
        return np.array([rung.degree for rung in self.rungs], np.int8)[self.level]

    @property
    def is_spline(self) -> Array:
        return np.array([isinstance(rung, SplineRung) for rung in self.rungs])[self.level]

    @property
    def _weighting(self) -> tuple[Rows, Array]:
        """The bottom rung's edges and masses."""
        return self.mesh.cotangent if self.conductivity is None else (self.conductivity.edges, self.conductivity.mass)

    def assemble(self, layers: int) -> list[Rows]:
        """The Laplacian (one layer) or the gradient (three)."""
        (self.mesh.neighbourhood if self.adaptive else self.mesh.nodes.widen)(self.reach)
        if not self.chosen or (layers == 1 and self.conservative):  # its balance follows the course of the repairs
            laplacian = self._choose()
            self.chosen = True
            if layers == 1:
                return [laplacian]
            del laplacian
        pieces: list[Piece] = []
        for level, rung in enumerate(self.rungs):
            if count(self.comm, self.level == level):
                pieces += rung.rows(self.level == level, layers, judge=False)
        return self._merge(pieces, layers)

    def _choose(self) -> Rows:
        """Wherever the assembled matrix shows a fault, the row and its neighbours go down one rung."""
        self.level[:] = self.top.stencils = self.top.polynomials = self.repairs = 0
        laplacian = self._merge(self._descend(np.ones(self.mesh.layout.count, bool)), 1)[0]
        if not self.adaptive:
            if broken := count(self.comm, ~np.isfinite(laplacian.data)):
                raise InputError(f"{broken} weights are not finite: some stencils are degenerate. Use adaptive=True")
            return laplacian
        if self.is_safe():
            self.settled = True
            self._balance(laplacian, np.ones(len(self.level), bool))
            return laplacian
        balanced_at = np.full(len(self.level), -1)  # each row's rung then
        while True:
            laplacian = self._within_components(laplacian)
            is_faulty = self._balance(laplacian, self.mesh.within(self.level != balanced_at, 3))
            balanced_at = self.level.copy()
            is_faulty |= spurious_modes(self.mesh.nodes, self._weighting[0], laplacian, self.repairs)
            lowered = self.mesh.within(is_faulty, 1) & (self.level < self.bottom)
            self.settled = not count(self.comm, lowered)
            if self.settled or self.repairs == MOST_REPAIRS:
                return laplacian
            self.repairs += 1
            laplacian = self._lower(laplacian, lowered)

    def is_safe(self) -> bool:
        """Every row is on the top rung, with room to spare."""
        if not isinstance(self.top, SplineRung):
            return True
        dominance = smallest(self.comm, self.top.least_dominance)
        is_whole = not count(self.comm, self.level)
        return is_whole and dominance >= SAFE_DOMINANCE[self.top.degree] and not self.conductivity

    def _balance(self, laplacian: Rows, region: Array) -> Array:
        """Make the rows conservative, if they are to be, by changing those of a region. Returns where that failed."""
        nodes = self.mesh.nodes
        mass = self._weighting[1]
        nowhere = np.zeros(len(mass), bool)
        if not self.conservative or not self.bottom:
            return nowhere
        is_safe = self.is_safe()
        laplacian.sum_duplicates()
        # Above degree 4 the correction would cost more accuracy than it is worth, while the weights stay well positive.
        if is_safe and self.top.degree > 4 and largest(self.comm, abs(self._imbalance(laplacian))) < LOST:
            return nowhere
        steps = BALANCING_STEPS * (1 if self.conductivity is None else 4)  # the weights cannot adapt to a second matrix
        conserve(nodes, laplacian, mass, self._groups(self.is_spline & region, 5), steps)
        if is_safe:
            return nowhere
        imbalance = self._imbalance(laplacian)
        for beyond in (2, 0):
            if count(self.comm, (imbalance > UNBALANCED) & region):
                self.is_rebalanced = True
                movable = self.mesh.within(imbalance > UNBALANCED / 2, 2) & region
                conserve(nodes, laplacian, mass, self._groups(movable, beyond), 2 * steps)
                imbalance = self._imbalance(laplacian)
        own = laplacian.diagonal(self.mesh.layout.start)  # a node with little area gets a large change
        return np.asarray((imbalance > LOST) | (-own < SPOILT * row_sums(laplacian, abs(laplacian.data))))

    def _imbalance(self, laplacian: Rows) -> Array:
        shares = local_imbalance(self.comm, laplacian, self._weighting[1], SWEEPS[self.is_safe()])
        return np.asarray(abs(shares) / np.maximum(1, 1 + shares))

    def _groups(self, movable: Array, most_beyond: int) -> list[Group]:
        """RBF rows are far more accurate than their degree says. Keeping some degrees more keeps that."""
        groups = []
        for level, rung in enumerate(self.rungs[:-1]):
            chosen = movable & (self.level == level)
            if not count(self.comm, chosen):
                continue
            rows = np.flatnonzero(chosen)
            if isinstance(rung, CotangentRung):
                groups.append(Group(rows, self.mesh.layout.rows[rows], preserved(rung.degree, 0, rung.size)))
                continue
            beyond = min(BEYOND.get(rung.degree, 5), most_beyond)
            heights = 2 * (most_beyond > 0)
            if most_beyond and rung.method.flat_degree:
                beyond = rung.method.flat_degree + 2 * (most_beyond > 2) - rung.degree
                heights = 0
            groups.append(Group(rows, self.centre[rows], preserved(rung.degree, beyond, rung.method.size, heights)))
        return groups

    def _descend(self, waiting: Array) -> list[Piece]:
        """Rows for the waiting nodes, each from the first rung at or below its level that accepts it."""
        pieces = []
        waiting = waiting.copy()
        boundary = self.mesh.boundary if self.adaptive else np.zeros_like(waiting)
        is_narrow = self.mesh.nodes.on_curves & self.adaptive  # their stencils would not see the next curves
        is_narrow |= self.mesh.nodes.around(boundary).sum(axis=1) >= SLIVER
        for level, rung in enumerate(self.rungs):
            if not count(self.comm, waiting):
                break
            wanted = waiting & (self.level <= level) & ~(is_narrow & (rung.degree > 1))
            if isinstance(rung, SplineRung):
                wanted &= ~boundary
            elif rung.degree > 1:
                wanted &= ~boundary | self.mesh.conormals.any(axis=1)
            for piece in rung.rows(wanted, 1, judge=True) if count(self.comm, wanted) else ():
                self.level[piece.nodes] = level
                waiting[piece.nodes] = False
                pieces.append(piece)
        return pieces

    def _within_components(self, laplacian: Rows) -> Rows:
        """Lower the rows that reach into another piece. They can make its constant grow, unseen by the probe."""
        labels, number = self.mesh.components
        while number > 1:
            foreign = self.mesh.layout.fetch(labels, laplacian.indices) != labels[row_of_entries(laplacian)]
            lowered = (row_sums(laplacian, foreign.astype(float)) > 0) & (self.level < self.bottom)
            if not count(self.comm, lowered):
                break
            laplacian = self._lower(laplacian, lowered)
        return laplacian

    def _lower(self, laplacian: Rows, lowered: Array) -> Rows:
        self.level[lowered] += 1
        kept = Piece(np.flatnonzero(~lowered), [laplacian[~lowered]])
        return self._merge([kept, *self._descend(lowered)], 1)[0]

    def _merge(self, pieces: list[Piece], layers: int) -> list[Rows]:
        """Whole blocks in node order. Empties `pieces` as it goes, to hold at most one spare copy."""
        places = [piece.nodes for piece in pieces]
        shape = self.mesh.layout.count, self.mesh.layout.size
        return [interleaved([piece.layers.pop(0) for piece in pieces], places, shape) for _ in range(layers)]
