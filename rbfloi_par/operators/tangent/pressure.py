"""The operators on the pressure of an incompressible flow, and its Poisson equation."""

from functools import cached_property

import numpy as np

from ..._types import Array
from ...linear.matrices import shiftable, to_petsc, to_scipy
from ...parallel.sparse import Rows, diagonal, scale_rows
from ...parallel.world import count
from ..conduction import Conduction
from .calculus import TangentCalculus
from .potential import Potential
from .products import parts_of

MANY = 100  # solves, as a run will make


class PressureOperators:
    """For a velocity that is imposed where it `is_held`.

    A piece of the surface `is_sealed` if no part of its rim is free. Its pressure is then fixed only up to a constant.
    """

    def __init__(self, calculus: TangentCalculus, is_held: Array) -> None:
        self.calculus = calculus
        self.laplacian = laplacian = calculus.scalar_laplacian
        self.is_held = is_held
        self.mesh = mesh = calculus.mesh
        self.comm = mesh.layout.comm
        # A held corner's divergence is its neighbours' to give. Its own row is of low order, and would be a source.
        is_corner = calculus.is_corner & is_held
        # Within a held patch nothing calls for a pressure, so it is continued as a harmonic function.
        self.is_in_flow = 1.0 * (~is_held | (mesh.boundary & mesh.within(~is_held, 1)))
        self.is_constrained = self.is_in_flow * ~is_corner
        self.has_patches = count(self.comm, self.is_in_flow == 0) > 0
        self.is_outlet = mesh.boundary & ~is_held
        self.is_sealed = mesh.piece_sums(1.0 * self.is_outlet) == 0
        # A held patch has one too.
        self.has_rim = count(self.comm, mesh.boundary | is_held) > 0
        self.shares = self.is_sealed * calculus.ops.weights / mesh.piece_sums(calculus.ops.weights)
        self.diagonal = abs(laplacian.diagonal_entries()).clip(1 / mesh.nodes.spacing**2)
        self.tie = laplacian.diagonal  # how firmly a sealed piece's mean is held at zero
        self.solvers: dict[str, Potential] = {}

    def means(self, values: Array) -> Array:
        """Over the sealed pieces, at their nodes."""
        return self.mesh.piece_sums(self.shares * values)

    def divergence(self, values: Array) -> Array:
        """Exactly none for a rigid motion of a closed piece."""
        return np.asarray(
            self.is_constrained * self.calculus.divergence(self.calculus.rigid_motions.without_motions(values))
        )

    def forces(self, pressure: Array) -> Array:
        return self.calculus.rigid_motions.without_motions(self.calculus.pressure_forces(pressure))

    def forces_and_smoothing(self, pressure: Array) -> tuple[Array, Array]:
        """The second is (Δ − div grad) p, less its tied mean."""
        calculus = self.calculus
        forces = calculus.pressure_forces(pressure)
        slopes = calculus.gradient(pressure) if self.has_rim else -forces
        smoothing = self.laplacian(pressure) - self.is_in_flow * calculus.divergence(slopes, is_closed=True)
        return calculus.rigid_motions.without_motions(forces), smoothing - self.tie * self.means(pressure)

    @cached_property
    def _poisson(self) -> Conduction:
        """The smoothing, less the divergence of the forces on free nodes. Away from the rim that leaves Δ."""
        if not self.has_rim:
            return self.laplacian
        calculus = self.calculus
        gradient = calculus.gradient_rows()
        divergence = calculus.divergence_rows()
        forces = scale_rows(calculus.pressure_force_rows(), 1.0 * ~self.is_held)
        through_the_rim = scale_rows(gradient, self.is_in_flow * calculus.outflow.conj())
        rows = self.laplacian.rows() + parts_of(through_the_rim)[0]
        rows -= self._real_product(scale_rows(divergence, self.is_constrained), gradient + forces)
        rows -= self._real_product(scale_rows(divergence, self.is_in_flow - self.is_constrained), gradient)
        outlets = diagonal(self.mesh.layout, 4 * self.is_outlet / self.mesh.nodes.spacing**2)
        matrix = shiftable(self.mesh.layout, rows)
        return Conduction(calculus.ops, matrix, lambda: self.laplacian.elements() - outlets, 1.0)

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

    def solve(self, source: Array, is_rough: bool = False) -> Array:
        """The pressure that takes up this source in its own equation, once the velocity has followed its forces."""
        name = "rough" if is_rough else "exact"
        if name not in self.solvers:
            self.solvers[name] = Potential(self._poisson, self.is_sealed, 1 if is_rough else MANY, is_rough=is_rough)
        return self.solvers[name](source)

    def continued(self, pressure: Array, source: Array) -> Array:
        """Roughly, into the held patches, where its equation has this source."""
        if not self.has_patches:
            return pressure
        if "patches" not in self.solvers:
            self.solvers["patches"] = Potential(
                self.laplacian, np.zeros_like(self.is_held), 1, self.is_in_flow > 0, True
            )
        felt = self.is_in_flow * pressure
        return felt + self.solvers["patches"](source + self.laplacian(felt))

    def destroy(self) -> None:
        for solver in self.solvers.values():
            solver.destroy()
        self.solvers = {}
