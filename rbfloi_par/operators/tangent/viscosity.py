"""Operators of second order on vectors: div(μ grad v) and div(μ strain v), with no stress on the rim."""

from functools import cached_property

import numpy as np

from ..._types import Array
from ...parallel.world import count
from .calculus import TangentCalculus, VectorDerivatives
from .elements import CONNECTION, STRAIN

MODULI = {"connection": CONNECTION, "strain": STRAIN}
JUMP = (2.0, 4.0)  # the ratio of μ among near neighbours at which linear elements begin to take over, and have


class Viscosity:
    """For a `kind` among the `MODULI`, and a `coefficient` μ at each node, or None for 1. It acts on (n, 3) arrays."""

    integrals = None  # a vector has no mass to keep

    def __init__(self, calculus: TangentCalculus, kind: str, coefficient: Array | None) -> None:
        self.calculus = calculus
        self.kind = kind
        self.moduli = MODULI[kind]
        self.coefficient = coefficient

    @cached_property
    def _low_shares(self) -> Array | None:
        """Of linear elements in each row, if any are used."""
        calculus = self.calculus
        is_plain = self.kind == "connection" and self.coefficient is None  # whose own rows hold the rim's condition
        shares = 1.0 * (calculus.is_creased if is_plain else calculus.is_weak)
        if self.coefficient is not None:
            around = calculus.mesh.nodes.around
            sizes = abs(around(self.coefficient))
            jumps = np.interp(sizes.max(axis=1) / sizes.min(axis=1).clip(1e-300), JUMP, (0, 1))
            jumps = around(around(jumps).max(axis=1)).max(axis=1)
            shares = np.maximum(shares, jumps * jumps * (3 - 2 * jumps))
        return shares if count(calculus.layout.comm, shares) else None

    @property
    def degrees(self) -> Array:
        degrees = self.calculus.ops.degrees
        return degrees if self._low_shares is None else np.where(self._low_shares > 0, 1, degrees)

    @property
    def row_length(self) -> float:
        """The cost of a product, in entries of a real matrix."""
        products = 1 + 2 * (self.kind == "strain") + 2 * (self.coefficient is not None)
        return 2.0 * products * self.calculus.ops.ladder.method.size

    @property
    def strength(self) -> Array | float:
        """Times the scalar Laplacian, it acts on each component much as this does."""
        share = self.moduli[1] + self.moduli[2]  # on a flow without divergence
        return share if self.coefficient is None else share * self.coefficient

    @cached_property
    def _slope(self) -> Array:
        assert self.coefficient is not None
        return self.calculus.plain_gradient(self.coefficient)

    def __call__(self, vectors: Array) -> Array:
        return self.calculus.to_vectors(self.forces(self.calculus.from_vectors(vectors)))

    def forces(self, values: Array) -> Array:
        """The same on complex values."""
        field = self.calculus.derivatives(values)
        forces = self._of_rows(field)
        if self.kind != "strain" or not self.calculus.rigid_derivatives:
            return forces
        # A rigid motion has no strain, so what the rows give for it is their error.
        return np.asarray(forces - (self.calculus.rigid_amounts(field) * self._of_rigid_motions).sum(axis=0))

    @cached_property
    def _of_rigid_motions(self) -> Array:
        return np.array([self._of_rows(motion) for motion in self.calculus.rigid_derivatives])

    def _of_rows(self, field: VectorDerivatives) -> Array:
        forces = self._of_high_order(field)
        if (shares := self._low_shares) is None:
            return forces
        low = self.calculus.elements.forces(field.values, self.moduli, self._of_triangles)
        return np.asarray(forces + shares * (low - forces))

    @cached_property
    def _of_triangles(self) -> tuple[Array, Array | float]:
        return self.calculus.elements.weighted(self.coefficient)

    def _of_high_order(self, field: VectorDerivatives) -> Array:
        forces = field.strain_forces if self.kind == "strain" else field.laplacian
        if self.coefficient is None:
            return forces
        expansion = field.expansion
        bulk, spin, shear = self.moduli
        forces = self.coefficient * forces + (bulk * expansion.real + 1j * spin * expansion.imag) * self._slope
        return np.asarray(forces + shear * field.shear * self._slope.conj())
