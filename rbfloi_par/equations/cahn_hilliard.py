"""Phase separation: ∂c/∂t = ν Δ(c³ − c − γ Δc)."""

from typing import Any

from .._errors import positive
from .._types import Array
from ..operators import Operators
from ..operators.matrices import Product
from .problem import Linear, Problem, Term


class PhaseFlux(Term):
    """ν L (a c³ − b (c + γ L c)): the whole equation for a = b = 1, or either half of it."""

    def __init__(self, problem: "CahnHilliard", cubic: bool, rest: bool) -> None:
        self.laplacian, self.mobility, self.gamma = Product(problem.ops.laplacian), problem.mobility, problem.gamma
        self.cubic, self.stiff, self.linear = cubic, rest, not cubic

    def _flux(self, local: Array, c: Array) -> Array:
        potential = self.cubic * local - (c + self.gamma * self.laplacian(c) if self.stiff else 0)
        return self.mobility * self.laplacian(potential)[None]

    def rate(self, t: float, state: Array) -> Array:
        return self._flux(state[0] * state[0] * state[0], state[0])

    def derivative(self, t: float, state: Array) -> Linear:
        slope = 3 * state[0] ** 2
        return lambda change: self._flux(slope * change[0], change[0])


class CahnHilliard(Problem):
    """One field, by default fully implicit with L applied twice, which allows long steps.

    `published` forms B = L·L and takes the cubic term explicitly; it needs steps near 1e-4.
    """

    def __init__(
        self,
        ops: Operators,
        mobility: float = 0.5,
        gamma: float = 0.006,
        *,
        published: bool = False,
        conserve_mass: bool = True,
    ) -> None:
        super().__init__(ops, conserve_mass)
        self.mobility, self.gamma, self._published = positive("mobility", mobility), positive("gamma", gamma), published

    def energy(self, c: Any) -> float:
        """∫ (c² − 1)²/4 + γ|∇c|²/2, which falls in time."""
        c = self.ops.surface._field("c", c)
        return self.ops.integrate((c * c - 1) ** 2 / 4 - self.gamma / 2 * c * Product(self.ops.laplacian)(c))

    def _fields(self, given: list[str]) -> list[str]:
        return given if len(given) == 1 else ["c"]

    def _terms(self, names: list[str], duration: float) -> list[Term]:
        halves = ((True, False), (False, True)) if self._published else ((True, True),)
        return [PhaseFlux(self, cubic, rest) for cubic, rest in halves]

    def _description(self) -> dict[str, Any]:
        return {"mobility": self.mobility, "gamma": self.gamma, "published": bool(self._published)}
