"""What can be learnt of a user's function: the names of its fields, and whether it reads the time."""

import dis
import inspect
import types
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..parallel.world import Comm, count

_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_METHODS = (*_BINARY, "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "divmod", "rdivmod", "round", "trunc")
_CONVERSIONS = ("float", "int", "bool", "hash", "format", "repr", "floor", "ceil")


def field_arguments(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters after t and x."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    return {p.name: p for p in parameters[2:] if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)}


def in_argument_order(function: Callable[..., Any], names: list[str]) -> list[str] | None:
    """The fields in the order of the function's arguments, if those are called after them."""
    spelt = {unicodedata.normalize("NFKC", name): name for name in names}  # as Python reads identifiers
    arguments = list(field_arguments(function))[: len(names)]
    return [spelt[name] for name in arguments] if set(arguments) == set(spelt) else None


class _TracedTime:
    """Stands for a number, and notes any use of it."""

    def __init__(self, value: float) -> None:
        self.value = float(value)
        self.used = False

    def read(self) -> float:
        self.used = True
        return self.value

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.read(), dtype)


def _trace(name: str) -> None:
    def method(time: _TracedTime, *others: Any) -> Any:
        others = tuple(other.read() if isinstance(other, _TracedTime) else other for other in others)
        return getattr(float, name)(time.read(), *others)

    setattr(_TracedTime, name, method)


for _name in (*_METHODS, *_CONVERSIONS, *(f"r{name}" for name in _BINARY)):
    _trace(f"__{_name}__")


def _may_read_time(function: Any) -> bool:
    function = getattr(function, "py_func", function)  # one that Numba has compiled
    if not isinstance(function, types.FunctionType) or function.__code__.co_argcount == 0:
        return callable(function)
    code = function.__code__
    if code.co_varnames[0] in code.co_cellvars or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    used = (step.argval if isinstance(step.argval, tuple) else (step.argval,) for step in dis.get_instructions(code))
    return any(isinstance(name, str) and name == code.co_varnames[0] for names in used for name in names)


class TimeDependence:
    """Whether some functions of (t, …) depend on t. Those that pass it on are tried with a time that tells."""

    def __init__(self, comm: Comm, functions: Iterable[Any]) -> None:
        self.comm = comm
        self.seen = False
        self.possible = bool(count(comm, any(map(_may_read_time, functions))))

    def __call__(self, t: float, evaluate: Callable[[Any], Any]) -> bool:
        if self.possible and not self.seen:
            time = _TracedTime(t)
            try:
                evaluate(time)
            except Exception:  # it wants a true number; any other fault shows again when it gets one
                time.used = True
            self.seen = bool(count(self.comm, time.used))
        return self.seen
