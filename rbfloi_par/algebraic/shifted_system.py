"""Solving (shift M − J) x = r: by FGMRES on the exact product, preconditioned by the sparse blocks."""

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.system import System
from ..linear.callbacks import DeferredErrors, Shell, shell_matrix
from ..linear.krylov import norm
from ..linear.options import option
from ..linear.solver import STALE
from ..operators.restoration import restored
from ..parallel.world import PETSc
from .preconditioner import Preconditioner
from .tolerance import Tolerance

ROUGHLY = 1e-3  # the accuracy of a solve that an outer iteration corrects
UNNOTICED = 1e-3  # of the tolerance: the error at which a solve may stop


class ShiftedSystem:
    def __init__(self, system: System, tolerance: Tolerance, solves: float, most_iterations: int) -> None:
        self.system = system
        self.layout = system.layout
        self.tolerance = tolerance
        self.preconditioner = Preconditioner(system, solves)
        self.jacobian = self.factored = self.measured = Jacobian()
        self.errors = DeferredErrors(system.comm)
        self.kept: list[int] = []  # rows whose solution has a known mean
        self.iterations = 0  # of the last solve
        self.has_converged = True
        # In units of each field's size, so that none is overlooked.
        matrix = shell_matrix(self.errors, len(system.mass), lambda change: self.weights * self.apply(change))
        inverse = Shell(self.errors, lambda right: self.by_blocks(right / self.weights))
        self.source, self.solution = matrix.createVecs()
        self.ksp = PETSc.KSP().create(system.comm)
        self.ksp.setOptionsPrefix("outer_")
        self.ksp.setOperators(matrix)
        self.ksp.setType("fgmres")
        if self.layout.vectors:  # no block stands for the inertia of a fast flow, and restarts would stall
            self.ksp.setGMRESRestart(most_iterations)
        self.ksp.setTolerances(atol=1e-290, max_it=most_iterations)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(inverse)
        self.ksp.setFromOptions()
        self.tolerance_is_ours = option("outer_ksp_rtol") is None and option("outer_ksp_atol") is None
        matrix.destroy()  # the KSP's is then the last reference

    def prepare(self, jacobian: Jacobian, shift: float, accuracy: float, renew_blocks: bool) -> None:
        """A Jacobian that is nothing but its blocks is inverted whole, and they then follow every change."""
        self.jacobian = jacobian
        self.shift = shift
        self.accuracy = accuracy
        is_whole = jacobian.product is None
        is_other = is_whole != (self.factored.product is None) or (is_whole and jacobian is not self.factored)
        if renew_blocks or is_other or not self.has_shift(shift, 1e-11 if is_whole else STALE):
            self.factored = jacobian
            self.preconditioner.prepare(jacobian, shift, accuracy if is_whole else ROUGHLY, is_whole)
            if jacobian is not self.measured:
                self.measured = jacobian
                self.kept = self._rows_that_keep_mass(jacobian) if is_whole else []
                self.slow_rates = self.system.slow_rates(jacobian).diagonal()
            own = self.slow_rates / shift + self.layout.masses
            self.diagonal = np.where(own, own, 1.0)  # of each row, over the shift
            self.units = np.where(self.layout.masses > 0, 1.0, self.diagonal)  # an algebraic row is no rate

    def _rows_that_keep_mass(self, jacobian: Jacobian) -> list[int]:
        local = Jacobian(pointwise=jacobian.pointwise).sizes(self.system.comm, len(self.layout.rows), 0.0)
        is_kept = (self.layout.masses > 0) & ~self.preconditioner.solvers.has_held & ~local.any(axis=1)
        is_kept[[c.row for c in jacobian.couplings if c.viscous or not c.keeps_mass]] = False
        return [row for row in sorted({c.row for c in jacobian.couplings}) if is_kept[row]]

    def weigh(self) -> None:
        sizes = self.tolerance.scales[0]
        self.row_weights = 1 / (self.diagonal * np.where(sizes > 0, sizes, sizes.max() or 1.0))
        self.weights = self.layout.each(self.row_weights)

    def has_shift(self, shift: float, within: float = STALE) -> bool:
        return bool(abs(shift - self.preconditioner.shift) <= within * shift)

    def apply(self, change: Array) -> Array:
        return np.asarray(self.shift * self.system.mass * change - self.system.solver_product(self.jacobian, change))

    def by_blocks(self, right: Array, negligible: Array | None = None) -> Array:
        return self.preconditioner(right, self.tolerance.faint_rows, negligible)

    def solve(self, right: Array, by_blocks: bool = False) -> Array:
        """`by_blocks` leaves the correction of their error to the caller."""
        solution = self._solve(right, by_blocks)
        if not self.system.has_constraints:  # any algebraic row is then found within the rate
            solution = self.system.with_mass(solution)
        if self.kept and not (self.preconditioner.is_exact and self.preconditioner.solvers.are_direct):
            table = self.layout.table(solution)
            means = self.layout.means.of(self.kept)
            wanted = means(self.layout.table(right)[self.kept]) / self.shift
            table[self.kept] = restored(means, table[self.kept], wanted)
        return solution

    def _solve(self, right: Array, by_blocks: bool) -> Array:
        share = UNNOTICED if self.accuracy >= 1e-6 else 1e3 * self.accuracy
        negligible = share * self.system.ops.domain.size**0.5 * self.tolerance.by_row()
        if by_blocks or self.preconditioner.is_exact:
            self.iterations = 1
            self.has_converged = True
            return self.by_blocks(right, None if by_blocks else negligible)
        self.weigh()
        self.source.setArray(self.weights * right)
        if self.tolerance_is_ours:
            least = self.shift * (negligible * self.row_weights).min() if self.tolerance.follows_variation else 0.0
            self.ksp.setTolerances(rtol=self.accuracy, atol=max(min(least, self.source.norm() / 2), 1e-290))
        self.errors.call(self.ksp.solve, self.source, self.solution)
        self.iterations = self.ksp.getIterationNumber()
        self.has_converged = self.ksp.getConvergedReason() > 0
        solution = np.array(self.solution.array_r)
        if self.ksp.getResidualNorm() == 0:  # as FGMRES also reports if the matrix is singular
            comm = self.system.comm
            self.has_converged = norm(comm, self.weights * (self.apply(solution) - right)) <= 0.1 * self.source.norm()
        return solution

    def damped(self, change: Array) -> Array:
        """What an implicit stage leaves of a change."""
        return self.solve(self.shift * self.system.mass * change)

    def destroy(self) -> None:
        """An object with a Python context must not be left to PETSc, which would free it after Python has ended."""
        self.preconditioner.solvers.destroy()
        self.ksp.destroy()
