"""Putting back the mass that an operator, a solver or a change of nodes has lost.

It goes to each node in proportion to how much the field changes there. Spread any wider, it would seed regions that
are at rest, and an unstable state, such as u = 0 in Fisher's equation, would ignite everywhere at once.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .._types import Array
from ..geometry.sums import sums_by
from ..parallel.world import Comm, reduce
from .place import Place

Pieces = tuple[Array, int]  # each local node's piece, and their number
_IS_SUSPENDED = ContextVar("is_suspended", default=False)


@contextmanager
def without_restoration() -> Iterator[None]:
    """Within this, nothing is put back, so that operators are linear and can be compared."""
    token = _IS_SUSPENDED.set(True)
    try:
        yield
    finally:
        _IS_SUSPENDED.reset(token)


class Integrals:
    """Sums with `weights` over each of the `pieces`. It takes values [..., node] to [..., piece]."""

    def __init__(self, comm: Comm, weights: Array, pieces: Pieces) -> None:
        self.comm = comm
        self.weights = weights
        self.labels, self.number = pieces
        self._column = weights[:, None]

    @staticmethod
    def over(place: Place, pieces: Pieces | None = None) -> "Integrals":
        """By the quadrature of a surface or an interior, and by default over its connected pieces."""
        return Integrals(place.domain.comm, place.weights, pieces or place.domain.mesh.components)

    def local(self, values: Array) -> Array:
        """This rank's part of the sums."""
        if self.number == 1:
            return np.asarray(values.dot(self._column))
        return sums_by(self.labels, (self.weights * values).T, self.number).T

    def __call__(self, values: Array) -> Array:
        return np.asarray(reduce(self.comm, self.local(values)))

    def spread(self, amounts: Array) -> Array:
        """Each piece's amount at its nodes, or an array that broadcasts to that."""
        return amounts if self.number == 1 else amounts[..., self.labels]


def restored(
    integrals: Integrals,
    values: Array,
    wanted: Array | float = 0.0,
    change: Array | None = None,
    most: float = math.inf,
) -> Array:
    """`values` plus the multiple of |`change`| on each piece that gives them the `wanted` integrals.

    Values that are a rate or an increment are their own change. The multiple is at `most` so large.
    """
    if _IS_SUSPENDED.get():
        return values
    sizes = abs(values if change is None else change)
    found, room = reduce(integrals.comm, np.array([integrals.local(values), integrals.local(sizes)]))
    multiples = (wanted - found) / np.where(room > 1e-300, room, np.inf)
    return np.asarray(values + sizes * integrals.spread(multiples if most == math.inf else multiples.clip(-most, most)))


class Restoration:
    """The derivative of `restored` at these arguments. A Jacobian must be linear, and the restoration itself is not.

    A `change` is taken to stay as it is. Where nothing changes there is no derivative, and nothing is put back.
    """

    def __init__(
        self, integrals: Integrals, values: Array, wanted: Array | float = 0.0, change: Array | None = None
    ) -> None:
        self.integrals = integrals
        self.sizes = abs(values if change is None else change)
        room = integrals(self.sizes)
        self.room = np.where(room > 1e-300, room, np.inf)
        multiples = integrals.spread((wanted - integrals(values)) / self.room)
        self.factors = 1 + np.sign(values) * multiples if change is None else 1.0

    def __call__(self, increment: Array, wanted: Array | float = 0.0) -> Array:
        """That of the restored values, for an `increment` of the values and one of their `wanted` integrals."""
        if _IS_SUSPENDED.get():
            return increment
        increment = self.factors * increment
        lack = wanted - self.integrals(increment)
        return np.asarray(increment + self.sizes * self.integrals.spread(lack / self.room))
