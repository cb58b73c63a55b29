"""Where each field lies in the state, which is one flat local array."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled import inline, kernel
from .._errors import InputError
from .._types import Array
from ..io.rows import vector_places
from ..operators import Operators
from ..operators.place import Place
from ..operators.restoration import Integrals
from ..parallel.world import MPI, reduce

MOST_PIECES = 64  # beyond this the surface has one mean


def field_names(what: str, mapping: Any) -> list[str]:
    """Names become HDF5 paths, XDMF references and file names."""
    if not isinstance(mapping, Mapping) or not mapping:
        raise InputError(f"{what} must be a dict with an entry for each field, such as {{'u': 1.0}}, not {mapping!r}")
    for name in mapping:
        if not isinstance(name, str) or name != name.strip() or name in ("", ".") or not name.isprintable():
            raise InputError(f"a field's name must be printable text without outer spaces, not {name!r}")
        if "/" in name or ":" in name:
            raise InputError(f"a field's name cannot contain / or :, as {name!r} does")
    return list(mapping)


@dataclass(frozen=True)
class Field:
    """`mass` multiplies its time derivative, and is 0 for an algebraic field. A change below `floor` is slight."""

    name: str
    place: Place
    shape: tuple[int, ...] = ()
    mass: float = 1.0
    floor: float = 0.0


class Means(Integrals):
    """Weighted means over the pieces of a surface: from [row, node] to [row, piece], and back."""

    def __init__(self, place: Place, weights: Array | None = None) -> None:
        mesh = place.domain.mesh
        weights = place.weights if weights is None else weights
        labels, number = mesh.components
        pieces = (labels, number) if number <= MOST_PIECES else (0 * labels, 1)
        super().__init__(place.domain.comm, weights / mesh.piece_sums(weights, pieces).clip(1e-300), pieces)

    def of(self, rows: Any) -> "Means":
        """For values that belong to these rows of the state, in place of its first ones."""
        return self


@inline
def largest_bits(moduli: Array) -> int:
    """As whole numbers, moduli keep their order, NaN is the largest, and vector instructions can compare them."""
    bits = moduli.view(np.int64)
    found = 0
    for i in range(len(bits)):
        found = max(found, bits[i])
    return found


@kernel
def _magnitudes(table: Array, means: Array, labels: Array) -> Array:
    found = np.zeros((2, len(table)))
    bits = found.view(np.int64)
    moduli = np.empty((2, table.shape[1]))
    for row in range(len(table)):
        for i in range(table.shape[1]):
            moduli[0, i] = abs(table[row, i])
        if means.shape[1] == 1:
            mean = means[row, 0]
            for i in range(table.shape[1]):
                moduli[1, i] = abs(table[row, i] - mean)
        else:
            for i in range(table.shape[1]):
                moduli[1, i] = abs(table[row, i] - means[row, np.uint32(labels[i])])
        for part in range(2):
            bits[part, row] = largest_bits(moduli[part])
            if not found[part, row] < np.inf or (part == 1 and not np.isfinite(means[row]).all()):
                found[part, row] = np.inf
    return found


class FieldLayout:
    """The state holds one row of nodal values after another, for each component of each field.

    Each row has an entry for every node of the `place`, which is that of the last field.
    """

    def __init__(self, fields: list[Field]) -> None:
        self.place = fields[-1].place
        self.comm = self.place.domain.comm
        self.rows = [field for field in fields for _ in range(math.prod(field.shape))]
        self.names = [field.name for field in self.rows]
        self.masses = np.array([field.mass for field in self.rows])
        self.vectors = vector_places(self.names)
        self.means = Means(self.place)
        self._no_means = np.zeros((len(self.rows), self.means.number))
        self.nodes = len(self.place.domain.ids)
        self.lowest_eigenvalue = 8 * np.pi / (self.place.surface.size * self.place.surface.spacing**2)  # of −Δ, roughly

    @property
    def ops(self) -> Operators:
        """Those of the first field, which must be on the surface."""
        ops = self.rows[0].place
        assert isinstance(ops, Operators)
        return ops

    def trimmed(self, name: str, values: Array) -> Array:
        """Of values with one row a node, those on this field's own place."""
        return values

    def evened(self, errors: Array, means: Array) -> Array:
        """A table whose variation about the means has the same mean square over each row as over its field's nodes."""
        return errors

    def first(self, number: int) -> "FieldLayout":
        """Of so many of the first rows."""
        part = copy.copy(self)
        part.rows = self.rows[:number]
        part.names = self.names[:number]
        part.masses = self.masses[:number]
        part.vectors = vector_places(part.names)
        part._no_means = self._no_means[:number]
        return part

    def table(self, state: Array) -> Array:
        """A view [row, node]."""
        return state.reshape(len(self.rows), self.nodes)

    def each(self, by_row: Array) -> Array:
        """A state with one value in each row."""
        return by_row.repeat(self.nodes)

    def largest(self, *states: Array) -> Array:
        """[state, row]: the largest modulus on any rank. NaN counts as infinite."""
        found = np.array([self.local_magnitudes(state, self._no_means)[0] for state in states])
        return np.asarray(reduce(self.comm, found, MPI.MAX))

    def local_magnitudes(self, state: Array, means: Array) -> Array:
        """[size or variation about the means, row] on this rank. NaN counts as infinite."""
        return _magnitudes(*self.as_lengths(self.table(np.ascontiguousarray(state, float)), means), self.means.labels)

    def as_lengths(self, table: Array, means: Array) -> tuple[Array, Array]:
        """With a vector's length in each of its rows, and no mean, so that sizes do not depend on the axes."""
        if self.vectors:
            table = table.copy()
            means = means.copy()
        for rows in self.vectors:
            table[rows] = np.linalg.norm(table[rows], axis=0)
            means[rows] = 0
        return table, means

    def split(self, state: Array) -> tuple[Array, Array]:
        """The variation about each piece's mean, and those means [row, piece]."""
        means = self.means(self.table(state))
        return (self.table(state) - self.means.spread(means)).ravel(), means

    def noise(self, low: float = -1.0) -> Array:
        """A state between `low` and 1 that is the same on any number of ranks."""
        return np.concatenate([self.place.domain.random(row, low) for row in range(len(self.rows))])
