"""Damping that keeps transport stable: −speed · coefficient · (−L)^k, applied as k products.

The gradient matrices have spurious modes at the scale of the node spacing h, which grow at a fraction of
speed/h. The automatic term is −strength (speed/h) (−L/ρ)^k, with ρ the local spectral radius of L. It damps that
scale at a multiple of the same rate, has no units, and changes a smooth field by O(h^(2k−1)).

The gentlest stable k and strength depend on the nodes, so they are found by trial: noise is carried by frozen
flows, and the first candidate under which it decays is used, with a margin.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..linear.krylov import leading_eigenpairs, norm, spectral_radius
from ..linear.matrices import Mat, Product, divergence, to_petsc, to_scipy
from ..operators import Operators
from ..operators.conduction import plain_conduction
from ..operators.divergence import Creases
from ..operators.tangent.products import Extended
from ..parallel.sparse import row_sums, scale_rows
from ..parallel.world import largest
from ..surface import Surface

STRENGTHS = (0.25, 0.5, 1.2)
MARGIN = 2.0
TRIAL_STEPS, LONG_TRIAL_STEPS = 100, 500
Carrier = Callable[[Array, Array | None], Array]  # of values, and of those that enter, or None if nothing may cross
SWIRLS = ((0.96, 0.28, 0.0), (0.0, -0.6, -0.8))


class Derivatives:
    """Three matrices that give a gradient or a divergence, and the frequency of their shortest waves at unit speed."""

    def __init__(self, surface: Surface, matrices: Iterable[Mat], degrees: Array, rim: Array | None = None) -> None:
        """`rim` is βν at the boundary, where β turns a flux into a rate. It is zero if the method knows no boundary."""
        self.surface = surface
        self.parts = [Product(matrix) for matrix in matrices]
        self.degrees = degrees
        self.rim = np.zeros((3, len(surface.ids))) if rim is None else rim.T
        self.has_finite_volumes = False  # whose cells are not quite the nodes' weights
        self.creases: Creases | None = None
        self.radius = spectral_radius(surface.comm, lambda u: sum(g(g(u)) for g in self.parts), surface.random()) ** 0.5
        self.radius = max(self.radius, 2.2 * largest(surface.comm, lengths(self.rim.T)))  # one-sided rows

    def carrier(self, flow: Array) -> Carrier:
        """−∇·(flow · values), for a flow [axis, node]. Inflow is imposed by a penalty, which costs no order."""
        outflow = (self.rim * flow).sum(axis=0)
        mend = self.creases.correction(divergence(self.parts, flow)) if self.creases else None

        def rate(values: Array, entering: Array | None) -> Array:
            at_rim = (
                outflow * values
                if entering is None
                else outflow.clip(None, 0) * np.where(outflow < 0, values - entering, 0)
            )
            return np.asarray(at_rim - divergence(self.parts, flow * values) - (mend(values) if mend else 0))

        return rate

    def gradient(self, values: Array) -> Array:
        return np.stack([part(values) for part in self.parts], axis=1) - values[:, None] * self._of_constants

    @cached_property
    def _of_constants(self) -> Array:
        return np.stack([part(np.ones(len(self.surface.ids))) for part in self.parts], axis=1)


class Damping:
    """A term at unit speed, and its spectral radius. It takes complex values for vectors."""

    def __init__(self, surface: Surface, term: Callable[[Array], Array], name: str) -> None:
        self.term = term
        self.name = name
        self.scale = 1.0
        self.radius = spectral_radius(surface.comm, term, surface.random())

    def __call__(self, values: Array) -> Array:
        return self.scale * self.term(values)

    def set_radius(self, radius: float) -> None:
        self.scale = self.scale * radius / self.radius
        self.radius = radius


def _power_of_laplacian(ops: Operators, power: int, coefficient: Array | float) -> Damping:
    laplacian = Extended(ops.surface, plain_conduction(ops))

    def term(values: Array) -> Array:
        for _ in range(power):
            values = laplacian(values)
        return (-1) ** (power + 1) * coefficient * values

    return Damping(ops.surface, term, f"hyperviscosity with k = {power}")


def stable_step(wave_radius: float, damping_radius: float) -> float:
    """RK4's stability region holds the left half-disc of radius 2.6."""
    return 2.5 / math.hypot(wave_radius, damping_radius)


def linear_rk4(rate: Callable[[Array], Array], values: Array, dt: float) -> Array:
    stage = values
    for divisor in (4, 3, 2, 1):
        stage = values + dt / divisor * rate(stage)
    return stage


def published_damping(ops: Operators) -> Damping:
    """|γ| = (2√N)^(2−2k) Λmax and k = ⌊ln n⌋, which suit the unit sphere only."""
    power = int(math.log(ops.ladder.method.size))
    start = ops.surface.random()
    comm = ops.surface.comm
    growth = max(leading_eigenpairs(comm, Product(g), start, 1, "real", 8e-2)[0][0].real for g in ops.gradient)
    return _power_of_laplacian(ops, power, (4.0 * ops.surface.size) ** (1 - power) * max(growth, 0.0))


class Trial:
    """Noise carried by `velocity` [axis, node], and by swirls that visit all directions."""

    def __init__(self, derivatives: Derivatives, velocity: Array) -> None:
        self.derivatives = derivatives
        self.surface = derivatives.surface
        self.comm = derivatives.surface.comm
        flows = [velocity, *(np.cross(self.surface.normals, axis).T.copy() for axis in SWIRLS)]
        self.flows = [flow / speed for flow in flows if (speed := largest(self.comm, lengths(flow.T))) > 0]

    @cached_property
    def along(self) -> list[Product]:
        """The derivative along each flow, as one matrix."""
        parts = [to_scipy(part.matrix) for part in self.derivatives.parts]
        terms = (list(map(scale_rows, parts, flow)) for flow in self.flows)
        return [Product(to_petsc(self.comm, x + y + z)) for x, y, z in terms]

    def settle(self, damping: Damping, radii: list[float]) -> bool:
        """Give the damping the first radius under which the noise decays, with a margin. False if there is none."""
        for radius in radii:
            damping.set_radius(radius)
            if self.noise_decays(damping, TRIAL_STEPS):
                damping.set_radius(MARGIN * radius)
                is_marginal = radius == radii[-1]  # a slow mode may be left, which a short trial does not show
                return is_dissipative(self.surface, damping) and (
                    not is_marginal or self.noise_decays(damping, LONG_TRIAL_STEPS)
                )
        return False

    def noise_decays(self, damping: Damping, steps: int) -> bool:
        """The trial uses u·∇c, under which no flow can make the exact solution grow."""
        dt = stable_step(self.derivatives.radius, damping.radius)
        for flow, along in zip(self.flows, self.along, strict=True):
            inflow = (self.derivatives.rim * flow).sum(axis=0).clip(None, 0)

            def rate(c: Array, along: Product = along, inflow: Array = inflow) -> Array:
                return damping(c) + inflow * c - along(c)

            values = self.surface.random()
            sizes = []
            for _ in range(steps):
                values = linear_rk4(rate, values, dt)
                sizes.append(norm(self.comm, damping(values)))  # sees the fine scales only, where instability starts
                if not sizes[-1] < 3 * min(sizes):
                    return False
            fifths = np.reshape(sizes, (5, -1)).mean(axis=1)
            if not fifths[4] < 1.2 * fifths[2]:
                return False
        return True


def diffusion_suffices(ops: Operators, velocity: Array, peclet: float) -> bool:
    """Whether the plain gradient is stable under diffusion alone, up to this Péclet number of the local spacing."""
    derivatives = Derivatives(ops.surface, ops.gradient, ops.degrees)
    diffusion = _power_of_laplacian(ops, 1, ops.surface.mesh.nodes.spacing / (MARGIN * peclet))
    return Trial(derivatives, velocity).noise_decays(diffusion, TRIAL_STEPS)


def is_dissipative(surface: Surface, damping: Damping) -> bool:
    """A high power can turn L's complex eigenvalues into the right half-plane."""
    values = surface.random(1)
    for _ in range(TRIAL_STEPS):
        values = values + damping(values) / damping.radius
    return largest(surface.comm, abs(values)) < 2


def _candidates(ops: Operators, powers: Iterable[int]) -> Iterable[Damping]:
    # Above degree 4 the Laplacian costs more and damps the finest scales less evenly.
    surface = ops.surface
    smoother = ops if ops.degree <= 4 else Operators(ops.surface, 4, overlap=1.0, rough=True)
    smoother.ladder.conservative &= smoother is ops
    rows = to_scipy(smoother.laplacian)
    # Σ|L| stands for both ρ and 1/h², each up to a constant that the measured radius then fixes.
    size = np.log(row_sums(rows, abs(rows.data)) * surface.spacing**2)
    del rows
    for _ in range(4):
        size = surface.mesh.nodes.around(size).mean(axis=1)
    for power in powers:
        yield _power_of_laplacian(smoother, power, np.exp((0.5 - power) * size) * surface.spacing ** (2 * power))


def hyperviscosity(ops: Operators, trial: Trial, least_power: int) -> Damping | None:
    """The gentlest that passes the trial."""
    radii = [strength * trial.derivatives.radius for strength in STRENGTHS]
    candidates = _candidates(ops, range(min(ops.degree + 1, 6), least_power - 1, -1))
    return next((damping for damping in candidates if trial.settle(damping, radii)), None)


def highest_power(ops: Operators) -> Damping | None:
    """That still damps."""
    return next((found for found in _candidates(ops, (8, 6, 4)) if is_dissipative(ops.surface, found)), None)


def strongest_viscosity(ops: Operators, derivatives: Derivatives) -> Damping:
    (damping,) = _candidates(ops, [1])
    damping.set_radius(MARGIN * STRENGTHS[-1] * derivatives.radius)
    return damping
