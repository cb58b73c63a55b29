"""A model from a user's Python file."""

import inspect
import numbers
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._errors import InputError
from ..models import Model
from ..operators import Operators
from ..parallel.world import communicator, together
from ..terms import Equation

_SETTINGS = ("t_end", "rtol", "stiff")


def from_file(path: Path) -> tuple[Callable[..., Model], list[str]]:
    """The function that makes the model, and the parameters that `--set` may change."""
    with together(communicator()):
        if not path.is_file():
            raise InputError(f"there is no such file as {str(path)!r}")
        module = sys.modules.setdefault("rbfloi_model", types.ModuleType("rbfloi_model"))
        module.__file__ = str(path)
        sys.path.insert(0, str(path.resolve().parent))  # as for a script
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    held = vars(module)
    if callable(held.get("model")):
        return lambda ops, **given: _checked(held["model"](ops, **given), path), parameters_of(held["model"])
    if missing := [name for name in ("rates", "initial") if name not in held]:
        raise InputError(
            f"{path} does not define {' or '.join(missing)}: it needs rates(t, x, …) and the dict `initial`, or a "
            "function model(ops) that returns rl.models.Model(equation, initial, t_end)"
        )
    known = [n for n, v in held.items() if isinstance(v, numbers.Real) and n[0] != "_" and n not in _SETTINGS]

    def make(ops: Operators, **given: float) -> Model:
        held.update(given)
        problem = Equation(
            ops,
            held["rates"],
            **{key: held[key] for key in ("boundary", "stiff", "motion", "algebraic") if key in held},
        )
        initial = held["initial"](ops.surface) if callable(held["initial"]) else held["initial"]
        problem.description = parameters = {name: float(held[name]) for name in known}
        notes = held.get("arrival"), held.get("probes")
        return Model(problem, initial, held.get("t_end", 1.0), parameters, held.get("rtol", Model.rtol), *notes)

    return make, known


def parameters_of(make: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(make).parameters)[1:]


def _checked(made: Any, path: Path) -> Model:
    model = Model(*made) if isinstance(made, tuple) and len(made) == 3 else made
    if not isinstance(model, Model):
        raise InputError(f"model(ops) in {path} must return rl.models.Model(equation, initial, t_end), not {made!r}")
    return model
