"""Derivatives of vectors, from the rows of the scalar operators where the surface is smooth."""

from functools import cached_property
from typing import cast

import numpy as np
from scipy.sparse import vstack

from ..._types import Array
from ...linear.matrices import shiftable, to_scipy
from ...parallel.sparse import Rows, diagonal, row_sums, scale_rows
from ...parallel.world import count
from ..conduction import Conduction, inflow_vectors, plain_conduction
from ..operators import Operators, centred
from ..rungs import CotangentRung, creased
from ..surface_ladder import CORRECTED, LEAST_DOMINANCE
from .elements import Elements
from .frames import as_complex, as_vectors, frames_of, transported
from .low_order import LowOrderLaplacian
from .probe import unstable_nodes
from .products import RowProduct
from .rigid import RigidMotions

FEEBLE = 0.75  # of the least diagonal that the ladder accepts; keeping mass may leave a row with less
RAGGED = 1.3  # the ratio of the widest to the narrowest gap between nearest nodes, round a node of the rim
HEAVY = 3.3  # times the degree: a gradient row's sum of moduli, in spacings. Among even nodes it is about 2.2


class TangentCalculus:
    """Each operator is built when it is first read, and takes and gives complex local arrays.

    Linear elements serve where the surface `is_creased`. Operators with products of first derivatives need them
    wherever it `is_rough`, as `by_the_rim`. Those that hold the rim's condition of no stress have them there too, at
    all that `is_weak`.
    """

    def __init__(self, ops: Operators) -> None:
        self.ops = ops
        self.mesh = mesh = ops.surface.mesh
        self.layout = mesh.layout
        self.frames = frames_of(mesh.nodes.normals)
        is_low = (ops.degrees < min(ops.degree, 3)) | (ops.degrees == 1)
        # The scalar rows at a corner of the rim are of low degree, however smooth the surface is there.
        self.is_corner = is_low & mesh.boundary & ~mesh.within(is_low & ~mesh.boundary, 1)
        self.is_creased = (is_low & ~self.is_corner) | mesh.within(creased(mesh) & ~ops.ladder.is_spline, 1)

    @cached_property
    def is_rough(self) -> Array:
        is_even = not count(self.layout.comm, self.is_creased) and self.ops.ladder.is_safe()
        return (self.is_creased if is_even else unstable_nodes(self)) | self.by_the_rim

    @cached_property
    def by_the_rim(self) -> Array:
        """Its corners, and a band where it is ragged. One-sided rows of high order would let a pressure grow there."""
        mesh = self.mesh
        if not count(self.layout.comm, mesh.boundary):
            return mesh.boundary
        gaps = mesh.nodes.around(mesh.nodes.distance_to(1))
        is_ragged = mesh.boundary & (gaps.max(axis=1) > RAGGED * gaps.min(axis=1))
        return np.asarray(self.is_corner | mesh.within(is_ragged, 1))

    @cached_property
    def is_weak(self) -> Array:
        return np.asarray(self.is_rough | self.mesh.boundary)

    @cached_property
    def has_weak_rows(self) -> bool:
        return count(self.layout.comm, self.is_weak) > 0

    def from_vectors(self, vectors: Array) -> Array:
        return as_complex(self.frames, vectors)

    def to_vectors(self, values: Array) -> Array:
        return as_vectors(self.frames, values)

    @cached_property
    def elements(self) -> Elements:
        return Elements(self.mesh, self.frames)

    @cached_property
    def rigid_motions(self) -> RigidMotions:
        return RigidMotions(self.ops, self.frames)

    @cached_property
    def rigid_derivatives(self) -> list["VectorDerivatives"]:
        return [self.derivatives(motion) for motion in self.rigid_motions.joined]

    @cached_property
    def _rigid_fits(self) -> Array:
        """[node, motion, observation]: least squares from what a node observes of a field to the motions' amounts."""
        seen = np.transpose([motion.observations for motion in self.rigid_derivatives], (2, 0, 1))
        gram = seen @ seen.transpose(0, 2, 1)
        is_absent = np.einsum("nkk->nk", gram) == 0  # from this node's piece
        return np.linalg.solve(gram + is_absent[:, None] * np.eye(seen.shape[1]), seen)

    def rigid_amounts(self, field: "VectorDerivatives") -> Array:
        """[motion, node]: the rigid motion that best matches a field's value and curl at each node, which fix it."""
        return np.asarray(np.einsum("nko,on->kn", self._rigid_fits, field.observations))

    @cached_property
    def gaussian_curvature(self) -> Array:
        return np.asarray(self.ops.curvatures.prod(axis=1))

    def _transported(self, rows: Rows, power: int = 1) -> Rows:
        return transported(self.layout, self.frames, rows, power)

    @cached_property
    def _slopes(self) -> Rows:
        return self._slopes_of(self.ops)

    @cached_property
    def _centred_slopes(self) -> Rows:
        """For a pressure. Off-centre rows turn its shortest waves into long waves of force, the more so the finer the
        nodes, and Krylov's method pays for that."""
        return self._slopes_of(centred(self.ops))

    def _slopes_of(self, ops: Operators) -> Rows:
        """∂/∂e₁ + i ∂/∂e₂. A product of two such rows squares their size, so a heavy one gives way to a plainer."""
        slopes = self._in_frames([to_scipy(matrix) for matrix in ops.gradient], slice(None))
        sizes = row_sums(slopes, abs(slopes.data)) * self.mesh.nodes.spacing
        is_heavy = (sizes > HEAVY * ops.degrees.clip(4)) | self.is_corner
        if not count(self.layout.comm, is_heavy):
            return slopes
        degree = int(np.clip(ops.degree, 2, 4))
        pieces = list(CotangentRung(self.mesh, degree, *CORRECTED[degree], None).rows(is_heavy, 3, judge=False))
        blocks = [slopes[~is_heavy], *(self._in_frames(piece.layers, piece.nodes) for piece in pieces)]
        order = np.argsort(np.concatenate([np.flatnonzero(~is_heavy), *(piece.nodes for piece in pieces)]))
        return Rows(vstack(blocks, "csr"))[order]

    def _in_frames(self, gradient: list[Rows], nodes: Array | slice) -> Rows:
        x, y, z = map(scale_rows, gradient, self.frames[nodes].T)
        return x + y + z

    @cached_property
    def laplacian(self) -> RowProduct:
        """That of the connection, with no derivative across the rim."""
        return RowProduct(self.layout, self._transported(to_scipy(self.ops.laplacian)))

    @cached_property
    def low_order(self) -> LowOrderLaplacian:
        is_crumpled = count(self.layout.comm, self.is_rough) > 0
        return LowOrderLaplacian(self.mesh, self.frames, self.elements if is_crumpled else None)

    @cached_property
    def plain_gradient(self) -> RowProduct:
        return RowProduct(self.layout, self._slopes)

    @cached_property
    def plain_expansion(self) -> RowProduct:
        """div + i curl"""
        return RowProduct(self.layout, self._transported(self._slopes.conj()))

    @cached_property
    def shear(self) -> RowProduct:
        return RowProduct(self.layout, self._transported(self._slopes))

    @cached_property
    def _shear_divergence(self) -> RowProduct:
        return RowProduct(self.layout, self._transported(self._slopes.conj(), 2))

    @cached_property
    def _of_elements(self) -> tuple[Rows, Rows, Array]:
        """The rows of the gradient and of the divergence, and the outflow."""
        return *self.elements.gradient_and_divergence(), self.elements.outflow() * self.mesh.boundary

    @cached_property
    def outflow(self) -> Array:
        """By its dot product with a flow, `divergence` at the rim exceeds that with nothing let through."""
        if not self.has_weak_rows:
            return np.zeros(self.layout.count, complex)
        return np.where(self.is_rough, self._of_elements[2], self.from_vectors(inflow_vectors(self.ops)))

    @cached_property
    def scalar_laplacian(self) -> Conduction:
        """The one that matches `divergence` and `gradient`, where those are linear elements.

        Linear elements also replace rows with a weak diagonal, whose short waves a solve would magnify.
        """
        plain = plain_conduction(self.ops)
        rows = plain.rows()
        least = FEEBLE * LEAST_DOMINANCE[max(self.ops.degree, 2)] * row_sums(rows, abs(rows.data))
        is_low = self.is_rough | (
            (-rows.diagonal(self.layout.start) < least) & ~self.mesh.within(self.mesh.boundary, 2)
        )
        if not count(self.layout.comm, is_low):
            return plain
        rows = _chosen(is_low, self.elements.scalar_laplacian(), rows)
        return Conduction(self.ops, shiftable(self.layout, rows), plain.elements, 1.0)

    def gradient_rows(self) -> Rows:
        if not self.has_weak_rows:
            return self._centred_slopes
        return _chosen(self.is_rough, self._of_elements[0], self._centred_slopes)

    def pressure_force_rows(self) -> Rows:
        gradient, _, outflow = self._of_elements
        return _chosen(self.is_weak, diagonal(self.layout, outflow) - gradient, -self._centred_slopes)

    def divergence_rows(self) -> Rows:
        """The real part of their product counts."""
        smooth = self._transported(self._centred_slopes.conj())
        if not self.has_weak_rows:
            return smooth
        _, divergence, outflow = self._of_elements
        return _chosen(self.is_rough, divergence + diagonal(self.layout, outflow.conj()), smooth)

    @cached_property
    def gradient(self) -> RowProduct:
        return RowProduct(self.layout, self.gradient_rows())

    @cached_property
    def _pressure_forces(self) -> RowProduct:
        return RowProduct(self.layout, self.pressure_force_rows())

    @cached_property
    def _divergence(self) -> RowProduct:
        return RowProduct(self.layout, self.divergence_rows())

    def derivatives(self, values: Array) -> "VectorDerivatives":
        return VectorDerivatives(self, values)

    def pressure_forces(self, pressure: Array) -> Array:
        """Of the stress −pressure · I, which pushes on the rim too. An imaginary part is a torque."""
        return self._pressure_forces(pressure) if self.has_weak_rows else -self.gradient(pressure)

    def divergence(self, values: Array, is_closed: bool = False) -> Array:
        """If the rim `is_closed`, what flows out through it is put back, as in the scalar Laplacian."""
        found = self._divergence(values)
        return np.asarray((found - self.outflow.conj() * values if is_closed else found).real)

    def tensor_divergence(self, tensors: Array) -> Array:
        """Of the tangential parts of (n, 3, 3) tensors, over their last index; as (n, 3) vectors."""
        traction = np.einsum("ia,iab->ib", self.frames, tensors) / 2
        shear = np.einsum("ib,ib->i", traction, self.frames)
        forces = self._shear_divergence(shear)
        if self.has_weak_rows:
            forces = np.where(self.is_weak, self.elements.shear_forces(shear), forces)
        isotropic = np.einsum("ib,ib->i", traction, self.frames.conj())
        return self.to_vectors(forces - self.pressure_forces(isotropic))


class VectorDerivatives:
    """The derivatives of one field, given as complex `values`. Each is computed when it is first read."""

    def __init__(self, calculus: TangentCalculus, values: Array) -> None:
        self.calculus = calculus
        self.values = values

    @cached_property
    def laplacian(self) -> Array:
        return self.calculus.laplacian(self.values)

    @cached_property
    def expansion(self) -> Array:
        """div + i curl"""
        return self.calculus.plain_expansion(self.values)

    @cached_property
    def shear(self) -> Array:
        return self.calculus.shear(self.values)

    @cached_property
    def strain_forces(self) -> Array:
        """div strain, to high order. Of all ways to write it, this leaves least to a product of first derivatives."""
        product = self.calculus.plain_gradient(self.expansion.conj())
        return np.asarray((3 * self.laplacian + self.calculus.gaussian_curvature * self.values + product) / 4)

    @property
    def observations(self) -> Array:
        """[3, node]: the two components, and the curl times the spacing."""
        return np.array([self.values.real, self.values.imag, self.calculus.mesh.nodes.spacing * self.expansion.imag])


def _chosen(is_first: Array, first: Rows, second: Rows) -> Rows:
    """Each row from one or the other."""
    order = np.argsort(np.append(np.flatnonzero(is_first), np.flatnonzero(~is_first)))
    return Rows(vstack([first[is_first], second[~is_first]], "csr"))[order]


def tangent_calculus(ops: Operators) -> TangentCalculus:
    if "tangent" not in ops.variants:
        ops.variants["tangent"] = TangentCalculus(ops)
    return cast(TangentCalculus, ops.variants["tangent"])
