"""Between a surface and its interior: fluxes, and the surface's operators among the interior's nodes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._types import Array
from ..io.rows import padded
from ..linear.matrices import Mat, shiftable
from ..operators.conduction import Conduction
from ..operators.restoration import Integrals, Restoration, restored
from ..parallel.sparse import Rows, diagonal
from .interior import Interior


class Exchange:
    """Turns an inflow per unit area into a rate at the boundary's nodes. What enters is its integral by these `areas`.

    `lumped` is the factor that does that node by node, though to low order only.
    """

    def __init__(self, interior: Interior, areas: Array) -> None:
        skin = slice(interior.mesh.skin)
        labels, number = interior.mesh.components
        self.factors = interior.ladder.inflow[skin]
        self.over_surface = Integrals(interior.comm, areas, (labels[skin], number))
        self.over_volume = Integrals(interior.comm, interior.weights[skin], (labels[skin], number))
        self.lumped = padded(areas / interior.weights[skin], len(labels))

    def rates(self, inflows: Array) -> Array:
        """Both are [field, node]. The two quadratures differ a little, which is made up for where the inflow is."""
        return restored(self.over_volume, self.factors * inflows, self.over_surface(inflows))

    def derivative(self, inflows: Array) -> Callable[[Array], Array]:
        """Of `rates`, at these inflows."""
        restoration = Restoration(self.over_volume, self.factors * inflows, self.over_surface(inflows))
        return lambda change: restoration(self.factors * change, self.over_surface(change))


class OnBoundary(Conduction):
    """A surface's operator, on arrays over all nodes of its interior. It gives zero at the inner ones.

    Its matrices have a diagonal there, so that they need no shift to be solved.
    """

    def __init__(self, interior: Interior, base: Conduction) -> None:
        self.ops = interior
        self.base = base
        self.skin = slice(interior.mesh.skin)
        self.layout = interior.mesh.layout
        self.pieces = base.pieces
        self.masses = padded(interior.surface.mesh.cotangent[1], self.layout.count, interior.spacing**2)
        self.strength = padded(base.strength, self.layout.count) if np.ndim(base.strength) else base.strength

    def __call__(self, values: Array) -> Array:
        return padded(self.base(values[self.skin]), len(values))

    def balanced(self, rate: Array) -> Array:
        return padded(self.base.balanced(rate[self.skin]), len(rate))

    @property
    def row_length(self) -> float:  # type: ignore[override]
        return self.base.row_length * self.ops.surface.size / self.layout.size

    @property
    def diagonal(self) -> float:  # type: ignore[override]
        return self.base.diagonal

    def _among_all(self, rows: Rows) -> Rows:
        surface = self.ops.surface.mesh.layout
        shifts = (self.layout.starts - surface.starts)[surface.owner(rows.indices)]
        pointers = padded(rows.indptr, self.layout.count + 1, rows.nnz)
        moved = Rows((rows.data, rows.indices + shifts, pointers), shape=(self.layout.count, self.layout.size))
        return moved - diagonal(self.layout, self.diagonal * ~self.ops.domain.boundary)

    def rows(self) -> Rows:
        return self._among_all(self.base.rows())

    def elements(self) -> Rows:  # type: ignore[override]
        return self._among_all(self.base.elements())

    @cached_property
    def stored(self) -> Mat:  # type: ignore[override]
        return shiftable(self.layout, self.rows())
