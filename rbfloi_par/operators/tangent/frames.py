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


def as_complex(frames: Array, vectors: Array) -> Array:
    """The tangential parts of (n, 3) vectors."""
    return np.asarray(np.einsum("ia,ia->i", frames, vectors))


def as_vectors(frames: Array, values: Array) -> Array:
    return np.asarray(values.real[:, None] * frames.real + values.imag[:, None] * frames.imag)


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


class RowProduct:
    """Complex rows, whose columns are nodes, as a function of local arrays."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.columns = Lookup(layout, rows.indices)
        shape = rows.shape[0], self.columns.length
        self.rows = Rows((rows.data.astype(complex, copy=False), self.columns.places, rows.indptr), shape=shape)

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.rows @ self.columns.extend(values))

    def adjoint(self, values: Array) -> Array:
        return self.columns.fold(self.rows.T @ values.conj()).conj()
