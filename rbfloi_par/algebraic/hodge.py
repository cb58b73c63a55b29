"""The split of a flow into a gradient, a rotated gradient, and a harmonic rest."""

from typing import Any

import numpy as np

from .._types import Array
from ..operators.operators import Operators, require_operators
from ..operators.tangent.calculus import tangent_calculus
from ..operators.tangent.potential import Potential
from ..parallel.world import count, say
from ..surface.values import local_vectors

NEGLIGIBLE = 1e-3


def _potential(ops: Operators, source: Array, is_zero_on_rim: bool) -> Array:
    """Whose Laplacian is the source. It has zero mean."""
    mesh = ops.surface.mesh
    held = mesh.boundary & is_zero_on_rim
    solver = Potential(tangent_calculus(ops).scalar_laplacian, mesh.piece_sums(held) == 0, 2, held)
    try:
        values = solver(-source)
    finally:
        solver.destroy()
    return np.asarray(values - mesh.piece_sums(ops.weights * values) / mesh.piece_sums(ops.weights))


def potential_of(ops: Operators, values: Array) -> Array:
    """For a vector as `TangentCalculus` has it. The gradient carries all of its flow through any rim."""
    return _potential(ops, tangent_calculus(ops).divergence(values, is_closed=True), False)


def without_divergence(ops: Operators, name: str, vectors: Array) -> Array:
    """Initial data, less its gradient part on the closed pieces if that is more than an error of the nodes.

    Where there is a rim its conditions have a say, and the pressure's own equation does this in the first steps.
    """
    calculus = tangent_calculus(ops)
    values = calculus.from_vectors(vectors) * (ops.surface.mesh.piece_sums(ops.surface.boundary) == 0)
    if not count(ops.surface.comm, values != 0):
        return vectors
    part = calculus.to_vectors(calculus.gradient(potential_of(ops, values)))
    if (share := ops.norm(part) / ops.norm(vectors)) < NEGLIGIBLE:
        return vectors
    say(ops.surface.comm, f"the initial {name!r} has a divergence: removed its gradient part, {share:.1%} of it")
    return np.asarray(vectors - part)


def hodge(ops: Operators, w: Any) -> tuple[Array, Array, Array]:
    """Local (φ, ψ, h) with w = ∇φ + n × ∇ψ + h, for a local (n, 3) array or a function of the points.

    n is the outward normal, and only the tangential part of w counts. φ and ψ have zero mean on each piece. h has
    neither divergence nor vorticity: it goes round handles and holes. All flow through a rim belongs to ∇φ.
    """
    require_operators(ops, "hodge")
    surface = ops.surface
    calculus = tangent_calculus(ops)
    values = calculus.from_vectors(local_vectors(surface, "w", w))
    turn = 1j * surface.mesh.outward_signs
    potential = potential_of(ops, values)
    stream = _potential(ops, calculus.divergence(values / turn), True)
    rest = values - calculus.gradient(potential) - turn * calculus.gradient(stream)
    return potential, stream, calculus.to_vectors(rest)
