"""The derivative of the rates by the fields: an exact product, and sparse blocks that precondition it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._types import Array
from ..operators.conduction import Conduction
from ..parallel.world import MPI, Comm, reduce
from .vector_block import VectorBlock, ViscousPart

Factor = Array | float


@dataclass(frozen=True)
class Coupling:
    """How the rate of field `row` follows field `column`: as f₀ K₀ f₁ K₁ … fₙ, for factors f and operators K.

    Between the components of vectors it only stands in for a `viscous` part.
    """

    row: int
    column: int
    factors: tuple[Factor, ...]
    operators: tuple[Conduction, ...]
    viscous: ViscousPart | None = None

    def __call__(self, values: Array, is_balanced: bool = True) -> Array:
        """Unless it `is_balanced`, this is the product of the operators' matrices, which may lose a little mass."""
        values = self.factors[-1] * values
        for factor, operator in zip(self.factors[-2::-1], self.operators[::-1], strict=True):
            values = factor * (operator.balanced(operator(values)) if is_balanced else operator(values))
        return values

    @property
    def power(self) -> int:
        return len(self.operators)

    @property
    def keeps_mass(self) -> bool:
        return not np.ndim(self.factors[0])

    @property
    def strength(self) -> Any:
        """The coefficient of the power of Δ that it amounts to."""
        return math.prod([*self.factors, *(operator.strength for operator in self.operators)])

    def diagonal(self, comm: Comm) -> float:
        """About the mean modulus of its matrix's."""
        nodes = self.operators[0].ops.domain
        factor = reduce(comm, np.abs(math.prod(self.factors) + np.zeros(len(nodes.ids))).sum()) / nodes.size
        return float(factor * math.prod(operator.diagonal for operator in self.operators))

    def times(self, factor: Factor, row: int) -> "Coupling":
        viscous = self.viscous and replace(self.viscous, outer=factor * self.viscous.outer)
        return Coupling(row, self.column, (factor * self.factors[0], *self.factors[1:]), self.operators, viscous)


@dataclass(frozen=True)
class Along:
    """Three `rows` that hold a vector. Its part in the `direction` [axis, node] follows itself by the couplings."""

    rows: slice
    direction: Array
    couplings: list[Coupling]

    def part(self, values: Array) -> Array:
        return np.asarray((self.direction * values[self.rows]).sum(axis=0))


@dataclass
class Jacobian:
    """Called with a change [field, node], it gives the change of the rates.

    Its blocks are the `couplings`, the `pointwise` part [rate, field, node], those `along` a direction, and the
    `vectors`. Without a `product` they are all of it.
    """

    couplings: list[Coupling] = field(default_factory=list)
    pointwise: Array | None = None
    product: Callable[[Array], Array] | None = None
    along: list[Along] = field(default_factory=list)
    is_local: bool = True  # but for diffusion: it has no first derivatives and no integrals
    is_quasilinear: bool = False  # a coefficient of the highest derivatives follows the fields
    is_costly: bool = False  # a product takes as long as building the operators
    vectors: list[VectorBlock] = field(default_factory=list)

    def __call__(self, change: Array) -> Array:
        if self.product:
            return self.product(change)
        total = np.zeros_like(change) if self.pointwise is None else np.einsum("ijn,jn->in", self.pointwise, change)
        for coupling in self.couplings:
            if not (self.vectors and coupling.viscous):
                total[coupling.row] += coupling(change[coupling.column])
        for block in self.vectors:
            block.add_to(total, change)
        return total

    def strengths(self, shape: tuple[int, ...], power: int) -> Array:
        """[rate, field, node]: the coefficients of this power of Δ, for changes of this shape."""
        if power == 0 and self.pointwise is not None:
            return self.pointwise
        strengths = np.zeros((shape[0], *shape))
        for coupling in self.couplings:
            if coupling.power == power:
                strengths[coupling.row, coupling.column] += coupling.strength
        return strengths

    def viscosity_and_drag(self, rows: slice, normals: Array, squared_wave_number: Factor) -> tuple[Array, Array]:
        """Of the vector in these rows, at each node, as such waves feel them. Neither is negative."""
        own = [c for c in self.couplings if c.row == c.column == rows.start]
        parts = [c.strength * (-squared_wave_number) ** (c.power - 1) for c in own]
        viscosity = np.maximum(sum(parts, np.zeros(len(normals))), 0)
        if self.pointwise is None:
            return viscosity, np.zeros(len(normals))
        block = self.pointwise[rows, rows]
        across = np.einsum("na,abn,nb->n", normals, block, normals)
        return viscosity, np.maximum(across - np.einsum("aan->n", block), 0) / 2

    def sizes(self, comm: Comm, rows: int, squared_wave_number: float) -> Array:
        """[rate, field]: about how strongly each rate follows a wave in each field, at most."""
        sizes = np.zeros((rows, rows)) if self.pointwise is None else abs(self.pointwise).max(axis=2, initial=0)
        parts = [np.max(abs(c.strength), initial=0) * squared_wave_number**c.power for c in self.couplings]
        found = reduce(comm, np.append(sizes, parts), MPI.MAX)
        sizes = found[: rows * rows].reshape(rows, rows)
        for coupling, part in zip(self.couplings, found[rows * rows :], strict=True):
            sizes[coupling.row, coupling.column] += part
        return np.asarray(sizes)


def total(jacobians: Iterable[Jacobian]) -> Jacobian:
    parts = list(jacobians)
    pointwise = [part.pointwise for part in parts if part.pointwise is not None]
    has_more = any(part.product for part in parts)
    return Jacobian(
        [coupling for part in parts for coupling in part.couplings],
        sum(pointwise[1:], pointwise[0]) if pointwise else None,
        (lambda change: sum((part(change) for part in parts[1:]), parts[0](change))) if has_more else None,
        [block for part in parts for block in part.along],
        all(part.is_local for part in parts),
        any(part.is_quasilinear for part in parts),
        any(part.is_costly for part in parts),
    )
