"""Operators on nodes that have moved, from the stencils of the surface at rest.

With s the mean of the inverse metric, the Laplacian is s L₀ + (Δ − s Δ₀), where L₀ is the stable and conservative
matrix at rest and the bracket comes from the charts. A similarity leaves the bracket zero, and so loses nothing.
"""

from functools import cached_property

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..linear.matrices import Mat, Product, to_petsc
from ..parallel.sparse import Rows, scale_rows
from ..surface.surface import wrap
from ..surface.values import read_only
from .atlas import Atlas
from .conduction import Conduction
from .conductivity import tangential
from .operators import Operators
from .rungs import cotangent_laplacian


class Moved(Operators):
    """`growth` is the ratio of each node's area to that at rest, and `stretch` the ratio of its longest axis to its
    shortest."""

    def __init__(self, atlas: Atlas, points: Array) -> None:
        vars(self).update({name: getattr(atlas.ops, name) for name in _SHARED})
        self.atlas = atlas
        self.shape = atlas.shape(points)
        rest = atlas.rest
        at_rest = atlas.ops.surface
        self.growth = self.shape.area / rest.area
        inverse = np.einsum("anx,any->nxy", self.shape.duals, rest.tangents)
        self.scale = (inverse**2).sum(axis=(1, 2)) / 2
        mean = self.scale * self.growth
        self.stretch = mean + np.sqrt((mean**2 - 1).clip(0))
        # A rough node's normal is not its chart's. It keeps its tilt.
        normals = dots(at_rest.normals, rest.normal)[:, None] * self.shape.normal
        normals += self._pushed(at_rest.normals) * (atlas.rough / np.sqrt(self.growth))[:, None]
        mesh = atlas.mesh.moved(points, normals / lengths(normals)[:, None], np.sqrt(self.growth))
        if atlas.has_rough:
            self.growth = np.where(atlas.rough, mesh.cotangent[1] / atlas.mesh.cotangent[1], self.growth)
        self.surface = self.domain = wrap(mesh, at_rest.origin, at_rest.placement)
        self.grouped_laplacian = None
        self.surface.data = at_rest.data
        self.surface.is_even = at_rest.is_even

    def _pushed(self, vectors: Array) -> Array:
        return np.asarray((dots(self.atlas.rest.duals, vectors)[..., None] * self.shape.tangents).sum(axis=0))

    @cached_property
    def _inflow(self) -> Array:
        """At the boundary, the vector along which the flux is left out of the rows."""
        return np.asarray((dots(self.atlas.rest.tangents, self.atlas.inflow)[..., None] * self.shape.duals).sum(axis=0))

    @cached_property
    def _factors(self) -> Array:
        atlas = self.atlas
        scale = self.scale[:, None]
        change = self.shape.second_order(self.shape.duals, -self._inflow)
        change -= scale * atlas.rest.second_order(atlas.rest.duals, -atlas.inflow)
        return np.c_[change * ~atlas.rough[:, None], scale]

    def _with_rough(self, factors: Array, strength: Array | float = 1.0) -> Mat:
        atlas = self.atlas
        rows = self.atlas.rows(factors)
        if atlas.has_rough:
            change = self.elements() - scale_rows(cotangent_laplacian(atlas.mesh), self.scale)
            rows = rows + scale_rows(change, strength * atlas.rough)
        return to_petsc(self.surface.comm, rows)

    def elements(self) -> Rows:
        return cotangent_laplacian(self.surface.mesh)

    @cached_property
    def laplacian(self) -> Mat:
        return self._with_rough(self._factors)

    @cached_property
    def gradient(self) -> tuple[Mat, ...]:
        return tuple(to_petsc(self.surface.comm, self.atlas.rows(factors)) for factors in self.shape.duals.T)

    @cached_property
    def weights(self) -> Array:
        return read_only(self.atlas.ops.weights * self.growth)

    @property
    def degrees(self) -> Array:
        return self.atlas.ops.degrees

    @cached_property
    def total_curvature(self) -> Array:
        """−n·ΔX, so that motion by curvature is as stable as diffusion."""
        laplacian = Product(self.laplacian)
        surface = self.surface
        bend = np.stack([laplacian(part) for part in surface.points.T], axis=1)
        return np.asarray(-dots(bend, surface.normals) * surface.mesh.outward_signs)

    def conduction(self, coefficient: Array) -> Conduction:
        """∇·(D∇u) as σΔu + (D − σ):∇∇u + (∇·D)·∇u, with σ the mean of D. Rough nodes have the first and last only."""
        shape = self.shape
        atlas = self.atlas
        tensors = tangential(self.surface.normals, coefficient)
        strength = np.trace(tensors, axis1=1, axis2=2) / 2
        deviator = tensors - tangential(self.surface.normals, strength)
        drift = np.stack([dots(atlas.derivatives(tensors[:, a])[:2], shape.duals).sum(axis=0) for a in range(3)], 1)
        drift -= np.einsum("nxy,ny->nx", deviator, self._inflow)
        factors = strength[:, None] * self._factors
        factors[:, :5] += shape.second_order(np.einsum("nxy,any->anx", deviator, shape.duals), drift)
        matrix = self._with_rough(factors, strength)
        pieces = self.surface.mesh.components
        return Conduction(self, matrix, lambda: scale_rows(self.elements(), strength), strength, pieces)


_SHARED = ("degree", "adaptive", "symmetric", "has_linear_elements", "ladder", "settings", "variants")
