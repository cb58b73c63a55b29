"""Stencils in their own frames, as least squares takes them."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from .frames import dot, frame_at, offset, row

CHUNK = 1024  # patches whose arrays stay in the cache


class Patches:
    """`x` is [axis, stencil, node], about each stencil's first node and in units of its `radius`.

    The three `axes` [stencil, axis] are two tangents and the normal at that node. Without normals they are Cartesian.
    `squares` are those of the distances from it. A stencil may be padded with its first node.
    """

    def __init__(self, points: Array, normals: Array | None, stencils: Array) -> None:
        self.stencils = np.require(stencils, np.int32, ["C", "W"])
        points, normals = (
            np.require(a, float, ["C", "W"]) for a in (points, points[:0] if normals is None else normals)
        )
        self.centres = points[self.stencils[:, :1].ravel()]  # on a rank without nodes, stencils have no width
        self.x, self.squares, self.axes, self.radius = _in_frames(points, normals, self.stencils)

    def taper(self, core: float) -> Array:
        """Return weights that fall as r⁻⁶ beyond `core` radii. Padding gets none."""
        falloff = 1 + self.squares * core**-2
        is_real = self.stencils != self.stencils[:, :1]
        is_real[:, :1] = True
        return np.asarray(is_real / (falloff * falloff * falloff))

    def of_vectors(self, vectors: Array) -> Array:
        """Return the components [axis, stencil, node] of a vector at each node of the cloud."""
        return _components(np.require(vectors, float, ["C", "W"]), self.stencils, self.axes)

    def slope_targets(self, terms: int) -> Array:
        """Return what the three Cartesian components of the gradient give for the monomials."""
        targets = np.zeros((3, len(self.radius), terms))
        targets[:, :, 1:3] = self.axes[:, :2].transpose(2, 0, 1) / self.radius[:, None]
        return targets


@kernel
def _in_frames(points: Array, normals: Array, stencils: Array) -> tuple[Array, Array, Array, Array]:
    count, k = stencils.shape
    x, squares, axes, radii = np.empty((3, count, k)), np.empty((count, k)), np.empty((count, 3, 3)), np.empty(count)
    for s in range(count):
        frame = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
        if len(normals):
            frame = frame_at(points, normals, stencils[s])
        largest = 1e-300
        for j in range(k):
            chord = offset(points, stencils[s, 0], stencils[s, j])
            x[0, s, j], x[1, s, j], x[2, s, j] = dot(frame[0], chord), dot(frame[1], chord), dot(frame[2], chord)
            squares[s, j] = dot(chord, chord)
            largest = max(largest, squares[s, j])
        radii[s] = np.sqrt(largest)
        inverse = 1 / radii[s]
        for d in range(3):
            axes[s, d, 0], axes[s, d, 1], axes[s, d, 2] = frame[d]
            for j in range(k):
                x[d, s, j] *= inverse
        for j in range(k):
            squares[s, j] *= inverse * inverse
    return x, squares, axes, radii


@kernel
def _components(vectors: Array, stencils: Array, axes: Array) -> Array:
    found = np.empty((3, *stencils.shape))
    for s in range(len(stencils)):
        first, second, third = row(axes[s], 0), row(axes[s], 1), row(axes[s], 2)
        for j in range(stencils.shape[1]):
            v = row(vectors, stencils[s, j])
            found[0, s, j], found[1, s, j], found[2, s, j] = dot(first, v), dot(second, v), dot(third, v)
    return found
