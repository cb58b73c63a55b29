"""Solving (shift − A) x = b, and the choice of a method.

direct      LU factors. They are worth their cost if a small system is solved many times.
polynomial  GMRES, with Chebyshev's iteration on linear elements for the same nodes. It needs no set-up, and is the same
            on any number of ranks. Its cost grows as the root of the stiffness.
amg         GMRES, with multigrid on those elements. Its iterations do not grow with N.
given       the user's own preconditioner, on the true matrix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, PetscFailure, StepFailure
from .._types import Array
from ..parallel.phases import phase
from ..parallel.world import Comm, PETSc, reduce, say
from .callbacks import DeferredErrors, shell_matrix
from .grouped import Grouped
from .matrices import Mat, Product, to_scipy, vector_of
from .options import defaults, given_options, has_package, option, reason_name
from .polynomial import jacobi_bound, use_chebyshev

# Stiffness is the mean diagonal of −A over the shift.
STIFFEST = 1500.0  # for the polynomial
SMALL = 2_500  # solved directly even if each rank must factor its own copy
TINY = 800  # up to which PETSc's own factors are the quickest, unless they serve only once
SHORT_ROWS = 10  # entries, below which they are too, over many solves
MANY_SOLVES = 30  # with one matrix, which outweigh the cost of its factors
WORTH_INVERTING = 100  # solves with one tiny matrix, after which a product with its dense inverse takes their place
LARGEST_DIRECT = 300_000
ROUGHLY = 0.07  # of the residual, which a solver that stands in for another may leave
EXACTLY = 1e-10  # of the residual, which is left of a block that must be exact but has no factors
STALE = 0.3  # the change of the shift up to which a preconditioner is kept
# hypre's usual coarse levels are denser than they need be. An exchange ties fields together as edges tie nodes.
_LEVELS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 3, "keeptranspose": 1}
_IN_SPACE = {"P_max": 4, "numfunctions": 1}
# Within GMRES one sweep each way is enough, since linear elements differ from the true rows by more than it leaves.
_LIGHT = {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel", "no_CF": 1}
_THOROUGH = {"relax_type_all": "l1scaled-SOR/Jacobi"}
_MULTIGRID = ("hypre", "gamg", "ml")


@dataclass(frozen=True)
class Block:
    """The matrix A, with `width` unknowns a node. Its products need no assembly. `matrix` and `low_order`, which is
    sparser, make new matrices. `diagonal` is the mean modulus of its diagonal."""

    comm: Comm
    count: int
    apply: Callable[[Array], Array]
    matrix: Callable[[], Mat]
    low_order: Callable[[], Mat]
    diagonal: float
    width: int = 1
    is_indefinite: bool = False
    masses: Array | None = None  # by which its rows become symmetric; among uneven nodes multigrid needs that
    is_in_space: bool = False  # and not on a surface
    is_stand_in: bool = False  # for another operator, so that a rough solve does as well as an exact one
    must_be_exact: bool = False  # even in a preconditioner, since the errors of its solves are magnified

    @classmethod
    def of(cls, matrix: Mat | Grouped, low_order: Callable[[], Mat]) -> "Block":
        if isinstance(matrix, Grouped):
            layout = matrix.layout
            diagonal = float(reduce(layout.comm, abs(matrix.diagonal).sum())) / layout.size
            return cls(layout.comm, layout.count, matrix, matrix.to_petsc, low_order, diagonal)
        comm = matrix.getComm().tompi4py()
        return cls(comm, matrix.getLocalSize()[0], Product(matrix), matrix.copy, low_order, mean_diagonal(matrix))


def direct_package(comm: Comm, size: int, row_length: float = math.inf, solves: float = math.inf) -> str | None:
    is_quickest = (size <= TINY and solves > 1) or (row_length < SHORT_ROWS and solves > MANY_SOLVES)
    packages = ["petsc"] if comm.size == 1 and is_quickest else []
    packages += [name for name in ("mumps", "superlu_dist") if has_package(name)]
    return packages[0] if packages else "petsc" if comm.size == 1 else None


def can_factorise(comm: Comm, size: int) -> bool:
    return size <= (LARGEST_DIRECT if direct_package(comm, size) else SMALL)


def choose_method(size: int, stiffness: float, solves: float) -> str:
    """By measured cost; `solves` is the number expected of one matrix."""
    if size <= SMALL and (solves > MANY_SOLVES or not 0 <= stiffness <= STIFFEST / 5):
        return "direct"
    if 0 <= stiffness <= STIFFEST:
        return "polynomial"
    return "direct" if stiffness < 0 or (solves >= 10 and size <= LARGEST_DIRECT // 3) else "amg"


def mean_diagonal(matrix: Mat) -> float:
    diagonal = matrix.getDiagonal()
    mean = diagonal.norm(PETSc.NormType.N1) / diagonal.getSize()
    diagonal.destroy()
    return float(mean)


class ShiftedSolver:
    """At `pinned` nodes x = b instead. It takes the user's options, and tries a stronger method if its own fails.

    If it `only_preconditions`, the polynomial is applied once, with no iteration round it.
    """

    def __init__(
        self,
        block: Block,
        pinned: Array | None,
        tolerance: float,
        solves: float,
        prefix: str = "",
        only_preconditions: bool = False,
    ) -> None:
        self.block = block
        self.comm = block.comm
        self.size = int(reduce(self.comm, block.count))
        self.pinned = pinned
        self.tolerance = min(tolerance, EXACTLY) if block.must_be_exact else tolerance
        self.expected_solves = solves
        self.prefix = prefix
        self.given = {name[len(prefix) :] for name in given_options(f"{prefix}ksp_", f"{prefix}pc_")}
        self.tolerance_is_ours = self.given.isdisjoint(("ksp_atol", "ksp_rtol", "pc_type", "ksp_type"))
        may_be_rough = self.tolerance_is_ours and "ksp_max_it" not in self.given and not block.must_be_exact
        self.only_preconditions = only_preconditions and may_be_rough
        self.errors = DeferredErrors(self.comm)
        self.ksp: Any = None
        self.owned: list[Any] = []  # by the present KSP
        self.method = ""
        self.failed = set[str]()
        self.counts = {"setups": 0, "solves": 0, "iterations": 0}
        self.shift = self.set_up_at = math.nan
        self.extra: Array | None = None

    def prepare(self, shift: float, extra: Array | None = None) -> None:
        """`extra` adds to the shift, node by node."""
        # TS asks again at every stage, with shifts that differ in the last bits.
        within = STALE if self.method == "polynomial" and not self.only_preconditions else 1e-11
        is_kept = abs(shift - self.set_up_at) <= within * abs(shift) and extra is self.extra
        self.shift = shift
        self.extra = extra
        self.shifts = shift if extra is None else shift + extra
        if not is_kept:
            method = self._method()
            self._set_up(self._fallback() or method if method in self.failed else method)

    @property
    def stiffness(self) -> float:
        return self.block.diagonal / self.shift if self.shift else math.inf

    def _method(self) -> str:
        if given := self._option("pc_type"):
            return "amg" if given in _MULTIGRID else "direct" if given in ("lu", "cholesky", "redundant") else "given"
        if self._option("ksp_type") == "preonly" or "pc_factor_mat_solver_type" in self.given:
            return "direct"
        if any(name.startswith("pc_") for name in self.given) and 0 <= self.stiffness <= STIFFEST:
            return "given"
        method = choose_method(self.size, self.stiffness, self.expected_solves)
        if self.block.is_indefinite or self.block.must_be_exact:
            return "direct" if can_factorise(self.comm, self.size) else "amg"
        lacks_factors = direct_package(self.comm, self.size) is None and self.stiffness >= 0 and self.size > SMALL
        if method == "direct" and (lacks_factors or "ksp_type" in self.given):
            return "polynomial" if 0 <= self.stiffness <= STIFFEST else "amg"
        return method

    def _option(self, name: str) -> str | None:
        return option(self.prefix + name) if name in self.given else None

    def _defaults(self, method: str) -> dict[str, Any]:
        krylov = {"ksp_type": "gmres", "ksp_rtol": self.tolerance, "ksp_max_it": 400, "ksp_gmres_restart": 40}
        if method == "polynomial":
            return krylov | {"ksp_type": "preonly" if self.only_preconditions else "fgmres", "pc_type": "ksp"}
        if method == "given":
            return krylov | {"pc_type": "ilu" if self.comm.size == 1 else "asm", "ksp_max_it": 5000}
        if method == "amg" and has_package("hypre") and not self.matrix.getNearNullSpace():
            krylov |= {"ksp_type": "preonly"} if self.is_rough else {}
            levels = _LEVELS | (_THOROUGH if self.is_rough or self.block.is_in_space else _LIGHT)
            levels |= _IN_SPACE if self.block.is_in_space else {}
            return krylov | {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{name}": v for name, v in levels.items()}
        if method == "amg":
            # One cycle of aggregation leaves a rough residual that grows with N, and so would the outer iterations.
            krylov |= {"ksp_pc_side": "right", "ksp_rtol": ROUGHLY, "ksp_max_it": 10} if self.is_rough else {}
            return krylov | {"pc_type": "gamg", "pc_gamg_threshold": 0.05, "pc_gamg_agg_nsmooths": 1}
        direct = krylov | {"ksp_type": "preonly"}
        row_length = self.matrix.getInfo()["nz_used"] / self.size
        if (package := direct_package(self.comm, self.size, row_length, self.expected_solves)) is None:
            return direct | {"pc_type": "redundant", "redundant_pc_factor_mat_ordering_type": "nd"}
        direct |= {"pc_type": "lu", "pc_factor_mat_solver_type": package}
        ordering = {"pc_factor_mat_ordering_type": "rcm" if self.size <= SMALL else "nd"}
        return direct | (ordering if package == "petsc" else {"mat_mumps_icntl_14": 50})

    def _set_up(self, method: str) -> None:
        with phase("solver set-up"):
            try:
                if method == self.method != "amg":
                    self._shift_matrix()
                    self._finish_set_up()
                else:
                    self._create(method)
            except PETSc.Error as error:
                raise PetscFailure(f"PETSc could not set up the linear solver; check its options.\n{error}") from None
            if self.ksp.getType() == "preonly" and method in ("amg", "given") and not self.is_rough:
                raise InputError("-ksp_type preonly solves nothing unless the preconditioner is a direct solver")
            self.set_up_at = self.shift
            self.inverse: Array | None = None
            self.solves_before = self.counts["solves"]
            self.counts["setups"] += 1

    def _create(self, method: str) -> None:
        self.destroy()
        self.method = method
        is_low_order = method in ("polynomial", "amg")
        self.matrix = self.block.low_order() if is_low_order else self.block.matrix()
        self.bound = jacobi_bound(self.matrix, self.block.width) if method == "polynomial" else math.nan
        self.masses = self.block.masses if method == "amg" else None
        self.matrix.scale(-1.0)
        self.unshifted = self.matrix.getDiagonal()
        if self.masses is not None:
            self.matrix.diagonalScale(vector_of(self.comm, self.masses))
        if self.pinned is not None:
            self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(self.pinned)
            self.matrix.zeroRows(rows.astype(PETSc.IntType), 1.0)
        self.source, self.solution = self.matrix.createVecs()
        self.ksp = PETSc.KSP().create(self.comm)
        true = shell_matrix(self.errors, self.block.count, self._apply) if is_low_order else self.matrix
        self.owned = [self.ksp, true, self.matrix, self.unshifted, self.source, self.solution]
        self._shift_matrix()
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(true, self.matrix)
        with defaults(**{self.prefix + name: value for name, value in self._defaults(method).items()}):
            self.ksp.setFromOptions()
            self._finish_set_up()

    def _finish_set_up(self) -> None:
        if self.method == "polynomial":
            use_chebyshev(self.ksp.getPC().getKSP(), self.stiffness, self.bound, self.block.width)
        self.ksp.setUp()

    def _shift_matrix(self) -> None:
        diagonal = self.unshifted.array_r + self.shifts
        diagonal = diagonal if self.pinned is None else np.where(self.pinned, self._pinned_size, diagonal)
        self.source.setArray(self._weighed(diagonal))
        self.matrix.setDiagonal(self.source)

    @property
    def _pinned_size(self) -> float:
        return self.block.diagonal or 1.0

    def _apply(self, values: Array) -> Array:
        values = values.copy()  # PETSc's is read-only, for which kernels would be compiled again
        result = self.shifts * values - self.block.apply(values)
        return self._weighed(
            result if self.pinned is None else np.where(self.pinned, self._pinned_size * values, result)
        )

    def _weighed(self, values: Array) -> Array:
        return values if self.masses is None else self.masses * values

    def _fallback(self) -> str | None:
        stronger = ["amg"] * (not self.block.is_indefinite) + ["direct"] * (self.size <= LARGEST_DIRECT)
        return next((method for method in stronger if method not in self.failed), None)

    @property
    def is_rough(self) -> bool:
        is_one_cycle = self.method == "amg" and self.block.is_stand_in
        return self.only_preconditions and (self.method == "polynomial" or is_one_cycle)

    def __call__(self, right: Array, negligible: float = 0.0) -> Array:
        """`negligible` is a norm of the error at which iterating may stop."""
        if self.inverse is not None:
            self.counts["solves"] += 1
            self.counts["iterations"] += 1
            return np.asarray(self.inverse.dot(right))
        if self.counts["solves"] == self.solves_before + WORTH_INVERTING:
            self._invert()
        is_rough = self.is_rough
        size = 0.0 if is_rough else math.sqrt(reduce(self.comm, float(right.dot(right))))
        if not math.isfinite(size):
            raise StepFailure("the solution is no longer finite")
        source = right if self.pinned is None else np.where(self.pinned, self._pinned_size * right, right)
        self.source.setArray(self._weighed(source))
        if self.tolerance_is_ours and self.method != "direct" and not is_rough:
            # Under multigrid the norm is of the preconditioned residual, which is like the error. Otherwise one
            # iteration is always made, whose change shows where to restore the mass.
            least = negligible if self.method == "amg" else min(negligible * self.shift, size / 2)
            self.ksp.setTolerances(atol=max(least, 1e-290))
        self.errors.call(self.ksp.solve, self.source, self.solution)
        self.counts["solves"] += 1
        self.counts["iterations"] += self.ksp.getIterationNumber()
        if is_rough or self.ksp.getConvergedReason() > 0:
            return self.solution.array_r.copy()
        failure = f"the linear solver ({self.description}) failed with {reason_name(self.ksp)}"
        self.failed.add(self.method)
        if self.given & {"pc_type", "ksp_type", "ksp_max_it"} or (method := self._fallback()) is None:
            raise PetscFailure(f"{failure}; try other -ksp_type and -pc_type options")
        say(self.comm, f"{failure}; changing to {method}")
        self._set_up(method)
        return self(right, negligible)

    def _invert(self) -> None:
        """Tiny factors are nearly dense, and substitution takes four times as long as a product."""
        is_tiny = self.comm.size == 1 and self.size <= TINY
        if is_tiny and self.method == "direct" and not self.given and 0 <= self.stiffness <= STIFFEST:
            self.inverse = np.linalg.inv(to_scipy(self.matrix).toarray())
            if self.pinned is not None:
                self.inverse[:, self.pinned] *= self._pinned_size

    @property
    def description(self) -> str:
        preconditioner = self.ksp.getPC().getType()
        return f"{self.ksp.getType()}, {'chebyshev' if self.method == 'polynomial' else preconditioner}"

    def destroy(self) -> None:
        """Collective, so it is not left to the garbage collector."""
        for held in self.owned:
            held.destroy()
        self.owned = []
        self.ksp = None
        self.method = ""
        self.set_up_at = math.nan
