"""Boundary conditions, and the terms that carry them out."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.inspection import field_arguments
from ..forms.jacobian import Jacobian
from ..forms.operator_cache import OperatorCache
from ..forms.rates import Part, Rates
from ..forms.record import Call
from ..forms.term import HeldValues, Term
from ..forms.time_dependence import TimeDependence
from ..geometry.frames import tangential_part
from ..io.rows import as_table, by_name, place_of
from ..parallel.world import count, together
from ..surface.domain import Domain
from ..surface.values import nodal, nodal_vectors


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
    """Lets in `value` per unit length of the boundary, as the whole flux through it.

    `value` is a number, a local array, or f(t, x, u, …) whose arguments after x are fields, by name.
    """

    value: Any
    where: Any = None


@dataclass(eq=False)
class Robin:
    """Lets in `rate` · (`value` − u) per unit length of the boundary. Both may be given as the value of a `Flux`."""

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


def place(domain: Domain, boundary: Any) -> list[Placed]:
    if not isinstance(boundary, Mapping):
        raise InputError(
            f"boundary must be a dict of conditions by field, such as {{'u': [rl.Dirichlet(0)]}}, not {boundary!r}"
        )
    placed: list[Placed] = []
    for name, conditions in boundary.items():
        taken = np.zeros(len(domain.ids), int)
        for condition in conditions if isinstance(conditions, list | tuple) else [conditions]:
            if not isinstance(condition, Condition):
                raise InputError(
                    f"a condition on {name!r} must be rl.Dirichlet, rl.Flux or rl.Robin, not {condition!r}"
                )
            placed.append(Placed(name, condition, _nodes(domain, name, condition)))
            taken += placed[-1].nodes
        if twice := count(domain.comm, taken > 1):
            raise InputError(
                f"{name!r} has two conditions on the same node, at {twice} nodes: make their `where` disjoint"
            )
    return placed


def _nodes(domain: Domain, name: str, condition: Condition) -> Array:
    what = f"the {type(condition).__name__} condition on {name!r}"
    anywhere = getattr(condition, "interior", False)
    with together(domain.comm):
        where = condition.where(domain.points) if callable(condition.where) else condition.where
        mask = nodal(f"`where` of {what}", True if where is None else where, len(domain.ids))
        if not np.isin(mask, (0, 1)).all():
            raise InputError(f"`where` of {what} must be a mask of True and False, not numbers or indices")
    nodes = (mask > 0) & (anywhere or domain.boundary)
    if not count(domain.comm, nodes):
        cause = (
            "`where` picks none" if anywhere or count(domain.comm, domain.boundary) else "the surface has no boundary"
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


def fields_read(condition: Condition) -> list[str]:
    """By its functions. An argument that has a default keeps it."""
    functions = [given for name in ("value", "rate") if callable(given := getattr(condition, name, None))]
    return [name for function in functions for name in _required(function)]


def _required(function: Callable[..., Any]) -> list[str]:
    return [name for name, parameter in field_arguments(function).items() if parameter.default is parameter.empty]


class _Given:
    """Reads the values of some conditions, without communication."""

    def __init__(self, domain: Domain, placed: list[Placed], names: list[str]) -> None:
        self.domain = domain
        self.placed = placed
        self.names = names
        self.rows = {unicodedata.normalize("NFKC", name): place_of(names, name) for name in names}  # as identifiers
        functions = [getattr(p.condition, name, None) for p in placed for name in ("value", "rate")]
        self.time_dependence = TimeDependence(domain.comm, functions)
        self.arguments = {id(function): _required(function) for function in functions if callable(function)}
        for p in placed:
            what = f"the {type(p.condition).__name__} condition on {p.name!r}"
            if isinstance(p.condition, Dirichlet) and fields_read(p.condition):
                raise InputError(f"{what} takes f(t, x) alone; only Flux and Robin may follow the fields")
            if not isinstance(p.condition, Dirichlet) and names.count(p.name) > 1:
                raise InputError(f"{what} is for a scalar: a vector is held by Dirichlet, or else bears no stress")
            if unknown := [name for name in fields_read(p.condition) if name not in self.rows]:
                raise InputError(f"{what} has the argument {unknown[0]!r}, but the fields are {names}")

    def __call__(self, placed: Placed, attribute: str, t: float, fields: Any = None) -> Array:
        given = getattr(placed.condition, attribute)
        if callable(given):
            given = given(
                t, self.domain.points, *(fields[self.rows[name]].T.copy() for name in self.arguments[id(given)])
            )
        what = f"the boundary {attribute} of {placed.name!r}"
        if self.names.count(placed.name) > 1:
            return tangential_part(self.domain.mesh.nodes.normals, nodal_vectors(what, given, len(self.domain.ids))).T
        return nodal(what, given, len(self.domain.ids))

    def by_field(self, parts: Iterable[Array]) -> Array:
        """The sums [field, node] of one array for each condition."""
        values = np.zeros((len(self.names), len(self.domain.ids)))
        for p, part in zip(self.placed, parts, strict=True):
            values[place_of(self.names, p.name)] += part
        return values


class DirichletValues(HeldValues):
    what = "boundary value"

    def __init__(self, domain: Domain, placed: list[Placed], names: list[str], duration: float) -> None:
        self.given = _Given(domain, placed, names)
        self.pace = 100 / duration
        self.is_held = self.given.by_field(p.nodes for p in placed) > 0

    def values(self, t: float) -> Array:
        with together(self.given.domain.comm):
            return self.given.by_field(np.where(p.nodes, self.given(p, "value", t), 0) for p in self.given.placed)

    def rate(self, t: float, fields: Array) -> Array:
        """How a value would act on the nodes beside it, if they followed within a hundredth of the run."""
        return self.pace * self.values(t)

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        with together(self.given.domain.comm):
            return self.given.by_field(self.given(p, "value", t) for p in self.given.placed), []

    def varies(self, t: float, fields: Array) -> bool:
        return self.given.time_dependence(t, self.values)


class Inflow(Term):
    """The operators let nothing through the boundary, so a flux is a source on its nodes."""

    what = "boundary flux"
    is_scaled = True
    is_spatial = False

    def __init__(self, cache: OperatorCache, placed: list[Placed], names: list[str]) -> None:
        ops = cache.ops
        if not ops.adaptive:
            raise InputError(
                "Flux and Robin conditions need the default operators: the published method has no boundary"
            )
        self.cache = cache
        self.comm = ops.domain.comm
        self.placed = placed
        self.given = _Given(ops.domain, placed, names)
        self.per_length = [cache.inflow_rates(p.nodes) for p in placed]
        self.follows_fields = any(fields_read(p.condition) for p in placed)
        self.is_linear = not self.follows_fields and not any(callable(getattr(p.condition, "rate", 0)) for p in placed)

    def _flux(self, placed: Placed, t: float, fields: Array) -> Array:
        value = self.given(placed, "value", t, fields)
        if isinstance(placed.condition, Flux):
            return value
        return self.given(placed, "rate", t, fields) * (value - fields[self.given.names.index(placed.name)])

    def _rates(self, fluxes: Iterable[Array]) -> Array:
        """A corner takes a share from each of its two sides, if their values reach it."""
        triples = zip(self.placed, self.per_length, fluxes, strict=True)
        return self.given.by_field(np.where(p.nodes | np.isfinite(flux), share * flux, 0) for p, share, flux in triples)

    def _local_rate(self, t: float, fields: Array) -> Array:
        return self._rates(self._flux(p, t, fields) for p in self.placed)

    def _rates_by_name(self, t: float, fields: Iterable[Array]) -> list[Array]:
        return list(by_name(self.given.names, self._local_rate(t, as_table(fields))).values())

    def rate(self, t: float, fields: Array) -> Array:
        with together(self.comm):
            return self._local_rate(t, fields)

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        with together(self.comm):
            return self.given.by_field(np.where(p.nodes, self._flux(p, t, fields), 0) for p in self.placed), []

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        if self.follows_fields:
            part = Part(self.what, lambda t, x, *moved: self._rates_by_name(t, moved), is_plain=True)
            return Jacobian([], Rates(self.cache, part, self.given.names).jacobian(t, fields).pointwise)
        with together(self.comm):
            rates = (self.given(p, "rate", t) if isinstance(p.condition, Robin) else 0.0 for p in self.placed)
            loss = self._rates(np.asarray(rate) for rate in rates)
        return Jacobian([], -np.eye(len(fields))[:, :, None] * loss if count(self.comm, loss) else None)

    def drainage(self, t: float, fields: Array) -> Array:
        """[field, node]: the speed of a flow that would carry out just what the conditions do, or else NaN."""
        pointwise = self.jacobian(t, fields).pointwise
        losses = np.zeros(fields.shape) if pointwise is None else -np.einsum("iin->in", pointwise)
        per_length = self.given.by_field(self.per_length)
        return np.asarray(losses / np.where(per_length > 0, per_length, np.nan))

    def varies(self, t: float, fields: Array) -> bool:
        return self.given.time_dependence(t, lambda time: self.rate(time, fields))
