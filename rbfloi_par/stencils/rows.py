"""Bookkeeping and quality checks for rows of weights."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..geometry.frames import dot, offset, row


@kernel
def dominance(weights: Array, columns: Array, own: Array) -> Array:
    """−diagonal / Σ|off-diagonal| of Laplacian rows: 1 for an M-matrix, near 0 where weights explode."""
    ratio = np.empty(len(weights))
    for i in range(len(weights)):
        centre = total = 0.0
        for j in range(weights.shape[1]):
            total += abs(weights[i, j])
            centre += weights[i, j] if columns[i, j] == own[i] else 0.0
        ratio[i] = -centre / (total - abs(centre))
    return ratio


@kernel
def roughness(points: Array, normals: Array, stencils: Array) -> tuple[Array, Array]:
    """For each stencil, the least cosine between normals, and how far chords miss a circular arc (an angle).

    The second is O(h²) where nodes resolve the surface, and O(1) at creases and in noise.
    """
    cosine = np.ones(len(stencils))
    miss = np.zeros(len(stencils))
    for s in range(len(stencils)):
        i = stencils[s, 0]
        misses = 0.0
        squares = 0.0
        for j in stencils[s]:
            chord = offset(points, i, j)
            cosine[s] = min(cosine[s], dot(row(normals, i), row(normals, j)))
            misses += (dot(chord, row(normals, i)) + dot(chord, row(normals, j))) ** 2 / 4
            squares += dot(chord, chord)
        miss[s] = np.sqrt(misses / squares)
    return cosine, miss


@kernel
def jumps(pointers: Array, columns: Array, a: Array, softening: float) -> Array:
    """For each row the largest step of `a` to a neighbour. One counts from a ratio of 4 on, and fully from 12."""
    found = np.zeros(len(pointers) - 1)
    for i in range(len(found)):
        for entry in range(pointers[i], pointers[i + 1]):
            step = abs(a[i] - a[columns[entry]])
            share = min(max(4 * step / (abs(a[i]) + abs(a[columns[entry]]) + softening + 1e-300) - 2.4, 0.0), 1.0)
            found[i] = max(found[i], step * share * share * (3 - 2 * share))
    return found
