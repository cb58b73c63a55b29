"""Damping that keeps transport stable: −speed · coefficient · (−L)^k, applied as k products.

The gradient matrices have spurious modes at the scale of the node spacing h, which grow at a fraction of
speed/h. The automatic term is −strength (speed/h) (−L/ρ)^k, with ρ the local spectral radius of L. It damps that
scale at a multiple of the same rate, has no units, and changes a smooth field by O(h^(2k−1)).

The gentlest stable k and strength depend on the nodes, so they are found by trial: noise is carried by frozen
flows, and the first candidate under which it decays is used, with a margin.
"""

import math

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..operators import Operators
from ..operators.krylov import leading_eigenpairs, norm, spectral_radius
from ..operators.matrices import Product, to_scipy
from ..parallel.sparse import row_sums
from ..parallel.world import largest, say

STRENGTHS = (0.25, 0.5, 1.2)
MARGIN = 2.0
TRIAL_STEPS = 100
SWIRLS = ((0.96, 0.28, 0.0), (0.0, -0.6, -0.8))


class Damping:
    """The term at unit speed."""

    def __init__(self, ops: Operators, power: int, coefficient: Array) -> None:
        self.laplacian, self.power, self.coefficient = Product(ops.laplacian), power, coefficient
        self.radius = spectral_radius(ops.surface.comm, self, ops.surface.random())

    def __call__(self, values: Array) -> Array:
        for _ in range(self.power):
            values = self.laplacian(values)
        return (-1) ** (self.power + 1) * self.coefficient * values

    def set_radius(self, radius: float) -> None:
        self.coefficient, self.radius = self.coefficient * radius / self.radius, radius


def stable_step(wave_radius: float, damping_radius: float) -> float:
    """RK4's stability region holds the left half-disc of radius 2.6."""
    return 2.5 / math.hypot(wave_radius, damping_radius)


def published_damping(ops: Operators) -> Damping:
    """|γ| = (2√N)^(2−2k) Λmax and k = ⌊ln n⌋, which suit the unit sphere only."""
    power, start, comm = int(math.log(ops._method.size)), ops.surface.random(), ops.surface.comm
    growth = max(leading_eigenpairs(comm, Product(g), start, 1, "real", 8e-2)[0][0].real for g in ops.gradient)
    return Damping(ops, power, np.full(len(start), (4.0 * ops.surface.size) ** (1 - power) * max(growth, 0.0)))


def automatic_damping(ops: Operators, velocity: Array, wave_radius: float) -> Damping:
    """`velocity` [axis, node] is one of the trial flows; the others are swirls that visit all directions."""
    # Above degree 4 the Laplacian costs more and damps the finest scales less evenly.
    surface, smoother = ops.surface, ops if ops.degree <= 4 else Operators(ops.surface, 4, overlap=1.0)
    rows = to_scipy(smoother.laplacian)
    # Σ|L| stands for both ρ and 1/h², each up to a constant that the measured radius then fixes.
    size = np.log(row_sums(rows, abs(rows.data)) * surface.spacing**2)
    del rows
    for _ in range(4):
        size = surface._nodes.with_ghosts(size)[surface._nodes.near].mean(axis=1)
    flows = [velocity, *(np.cross(surface.normals, axis).T.copy() for axis in SWIRLS)]
    flows = [flow / speed for flow in flows if (speed := largest(surface.comm, lengths(flow.T))) > 0]
    for power in range(min(ops.degree + 1, 6), 0, -1):
        damping = Damping(smoother, power, np.exp((0.5 - power) * size) * surface.spacing ** (2 * power))
        for strength in STRENGTHS:
            damping.set_radius(strength * wave_radius)
            if all(_noise_decays(ops, flow, damping, wave_radius) for flow in flows):
                damping.set_radius(MARGIN * strength * wave_radius)
                if _is_dissipative(ops, damping):
                    return damping
                break
    say(surface.comm, "warning: no hyperviscosity was found under which noise decays; transport may be unstable")
    damping.set_radius(MARGIN * STRENGTHS[-1] * wave_radius)
    return damping


def _noise_decays(ops: Operators, flow: Array, damping: Damping, wave_radius: float) -> bool:
    """The trial uses u·∇c, under which no flow can make the exact solution grow."""
    comm, gradient = ops.surface.comm, [Product(matrix) for matrix in ops.gradient]
    dt, values, sizes = stable_step(wave_radius, damping.radius), ops.surface.random(), []
    for _ in range(TRIAL_STEPS):
        stage = values
        for divisor in (4, 3, 2, 1):  # RK4 for a linear equation
            stage = values + dt / divisor * (
                damping(stage) - sum(u * g(stage) for u, g in zip(flow, gradient, strict=True))
            )
        values = stage
        sizes.append(norm(comm, damping(values)))  # sees the fine scales only, where instability starts
        if not sizes[-1] < 3 * min(sizes):
            return False
    return bool(np.mean(sizes[-20:]) < 1.2 * np.mean(sizes[-60:-40]))


def _is_dissipative(ops: Operators, damping: Damping) -> bool:
    """A high power can turn L's complex eigenvalues into the right half-plane."""
    values = ops.surface.random(1)
    for _ in range(TRIAL_STEPS):
        values = values + damping(values) / damping.radius
    return largest(ops.surface.comm, abs(values)) < 2
