"""What a reader returns."""

from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError
from .._types import Array


@dataclass
class Contents:
    """A run of a file's rows. `triangles` count rows from the start of the file."""

    points: Array
    normals: Array | None = None
    triangles: Array | None = None
    notes: list[str] = field(default_factory=list)


def fan_triangles(vertices: Array, sizes: Array) -> Array:
    """Triangles for polygons that are listed one after another."""
    if (sizes < 3).any():
        raise InputError("a face has fewer than three vertices, so the file may be cut short")
    first = (np.cumsum(sizes) - sizes).repeat(sizes - 2)
    turn = np.arange(len(first)) - (np.cumsum(sizes - 2) - (sizes - 2)).repeat(sizes - 2)
    return vertices[np.stack([first, first + turn + 1, first + turn + 2], axis=1)]
