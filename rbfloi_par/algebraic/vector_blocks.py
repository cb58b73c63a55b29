"""An approximate inverse of (shift M − J) on a tangent vector, and on its pressure if it has one.

The viscosity is replaced by linear elements for lap(v), which by Korn's inequality are within a constant of it.
The pressure's Schur complement is that of Cahouet and Chabard (Int. J. Numer. Methods Fluids 1988).
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian, Pressure, VectorBlock
from ..forms.layout import FieldLayout
from ..geometry.frames import dots
from ..linear.field_split import SaddlePoint
from ..operators.conduction import Conduction
from ..operators.tangent.calculus import tangent_calculus
from ..parallel.world import extremes, largest
from .block_solvers import BlockSolvers

LEAST_DRAG = 0.1  # of the lowest eigenvalue: a shift without which a parallel field would be free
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
        self.shifts = self.inertia + drag + LEAST_DRAG * layout.lowest_eigenvalue * self.viscosity
        self.calculus = tangent_calculus(layout.place)
        self.tangent_inverse = self._tangent_inverse(jacobian)
        self.pressure = block.pressure
        if self.pressure:
            laplacian = next(c.operators[0] for c in jacobian.couplings if c.row == self.pressure.row)
            self.split = solvers.field_split(self._saddle_point(self.pressure, laplacian, drag))

    def _tangent_inverse(self, jacobian: Jacobian) -> Callable[[Array], Array]:
        """On complex values. At held nodes it returns what it is given."""
        comm = self.layout.comm
        own = [c for c in jacobian.couplings if c.row == c.column == self.first]
        power = max((c.power for c in own), default=0)
        strength = abs(sum((c.strength for c in own if c.power == power), np.zeros(self.layout.nodes)))
        if not (strongest := largest(comm, strength)) > 0:
            return lambda right: right / np.where(self.is_held | (self.shifts == 0), 1.0, self.shifts)
        strength = strength.clip(1e-4 * strongest)
        solver = self.solvers.of_vectors(self.calculus, self.first)
        # A higher power is factored, as for a scalar.
        shifts = np.maximum((self.shifts / strength) ** (1 / power), LEAST_DRAG * self.layout.lowest_eigenvalue)
        least, most = extremes(comm, shifts)
        solver.prepare(least, None if most < 1.5 * least else (shifts - least).repeat(2))
        divisor = np.where(self.is_held, 1.0, strength)

        def inverse(right: Array) -> Array:
            values = (right / divisor).view(float)
            for _ in range(power):
                values = solver(values)
            return values.view(complex)

        return inverse

    def _velocity(self, right: Array) -> Array:
        vectors = right.reshape(3, -1).T
        values = self.calculus.from_vectors(vectors)
        found = self.tangent_inverse(np.where(self.is_held, values / self.held_shift, values))
        heights = dots(vectors, self.normals) / self.normal_shift
        return np.asarray(self.calculus.to_vectors(found) + heights[:, None] * self.normals).T.ravel()

    def _momentum(self, velocity: Array) -> Array:
        """What `_velocity` nearly inverts, for a user's Krylov method on that block."""
        vectors = velocity.reshape(3, -1).T
        values = self.calculus.from_vectors(vectors)
        free = self.shifts * values - self.viscosity * self.calculus.laplacian(values)
        found = self.calculus.to_vectors(np.where(self.is_held, self.held_shift * values, free))
        return np.asarray(found + (self.normal_shift * dots(vectors, self.normals))[:, None] * self.normals).T.ravel()

    def _saddle_point(self, pressure: Pressure, laplacian: Conduction, drag: Array) -> SaddlePoint:
        layout = self.layout
        means = layout.means
        relaxation = self.inertia + pressure.rates
        relaxation = np.where(relaxation > 0, relaxation, 1.0)
        resistance = self.inertia + float(means(drag[None]).max())
        poisson = None
        if resistance > 0.1 * layout.lowest_eigenvalue * means(self.viscosity[None]).min():
            poisson = self.solvers.of_pressure(laplacian, pressure.row)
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

        def pushed(p: Array) -> Array:
            return np.asarray(-pressure.forces(p) * ~self.is_held).ravel()

        def slowing(momentum: Array) -> Array | float:
            """What the time derivative in the pressure's equation takes from the velocity's."""
            return pressure.divergence(momentum.reshape(3, -1) * ~self.is_held) if self.inertia else 0.0

        def of_velocity(v: Array) -> Array:
            return pressure.rates * pressure.divergence(v.reshape(3, -1)) - slowing(
                self._momentum(v) - self.inertia * v
            )

        def of_pressure(p: Array) -> Array:
            return -pressure.smoothing(p.copy()) - slowing(pushed(p))

        return SaddlePoint([[self._momentum, pushed], [of_velocity, of_pressure]], [self._velocity, schur_inverse])

    def __call__(self, right: Array) -> Array:
        return (self.split if self.pressure else self._velocity)(right.ravel()).reshape(right.shape)
