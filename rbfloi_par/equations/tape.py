"""Carrying out the operations of one call of `rates`, and noting them.

Between those operations the function acts node by node. So a call that is handed the noted results again needs no
communication, and shows by differences how each rate follows each field and each result.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..operators.conduction import Conduction
from ..parallel.world import count, in_step, reduce
from .toolbox import Toolbox

KINDS = ("diffusion", "gradient", "divergence", "integral", "geometry")


@dataclass
class Call:
    """`result` is `factor` times the `operator` of `argument`, less any net source; `raw` is the operator's alone."""

    kind: str
    argument: Any
    scale: Array | float = 1.0
    tensor: Array | None = None
    result: Any = None
    operator: Conduction | None = None
    factor: float = 1.0
    raw: Array | None = None

    def same_inputs(self, other: "Call") -> bool:
        return self.kind == other.kind and np.array_equal(self.argument, other.argument) and self.same_medium(other)

    def same_medium(self, other: "Call") -> bool:
        pairs = (self.scale, other.scale), (self.tensor, other.tensor)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]


class Tape:
    """The `Calculus` of one call. It takes results from `earlier` where the inputs are the same."""

    def __init__(self, tools: Toolbox, earlier: list[Call] | None = None) -> None:
        self.tools, self.comm, self.earlier = tools, tools.ops.surface.comm, earlier or []
        self.points, self.count = tools.ops.surface.points, len(tools.ops.surface.points)
        self.calls: list[Call] = []

    def diffusion(self, values: Array, scale: Array | float, tensor: Array | None) -> Array:
        return self._note(Call("diffusion", values, scale, tensor))

    def gradient(self, values: Array) -> Array:
        return self._note(Call("gradient", values))

    def divergence(self, vectors: Array) -> Array:
        return self._note(Call("divergence", vectors))

    def integral(self, values: Array) -> float:
        return float(self._note(Call("integral", values)))

    def geometry(self, name: str) -> Array:
        return self._note(Call("geometry", name))

    def _note(self, call: Call) -> Any:
        number = len(self.calls)
        self.calls.append(call)
        self._carry_out(call, self.earlier[number] if number < len(self.earlier) else None)
        return np.array(call.result)  # the user may change it in place

    def _carry_out(self, call: Call, earlier: Call | None) -> None:
        tools = self.tools
        with in_step(self.comm, 1 + KINDS.index(call.kind)):
            pass
        if earlier and not count(self.comm, not call.same_inputs(earlier)):
            vars(call).update(vars(earlier))
        elif call.kind == "diffusion":
            call.operator, call.factor = tools.conduction(len(self.calls) - 1, call.scale, call.tensor)
            # Rows add up to zero only to round-off, which a large constant would magnify.
            mean = reduce(self.comm, np.asarray(call.argument).sum()) / tools.ops.surface.size
            call.raw = call.operator(np.asarray(call.argument) - mean)
            call.result = call.factor * call.operator.balanced(call.raw)
        else:
            call.result = getattr(tools, call.kind)(
                call.argument if call.kind == "geometry" else np.asarray(call.argument)
            )


class Replay(Tape):
    """Hands out given results, in order. One for a call that was not foreseen is zero."""

    def __init__(self, tools: Toolbox, results: list[Any]) -> None:
        super().__init__(tools)
        self.results = results

    def _carry_out(self, call: Call, earlier: Call | None) -> None:
        shape = {"gradient": (self.count, 3), "integral": ()}.get(call.kind, (self.count,))
        if call.kind == "geometry":
            call.result = self.tools.known_geometry(call.argument)
        elif len(self.calls) <= len(self.results) and np.shape(self.results[len(self.calls) - 1]) == shape:
            call.result = self.results[len(self.calls) - 1]
        else:
            call.result = np.zeros(shape)
