"""A divergence, with damping under which it is stable: the most accurate pair that the nodes allow."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..linear.krylov import norm
from ..linear.matrices import Product, to_petsc
from ..operators import Operators
from ..operators.divergence import DEGREE, RIM_SIZE, Creases, fitted_divergence, upwinding, volume_divergence
from ..operators.rungs import cotangent_laplacian, creased
from ..operators.tangent.products import Extended
from ..parallel.sparse import Rows, row_sums, scale_rows
from ..parallel.world import count, say, smallest
from .hyperviscosity import (
    Damping,
    Derivatives,
    Trial,
    highest_power,
    hyperviscosity,
    linear_rk4,
    stable_step,
    strongest_viscosity,
)

LEAST_POWER = 3  # below this, hyperviscosity smears more than the other pairs do
DISTANCE = 100  # in node spacings, over which pairs are compared
SMALL_ERROR = 3e-3  # finite volumes do no better than this
MOST_ROUGH = 0.7  # of the nodes, beyond which the smooth rest is not worth a method of its own
Stabilised = tuple[Derivatives, Damping]


def stabilised(ops: Operators, velocity: Array, is_dammed: bool) -> Stabilised:
    """`velocity` [axis, node] is one of the flows that a pair is tried on. Only finite volumes bear one that
    `is_dammed` by the boundary."""
    if ops.degree == 1 or (is_dammed and ops.adaptive):
        return _finite_volumes(ops)
    own = Derivatives(ops.surface, ops.gradient, ops.degrees)
    if not ops.adaptive:
        if (damping := hyperviscosity(ops, Trial(own, velocity), 1)) is None:
            say(ops.surface.comm, "warning: no hyperviscosity was found under which noise decays; use adaptive=True")
        return own, damping or strongest_viscosity(ops, own)
    # A power of the Laplacian would take the slope at a boundary for a fault.
    damping = (
        None
        if count(ops.surface.comm, ops.surface.boundary)
        else hyperviscosity(ops, Trial(own, velocity), LEAST_POWER)
    )
    tried = [] if damping is None else [(_steady_error(own, damping), (own, damping))]
    if not (tried and tried[0][0] < SMALL_ERROR) and (fitted := _fitted(ops, velocity)):
        # The trial sees only the rough parts' error, which is that of finite volumes, and not the gain elsewhere.
        tried.append((_steady_error(*fitted) / (3 if fitted[0].has_finite_volumes else 1), fitted))
    if not any(error < SMALL_ERROR for error, _ in tried):  # where the nodes do not resolve the surface
        low = _finite_volumes(ops)
        tried.append((_steady_error(*low), low))
    return min(tried, key=lambda entry: entry[0])[1]


def _steady_error(derivatives: Derivatives, damping: Damping) -> float:
    """The flow n × a has no divergence, and leaves any function of a·x as it is. How far does one drift?"""
    surface = derivatives.surface
    axis = np.array([0.36, 0.48, 0.8])
    flow = np.cross(surface.normals, axis).T.copy()
    height = surface.points @ axis
    values = exact = 2 + np.sin(0.15 * (height - smallest(surface.comm, height)) / surface.spacing)
    dt = stable_step(derivatives.radius, damping.radius)
    carry = derivatives.carrier(flow)
    steps = math.ceil(min(DISTANCE * surface.spacing / dt, 10 * DISTANCE) / 10)
    for tenth in range(1, 11):
        for _ in range(steps):
            values = linear_rk4(lambda c: damping(c) + carry(c, exact), values, dt)
        error = norm(surface.comm, values - exact) / norm(surface.comm, exact) * 10 / tenth
        if error < SMALL_ERROR:  # a stable pair's error grows no faster than the time
            break
    return error


def _product(ops: Operators, rows: Rows) -> Extended:
    return Extended(ops.surface, Product(to_petsc(ops.surface.comm, rows)))


def _derivatives(ops: Operators, parts: list[Rows], rim: Array, low: Array) -> tuple[Derivatives, Array]:
    """Also Σ|w| of each row, which stands for 1/h. The rows of the nodes in `low` are finite volumes."""
    mesh = ops.surface.mesh
    comm = ops.surface.comm
    rates = np.sum([row_sums(part, abs(part.data)) for part in parts], axis=0) / 2
    derivatives = Derivatives(ops.surface, [to_petsc(comm, part) for part in parts], np.where(low, 1, DEGREE), rim)
    derivatives.has_finite_volumes = count(comm, low) > 0
    if count(comm, band := mesh.within(creased(mesh), 3) & low):
        derivatives.creases = Creases(mesh, band)
    return derivatives, rates


def _fitted(ops: Operators, velocity: Array) -> Stabilised | None:
    """Damped by −Rᵀ R / h, where R takes a field to what its local fits miss. Finite volumes serve where fits fail."""
    mesh = ops.surface.mesh
    comm = ops.surface.comm
    if ops.surface.size < RIM_SIZE:
        return None
    (*parts, misses), sound = fitted_divergence(mesh, ops.ladder.method.resizing)
    low = mesh.within(~sound, 1) | mesh.within(creased(mesh), 2)
    volumes, rim = volume_divergence(mesh)
    if (share := count(comm, low) / ops.surface.size) > MOST_ROUGH:
        return None
    parts = [
        scale_rows(high, 1.0 * ~low) + scale_rows(cells, 1.0 * low) for high, cells in zip(parts, volumes, strict=True)
    ]
    residual = _product(ops, scale_rows(misses, 1.0 * sound))
    derivatives, rates = _derivatives(ops, parts, rim, low)
    name = "least squares of degree 4" + f", and finite volumes on {share:.0%} of the nodes" * (share > 0)
    coarse = _volume_damping(ops, rates * low) if share else lambda c: 0.0
    damping = Damping(ops.surface, lambda c: coarse(c) - residual.transposed(rates * residual(c)), name)
    if Trial(derivatives, velocity).settle(
        damping, [factor * damping.radius for factor in (0.25, 0.5, 1.0)[share > 0 :]]
    ):
        return derivatives, damping
    return None


def _volume_damping(ops: Operators, rates: Array) -> Callable[[Array], Any]:
    """−L h³ L, and upwinding at creases and boundaries. Both conserve mass."""
    mesh = ops.surface.mesh
    rows = cotangent_laplacian(mesh)
    cube = rates * ~mesh.boundary / row_sums(rows, abs(rows.data)) ** 2  # rows there would see the slope as a fault
    laplacian = _product(ops, rows)
    creases = _product(ops, upwinding(mesh, rates > 0))
    return lambda c: creases(c) - laplacian(cube * laplacian(c))


def _finite_volumes(ops: Operators) -> Stabilised:
    derivatives, rates = _derivatives(ops, *volume_divergence(ops.surface.mesh), np.ones(len(ops.surface.ids), bool))
    return derivatives, Damping(ops.surface, _volume_damping(ops, rates), "finite volumes")


def gentle_filter(ops: Operators) -> Damping | None:
    """The mildest damping of the finest scales. Beside a rim or a crease only local fits tell those from a slope."""
    mesh = ops.surface.mesh
    comm = ops.surface.comm
    if ops.surface.size < RIM_SIZE:
        return None
    if not count(comm, mesh.boundary | (ops.degrees < min(ops.degree, 3))):
        return highest_power(ops)
    (*_, misses), sound = fitted_divergence(mesh)
    residual = _product(ops, scale_rows(misses, 1.0 * sound))
    return Damping(ops.surface, lambda c: -residual.transposed(residual(c)), "least squares")
