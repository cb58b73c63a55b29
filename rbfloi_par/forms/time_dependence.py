"""Whether a user's function depends on the time, and between which times it stays the same.

The function is given an object in place of t. That object follows arithmetic with plain numbers, and notes whatever
else is read from it: the outcome of `t % 500 < 2`, or the argument of `np.sin(3 * t)`. At any other time that gives the
same readings, the function would do the same.
"""

import dis
import itertools
import math
import operator
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._types import Array
from ..parallel.world import Comm, count, smallest

Formula = Callable[[float], Any]
MANY = 20  # samples, beside which one more call does not count
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_CONVERSIONS = ("float", "int", "bool", "hash", "format", "repr", "floor", "ceil", "round", "trunc")


class Trace:
    """What a call at time `t` has read."""

    def __init__(self, t: float) -> None:
        self.t = float(t)
        self.readings: list[tuple[Formula, Any]] = []

    def read(self, formula: Formula) -> Any:
        self.readings.append((formula, formula(self.t)))
        return self.readings[-1][1]

    def is_same_at(self, t: float) -> bool:
        try:
            return all(formula(t) == value for formula, value in self.readings)
        except (ArithmeticError, TypeError, ValueError):
            return False

    def decisions(self) -> "Trace":
        """Only the readings that change by jumps: the outcomes of comparisons, and whole numbers."""
        part = Trace(self.t)
        part.readings = [reading for reading in self.readings if isinstance(reading[1], int | np.bool_)]
        return part


class _Traced:
    """A number that is a `formula` of the time."""

    def __init__(self, trace: Trace, formula: Formula = float) -> None:
        self.trace = trace
        self.formula = formula
        formula(trace.t)  # a division by zero belongs here

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that a function which asks `isinstance` takes the branch that it takes for a true time."""
        return float

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.trace.read(self.formula), dtype)

    def combined(self, function: Callable[..., Any], *others: Any) -> Formula | None:
        """None if one of the others is no plain number, and might change."""
        if not all(isinstance(other, int | float | _Traced) for other in others):
            return None

        def value(number: Any, t: float) -> Any:
            if not isinstance(number, _Traced):
                return number
            return number.formula(t if number.trace is self.trace else number.trace.t)

        return lambda t: function(*(value(number, t) for number in (self, *others)))


def _define(name: str, function: Callable[..., Any], is_read: bool) -> None:
    def method(self: _Traced, *others: Any) -> Any:
        if (formula := self.combined(function, *others)) is None:
            return function(self.trace.read(self.formula), *others)
        return self.trace.read(formula) if is_read else _Traced(self.trace, formula)

    setattr(_Traced, f"__{name}__", method)


def _reflected(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda right, left: function(left, right)


for _name in (*_ARITHMETIC, "neg", "pos", "abs"):
    _define(_name, getattr(operator, _name), False)
for _name in _ARITHMETIC:
    _define(f"r{_name}", _reflected(getattr(operator, _name)), False)
for _name in _COMPARISONS:
    _define(_name, getattr(operator, _name), True)
_define("divmod", divmod, True)
_define("rdivmod", _reflected(divmod), True)
for _name in _CONVERSIONS:
    _define(_name, getattr(float, f"__{_name}__"), True)


def _may_read_time(function: Any) -> bool:
    function = getattr(function, "py_func", function)  # one that Numba has compiled
    if not isinstance(function, types.FunctionType) or function.__code__.co_argcount == 0:
        return callable(function)
    code = function.__code__
    if code.co_varnames[0] in code.co_cellvars or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    used = (step.argval if isinstance(step.argval, tuple) else (step.argval,) for step in dis.get_instructions(code))
    return any(isinstance(name, str) and name == code.co_varnames[0] for names in used for name in names)


def traced(t: float, evaluate: Callable[[Any], Any]) -> Trace:
    """What `evaluate` reads of the time when it is called at t."""
    trace = Trace(t)
    try:
        evaluate(_Traced(trace))
    except Exception:  # it wants a true number; any other fault shows again when it gets one
        trace.read(lambda _: math.nan)
    return trace


class TimeDependence:
    """Of some functions of (t, …), which `evaluate` calls at the present state."""

    def __init__(self, comm: Comm, functions: Iterable[Any]) -> None:
        self.comm = comm
        self.seen = False
        self.possible = bool(count(comm, any(map(_may_read_time, functions))))
        self.changes = 0  # how often in a row they have not stayed the same

    def __call__(self, t: float, evaluate: Callable[[Any], Any]) -> bool:
        if self.possible and not self.seen:
            self.seen = bool(count(self.comm, bool(traced(t, evaluate).readings)))
        return self.seen

    def count_alike(self, times: Array, evaluate: Callable[[Any], Any]) -> int:
        """How many of the first times are known to give one result. What keeps changing is tried ever more seldom."""
        alike = 1
        if len(times) > MANY or self.changes.bit_count() <= 1:
            same = itertools.takewhile(traced(times[0], evaluate).is_same_at, times[1:].tolist())
            alike += int(smallest(self.comm, len(list(same))))
        self.changes = 0 if alike > 1 else self.changes + 1
        return alike
