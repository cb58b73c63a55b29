"""What the highest derivatives of an equation say of its shortest waves."""

import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.world import MPI, Comm, count, largest, reduce
from .jacobian import Coupling, Jacobian
from .layout import FieldLayout

NOISE = 1e-5  # of the strongest diffusion: the error of a difference
RINGING = 0.05  # of it: how far a coefficient that follows the fields may dip below zero beside a front


def _by_power(comm: Comm, jacobian: Jacobian, shape: tuple[int, ...], evolves: Array) -> list[tuple[int, Array, Array]]:
    """From the highest power of Δ down: the damping [node, rate, field] among the fields that no higher one damps, and
    which fields those are."""
    found = []
    left = evolves.copy()
    for power in range(max((c.power for c in jacobian.couplings), default=0), 0, -1):
        damping = (-1) ** (power + 1) * jacobian.strengths(shape, power).transpose(2, 0, 1) * left * left[:, None]
        left = left & ~(reduce(comm, np.einsum("nii->ni", damping).max(axis=0, initial=0), MPI.MAX) > 0)
        found.append((power, damping, left))
    return found


def _eigenvalues(matrices: Array) -> Array:
    diagonal = np.einsum("nii->ni", matrices)
    return np.linalg.eigvals(matrices) if np.triu(matrices, 1).any() and np.tril(matrices, -1).any() else diagonal


def short_waves(layout: FieldLayout, jacobian: Jacobian, slack: float) -> list[Coupling]:
    """The couplings by which they oscillate, one for each pair of fields.

    Raises if they grow without bound, beyond the `slack`.
    """
    comm = layout.comm
    coupled = max((max(c.row, c.column) + 1 for c in jacobian.couplings), default=1)  # later rows play no part
    names = layout.names[:coupled]
    shape = len(names), layout.nodes
    oscillating: dict[tuple[int, int], Coupling] = {}
    slack = max(slack, RINGING if jacobian.is_quasilinear else NOISE)
    pointwise = jacobian.strengths(shape, 0)[:coupled, :coupled]
    for power, damping, undamped in _by_power(comm, jacobian, shape, layout.masses[:coupled] > 0):
        if not (size := largest(comm, abs(damping))):
            continue
        values = _eigenvalues(damping)
        # One field drives a second through its derivatives, and follows it without any of its own: a wave.
        squared_speeds = damping * pointwise.T * undamped
        if bad := count(comm, (values.real < -slack * size).any(axis=1)):
            worst = reduce(comm, np.einsum("nii->ni", damping).min(axis=0, initial=0), MPI.MIN)
            what = f"of {names[worst.argmin()]!r}" if worst.min() < 0 else f"between the fields {names}"
            advice = "lap(u) needs a positive factor" if power == 1 else "lap(lap(u)) needs a negative factor"
            raise InputError(
                f"the diffusion {what} is backward (negative) at {bad} nodes, so the problem is ill-posed: {advice}"
            )
        fastest = largest(comm, abs(squared_speeds))
        if count(comm, squared_speeds * undamped[:, None] < -slack * fastest):
            raise InputError(
                f"the wave in the fields {names} has a negative squared speed, so the problem is ill-posed"
            )
        is_dispersive = (abs(values.imag) > 3 * abs(values.real) + NOISE * size).any(axis=1)
        pairs = reduce(comm, (squared_speeds > 0).sum(axis=0) + (damping[is_dispersive] != 0).sum(axis=0))
        for coupling in jacobian.couplings:
            if coupling.power == power and coupling.row != coupling.column and pairs[coupling.row, coupling.column]:
                oscillating.setdefault((coupling.row, coupling.column), coupling)
    return list(oscillating.values())
