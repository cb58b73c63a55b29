"""Solving (shift − J) x = r at an implicit stage, where J is the Jacobian of the implicit terms."""

import math
from typing import Any

import numpy as np

from .._types import Array
from ..equations.problem import Along, Jacobian
from ..linear.krylov import norm
from ..linear.matrices import Shell, shell_matrix
from ..linear.solver import LARGEST_DIRECT
from ..parallel.world import MPI, PETSc, reduce
from .blocks import Inverse, Inverses
from .system import System
from .tolerance import Tolerance

WEAK = 0.15  # of the shift: Newton's method converges without a pointwise derivative that is smaller
STALE = 0.3  # the change of the shift up to which Newton's method keeps a matrix
PATIENCE = 25  # outer iterations, in a step that may be rejected
ROUGHLY = 1e-3  # the tolerance of a solve that an outer iteration corrects


class StageSolver:
    """Inverts the Jacobian's blocks. Where they are not all of it, that preconditions FGMRES.

    If `is_linear`, one solve is exact. Otherwise Newton's method judges the outcome.
    """

    def __init__(self, system: System, tolerance: Tolerance, accuracy: float, solves: float) -> None:
        self.system, self.comm, self.tolerance, self.shape = system, system.comm, tolerance, system.pinned.shape
        self.accuracy, self.solves, layout = accuracy, solves, system.ops.surface.mesh.layout
        self.inverses = Inverses(layout, system.pinned, accuracy, solves)
        self.changing = [term for term in system.implicit_terms if not term.linear]
        self.constant = self.jacobian = Jacobian()
        self.is_linear = self.is_nested = self.forms_powers = False
        self.shift = self.prepared_shift = np.nan
        self.groups: list[tuple[list[int], Inverse, Array | None, bool]] = []
        self.along: list[tuple[Along, Inverse]] = []
        self.outer: Any = None
        self.is_stuck = False  # in the last solve: a shorter step will be cheaper than more iterations
        self.kept: Array | None = None  # projects on the sums of fields whose integrals no solution may change

    def examine(self, t: float, state: Array) -> None:
        """Before the first stage."""
        linear = [term for term in self.system.implicit_terms if term.linear]
        self.constant = self.jacobian = self.system.jacobian(t, state, linear)
        has_powers = any(len(c.operators) > 1 for c in self.constant.couplings)
        # A product of Laplacians is dense. Its factors pay only if they serve very many steps.
        self.forms_powers = (
            not self.changing
            and self.solves > 100
            and self.system.ops.surface.size * len(state) <= LARGEST_DIRECT // 10
        )
        self.is_linear = not self.changing and self.constant.complete and (self.forms_powers or not has_powers)

    def prepare(self, t: float, state: Array, shift: float, refresh: bool) -> None:
        """Matrices are kept until the shift changes or Newton's method asks to `refresh` them."""
        self.shift, self.negligible = shift, self.tolerance.negligible() * min(1, 1e8 * self.accuracy)
        changed = not abs(shift - self.prepared_shift) <= (1e-11 if self.is_linear else STALE) * shift
        is_new = bool(self.changing) and (changed or refresh)
        if is_new or (self.changing and self.is_nested and self.jacobian.complete):
            self.jacobian = self.constant + self.system.jacobian(t, state, self.changing)
        if is_new or changed:
            self.prepared_shift = shift
            has_powers = any(len(c.operators) > 1 for c in self.jacobian.couplings) and not self.forms_powers
            self.is_nested = has_powers or not self.jacobian.complete
            self.inverses.tolerance = (
                self.accuracy if self.is_linear else max(self.accuracy, ROUGHLY * (1 if self.is_nested else 1e-2))
            )
            self.inverses.solves = self.solves * (20 if self.is_nested else 1)
            self._choose_inverses()
        if self.is_nested and not self.jacobian.complete:
            self.base = t, state.copy(), self.system.implicit(t, state)

    def _choose_inverses(self) -> None:
        jacobian, shift, (fields, _) = self.jacobian, self.prepared_shift, self.shape
        powers = {
            c.row: c
            for c in sorted(jacobian.couplings, key=lambda c: len(c.operators))
            if len(c.operators) > 1 and c.row == c.column and not self.forms_powers
        }
        couplings = [
            c
            for c in jacobian.couplings
            if self.forms_powers or (len(c.operators) == 1 and not {c.row, c.column} & set(powers))
        ]
        linked, pointwise = np.eye(fields, dtype=bool), None
        for c in couplings:
            linked[c.row, c.column] = True
        diffusing = {c.row for c in couplings if c.row == c.column}
        if jacobian.pointwise is not None:
            pointwise = jacobian.pointwise * ~self.system.pinned[:, None]
            sizes = reduce(self.comm, abs(pointwise).max(axis=2, initial=0), MPI.MAX)
            # What counts is the round trip between two fields, which has no units.
            strong = (
                sizes > 0
                if self.is_linear
                else (np.sqrt(sizes * sizes.T) > WEAK * shift) | (linked.T & (sizes > 0) & ~np.eye(fields, dtype=bool))
            )
            for field in powers:
                strong[field] = strong[:, field] = False
            linked, pointwise = linked | strong, pointwise * strong[..., None] if strong.any() else None
        linked = np.linalg.matrix_power(1.0 * (linked | linked.T), fields) > 0
        self.groups = []
        for group in sorted({tuple(np.flatnonzero(row).tolist()) for row in linked}):
            members, inside = list(group), [c for c in couplings if c.row in group]
            local = pointwise[np.ix_(members, members)] if pointwise is not None and strong[members].any() else None
            if group[0] in powers:
                inverse = self.inverses.higher_order(powers[group[0]], shift)
            elif not inside:
                inverse = _nodal_inverse(local, shift)
            elif (
                len(group) == len(inside) == len(inside[0].operators) == 1
                and not any(map(np.ndim, inside[0].factors))
                and math.prod(inside[0].factors) > 0
            ):
                inverse = self.inverses.second_order(inside[0], None if local is None else local[0, 0], shift)
            else:
                is_wave = any(c.column not in diffusing for c in inside)
                has_powers = any(len(c.operators) > 1 for c in inside)
                inverse = self.inverses.assembled(members, inside, pointwise, shift, jacobian, is_wave or has_powers)
            keeps_constants = bool(inside) and not any(np.ndim(c.factors[-1]) for c in inside)
            self.groups.append((members, inverse, local, keeps_constants and not self.inverses.has_pins[members].any()))
        self.along = []
        for block in jacobian.along:
            is_dense = any(len(c.operators) > 1 for c in block.couplings)
            rows = [block.couplings[0].row]
            self.along.append((block, self.inverses.assembled(rows, block.couplings, None, shift, jacobian, is_dense)))
        self.inverses.drop_unused()

    def solve(self, right: Array) -> Array:
        if not self.is_nested:
            return self._invert(right)
        if self.outer is None:
            self._make_outer()
        self.source.setArray(right.ravel())
        self.outer.solve(self.source, self.solution)
        self.is_stuck = self.system.saturate and self.outer.getConvergedReason() < 0
        return self.solution.array_r.reshape(self.shape).copy()

    def _invert(self, right: Array) -> Array:
        solution, means, shift = np.empty_like(right), self.tolerance.means, self.prepared_shift
        right = self._without_kept(right)
        for members, inverse, local, keeps_constants in self.groups:
            part, even = right[members], np.zeros((len(members), 1))
            if keeps_constants:  # solved apart, so that an iterative solver leaves no noise on a uniform state
                if local is None:
                    even = means.spread(means(part)) / shift
                    part = part - shift * even
                else:
                    blocks = shift * np.eye(len(members)) - means(local.reshape(len(members) ** 2, -1)).T.reshape(
                        -1, len(members), len(members)
                    )
                    even = means.spread((np.linalg.pinv(blocks) @ means(part).T[..., None])[..., 0].T)
                    part = part - shift * even + (local * even).sum(axis=1)
            solution[members] = even + inverse(part, 0.0 if self.is_nested else self.negligible[members].min())
        for block, inverse in self.along:
            solution[block.rows] += block.direction * (inverse(block.part(right)[None], 0.0) - block.part(solution))
        return self._without_kept(solution)

    def _without_kept(self, values: Array) -> Array:
        means = self.tolerance.means
        return values if self.kept is None else values - means.spread(self.kept @ means(values))

    def apply(self, flat: Array) -> Array:
        change = flat.reshape(self.shape)
        if self.jacobian.complete:
            derivative = np.where(self.system.pinned, 0, self.jacobian(change))
        else:
            t, state, rate = self.base
            sizes = np.where(self.tolerance.scales[0] > 0, self.tolerance.scales[0], 1.0)[:, None]
            step = 1e-7 * np.sqrt(self.system.ops.surface.size) / (norm(self.comm, change / sizes) or 1.0)
            derivative = (self.system.implicit(t, state + step * change) - rate) / step
        return np.asarray(self.shift * change - derivative).ravel()

    def _make_outer(self) -> None:
        matrix = shell_matrix(self.comm, self.shape[0] * self.shape[1], self.apply)
        self.source, self.solution = matrix.createVecs()
        self.outer = PETSc.KSP().create(self.comm)
        self.outer.setOptionsPrefix("outer_")
        self.outer.setOperators(matrix)
        self.outer.setType("fgmres")
        self.outer.setTolerances(rtol=ROUGHLY, atol=1e-290, max_it=PATIENCE if self.system.saturate else 150)
        self.outer.getPC().setType("python")
        self.outer.getPC().setPythonContext(Shell(lambda right: self._invert(right.reshape(self.shape)).ravel()))
        self.outer.setFromOptions()
        matrix.destroy()  # the KSP's is then the last reference

    def destroy(self) -> None:
        self.inverses.destroy()
        if self.outer is not None:
            self.outer.destroy()


def _nodal_inverse(pointwise: Array | None, shift: float) -> Inverse:
    if pointwise is None:
        return lambda right, _: right / shift
    inverses = (
        np.linalg.pinv(shift * np.eye(len(pointwise)) - pointwise.transpose(2, 0, 1))
        if len(pointwise) > 1
        else 1 / (shift - pointwise.T)
    )
    return lambda right, _: np.einsum("nij,jn->in", inverses, right)
