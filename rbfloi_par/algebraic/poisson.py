"""(shift − Δ) u = f."""

from typing import Any

import numpy as np

from .._errors import InputError, finite, positive
from .._types import Array
from ..linear.krylov import norm
from ..linear.matrices import Product
from ..linear.solver import ShiftedSolver
from ..operators.operators import Operators, require_operators, shifted_solver
from ..parallel.phases import phase
from ..parallel.world import count, largest, say
from ..surface.surface import Surface
from ..surface.values import local_field

INCOMPATIBLE = 0.05  # the share of mean |f| above which a mean of f is no discretisation error
RESONANT = 1e-6  # the relative distance to an eigenvalue within which even exact nodes give no answer


def dirichlet_nodes(surface: Surface) -> Array:
    if not count(surface.comm, surface.boundary):
        raise InputError("a Dirichlet condition was asked for, but the surface has no boundary")
    return surface.boundary


def solve_poisson(ops: Operators, f: Any, shift: float = 0.0, *, dirichlet: Any = None, rtol: float = 1e-11) -> Array:
    """Solve (shift − Δ)u = f. `f` and the boundary values `dirichlet` are numbers, local arrays or functions of x.

    Without a shift or boundary values, f must have zero mean, and so has the solution returned.
    """
    require_operators(ops)
    surface = ops.surface
    shift = finite("shift", shift)
    right = local_field(surface, "f", f)
    pinned = np.zeros(len(right), bool) if dirichlet is None else dirichlet_nodes(surface).copy()
    if dirichlet is not None:
        right[pinned] = local_field(surface, "dirichlet", dirichlet)[pinned]
    anchors = np.zeros_like(pinned)
    if shift == 0:  # one node of each component on which nothing fixes the constant
        anchors = surface.mesh.first_of_pieces() & (surface.mesh.piece_sums(pinned) == 0)
    fixed = pinned | anchors
    solver = shifted_solver(ops, fixed if count(surface.comm, fixed) else None, positive("rtol", rtol), solves=1)
    try:
        with phase("solving"):
            solver.prepare(shift)
            if shift < 0:
                _refuse_resonance(ops, solver, ~pinned)
            u = solver(np.where(anchors, 0, right))
            return _release_anchors(ops, solver, right, u, anchors) if count(surface.comm, anchors) else u
    finally:
        solver.destroy()


def _refuse_resonance(ops: Operators, solver: ShiftedSolver, free: Array) -> None:
    """Inverse iteration finds the nearest mode. Its eigenvalue is known only as well as the nodes resolve it."""
    comm = ops.surface.comm
    mode = ops.surface.random()
    for _ in range(3):
        mode = solver(free * mode / norm(comm, mode))
    gap = 1 / norm(comm, mode)
    wanted = -solver.shift
    waves = wanted * ops.surface.spacing**2  # (kh)², for the wave number k
    uncertainty = ops.integrate(np.where(ops.degrees > 2, 0.02 * waves**2, 0.1 * waves) * mode**2) / ops.norm(mode) ** 2
    if not gap > wanted * np.clip(uncertainty, RESONANT, 1e-2):
        raise InputError(
            f"shift = {solver.shift:g} is a resonance: −Δ has an eigenvalue within {gap:.1e} of {wanted:g}, which is "
            "less than these nodes can tell apart, so the problem is singular. Move the shift, or use more nodes"
        )


def _release_anchors(ops: Operators, solver: ShiftedSolver, f: Array, u: Array, anchors: Array) -> Array:
    """Take from f the constant that makes the anchors' own equations hold too: its mean, as L sees it."""
    surface = ops.surface
    weights = ops.weights
    laplacian = Product(ops.laplacian)
    sums = ops.surface.mesh.piece_sums
    floating = sums(anchors) > 0
    response = solver(1.0 * (floating & ~anchors))
    misfit, unit_misfit = (sums(anchors * m) for m in (f + laplacian(u), 1 + laplacian(response)))
    mean = misfit / np.where(floating, unit_misfit, 1)
    area = sums(weights)
    shares = abs(mean) * area / (sums(weights * abs(f)) + 1e-300)
    share = largest(surface.comm, shares)
    pieces = surface.mesh.components[1]
    if share > INCOMPATIBLE:
        where, remedy = "", "subtract ops.integrate(f) / ops.integrate(1)"
        if pieces > 1:
            where = f" on piece {int(largest(surface.comm, surface.components[shares == share]))} of {pieces}"
            remedy = (
                "each piece needs a zero mean of its own: with on = surface.components == piece, "
                "subtract on * ops.integrate(on * f) / ops.integrate(on) for each"
            )
        raise InputError(
            f"−Δu = f has no solution, because the mean of f{where} is not zero but {share:.0%} of the mean of |f|; "
            f"{remedy}, or give a shift"
        )
    if share > 1e-3:
        say(surface.comm, f"removed the mean of f, {share:.2%} of the mean of |f|")
    u = u - mean * response
    return u - floating * sums(weights * u) / area
