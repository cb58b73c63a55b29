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
    """`fields` [motion, axis, node] are orthonormal. Each is on one piece.

    The k-th of the `joined` motions is the k-th of every piece at once, as complex values.
    """

    def __init__(self, ops: Operators, frames: Array) -> None:
        surface = ops.surface
        self.comm = surface.comm
        self.weights = ops.weights
        labels, number = surface.mesh.components
        fields = []
        is_closed = []
        places: list[int] = []  # of each motion among those of its piece
        for piece in range(number if number <= MOST_PIECES else 0):
            found = self._sliding(surface.points, surface.normals, labels == piece)
            fields += list(found)
            places += range(len(found))
            is_closed += [not count(self.comm, surface.boundary & (labels == piece))] * len(found)
        self.fields = np.reshape(fields, (len(fields), 3, len(labels)))
        values = np.reshape([as_complex(frames, field.T) for field in self.fields], (len(fields), len(labels)))
        self._of_closed = values[np.array(is_closed, bool)].astype(complex)
        self._weighted = (self._of_closed * self.weights).view(float)
        self.joined = [values[np.equal(places, k)].sum(axis=0) for k in range(max(places, default=-1) + 1)]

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

    def without_motions(self, values: Array) -> Array:
        """Complex values less their projection on the rigid motions of the closed pieces."""
        if not len(self._of_closed):
            return values
        amounts = reduce(self.comm, self._weighted.dot(values.view(float)))
        return np.asarray(values - amounts.dot(self._of_closed.view(float)).view(complex))

    def amounts(self, fields: Array, vectors: Array) -> Array:
        """Of some of the motions, in a field [axis, node]."""
        return np.asarray(reduce(self.comm, np.einsum("kai,ai->k", fields, vectors * self.weights)))
