"""Frames in the tangent planes, and carrying a vector from one to another."""

import numpy as np
from scipy.sparse import kron

from ..._compiled import kernel
from ..._types import Array
from ...geometry.frames import OBLIQUE, lengths
from ...parallel.exchange import Layout, Lookup
from ...parallel.sparse import Rows, row_of_entries, summed_rows


def frames_of(normals: Array) -> Array:
    """e₁ + i e₂ as a complex (n, 3) array, for a right-handed frame (e₁, e₂, normal).

    No result depends on the choice. This one is smooth but for a few points, which multigrid needs.
    """
    first = np.cross(normals, OBLIQUE)
    first = np.where(lengths(first)[:, None] > 1e-3, first, np.cross(normals, [1, 0, 0]))
    first /= lengths(first)[:, None]
    return np.asarray(first + 1j * np.cross(normals, first))


@kernel
def _in_frames(frames: Array, vectors: Array) -> Array:
    values = np.empty(len(frames), np.complex128)
    for i in range(len(frames)):
        values[i] = frames[i, 0] * vectors[0, i] + frames[i, 1] * vectors[1, i] + frames[i, 2] * vectors[2, i]
    return values


@kernel
def _in_space(frames: Array, values: Array) -> Array:
    vectors = np.empty((3, len(frames)))
    for i in range(len(frames)):
        for axis in range(3):
            vectors[axis, i] = values[i].real * frames[i, axis].real + values[i].imag * frames[i, axis].imag
    return vectors


def as_complex(frames: Array, vectors: Array) -> Array:
    """The tangential parts of (n, 3) vectors."""
    return _in_frames(frames, np.require(vectors.T, float, ["C", "W", "E"]))


def as_vectors(frames: Array, values: Array) -> Array:
    return _in_space(frames, np.require(values, complex, ["C", "W"])).T


@kernel
def turns(frames: Array, rows: Array, others: Array, columns: Array) -> Array:
    """The factors that carry a vector from `others[columns]` to `frames[rows]`, by the least rotation of the normal.

    That differs from parallel transport by the cube of the distance, which no second derivative sees.
    """
    found = np.empty(len(rows), np.complex128)
    for k in range(len(rows)):
        overlap = 0j
        for axis in range(3):
            overlap += frames[rows[k], axis] * others[columns[k], axis].conjugate()
        found[k] = overlap / max(abs(overlap), 1e-6)  # between opposite normals no rotation is the least
    return found


def transported(layout: Layout, frames: Array, rows: Rows, power: int = 1) -> Rows:
    """The rows of an operator on scalars, for vectors; or with the `power` 2, for tensors of shear."""
    columns = Lookup(layout, rows.indices)
    factors = turns(frames, row_of_entries(rows), columns.extend(frames), columns.places)
    return Rows((rows.data * factors**power, rows.indices, rows.indptr), shape=rows.shape)


def as_real(rows: Rows) -> Rows:
    """With each node's two components side by side, as in a complex array's memory."""
    return Rows(kron(rows.real, np.eye(2), "csr") + kron(rows.imag, [[0, -1], [1, 0]], "csr"))


def adjoint(layout: Layout, rows: Rows) -> Rows:
    return summed_rows(layout, rows.indices, row_of_entries(rows) + layout.start, rows.data.conj())
