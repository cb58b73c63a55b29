"""Formulas as a graph of elementary operations, in which constants are folded and nothing is computed twice."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Node = tuple[Any, ...]  # ("number", value), ("input", array, row), or an operation and the numbers of its operands
LEAVES = ("number", "input")
CANCELLED = 1e-7  # a difference below this share of its terms has lost too many digits to divide by
HIGHEST_POWER = 32  # that is multiplied out

# Truth is 1 and falsehood 0.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow", "abs", "lt", "le", "eq")},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "floor", "sin", "cos")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "div": operator.truediv,
}


class Graph:
    """A formula is the number of its last node. Operands come before what uses them."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[str, int] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def _add(self, *node: Any) -> int:
        found = self._numbers.setdefault(repr(node), len(self.nodes))
        if found == len(self.nodes):
            self.nodes.append(node)
        return found

    def number(self, value: float) -> int:
        return self._add("number", float(value) + 0.0)

    def input(self, array: int, row: int) -> int:
        return self._add("input", array, row)

    def value(self, formula: int) -> float | None:
        """None unless it is constant."""
        kind, *rest = self.nodes[formula]
        return rest[0] if kind == "number" else None

    def operands(self, formula: int) -> Node:
        return () if self.nodes[formula][0] in LEAVES else self.nodes[formula][1:]

    def __call__(self, kind: str, *operands: int) -> int:
        values = [self.value(operand) for operand in operands]
        if kind == "where":
            condition, yes, no = operands
            return yes if values[0] or yes == no else no if values[0] == 0 else self._add(kind, condition, yes, no)
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(_FOLDED[kind](*map(np.float64, values)))
        simpler = self._simpler(kind, *operands) if len(operands) == 2 else None
        if simpler is not None:
            return simpler
        return self._add(kind, *(sorted(operands) if kind in ("add", "mul") else operands))

    def _simpler(self, kind: str, a: int, b: int) -> int | None:
        if kind in ("mul", "div") and a == self.zero or kind == "mul" and b == self.zero:
            return self.zero
        if (kind, b) in (("add", self.zero), ("sub", self.zero), ("mul", self.one)):
            return a
        if (kind, a) in (("add", self.zero), ("mul", self.one)):
            return b
        if kind == "div" and self.value(b):
            return self("mul", a, self("div", self.one, b))
        return self._power(a, b) if kind == "pow" else None

    def _power(self, base: int, exponent: int) -> int | None:
        power = self.value(exponent)
        if power is None:
            return self("exp", self("mul", exponent, self("log", base))) if (self.value(base) or 0) > 0 else None
        if 2 * power % 1:
            return self("exp", self("mul", exponent, self("log", base)))
        if abs(power) > HIGHEST_POWER:
            return None
        if power < 0:
            return self("div", self.one, self("pow", base, self.number(-power)))
        if power < 1:
            return self("sqrt", base) if power else self.one
        if power % 2:
            return self("mul", base, self("pow", base, self.number(power - 1)))
        half = self("pow", base, self.number(power / 2))
        return self("mul", half, half)

    def _is_positive(self, formula: int) -> bool:
        kind = self.nodes[formula][0]
        if kind in ("add", "mul", "div"):
            return all(map(self._is_positive, self.operands(formula)))
        return kind == "exp" or (self.value(formula) or 0) > 0

    def guarded(self, divisor: int) -> int:
        """The same, but NaN where one of its factors is a difference that has cancelled, as eˣ − 1 does at 0."""
        kind = self.nodes[divisor][0]
        if kind == "mul":
            return self("mul", *map(self.guarded, self.operands(divisor)))
        if kind not in ("add", "sub") or self._is_positive(divisor):
            return divisor
        term = min(self.operands(divisor), key=lambda operand: self.value(operand) is None)
        has_cancelled = self("lt", self("abs", divisor), self("mul", self.number(CANCELLED), self("abs", term)))
        return self("where", has_cancelled, self.number(np.nan), divisor)

    def needed(self, formulas: list[int]) -> list[int]:
        """The nodes that these are made of, in order."""
        found = set(formulas)
        for number in reversed(range(max(formulas) + 1)):
            if number in found:
                found.update(self.operands(number))
        return sorted(found)

    def derivative(self, formula: int, variable: int) -> int:
        slopes = {variable: self.one}
        for number in self.needed([formula]):
            inner = [slopes.get(operand, self.zero) for operand in self.operands(number)]
            if any(slope != self.zero for slope in inner):
                slopes[number] = self._chain_rule(number, inner)
        return slopes.get(formula, self.zero)

    def _chain_rule(self, result: int, slopes: list[int]) -> int:
        kind, *operands = self.nodes[result]
        a, b = operands[0], operands[-1]
        da, db = slopes[0], slopes[-1]
        match kind:
            case "add" | "sub":
                return self(kind, da, db)
            case "mul":
                return self("add", self("mul", da, b), self("mul", a, db))
            case "div":
                return self("div", self("sub", da, self("mul", result, db)), b)
            case "pow":
                by_base = self("mul", self("mul", b, da), self("pow", a, self("sub", b, self.one)))
                return self("add", by_base, self("mul", self("mul", db, result), self("log", a)))
            case "where":
                return self("where", a, *slopes[1:])
        return self("mul", da, self._slope(kind, a, result))

    def _slope(self, kind: str, x: int, result: int) -> int:
        """Of a function of one variable."""
        match kind:
            case "exp":
                return result
            case "log":
                return self("div", self.one, x)
            case "sqrt":
                return self("div", self.number(0.5), result)
            case "abs":
                return self("where", self("lt", x, self.zero), self.number(-1), self.one)
            case "sin":
                return self("cos", x)
            case "cos":
                return self("sub", self.zero, self("sin", x))
            case "asin" | "acos":
                sign = self.number(1 if kind == "asin" else -1)
                return self("div", sign, self("sqrt", self("sub", self.one, self("mul", x, x))))
            case "atan":
                return self("div", self.one, self("add", self.one, self("mul", x, x)))
        return self.zero
