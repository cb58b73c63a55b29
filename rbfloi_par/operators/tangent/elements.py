"""Linear elements for vectors. They serve rough parts and rims, since their energy is never negative."""

import numpy as np

from ..._compiled import kernel
from ..._types import Array
from ...geometry.frames import dots
from ...parallel.exchange import Lookup
from ...parallel.sparse import Rows, diagonal, row_sums, scale_rows, summed_rows
from ...stencils.elements import hats
from ...surface.connectivity import Connectivity
from .frames import adjoint, frames_of, transported, turns
from .products import RowProduct

Moduli = tuple[float, float, float]  # the stress is these times the divergence, the curl and the shear
CONNECTION: Moduli = (0.5, 0.5, 0.5)
STRAIN: Moduli = (0.5, 0.0, 0.5)


@kernel
def _resistances(places: Array, slopes: Array, turns: Array, weights: Array, moduli: Moduli, values: Array) -> Array:
    """The derivative of the triangles' energy by each of the `values`."""
    bulk, spin, shear = moduli
    sums = np.zeros(len(values), np.complex128)
    for c in range(len(places)):
        expansion = distortion = 0j
        for k in range(3):
            carried = turns[c, k] * values[places[c, k]]
            expansion += slopes[c, k].conjugate() * carried
            distortion += slopes[c, k] * carried
        isotropic = weights[c] * complex(bulk * expansion.real, spin * expansion.imag)
        distortion *= weights[c] * shear
        for k in range(3):
            traction = slopes[c, k] * isotropic + slopes[c, k].conjugate() * distortion
            sums[places[c, k]] += turns[c, k].conjugate() * traction
    return sums


class Elements:
    """Each corner stands for its share of its triangle's angles, so the stars of a cloud need not agree.

    A triangle carries its nodes' vectors into its own plane. There the conjugates of the hats' `slopes` give
    div + i curl, and the slopes themselves the shear.
    """

    def __init__(self, mesh: Connectivity, frames: Array) -> None:
        self.layout = layout = mesh.layout
        self.frames = frames
        self.corners = corners = mesh.corners()[0]
        self.lookup = Lookup(layout, corners)
        gradients, self.weights, normals = hats(self.lookup.extend(mesh.nodes.points), self.lookup.places)
        signs = np.where(dots(normals, self.lookup(mesh.nodes.normals).sum(axis=1)) < 0, -1, 1)
        planes = frames_of(np.where(self.weights[:, None] > 0, normals * signs[:, None], [0, 0, 1]))
        self.slopes = np.einsum("ca,cka->ck", planes, gradients)
        own = np.arange(len(corners)).repeat(3)
        self.turns = turns(planes, own, self.lookup.extend(frames), self.lookup.places.ravel()).reshape(-1, 3)
        areas = layout.add(corners.ravel(), self.weights.repeat(3) / 3)
        self.areas = np.maximum(areas, 0.3 * mesh.cotangent[1]).clip(1e-300)
        # Seams, and nodes without triangles.
        loose = mesh.loose_edges
        self.loose_rows = loose - diagonal(layout, row_sums(loose, loose.data))
        self.loose = RowProduct(layout, transported(layout, frames, self.loose_rows))

    def weighted(self, coefficient: Array | None) -> tuple[Array, Array | float]:
        """For `forces`. A triangle has its nodes' harmonic mean coefficient."""
        if coefficient is None:
            return self.weights, 1.0
        around = self.lookup(coefficient)
        return self.weights * 3 * np.sign(around.sum(axis=1)) / (1 / abs(around).clip(1e-300)).sum(axis=1), coefficient

    def forces(self, values: Array, moduli: Moduli, weighted: tuple[Array, Array | float]) -> Array:
        """The divergence of the stress, with none on the rim."""
        weights, coefficient = weighted
        sums = _resistances(self.lookup.places, self.slopes, self.turns, weights, moduli, self.lookup.extend(values))
        return np.asarray((moduli[2] * coefficient * self.loose(values) - self.lookup.fold(sums)) / self.areas)

    def shear_forces(self, stress: Array) -> Array:
        """The divergence of a stress without trace that is given at the nodes."""
        means = (self.lookup(stress) * self.turns**2).mean(axis=1)
        return -self._summed((self.weights * means)[:, None] * (self.slopes * self.turns).conj())

    def _summed(self, entries: Array) -> Array:
        """From [corner, its triangle's node], at each node and over its area."""
        places = self.lookup.places.ravel()
        real, imaginary = (
            np.bincount(places, part.ravel(), self.lookup.length) for part in (entries.real, entries.imag)
        )
        return np.asarray(self.lookup.fold(real + 1j * imaginary) / self.areas)

    def scalar_laplacian(self) -> Rows:
        """It exceeds the product of `gradient_and_divergence` by a form that is never negative."""
        return scale_rows(self._assembled(self._stiffnesses()) + self.loose_rows, 1 / self.areas)

    def viscous_rows(self, moduli: Moduli, coefficient: Array | None = None) -> tuple[Rows, Rows]:
        """`forces` is the first times the values, plus the second times their conjugates."""
        bulk, spin, shear = moduli
        weights, at_nodes = self.weighted(coefficient)
        weights = -weights[:, None, None]
        pairs = self.slopes[:, :, None] * self.slopes[:, None].conj()
        turned = self.turns.conj()[:, :, None] * self.turns[:, None]
        linear = self._assembled(weights * turned * ((bulk + spin) / 2 * pairs + shear * pairs.conj()))
        loose = transported(self.layout, self.frames, self.loose_rows)
        linear += scale_rows(loose, np.full(self.layout.count, shear * at_nodes))
        slopes = self.turns.conj() * self.slopes
        conjugate = self._assembled(weights * (bulk - spin) / 2 * slopes[:, :, None] * slopes[:, None])
        return scale_rows(linear, 1 / self.areas), scale_rows(conjugate, 1 / self.areas)

    def _stiffnesses(self) -> Array:
        return np.asarray(-self.weights[:, None, None] * (self.slopes.conj()[:, :, None] * self.slopes[:, None]).real)

    def _assembled(self, entries: Array) -> Rows:
        """From [corner, row's node, column's node]."""
        rows = self.corners.repeat(3, axis=1).ravel()
        return summed_rows(self.layout, rows, np.tile(self.corners, 3).ravel(), entries.ravel())

    def gradient_and_divergence(self) -> tuple[Rows, Rows]:
        """The mean of the triangles' gradients round each node; and its negative adjoint, which gives div + i curl with
        nothing through the rim."""
        entries = (self.weights[:, None] / 3 * self.turns.conj())[:, :, None] * self.slopes[:, None]
        sums = self._assembled(entries)
        return scale_rows(sums, 1 / self.areas), scale_rows(adjoint(self.layout, sums), -1 / self.areas)

    def outflow(self) -> Array:
        """At a node of the rim, the outward conormal times its length of rim over its area."""
        return self._summed(self.weights[:, None] * self.turns.conj() * self.slopes)
