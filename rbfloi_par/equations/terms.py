"""Diffusion, reactions, forcing and boundary values."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..operators import Operators
from ..operators.matrices import Product
from ..parallel.world import MPI, reduce, together
from ..surface.surface import Surface, nodal, read_only
from .problem import Linear, Term


class Diffusion(Term):
    what = "diffusion"
    stiff = True

    def __init__(self, ops: Operators, coefficients: list[float]) -> None:
        self.coefficients, self.laplacian = coefficients, Product(ops.laplacian)

    def rate(self, t: float, state: Array) -> Array:
        return np.array([d * self.laplacian(u) if d else 0 * u for d, u in zip(self.coefficients, state, strict=True)])


class Reaction(Term):
    what = "reaction"
    linear = spatial = False

    def __init__(self, surface: Surface, function: Callable[..., Any], names: list[str], stiff: bool) -> None:
        self.surface, self.function, self.names, self.stiff = surface, function, names, stiff

    def rate(self, t: float, state: Array) -> Array:
        count = state.shape[1]
        with together(self.surface.comm):
            if count == 0:
                return np.zeros_like(state)
            rates = self.function(t, self.surface.points, *read_only(state))
            if not isinstance(rates, tuple | list):
                rates = rates if np.ndim(rates) == 2 and len(rates) == len(state) else [rates]
            if len(rates) != len(state):
                raise InputError(
                    f"the reaction must return one array for each of the fields {self.names}, not {len(rates)}"
                )
            return np.array([nodal(f"the reaction of {n!r}", r, count) for n, r in zip(self.names, rates, strict=True)])

    def jacobian(self, t: float, state: Array) -> Array:
        """[rate, field, node]. A reaction is pointwise, so one difference a field serves all nodes."""
        base, columns = self.rate(t, state), []
        for field, size in enumerate(reduce(self.surface.comm, abs(state).max(axis=1, initial=0), MPI.MAX)):
            moved = state.copy()
            moved[field] += 1e-7 * (abs(state[field]) + 1e-2 * (size or 1.0))
            columns.append((self.rate(t, moved) - base) / (moved[field] - state[field]))
        return np.stack(columns, axis=1)

    def derivative(self, t: float, state: Array) -> Linear:
        jacobian = self.jacobian(t, state)
        return lambda change: (jacobian * change).sum(axis=1)


class Forcing(Term):
    """Values given for some fields, each a number, a local array or f(t, x)."""

    what, spatial = "forcing", False

    def __init__(self, surface: Surface, given: Mapping[str, Any], names: list[str]) -> None:
        self.surface, self.given, self.names = surface, given, names
        self._latest: tuple[float, Array] | None = None

    def rate(self, t: float, state: Array) -> Array:
        return self.values(t)

    def values(self, t: float) -> Array:
        if self._latest is None or self._latest[0] != t:
            values = np.zeros((len(self.names), len(self.surface.ids)))
            with together(self.surface.comm):
                for name, given in self.given.items():
                    given = given(t, self.surface.points) if callable(given) else given
                    values[self.names.index(name)] = nodal(f"the {self.what} of {name!r}", given, values.shape[1])
            self._latest = t, values
        return self._latest[1]

    def derivative(self, t: float, state: Array) -> Linear:
        return np.zeros_like


class BoundaryValues(Forcing):
    """Dirichlet data. Pinned nodes follow its rate of change, so every scheme sees a plain ODE."""

    what, stiff = "boundary value", True

    def __init__(self, surface: Surface, given: Mapping[str, Any], names: list[str], duration: float) -> None:
        super().__init__(surface, given, names)
        self.pinned = np.array([surface.boundary & (name in given) for name in names])
        self.step = 1e-6 * duration

    def rate(self, t: float, state: Array) -> Array:
        if not any(map(callable, self.given.values())):
            return np.zeros_like(state)
        now, soon, later = (self.values(t + k * self.step) for k in range(3))
        return np.where(self.pinned, (4 * (soon - now) - (later - now)) / (2 * self.step), 0)
