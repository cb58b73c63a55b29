"""A graph as a Numba kernel that works on several nodes at once.

The graph goes straight to LLVM's instructions. No source text is written, so no text from a file can become code.
"""

import math
import types
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._compiled import generated_kernel
from .._types import Array
from ..dense.lanes import LANES
from .graph import Graph

LARGEST_EXPONENT = 700.0  # so that 1 / (1 + eˣ) and its derivative stay finite
STATES, PARAMETERS, TIME = range(3)  # the arrays that a graph's inputs name
Kernel = Callable[[Array, Array, float, Array, Array], float]

_REAL = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_ROUNDER = 1.5 * 2.0**52  # a sum with it is a whole number, which stands in its last bits
_LOG_2 = 0.693147180369123816490, 1.90821492927058770002e-10  # whole multiples of the first part are exact
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}


def _real(value: float) -> Any:
    return ir.Constant(_REAL, [value] * LANES)


def _bits(value: int) -> Any:
    return ir.Constant(_BITS, [value] * LANES)


class _Instructions:
    """The C library has no vector forms of exp and log that Numba can call, so those two are written out."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def __call__(self, kind: str, *x: Any) -> Any:
        builder = self.builder
        if kind in ("add", "sub", "mul", "div"):
            return getattr(builder, f"f{kind}")(*x, flags=("contract", "nsz"))
        if kind in _COMPARISONS:
            return self._where(_COMPARISONS[kind], x[0], x[1], _real(1), _real(0))
        if kind == "where":
            return self._where("==", x[0], _real(0), x[2], x[1])
        if kind in ("exp", "log"):
            return self._exp(*x) if kind == "exp" else self._log(*x)
        if kind in ("abs", "sqrt", "floor"):
            return self._call(f"llvm.{'fabs' if kind == 'abs' else kind}.v{LANES}f64", *x)
        return self.vector([self._call(kind, *lane) for lane in zip(*map(self.lanes, x), strict=True)])

    def lanes(self, vector: Any) -> list[Any]:
        return [self.builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]

    def vector(self, lanes: list[Any]) -> Any:
        vector = _real(0)
        for lane, value in enumerate(lanes):
            vector = self.builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    def _call(self, name: str, *x: Any) -> Any:
        signature = ir.FunctionType(x[0].type, [part.type for part in x])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), x)

    def _where(self, comparison: str, left: Any, right: Any, yes: Any, no: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(comparison, left, right), yes, no)

    def _polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """By Estrin's scheme, whose products do not wait for one another."""
        terms = [_real(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [self("add", low, self("mul", high, x)) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
            x = self("mul", x, x)
        return terms[0]

    def _exp(self, x: Any) -> Any:
        """2ᵏ eʳ, with |r| at most half of log 2."""
        builder = self.builder
        x = self._where(">", x, _real(LARGEST_EXPONENT), _real(LARGEST_EXPONENT), x)
        x = self._where("<", x, _real(-LARGEST_EXPONENT), _real(-LARGEST_EXPONENT), x)
        rounded = self("add", self("mul", x, _real(1 / math.log(2))), _real(_ROUNDER + 1023))
        k = self("sub", rounded, _real(_ROUNDER + 1023))
        for part in _LOG_2:
            x = self("sub", x, self("mul", k, _real(part)))
        power = builder.bitcast(builder.shl(builder.bitcast(rounded, _BITS), _bits(52)), _REAL)
        return self("mul", power, self._polynomial(x, [1 / math.factorial(n) for n in range(12)]))

    def _log(self, x: Any) -> Any:
        """k log 2 + 2 artanh((m − 1) / (m + 1)), for x = 2ᵏ m with m between 1/√2 and √2."""
        builder = self.builder
        biased = builder.lshr(builder.bitcast(self("mul", x, _real(2**0.5)), _BITS), _bits(52))
        scale = builder.bitcast(builder.shl(biased, _bits(52)), _REAL)
        shifted = builder.bitcast(builder.or_(biased, builder.bitcast(_real(2.0**52), _BITS)), _REAL)
        k = self("sub", shifted, _real(2.0**52 + 1023))
        s = self("div", self("sub", x, scale), self("add", x, scale))
        series = self._polynomial(self("mul", s, s), [2 / (2 * n + 1) for n in range(10)])
        found = self("add", self("mul", k, _real(math.log(2))), self("mul", s, series))
        return self._where(">", x, _real(0), found, self._where("==", x, _real(0), _real(-math.inf), _real(math.nan)))


def _evaluator(graph: Graph, rates: list[int], diagonal: list[int]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        instructions = _Instructions(builder)

        def place(number: int, row: int) -> Any:
            array = context.make_array(signature.args[number])(context, builder, arguments[number])
            offset = builder.add(builder.mul(builder.extract_value(array.shape, 1), cgutils.intp_t(row)), arguments[-1])
            return builder.bitcast(builder.gep(array.data, [offset]), _REAL.as_pointer())

        values: dict[int, Any] = {}
        for number in graph.needed(rates + diagonal):
            kind, *rest = graph.nodes[number]
            if kind == "number":
                values[number] = _real(rest[0])
            elif kind != "input":
                values[number] = instructions(kind, *(values[operand] for operand in rest))
            elif rest[0] == TIME:
                values[number] = instructions.vector([arguments[TIME]] * LANES)
            else:
                values[number] = builder.load(place(*rest), align=8)
        total = _real(0)
        for row, (rate, slope) in enumerate(zip(rates, diagonal, strict=True)):
            builder.store(values[rate], place(3, row), align=8)
            builder.store(values[slope], place(4, row), align=8)
            total = instructions("add", total, values[rate])
        first, *others = instructions.lanes(total)
        for lane in others:
            first = builder.fadd(first, lane)
        return first

    def typed(_: Any, states: Any, parameters: Any, t: Any, rates: Any, diagonal: Any, start: Any) -> Any:
        return numba.float64(states, parameters, t, rates, diagonal, start), emit

    return intrinsic(typed)


_evaluate: Any = None  # each kernel has its own


def _cells(states: Array, parameters: Array, t: float, rates: Array, diagonal: Array) -> float:
    nodes = states.shape[1]
    total = 0.0
    for start in range(0, nodes, LANES):
        total += _evaluate(states, parameters, t, rates, diagonal, min(start, nodes - LANES))
    return total


def compiled(graph: Graph, rates: list[int], diagonal: list[int]) -> Kernel:
    """It fills two arrays [row, node] with these formulas, on at least `LANES` nodes, and returns the first's sum."""
    names = {"__name__": __name__, "LANES": LANES, "_evaluate": _evaluator(graph, rates, diagonal)}
    function = types.FunctionType(_cells.__code__, names)
    table = numba.float64[:, ::1]
    given = table.copy(readonly=True)
    signature = given, given, numba.float64, table, table
    return generated_kernel(function, signature, repr((graph.nodes, rates, diagonal)))
