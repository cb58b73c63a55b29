"""What time steppers need to know of a PDE. A state is an array [field, local node]."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from .._errors import InputError
from .._types import Array
from ..operators import Operators

Linear = Callable[[Array], Array]


class Term(ABC):
    """A part of the rate of change."""

    what = "equation"  # its name in messages
    stiff = False  # implicit in IMEX schemes
    linear = True  # up to a part that does not depend on the state
    spatial = True  # couples nodes

    @abstractmethod
    def rate(self, t: float, state: Array) -> Array: ...

    def derivative(self, t: float, state: Array) -> Linear:
        return lambda change: self.rate(t, change)


class Problem(ABC):
    default_scheme = "arkimex"

    def __init__(self, ops: Operators, conserve_mass: bool) -> None:
        if not isinstance(ops, Operators):
            raise InputError(f"a problem needs Operators, not {type(ops).__name__}")
        self.ops, self.conserve_mass = ops, bool(conserve_mass)
        self._labels: dict[str, Any] = {}  # a named model's name and parameters

    @abstractmethod
    def _fields(self, given: list[str]) -> list[str]:
        """The fields' names in order, where `given` have initial data."""

    @abstractmethod
    def _terms(self, names: list[str], duration: float) -> list[Term]: ...

    @abstractmethod
    def _description(self) -> dict[str, Any]:
        """The settings that a resumed run must share."""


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
