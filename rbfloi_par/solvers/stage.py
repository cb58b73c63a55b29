"""Solving (shift − J) x = r at an implicit stage, where J is the Jacobian of the implicit terms."""

from typing import Any

import numpy as np
import scipy.sparse

from .._types import Array
from ..equations.cahn_hilliard import PhaseFlux
from ..equations.terms import Diffusion, Forcing, Reaction
from ..operators import Operators
from ..operators.matrices import Mat, Shell, shell_matrix, to_petsc, to_scipy
from ..operators.rungs import cotangent_laplacian
from ..parallel.indices import check_index_range
from ..parallel.sparse import Rows, scale_rows
from ..parallel.world import PETSc, largest, reduce
from .linear import LinearSolver, ShiftedSolver, mean_diagonal
from .system import System


class StageSolver:
    """Inverts the diffusion and reaction terms exactly. With other implicit terms, that preconditions FGMRES."""

    def __init__(self, ops: Operators, system: System, fields: int, tolerance: float, solves: float) -> None:
        self.ops, self.comm, self.system, self.shape = ops, ops.surface.comm, system, (fields, len(ops.surface.ids))
        terms = [term for term in system.implicit_terms if not isinstance(term, Forcing)]
        self.reaction = next((term for term in terms if isinstance(term, Reaction)), None)
        self.diffusion = next((term.coefficients for term in terms if isinstance(term, Diffusion)), [0.0] * fields)
        self.phase = next((term for term in terms if isinstance(term, PhaseFlux) and term.stiff), None)
        self.is_formed = self.phase is not None and len(terms) == 1 and self.phase.linear
        self.is_nested = not self.is_formed and not all(isinstance(term, Reaction | Diffusion) for term in terms)
        self.is_linear = self.reaction is None and not self.is_nested
        self.pinned = np.zeros(self.shape, bool) if system.boundary is None else system.boundary.pinned
        self.tolerance, self.expected_solves = (1e-3, 20 * solves) if self.is_nested else (tolerance, solves)
        self.solvers: dict[Any, Any] = {}
        self.shift, self.negligible, self.is_coupled = np.nan, np.zeros(fields), False
        self.outer: Any = self._outer_solver() if self.is_nested else None

    def prepare(self, t: float, state: Array, shift: float, refresh: bool) -> None:
        """A reaction's Jacobian is kept until the shift changes or Newton's method asks to `refresh` it."""
        changed = not abs(shift - self.shift) <= 1e-11 * shift
        self.shift = shift if changed else self.shift
        # Against each field's variation, so that a small signal on a large constant is not lost.
        means = reduce(self.comm, state.sum(axis=1)) / self.ops.surface.size
        variations = np.sqrt(reduce(self.comm, ((state - means[:, None]) ** 2).sum(axis=1)))
        self.negligible = variations * (0.0 if self.is_nested else min(1e-2 * self.tolerance, 1e-10))
        if self.is_nested:
            self.derivative = self.system.implicit_derivative(t, state)
        if self.is_formed and changed:
            self._form_bilaplacian()
        if self.reaction is not None and (changed or refresh):
            jacobian = np.nan_to_num(self.reaction.jacobian(t, state) * ~self.pinned[:, None], posinf=0, neginf=0)
            # Against a large shift a weak reaction needs no matrix: Newton's method converges without it.
            self.is_coupled = largest(self.comm, abs(jacobian).sum(axis=1)) > 0.05 * shift
            if self.is_coupled:
                self._form_coupled(jacobian)

    def solve(self, right: Array) -> Array:
        if self.outer is None:
            return self._invert(right)
        self.source.setArray(right.ravel())
        self.outer.solve(self.source, self.solution)  # Newton's method judges the outcome
        return self.solution.array_r.reshape(self.shape).copy()

    def _invert(self, right: Array) -> Array:
        if self.is_formed:
            return self.solvers["formed"].solve(right[0])[None]
        if self.is_coupled:
            return self.solvers["coupled"].solve(right.T.ravel(), self.negligible.min()).reshape(self.shape[::-1]).T
        if self.phase is not None:
            # shift + νγL² is within a factor 2 of (√shift − √(νγ) L)², at the sparsity of L.
            stiffness = self.phase.mobility * self.phase.gamma
            solver = self._shifted("phase", None, (self.shift / stiffness) ** 0.5)
            return solver(solver(right[0]))[None] / stiffness
        solution = right / self.shift
        for field, coefficient in enumerate(self.diffusion):
            if coefficient:
                is_pinned = (
                    self.system.boundary is not None and self.system.boundary.names[field] in self.system.boundary.given
                )
                pinned = self.pinned[field]
                solver = self._shifted(
                    (coefficient, is_pinned), pinned if is_pinned else None, self.shift / coefficient
                )
                solution[field] = solver(
                    np.where(pinned, solution[field], right[field] / coefficient), self.negligible[field]
                )
        return solution

    def _shifted(self, key: Any, pinned: Array | None, shift: float) -> ShiftedSolver:
        """Fields with one coefficient share a solver."""
        if key not in self.solvers:
            self.solvers[key] = ShiftedSolver(self.ops, pinned, self.tolerance, self.expected_solves)
        self.solvers[key].prepare(shift)
        return self.solvers[key]

    def _general(self, key: str) -> LinearSolver:
        return self.solvers.setdefault(key, LinearSolver(self.comm, self.tolerance, self.expected_solves))

    def _form_bilaplacian(self) -> None:
        assert self.phase is not None
        laplacian = self.ops.laplacian
        matrix = laplacian.matMult(laplacian)
        matrix.scale(self.phase.mobility * self.phase.gamma)
        matrix.axpy(self.phase.mobility, laplacian)
        matrix.shift(self.shift)
        self._general("formed").set_matrix(matrix, matrix.copy, -1.0)

    def _form_coupled(self, jacobian: Array) -> None:
        """One matrix with each node's fields side by side."""
        (fields, count), layout = self.shape, self.ops.surface._layout
        check_index_range(self.comm, fields * layout.size, fields * count * (self.ops._method.size + fields))
        blocks = self.shift * np.eye(fields) - jacobian.transpose(2, 0, 1)
        columns = np.broadcast_to(fields * layout.rows[:, None, None] + np.arange(fields), blocks.shape)
        shape = fields * count, fields * layout.size
        local = Rows((blocks.ravel(), columns.ravel(), np.arange(shape[0] + 1) * fields), shape=shape)

        def assemble(laplacian: Rows) -> Mat:
            spread = Rows(scipy.sparse.kron(laplacian, Rows(np.diag(self.diffusion)), format="csr"))
            return to_petsc(self.comm, local - scale_rows(spread, 1.0 - self.pinned.T.ravel()))

        stiffness = max(self.diffusion) * mean_diagonal(self.ops) / self.shift
        self._general("coupled").set_matrix(
            assemble(to_scipy(self.ops.laplacian)),
            lambda: assemble(cotangent_laplacian(self.ops.surface._mesh)),
            stiffness,
        )

    def _outer_solver(self) -> Any:
        def apply(change: Array) -> Array:
            return self.shift * change - self.derivative(change.reshape(self.shape)).ravel()

        matrix = shell_matrix(self.comm, self.shape[0] * self.shape[1], apply)
        self.source, self.solution = matrix.createVecs()
        outer = PETSc.KSP().create(self.comm)
        outer.setOptionsPrefix("outer_")
        outer.setOperators(matrix)
        outer.setType("fgmres")
        outer.setTolerances(rtol=1e-3, atol=1e-290, max_it=150)
        outer.getPC().setType("python")
        outer.getPC().setPythonContext(Shell(lambda right: self._invert(right.reshape(self.shape)).ravel()))
        outer.setFromOptions()
        return outer

    def statistics(self) -> dict[str, Any]:
        solvers = [solver for solver in self.solvers.values() if solver.ksp is not None]
        counts = {f"linear_{key}": sum(s.counts[key] for s in solvers) for key in ("setups", "solves", "iterations")}
        return counts | {"linear_solver": "; ".join(sorted({solver.description for solver in solvers}))}

    def destroy(self) -> None:
        for solver in [*self.solvers.values(), *filter(None, [self.outer])]:
            solver.destroy()
