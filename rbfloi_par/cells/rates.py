"""A cell's rates in mV and ms, and each one's derivative by its own state, as compiled code."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._types import Array
from ..dense.lanes import LANES
from .graph import Graph
from .machine_code import PARAMETERS, STATES, TIME, Kernel, compiled
from .reading import Description, Formula

ASIDE = 1e-3, 1e-5  # from a removable singularity: in mV, and as a share of each other state
_SAME = {"Plus": "add", "Minus": "sub", "Multiply": "mul", "Power": "pow", "Less": "lt", "LessEqual": "le"}
_SAME |= {"Equal": "eq", "And": "mul", "If": "where"}
_SAME |= {name: name.lower() for name in ("Sqrt", "Sin", "Cos", "ASin", "ACos", "ATan", "Exp", "Floor", "Abs")}


def _operation(g: Graph, kind: str, x: list[int]) -> int:
    """One of Myokit's, in the graph's fewer ones."""
    if kind in _SAME:
        return g(_SAME[kind], *x)
    match kind:
        case "Divide":
            return g("div", x[0], g.guarded(x[1]))
        case "PrefixPlus":
            return x[0]
        case "PrefixMinus":
            return g("sub", g.zero, x[0])
        case "Quotient":
            return g("floor", g("div", *x))
        case "Remainder":
            return g("sub", x[0], g("mul", x[1], g("floor", g("div", *x))))
        case "Ceil":
            return g("sub", g.zero, g("floor", g("sub", g.zero, x[0])))
        case "Tan":
            return g("div", g("sin", *x), g("cos", *x))
        case "Log" | "Log10":
            base = [*x, g.number(math.e if kind == "Log" else 10)][1]
            return g("div", g("log", x[0]), g("log", base))
        case "More" | "MoreEqual":
            return g("lt" if kind == "More" else "le", x[1], x[0])
        case "Not" | "NotEqual":
            return g("eq", x[0] if kind == "Not" else g("eq", *x), g.zero)
        case "Or":
            return g("where", x[0], g.one, x[1])
        case "Piecewise":
            return x[0] if len(x) == 1 else g("where", x[0], x[1], _operation(g, kind, x[2:]))
    raise InputError(f"the cell uses the operation {kind}, which is not supported")


class CellRates:
    """The constants that are `varied` are given at each call, for each node. The others are folded into the code."""

    def __init__(self, cell: Description, varied: Sequence[str] = ()) -> None:
        self.graph = graph = Graph()
        self.states = [graph.input(STATES, row) for row in range(len(cell.initial))]
        time = graph.input(TIME, 0)
        self.variables = dict(zip(cell.initial, self.states, strict=True))
        self.variables[next(iter(cell.initial))] = graph("div", self.states[0], graph.number(cell.millivolts))
        self.variables[cell.time] = graph("div", time, graph.number(cell.milliseconds))
        self.variables |= {name: graph.input(PARAMETERS, row) for row, name in enumerate(varied)}
        for name, formula in cell.formulas.items():
            if name not in self.variables:
                self.variables[name] = self._built(formula)
        units = [graph.number(cell.milliseconds * cell.clocks.get(name, 1.0)) for name in cell.initial]
        self.rates = [
            graph("div", self.variables[f"{name}'"], unit) for name, unit in zip(cell.initial, units, strict=True)
        ]
        self.rates[0] = graph("mul", self.rates[0], graph.number(cell.millivolts))
        self.reads_time = time in graph.needed(self.rates)

    def _built(self, formula: Formula) -> int:
        kind, *rest = formula
        if kind == "Number":
            return self.graph.number(rest[0])
        if kind == "Name":
            return self.variables[rest[0]]
        return _operation(self.graph, kind, [self._built(operand) for operand in rest])

    def _decay(self, rate: int, state: int) -> int:
        """The derivative where it is negative and finite, and otherwise zero."""
        graph = self.graph
        slope = graph.derivative(rate, state)
        is_decay = graph("mul", graph("lt", slope, graph.zero), graph("lt", graph.number(-math.inf), slope))
        return graph("where", is_decay, slope, graph.zero)

    @functools.cached_property
    def _kernel(self) -> Kernel:
        diagonal = [self.graph.zero, *map(self._decay, self.rates[1:], self.states[1:])]
        return compiled(self.graph, self.rates, diagonal)

    def __call__(self, t: float, states: Array, parameters: Array, out: Array | None = None) -> Array:
        """[rate or derivative, state, node], from arrays [row, node]. The potential's derivative is left at zero."""
        out = np.empty((2, *states.shape)) if out is None else out
        if math.isfinite(self._fill(t, states, parameters, out)):
            return out
        # At a removable singularity, such as that of x / (eˣ − 1), the mean of both sides is the limit.
        nodes = np.flatnonzero(~np.isfinite(out[0].sum(axis=0)))
        aside = ASIDE[1] * states[:, nodes]
        aside[0] = ASIDE[0]
        sides = np.empty((2, 2, len(states), len(nodes)))
        for sign, side in zip((-1, 1), sides, strict=True):
            self._fill(t, states[:, nodes] + sign * aside, parameters[:, nodes], side)
        out[:, :, nodes] = sides.mean(axis=0)
        return out

    def _fill(self, t: float, states: Array, parameters: Array, out: Array) -> float:
        nodes = states.shape[1]
        if nodes >= LANES:
            return self._kernel(np.ascontiguousarray(states), np.ascontiguousarray(parameters), float(t), *out)
        if not nodes:
            return 0.0
        repeated = np.arange(LANES) % nodes
        padded = np.empty((2, len(states), LANES))
        total = self._fill(t, states[:, repeated], parameters[:, repeated], padded)
        out[:] = padded[:, :, :nodes]
        return total
