"""What solvers need to know of a PDE. A state is an array [field, local node]."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..operators import Operators
from ..operators.conduction import Conduction

Factor = Array | float
TIMES = (0.0, 0.137, 0.309, 0.493, 0.691, 0.853, 1.0)  # shares of the run at which an equation is examined


@dataclass(frozen=True)
class Coupling:
    """How the rate of field `row` follows field `column`: as f₀ K₀ f₁ K₁ … fₙ, for factors f and operators K."""

    row: int
    column: int
    factors: tuple[Factor, ...]
    operators: tuple[Conduction, ...]

    def __call__(self, values: Array) -> Array:
        values = self.factors[-1] * values
        for factor, operator in zip(self.factors[-2::-1], self.operators[::-1], strict=True):
            values = factor * operator(values)
        return values

    @property
    def strength(self) -> Any:
        """The coefficient of the power of Δ that it amounts to."""
        return math.prod([*self.factors, *(operator.strength for operator in self.operators)])


@dataclass(frozen=True)
class Along:
    """Three `rows` that hold a vector. Its part in the `direction` [axis, node] follows itself by the couplings."""

    rows: slice
    direction: Array
    couplings: list[Coupling]

    def part(self, values: Array) -> Array:
        return np.asarray((self.direction * values[self.rows]).sum(axis=0))


@dataclass
class Jacobian:
    """The sparse blocks of a linearisation, and its `pointwise` part [rate, field, node].

    If it is not `complete`, they are only fit to precondition it.
    """

    couplings: list[Coupling] = field(default_factory=list)
    pointwise: Array | None = None
    complete: bool = True
    along: list[Along] = field(default_factory=list)

    def __add__(self, other: "Jacobian") -> "Jacobian":
        parts = [part for part in (self.pointwise, other.pointwise) if part is not None]
        pointwise = sum(parts[1:], parts[0]) if parts else None
        return Jacobian(
            self.couplings + other.couplings, pointwise, self.complete and other.complete, self.along + other.along
        )

    def __call__(self, change: Array) -> Array:
        total = np.zeros_like(change) if self.pointwise is None else (self.pointwise * change).sum(axis=1)
        for coupling in self.couplings:
            total[coupling.row] += coupling(change[coupling.column])
        for block in self.along:
            total[block.rows] += block.direction * sum(coupling(block.part(change)) for coupling in block.couplings)
        return total


class Term(ABC):
    """A part of the rate of change. All ranks call its methods together."""

    what = "equation"  # its name in messages
    stiff = False  # implicit in IMEX schemes
    linear = False  # with a Jacobian that never changes
    spatial = True  # couples nodes
    limits_step = False  # the longest stable step is also an accurate one
    follows_paths = False
    oscillates = False

    @abstractmethod
    def rate(self, t: float, state: Array) -> Array: ...

    def unsplit(self) -> list["Term"]:
        """What stands for it, more cheaply, when all terms are added up."""
        return [self]

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return Jacobian(complete=False)

    def varies(self, t: float, state: Array) -> bool:
        """Whether the rate depends on the time itself."""
        return False

    def signal(self, t: float, state: Array) -> Array:
        """What changes with the time as the rate does. It is asked for many times at one state."""
        return self.rate(t, state)

    def fingerprint(self, t: float, state: Array) -> Array:
        """Values that tell this term from another, when a run is resumed."""
        return self.rate(t, state)

    def amplifies(self, t: float, state: Array) -> bool:
        """Whether it may make small variations of a field grow."""
        return False

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        """Returns whether the rate has thereby changed."""
        return False

    def end_step(self, state: Array, memory: dict[str, Any]) -> None:
        """May correct the new state. `memory` is saved with the run."""
        return

    def carry(self, start: float, end: float, states: Array) -> Array:
        """If it `follows_paths`: states [age, field, node] at `start`, as their material is at `end`."""
        return states

    def longest_step(self) -> float:
        """At which the term is stable if it is explicit."""
        return math.inf

    def suspicion(self) -> str | None:
        """How it may have made a run diverge, if it is explicit."""
        return None


class Held(Term):
    """Values that are imposed on the `pinned` nodes of each field, in place of any rate."""

    pinned: Array
    spatial = False

    @abstractmethod
    def values(self, t: float) -> Array: ...


@dataclass
class Discretisation:
    """An equation made ready for a solver. `ops` may be another variant than the user gave."""

    ops: Operators
    terms: list[Term]
    held: Held | None = None
    moves: bool = False
    may_be_explicit: bool = False  # nothing oscillates fast, and the user has called nothing stiff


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
class Request:
    """A run over `span`. Its scheme `may_split` stiff terms from the others, or `follows_paths` of a flow."""

    names: list[str]
    span: tuple[float, float]
    may_split: bool = False
    follows_paths: bool = False
