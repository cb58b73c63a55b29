"""The operators on the pressure of an incompressible flow, and its Poisson equation."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._types import Array
from ...linear.matrices import shiftable, to_petsc, to_scipy
from ...linear.solver import ShiftedSolver
from ...parallel.sparse import Rows, diagonal, scale_rows
from ...parallel.world import count
from ..conduction import Conduction
from .calculus import TangentCalculus
from .products import parts_of

PREFIX = "pressure_"
ACCURACY = 1e-9


class PressureOperators:
    """For a velocity that is imposed where it `is_held`.

    A piece of the surface `is_sealed` if no part of its rim is free. Its pressure is then fixed only up to a constant.
    """

    def __init__(self, calculus: TangentCalculus, laplacian: Conduction, is_held: Array) -> None:
        self.calculus = calculus
        self.laplacian = laplacian
        self.is_held = is_held
        self.mesh = mesh = calculus.mesh
        self.comm = mesh.layout.comm
        if count(self.comm, calculus.is_rough):  # where it must match the linear elements of div and grad
            matrix = shiftable(mesh.layout, calculus.scalar_laplacian_rows())
            self.laplacian = Conduction(calculus.ops, matrix, laplacian.elements, 1.0)
        # A held corner's divergence is its neighbours' to give. Its own row is of low order, and would be a source.
        self.is_constrained = 1.0 * ~(calculus.is_corner & is_held)
        self.is_outlet = mesh.boundary & ~is_held
        self.is_sealed = mesh.piece_sums(1.0 * self.is_outlet) == 0
        self._is_pinned = self.is_sealed & mesh.first_of_pieces()
        self.has_rim = count(self.comm, mesh.boundary | is_held) > 0
        self.shares = self.is_sealed * calculus.ops.weights / mesh.piece_sums(calculus.ops.weights)
        self.tie = laplacian.diagonal  # how firmly a sealed piece's mean is held at zero
        self.solvers: dict[bool, tuple[ShiftedSolver, Array]] = {}

    def means(self, values: Array) -> Array:
        """Over the sealed pieces, at their nodes."""
        return self.mesh.piece_sums(self.shares * values)

    def divergence(self, values: Array) -> Array:
        return np.asarray(self.is_constrained * self.calculus.divergence(values))

    def forces(self, pressure: Array) -> Array:
        return self.calculus.rigid_motions.balanced(self.calculus.pressure_forces(pressure))

    def forces_and_smoothing(self, pressure: Array) -> tuple[Array, Array]:
        """The second is (Δ − div grad) p, less its tied mean."""
        calculus = self.calculus
        forces = calculus.pressure_forces(pressure)
        slopes = calculus.gradient(pressure) if self.has_rim else -forces
        smoothing = self.laplacian(pressure) - calculus.divergence(slopes, is_closed=True)
        return calculus.rigid_motions.balanced(forces), smoothing - self.tie * self.means(pressure)

    @cached_property
    def _poisson(self) -> Conduction:
        """The smoothing, less the divergence of the forces on free nodes. Away from the rim that leaves Δ."""
        if not self.has_rim:
            return self.laplacian
        calculus = self.calculus
        gradient = calculus.gradient_rows()
        divergence = calculus.divergence_rows()
        forces = scale_rows(calculus.pressure_force_rows(), 1.0 * ~self.is_held)
        rows = to_scipy(self.laplacian.matrix) + parts_of(scale_rows(gradient, calculus.outflow.conj()))[0]
        rows -= self._real_product(scale_rows(divergence, self.is_constrained), gradient + forces)
        rows -= self._real_product(scale_rows(divergence, 1 - self.is_constrained), gradient)
        outlets = diagonal(self.mesh.layout, 4 * self.is_outlet / self.mesh.nodes.spacing**2)
        return Conduction(
            calculus.ops, shiftable(self.mesh.layout, rows), lambda: self.laplacian.elements() - outlets, 1
        )

    def _real_product(self, left: Rows, right: Rows) -> Rows:
        products = []
        for pair in zip(parts_of(left), parts_of(right), strict=True):
            for part in pair:
                part.eliminate_zeros()
            matrices = [to_petsc(self.comm, part) for part in pair]
            matrices.append(matrices[0].matMult(matrices[1]))
            products.append(to_scipy(matrices[-1]))
            for matrix in matrices:
                matrix.destroy()
        return products[0] - products[1]

    def _solver(self, is_rough: bool) -> tuple[ShiftedSolver, Array]:
        """With its solution for a source of one on the sealed pieces."""
        if is_rough not in self.solvers:
            poisson = self._poisson
            # Where a rim is free, the rows do not add up to zero.
            block = replace(poisson.block(), apply=poisson.product, is_stand_in=is_rough)
            solver = ShiftedSolver(block, self._is_pinned, ACCURACY, 1 if is_rough else 100, PREFIX, is_rough)
            solver.prepare(0.0)
            self.solvers[is_rough] = solver, solver(1.0 * (self.is_sealed & ~self._is_pinned))
        return self.solvers[is_rough]

    def solve(self, source: Array, is_rough: bool = False) -> Array:
        """The pressure that takes up this source in its own equation, once the velocity has followed its forces.

        On a sealed piece it has a mean of zero, and a constant part of the source is left over.
        """
        solver, of_constant = self._solver(is_rough)
        source = source - self.means(source)
        pressure = solver(source * ~self._is_pinned)
        if not is_rough:  # the weights are not quite those that the operator keeps, which leaves a little at the pin
            product = self._poisson.product
            missed = self.mesh.piece_sums(self._is_pinned * (source + product(pressure)))
            unit = self.mesh.piece_sums(self._is_pinned * (1 + product(of_constant)))
            pressure -= of_constant * missed / np.where(self.is_sealed, unit, 1.0)
        return np.asarray(pressure - self.means(pressure))

    def destroy(self) -> None:
        for solver, _ in self.solvers.values():
            solver.destroy()
        self.solvers = {}
