"""The package's exceptions, and checks of arguments."""

import math
import numbers
import os
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. Raised on every rank."""


class SolverError(RuntimeError):
    """A run diverged or a solver failed. Raised on every rank."""


class PetscFailure(SolverError):
    """A solver failed, and not because the solution diverged."""


class StepFailure(SolverError):
    """A step or an iteration failed, where a shorter step might not."""


class Collapse(SolverError):
    """The run cannot go on, though its last state is sound."""


class Stopped(SystemExit):
    """A run wrote a checkpoint and stopped early. Uncaught, it exits with status 75."""

    STATUS = 75  # EX_TEMPFAIL: try again later

    def __init__(self, t: float) -> None:
        super().__init__(self.STATUS)
        self.t = t


def other_constructor(given: Any) -> str:
    """The end of a message, for a file's name or a mesh that was given in the place of an array."""
    if isinstance(given, str | os.PathLike):
        return "; Surface.read takes a file"
    if any(hasattr(given, name) for name in ("GetPoints", "vertices", "point_data")):
        return "; Surface.from_mesh takes a mesh"
    return ""


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} must not be negative, but is {value!r}")
    return float(value)
