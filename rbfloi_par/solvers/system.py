"""A problem's terms, split into an implicit and an explicit part."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..equations.problem import Linear, Term
from ..equations.terms import BoundaryValues

OVERFLOW = 1e100


class System:
    """du/dt = implicit(t, u) + explicit(t, u), for a state u [field, local node]."""

    def __init__(self, terms: list[Term], is_implicit: Callable[[Term], bool]) -> None:
        self.boundary = next((term for term in terms if isinstance(term, BoundaryValues)), None)
        self.implicit_terms = [term for term in terms if is_implicit(term)]
        self.explicit_terms = [term for term in terms if not is_implicit(term)]
        self.terms = self.implicit_terms + self.explicit_terms
        self.saturate = False  # under error control, a trial step that overflows is rejected, not fatal
        self.overflowed = False

    def implicit(self, t: float, state: Array) -> Array:
        return self._sum(self.implicit_terms, t, state)

    def explicit(self, t: float, state: Array) -> Array:
        return self._sum(self.explicit_terms, t, state)

    def rate(self, t: float, state: Array) -> Array:
        return self._sum(self.terms, t, state)

    def implicit_derivative(self, t: float, state: Array) -> Linear:
        parts = [term.derivative(t, state) for term in self.implicit_terms]
        return lambda change: self._free(sum((part(change) for part in parts), np.zeros_like(change)))

    def _free(self, rate: Array) -> Array:
        return rate if self.boundary is None else np.where(self.boundary.pinned, 0, rate)

    def _sum(self, terms: list[Term], t: float, state: Array) -> Array:
        total = np.zeros_like(state)
        for term in terms:
            total += term.rate(t, state) if term is self.boundary else self._free(term.rate(t, state))
        if not abs(total).max(initial=0) < OVERFLOW:
            self.overflowed = True
            if self.saturate:
                total = np.nan_to_num(total, nan=OVERFLOW).clip(-OVERFLOW, OVERFLOW)
        return total
