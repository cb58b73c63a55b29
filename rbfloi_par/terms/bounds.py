"""Keeping carried fields within their range, and their mass too."""

from typing import Any

import numpy as np

from .._types import Array
from ..operators import Operators
from ..parallel.world import MPI, reduce


class Bounds:
    """Values beyond the range are cut off. What that costs goes back to the fronts, which have room on both sides."""

    def __init__(self, ops: Operators, is_open: Array) -> None:
        self.ops = ops
        self.comm = ops.surface.comm
        self.is_open = is_open

    def _range(self, values: Array) -> Array:
        ends = [-values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)]
        return np.asarray(reduce(self.comm, np.array(ends), MPI.MAX))

    def _masses(self, values: Array) -> Array:
        return self.ops.surface.mesh.piece_sums(self.ops.weights * values)

    def note(self, state: Array) -> None:
        self.before = state.copy()

    def impose(self, state: Array, entering: Array, is_free: bool, memory: dict[str, Any]) -> None:
        """A flow that `is_free` of divergence keeps the range so far, which is in `memory`. Others keep the sign."""
        ends = np.maximum(self._range(self.before), memory.get("range", -np.inf))
        ends = np.where(self.is_open, np.maximum(ends, self._range(entering)), ends)
        memory["range"] = ends.tolist()
        ends = ends if is_free else np.where(ends > 0, np.inf, 0.0)
        for values, before, is_open, low, high in zip(state, self.before, self.is_open, -ends[0], ends[1], strict=True):
            wanted = self._masses(values if is_open else before)
            values[:] = values.clip(low, high)
            size = 2 * abs(self._range(values[None])).max()
            for at_fronts in (True, False):
                below = np.minimum(values - low, size)
                above = np.minimum(high - values, size)
                lack = wanted - self._masses(values)
                room = np.minimum(below, above) if at_fronts else np.where(lack > 0, above, below)
                values += room * (lack / self._masses(room).clip(1e-300)).clip(-1, 1)
            values[:] = values.clip(low, high)
