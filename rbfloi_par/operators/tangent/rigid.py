"""The rigid motions that slide a surface along itself, such as the rotations of a sphere."""

import numpy as np
import scipy.linalg

from ..._types import Array
from ...geometry.frames import dots
from ...parallel.world import count, reduce
from ..operators import Operators
from .frames import as_complex

TANGENT = 1e-3  # the share of a motion along the normal, up to which it counts as sliding
MOST_PIECES = 16


class RigidMotions:
    """`fields` [motion, axis, node] are orthonormal. Each is on one piece."""

    def __init__(self, ops: Operators, frames: Array) -> None:
        surface = ops.surface
        self.comm = surface.comm
        self.weights = ops.weights
        labels, number = surface.mesh.components
        fields = []
        is_closed = []
        for piece in range(number if number <= MOST_PIECES else 0):
            found = self._sliding(surface.points, surface.normals, labels == piece)
            fields += list(found)
            is_closed += [not count(self.comm, surface.boundary & (labels == piece))] * len(found)
        self.fields = np.reshape(fields, (len(fields), 3, len(labels)))
        self._values = np.array([as_complex(frames, field.T).view(float) for field in self.fields])
        self._weighted = np.array([field * self.weights.repeat(2) for field in self._values])
        self._is_closed = np.array(is_closed, bool)

    def _sliding(self, points: Array, normals: Array, is_on: Array) -> Array:
        weights = self.weights * is_on
        area = reduce(self.comm, weights.sum())
        x = (points - reduce(self.comm, weights @ points) / area) / area**0.5
        motions = np.array([*(axis + 0 * x for axis in np.eye(3)), *(np.cross(axis, x) for axis in np.eye(3))])
        heights = dots(motions, normals[None].repeat(6, axis=0))
        whole = reduce(self.comm, np.einsum("mia,kia,i->mk", motions, motions, weights))
        across = reduce(self.comm, (heights * weights) @ heights.T)
        shares, mixes = scipy.linalg.eigh(across, whole + 1e-12 * area * np.eye(6))
        mixes = self.comm.bcast(mixes[:, shares < TANGENT**2] / np.sqrt(1 - shares[shares < TANGENT**2]))
        return np.asarray(np.einsum("mk,mia->kai", mixes, motions - heights[..., None] * normals) * is_on)

    def removed_from(self, velocity: Array) -> Array:
        """Complex values less their rigid motions, whose strain is then exactly zero."""
        return self._removed(velocity, np.ones_like(self._is_closed))

    def balanced(self, forces: Array) -> Array:
        """With exactly no net torque on the closed pieces."""
        return self._removed(forces, self._is_closed)

    def _removed(self, values: Array, is_chosen: Array) -> Array:
        if not is_chosen.any():
            return values
        amounts = is_chosen * reduce(self.comm, self._weighted.dot(values.view(float)))
        return np.asarray(values - amounts.dot(self._values).view(complex))

    def amounts(self, fields: Array, vectors: Array) -> Array:
        """Of some of the motions, in a field [axis, node]."""
        return np.asarray(reduce(self.comm, np.einsum("kai,ai->k", fields, vectors * self.weights)))
