"""Linear solvers, and the choice between them.

direct  MUMPS or SuperLU_dist. Worth its set-up when a small system is solved many times.
ilu     GMRES with ILU(0) on each rank. Cheapest when the shift dominates, as in short time steps.
amg     GMRES with multigrid on the cotangent Laplacian of the same nodes. Its iterations do not grow with N.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, PetscFailure, StepFailure
from .._types import Array
from ..parallel.phases import phase
from ..parallel.world import Comm, PETSc, count, say
from .matrices import Mat
from .options import defaults, has_package, option, reason_name

MILD = 40.0  # the mean diagonal of −DL over the shift, up to which ILU beats multigrid
SMALL = 2_500  # solved directly even if each rank must factor its own copy
TINY = 500  # and even if the step, and so the matrix, keeps changing
LARGEST_DIRECT = 300_000
_MULTIGRID = ("hypre", "gamg", "ml")


def direct_package(comm: Comm) -> str | None:
    packages = [name for name in ("mumps", "superlu_dist") if has_package(name)]
    return packages[0] if packages else "petsc" if comm.size == 1 else None


def choose_method(size: int, stiffness: float, solves: float) -> str:
    """By measured cost; `solves` is the number expected of one matrix."""
    if stiffness < 0 or size <= (TINY if stiffness <= MILD and 1 < solves <= 10 else SMALL):
        return "direct"
    if stiffness <= MILD:
        return "ilu"
    return "direct" if solves >= 10 and size <= LARGEST_DIRECT // 3 else "amg"


def mean_diagonal(matrix: Mat) -> float:
    diagonal = matrix.getDiagonal()
    mean = diagonal.norm(PETSc.NormType.N1) / diagonal.getSize()
    diagonal.destroy()
    return float(mean)


class LinearSolver:
    """A KSP that takes the user's options, and tries a stronger method if a default one fails."""

    def __init__(self, comm: Comm, tolerance: float, solves: float, prefix: str = "") -> None:
        self.prefix, self.tolerance_is_ours = (
            prefix,
            not any(option(prefix + name) for name in ("ksp_atol", "ksp_rtol", "pc_type", "ksp_type")),
        )
        self.comm, self.tolerance, self.expected_solves = comm, tolerance, solves
        self.ksp: Any = None
        self.source: Any = None
        self.solution: Any = None
        self.matrix: Mat = None
        self.low_order: Mat = None
        self.method, self.failed = "", set[str]()
        self.counts = {"setups": 0, "solves": 0, "iterations": 0}

    def set_matrix(self, matrix: Mat, make_low_order: Callable[[], Mat], stiffness: float) -> None:
        if self.matrix is not None and self.matrix is not matrix:
            self.destroy()
        self.matrix, self.make_low_order = matrix, make_low_order
        size = matrix.getSize()[0]
        method = choose_method(size, stiffness, self.expected_solves)
        if method == "direct" and direct_package(self.comm) is None and stiffness >= 0 and size > SMALL:
            method = "amg"
        if given := self._option("pc_type"):
            method = "amg" if given in _MULTIGRID else "direct" if given in ("lu", "cholesky", "redundant") else "ilu"
        elif self._option("ksp_type") == "preonly" or self._option("pc_factor_mat_solver_type"):
            method = "direct"
        elif self._option("ksp_type") and method == "direct":
            method = "ilu" if 0 <= stiffness <= MILD else "amg"
        self._set_up(self._fallback() or method if method in self.failed else method)

    def _option(self, name: str) -> str | None:
        return option(self.prefix + name)

    def _defaults(self, method: str) -> dict[str, Any]:
        krylov = {"ksp_type": "gmres", "ksp_rtol": self.tolerance, "ksp_max_it": 400, "ksp_gmres_restart": 40}
        if method == "ilu":
            # Overlap keeps the iterations near one rank's, at the price of a copy of the matrix.
            overlaps = self.comm.size > 1 and self.matrix.getSize()[0] <= 200_000 * self.comm.size
            return (
                krylov
                | {"pc_type": "asm" if overlaps else "bjacobi"}
                | ({"ksp_max_it": 5000} if self._option("pc_type") else {})
            )
        if method == "amg" and has_package("hypre"):
            return krylov | {"pc_type": "hypre", "pc_hypre_boomeramg_relax_type_all": "l1scaled-SOR/Jacobi"}
        if method == "amg":
            return krylov | {"pc_type": "gamg", "pc_gamg_threshold": 0.05, "pc_gamg_agg_nsmooths": 1}
        if (package := direct_package(self.comm)) is None:
            return krylov | {
                "ksp_type": "preonly",
                "pc_type": "redundant",
                "redundant_pc_factor_mat_ordering_type": "nd",
            }
        direct = krylov | {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
        return direct | ({"pc_factor_mat_ordering_type": "nd"} if package == "petsc" else {"mat_mumps_icntl_14": 50})

    def _set_up(self, method: str) -> None:
        with phase("solver set-up"):
            if self.low_order is not None:
                self.low_order.destroy()
            self.low_order = self.make_low_order() if method == "amg" else None
            fresh = self.ksp is None or method != self.method or method == "amg"
            if fresh:
                for held in (self.ksp, self.source, self.solution) if self.ksp is not None else ():
                    held.destroy()
                self.ksp, self.method = PETSc.KSP().create(self.comm), method
                self.ksp.setOptionsPrefix(self.prefix)
                self.source, self.solution = self.matrix.createVecs()
            self.ksp.setOperators(self.matrix, self.low_order or self.matrix)
            try:
                with defaults(**{self.prefix + name: value for name, value in self._defaults(method).items()}):
                    if fresh:
                        self.ksp.setFromOptions()
                    self.ksp.setUp()
            except PETSc.Error as error:
                raise PetscFailure(f"PETSc could not set up the linear solver; check its options.\n{error}") from None
            if self.ksp.getType() == "preonly" and method != "direct":
                raise InputError("-ksp_type preonly solves nothing unless the preconditioner is a direct solver")
            self.counts["setups"] += 1

    def _fallback(self) -> str | None:
        stronger = ["amg", *(["direct"] if self.matrix.getSize()[0] <= LARGEST_DIRECT else [])]
        return next((method for method in stronger if method not in self.failed), None)

    def solve(self, right: Array, negligible: float = 0.0) -> Array:
        """`negligible` is a norm of the error at which iterating may stop."""
        if count(self.comm, ~np.isfinite(right)):
            raise StepFailure("the solution is no longer finite")
        self.source.setArray(right)
        if self.tolerance_is_ours:
            self.ksp.setTolerances(atol=max(negligible, 1e-290))
        self.ksp.solve(self.source, self.solution)
        self.counts["solves"] += 1
        self.counts["iterations"] += self.ksp.getIterationNumber()
        if self.ksp.getConvergedReason() > 0:
            return self.solution.array_r.copy()
        failure = f"the linear solver ({self.description}) failed with {reason_name(self.ksp)}"
        self.failed.add(self.method)
        if any(map(self._option, ("pc_type", "ksp_type", "ksp_max_it"))) or (method := self._fallback()) is None:
            raise PetscFailure(f"{failure}; try other -ksp_type and -pc_type options")
        say(self.comm, f"{failure}; changing to {method}")
        self._set_up(method)
        return self.solve(right, negligible)

    @property
    def description(self) -> str:
        return f"{self.ksp.getType()}, {self.ksp.getPC().getType()}"

    def destroy(self) -> None:
        """Collective, so it is not left to the garbage collector."""
        for held in (self.ksp, self.matrix, self.low_order, self.source, self.solution):
            if held is not None:
                held.destroy()
        self.ksp = self.matrix = self.low_order = self.source = self.solution = None


def pin_rows(matrix: Mat, rows: Array, value: float) -> Mat:
    """Replace these global rows by `value` on the diagonal."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.zeroRows(rows.astype(PETSc.IntType), value)
    return matrix


class ShiftedSolver(LinearSolver):
    """Solves (shift − A) x = b, where `low_order` makes a sparser matrix like A. At `pinned` nodes x = b instead."""

    def __init__(
        self, operator: Mat, low_order: Callable[[], Mat], pinned: Array | None, tolerance: float, solves: float
    ) -> None:
        super().__init__(operator.getComm().tompi4py(), tolerance, solves)
        self.operator, self.low_order_operator, self.pinned = operator, low_order, pinned
        self.shift, self.diagonal = np.nan, mean_diagonal(operator)
        self.extra: Array | None = None
        self.owns_operator = self.needs_direct = False

    def prepare(self, shift: float, extra: Array | None = None) -> None:
        """`extra` adds to the shift, node by node."""
        # TS asks again at every stage, with shifts that differ in the last bits.
        if abs(shift - self.shift) <= 1e-11 * abs(shift) and extra is self.extra:
            return
        self.shift, self.extra = shift, extra
        if self.matrix is None:
            self.matrix = self.operator.copy()
        else:
            self.operator.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        is_indefinite = self.needs_direct and self.matrix.getSize()[0] <= LARGEST_DIRECT
        stiffness = -1.0 if is_indefinite else self.diagonal / shift if shift else np.inf
        self.set_matrix(self._shifted(self.matrix), lambda: self._shifted(self.low_order_operator()), stiffness)

    def _shifted(self, matrix: Mat) -> Mat:
        matrix.scale(-1.0)
        diagonal = matrix.createVecLeft()
        diagonal.setArray(np.full(diagonal.getLocalSize(), self.shift) + (0 if self.extra is None else self.extra))
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        if self.pinned is not None:
            pin_rows(
                matrix, matrix.getOwnershipRange()[0] + np.flatnonzero(self.pinned), self.diagonal + abs(self.shift)
            )
        return matrix

    def destroy(self) -> None:
        super().destroy()
        if self.owns_operator:
            self.operator.destroy()

    def __call__(self, right: Array, negligible: float = 0.0) -> Array:
        if self.pinned is not None:
            right = np.where(self.pinned, (self.diagonal + abs(self.shift)) * right, right)
        return self.solve(right, negligible)
