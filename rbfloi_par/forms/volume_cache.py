"""The operators behind the notation, in an interior."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots
from ..interior.interior import Interior
from ..linear.matrices import divergence
from ..operators.conduction import Conduction
from .operator_cache import OperatorCache


def _refuse(what: str) -> NoReturn:
    raise InputError(f"{what} for the surface alone, not for the equation of an interior")


class VolumeCache(OperatorCache):
    """As on a surface, `div` and `lap` let nothing through the boundary. No coefficient gets stencils of its own."""

    def __init__(self, interior: Interior) -> None:
        super().__init__(interior)
        self.interior = interior

    @cached_property
    def plain(self) -> Conduction:
        interior = self.interior
        plain = Conduction(interior, interior.grouped_laplacian, interior.ladder.finite_volumes, 1.0)
        plain.masses = interior.ladder.masses
        return plain

    def assemble(self, coefficients: list[Array]) -> None:
        for values in coefficients:
            self.checked(values if np.ndim(values) < 3 or self.integral(np.einsum("iaa->i", values)) > 0 else -values)

    def second_order(self, kind: str, coefficient: Array | float, may_be_constant: bool = True) -> Any:
        return self.diffusion(coefficient, False) if kind == "diffusion" else _refuse("derivatives of vectors are")

    def principal_values(self, tensors: Array) -> tuple[Array, Array]:
        low, _, high = np.linalg.eigvalsh((tensors + tensors.transpose(0, 2, 1)) / 2).T
        return np.where(high > -low, high, low), np.where(high > -low, low, high)

    @property
    def measure(self) -> float:
        return self.interior.walls.volume

    def compact_correction(self, strongest: Array, weakest: Array, values: Array) -> Array:
        return np.asarray(strongest * (self.plain(values) - self.divergence(self.gradient(values))))

    def inflow_rates(self, where: Array) -> Array:
        """A flux stays one, until its term is embedded in the system."""
        return 1.0 * where

    def divergence(self, vectors: Array) -> Array:
        outflow = self.interior.ladder.inflow * dots(vectors, self.interior.mesh.nodes.normals)
        return np.asarray(divergence(self.slopes, vectors.T.copy()) - outflow)

    def covariant(self, vectors: Array) -> Array:
        _refuse("derivatives of vectors are")

    def traction(self, tensors: Array) -> Array:
        _refuse("the divergence of a tensor is")

    def normal(self, _: Any = None) -> Array:
        _refuse("normal(x) is")

    def curvature(self, _: Any = None) -> Array:
        _refuse("curvature(x) is")
