"""Keeping carried fields within their range, and their mass too."""

from typing import Any

import numpy as np

from .._types import Array
from ..operators import Operators
from ..operators.restoration import Integrals, restored
from ..parallel.world import MPI, reduce


class Bounds:
    """Values beyond the range are cut off. What that costs goes back where the step has changed the field."""

    def __init__(self, ops: Operators, is_open: Array) -> None:
        self.integrals = Integrals.over(ops)
        self.comm = ops.surface.comm
        self.is_open = is_open

    def _range(self, values: Array) -> Array:
        ends = [-values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)]
        return np.asarray(reduce(self.comm, np.array(ends), MPI.MAX))

    def note(self, state: Array) -> None:
        self.before = state.copy()

    def impose(self, state: Array, entering: Array, is_free: bool, memory: dict[str, Any]) -> None:
        """A flow that `is_free` of divergence keeps the range so far, which is in `memory`. Others keep the sign."""
        ends = np.maximum(self._range(self.before), memory.get("range", -np.inf))
        ends = np.where(self.is_open, np.maximum(ends, self._range(entering)), ends)
        memory["range"] = ends.tolist()
        ends = ends if is_free else np.where(ends > 0, np.inf, 0.0)
        for values, before, is_open, low, high in zip(state, self.before, self.is_open, -ends[0], ends[1], strict=True):
            wanted = self.integrals(values if is_open else before)
            change = abs(values - before)
            values[:] = values.clip(low, high)
            fronts = np.minimum(values - low, high - values)
            values[:] = restored(self.integrals, values, wanted, np.minimum(fronts, change), most=1)
            # Going back towards the last state would restore the mass, so there is room for the rest.
            is_short = self.integrals.spread(self.integrals(values) < wanted)
            room = np.where(is_short, high - values, values - low)
            values[:] = restored(self.integrals, values, wanted, np.minimum(room, change), most=1).clip(low, high)
