"""LU factors of linear elements for a velocity and its pressure together.

A field split takes the pressure's Schur complement for nearly diagonal. It is not, where slivers lie along creases.
"""

import numpy as np

from .._types import Array
from ..forms.vector_block import VectorBlock
from ..linear.matrices import Mat, side_by_side
from ..linear.solver import Block, ShiftedSolver
from ..operators.tangent.elements import CONNECTION
from ..operators.tangent.products import parts_of
from ..parallel.sparse import diagonal, scale_rows


class StokesFactors:
    """For shifts · v − the viscous forces + ∇p, and relaxation · div v − Δp + softness · p. A held v is left as it is.

    `strength` is that of the viscosity, as a multiple of the Laplacian.
    """

    def __init__(
        self, block: VectorBlock, strength: Array, shifts: Array, relaxation: Array, softness: Array, is_held: Array
    ) -> None:
        assert block.pressure
        layout = block.calculus.layout
        elements = block.calculus.elements
        moduli = block.viscous[0].operator.moduli if block.viscous else CONNECTION
        linear, conjugate = elements.viscous_rows(moduli, strength / (moduli[1] + moduli[2]))
        a, b = parts_of(linear - diagonal(layout, shifts))
        c, d = parts_of(conjugate)
        gradient, divergence = elements.gradient_and_divergence()
        outflow = diagonal(layout, elements.outflow() * block.calculus.mesh.boundary)
        forces = parts_of(outflow - gradient)
        spreading = scale_rows(divergence + outflow.conj(), relaxation * block.pressure.operators.is_constrained)
        along_x, along_y = parts_of(spreading)
        table = [
            [a + c, d - b, forces[0]],
            [b + d, a - c, forces[1]],
            [-along_x, along_y, elements.scalar_laplacian() - diagonal(layout, softness)],
        ]

        def matrix() -> Mat:
            return side_by_side(layout, 3, [(i, j, table[i][j]) for i, j in np.ndindex(3, 3)])

        held = np.c_[is_held, is_held, np.zeros_like(is_held)].ravel()
        whole = Block(layout.comm, len(held), np.zeros_like, matrix, matrix, 1.0, 3, is_indefinite=True)
        self.solver = ShiftedSolver(whole, held, 1e-3, 1, "stokes_direct_")
        self.solver.prepare(0.0)

    def __call__(self, velocity: Array, pressure: Array) -> Array:
        """The velocity has a node's two components side by side. It comes first in the solution too."""
        found = self.solver(np.c_[velocity.reshape(-1, 2), pressure].ravel()).reshape(-1, 3)
        return np.append(found[:, :2], found[:, 2])

    def destroy(self) -> None:
        self.solver.destroy()
