"""Krylov's method on operators that are functions of local arrays: for one field, or with PETSc's Schur field split
for a velocity and a pressure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..parallel.world import Comm, PETSc, say
from .callbacks import DeferredErrors, Shell, shell_matrix
from .options import defaults, given_options

Function = Callable[[Array], Array]
MOST_ITERATIONS = 200
REMEMBERED = 40  # solutions with one matrix


@dataclass
class BlockSystem:
    """The `product` with all of it, and its `blocks` [row][column] if it has two fields. `inverses` are approximate
    ones, of the first field's block and of its Schur complement. `factored` makes a stronger one of the whole."""

    product: Function
    inverses: list[Function]
    blocks: list[list[Function]] | None = None
    factored: Callable[[], Function] | None = None


class FieldSplit:
    """For fields of these local `sizes`. Its options have the prefix "stokes_" if there are two, and else "vector_".

    If it `remembers`, it starts from the best combination of earlier solutions (Fischer, CMAME 1998). If the split
    fails, it changes to the system's factors for good, and says so.
    """

    def __init__(self, comm: Comm, sizes: list[int], system: BlockSystem, remembers: bool) -> None:
        self.comm = comm
        self.system = system
        self.errors = DeferredErrors(comm)
        self.handles: list[Any] = []
        self.counts = {"setups": 0, "solves": 0, "iterations": 0}
        self.has_converged = True
        self.factors: Function | None = None
        self.matrix = self._matrix(sum(sizes), sum(sizes), lambda x: self.system.product(x))
        self.source, self.solution = self.matrix.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.handles += [self.ksp, self.source, self.solution]
        prefix = "stokes_" if len(sizes) > 1 else "vector_"
        self.ksp.setOptionsPrefix(prefix)
        self.tolerance_is_ours = not given_options(f"{prefix}ksp_rtol", f"{prefix}ksp_atol")
        self.method_is_ours = not given_options(f"{prefix}pc_", f"{prefix}ksp_type", f"{prefix}ksp_max_it")
        ours: dict[str, Any] = {
            "ksp_type": "fgmres",
            "ksp_max_it": MOST_ITERATIONS,
            "ksp_gmres_restart": MOST_ITERATIONS,
        }
        if remembers:
            ours |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"1,{REMEMBERED}"}
        if len(sizes) > 1:
            ours |= self._split(sizes)
        else:
            self.ksp.setOperators(self.matrix)
            self._precondition(self.ksp, self._inverse(0))
        with defaults(**{prefix + name: value for name, value in ours.items()}):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        for number, inner in enumerate(self.ksp.getPC().getFieldSplitSubKSP() if len(sizes) > 1 else ()):
            self._precondition(inner, self._inverse(number))
            self.handles.append(inner)

    def _split(self, sizes: list[int]) -> dict[str, Any]:
        """Returns its default options."""

        def block(row: int, column: int) -> PETSc.Mat:
            return self._matrix(sizes[row], sizes[column], lambda x: self.system.blocks[row][column](x))  # type: ignore[index]

        nest = PETSc.Mat().createNest([[block(row, column) for column in range(2)] for row in range(2)], comm=self.comm)
        self.ksp.setOperators(self.matrix, nest)
        split = self.ksp.getPC()
        split.setType("fieldsplit")
        split.setFieldSplitIS(*zip(("velocity", "pressure"), nest.getNestISs()[0], strict=True))
        self.handles += [split, nest]
        options = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
        for name in ("velocity", "pressure"):
            options |= {f"fieldsplit_{name}_ksp_type": "preonly", f"fieldsplit_{name}_pc_type": "none"}
        return options

    def _inverse(self, number: int) -> Function:
        return lambda right: self.system.inverses[number](right)

    def _precondition(self, ksp: Any, inverse: Function) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(self.errors, inverse))

    def _matrix(self, rows: int, columns: int, function: Function) -> PETSc.Mat:
        matrix = shell_matrix(self.errors, rows, function, columns)
        self.handles.append(matrix)
        return matrix

    def use(self, system: BlockSystem) -> None:
        if system is not self.system:
            self.system = system
            self.counts["setups"] += 1
            self.matrix.assemble()  # tells PETSc that it is another
            if self.factors and system.factored:
                self.factors = system.factored()

    def __call__(self, right: Array, rtol: float, atol: float) -> Array:
        """The velocity's entries come first."""
        self.source.setArray(right)
        if self.tolerance_is_ours:
            self.ksp.setTolerances(rtol=rtol, atol=max(min(atol, self.source.norm() / 2), 1e-290))
        self.errors.call(self.ksp.solve, self.source, self.solution)
        self.counts["solves"] += 1
        self.counts["iterations"] += self.ksp.getIterationNumber()
        self.has_converged = self.ksp.getConvergedReason() > 0
        is_slow = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        if is_slow and self.system.factored and self.method_is_ours and not self.factors:
            say(self.comm, "the pressure's field split is too slow on these nodes; changing to direct factors")
            self.factors = self.system.factored()
            self._precondition(self.ksp, lambda right: self.factors(right))  # type: ignore[misc]
            return self(right, rtol, atol)
        return np.array(self.solution.array_r)

    @property
    def description(self) -> str:
        is_split = self.system.blocks and not self.factors
        return f"{self.ksp.getType()}, {'fieldsplit' if is_split else 'linear elements'}"

    def destroy(self) -> None:
        for held in self.handles:
            held.destroy()
