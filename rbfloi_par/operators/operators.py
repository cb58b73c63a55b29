"""The `Operators` class."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.indices import check_index_range
from ..parallel.phases import phase
from ..parallel.world import reduce, say, together
from ..stencils.method import choose, tuned
from ..surface.surface import Surface, read_only
from . import storage
from .ladder import Ladder
from .matrices import Mat, Product, to_petsc
from .quadrature import quadrature_weights


class Operators:
    """Differential operators and quadrature on a surface. Each is built, collectively, when first read.

    By default each node gets the highest degree, up to `degree`, that is stable there. `adaptive=False` is the
    published method. `tolerance` (τ), `overlap` (δ), `stencil_size` (n) and `power` (m) override the rules.
    """

    def __init__(
        self,
        surface: Surface,
        degree: int = 4,
        *,
        adaptive: bool = True,
        tolerance: float | None = None,
        overlap: float | None = None,
        stencil_size: int | None = None,
        power: int | None = None,
        axis_rule: bool = False,
    ) -> None:
        if not isinstance(surface, Surface):
            raise InputError(f"Operators needs a Surface, not {type(surface).__name__}")
        with together(surface.comm):
            method = choose(degree, bool(adaptive), stencil_size, power, tolerance, overlap, axis_rule)
        if surface.size < method.size:
            raise InputError(
                f"too few nodes: degree {degree} takes stencils of {method.size}, and the surface has {surface.size}; "
                "use more nodes or a lower degree"
            )
        check_index_range(surface.comm, surface.size, len(surface.ids) * method.size)
        self.surface, self.degree, self.adaptive = surface, method.degree, bool(adaptive)
        self._method, self._ladder = method, Ladder(surface._mesh, method, self.adaptive)

    @cached_property
    def laplacian(self) -> Mat:
        """The Laplace–Beltrami operator, with no flux through any boundary."""
        return self._assemble(1)[0]

    @cached_property
    def gradient(self) -> tuple[Mat, ...]:
        """The x, y and z components of the surface gradient."""
        return tuple(self._assemble(3))

    @cached_property
    def weights(self) -> Array:
        """Quadrature weights of the local nodes."""
        degrees = self.degrees
        with phase("quadrature"):
            return read_only(quadrature_weights(self.surface._mesh, degrees))

    @property
    def degrees(self) -> Array:
        """The polynomial degree of each local node's row; 1 stands for cotangent weights."""
        if self.adaptive and not self._ladder.chosen:
            self._assemble(0)
        return self._ladder.degrees

    def _assemble(self, layers: int) -> list[Mat]:
        comm, first_time = self.surface.comm, not self._ladder.chosen
        with phase("operators"):
            blocks = self._ladder.assemble(layers)
            matrices = [to_petsc(comm, blocks.pop(0)) for _ in range(layers)]
        if first_time and self.adaptive and not self._ladder.settled:
            say(comm, "warning: the Laplacian may still have a growing mode; thin the cloud or use degree=2")
        return matrices

    @cached_property
    def _centred(self) -> "Operators":
        """The same without overlap, unless the user chose one. Off-centre rows need far more hyperviscosity."""
        if not self.adaptive or self._method.overlap != tuned(self.degree).overlap:
            return self
        parameters = self._parameters()
        parameters["overlap"] = 1.0
        return Operators(self.surface, **parameters)

    def divergence(self, vectors: Any) -> Array:
        """The surface divergence of a local (n, 3) array."""
        with together(self.surface.comm):
            if np.shape(vectors) != self.surface.points.shape:
                raise InputError(f"vectors must have shape {self.surface.points.shape}, not {np.shape(vectors)}")
        x, y, z = (Product(matrix)(part) for matrix, part in zip(self.gradient, np.transpose(vectors), strict=True))
        return x + y + z

    def integrate(self, values: Any) -> float:
        """The integral of a number, a local array or a function of the points."""
        return float(reduce(self.surface.comm, self.weights @ self.surface._field("the integrand", values)))

    def norm(self, values: Any) -> float:
        """The L² norm over the surface."""
        return max(self.integrate(self.surface._field("the values", values) ** 2), 0.0) ** 0.5

    def summary(self) -> dict[str, Any]:
        """The parameters, the share of nodes at each degree, and the full-degree stencils' averages."""
        comm, method, top = self.surface.comm, self._method, self._ladder.top
        if not self._ladder.chosen:
            self._assemble(0)
        counts = reduce(comm, np.bincount(self.degrees, minlength=self.degree + 1))
        stencils, polynomials, rows = reduce(comm, [top.stencils, top.polynomials, np.sum(self._ladder.level == 0)])
        return self._parameters() | {
            "nodes": self.surface.size,
            "degree_shares": {d: int(counts[d]) / self.surface.size for d in range(method.degree, 0, -1) if counts[d]},
            "nodes_per_stencil": float(rows / max(stencils, 1)),
            "mean_polynomials": float(polynomials / max(stencils, 1)),
            "repairs": self._ladder.repairs,
        }

    def _parameters(self) -> dict[str, Any]:
        method = self._method
        return {
            "degree": method.degree,
            "adaptive": self.adaptive,
            "tolerance": method.tolerance,
            "overlap": method.overlap,
            "stencil_size": method.size,
            "power": method.power,
            "axis_rule": method.axis_rule,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the Laplacian, and the gradient and weights if they have been built, for `Operators.load`."""
        storage.save(self, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], surface: Surface) -> "Operators":
        """Saved operators for the same surface, on any number of ranks."""
        ops = cls(surface, **storage.parameters(surface, Path(path)))
        storage.restore(ops, Path(path))
        return ops

    def export(self, path: str | os.PathLike[str]) -> None:
        """Gather everything on rank 0 and write it in input order: .mat for MATLAB, .npz for SciPy."""
        storage.export(self, Path(path))
