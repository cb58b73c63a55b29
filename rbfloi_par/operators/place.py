"""Where a field lives: on a surface, with its `Operators`, or in the `Interior` of one."""

from typing import Any, Protocol

from .._types import Array
from ..linear.matrices import Mat
from ..surface import Surface
from ..surface.domain import Domain


class Place(Protocol):
    """The field has a value at each node of the `domain`. An interior's `surface` is its boundary."""

    surface: Surface
    adaptive: bool
    settings: dict[str, Any]
    variants: dict[Any, Any]

    @property
    def domain(self) -> Domain: ...

    @property
    def laplacian(self) -> Mat: ...

    @property
    def gradient(self) -> tuple[Mat, ...]: ...

    @property
    def weights(self) -> Array: ...

    @property
    def degrees(self) -> Array: ...

    def norm(self, values: Any) -> float: ...
