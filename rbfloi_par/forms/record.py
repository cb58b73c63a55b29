"""The record of one call of a user's function: which operators it used, on what, and with what result.

Between those operations the function acts node by node. So a call that is handed the results again needs no
communication, and shows by small changes how everything follows each field and each result.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from ..operators.conduction import Conduction
from ..parallel.world import count, in_step
from .operator_cache import OperatorCache

KINDS = ("diffusion", "gradient", "divergence", "integral", "normal", "curvature")


@dataclass(frozen=True)
class FluxTensor:
    """The derivative of a flux by the result of the call numbered `gradient`, as its two principal values."""

    gradient: int
    strongest: Array
    weakest: Array


@dataclass
class Call:
    """Diffusion is `factor` times `operator`. A divergence has been made compact for its `tensors`."""

    kind: str
    argument: Array
    coefficient: Array | float
    result: Any = None
    operator: Conduction | None = None
    factor: float = 1.0
    tensors: list[FluxTensor] = field(default_factory=list)

    def same_inputs(self, other: "Call") -> bool:
        pairs = (self.argument, other.argument), (self.coefficient, other.coefficient)
        return self.kind == other.kind and all(np.array_equal(*pair) for pair in pairs)

    def apply(self, cache: OperatorCache, argument: Array | None, gradients: list[Array | None]) -> Any:
        """The operation, which is linear, on another argument. `gradients` has one for each tensor. None is zero."""
        result: Any = 0.0
        if argument is not None and self.operator:
            result = self.factor * self.operator.balanced(self.operator.of_variation(argument))
        elif argument is not None:
            result = getattr(cache, self.kind)(argument)
        for tensor, values in zip(self.tensors, gradients, strict=True):
            if values is not None:
                result = result + cache.compact_correction(tensor.strongest, tensor.weakest, values)
        return result


class Record:
    """Carries the operations out. It takes results from `earlier` calls whose inputs were the same."""

    def __init__(
        self, cache: OperatorCache, tensors: dict[int, list[FluxTensor]], earlier: list[Call], checks_ranks: bool
    ) -> None:
        self.cache = cache
        self.tensors = tensors
        self.earlier = earlier
        self.checks_ranks = checks_ranks  # that all of them make the same calls
        self.points = cache.ops.surface.points
        self.count = len(self.points)
        self.calls: list[Call] = []

    def call(self, kind: str, argument: Array, coefficient: Array | float = 1.0) -> Any:
        if self.checks_ranks:
            with in_step(self.cache.comm, 1 + KINDS.index(kind)):
                pass
        number = len(self.calls)
        call = Call(kind, argument, coefficient)
        if number < len(self.earlier) and not count(self.cache.comm, not call.same_inputs(self.earlier[number])):
            call = self.earlier[number]
        else:
            if kind == "diffusion":
                call.operator, call.factor = self.cache.diffusion(coefficient)
            elif kind == "divergence":
                call.tensors = [t for t in self.tensors.get(number, ()) if self.calls[t.gradient].kind == "gradient"]
            call.result = call.apply(self.cache, argument, [self.calls[t.gradient].argument for t in call.tensors])
        self.calls.append(call)
        return np.array(call.result)  # the function may change it in place


class OtherBranch(Exception):
    """A replayed function has left the path of its record."""


class Replay:
    """Hands out given results, in order."""

    def __init__(self, points: Array, kinds: list[str], results: list[Any]) -> None:
        self.points = points
        self.count = len(points)
        self.kinds = kinds
        self.results = results
        self.calls: list[Call] = []

    def call(self, kind: str, argument: Array, coefficient: Array | float = 1.0) -> Any:
        number = len(self.calls)
        if self.kinds[number : number + 1] != [kind]:
            raise OtherBranch
        self.calls.append(Call(kind, argument, coefficient))
        return np.array(self.results[number])
