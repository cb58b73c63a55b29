"""The record of one call of a user's function: which operators it used, on what, and with what result.

Between those operations the function acts node by node. So a call that is handed the results again needs no
communication, and shows by small changes how everything follows each field and each result.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from ..operators.conduction import Conduction
from ..operators.restoration import Integrals, restored
from ..operators.tangent.viscosity import Viscosity
from ..parallel.world import count, in_step
from .operator_cache import OperatorCache

VISCOUS = ("connection", "strain")
# "covariant" is a vector's derivative, and "traction" a tensor's divergence.
KINDS = ("diffusion", "gradient", "divergence", "integral", "normal", "curvature", "covariant", "traction", *VISCOUS)
_DERIVATIVES = {"divergence": "gradient", "traction": "covariant"}  # of which each may be the divergence
WORK = {"gradient": 250.0, "divergence": 250.0, "covariant": 750.0, "traction": 300.0}


@dataclass(frozen=True)
class FluxTensor:
    """The derivative of a flux by the result of the call numbered `gradient`, as its two principal values."""

    gradient: int
    strongest: Array
    weakest: Array


@dataclass
class Call:
    """Diffusion or viscosity is `factor` times `operator`. A divergence has been made compact for its `tensors`.

    If the operation loses mass, `unrestored` holds what it gave, and the `result` has had its `integrals` restored.
    """

    kind: str
    argument: Array
    coefficient: Array | float
    result: Any = None
    operator: Conduction | Viscosity | None = None
    factor: float = 1.0
    tensors: list[FluxTensor] = field(default_factory=list)
    integrals: Integrals | None = None
    unrestored: Any = None

    @property
    def work(self) -> float:
        """See `Term.work`."""
        return self.operator.row_length if self.operator else WORK.get(self.kind, 1.0) * (1 + 2 * len(self.tensors))

    def same_kind(self, other: "Call") -> bool:
        return self.kind == other.kind and getattr(self.coefficient, "ndim", 0) == getattr(other.coefficient, "ndim", 0)

    def same_inputs(self, other: "Call") -> bool:
        pairs = (self.argument, other.argument), (self.coefficient, other.coefficient)
        return self.same_kind(other) and all(a is b or np.array_equal(a, b) for a, b in pairs)

    def apply(self, cache: OperatorCache, argument: Array | None, gradients: list[Array | None]) -> Any:
        """The linear operation, before any mass is put back. `gradients` has one for each tensor. None is zero."""
        result: Any = 0.0
        if argument is not None and self.operator:
            result = self.operator(argument)
            result = result if self.factor == 1 else self.factor * result
        elif argument is not None:
            result = getattr(cache, self.kind)(argument)
        for tensor, values in zip(self.tensors, gradients, strict=True):
            if values is not None:
                result = result + cache.compact_correction(tensor.strongest, tensor.weakest, values)
        return result


class OtherBranch(Exception):
    """A function has left the path of an earlier record."""


class Record:
    """Carries the operations out. It takes results from `earlier` calls whose inputs were the same.

    With a `plan` the ranks agree on nothing. They must then make its calls, and have the inputs of any earlier ones.
    """

    def __init__(
        self,
        cache: OperatorCache,
        tensors: dict[int, list[FluxTensor]],
        earlier: list[Call],
        checks_ranks: bool,
        plan: list[Call] | None = None,
    ) -> None:
        self.cache = cache
        self.tensors = tensors
        self.earlier = earlier
        self.checks_ranks = checks_ranks  # that all of them make the same calls
        self.plan = plan
        self.has_strayed = False
        self.points = cache.ops.domain.points
        self.count = len(self.points)
        self.calls: list[Call] = []

    def call(self, kind: str, argument: Array, coefficient: Array | float = 1.0) -> Any:
        call = Call(kind, argument, coefficient)
        if self._is_repeated(call):
            call = self.earlier[len(self.calls)]
        else:
            self._carry_out(call)
        self.calls.append(call)
        return np.array(call.result)  # the function may change it in place

    def _is_repeated(self, call: Call) -> bool:
        number = len(self.calls)
        has_earlier = number < len(self.earlier)
        if self.plan is not None:
            self.has_strayed |= number >= len(self.plan) or not call.same_kind(self.plan[number])
            self.has_strayed |= has_earlier and not call.same_inputs(self.earlier[number])
            if self.has_strayed:
                raise OtherBranch
            return has_earlier
        if self.checks_ranks:
            with in_step(self.cache.comm, 1 + KINDS.index(call.kind)):
                pass
        return has_earlier and not count(self.cache.comm, not call.same_inputs(self.earlier[number]))

    def _carry_out(self, call: Call) -> None:
        if call.kind == "diffusion" or call.kind in VISCOUS:
            call.operator, call.factor = self.cache.second_order(call.kind, call.coefficient)
        elif call.kind in _DERIVATIVES:
            known = self.tensors.get(len(self.calls), ())
            call.tensors = [tensor for tensor in known if self.calls[tensor.gradient].kind == _DERIVATIVES[call.kind]]
        call.result = call.apply(self.cache, call.argument, [self.calls[t.gradient].argument for t in call.tensors])
        if call.operator or call.kind == "divergence":
            call.integrals = call.operator.integrals if call.operator else self.cache.integrals
        if call.integrals:
            call.unrestored, call.result = call.result, restored(call.integrals, call.result)

    def finish_plan(self) -> None:
        """For the other ranks' sake, when the function has failed on this one."""
        for number, planned in list(enumerate(self.plan or ()))[len(self.calls) :]:
            call = Call(planned.kind, planned.argument, planned.coefficient)
            if number >= len(self.earlier):
                self._carry_out(call)
            self.calls.append(call)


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
        self.calls.append(Call(kind, argument, coefficient))
        if self.kinds[number : number + 1] != [kind]:
            raise OtherBranch
        return np.array(self.results[number])
