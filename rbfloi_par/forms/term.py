"""What a part of an equation offers. It works on `fields`, an array [field, local node]."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..parallel.world import MPI, Comm, largest, reduce
from .jacobian import Jacobian
from .record import Call
from .stand_ins import StandIns


class Term(ABC):
    """A part of the rate of change. All ranks call its methods together."""

    comm: Comm
    what = "equation"  # its name in messages and checkpoints
    is_linear = False  # by construction, with a Jacobian that never changes
    is_explicit = False  # under an IMEX scheme, however stiff it is
    is_spatial = True  # couples nodes
    is_idle = False  # its rate is zero for now
    is_scaled = False  # by numbers that the operators give, though it couples no nodes
    limits_step = False  # the longest stable step is also an accurate one
    follows_paths = False
    oscillates = False
    is_kinetic = False  # its rates follow their own node's fields alone, and it has them `with_diagonal`
    chains: Sequence[Array] = ()  # sets of rows whose sum it keeps at each node
    has_first_derivatives = False  # in any call so far
    returns: list[str] | None = None  # the names of its rows, if they are not the system's
    marks: list[str] | None = None  # the same for its fingerprint, if that holds no rates
    rows: int | None = None  # if it has rates for only so many of the first fields
    shortest_pulse = math.inf  # that must not be missed, however long the run

    @abstractmethod
    def rate(self, t: float, fields: Array) -> Array: ...

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        sizes = field_sizes(self.comm, fields)
        product = difference_product(self.comm, lambda moved: self.rate(t, moved), fields, sizes)
        return Jacobian(product=product, is_local=False)

    def varies(self, t: float, fields: Array) -> bool:
        """Whether the rate may depend on the time itself."""
        return False

    def count_alike(self, times: Array, fields: Array) -> int:
        """At how many of the first times a rate that `varies` is known to be the same."""
        return 1

    def signal(self, t: float, fields: Array) -> Array:
        """What changes with the time as the rate does. It is asked for many times at one state."""
        return self.rate(t, fields)

    def forget_signal(self) -> None:
        """The next one is at another state."""
        return

    def work(self) -> float:
        """About what a rate costs at each node, in entries of a sparse product."""
        return 0.0

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        """Rows of values that tell this term from another, and the operators' part in them."""
        return fields[:0], []

    def sample(self, t: float, fields: Array, stand_ins: StandIns) -> Array:
        """Rows of values that tell this term from another, and that depend on no operator. It changes nothing."""
        return self.fingerprint(t, fields)[0]

    def replay(self, t: float, fields: Array, kinds: list[str], results: list[Any]) -> list[Array] | None:
        """Its outputs if its operators gave these results. None if it would make other calls."""
        return None

    def degrees(self, t: float, fields: Array) -> dict[str, Array]:
        """Of each node's row, for each kind of operator that the term now uses."""
        return {}

    def restart(self, t: float, soon: float, fields: Array) -> None:
        """At the start, and after each jump in time. There is no other jump until `soon`."""
        return

    def begin_step(self, t: float, dt: float, fields: Array) -> bool:
        """Returns whether the rate may now be another than at the end of the step before."""
        return False

    def end_step(self, start: float, end: float, fields: Array, memory: dict[str, Any]) -> None:
        """May correct the new fields. `memory` is saved with the run."""
        return

    def notes(self) -> dict[str, Any]:
        """What it has chosen on the way, and a checkpoint must keep: arrays with one row a node, and plain values."""
        return {}

    def recall(self, notes: dict[str, Any]) -> None:
        return

    def carry(self, start: float, end: float, states: Array) -> Array:
        """If it `follows_paths`: states [age, field, node] at `start`, as their material is at `end`."""
        return states

    def with_diagonal(self, t: float, fields: Array, nodes: slice, out: Array | None = None) -> Array:
        """If it `is_kinetic`: [rate or its own field's decay, field, node], for the `fields` of these nodes alone."""
        raise NotImplementedError

    def longest_step(self) -> float:
        """At which the term is stable if it is explicit."""
        return math.inf


@dataclass(frozen=True)
class Request:
    """Asks for the terms of a run over `span`, whose scheme `follows_paths` of a flow or not.

    `names` has one for each row of the state. Unless it `needs_blocks`, a term may give its Jacobian as a product
    alone. If the run `steps_in_time`, a flow's rate may solve for its own pressure.
    """

    names: list[str]
    span: tuple[float, float]
    follows_paths: bool = False
    needs_blocks: bool = True
    is_steady: bool = False
    steps_in_time: bool = False


class HeldValues(Term):
    """Values that are imposed on the nodes `is_held` of each field, in place of any rate."""

    is_held: Array
    is_spatial = False

    @abstractmethod
    def values(self, t: float) -> Array: ...


def field_sizes(comm: Comm, fields: Array) -> Array:
    sizes = reduce(comm, abs(fields).max(axis=1, initial=0), MPI.MAX)
    return np.asarray(np.where(sizes > 0, sizes, 1.0))


def difference_product(comm: Comm, rate: Callable[[Array], Array], fields: Array, sizes: Array) -> Callable[..., Array]:
    """The derivative of `rate` in any direction, by a step of 1e-7 of the fields' `sizes`."""
    fields = fields.copy()
    base = rate(fields)

    def product(change: Array) -> Array:
        step = 1e-7 / (largest(comm, abs(change) / sizes[:, None]) or 1.0)
        return np.asarray((rate(fields + step * change) - base) / step)

    return product
