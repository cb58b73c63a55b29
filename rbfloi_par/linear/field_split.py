"""PETSc's Schur field split for a velocity and a pressure, on blocks that are functions of local arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..parallel.world import Comm, PETSc
from .callbacks import DeferredErrors
from .matrices import Shell
from .options import defaults

PREFIX = "stokes_"
Function = Callable[[Array], Array]


@dataclass
class SaddlePoint:
    """The `blocks` [row][column], and approximate `inverses` of the first and of its Schur complement."""

    blocks: list[list[Function]]
    inverses: list[Function]


class FieldSplit:
    """By default the pressure is found first, and the velocity with its forces. Its `problem` may be replaced."""

    def __init__(self, comm: Comm, sizes: tuple[int, int], problem: SaddlePoint) -> None:
        self.problem = problem
        self.errors = DeferredErrors(comm)
        self.sizes = sizes
        shells = [[self._block(comm, row, column) for column in range(2)] for row in range(2)]
        nest = PETSc.Mat().createNest(shells, comm=comm)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(nest)
        split = self.ksp.getPC()
        split.setType("fieldsplit")
        split.setFieldSplitIS(*zip(("velocity", "pressure"), nest.getNestISs()[0], strict=True))
        ours = {"ksp_type": "preonly", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
        for name in ("velocity", "pressure"):
            ours |= {f"fieldsplit_{name}_ksp_type": "preonly", f"fieldsplit_{name}_pc_type": "none"}
        with defaults(**{PREFIX + name: value for name, value in ours.items()}):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        inner = split.getFieldSplitSubKSP()
        for number, ksp in enumerate(inner):
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._shell(lambda right, number=number: self.problem.inverses[number](right)))
        self.source = PETSc.Vec().createMPI((sum(sizes), PETSc.DETERMINE), comm=comm)
        self.solution = self.source.duplicate()
        self.handles = [*inner, split, self.ksp, nest, *shells[0], *shells[1], self.source, self.solution]

    def _shell(self, function: Callable[..., Array]) -> Shell:
        shell = Shell(function)
        shell.mult = shell.apply = self.errors.zeroing(shell.mult)  # type: ignore[method-assign]
        return shell

    def _block(self, comm: Comm, row: int, column: int) -> PETSc.Mat:
        shape = [(self.sizes[side], PETSc.DETERMINE) for side in (row, column)]
        matrix = PETSc.Mat().createPython(shape, self._shell(lambda x: self.problem.blocks[row][column](x)), comm=comm)
        matrix.setUp()
        return matrix

    def __call__(self, right: Array) -> Array:
        """The velocity's entries come first."""
        self.source.setArray(right)
        self.ksp.solve(self.source, self.solution)
        self.errors.raise_any()
        return np.array(self.solution.array_r)

    def destroy(self) -> None:
        for held in self.handles:
            held.destroy()
