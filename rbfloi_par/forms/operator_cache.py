"""The operators behind the notation, each built when it is first needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import kernel
from .._errors import InputError
from .._types import Array
from ..geometry.frames import dot, row, tangential_part
from ..linear.matrices import Product, divergence, to_petsc
from ..operators.conduction import (
    Conduction,
    Derivative,
    Modulated,
    fixed_conduction,
    inflow_rates,
    inflow_vectors,
    plain_conduction,
    variation,
)
from ..operators.conductivity import principal_values
from ..operators.divergence import RIM_SIZE, fitted_divergence
from ..operators.place import Place
from ..operators.restoration import Integrals
from ..operators.tangent.calculus import tangent_calculus
from ..operators.tangent.viscosity import MODULI, Viscosity
from ..parallel.sparse import scale_rows
from ..parallel.world import Comm, count, extremes, largest, reduce

SOFTENING = 800.0  # times the square of a coefficient's dip below zero, over its height
DAMPING = 3.0  # of the fits' residuals under an anisotropic flux; at 1 modes still grow beside a corner


@dataclass
class _Assembled:
    """A coefficient that has stencils of its own."""

    values: Array
    operator: Conduction


class OperatorCache:
    """Any coefficient has an operator that needs no assembly. One that stays as it is can be given a better one."""

    def __init__(self, ops: Place) -> None:
        self.ops: Any = ops  # `Operators`, but for the subclass of an interior
        self.comm = ops.surface.comm
        self.assembled: list[_Assembled] = ops.variants.setdefault("coefficients", [])
        self.constant: list[_Assembled] = []
        self.transport: Any = None  # first derivatives that damping has made stable, in place of the plain ones

    @cached_property
    def plain(self) -> Conduction:
        return plain_conduction(self.ops)

    @cached_property
    def integrals(self) -> Integrals:
        return Integrals.over(self.ops)

    def diffusion(self, coefficient: Array | float, may_be_constant: bool = True) -> tuple[Conduction, float]:
        """An operator and a factor, whose product is ∇·(coefficient ∇u)."""
        if not isinstance(coefficient, np.ndarray):
            return self.plain, float(coefficient)
        if may_be_constant and (found := self._multiple(coefficient, self.constant)):
            return found[0].operator, found[1]
        size, shape = size_and_shape(coefficient)
        low, high = extremes(self.comm, size)
        if shape is None and low == high:
            return self.plain, low
        sign = 1.0 if high > -low else -1.0
        base = self.plain if shape is None else self.of_shape(shape)
        if base is None:
            return AnisotropicFlux(self, sign * coefficient), sign
        dip = max(min(high, -low), 0.0)
        return Modulated(base, sign * size, dip and SOFTENING * dip**2 / max(high, -low)), sign

    def second_order(
        self, kind: str, coefficient: Array | float, may_be_constant: bool = True
    ) -> tuple[Conduction | Viscosity, float]:
        """The same for any kind of call that has a coefficient."""
        if kind == "diffusion":
            return self.diffusion(coefficient, may_be_constant)
        if not isinstance(coefficient, np.ndarray):
            return self._viscosities[kind], float(coefficient)
        low, high = extremes(self.comm, coefficient)
        if low == high:
            return self._viscosities[kind], low
        return Viscosity(tangent_calculus(self.ops), kind, coefficient), 1.0

    @cached_property
    def _viscosities(self) -> dict[str, Viscosity]:
        return {kind: Viscosity(tangent_calculus(self.ops), kind, None) for kind in MODULI}

    def of_shape(self, shape: Array) -> Conduction | None:
        found = self._multiple(shape, self.constant)
        return found[0].operator if found and abs(found[1] - 1) < 1e-12 else None

    def _multiple(self, values: Array, among: list[_Assembled]) -> tuple[_Assembled, float] | None:
        ratios = ((known, ratio(self.comm, values, known.values)) for known in among)
        return next(((known, factor) for known, factor in ratios if factor is not None), None)

    def assemble(self, coefficients: list[Array]) -> None:
        """Give these stencils of their own. The operators keep the latest, for the next run."""
        self.constant = []
        for values in coefficients:
            low, high = extremes(self.comm, size_and_shape(values)[0])
            if (low == high and (values.ndim == 1 or low == 0)) or self._multiple(values, self.constant):
                continue
            values = values if high > -low else -values
            known = self._multiple(values, self.assembled)
            if known and known[1] == 1:
                self.constant.append(known[0])
            elif low * high >= 0:
                self.constant.append(_Assembled(values, fixed_conduction(self.ops, self.plain, self.checked(values))))
            elif values.ndim == 1:  # it is no diffusivity, and needs accuracy alone
                self.constant.append(_Assembled(values, Modulated(self.plain, values, np.inf, heeds_jumps=False)))
        self.assembled[:] = self.constant or self.assembled

    def checked(self, values: Array) -> Array:
        if values.ndim == 3:
            slack = 1e-6 * largest(self.comm, abs(values))
            if count(self.comm, abs(values - values.transpose(0, 2, 1)) > slack):
                raise InputError("a tensor D in div(D @ grad(u)) must be symmetric")
            if bad := count(self.comm, np.minimum(*self.principal_values(values)) < -slack):
                raise InputError(
                    f"the diffusion tensor has a negative direction at {bad} nodes: that is backward diffusion"
                )
        return values

    def principal_values(self, tensors: Array) -> tuple[Array, Array]:
        """The one of largest modulus, and the one at the other end."""
        return principal_values(self.ops.surface.normals, tensors)

    @property
    def measure(self) -> float:
        """Roughly the integral of 1."""
        return float(self.ops.surface.size * self.ops.surface.spacing**2)

    def compact_correction(self, strongest: Array, weakest: Array, values: Array) -> Array:
        """What makes div(T grad u) compact, for a tensor with these principal values. It is small if u is smooth.

        The gradient is blind to oscillations from node to node, so the Laplacian stands in for them. That leaves slowly
        growing modes across the strong direction, which the residuals of local fits damp.
        """
        if values.ndim > 1:  # a vector. At a rim the two operators hold different conditions
            missed = self._viscosities["connection"](values) - self.traction(self.covariant(values))
            return np.asarray((strongest * ~self.ops.surface.boundary)[:, None] * missed)
        correction = strongest * (self.plain(values) - self.divergence(self.gradient(values)))
        residual, diagonal = self.residual
        misses = residual(variation(self.ops, values))
        correction -= residual.transposed(DAMPING * diagonal * (strongest - weakest) * misses)
        return np.asarray(correction)

    @cached_property
    def residual(self) -> tuple[Product, Array]:
        """What local fits miss of a field, and the size of the Laplacian's diagonal."""
        surface = self.ops.surface
        diagonal = abs(self.ops.laplacian.getDiagonal().array_r)
        if surface.size < RIM_SIZE:
            return Product(self.ops.laplacian), 0 * diagonal
        (*_, misses), sound = fitted_divergence(surface.mesh)
        return Product(to_petsc(self.comm, scale_rows(misses, 1.0 * sound))), diagonal

    @cached_property
    def slopes(self) -> list[Derivative]:
        return [Derivative(self.ops, matrix) for matrix in self.ops.gradient]

    @cached_property
    def _inflow(self) -> Array:
        return inflow_vectors(self.ops)

    def inflow_rates(self, where: Array) -> Array:
        return inflow_rates(self.ops, where)

    def gradient(self, values: Array) -> Array:
        if self.transport:
            return np.asarray(self.transport.gradient(variation(self.ops, values)))
        return np.stack([part(values) for part in self.slopes], axis=1)

    def divergence(self, vectors: Array) -> Array:
        flow, outflow = _tangential_parts(np.ascontiguousarray(vectors), self.ops.surface.normals, self._inflow)
        if self.transport:
            return np.asarray(-self.transport.carrier(flow)(np.ones(len(vectors)), None))
        return np.asarray(divergence(self.slopes, flow) - outflow)

    def covariant(self, vectors: Array) -> Array:
        normals = self.ops.surface.normals
        slopes = np.stack([self.gradient(part.copy()) for part in tangential_part(normals, vectors).T], axis=1)
        return np.asarray(slopes - normals[:, :, None] * np.einsum("ia,iab->ib", normals, slopes)[:, None])

    def traction(self, tensors: Array) -> Array:
        return tangent_calculus(self.ops).tensor_divergence(tensors)

    def integral(self, values: Array) -> float:
        return float(reduce(self.comm, self.ops.weights @ values))

    def normal(self, _: Any = None) -> Array:
        return np.asarray(self.ops.surface.normals * self.ops.surface.mesh.outward_signs[:, None])

    def curvature(self, _: Any = None) -> Array:
        return np.asarray(self.ops.curvatures.sum(axis=1))


class AnisotropicFlux(Modulated):
    """∇·(D∇u) for a tensor that may change at every call. Its matrix, which only preconditions, is isotropic."""

    def __init__(self, cache: OperatorCache, tensor: Array) -> None:
        strongest, self.weakest = cache.principal_values(tensor)
        super().__init__(cache.plain, strongest)
        self.cache = cache
        self.tensor = tensor
        self.degrees = cache.ops.degrees

    def __call__(self, values: Array) -> Array:
        flux = np.einsum("iab,ib->ia", self.tensor, self.cache.gradient(values))
        return self.cache.divergence(flux) + self.cache.compact_correction(self.a, self.weakest, values)


@kernel
def _tangential_parts(vectors: Array, normals: Array, across: Array) -> tuple[Array, Array]:
    """[axis, node], and their dot products with the tangents `across`."""
    parts = np.empty((3, len(vectors)))
    products = np.empty(len(vectors))
    for i in range(len(vectors)):
        height = dot(row(vectors, i), row(normals, i))
        products[i] = dot(row(vectors, i), row(across, i))
        for axis in range(3):
            parts[axis, i] = vectors[i, axis] - height * normals[i, axis]
    return parts, products


def ratio(comm: Comm, values: Array, other: Array) -> float | None:
    """The number by which `values` are a multiple of the `other`, if they are."""
    if values.shape != other.shape:
        return None
    if not count(comm, values is not other and not np.array_equal(values, other)):
        return 1.0
    overlap, square = reduce(comm, [np.vdot(other, values), np.vdot(other, other)])
    scaled = overlap / (square or 1.0) * other
    return (
        None
        if count(comm, ~(abs(values - scaled) <= 1e-12 * abs(scaled).max(initial=0)))
        else overlap / (square or 1.0)
    )


def size_and_shape(coefficient: Array) -> tuple[Array, Array | None]:
    """A tensor is a number times one of unit mean. A scalar has no shape."""
    if coefficient.ndim == 1:
        return coefficient, None
    size = np.trace(coefficient, axis1=1, axis2=2) / 3
    is_zero = (size == 0)[:, None, None]
    return size, np.where(is_zero, coefficient + np.eye(3), coefficient / np.where(is_zero, 1, size[:, None, None]))
