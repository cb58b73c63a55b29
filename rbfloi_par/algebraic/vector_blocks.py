"""An approximate inverse of (shift M − J) on a tangent vector, and on its pressure if it has one.

Each component is solved as a scalar that diffuses, which by Korn's inequality is within a constant of any viscosity.
The pressure's Schur complement is that of Cahouet and Chabard (Int. J. Numer. Methods Fluids 1988).
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian, Pressure, VectorBlock
from ..forms.layout import FieldLayout
from ..geometry.frames import tangential_part
from ..linear.field_split import SaddlePoint
from ..operators.conduction import Conduction
from ..parallel.world import extremes, largest
from .block_solvers import BlockSolvers

CURVED = 0.25  # of the lowest eigenvalue: stands for the curvature, without which a constant component would be free
LONGITUDINAL = 1.5  # viscosity, over the transverse one: it is 1 under lap and 2 under strain


class VectorInverse:
    """Takes and gives the table's `rows`: three components, and then any pressure."""

    def __init__(
        self, layout: FieldLayout, solvers: BlockSolvers, jacobian: Jacobian, block: VectorBlock, shift: float
    ) -> None:
        self.layout = layout
        self.solvers = solvers
        self.first = first = block.rows.start
        self.rows = [first, first + 1, first + 2] + ([block.pressure.row] if block.pressure else [])
        self.normals = layout.place.surface.normals
        self.is_held = solvers.is_held[first]
        self.inertia = shift * layout.masses[first]
        self.held_shift = shift
        self.normal_shift = np.where(self.is_held, shift, self.inertia + block.normal_decay)
        self.viscosity, drag = jacobian.viscosity_and_drag(block.rows, self.normals)
        self.shifts = self.inertia + drag + CURVED * layout.lowest_eigenvalue * self.viscosity
        self.operator = next((c.operators[0] for c in jacobian.couplings if c.row == c.column == first), None)
        self.component = self._component_inverse(jacobian)
        self.pressure = block.pressure
        if self.pressure:
            laplacian = next(c.operators[0] for c in jacobian.couplings if c.row == self.pressure.row)
            self.split = solvers.field_split(self._saddle_point(self.pressure, laplacian, drag))

    def _component_inverse(self, jacobian: Jacobian) -> Callable[[Array], Array]:
        """At held nodes it returns what it is given."""
        high = [c for c in jacobian.couplings if c.row == c.column == self.first and c.power > 1]
        if high:
            inverse = self.solvers.higher_order(high[0], float(self.layout.means(self.shifts[None]).max()))
            return lambda right: inverse(right[None], 0.0)[0]
        if self.operator is None or not (strongest := largest(self.layout.comm, self.viscosity)) > 0:
            return lambda right: right / np.where(self.is_held | (self.shifts == 0), 1.0, self.shifts)
        viscosity = self.viscosity.clip(1e-4 * strongest)
        solver = self.solvers.of_operator(self.operator, self.first, f"vector {self.first}")
        shifts = self.shifts / viscosity
        least, most = extremes(self.layout.comm, shifts)
        solver.prepare(least, None if most < 1.5 * least else shifts - least)
        divisor = np.where(self.is_held, 1.0, viscosity)
        return lambda right: solver(right / divisor)

    def _tangential(self, vectors: Array) -> Array:
        return tangential_part(self.normals, vectors.T).T

    def _velocity(self, right: Array) -> Array:
        right = right.reshape(3, -1)
        tangent = self._tangential(right)
        found = [self.component(np.where(self.is_held, part / self.held_shift, part)) for part in tangent]
        return np.asarray(self._tangential(np.array(found)) + (right - tangent) / self.normal_shift).ravel()

    def _momentum(self, velocity: Array) -> Array:
        """What `_velocity` inverts, for a user's Krylov method on that block."""
        velocity = velocity.reshape(3, -1)
        tangent = self._tangential(velocity)
        spread = np.array([self.operator(part) if self.operator else 0 * part for part in tangent])
        free = self._tangential(self.shifts * tangent - self.viscosity * spread)
        found = np.where(self.is_held, self.held_shift * tangent, free) + self.normal_shift * (velocity - tangent)
        return np.asarray(found).ravel()

    def _saddle_point(self, pressure: Pressure, laplacian: Conduction, drag: Array) -> SaddlePoint:
        layout = self.layout
        means = layout.means
        relaxation = self.inertia + pressure.rates
        relaxation = np.where(relaxation > 0, relaxation, 1.0)
        resistance = self.inertia + float(means(drag[None]).max())
        poisson = None
        if resistance > 0.1 * layout.lowest_eigenvalue * means(self.viscosity[None]).min():
            poisson = self.solvers.of_operator(laplacian, pressure.row, "pressure")
            poisson.prepare(1e-2 * layout.lowest_eigenvalue, pressure.outlets)
        is_tied = pressure.ties > 0

        def schur_inverse(right: Array) -> Array:
            mean = is_tied * means(right[None])
            expansion = (right - means.spread(mean)[0]) / relaxation
            found = LONGITUDINAL * self.viscosity * expansion
            if poisson:
                found += resistance * poisson(expansion - means.spread(is_tied * means(expansion[None]))[0])
            level = mean / np.where(is_tied, pressure.ties, 1) - is_tied * means(found[None])
            return np.asarray(found + means.spread(level)[0])

        blocks: list[list[Callable[[Array], Array]]] = [
            [self._momentum, lambda p: -(pressure.forces(p) * ~self.is_held).ravel()],
            [lambda v: relaxation * pressure.divergence(v.reshape(3, -1)), lambda p: -pressure.smoothing(p.copy())],
        ]
        return SaddlePoint(blocks, [self._velocity, schur_inverse])

    def __call__(self, right: Array) -> Array:
        if self.pressure is None:
            return self._velocity(right).reshape(right.shape)
        right = right.copy()
        if self.inertia:  # this takes the time derivative out of the pressure's equation
            right[3] += self.pressure.divergence(right[:3])
        return self.split(right.ravel()).reshape(right.shape)
