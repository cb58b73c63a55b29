"""The operators behind an equation's notation, each built when it is first needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots
from ..linear.matrices import Product, divergence
from ..operators.conduction import (
    Conduction,
    Modulated,
    fixed_conduction,
    inflow_vectors,
    plain_conduction,
    without_net_source,
)
from ..operators.conductivity import tangential
from ..operators.operators import Operators, centred
from ..parallel.world import MPI, count, largest, reduce, say
from .flow import CROSSING
from .hyperviscosity import Damping, Derivatives
from .stabilised import stabilised

UNDERSHOOT = 0.05  # of a coefficient's largest value: a negative part up to this is taken for ringing, and cut off


@dataclass
class _Medium:
    """A coefficient that has stencils of its own, and what it was built from."""

    values: Array
    operator: Conduction


class Toolbox:
    """`changing` holds the numbers of the calls whose coefficient follows the time or the fields."""

    def __init__(self, ops: Operators) -> None:
        self.ops, self.comm = ops, ops.surface.comm
        self.changing: set[int] | None = None  # until that is known, no stencils are built for a scalar
        self.media: dict[int, _Medium] = {}
        self.held: list[Array] = []  # masks of the nodes with Dirichlet values
        self.known: dict[str, Array] = {}
        self.transport: tuple[Derivatives, Damping] | None = None

    @cached_property
    def plain(self) -> Conduction:
        return plain_conduction(self.ops)

    def conduction(self, number: int, scale: Array | float, tensor: Array | None) -> tuple[Conduction, float]:
        """An operator and a factor, whose product is ∇·(scale · tensor ∇u)."""
        if tensor is None and np.ndim(scale) == 0:
            return self.plain, float(scale)
        is_fixed = self.changing is not None and number not in self.changing
        if tensor is None:
            assert isinstance(scale, np.ndarray)
            low, high = self._range(scale)
            if low == high:
                return self.plain, low
            sign = 1.0 if high > -low else -1.0
            if is_fixed and low * high >= 0:
                return self._own_stencils(number, sign * scale), sign
            return Modulated(self.plain, sign * scale, min(high, -low) > UNDERSHOOT * max(high, -low)), sign
        if is_fixed and np.ndim(scale) == 0 and self._is_held(number, tensor):
            return self.media[number].operator, float(scale)
        size = np.trace(tensor, axis1=1, axis2=2) / 3
        low, high = self._range(scale * size)
        sign = 1.0 if high > -low else -1.0
        if is_fixed and low * high >= 0:
            if np.ndim(scale) == 0 and scale * sign > 0:
                return self._own_stencils(number, tensor), float(scale)
            return self._own_stencils(number, np.reshape(sign * scale, (-1, 1, 1)) * tensor), sign
        shape = np.where(size[:, None, None] != 0, tensor / np.where(size != 0, size, 1)[:, None, None], np.eye(3))
        base = self.plain if self.changing is None else self._own_stencils(number, shape, 1e-12)
        return Modulated(base, sign * scale * size, min(high, -low) > UNDERSHOOT * max(high, -low)), sign

    def _range(self, values: Array) -> tuple[float, float]:
        values = np.nan_to_num(values)
        low, high = reduce(self.comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX)
        return float(-low), float(high)

    def _is_held(self, number: int, values: Array, tolerance: float = 0.0) -> bool:
        held = self.media.get(number)
        if held is None or held.values.shape != values.shape:
            return False
        same = (
            abs(held.values - values).max(initial=0) <= tolerance if tolerance else np.array_equal(held.values, values)
        )
        return not count(self.comm, not same)

    def _own_stencils(self, number: int, values: Array, tolerance: float = 0.0) -> Conduction:
        twin = next((other for other in (number, *self.media) if self._is_held(other, values, tolerance)), None)
        if twin is not None:
            self.media[number] = self.media[twin]
        else:
            self._check(values := np.array(values))
            self.media[number] = _Medium(values, self.new_conduction(values))
        return self.media[number].operator

    def new_conduction(self, values: Array) -> Conduction:
        return fixed_conduction(self.plain, values)

    def _check(self, values: Array) -> None:
        if count(self.comm, ~np.isfinite(values)):
            raise InputError("a coefficient of diffusion is not finite (NaN or infinity)")
        if values.ndim == 3:
            slack = 1e-6 * largest(self.comm, abs(values))
            if count(self.comm, abs(values - values.transpose(0, 2, 1)) > slack):
                raise InputError("a tensor D in div(D @ grad(u)) must be symmetric")
            if bad := count(self.comm, np.linalg.eigvalsh(tangential(self.ops.surface.normals, values))[:, 0] < -slack):
                raise InputError(
                    f"the diffusion tensor has a negative direction at {bad} nodes: that is backward diffusion"
                )

    def stabilise(self, flow: Array, is_flux: bool) -> Damping:
        """From now on first derivatives are those that the damping makes stable."""
        if self.transport is None:
            mesh = self.ops.surface.mesh
            across = abs(dots(flow, mesh.across_boundary)) * ~np.any(self.held, axis=0)
            is_dammed = is_flux and largest(self.comm, across) > CROSSING * largest(self.comm, abs(flow))
            self.transport = stabilised(centred(self.ops), flow.T.copy(), is_dammed)
            say(self.comm, f"transport: {self.transport[1].name}")
        return self.transport[1]

    @cached_property
    def _slopes(self) -> list[Product]:
        return [Product(matrix) for matrix in self.ops.gradient]

    @cached_property
    def _inflow(self) -> Array:
        return inflow_vectors(self.ops)

    def gradient(self, values: Array) -> Array:
        if self.transport is None:
            return np.stack([part(values) for part in self._slopes], axis=1)
        return self.transport[0].gradient(values)

    def divergence(self, vectors: Array) -> Array:
        normals = self.ops.surface.normals
        vectors = vectors - dots(vectors, normals)[:, None] * normals
        if self.transport:
            return without_net_source(self.ops, -self.transport[0].carrier(vectors.T)(np.ones(len(vectors)), None))
        return without_net_source(self.ops, divergence(self._slopes, vectors.T) - dots(self._inflow, vectors))

    def integral(self, values: Array) -> float:
        return float(reduce(self.comm, self.ops.weights @ values))

    def total_curvature(self) -> Array:
        return np.asarray(self.ops.curvatures.sum(axis=1))

    def geometry(self, name: str) -> Array:
        surface = self.ops.surface
        self.known[name] = (
            surface.normals * surface.mesh.outward_signs[:, None] if name == "normal" else self.total_curvature()
        )
        return self.known[name]

    def known_geometry(self, name: str) -> Array:
        """The same without communication. What has not been computed yet has a stand-in."""
        normals = self.ops.surface.normals
        return self.known.get(name, normals if name == "normal" else np.ones(len(normals)))
