"""Choosing each node's rung: the highest that passes local checks, lowered where a spurious mode remains."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.neighbours import SHEET_SEARCH
from ..parallel.sparse import Rows, interleaved, row_of_entries, row_sums
from ..parallel.world import count, largest, smallest
from ..stencils.method import Method, tuned
from ..stencils.null_space import preserved
from ..surface.connectivity import Connectivity
from .conductivity import Conductivity
from .conservation import Group, conserve, local_imbalance
from .probe import rough_remainder
from .rungs import CotangentRung, Piece, SplineRung, Standard

# By degree. Rows on smooth, even node sets stay above the first; below the second, few rows are stable.
SAFE_DOMINANCE = {2: 0.45, 3: 0.38, 4: 0.3, 5: 0.24, 6: 0.19, 7: 0.15, 8: 0.12}
LEAST_DOMINANCE = {2: 0.35, 3: 0.28, 4: 0.22, 5: 0.15, 6: 0.11, 7: 0.08, 8: 0.06}
MOST_REPAIRS = 40
POSITIVE = 0.95  # the share of its area that a weight may lack, among exact points
EXACT = 0.7  # the share of rows on the top rung that only exact points allow
BALANCING_STEPS = 5
SLIVER = 8  # boundary nodes among the 13 nearest, where a straight rim has 5: no polynomial is resolved across it
BEYOND = {2: 2, 3: 2, 4: 3}  # the degrees past its own that a balanced row keeps; 5 above these
# Shares by which a node's weight may differ from its area: before the rows round it give up their accuracy beyond
# their own degree, and before they go down a rung.
UNBALANCED, LOST = 0.3, 0.8


def _rungs(
    mesh: Connectivity, method: Method, centre: Array, conductivity: Conductivity | None
) -> list[SplineRung | CotangentRung]:
    def spline(method: Method) -> SplineRung:
        return SplineRung(mesh, method, Standard(-0.5, 0.12, LEAST_DOMINANCE[method.degree]), centre, conductivity)

    # Inexact points or normals spoil the polynomials that only just differ on the nodes; a large τ drops them.
    lower = [method, *(tuned(degree) for degree in (6, 4) if degree < method.degree)]
    return [
        spline(method),
        *(spline(replace(m, tolerance=max(m.tolerance, 1e-4), overlap=max(m.overlap, 0.8))) for m in lower),
        *(
            CotangentRung(mesh, degree, size, standard, conductivity)
            for degree, size, standard in (
                (4, 32, Standard(0.35, 0.12, 0.35)),
                (4, 40, Standard(0.8, 0.02, 0.1)),  # a smooth surface, where only uneven nodes spoil the diagonal
                (3, 20, Standard(0.5, 0.12, 0.45)),
                (2, 13, Standard(0.7, 0.12, 0.6)),
                (2, 20, Standard(0.8, 0.02, 0.1)),
            )
            if degree <= method.degree
        ),
        CotangentRung(mesh, 1, 10, None, conductivity),
    ]


class Ladder:
    """Remembers which rung and stencil gave each row, so that the gradient can use the same."""

    def __init__(
        self, mesh: Connectivity, method: Method, adaptive: bool, conductivity: Conductivity | None = None
    ) -> None:
        self.method, self.conductivity, self.conservative = method, conductivity, adaptive
        self.mesh, self.comm, self.adaptive = mesh, mesh.layout.comm, adaptive
        self.centre = np.full(mesh.layout.count, -1)
        self.rungs = (
            _rungs(mesh, method, self.centre, conductivity)
            if adaptive
            else [SplineRung(mesh, method, None, self.centre, conductivity)]
        )
        self.top = cast(SplineRung, self.rungs[0])
        self.reach = SHEET_SEARCH * method.size if adaptive else method.size
        self.level = np.zeros(mesh.layout.count, np.int8)
        self.chosen = self.settled = False
        self.repairs = 0
        self.may_flatten = (
            adaptive and not mesh.exact_normals and replace(tuned(method.degree), overlap=method.overlap) == method
        )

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
        if self.may_flatten:
            self.top.allow_for_normals()
            self.may_flatten = False
        if not self.chosen:
            laplacian = self._choose()
            self.chosen = True
            if layers == 1:
                return [laplacian]
            del laplacian
        pieces: list[Piece] = []
        for level, rung in enumerate(self.rungs):
            if count(self.comm, self.level == level):
                pieces += rung.rows(self.level == level, layers, judge=False)
        blocks = self._merge(pieces, layers)
        return [self._balanced(blocks[0])[0]] if layers == 1 and self.conservative else blocks

    def _choose(self) -> Rows:
        everyone = np.ones(self.mesh.layout.count, bool)
        laplacian = self._merge(self._descend(everyone), 1)[0]
        if not self.adaptive:
            if broken := count(self.comm, ~np.isfinite(laplacian.data)):
                raise InputError(f"{broken} weights are not finite: some stencils are degenerate. Use adaptive=True")
            return laplacian
        if self._is_safe():
            self.settled = True
            return self._balanced(laplacian)[0] if self.conservative else laplacian
        laplacian = self._within_components(laplacian)
        if self.conservative and not count(self.comm, self.level > 1):  # a smooth surface, where one probe will do
            balanced, lost = self._balanced(laplacian.copy())
            if not count(self.comm, lost | (rough_remainder(self.mesh.nodes, self._weighting[0], balanced, 0) > 0)):
                self.settled = True
                return balanced
        laplacian = self._repair(laplacian)
        for attempt in range(MOST_REPAIRS if self.conservative else 0):
            balanced, lost = self._balanced(laplacian.copy())
            rough = rough_remainder(self.mesh.nodes, self._weighting[0], balanced, attempt) > 0
            lowered = self.mesh.within(lost | rough, 1 + attempt // 3) & (self.level < len(self.rungs) - 1)
            if not (self.settled and count(self.comm, lowered)):
                return balanced
            self.level[lowered] = np.where(attempt < 4, self.level[lowered] + 1, len(self.rungs) - 1)
            self.repairs, self.settled = self.repairs + 1, False
            laplacian = self._repair(self._within_components(self._redo(laplacian, lowered)))
        return laplacian

    def _is_safe(self) -> bool:
        """Every row is on the top rung, with room to spare."""
        dominance = smallest(self.comm, self.top.least_dominance)
        return (
            not count(self.comm, self.level) and dominance >= SAFE_DOMINANCE[self.top.degree] and not self.conductivity
        )

    def _balanced(self, laplacian: Rows) -> tuple[Rows, Array]:
        """Make the rows conservative, in place. Also returns the nodes where that failed."""
        nodes, mass, is_safe = self.mesh.nodes, self._weighting[1], self._is_safe()
        laplacian.sum_duplicates()
        steps = BALANCING_STEPS * (1 if self.conductivity is None else 4)  # the weights cannot adapt to a second matrix
        # Above degree 4 the correction would cost more accuracy than it is worth, while the weights stay well positive.
        if (
            is_safe
            and self.top.degree > 4
            and largest(self.comm, abs(local_imbalance(self.comm, laplacian, mass))) < LOST
        ):
            return laplacian, np.zeros(len(mass), bool)
        conserve(nodes, laplacian, mass, self._groups(self.is_spline, 5), steps)
        if is_safe:
            return laplacian, np.zeros(len(mass), bool)
        # A quadrature of high order is uneven beside a boundary, and rightly so.
        is_smooth = ~self.mesh.within(self.degrees < min(self.method.degree, 4), 1)
        limit = np.where(is_smooth, 0.9 * LOST, UNBALANCED)
        is_exact = count(self.comm, self.level == 0) > EXACT * self.mesh.layout.size and not count(
            self.comm, ~is_smooth
        )
        if is_exact and self._gently_balanced(laplacian, steps):
            return laplacian, np.zeros(len(mass), bool)
        for rounds_left in (2, 1, 0):
            imbalance = self._imbalance(laplacian)
            if rounds_left == 0 or not count(self.comm, imbalance > limit):
                break
            movable = self.mesh.within(imbalance > np.where(is_smooth, limit, limit / 2), 2)
            conserve(nodes, laplacian, mass, self._groups(movable, 0), 2 * steps)
        return laplacian, imbalance > LOST

    def _imbalance(self, laplacian: Rows) -> Array:
        shares = local_imbalance(self.comm, laplacian, self._weighting[1])
        return np.asarray(abs(shares) / np.maximum(1, 1 + shares))

    def _gently_balanced(self, laplacian: Rows, steps: int) -> bool:
        """Exact points have accuracy to lose. Inner rows keep theirs, if the weights then stay positive."""
        best, least = laplacian.data.copy(), np.inf
        for rounds_left in (3, 2, 1, 0):
            imbalance = self._imbalance(laplacian)
            if (worst := largest(self.comm, imbalance)) < least:
                best, least = laplacian.data.copy(), worst
            if rounds_left == 0 or worst < LOST:
                break
            movable, rim = self.mesh.within(imbalance > 0.9 * LOST, 2), self.mesh.boundary
            groups = self._groups(movable & ~rim, 1) + self._groups(movable & rim, 0)
            conserve(self.mesh.nodes, laplacian, self._weighting[1], groups, 4 * steps)
        laplacian.data[:] = best
        return bool(least < POSITIVE)

    def _groups(self, movable: Array, most_beyond: int) -> list[Group]:
        """RBF rows are far more accurate than their degree says. Keeping some degrees more keeps that."""
        groups = []
        for level, rung in enumerate(self.rungs[:-1]):
            if count(self.comm, chosen := movable & (self.level == level)):
                rows, size = np.flatnonzero(chosen), rung.method.size if isinstance(rung, SplineRung) else rung.size
                centres = self.centre[rows] if isinstance(rung, SplineRung) else self.mesh.layout.rows[rows]
                beyond, heights = min(BEYOND.get(rung.degree, 5), most_beyond), 2 * (most_beyond > 0)
                if most_beyond and isinstance(rung, SplineRung) and rung.method.flat_degree:
                    beyond, heights = rung.method.flat_degree + 2 * (most_beyond > 1) - rung.degree, 0
                groups.append(Group(rows, centres, preserved(rung.degree, beyond, size, heights)))
        return groups

    def _descend(self, waiting: Array) -> list[Piece]:
        """Rows for the waiting nodes, each from the first rung at or below its level that accepts it."""
        pieces, waiting = [], waiting.copy()
        boundary = self.mesh.boundary if self.adaptive else np.zeros_like(waiting)
        is_narrow = self.mesh.nodes.on_curves & self.adaptive  # their stencils would not see the next curves
        is_narrow |= self.mesh.nodes.with_ghosts(boundary)[self.mesh.nodes.near].sum(axis=1) >= SLIVER
        for level, rung in enumerate(self.rungs):
            if not count(self.comm, waiting):
                break
            wanted = waiting & (self.level <= level) & ~(is_narrow & (rung.degree > 1))
            if isinstance(rung, SplineRung):
                wanted &= ~boundary
            elif rung.degree > 1:
                wanted &= ~boundary | self.mesh.conormals.any(axis=1)
            for piece in rung.rows(wanted, 1, judge=True):
                self.level[piece.nodes], waiting[piece.nodes] = level, False
                pieces.append(piece)
        return pieces

    def _repair(self, laplacian: Rows) -> Rows:
        """Lower the rows under spurious modes until two probes in a row find none; one, on a smooth surface."""
        nodes, bottom, clean = self.mesh.nodes, len(self.rungs) - 1, 0
        for attempt in range(MOST_REPAIRS):
            rough = rough_remainder(nodes, self._weighting[0], laplacian, attempt)
            peak = (rough > 0) & (rough >= 0.6 * nodes.with_ghosts(rough)[nodes.near].max(axis=1))
            # The bottom rung cannot go lower, so its neighbours must. Later attempts are less sparing.
            spreads = rough > 0 if attempt >= 12 else peak & ((self.level == bottom) | (attempt >= 6))
            lowered = (peak | self.mesh.within(spreads, 1)) & (self.level < bottom)
            clean = 0 if count(self.comm, lowered) else clean + 1
            if clean == 2 or (clean == 1 and attempt == 0 and not count(self.comm, self.level > 1)):
                self.settled = True
                break
            if clean == 0:
                self.repairs += 1
                self.level[lowered] = bottom if attempt >= 18 else self.level[lowered] + 1
                laplacian = self._within_components(self._redo(laplacian, lowered))
        return laplacian

    def _within_components(self, laplacian: Rows) -> Rows:
        """Lower the rows that reach into another piece. They can make its constant grow, unseen by the probe."""
        labels, number = self.mesh.components
        while number > 1:
            foreign = self.mesh.layout.fetch(labels, laplacian.indices) != labels[row_of_entries(laplacian)]
            lowered = (row_sums(laplacian, foreign.astype(float)) > 0) & (self.level < len(self.rungs) - 1)
            if not count(self.comm, lowered):
                break
            self.level[lowered] += 1
            laplacian = self._redo(laplacian, lowered)
        return laplacian

    def _redo(self, laplacian: Rows, lowered: Array) -> Rows:
        kept = Piece(np.flatnonzero(~lowered), [laplacian[~lowered]])
        return self._merge([kept, *self._descend(lowered)], 1)[0]

    def _merge(self, pieces: list[Piece], layers: int) -> list[Rows]:
        """Whole blocks in node order. Empties `pieces` as it goes, to hold at most one spare copy."""
        places, shape = [piece.nodes for piece in pieces], (self.mesh.layout.count, self.mesh.layout.size)
        return [interleaved([piece.layers.pop(0) for piece in pieces], places, shape) for _ in range(layers)]
