"""The rungs of a surface's Laplacian, with or without a tensor, and the balancing of its rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.neighbours import SHEET_SEARCH
from ..linear.grouped import Grouped
from ..parallel.sparse import Rows
from ..parallel.world import count, largest, reduce, smallest
from ..stencils.method import CHARTS, Method, in_chart, tuned
from ..stencils.null_space import preserved, preserved_in_chart
from ..surface.connectivity import Connectivity
from .conductivity import Conductivity
from .conservation import Defects, Group, conserve, local_imbalance
from .ladder import Ladder
from .probe import spurious_modes, stable_steps
from .rungs import CotangentRung, SplineRung, Standard

# By degree. Rows on smooth, even node sets stay above the first; below the second, few rows are stable.
SAFE_DOMINANCE = {2: 0.45, 3: 0.38, 4: 0.28, 5: 0.24, 6: 0.19, 7: 0.15, 8: 0.12}
LEAST_DOMINANCE = {2: 0.35, 3: 0.28, 4: 0.22, 5: 0.15, 6: 0.11, 7: 0.08, 8: 0.06}
# By degree: the size of a corrected cotangent row, and what it must meet on a rough surface.
CORRECTED = {2: (13, Standard(0.7, 0.12, 0.6)), 3: (20, Standard(0.5, 0.12, 0.45)), 4: (32, Standard(0.35, 0.12, 0.35))}
ON_SMOOTH = Standard(0.8, 0.02, 0.1)  # where only uneven nodes or a boundary spoil the diagonal
GRAPH = 0.45, 0.6  # the least cosine between a stencil's normals at which a chart gains: up to degree 4, and above
FAINT = 3e-5  # a polynomial's size on the nodes: about the error of a well fitted normal
BALANCING_STEPS = 5
SWEEPS = 60  # that show the left null vector's local errors
BEYOND = {2: 2, 3: 2, 4: 3}  # the degrees past its own that a balanced row keeps; 5 above these
# From these on rows are balanced: the share by which a source misses its mass, and the spacings by which it is shifted.
# In space, and in charts, where so tight a bound would place sources no better.
DEFECTS = (0.25, 0.4), (0.33, 0.5)
LARGE_SHARE = 0.6  # the same above degree 4
# Shares by which a node's weight may differ from its area: before the rows round it give up accuracy beyond their own
# degree, and before they go down a rung.
UNBALANCED, LOST = 0.5, 0.8
SPOILT = 0.04  # the diagonal's share of a balanced row, below which that goes down a rung too


def rungs_of(
    mesh: Connectivity, method: Method, centre: Array, conductivity: Conductivity | None
) -> list[SplineRung | CotangentRung]:
    """From the highest down. A higher degree only puts rungs on top of those of degree 4."""
    linear = CotangentRung(mesh, 1, 10, None, conductivity)
    if method.degree == 1:
        return [linear]

    def resized(size: int) -> int:
        return round(method.resizing * size)

    overlap: dict[str, Any] = {} if method.overlap == tuned(method.degree).overlap else {"overlap": method.overlap}
    # A lower power keeps degree 6 among uneven nodes. With fitted normals it has that already.
    lower = [replace(tuned(6), power=9)] if method.degree > 6 or (method.degree == 6 and mesh.exact_normals) else []
    lower += [tuned(4)] if method.degree > 4 else []
    lower = [replace(rule, size=min(rule.size, method.size), **overlap) for rule in lower]
    splines = []
    for rule, resizing in [(method, 1.0), *((rule, method.resizing) for rule in lower)]:
        standard = Standard(-0.5, 0.12, LEAST_DOMINANCE[rule.degree])
        is_fitted = not mesh.exact_normals and rule.tolerance == tuned(rule.degree).tolerance
        if is_charted := is_fitted and rule.degree in CHARTS:
            chart = in_chart(rule, resizing**-0.7)  # a wider one would wrap further round the bends that limit it
            splines.append((chart, Standard(GRAPH[rule.degree > 4], 0.06, standard.dominance, True)))
            standard = replace(standard, miss=0.03)  # what is left for polynomials of space is faint noise
        rule = replace(rule, size=min(round(resizing * rule.size), method.size))
        # On fine stencils many polynomials of space nearly vanish, and those magnify the least error in a normal.
        splines.append((replace(rule, tolerance=FAINT) if is_fitted else rule, standard))
    last = splines[-1][0]
    if not is_charted:
        # A large τ drops the polynomials that only just differ on the nodes. Rows near a centre are the most stable.
        splines.append((replace(last, tolerance=max(last.tolerance, 1e-4), overlap=max(last.overlap, 0.8)), standard))
    size, standard = CORRECTED[last.degree]
    corrected = [(last.degree, size, standard), (last.degree, size + 8, ON_SMOOTH)]
    corrected += [(degree, *CORRECTED[degree]) for degree in range(last.degree - 1, 1, -1)]
    corrected += [(2, 20, ON_SMOOTH)] if last.degree > 2 else []  # a few scan lines determine no higher degree
    # Resized twice, so that the narrower rung of a degree is still wider than either was.
    others = [
        CotangentRung(mesh, degree, resized(resized(size)), rule, conductivity) for degree, size, rule in corrected
    ]
    return [*(SplineRung(mesh, *spline, centre, conductivity) for spline in splines), *others, linear]


class SurfaceLadder(Ladder):
    """Remembers which rung and stencil gave each row, so that the gradient can use the same."""

    rungs: list[SplineRung | CotangentRung]

    def __init__(
        self, mesh: Connectivity, method: Method, adaptive: bool, conductivity: Conductivity | None = None
    ) -> None:
        self.centre = np.full(mesh.layout.count, -1)
        published = [SplineRung(mesh, method, None, self.centre, conductivity)]
        rungs = rungs_of(mesh, method, self.centre, conductivity) if adaptive else published
        super().__init__(mesh, rungs, sum(isinstance(rung, SplineRung) for rung in rungs))
        self.mesh = mesh
        self.method = method
        self.adaptive = self.conservative = adaptive
        self.conductivity = conductivity
        self.reach = SHEET_SEARCH * method.size if adaptive else method.size
        self.chosen = False
        self.is_rebalanced = False  # some rows have given up accuracy to keep mass

    @property
    def full_rungs(self) -> list[SplineRung]:
        """Those with the method's own degree and overlap. They come first."""
        splines = [rung for rung in self.rungs if isinstance(rung, SplineRung)]
        return splines[: 1 + bool(splines and splines[0].method.chart_degree)]

    @property
    def is_spline(self) -> Array:
        return self.level < self.fragile

    def counts(self) -> Array:
        """Return the number of stencils of the `full_rungs`, and of the polynomials in those."""
        own = sum((rung.counts for rung in self.full_rungs), np.zeros(2, np.int64))
        return np.asarray(reduce(self.comm, own))

    @property
    def _weighting(self) -> tuple[Rows, Array]:
        """The bottom rung's edges and masses."""
        return self.mesh.cotangent if self.conductivity is None else (self.conductivity.edges, self.conductivity.mass)

    def assemble(self, layers: int) -> list[Rows]:
        """The Laplacian (one layer) or the gradient (three)."""
        (self.mesh.neighbourhood if self.adaptive else self.mesh.nodes.widen)(self.reach)
        if not self.chosen or (layers == 1 and self.conservative):  # its balance follows the course of the repairs
            self.level[:] = self.repairs = 0
            for rung in self.full_rungs:
                rung.counts[:] = 0
            laplacian = self.settle()
            self.chosen = True
            if layers == 1:
                return [laplacian]
            del laplacian
        return self.rows_of_rungs(layers)

    def is_safe(self) -> bool:
        """Whether every row is on one of the `full_rungs`, and all on the same, with room to spare."""
        if not self.full_rungs:
            return True
        level = int(largest(self.comm, self.level))
        if level >= len(self.full_rungs) or count(self.comm, self.level < level) or self.conductivity:
            return False
        return smallest(self.comm, self.full_rungs[level].least_dominance) >= SAFE_DOMINANCE[self.method.degree]

    def faults(self, laplacian: Rows, is_new: Array) -> Array:
        nowhere = np.zeros(len(is_new), bool)
        if not self.adaptive and (broken := count(self.comm, ~np.isfinite(laplacian.data))):
            raise InputError(f"{broken} weights are not finite: some stencils are degenerate. Use adaptive=True")
        if not self.bottom:
            return nowhere
        is_safe = self.is_safe()
        region = self.mesh.within(is_new, 3) if self.repairs else is_new
        if self.conservative:
            self._balance(laplacian, region, is_safe)
        if is_safe:
            return nowhere
        grouped, steps = Grouped(self.mesh.layout, laplacian), stable_steps(laplacian)
        is_faulty = nowhere
        if self.conservative:
            imbalance = self._imbalance(grouped, steps)
            for beyond in (2, 0):
                if count(self.comm, (imbalance > UNBALANCED) & region):
                    self.is_rebalanced = True
                    del grouped
                    defects = Defects(self.mesh.nodes, laplacian, self._weighting[1])
                    movable = self.mesh.within(imbalance > UNBALANCED / 2, 2) & region
                    self._conserve(laplacian, defects, movable, beyond, 2)
                    grouped, steps = Grouped(self.mesh.layout, laplacian), stable_steps(laplacian)
                    imbalance = self._imbalance(grouped, steps)
            # A node with little area gets a large change.
            is_faulty = (imbalance > LOST) | (-grouped.diagonal * steps < 1.5 * SPOILT)
        return np.asarray(is_faulty | spurious_modes(self.mesh.nodes, self._weighting[0], grouped, steps, self.repairs))

    def _balance(self, laplacian: Rows, region: Array, is_safe: bool) -> None:
        """Balance those of the region's spline rows that need it."""
        laplacian.sum_duplicates()
        movable = self.is_spline & region
        if not count(self.comm, movable):
            return
        defects = Defects(self.mesh.nodes, laplacian, self._weighting[1])
        if is_safe and self.method.degree > 4:
            # The change would cost more accuracy than it is worth, while the weights stay well positive.
            movable &= largest(self.comm, defects.share) > LARGE_SHARE
        elif self.conductivity is None:  # else all need it, since the weights cannot adapt to a second matrix
            share, shift = DEFECTS[len(self.full_rungs) > 1]
            movable &= self.mesh.within((defects.share > share) | (defects.shift > shift), 1)
        if count(self.comm, movable):
            self._conserve(laplacian, defects, movable, 5, 1)

    def _conserve(self, laplacian: Rows, defects: Defects, movable: Array, most_beyond: int, effort: int) -> None:
        steps = effort * BALANCING_STEPS * (1 if self.conductivity is None else 4)
        conserve(self.mesh.nodes, laplacian, self._weighting[1], defects, self._groups(movable, most_beyond), steps)

    def _imbalance(self, laplacian: Grouped, steps: Array) -> Array:
        sweeps = SWEEPS * (4 if self.repairs else 1)  # nodes that need repairs form clusters, which relax slowly
        shares = local_imbalance(laplacian, steps, self._weighting[1], sweeps)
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
            if own := rung.method.chart_degree:
                kept = preserved_in_chart(rung.degree, min(own, rung.degree + most_beyond), rung.method.size)
            else:
                beyond = min(BEYOND.get(rung.degree, 5), most_beyond)
                kept = preserved(rung.degree, beyond, rung.method.size, 2 * (most_beyond > 0))
            groups.append(Group(rows, self.centre[rows], kept))
        return groups
