"""The state of a surface and its interior together.

Every row has an entry for each node of the interior, which begin with those of the surface. A field on the surface uses
those, and the rest of its row stays zero. So at the membrane both kinds of field meet at one node, as reactants do.
"""

import copy
from typing import Any

import numpy as np

from .._types import Array
from ..interior.interior import Interior
from ..io.rows import padded
from .layout import Field, FieldLayout, Means


class MixedMeans(Means):
    """The pieces are the interior's, so a field on a cell and its nucleus has one mean over both."""

    def __init__(self, interior: Interior, areas: Array, is_on_surface: Array) -> None:
        super().__init__(interior)
        self.is_on_surface = is_on_surface
        self.is_inner = ~interior.boundary
        self.of_surface = Means(interior, padded(areas, len(interior.ids)))

    def local(self, values: Array) -> Array:
        return np.where(self.is_on_surface[: len(values), None], self.of_surface.local(values), super().local(values))

    def of(self, rows: Any) -> "MixedMeans":
        other = copy.copy(self)
        other.is_on_surface = self.is_on_surface[rows]
        return other

    def unused(self, rows: int) -> Array:
        """Marks the entries of a table that belong to no field."""
        return self.is_on_surface[:rows, None] & self.is_inner

    def spread(self, means: Array) -> Array:
        return np.where(self.unused(len(means)), 0.0, super().spread(means))


class MixedLayout(FieldLayout):
    means: MixedMeans

    def __init__(self, fields: list[Field], interior: Interior) -> None:
        """The first field is on the surface, and the last is inside."""
        super().__init__(fields)
        self.skin = interior.mesh.skin
        self.is_on_surface = np.array([field.place is not interior for field in self.rows])
        self.means = MixedMeans(interior, fields[0].place.weights, self.is_on_surface)
        self.emphasis = np.where(self.is_on_surface, (interior.size / interior.surface.size) ** 0.5, 1.0)[:, None]

    def trimmed(self, name: str, values: Array) -> Array:
        return values[: self.skin] if self.is_on_surface[self.names.index(name)] else values

    def _filled(self, table: Array, means: Array) -> Array:
        return np.where(self.means.unused(len(table)), Means.spread(self.means, means), table)

    def evened(self, errors: Array, means: Array) -> Array:
        levels = Means.spread(self.means, means)
        return np.asarray(levels + self.emphasis * (self._filled(errors, means) - levels))

    def as_lengths(self, table: Array, means: Array) -> tuple[Array, Array]:
        return self._filled(table, means), means

    def noise(self, low: float = -1.0) -> Array:
        return np.asarray(super().noise(low) * ~self.means.unused(len(self.rows)).ravel())
