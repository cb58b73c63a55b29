"""Terms of a surface or of its interior, as terms of the system of both."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from ..forms.jacobian import Coupling, Factor, Jacobian
from ..forms.layout import FieldLayout
from ..forms.record import Call
from ..forms.stand_ins import StandIns
from ..forms.term import HeldValues, Term
from ..interior.exchange import Exchange, OnBoundary
from ..interior.interior import Interior
from ..io.rows import padded
from ..operators.conduction import Conduction
from ..parallel.world import reduce


class Embedded(Term):
    """`term` knows the fields `names`, on the surface's nodes alone if it `is_on_surface`.

    With an `exchange`, what it gives for a field of the interior is an inflow through the boundary.
    """

    def __init__(
        self,
        term: Term,
        layout: FieldLayout,
        names: list[str],
        is_on_surface: bool,
        exchange: Exchange | None = None,
    ) -> None:
        assert isinstance(layout.place, Interior)
        self.interior = layout.place
        self.term = term
        self.comm = layout.comm
        self.shape = len(layout.rows), layout.nodes
        self.places = [layout.names.index(name) for name in names]
        self.is_on_surface = is_on_surface
        self.width = self.interior.mesh.skin if is_on_surface else layout.nodes
        self.exchange = exchange
        self.inflows = [row for row in self.places if exchange and layout.rows[row].place is self.interior]
        self.what = term.what
        self.marks = names
        self.is_linear = term.is_linear
        self.is_spatial = term.is_spatial
        self.operators: dict[int, OnBoundary] = {}  # the latest, by the id of the surface's own

    @property
    def is_idle(self) -> bool:  # type: ignore[override]
        return self.term.is_idle

    @property
    def oscillates(self) -> bool:  # type: ignore[override]
        return self.term.oscillates

    def own(self, fields: Array) -> Array:
        """The term's part of a table."""
        return fields[self.places, : self.width]

    def whole(self, part: Array, exchange: Callable[[Array], Array] | None = None) -> Array:
        """From the term's rates, or with the derivative of the `exchange` from their changes."""
        table = np.zeros(self.shape)
        table[self.places, : self.width] = part
        if self.exchange and self.inflows:
            skin = slice(self.interior.mesh.skin)
            table[self.inflows, skin] = (exchange or self.exchange.rates)(table[self.inflows, skin])
        return table

    def rate(self, t: float, fields: Array) -> Array:
        return self.whole(self.term.rate(t, self.own(fields)))

    def signal(self, t: float, fields: Array) -> Array:
        return self.whole(self.term.signal(t, self.own(fields)))

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        found = self.term.jacobian(t, self.own(fields))
        pointwise = None
        if found.pointwise is not None:
            pointwise = np.zeros((self.shape[0], *self.shape))
            pointwise[(*np.ix_(self.places, self.places), slice(self.width))] = found.pointwise
            if self.exchange:
                pointwise[self.inflows] *= self.exchange.lumped
        derivative = None
        if self.exchange and self.inflows:
            rates = self.term.rate(t, self.own(fields))[list(map(self.places.index, self.inflows))]
            derivative = self.exchange.derivative(rates[:, : self.interior.mesh.skin])
        return replace(
            found,
            couplings=self._couplings(found.couplings),
            pointwise=pointwise,
            product=lambda change: self.whole(found(self.own(change)), derivative),
        )

    def _couplings(self, couplings: list[Coupling]) -> list[Coupling]:
        """Those that involve an interior's values at the surface are left to the product."""
        couplings = [replace(c, row=self.places[c.row], column=self.places[c.column]) for c in couplings]
        if not self.is_on_surface:
            return couplings
        couplings = [c for c in couplings if c.row not in self.inflows and c.column not in self.inflows]
        used = [operator for c in couplings for operator in c.operators]
        self.operators = {id(op): self.operators.get(id(op)) or OnBoundary(self.interior, op) for op in used}

        def embedded(operators: Sequence[Conduction]) -> tuple[Conduction, ...]:
            return tuple(self.operators[id(operator)] for operator in operators)

        return [
            replace(c, factors=tuple(map(self._factor, c.factors)), operators=embedded(c.operators)) for c in couplings
        ]

    def _factor(self, factor: Factor) -> Factor:
        """Its mean stands on the inner nodes, since the solvers judge the stiffness by the mean over all."""
        if not isinstance(factor, np.ndarray):
            return factor
        return padded(factor, self.shape[1], reduce(self.comm, factor.sum()) / self.interior.surface.size)

    def varies(self, t: float, fields: Array) -> bool:
        return self.term.varies(t, self.own(fields))

    def count_alike(self, times: Array, fields: Array) -> int:
        return self.term.count_alike(times, self.own(fields))

    def forget_signal(self) -> None:
        self.term.forget_signal()

    def work(self) -> float:
        return self.term.work() * (self.interior.surface.size / self.interior.size if self.is_on_surface else 1.0)

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        return self.term.fingerprint(t, self.own(fields))

    def sample(self, t: float, fields: Array, stand_ins: StandIns) -> Array:
        return self.term.sample(t, self.own(fields), stand_ins)

    def replay(self, t: float, fields: Array, kinds: list[str], results: list[Any]) -> list[Array] | None:
        return self.term.replay(t, self.own(fields), kinds, results)

    def degrees(self, t: float, fields: Array) -> dict[str, Array]:
        found = self.term.degrees(t, self.own(fields))
        return found if self.is_on_surface else {f"interior {kind}": values for kind, values in found.items()}

    def restart(self, t: float, soon: float, fields: Array) -> None:
        self.term.restart(t, soon, self.own(fields))

    def begin_step(self, t: float, dt: float, fields: Array) -> bool:
        return self.term.begin_step(t, dt, self.own(fields))

    def notes(self) -> dict[str, Any]:
        return self.term.notes()

    def recall(self, notes: dict[str, Any]) -> None:
        self.term.recall(notes)

    def longest_step(self) -> float:
        return self.term.longest_step()


class EmbeddedValues(HeldValues):
    """The held values of the surface and of the interior."""

    what = "boundary value"

    def __init__(self, parts: list[Embedded]) -> None:
        self.parts = parts
        self.is_held = self._sum(lambda term, _: term.is_held) > 0

    def _sum(self, read: Any) -> Array:
        return np.sum([part.whole(read(part.term, part)) for part in self.parts], axis=0)

    def values(self, t: float) -> Array:
        return self._sum(lambda term, _: term.values(t))

    def rate(self, t: float, fields: Array) -> Array:
        return np.sum([part.rate(t, fields) for part in self.parts], axis=0)

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        return self._sum(lambda _, part: part.fingerprint(t, fields)[0]), []

    def varies(self, t: float, fields: Array) -> bool:
        answers = [part.varies(t, fields) for part in self.parts]  # all ranks must ask all parts
        return any(answers)
