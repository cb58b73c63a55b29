"""A model from a user's Python file."""

import ast
import inspect
import numbers
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError
from ..models import Model
from ..operators import Operators
from ..parallel.world import communicator, together
from ..terms import Equation

_OF_EQUATION = ("boundary", "stiff", "motion", "algebraic", "incompressible")
_SETTINGS = ("rates", "initial", *_OF_EQUATION, "t_end", "rtol", "probes", "arrival")


def from_file(path: Path) -> tuple[Callable[..., Model], list[str]]:
    """The function that makes the model, and the parameters that `--set` may change."""
    with together(communicator()):
        if not path.is_file():
            raise InputError(f"there is no such file as {str(path)!r}")
        module = sys.modules["rbfloi_model"] = types.ModuleType("rbfloi_model")
        module.__file__ = str(path)
        sys.path.insert(0, str(path.resolve().parent))  # as for a script
        tree = ast.parse(path.read_bytes(), path)
        exec(compile(tree, path, "exec"), vars(module))
    held = vars(module)
    if callable(held.get("model")):
        _refuse_unused(tree, path, ("model",))
        return lambda ops, **given: _checked(held["model"](ops, **given), path), parameters_of(held["model"])
    if missing := [name for name in ("rates", "initial") if name not in held]:
        raise InputError(
            f"{path} does not define {' or '.join(missing)}: it needs rates(t, x, …) and the dict `initial`, or a "
            "function model(ops) that returns rl.models.Model(equation, initial, t_end)"
        )
    _refuse_unused(tree, path, _SETTINGS)
    known = [n for n, v in held.items() if isinstance(v, numbers.Real) and n[0] != "_" and n not in _SETTINGS]

    def make(ops: Operators, **given: float) -> Model:
        held.update(given)
        problem = Equation(ops, held["rates"], **{key: held[key] for key in _OF_EQUATION if key in held})
        initial = held["initial"](ops.surface) if callable(held["initial"]) else held["initial"]
        problem.description = parameters = {name: float(held[name]) for name in known}
        notes = held.get("arrival"), held.get("probes")
        return Model(problem, initial, held.get("t_end", 1.0), parameters, held.get("rtol", Model.rtol), *notes)

    return make, known


def _definitions(node: ast.AST) -> Iterator[tuple[str, int]]:
    """The names that statements give a value outside any function or class, each with its line."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        yield node.name, node.lineno
    elif isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        names = [part for target in targets for part in ast.walk(target) if isinstance(part, ast.Name)]
        yield from ((name.id, name.lineno) for name in names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _definitions(child)


def _is_idle(statement: ast.stmt) -> bool:
    """Whether a statement neither assigns nor calls, as `rtol: 1e-6` and `rtol == 1e-6` do not. Text is a comment."""
    if isinstance(statement, ast.AnnAssign):
        return statement.value is None
    is_value = isinstance(statement, ast.Expr) and not isinstance(statement.value, ast.Constant)
    return is_value and not any(isinstance(part, ast.Call | ast.NamedExpr) for part in ast.walk(statement))


def _refuse_unused(tree: ast.Module, path: Path, understood: tuple[str, ...]) -> None:
    """A name that neither we nor the file itself reads is a misspelt setting, or one that has no effect."""
    for statement in tree.body:
        if _is_idle(statement):
            raise InputError(
                f"line {statement.lineno} of {path}, {ast.unparse(statement)!r}, would have no effect: a setting is "
                "written as name = value"
            )
    read = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    for name, line in _definitions(tree):
        if name not in read and name not in understood and not name.startswith("_"):
            raise InputError(
                f"line {line} of {path} defines {name!r}, which would have no effect: nothing in the file uses it, and "
                f"rbfloi reads only {', '.join(understood)} from it. Other settings, such as --dt and --scheme, go on "
                "the command line. To keep a name that is not used, begin it with an underscore"
            )


def parameters_of(make: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(make).parameters)[1:]


def _checked(made: Any, path: Path) -> Model:
    model = Model(*made) if isinstance(made, tuple) and len(made) == 3 else made
    if not isinstance(model, Model):
        raise InputError(f"model(ops) in {path} must return rl.models.Model(equation, initial, t_end), not {made!r}")
    return model
