"""Stand-ins for the operators, with which a user's function can be compared from one run to another.

Each acts node by node, and has the units of the operator that it replaces. So what the function returns shows every
part of it, and does not depend on the stencils, which a later release may build otherwise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.world import Comm, extremes, in_step
from .operator_cache import OperatorCache
from .record import KINDS

# Slanted, so that no flat or slender shape is level along many of them.
_DIRECTIONS = np.array([[5, 2, 3], [-2, 5, 3], [3, -2, 5], [-5, -3, 2], [2, -5, -3], [-3, 2, -5], [5, 3, -2]], float)


@dataclass(frozen=True)
class StandIns:
    """A derivative divides by `length`. `extent` has the least and the largest height of the nodes along each ramp."""

    extent: Array
    length: float

    @staticmethod
    def extent_of(comm: Comm, points: Array) -> Array:
        return np.array(extremes(comm, _DIRECTIONS @ points.T, axis=1))

    def ramps(self, points: Array, count: int) -> Array:
        """[ramp, point]: so many functions of the place, which each rise from 0 to 1 across the nodes."""
        low, high = self.extent[:, :, None]
        heights = (_DIRECTIONS @ points.T - low) / np.where(high > low, high - low, np.inf)
        return np.asarray(heights.clip(0, 1)[np.arange(count) % len(heights)])


class StandInCalculus:
    """Takes the place of a `Record` in one call of a function. Only an integral is really taken."""

    def __init__(self, cache: OperatorCache, stand_ins: StandIns) -> None:
        self.cache = cache
        self.stand_ins = stand_ins
        self.points = cache.ops.domain.points
        self.count = len(self.points)

    def call(self, kind: str, argument: Array, coefficient: Array | float = 1.0) -> Any:
        with in_step(self.cache.comm, 1 + KINDS.index(kind)):
            pass
        if kind == "integral":
            return self.cache.integral(argument)
        if kind in ("diffusion", "gradient"):  # which give nothing for a constant
            argument = argument - sum(extremes(self.cache.comm, argument)) / 2
        first = KINDS.index(kind)  # each kind has a wave vector of its own, so that none is taken for another
        wave = (1 + self.stand_ins.ramps(self.points, first + 3)[first:].T) / (3 * self.stand_ins.length)
        if kind in ("normal", "curvature"):
            return wave / lengths(wave)[:, None] if kind == "normal" else lengths(wave)
        if kind in ("gradient", "covariant"):
            return np.einsum("i...,ib->i...b", argument, wave)
        if kind in ("divergence", "traction"):
            return np.einsum("i...b,ib->i...", argument, wave)
        if np.ndim(coefficient) == 3:
            return -np.einsum("ia,iab,ib->i", wave, coefficient, wave) * argument
        return -(coefficient * dots(wave, wave) * argument.T).T
