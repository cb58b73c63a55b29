"""An approximate inverse of (shift M − J), from the blocks of J.

Fields that drive each other strongly form a group, and are solved together. The groups are solved in turn, each with
what the earlier ones have found, as in a multiplicative field split.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from .._types import Array
from ..forms.jacobian import Along, Coupling, Jacobian
from ..forms.system import System
from ..linear.solver import LARGEST_DIRECT, STIFFEST, ShiftedSolver
from ..parallel.world import MPI, reduce
from .block_solvers import BlockSolvers, Inverse
from .conservation import block_means
from .vector_blocks import VectorInverse

WEAK = 0.15  # of the shift: an iteration converges without a pointwise derivative that is smaller


@dataclass
class _Group:
    rows: list[int]
    inverse: Inverse
    pointwise: Array | None  # within the group
    keeps_constants: bool
    solver: ShiftedSolver | None
    earlier: list[Coupling]  # to the rows of earlier groups


class Preconditioner:
    """`solves` is the number that one matrix is expected to serve."""

    def __init__(self, system: System, solves: float) -> None:
        self.layout = system.layout
        self.comm = system.comm
        self.is_held = self.layout.table(system.is_held)
        self.solvers = BlockSolvers(system.ops.domain.mesh.layout, self.is_held, solves)
        # A product of Laplacians is dense. Its factors pay only if they serve very many steps.
        self.may_form_powers = solves > 100 and system.ops.domain.size * len(self.is_held) <= LARGEST_DIRECT // 10
        self.has_held = bool(self.solvers.has_held.any())
        self.shift = math.nan

    def prepare(self, jacobian: Jacobian, shift: float, accuracy: float, is_whole: bool) -> None:
        """If the blocks are to be inverted `is_whole`, none is left out for being weak."""
        self.shift = shift
        self.shifts = shift * self.layout.masses
        high = [c for c in sorted(jacobian.couplings, key=lambda c: c.power) if c.power > 1]
        factored = [] if is_whole and self.may_form_powers else high
        powers = {c.row: c for c in factored if c.row == c.column}
        couplings = [c for c in jacobian.couplings if not any(c is other for other in factored) and c.row not in powers]
        # Other operators than the plain one put back the mass that their matrices lose, which no block does.
        self.is_exact = is_whole and not factored and all(op.pieces is None for c in couplings for op in c.operators)
        self.solvers.accuracy = accuracy
        self.solvers.only_precondition = not self.is_exact and not jacobian.is_costly
        self.pointwise = None if jacobian.pointwise is None else jacobian.pointwise * ~self.is_held[:, None]
        self.vectors = [
            VectorInverse(self.layout, self.solvers, jacobian, block, shift, self.is_exact)
            for block in jacobian.vectors
        ]
        of_vectors = [row for inverse in self.vectors for row in inverse.rows]  # which come after all groups
        couplings = [c for c in couplings if c.row not in of_vectors and c.column not in of_vectors]
        strong = self._strong_links(couplings, is_whole)
        strong[[*powers, *of_vectors]] = False
        strong[:, of_vectors] = False
        links = strong.copy()
        for c in couplings:
            links[c.row, c.column] = True
        self.groups = []
        pieces = self.layout.means.number
        for rows in (rows for rows in _in_order(links) if rows[0] not in of_vectors):
            inside = [c for c in couplings if c.row in rows and c.column in rows]
            within = np.ix_(rows, rows)
            local = self.pointwise[within] if self.pointwise is not None and strong[within].any() else None
            self.solvers.latest = None
            if rows[0] in powers:
                means = self.layout.means.of(rows)
                decay = 0.0 if self.pointwise is None else -means(self.pointwise[within][0]).mean()
                inverse = self.solvers.higher_order(powers[rows[0]], self.shifts[rows[0]] + max(decay, 0.0))
            else:
                inverse = self.solvers.second_order(rows, inside, local, self.shifts[rows], jacobian)
            keeps_constants = bool(inside) and not any(np.ndim(c.factors[-1]) for c in inside)
            # A constant must not be spread across a scar.
            keeps_constants &= all(op.pieces is None or op.pieces[1] == pieces for c in inside for op in c.operators)
            earlier = [c for c in couplings if c.row in rows and c.column not in rows]
            is_free = not self.solvers.has_held[rows].any()
            group = _Group(rows, inverse, local, keeps_constants and is_free, self.solvers.latest, earlier)
            self.groups.append(group)
        self.along: list[tuple[Along, Inverse]] = []
        for block in jacobian.along:
            rows = [block.couplings[0].row]
            self.along.append(
                (block, self.solvers.second_order(rows, block.couplings, None, self.shifts[rows], jacobian))
            )
        self.solvers.drop_unused()

    def _strong_links(self, couplings: list[Coupling], is_whole: bool) -> Array:
        """[rate, field]: the pointwise derivatives that count. They are judged by round trips, which have no units."""
        count = len(self.shifts)
        if self.pointwise is None:
            return np.zeros((count, count), bool)
        sizes = reduce(self.comm, abs(self.pointwise).max(axis=2, initial=0), MPI.MAX)
        diffusion = Jacobian(couplings).sizes(self.comm, count, 1.0)
        limits = 0.0 * self.shifts if is_whole else WEAK * self.shifts
        is_stiff = sizes.diagonal() >= limits
        strong = (sizes * sizes.T > np.outer(limits, limits)) | np.outer(is_stiff, is_stiff)
        # Back through a second derivative, as in a wave, unless the field's own diffusion makes up for that.
        strong |= sizes * diffusion.T > np.outer(diffusion.diagonal(), limits)
        return np.asarray(strong & (sizes > 0))

    def __call__(self, right: Array, is_faint: Array, negligible: Array | None = None) -> Array:
        """`is_faint` marks the rows that are nearly uniform. `negligible` is, for each row, a norm of the error at
        which iterative solvers may stop."""
        right = self.layout.table(right)
        solution = np.zeros_like(right)
        for number, group in enumerate(self.groups):
            rows = group.rows
            part = right[rows]
            if number and self.pointwise is not None:
                part += np.einsum("ijn,jn->in", self.pointwise[rows], solution)
            for c in group.earlier:
                part[rows.index(c.row)] += c(solution[c.column])
            if self.has_held and self.solvers.has_held[rows].any():
                part = np.where(self.is_held[rows], right[rows] / self.shift, part)
            even, rest = self._constants(group, part, is_faint)
            found = group.inverse(rest, 0.0 if negligible is None else negligible[rows].min())
            solution[rows] = found if even is None else even + found
        for vector in self.vectors:
            part = right[vector.rows]
            if self.pointwise is not None:
                part += np.einsum("ijn,jn->in", self.pointwise[vector.rows], solution)
            solution[vector.rows] = vector(part, 0.0 if negligible is None else negligible[vector.rows[0]])
        for block, inverse in self.along:
            solution[block.rows] += block.direction * (inverse(block.part(right)[None], 0.0) - block.part(solution))
        return solution.ravel()

    def _constants(self, group: _Group, right: Array, is_faint: Array) -> tuple[Array | None, Array]:
        """The means are solved apart, so that a solver leaves no noise on a uniform state. Returns their solution, and
        the rest of the right-hand side.

        The solver would have to take a mean back out of any region that is at rest, and would leave a trace of it. So
        a mean is taken only if there is no such region, or if diffusion crosses the whole surface within the step.
        """
        if not group.keeps_constants or group.solver is None:
            return None, right
        means = self.layout.means.of(group.rows)
        shifts = self.shifts[group.rows]
        is_global = group.solver.stiffness > max(STIFFEST, self.layout.place.domain.size)
        if not (is_global or is_faint[group.rows].any()) or (group.pointwise is None and not shifts.all()):
            return None, right
        levels = means(right)
        is_apart = np.full(levels.shape, is_global)
        if not is_global:
            is_apart = is_faint[group.rows, None] & (means(1.0 * (abs(right) < abs(means.spread(levels)) / 10)) == 0)
        if group.pointwise is None:
            level = means.spread(levels * is_apart)
            return level / shifts[:, None], right - level
        blocks = np.diag(shifts) - block_means(means, group.pointwise)
        inverses = np.linalg.pinv(blocks * is_apart.T[:, None] * is_apart.T[:, :, None])
        even = means.spread((inverses @ levels.T[..., None])[..., 0].T)
        return even, right - shifts[:, None] * even + (group.pointwise * even).sum(axis=1)


def _in_order(links: Array) -> list[list[int]]:
    """The groups of rows that follow each other by `links` [rate, field], each after those that it follows."""
    labels = connected_components(links, connection="strong")[1]
    followed = np.isfinite(shortest_path(1.0 * links)).sum(axis=1)
    firsts = dict.fromkeys(labels[np.argsort(followed, kind="stable")])
    return [np.flatnonzero(labels == label).tolist() for label in firsts]
