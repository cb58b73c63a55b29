"""Choosing each node's rung: the highest that passes local checks, lowered where a spurious mode remains."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.neighbours import SHEET_SEARCH
from ..parallel.sparse import Rows, interleaved, row_of_entries, row_sums
from ..parallel.world import count, smallest
from ..stencils.method import Method, tuned
from ..surface.connectivity import Connectivity
from .probe import rough_remainder
from .rungs import CotangentRung, Piece, SplineRung, Standard

# By degree. Rows on smooth, even node sets stay above the first; below the second, few rows are stable.
SAFE_DOMINANCE = {2: 0.45, 3: 0.38, 4: 0.3, 5: 0.24, 6: 0.19, 7: 0.15, 8: 0.12}
LEAST_DOMINANCE = {2: 0.35, 3: 0.28, 4: 0.22, 5: 0.15, 6: 0.11, 7: 0.08, 8: 0.06}
MOST_REPAIRS = 40


def _rungs(mesh: Connectivity, method: Method, centre: Array) -> list[SplineRung | CotangentRung]:
    def spline(method: Method) -> SplineRung:
        return SplineRung(mesh, method, Standard(-0.5, 0.12, LEAST_DOMINANCE[method.degree]), centre)

    # Inexact points or normals spoil the polynomials that only just differ on the nodes; a large τ drops them.
    lower = [method, *(tuned(degree) for degree in (6, 4) if degree < method.degree)]
    return [
        spline(method),
        *(spline(replace(m, tolerance=max(m.tolerance, 1e-4), overlap=max(m.overlap, 0.8))) for m in lower),
        *(
            CotangentRung(mesh, degree, size, standard)
            for degree, size, standard in (
                (4, 32, Standard(0.35, 0.12, 0.35)),
                (4, 40, Standard(0.8, 0.02, 0.1)),  # a smooth surface, where only uneven nodes spoil the diagonal
                (3, 20, Standard(0.5, 0.12, 0.45)),
                (2, 13, Standard(0.7, 0.12, 0.6)),
                (2, 20, Standard(0.8, 0.02, 0.1)),
            )
            if degree <= method.degree
        ),
        CotangentRung(mesh, 1, 10, None),
    ]


class Ladder:
    """Remembers which rung and stencil gave each row, so that the gradient can use the same."""

    def __init__(self, mesh: Connectivity, method: Method, adaptive: bool) -> None:
        self.mesh, self.comm, self.adaptive = mesh, mesh.layout.comm, adaptive
        self.centre = np.full(mesh.layout.count, -1)
        self.rungs = _rungs(mesh, method, self.centre) if adaptive else [SplineRung(mesh, method, None, self.centre)]
        self.top = cast(SplineRung, self.rungs[0])
        self.reach = SHEET_SEARCH * method.size if adaptive else method.size
        self.level = np.zeros(mesh.layout.count, np.int8)
        self.chosen = self.settled = False
        self.repairs = 0

    @property
    def degrees(self) -> Array:
        return np.array([rung.degree for rung in self.rungs], np.int8)[self.level]

    def assemble(self, layers: int) -> list[Rows]:
        """The Laplacian (one layer) or the gradient (three); no layers only settles the rungs."""
        self.mesh.nodes.cloud(self.reach)
        if not self.chosen:
            laplacian = self._choose()
            self.chosen = True
            if layers == 1:
                return [laplacian]
            del laplacian
        if layers == 0:
            return []
        pieces: list[Piece] = []
        for level, rung in enumerate(self.rungs):
            if count(self.comm, self.level == level):
                pieces += rung.rows(self.level == level, layers, judge=False)
        return self._merge(pieces, layers)

    def _choose(self) -> Rows:
        everyone = np.ones(self.mesh.layout.count, bool)
        laplacian = self._merge(self._descend(everyone), 1)[0]
        if not self.adaptive:
            if broken := count(self.comm, ~np.isfinite(laplacian.data)):
                raise InputError(f"{broken} weights are not finite: some stencils are degenerate. Use adaptive=True")
            return laplacian
        top = self.top
        if not count(self.comm, self.level) and smallest(self.comm, top.least_dominance) >= SAFE_DOMINANCE[top.degree]:
            self.settled = True
            return laplacian
        return self._repair(self._within_components(laplacian))

    def _descend(self, waiting: Array) -> list[Piece]:
        """Rows for the waiting nodes, each from the first rung at or below its level that accepts it."""
        pieces, waiting = [], waiting.copy()
        boundary = self.mesh.boundary if self.adaptive else np.zeros_like(waiting)
        on_curves = self.mesh.nodes.on_curves & self.adaptive  # their stencils would not see the next curves
        for level, rung in enumerate(self.rungs):
            if not count(self.comm, waiting):
                break
            wanted = waiting & (self.level <= level) & ~(on_curves & (rung.degree > 1))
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
            rough = rough_remainder(self.mesh, laplacian, attempt)
            peak = (rough > 0) & (rough >= 0.6 * nodes.with_ghosts(rough)[nodes.near].max(axis=1))
            # The bottom rung cannot go lower, so its neighbours must. Later attempts are less sparing.
            spreads = rough > 0 if attempt >= 12 else peak & ((self.level == bottom) | (attempt >= 6))
            lowered = (peak | nodes.with_ghosts(spreads)[nodes.near].any(axis=1)) & (self.level < bottom)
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
