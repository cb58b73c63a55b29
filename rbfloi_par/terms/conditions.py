"""Boundary conditions, and the terms that carry them out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.inspection import TimeDependence
from ..forms.jacobian import Jacobian
from ..forms.record import Call
from ..forms.term import HeldValues, Term
from ..operators import Operators
from ..operators.conduction import inflow_rates
from ..parallel.world import count, together
from ..surface.surface import Surface, nodal


@dataclass(eq=False)
class Dirichlet:
    """Holds a field at `value`: a number, a local array or f(t, x).

    `where`, a local mask or f(x), picks among the boundary nodes, or with `interior` among all.
    """

    value: Any
    where: Any = None
    interior: bool = False


@dataclass(eq=False)
class Flux:
    """Lets in `value` per unit length of the boundary."""

    value: Any
    where: Any = None


@dataclass(eq=False)
class Robin:
    """Lets in `rate` · (`value` − u) per unit length of the boundary."""

    rate: Any
    value: Any
    where: Any = None


Condition = Dirichlet | Flux | Robin


@dataclass
class Placed:
    """A condition on one field, with the mask of its nodes."""

    name: str
    condition: Any
    nodes: Array


def place(surface: Surface, boundary: Any) -> list[Placed]:
    if not isinstance(boundary, Mapping):
        raise InputError(
            f"boundary must be a dict of conditions by field, such as {{'u': [rl.Dirichlet(0)]}}, not {boundary!r}"
        )
    placed: list[Placed] = []
    for name, conditions in boundary.items():
        taken = np.zeros(len(surface.ids), int)
        for condition in conditions if isinstance(conditions, list | tuple) else [conditions]:
            if not isinstance(condition, Condition):
                raise InputError(
                    f"a condition on {name!r} must be rl.Dirichlet, rl.Flux or rl.Robin, not {condition!r}"
                )
            placed.append(Placed(name, condition, _nodes(surface, name, condition)))
            taken += placed[-1].nodes
        if twice := count(surface.comm, taken > 1):
            raise InputError(
                f"{name!r} has two conditions on the same node, at {twice} nodes: make their `where` disjoint"
            )
    return placed


def _nodes(surface: Surface, name: str, condition: Condition) -> Array:
    what, anywhere = f"the {type(condition).__name__} condition on {name!r}", getattr(condition, "interior", False)
    with together(surface.comm):
        where = condition.where(surface.points) if callable(condition.where) else condition.where
        mask = nodal(f"`where` of {what}", True if where is None else where, len(surface.ids))
        if not np.isin(mask, (0, 1)).all():
            raise InputError(f"`where` of {what} must be a mask of True and False, not numbers or indices")
    nodes = (mask > 0) & (anywhere or surface.boundary)
    if not count(surface.comm, nodes):
        cause = (
            "`where` picks none" if anywhere or count(surface.comm, surface.boundary) else "the surface has no boundary"
        )
        hint = (
            "; interior=True holds nodes inside the surface"
            if isinstance(condition, Dirichlet) and not anywhere
            else ""
        )
        raise InputError(
            f"{what} is on no nodes: {cause}{' on the boundary' * (cause[0] == '`' and not anywhere)}{hint}"
        )
    return np.asarray(nodes)


class _Given:
    """Values of some conditions at a time."""

    def __init__(self, surface: Surface, placed: list[Placed], names: list[str], attributes: tuple[str, ...]) -> None:
        self.surface = surface
        self.placed = placed
        self.names = names
        functions = [getattr(p.condition, name, None) for p in placed for name in attributes]
        self.time_dependence = TimeDependence(surface.comm, functions)

    def __call__(self, t: float, attribute: str, masked: bool = True) -> Array:
        values = np.zeros((len(self.names), len(self.surface.ids)))
        with together(self.surface.comm):
            for p in self.placed:
                given = getattr(p.condition, attribute, 0.0)
                given = given(t, self.surface.points) if callable(given) else given
                given = nodal(f"the boundary {attribute} of {p.name!r}", given, values.shape[1])
                values[self.names.index(p.name)] += np.where(p.nodes | (not masked), given, 0)
        return values

    def on_nodes(self, weights: list[Array]) -> Array:
        values = np.zeros((len(self.names), len(self.surface.ids)))
        for p, weight in zip(self.placed, weights, strict=True):
            values[self.names.index(p.name)] += weight
        return values


class DirichletValues(HeldValues):
    what = "boundary value"

    def __init__(self, surface: Surface, placed: list[Placed], names: list[str], duration: float) -> None:
        self.given = _Given(surface, placed, names, ("value",))
        self.pace = 100 / duration
        self.is_held = self.given.on_nodes([p.nodes for p in placed]) > 0

    def values(self, t: float) -> Array:
        return self.given(t, "value")

    def rate(self, t: float, fields: Array) -> Array:
        """How a value would act on the nodes beside it, if they followed within a hundredth of the run."""
        return self.pace * self.values(t)

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        return self.given(t, "value", masked=False), []

    def varies(self, t: float, fields: Array) -> bool:
        return self.given.time_dependence(t, self.values)


class Inflow(Term):
    """The operators let nothing through the boundary, so a flux is a source on its nodes."""

    what = "boundary flux"
    is_spatial = False

    def __init__(self, ops: Operators, placed: list[Placed], names: list[str]) -> None:
        if not ops.adaptive:
            raise InputError(
                "Flux and Robin conditions need the default operators: the published method has no boundary"
            )
        self.given = _Given(ops.surface, placed, names, ("value", "rate"))
        self.per_length = self.given.on_nodes([inflow_rates(ops, p.nodes) for p in placed])
        self.is_flux = self.given.on_nodes([p.nodes & isinstance(p.condition, Flux) for p in placed])
        self.is_linear = not any(callable(getattr(p.condition, "rate", None)) for p in placed)

    def rate(self, t: float, fields: Array) -> Array:
        value = self.given(t, "value")
        return self.per_length * (self.is_flux * value + self.given(t, "rate") * (value - fields))

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        value = self.given(t, "value")
        return self.is_flux * value + self.given(t, "rate") * (value - fields), []

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        loss = self.per_length * self.given(t, "rate")
        return Jacobian([], -np.eye(len(fields))[:, :, None] * loss if count(self.given.surface.comm, loss) else None)

    def varies(self, t: float, fields: Array) -> bool:
        return self.given.time_dependence(t, lambda time: self.rate(time, fields))
