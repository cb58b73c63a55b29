"""Poisson's equation for the potential of a flow, whose source is a divergence."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...linear.solver import ShiftedSolver
from ..conduction import Conduction

ACCURACY = 1e-9


class Potential:
    """Solves operator(u) + source = 0, so many times. It is zero on the nodes that are `held`.

    On the pieces that `float` the operator leaves a constant free. There u has a mean of zero, and a constant part of
    the source is left over. If it `is_rough`, it makes one cycle of multigrid.
    """

    def __init__(
        self, operator: Conduction, floats: Array, solves: float, held: Array | bool = False, is_rough: bool = False
    ) -> None:
        self.mesh = mesh = operator.ops.surface.mesh
        self.product = operator.product  # where a rim is free, the rows do not add up to zero
        self.floats = floats
        self.is_rough = is_rough
        self.shares = floats * operator.ops.weights / mesh.piece_sums(operator.ops.weights)
        self.is_pin = floats & mesh.first_of_pieces()
        self.is_free = ~(self.is_pin | held)
        block = replace(operator.block(), apply=self.product, masses=mesh.cotangent[1], is_stand_in=is_rough)
        self.solver = ShiftedSolver(block, ~self.is_free, ACCURACY, solves, "", is_rough)
        self.solver.prepare(0.0)
        if not is_rough:
            # The weights are not quite those that the operator keeps. So a little is left at the pin, to be spread.
            of_constant = self.solver(1.0 * (floats & self.is_free))
            self.spread = of_constant / np.where(floats, self._at_pins(1.0, of_constant), 1.0)

    def _at_pins(self, source: Array | float, values: Array) -> Array:
        return self.mesh.piece_sums(self.is_pin * (source + self.product(values)))

    def __call__(self, source: Array) -> Array:
        source = source - self.mesh.piece_sums(self.shares * source)
        values = self.solver(source * self.is_free)
        if not self.is_rough:
            values -= self.spread * self._at_pins(source, values)
        return np.asarray(values - self.mesh.piece_sums(self.shares * values))

    def destroy(self) -> None:
        self.solver.destroy()
