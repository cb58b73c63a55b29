"""The names of the fields, from the arguments of a user's function."""

import inspect
import unicodedata
from collections.abc import Callable
from typing import Any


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
