"""Newton's method for shift · M (x − base) = F(t, x), by PETSc's SNES.

Every implicit stage is such an equation. So is a steady state, with a small shift, and a constraint, with a large one.
"""

import math
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from .._errors import InputError, SolverError, StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.system import System
from ..linear.callbacks import DeferredErrors, Shell, shell_matrix
from ..linear.matrices import Vec, vector_of
from ..linear.options import defaults, given_options, reason_name, unread
from ..parallel.world import PETSc
from .conservation import mean_correction
from .shifted_system import ROUGHLY, ShiftedSystem
from .tolerance import Tolerance

CONVERGED = 0.02  # of the tolerance: the error that may be left
SLOW = 0.1  # the ratio of successive residuals above which the Jacobian is renewed
LINEAR = 1e-7  # of the fields: an update so small needs no line search
_READ_LATER = ("-snes_view", "-snes_converged_reason")


class Renewal(IntEnum):
    """What the next linear solve makes afresh. The blocks come with a new Jacobian."""

    NOTHING = 0
    JACOBIAN = 1
    BLOCKS = 2


class Function(Protocol):
    def rate(self, t: float, state: Array) -> Array: ...
    def jacobian(self, t: float, state: Array) -> Jacobian: ...


class Newton:
    """The Jacobian is kept from solve to solve until the iteration slows, and its blocks until Krylov's method does.

    If it `is_patient`, no shorter step stands ready. With a `line_search` the first guess may be far off.
    """

    def __init__(
        self, system: System, tolerance: Tolerance, solves: float, is_patient: bool, line_search: bool = False
    ) -> None:
        self.system = system
        self.tolerance = tolerance
        self.is_patient = is_patient
        self.line_search = line_search
        self.function: Function = system
        self.accuracy = ROUGHLY
        self.steps = 0
        self.linearised_at = math.nan
        self.errors = DeferredErrors(system.comm)
        self.linear = ShiftedSystem(system, tolerance, solves, 150 if is_patient else 30)
        self.forget()
        self.state = np.zeros(len(system.mass))
        self.vector = vector_of(system.comm, self.state)
        self.weights: Array | float = 1.0  # of the residual, as SNES sees it
        self.matrix = shell_matrix(
            self.errors, len(self.state), lambda change: self.weights * self.linear.apply(change)
        )
        self.snes = PETSc.SNES().create(system.comm)
        self.snes.setFunction(self.errors.zeroing(self._residual), self.vector.duplicate())
        self.snes.setJacobian(
            self.errors(lambda _, x, *matrices: self.linearise(self.t, x.array_r, self.shift)), self.matrix
        )
        self.handles = [self.matrix, self.snes]
        try:
            self.configure(self.snes, self.snes)
        except PETSc.Error as error:
            self.destroy()
            raise InputError(f"PETSc rejected the options of Newton's method.\n{error}") from None
        refused = [name for name in unread("snes_") if not name.startswith(_READ_LATER)]
        refused += [f"-{name}" for name in given_options("snes_mf", "snes_fd")]
        if refused:
            self.destroy()
            raise InputError(f"Newton's method cannot honour PETSc's option {', '.join(refused)}")

    def configure(self, snes: Any, owner: Any) -> None:
        """Make a SNES iterate this way, and have its `owner` read the options. It sees our linear solver as an exact
        preconditioner, so that the user's KSP options reach the solvers inside."""
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("stage_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(self.errors, self._solve_linear))
        self.handles.append(ksp)
        snes.setTolerances(rtol=1e-9, atol=1e-290, stol=0, max_it=40 if self.is_patient else 8)
        if not given_options("snes_rtol", "snes_atol", "snes_stol"):
            give_up = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT
            snes.setConvergenceTest(self.errors(self._has_converged, lambda *_: give_up))
        else:
            snes.setTolerances(stol=CONVERGED * self.tolerance.rtol)
        search: dict[str, Any] = {"max_it": 8} if self.line_search else {"type": "none"}
        if self.line_search and PETSc.Sys.getVersion() < (3, 24):  # which cuts an update of over 1e8, in any units
            search["maxstep"] = 1e300
        prefix = owner.getOptionsPrefix() or ""
        with defaults(**{f"{prefix}snes_linesearch_{name}": value for name, value in search.items()}):
            owner.setFromOptions()
        if snes.getType() == "ksponly":  # nothing corrects its one linear solve
            self.accuracy = 1e-8

    def forget(self) -> None:
        """Start the next solve with a new Jacobian and new blocks."""
        self.jacobian: Jacobian | None = None
        self.renewal = Renewal.BLOCKS
        self.needs_krylov = False
        self.fewest = math.inf  # iterations that a linear solve has taken with the present blocks
        self.update = self.residual = math.inf

    def solve(self, t: float, shift: float, base: Array, guess: Array) -> Array:
        self.t = t
        self.shift = shift
        self.base = base
        self.state[:] = guess
        self.vector.scale(1.0)  # tells PETSc that the array has changed
        self.update = math.inf
        if self.line_search:
            self.linearise(t, guess, shift)
            self.linear.weigh()
            self.weights = self.linear.weights
        try:
            self.errors.call(self.snes.solve, None, self.vector)
        finally:
            self.steps += self.snes.getIterationNumber()
        # At round-off a line search finds no descent, though the update shows that little or nothing is left to do.
        if self._needs_no_search:
            self.state[:] = self.updated
        elif self.snes.getConvergedReason() < 0 and not (self.line_search and self.update < 0.5):
            self.forget()
            raise StepFailure(f"Newton's method failed with {reason_name(self.snes)}")
        return self._with_lost_mass(guess)

    @property
    def _needs_no_search(self) -> bool:
        """Whether the last update is accurate, and too small for any nonlinearity to matter."""
        is_small = self.line_search and self.accuracy < ROUGHLY and self.update * self.tolerance.rtol < LINEAR
        return is_small and not given_options("snes_")  # another method's last solve may be no Newton step

    def _residual(self, _: Any, x: Vec, out: Vec) -> None:
        self.rate = self.function.rate(self.t, x.array_r)
        out.setArray(self.weights * (self.shift * self.system.mass * (x.array_r - self.base) - self.rate))

    def linearise(self, t: float, state: Array, shift: float) -> None:
        """Before each linear solve."""
        linear = self.linear
        renewal = self.renewal
        if renewal and self._by_blocks:
            # Without Krylov's method only new blocks help, and if they are new already, only that method does.
            self.needs_krylov = self.jacobian is linear.factored and self.linearised_at == t
            renewal = Renewal.JACOBIAN if self.needs_krylov else Renewal.BLOCKS
        if not linear.has_shift(shift) or linear.iterations > 1.5 * self.fewest + 2:
            renewal = Renewal.BLOCKS
        if self.jacobian is None or renewal or self.accuracy < ROUGHLY:
            self.jacobian = self.function.jacobian(t, state)
            self.linearised_at = t
        if renew_blocks := renewal == Renewal.BLOCKS:
            self.fewest = math.inf
        self.renewal = Renewal.NOTHING
        self.iterate = state.copy()
        self.iterated_at = t
        # The blocks are then nearly all of it, so a tight tolerance is cheaper by Krylov's method than by Newton's.
        is_cheap = self.is_patient and self.jacobian.is_local
        linear.prepare(self.jacobian, shift, min(self.accuracy, ROUGHLY**2 if is_cheap else 1), renew_blocks)

    @property
    def _by_blocks(self) -> bool:
        """Whether the blocks stand in for a Jacobian whose product is costly."""
        return bool(self.jacobian and self.jacobian.is_costly and not self.needs_krylov and self.accuracy == ROUGHLY)

    def _solve_linear(self, right: Array) -> Array:
        change = self.linear.solve(right / self.weights, self._by_blocks)
        if not self.linear.has_converged and not self.line_search:
            raise StepFailure("the linear solver is too slow at this step")
        self.fewest = min(self.fewest, self.linear.iterations)
        self.updated = self.iterate - change
        self.allowed = self.tolerance.within(self.updated)
        self.update_before = self.update
        self.update = self.tolerance.norm(change, self.allowed) if self.linear.has_converged else math.inf
        self.residual = self._norm(right / self.weights)
        self.row_residuals = self._largest(right / self.weights)
        return change

    def _norm(self, residual: Array) -> float:
        return self.tolerance.norm(residual / self.system.layout.each(self.linear.units), self.allowed)

    def _largest(self, residual: Array) -> Array:
        """In each row, as the change of its field that it would bring in a step."""
        return np.asarray(self.system.layout.largest(residual)[0] / self.linear.units / self.linear.shift)

    def _has_converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if norms[2] == 0:
            return int(reasons.CONVERGED_FNORM_ABS)
        if iteration == 0:
            return 0
        residual = snes.getFunction()[0].array_r / self.weights
        size = self._norm(residual)
        ratio = size / (self.residual or math.inf)
        is_at_round_off = iteration > 2 and (self.update < 0.5 or self._needs_no_search)
        is_slow = ratio > SLOW or iteration > 1
        # An old Jacobian that is too stiff gives small updates, however wrong a field is.
        left = self._largest(residual)
        is_stuck = ((left > self.row_residuals / 2) & (left > self.tolerance.by_row())).any()
        is_doubted = is_stuck and self.linearised_at != self.iterated_at
        if not is_doubted and (is_at_round_off or self._is_close(residual, size, ratio)):
            self.renewal = Renewal(is_slow and self.update > 1)
            return int(reasons.CONVERGED_SNORM_RELATIVE)
        # A Krylov solve with old blocks may leave all but the stiffest part.
        self.renewal = Renewal.BLOCKS if iteration == 2 else Renewal(bool(is_slow or is_doubted))
        growth = min(ratio, self.update / (self.update_before or math.inf))
        is_hopeless = iteration > 2 and self.update > 1 and not growth < (1e3 if self.is_patient else 1)
        return int(reasons.DIVERGED_MAX_IT if is_hopeless or iteration >= snes.getTolerances()[3] else 0)

    def _is_close(self, residual: Array, size: float, ratio: float) -> bool:
        """What is left is about the last update times the ratio of the residuals. But that ratio follows the stiffest
        part, which may hide the error of another, so the blocks must confirm it unless the residual itself is small."""
        rest = 1 / max(1 - ratio, 0.01)
        if not self.update * min(ratio, 1) * rest < CONVERGED:
            return False
        if size / self.linear.shift < CONVERGED or self.update < CONVERGED:
            return True
        return self.tolerance.norm(self.linear.by_blocks(residual), self.allowed) < 5 * CONVERGED

    def _with_lost_mass(self, guess: Array) -> Array:
        """The iteration stops a little short, which must not cost the fields what their equations keep."""
        layout = self.system.layout
        if self.jacobian is None:
            return self.state.copy()
        is_kept = (layout.masses > 0) & ~self.linear.preconditioner.solvers.has_held
        is_kept[[c.row for c in self.jacobian.couplings if not c.keeps_mass and not self.system.moves]] = False
        for vector in layout.vectors:  # whose components keep nothing
            is_kept[vector] = False
        rows = np.flatnonzero(is_kept)
        solution = layout.table(self.state.copy())
        if len(rows):
            rate = layout.table(self.rate)[rows]
            parts = np.concatenate([rate, abs(rate), layout.table(self.base - self.state)[rows]])
            net, gross, lost = layout.means.of([*rows] * 3)(parts).reshape(3, len(rows), -1)
            defects = self.shift * lost + np.where(abs(net) < 1e-11 * gross, 0, net)  # less is round-off
            pointwise = self.jacobian.pointwise
            pointwise = pointwise if pointwise is None or is_kept.all() else pointwise[np.ix_(rows, rows)]
            change = layout.table(self.state - guess)[rows]
            largest = 10 * CONVERGED * self.tolerance.within(self.state).means[rows]
            means = layout.means.of(rows)
            solution[rows] += mean_correction(means, change, defects, self.shift, pointwise, largest)
        return solution.ravel()

    def destroy(self) -> None:
        for held in (*self.handles, self.linear):
            held.destroy()


def solve_constraints(system: System, t: float, state: Array, rtol: float, instant: float) -> None:
    """Bring the algebraic fields into line with the others, by an implicit step of an `instant`."""
    tolerance = Tolerance(system, rtol, follows_variation=False)
    tolerance.update(state.copy())
    newton = Newton(system, tolerance, 3, is_patient=True, line_search=True)
    try:
        solution = newton.solve(t, 1 / instant, state, state)
        jumps = system.layout.largest(system.mass * (solution - state))[0]
        if ((jumps > 1e-3 * tolerance.scales[0]) & (tolerance.scales[0] > 0)).any():
            raise StepFailure("the other fields would have to jump")
        state[:] = np.where(system.mass > 0, state, solution)
    except StepFailure as failure:
        names = [field.name for field in system.layout.rows if not field.mass]
        raise SolverError(
            f"the algebraic fields {names} could not be solved for at t = {t:g}: {failure}. Their equations must "
            "determine them when the other fields are given; if they do, start from a nearer guess"
        ) from None
    finally:
        newton.destroy()
