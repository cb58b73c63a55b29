"""(shift − Δ) u = f."""

from typing import Any

import numpy as np

from .._errors import InputError, finite, positive
from .._types import Array
from ..operators import Operators
from ..operators.matrices import Product
from ..parallel.phases import phase
from ..parallel.world import MPI, count, largest, reduce, say
from ..surface import Surface
from .linear import ShiftedSolver

INCOMPATIBLE = 0.05  # the share of mean |f| above which a mean of f is no discretisation error


def require_operators(ops: Any) -> None:
    if not isinstance(ops, Operators):
        raise InputError(f"expected Operators, not {type(ops).__name__}")


def component_sums(surface: Surface, values: Array) -> Array:
    """At each local node, the sum of `values` over its connected component."""
    labels, number = surface._mesh.components
    return np.asarray(reduce(surface.comm, np.bincount(labels, values, number).astype(float)))[labels]


def dirichlet_nodes(surface: Surface) -> Array:
    if not count(surface.comm, surface.boundary):
        raise InputError("a Dirichlet condition was asked for, but the surface has no boundary")
    return surface.boundary


def solve_poisson(ops: Operators, f: Any, shift: float = 0.0, *, dirichlet: Any = None, rtol: float = 1e-11) -> Array:
    """Solve (shift − Δ)u = f. `f` and the boundary values `dirichlet` are numbers, local arrays or functions of x.

    Without a shift or boundary values, f must have zero mean, and so has the solution returned.
    """
    require_operators(ops)
    surface, shift = ops.surface, finite("shift", shift)
    right = surface._field("f", f)
    pinned = np.zeros(len(right), bool) if dirichlet is None else dirichlet_nodes(surface).copy()
    if dirichlet is not None:
        right[pinned] = surface._field("dirichlet", dirichlet)[pinned]
    anchors = _anchors(surface, pinned) if shift == 0 else np.zeros_like(pinned)
    fixed = pinned | anchors
    solver = ShiftedSolver(ops, fixed if count(surface.comm, fixed) else None, positive("rtol", rtol), solves=1)
    try:
        with phase("solving"):
            solver.prepare(shift)
            u = solver(np.where(anchors, 0, right))
            return _release_anchors(ops, solver, right, u, anchors) if count(surface.comm, anchors) else u
    finally:
        solver.destroy()


def _anchors(surface: Surface, pinned: Array) -> Array:
    """One node of each component on which nothing fixes the constant."""
    (labels, number), rows = surface._mesh.components, surface._layout.rows
    first = np.full(number, surface.size)
    np.minimum.at(first, labels, rows)
    return (rows == reduce(surface.comm, first, MPI.MIN)[labels]) & (component_sums(surface, pinned) == 0)


def _release_anchors(ops: Operators, solver: ShiftedSolver, f: Array, u: Array, anchors: Array) -> Array:
    """Take from f the constant that makes the anchors' own equations hold too: its mean, as L sees it."""
    surface, weights, laplacian = ops.surface, ops.weights, Product(ops.laplacian)
    floating = component_sums(surface, anchors) > 0
    response = solver(1.0 * (floating & ~anchors))
    misfit, unit_misfit = (component_sums(surface, anchors * m) for m in (f + laplacian(u), 1 + laplacian(response)))
    mean, area = misfit / np.where(floating, unit_misfit, 1), component_sums(surface, weights)
    share = largest(surface.comm, abs(mean) * area / (component_sums(surface, weights * abs(f)) + 1e-300))
    if share > INCOMPATIBLE:
        raise InputError(
            f"−Δu = f has no solution, because the mean of f is not zero but {share:.0%} of the mean of |f|; "
            "subtract ops.integrate(f) / ops.integrate(1), or give a shift"
        )
    if share > 1e-3:
        say(surface.comm, f"removed the mean of f, {share:.2%} of the mean of |f|")
    u = u - mean * response
    return u - floating * component_sums(surface, weights * u) / area
