"""A measure of noise that creases and thin parts do not raise."""

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.sparse import row_of_entries, row_sums
from .connectivity import Connectivity


def zigzag(mesh: Connectivity) -> Array:
    """The mean square of the slope by which each node and its neighbours bend opposite ways.

    For white noise it is about a tenth of the square of the noise in spacings.
    """
    edges = mesh.cotangent[0]
    normals = mesh.nodes.normals
    rows = row_of_entries(edges)
    chords = mesh.along_edges(mesh.nodes.points)
    slopes = row_sums(edges, dots(chords, normals[rows])) / row_sums(edges, lengths(chords)).clip(1e-300)
    bends = slopes[:, None] * normals
    here, there = bends[rows], mesh.layout.fetch(bends, edges.indices)
    is_opposed = dots(here, there) < -0.5 * lengths(here) * lengths(there)
    squares = np.minimum(dots(here, here), dots(there, there))
    return np.asarray(row_sums(edges, squares * is_opposed) / np.diff(edges.indptr).clip(1))
