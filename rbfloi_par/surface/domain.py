"""What a surface and an interior have in common."""

from typing import Protocol

from .._types import Array
from ..parallel.world import Comm
from .building import Origin
from .graph import Graph


class Domain(Protocol):
    """Nodes that are spread over the ranks, as `Surface` describes them."""

    comm: Comm
    size: int
    points: Array
    ids: Array
    origin: Origin

    @property
    def mesh(self) -> Graph: ...

    @property
    def spacing(self) -> float: ...

    @property
    def boundary(self) -> Array: ...

    def random(self, seed: int = 0, low: float = -1.0, high: float = 1.0) -> Array: ...
