"""Turning a user's whole right-hand side into terms: what is stiff, what needs damping, and what cannot be solved."""

import math

import numpy as np

from .._errors import InputError
from .._types import Array
from ..operators.conduction import Modulated, without_net_source
from ..parallel.world import MPI, Comm, count, largest, reduce
from .hyperviscosity import stable_step
from .problem import TIMES, Coupling, Jacobian, Term
from .rates import Linearisation, Rates
from .tape import Tape

PECLET = 1.0  # speed × spacing over diffusivity, up to which diffusion keeps transport stable
NOISE = 1e-5  # of the strongest diffusion: the error of a difference


def _samples(rates: Rates, state: Array, span: tuple[float, float]) -> list[tuple[float, Array]]:
    """The first state; the same at other times, if they matter; and one a little higher."""
    surface, sizes = rates.tools.ops.surface, reduce(rates.comm, abs(state).max(axis=1, initial=0), MPI.MAX)
    higher = state + [0.03 * (size or 1.0) * surface.random(5 + i, 0.5, 1) for i, size in enumerate(sizes)]
    shares = TIMES if rates.varies(span[0], state) else TIMES[:1]
    return [(span[0], state), *((span[0] + share * (span[1] - span[0]), higher) for share in shares)]


def find_changing(rates: Rates, state: Array, span: tuple[float, float]) -> set[int]:
    """The calls whose coefficient follows the time or the fields."""
    tapes = [Tape(rates.tools) for _ in _samples(rates, state, span)]
    for tape, sample in zip(tapes, _samples(rates, state, span), strict=True):
        rates.evaluate(*sample, tape)
    return {
        number
        for tape in tapes[1:]
        for number, call in enumerate(tape.calls)
        if number >= len(tapes[0].calls) or count(rates.comm, not call.same_medium(tapes[0].calls[number]))
    }


def _strengths(jacobian: Jacobian, shape: tuple[int, ...], order: int) -> Array:
    """[node, rate, field]: the coefficients of Δ to this power."""
    strengths = np.zeros((shape[1], shape[0], shape[0]))
    for coupling in jacobian.couplings:
        if len(coupling.operators) == order:
            strengths[:, coupling.row, coupling.column] += coupling.strength
    return strengths


def check_well_posed(comm: Comm, jacobian: Jacobian, names: list[str], shape: tuple[int, ...]) -> bool:
    """Refuse an equation whose shortest waves grow without bound. Returns whether they oscillate instead."""
    settled, oscillates = np.zeros(len(names), bool), False
    pointwise = np.zeros((shape[0], *shape)) if jacobian.pointwise is None else jacobian.pointwise
    for order in range(max((len(c.operators) for c in jacobian.couplings), default=0), 0, -1):
        damping = (-1) ** (order + 1) * _strengths(jacobian, shape, order) * ~settled * ~settled[:, None]
        if not (size := largest(comm, abs(damping))):
            continue
        values, own = np.linalg.eigvals(damping), np.einsum("nii->ni", damping)
        if bad := count(comm, (values.real < -NOISE * size).any(axis=1)):
            worst = reduce(comm, own.min(axis=0, initial=0), MPI.MIN)
            what = f"of {names[worst.argmin()]!r}" if worst.min() < 0 else f"between the fields {names}"
            advice = "lap(u) needs a positive factor" if order == 1 else "lap(lap(u)) needs a negative factor"
            raise InputError(
                f"the diffusion {what} is backward (negative) at {bad} nodes, so the problem is ill-posed: {advice}"
            )
        diffuses = reduce(comm, own.max(axis=0, initial=0), MPI.MAX) > 0
        # One field drives a second through its derivatives, and follows it without any of its own: a wave.
        stiffness = damping * pointwise.T * ~(diffuses | settled)
        if count(comm, stiffness * ~diffuses[:, None] < -NOISE * largest(comm, abs(stiffness))):
            raise InputError(
                f"the wave in the fields {names} has a negative squared speed, so the problem is ill-posed"
            )
        oscillates |= bool(count(comm, stiffness > 0) or count(comm, abs(values.imag) > 3 * values.real + NOISE * size))
        settled |= diffuses
    return oscillates


def _same(comm: Comm, first: list[Coupling], second: list[Coupling]) -> bool:
    def outline(couplings: list[Coupling]) -> list[tuple[int, ...]]:
        return [(c.row, c.column, *map(id, c.operators)) for c in couplings]

    if outline(first) != outline(second):
        return False
    pairs = [pair for a, b in zip(first, second, strict=True) for pair in zip(a.factors, b.factors, strict=True)]
    return not count(comm, [not np.allclose(a, b, rtol=NOISE, atol=0) for a, b in pairs])


def split(rates: Rates, state: Array, span: tuple[float, float], may_split: bool) -> list[Term]:
    """Derivatives of second order and above are stiff. If they are linear, constant and of second order, they alone are
    implicit.

    Otherwise all of the function is, since an explicit remainder would be stiff too.
    """
    first, *others = (rates.jacobian(*sample) for sample in _samples(rates, state, span))
    terms: list[Term] = [rates]
    rates.stiff = rates.stiff or any(jacobian.couplings for jacobian in (first, *others))
    is_constant = all(_same(rates.comm, first.couplings, other.couplings) for other in others)
    # The lower terms of a fourth-order equation nearly cancel its higher ones, and must not be parted from them.
    is_second_order = {len(c.operators) for c in first.couplings} == {1}
    if may_split and is_second_order and is_constant and not rates.part.stiff:
        principal = Principal(first, state.shape)
        terms = [principal, Remainder(rates, principal)]
    return terms + ([Dissipation(rates)] if any(map(carries, (first, *others))) else [])


def carries(found: Linearisation) -> bool:
    """Whether first derivatives may carry a field along."""
    return any(call.kind in ("gradient", "divergence") or isinstance(call.operator, Modulated) for call in found.calls)


class Principal(Term):
    """The linear part that has the derivatives. A field with none of its own keeps its pointwise link to a field
    that it drives, as in a wave."""

    what, stiff, linear = "diffusion", True, True

    def __init__(self, found: Linearisation, shape: tuple[int, ...]) -> None:
        links, diffusing = np.zeros((shape[0], shape[0], 1)), {c.row for c in found.couplings if c.row == c.column}
        for coupling in found.couplings:
            links[coupling.column, coupling.row] = coupling.column not in diffusing
        self.blocks = Jacobian(
            found.couplings, links * found.pointwise if links.any() and found.pointwise is not None else None
        )
        self.ops = found.couplings[0].operators[0].ops

    def rate(self, t: float, state: Array, known: dict[tuple[int, int], Array] | None = None) -> Array:
        """`known` holds operators' results, by their identity and the field."""
        total = Jacobian([], self.blocks.pointwise)(state)
        means = reduce(self.ops.surface.comm, state.sum(axis=1)) / self.ops.surface.size
        for c in self.blocks.couplings:
            is_plain = np.ndim(c.factors[-1]) == 0
            if known and is_plain and len(c.operators) == 1 and (key := (id(c.operators[0]), c.column)) in known:
                total[c.row] += c.factors[0] * c.factors[1] * known[key]
            else:
                total[c.row] += c(state[c.column] - is_plain * means[c.column])
        return total

    def unsplit(self) -> list[Term]:
        return []

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return self.blocks

    def fingerprint(self, t: float, state: Array) -> Array:
        return state[:0]  # the remainder's stands for both


class Remainder(Term):
    def __init__(self, rates: Rates, principal: Principal) -> None:
        self.rates, self.principal, self.what = rates, principal, rates.what

    def rate(self, t: float, state: Array) -> Array:
        tape = Tape(self.rates.tools)
        whole = self.rates.evaluate(t, state, tape)
        known = {
            (id(call.operator), number): call.raw
            for call in tape.calls
            for number, values in enumerate(self.rates.fields)
            if call.argument is values and call.raw is not None
        }
        return whole - self.principal.rate(t, state, known)

    def unsplit(self) -> list[Term]:
        return [self.rates]

    def varies(self, t: float, state: Array) -> bool:
        return self.rates.varies(t, state)

    def signal(self, t: float, state: Array) -> Array:
        return self.rates.signal(t, state)

    def fingerprint(self, t: float, state: Array) -> Array:
        return self.rates.rate(t, state)

    def amplifies(self, t: float, state: Array) -> bool:
        return self.rates.amplifies(t, state)

    def suspicion(self) -> str | None:
        return self.rates.suspicion()


class Dissipation(Term):
    """Hyperviscosity on the fields that first derivatives carry faster than their own diffusion can smooth."""

    what, oscillates = "damping", True

    def __init__(self, rates: Rates) -> None:
        self.rates, self.tools, self.speeds = rates, rates.tools, np.zeros(len(rates.names))
        self.age, self.patience = 0, 1

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        self.age += 1
        if self.age < self.patience and not self.rates.time_watch.seen:
            return False
        found, comm, before = self.rates.jacobian(t + dt / 2, state), self.rates.comm, self.speeds
        self.age, self.patience = 0, 4
        if found.speeds is None or found.flow is None:
            return False
        speeds = np.sqrt(found.speeds * found.speeds.transpose(1, 0, 2)).max(axis=1)
        diffusivity = np.einsum("nii->in", _strengths(found, state.shape, 1))
        diffusivity = (
            abs(diffusivity)
            - np.einsum("nii->in", _strengths(found, state.shape, 2)) / self.tools.ops.surface.spacing**2
        )
        unresolved = speeds * (speeds * self.tools.ops.surface.mesh.nodes.spacing > PECLET * diffusivity)
        self.speeds = reduce(comm, unresolved.max(axis=1, initial=0), MPI.MAX)
        if self.speeds.any():
            normals = self.tools.ops.surface.normals
            flow, is_flux = (
                np.cross(normals, np.cross(found.flow, normals)),
                any(c.kind == "divergence" for c in found.calls),
            )
            self.tools.stabilise(flow, is_flux)
        return not np.array_equal(before, self.speeds)

    def rate(self, t: float, state: Array) -> Array:
        rates = np.zeros_like(state)
        for i in np.flatnonzero(self.speeds) if self.tools.transport else ():
            rates[i] = without_net_source(self.tools.ops, self.speeds[i] * self.tools.transport[1](state[i]))  # type: ignore[index]
        return rates

    def fingerprint(self, t: float, state: Array) -> Array:
        return state[:0]

    def longest_step(self) -> float:
        if self.tools.transport is None or not (speed := self.speeds.max()):
            return math.inf
        return stable_step(speed * self.tools.transport[0].radius, speed * self.tools.transport[1].radius)
