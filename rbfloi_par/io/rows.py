"""A table has a row for each scalar field and three for each vector. Its `names` give a vector's name three times."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._types import Array


def distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def names_of_rows(fields: Mapping[str, Any]) -> list[str]:
    """For arrays of shape (n,) or (n, 3)."""
    return [name for name, values in fields.items() for _ in range(math.prod(values.shape[1:]))]


def place_of(names: list[str], name: str) -> int | slice:
    first = names.index(name)
    return slice(first, first + 3) if names[first + 1 : first + 2] == [name] else first


def vector_places(names: list[str]) -> list[slice]:
    return [place for name in distinct(names) if isinstance(place := place_of(names, name), slice)]


def by_name(names: list[str], table: Array) -> dict[str, Array]:
    """Views of its rows. A vector's components come last."""
    places = {name: place_of(names, name) for name in distinct(names)}
    return {name: table[at] if isinstance(at, int) else np.moveaxis(table[at], 0, -1) for name, at in places.items()}


def padded(values: Any, length: int, fill: float = 0) -> Array:
    """Of this length. A surface's values so become an interior's."""
    whole = np.full((length, *values.shape[1:]), fill, values.dtype)
    whole[: len(values)] = values
    return whole


def as_table(fields: Iterable[Array]) -> Array:
    return np.vstack([values.T for values in fields])
