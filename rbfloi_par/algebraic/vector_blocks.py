"""Solving (shift M − J) x = r for the block of a tangent vector: its viscosity, its drag, and any pressure.

The preconditioner has linear elements for lap(v), which by Korn's inequality are within a constant of any viscosity.
The pressure's Schur complement is that of Cahouet and Chabard (Int. J. Numer. Methods Fluids 1988).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._errors import StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.layout import FieldLayout
from ..forms.vector_block import Pressure, VectorBlock
from ..geometry.frames import dots
from ..linear.field_split import BlockSystem, FieldSplit, Function
from ..linear.krylov import norm
from ..linear.solver import can_factorise
from ..parallel.world import extremes, largest
from .block_solvers import BlockSolvers
from .stokes_factors import StokesFactors

LEAST_DRAG = 0.1  # of the lowest eigenvalue: a shift without which a parallel field would be free
# Strain resists a wave of compression twice as much as one of shear. The pressure meets the first, and a preconditioner
# that is too soft for it doubles the iterations.
STIFFER = {"connection": 1.1, "strain": 1.75}
CLOSEST, ROUGHEST = 3e-8, 5e-2  # accuracies of a solve that an outer iteration corrects


class VectorInverse:
    """Takes and gives the table's `rows`: three components, and then any pressure.

    Unless it `is_exact`, the block is only a part of the Jacobian.
    """

    def __init__(
        self,
        layout: FieldLayout,
        solvers: BlockSolvers,
        jacobian: Jacobian,
        block: VectorBlock,
        shift: float,
        is_exact: bool,
    ) -> None:
        self.layout = layout
        self.solvers = solvers
        self.block = block
        self.calculus = block.calculus
        self.is_exact = is_exact
        self.first = first = block.rows.start
        self.rows = [first, first + 1, first + 2] + ([block.pressure.row] if block.pressure else [])
        self.normals = layout.place.surface.normals
        self.is_held = solvers.is_held[first]
        self.is_free = 1.0 * ~self.is_held
        self.shift = shift
        self.inertia = shift * layout.masses[first]
        self.normal_shift = np.where(self.is_held, shift, self.inertia + block.normal_decay)
        self.viscosity, drag = jacobian.viscosity_and_drag(block.rows, self.normals, layout.lowest_eigenvalue)
        viscous_rate = layout.lowest_eigenvalue * self.viscosity
        is_regular = is_exact or solvers.has_held[first]
        self.shifts = np.maximum(self.inertia + drag, 0.0 if is_regular else LEAST_DRAG * viscous_rate)
        own = [c for c in jacobian.couplings if c.row == c.column == first]
        self.power = max((c.power for c in own), default=0)
        self.strength = abs(sum((c.strength for c in own if c.power == self.power), np.zeros(layout.nodes)))
        self.is_all_viscous = all(c.viscous for c in own)
        self.stiffer = max((STIFFER[part.operator.kind] for part in block.viscous), default=1.5)
        self.slowest = float(layout.means((self.shifts + viscous_rate)[None]).max()) or 1.0
        self.velocity_inverse = self._velocity_inverse()
        self.system = BlockSystem(self._momentum, [self.velocity_inverse])
        if block.pressure:
            self.system = self._with_pressure(block.pressure)
        self.accuracy = solvers.accuracy if is_exact else float(np.clip(self._misfit(jacobian) / 3, CLOSEST, ROUGHEST))
        # An outer iteration needs new directions, which earlier solutions do not give.
        if (key := (first, is_exact)) not in solvers.of_vectors:
            sizes = [2 * layout.nodes] + [layout.nodes] * bool(block.pressure)
            solvers.of_vectors[key] = FieldSplit(layout.comm, sizes, self.system, remembers=is_exact)
        self.solver = solvers.of_vectors[key]

    @cached_property
    def _slow_mode(self) -> tuple[Array, float]:
        """Roughly, with its rate. On a crumpled surface or between walls, that is far above the drag."""
        surface = self.layout.place.surface
        values = self.calculus.plain_gradient(
            surface.random(0) + 1j * surface.random(1)
        )  # which turns with the surface
        for _ in range(4):
            values /= norm(surface.comm, abs(values)) or 1.0
            values = self.velocity_inverse((self.is_free * values).view(float)).view(complex)
        return self.is_free * values, 1 / (norm(surface.comm, abs(values)) or 1.0)

    def _misfit(self, jacobian: Jacobian) -> float:
        """The share of the Jacobian that the block misses, on a smooth field. It is not worth solving more closely."""
        layout = self.layout
        if len(layout.rows) > len(self.rows):
            return 1.0
        noise = self._slow_mode[0]
        change = np.zeros((len(layout.rows), layout.nodes))
        change[self.block.rows] = self.calculus.to_vectors(noise).T
        whole = self.inertia * noise - self.calculus.from_vectors(jacobian(change)[self.block.rows].T)
        own = self._momentum(noise.view(float)).view(complex)
        missed, size = (norm(layout.comm, abs(self.is_free * part)) for part in (whole - own, own))
        return missed / size if size else 1.0

    def _velocity_inverse(self) -> Callable[[Array], Array]:
        comm = self.layout.comm
        if not (strongest := largest(comm, self.strength)) > 0:
            divisor = np.where(self.is_held | (self.shifts == 0), self.slowest, self.shifts).repeat(2)
            return lambda right: right / divisor
        strength = self.stiffer * self.strength.clip(1e-4 * strongest)
        held = self.is_held.repeat(2) if self.solvers.has_held[self.first] else None
        solver = self.solvers.kept_solver(
            ("vector", self.first), self.calculus, self.calculus.low_order.block, held, True
        )
        # A higher power is factored, as for a scalar.
        shifts = np.maximum((self.shifts / strength) ** (1 / self.power), LEAST_DRAG * self.layout.lowest_eigenvalue)
        least, most = extremes(comm, shifts)
        solver.prepare(least, None if most < 1.5 * least else (shifts - least).repeat(2))
        divisor = np.where(self.is_held, self.slowest, strength).repeat(2)

        def inverse(right: Array) -> Array:
            values = right / divisor
            for _ in range(self.power):
                values = solver(values)
            return values

        return inverse

    def _forces(self, values: Array) -> Array:
        if self.is_all_viscous:
            return self.block.forces(values)
        for _ in range(self.power):
            values = -self.calculus.laplacian(values)
        return np.asarray(-self.strength * values)

    def _momentum(self, velocity: Array) -> Array:
        """As in Krylov's method, a vector's two components lie side by side."""
        values = velocity.view(complex)
        found = self.shifts * values - self._forces(values)
        return np.where(self.is_held, self.slowest * values, found).view(float)

    def _with_pressure(self, pressure: Pressure) -> BlockSystem:
        """The time derivative in the pressure's equation comes from the velocity's, and so brings no viscosity."""
        layout = self.layout
        operators = pressure.operators
        relaxation = self.inertia + pressure.rates
        relaxation = np.where(relaxation > 0, relaxation, 1.0)
        resistance = max(float(layout.means(self.shifts[None]).max()), self._slow_mode[1] / 2)
        # A divergence is weighed as the force that would remove it.
        stiffness = self.viscosity * layout.lowest_eigenvalue + resistance
        self.weights = stiffness / layout.lowest_eigenvalue**0.5 / relaxation
        shares = operators.is_in_flow / relaxation
        # At a sliver the smoothing far outweighs γ.
        excess = (self.viscosity * operators.diagonal - pressure.rates).clip(0)
        by_viscosity = self.stiffer * self.viscosity * relaxation / (relaxation + excess)
        has_held = self.solvers.has_held[self.first]

        def of_velocity(velocity: Array) -> Array:
            values = velocity.view(complex)
            found = relaxation * operators.divergence(values)
            if has_held and self.inertia:
                found -= self.inertia * operators.divergence(values * self.is_held)
            return np.asarray(self.weights * found)

        def pushed(p: Array) -> Array:
            return np.asarray(-self.is_free * operators.forces(p)).view(float)

        def product(both: Array) -> Array:
            velocity = both[: 2 * layout.nodes]
            forces, smoothing = operators.forces_and_smoothing(both[2 * layout.nodes :].copy())
            momentum = self._momentum(velocity) - (self.is_free * forces).view(float)
            return np.append(momentum, of_velocity(velocity) - self.weights * smoothing)

        def of_pressure(p: Array) -> Array:
            return np.asarray(-self.weights * operators.forces_and_smoothing(p.copy())[1])

        def schur_inverse(right: Array) -> Array:
            right = right / self.weights
            # Divergences have no mean on a sealed piece, so what is left over belongs to the pressure's level.
            level = operators.means(shares * right) / operators.means(shares).clip(1e-300)
            expansion = shares * (right - level)
            found = by_viscosity * expansion + resistance * operators.solve(expansion, is_rough=True)
            found = operators.continued(found, right - level)
            return np.asarray(found - operators.means(found) + level / operators.tie)

        def factored() -> Function:
            # A hundredth of what the longest wave of pressure meets, which fixes the level.
            softness = 0.01 * relaxation * layout.lowest_eigenvalue / stiffness
            shifts = np.maximum(self.shifts, LEAST_DRAG * layout.lowest_eigenvalue * self.viscosity)
            factors = StokesFactors(self.block, self.strength, shifts, relaxation, softness, self.is_held)
            if (old := self.solvers.factors.pop(self.first, None)) is not None:
                old.destroy()
            self.solvers.factors[self.first] = factors
            divisor = np.where(self.is_held, self.slowest, 1.0).repeat(2)
            return lambda both: factors(both[: len(divisor)] / divisor, both[len(divisor) :] / self.weights)

        blocks: list[list[Function]] = [[self._momentum, pushed], [of_velocity, of_pressure]]
        can_factor = self.power < 2 and can_factorise(layout.comm, 3 * layout.place.surface.size)
        return BlockSystem(product, [self.velocity_inverse, schur_inverse], blocks, factored if can_factor else None)

    def __call__(self, right: Array, negligible: float) -> Array:
        """`negligible` is a norm of the velocity's error at which iterating may stop."""
        vectors = right[:3].T
        values = self.calculus.from_vectors(vectors)
        source = np.where(self.is_held, self.slowest / self.shift * values, values).view(float)
        if self.block.pressure:
            slowing = self.block.pressure.operators.divergence(self.is_free * values) if self.inertia else 0.0
            source = np.append(source, self.weights * (right[3] + slowing))
        solver = self.solver
        solver.use(self.system)
        found = solver(source, self.accuracy, negligible * self.slowest)
        if self.is_exact and not solver.has_converged:
            raise StepFailure("the linear solver is too slow at this step")
        solution = np.empty(right.shape)
        heights = dots(vectors, self.normals) / self.normal_shift
        solution[:3] = self.calculus.to_vectors(found[: 2 * len(values)].view(complex)).T + heights * self.normals.T
        solution[3:] = found[2 * len(values) :].reshape(len(right) - 3, len(values))
        return solution
