"""What a picture is made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.exchange import Layout


@dataclass(eq=False)
class Triangulation:
    """Local nodes, and some of the triangles, as global rows. A triangle may be listed more than once.

    `ids` are the same on any number of ranks. A slice is drawn without shading, and by default from its own `view`.
    """

    layout: Layout
    points: Array
    normals: Array
    ids: Array
    triangles: Array
    is_slice: bool = False
    view: tuple[float, float] | None = None


class Frame(NamedTuple):
    """`values` has a number a node, or a vector, or with `is_colour` its red, green and blue from 0 to 1."""

    title: str
    mesh: Triangulation
    values: Array
    is_colour: bool = False

    @property
    def is_vector(self) -> bool:
        return self.values.ndim > 1 and not self.is_colour

    @property
    def shades(self) -> Array:
        """A vector is shown by arrows, on the colour of its length."""
        return lengths(self.values) if self.is_vector else self.values


class Series(NamedTuple):
    """A field's frames, which are read only when they are drawn.

    They share one mesh, unless that moves, and then has at most `moving_nodes`.
    """

    name: str
    length: int
    frame: Callable[[int], Frame]
    moving_nodes: int = 0

    @classmethod
    def single(cls, name: str, frame: Frame) -> "Series":
        return cls(name, 1, lambda _: frame)


def colour_map(name: str) -> Any:
    from matplotlib import colormaps

    if name not in colormaps:
        raise InputError(f"{name!r} is not a Matplotlib colour map")
    return colormaps[name]


def colour_range(low: float, high: float) -> tuple[float, float]:
    """Also for values that are all alike, or all missing."""
    if not low <= high:
        return 0.0, 1.0
    if high - low > 1e-12 * max(abs(low), abs(high)):
        return low, high
    return low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(high) or 1)
