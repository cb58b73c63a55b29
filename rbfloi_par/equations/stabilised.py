"""A divergence, with damping under which it is stable: the most accurate pair that the nodes allow."""

import math

import numpy as np

from .._types import Array
from ..linear.krylov import norm
from ..linear.matrices import Product, to_petsc
from ..operators import Operators
from ..operators.divergence import crease_viscosity, fitted_divergence, volume_divergence
from ..operators.rungs import cotangent_laplacian
from ..parallel.sparse import Rows, row_sums
from ..parallel.world import say, smallest
from .hyperviscosity import Damping, Derivatives, Trial, hyperviscosity, linear_rk4, stable_step, strongest_viscosity

LEAST_POWER = 3  # below this, hyperviscosity smears more than the other pairs do
DISTANCE = 100  # in node spacings, over which pairs are compared
SMALL_ERROR = 3e-3  # finite volumes do no better than this
Stabilised = tuple[Derivatives, Damping]


def stabilised(ops: Operators, velocity: Array) -> Stabilised:
    """`velocity` [axis, node] is one of the flows that a pair is tried on."""
    own = Derivatives(ops.surface, ops.gradient)
    damping = hyperviscosity(ops, Trial(own, velocity), LEAST_POWER if ops.adaptive else 1)
    if not ops.adaptive:
        if damping is None:
            say(ops.surface.comm, "warning: no hyperviscosity was found under which noise decays; use adaptive=True")
        return own, damping or strongest_viscosity(ops, own)
    high = _fitted(ops, velocity) if damping is None else (own, damping)
    if high is None:
        return _finite_volumes(ops)
    if (error := _steady_error(*high)) < SMALL_ERROR:
        return high
    low = _finite_volumes(ops)  # where the nodes do not resolve the surface, high order gains nothing
    return high if error < _steady_error(*low) else low


def _steady_error(derivatives: Derivatives, damping: Damping) -> float:
    """The flow n × a has no divergence, and leaves any function of a·x as it is. How far does one drift?"""
    surface, axis = derivatives.surface, np.array([0.36, 0.48, 0.8])
    flow, height = np.cross(surface.normals, axis).T.copy(), surface.points @ axis
    values = exact = 2 + np.sin(0.15 * (height - smallest(surface.comm, height)) / surface.spacing)
    dt = stable_step(derivatives.radius, damping.radius)
    for _ in range(math.ceil(min(DISTANCE * surface.spacing / dt, 10 * DISTANCE))):
        values = linear_rk4(lambda c: damping(c) - derivatives.divergence(flow, c), values, dt)
    return norm(surface.comm, values - exact) / norm(surface.comm, exact)


def _derivatives(ops: Operators, parts: list[Rows], is_closed: bool = False) -> tuple[Derivatives, Array]:
    """Also Σ|w| of each row, which stands for 1/h."""
    rates = np.sum([row_sums(part, abs(part.data)) for part in parts], axis=0) / 2
    return Derivatives(ops.surface, [to_petsc(ops.surface.comm, part) for part in parts], is_closed), rates


def _fitted(ops: Operators, velocity: Array) -> Stabilised | None:
    """Damped by −Rᵀ R / h, where R takes a field to what its local fits miss."""
    if (parts := fitted_divergence(ops.surface.mesh)) is None:
        return None
    residual, (derivatives, rates) = Product(to_petsc(ops.surface.comm, parts[3])), _derivatives(ops, parts[:3])
    damping = Damping(ops.surface, lambda c: -residual.transposed(rates * residual(c)), "least squares of degree 4")
    if Trial(derivatives, velocity).settle(damping, [share * damping.radius for share in (0.25, 0.5, 1.0)]):
        return derivatives, damping
    return None


def _finite_volumes(ops: Operators) -> Stabilised:
    """Damped by −L h³ L and by diffusion at creases, which conserve mass too."""
    mesh, comm = ops.surface.mesh, ops.surface.comm
    (derivatives, rates), rows = _derivatives(ops, volume_divergence(mesh), True), cotangent_laplacian(mesh)
    cube = rates / row_sums(rows, abs(rows.data)) ** 2
    laplacian, creases = Product(to_petsc(comm, rows)), Product(to_petsc(comm, crease_viscosity(mesh)))
    damping = Damping(ops.surface, lambda c: creases(c) - laplacian(cube * laplacian(c)), "finite volumes")
    return derivatives, damping
