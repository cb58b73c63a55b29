"""Linear elements for vectors. They serve rough parts and rims, since their energy is never negative."""

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.exchange import Lookup
from ...parallel.sparse import Rows, diagonal, row_sums, scale_rows, summed_rows
from ...surface.connectivity import Connectivity
from .frames import RowProduct, adjoint, frames_of, transported, turns

Moduli = tuple[float, float, float]  # the stress is these times the divergence, the curl and the shear
CONNECTION: Moduli = (0.5, 0.5, 0.5)
STRAIN: Moduli = (0.5, 0.0, 0.5)


class Elements:
    """Each corner stands for its share of its triangle's angles, so the stars of a cloud need not agree.

    A triangle carries its nodes' vectors into its own plane. `expansion` gives div + i curl there, and `shear` the
    rest of the derivative.
    """

    def __init__(self, mesh: Connectivity, frames: Array) -> None:
        self.layout = layout = mesh.layout
        self.corners = corners = mesh.corners()[0]
        self.lookup = Lookup(layout, corners)
        x = self.lookup(mesh.nodes.points)
        sides = np.roll(x, 1, axis=1) - np.roll(x, -1, axis=1)
        normals = np.cross(sides[:, 0], sides[:, 1])
        twice_areas = lengths(normals)
        is_sound = twice_areas > 2e-9 * dots(sides, sides).sum(axis=1)
        self.weights = is_sound * twice_areas / 2 * np.arctan2(twice_areas, -dots(sides[:, 1], sides[:, 2])) / np.pi
        twice_areas = np.where(is_sound, twice_areas, np.inf)
        signs = np.where(dots(normals, self.lookup(mesh.nodes.normals).sum(axis=1)) < 0, -1, 1)
        planes = frames_of(np.where(is_sound[:, None], normals * (signs / twice_areas)[:, None], [0, 0, 1]))
        self.slopes = 1j * np.einsum("ca,cka->ck", planes, sides) * (signs / twice_areas)[:, None]  # of the hats
        own = np.arange(len(corners)).repeat(3)
        self.turns = turns(planes, own, self.lookup.extend(frames), self.lookup.places.ravel()).reshape(-1, 3)
        areas = layout.add(corners.ravel(), self.weights.repeat(3) / 3)
        self.areas = np.maximum(areas, 0.3 * mesh.cotangent[1]).clip(1e-300)
        self.expansion = self._per_corner(self.slopes.conj() * self.turns)
        self.shear = self._per_corner(self.slopes * self.turns)
        # Seams, and nodes without triangles.
        loose = mesh.loose_edges
        self.loose = RowProduct(
            layout, transported(layout, frames, loose - diagonal(layout, row_sums(loose, loose.data)))
        )

    def _per_corner(self, entries: Array) -> RowProduct:
        pointers = 3 * np.arange(len(entries) + 1)
        rows = Rows((entries.ravel(), self.corners.ravel(), pointers), shape=(len(entries), self.layout.size))
        return RowProduct(self.layout, rows)

    def forces(self, values: Array, moduli: Moduli, coefficient: Array | None) -> Array:
        """The divergence of the stress, with none on the rim. A triangle has its nodes' harmonic mean coefficient."""
        bulk, spin, shear = moduli
        weights = self.weights
        loose = shear * self.loose(values)
        if coefficient is not None:
            around = self.lookup(coefficient)
            weights = weights * 3 * np.sign(around.sum(axis=1)) / (1 / abs(around).clip(1e-300)).sum(axis=1)
            loose *= coefficient
        expansion = self.expansion(values)
        forces = self.expansion.adjoint(weights * (bulk * expansion.real + 1j * spin * expansion.imag))
        forces += self.shear.adjoint(shear * weights * self.shear(values))
        return np.asarray((loose - forces) / self.areas)

    def shear_forces(self, stress: Array) -> Array:
        """The divergence of a stress without trace that is given at the nodes."""
        means = (self.lookup(stress) * self.turns**2).mean(axis=1)
        return np.asarray(-self.shear.adjoint(self.weights * means) / self.areas)

    def gradient_and_divergence(self) -> tuple[Rows, Rows]:
        """The mean of the triangles' gradients round each node; and its negative adjoint, which gives div + i curl with
        nothing through the rim."""
        entries = (self.weights[:, None] / 3 * self.turns.conj())[:, :, None] * self.slopes[:, None]
        rows = self.corners.repeat(3, axis=1).ravel()
        sums = summed_rows(self.layout, rows, np.tile(self.corners, 3).ravel(), entries.ravel())
        return scale_rows(sums, 1 / self.areas), scale_rows(adjoint(self.layout, sums), -1 / self.areas)

    def outflow(self) -> Array:
        """At a node of the rim, the outward conormal times its length of rim over its area."""
        entries = (self.weights[:, None] * self.turns.conj() * self.slopes).ravel()
        real, imaginary = (self.layout.add(self.corners.ravel(), part.copy()) for part in (entries.real, entries.imag))
        return np.asarray((real + 1j * imaginary) / self.areas)
