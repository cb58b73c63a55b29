"""What a Jacobian knows of a tangent vector. Values here are complex numbers in the nodes' frames."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..operators.tangent.calculus import TangentCalculus
from ..operators.tangent.pressure import PressureOperators
from ..operators.tangent.viscosity import Viscosity


@dataclass(frozen=True)
class ViscousPart:
    """outer · operator(inner · v)"""

    outer: Array | float
    operator: Viscosity
    inner: Array | float = 1.0

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.outer * self.operator.forces(self.inner * values))


@dataclass(frozen=True)
class Pressure:
    """The `row` that keeps a vector without divergence, at these `rates` γ; see `Incompressibility`."""

    row: int
    rates: Array
    operators: PressureOperators


@dataclass(frozen=True)
class VectorBlock:
    """Three `rows` of a tangent vector. Its part along the normal decays at the rate `normal_decay`."""

    calculus: TangentCalculus
    rows: slice
    normal_decay: float
    viscous: list[ViscousPart]
    pressure: Pressure | None = None

    def forces(self, values: Array) -> Array:
        """The viscous ones."""
        parts = [part(values) for part in self.viscous] or [np.zeros_like(values)]
        return sum(parts[1:], parts[0])

    def add_to(self, rates: Array, change: Array) -> None:
        """Both are [row, node]."""
        values = self.calculus.from_vectors(change[self.rows].T)
        forces = self.forces(values)
        if self.pressure:
            row = self.pressure.row
            pushes, smoothing = self.pressure.operators.forces_and_smoothing(change[row])
            forces += pushes
            rates[row] += smoothing - self.pressure.rates * self.pressure.operators.divergence(values)
        rates[self.rows] += self.calculus.to_vectors(forces).T
