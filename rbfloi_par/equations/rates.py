"""A user's function of (t, x, *fields) as a term: its value, and by differences its linearisation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.noise import uniform
from ..operators.conduction import Modulated
from ..parallel.world import MPI, Comm, count, in_step, largest, reduce, say
from ..surface.surface import nodal, read_only
from .functions import TimeWatch
from .notation import Gradient, Nodal, present
from .problem import Coupling, Factor, Jacobian, Term
from .tape import Call, Replay, Tape
from .toolbox import Toolbox


@dataclass
class Part:
    """A function whose rates add to those of an equation's other parts.

    `order` names its fields, if they are not the equation's in turn. A `plain` one uses no notation, and is given plain
    arrays. `stiff` is None where the library is to split it. `sources` are the user's functions that it calls.
    """

    what: str
    function: Callable[..., Any]
    order: list[str] | None = None
    plain: bool = False
    stiff: bool | None = None
    linear: bool = False
    sources: list[Any] | None = None


@dataclass
class Linearisation(Jacobian):
    """Also the local speed [rate, field, node] at which first derivatives carry each field into each rate."""

    speeds: Array | None = None
    flow: Array | None = None  # the direction of one of those transports
    calls: list[Call] = field(default_factory=list)


class Rates(Term):
    def __init__(self, tools: Toolbox, part: Part, names: list[str]) -> None:
        self.tools, self.part, self.names, self.comm = tools, part, names, tools.comm
        self.what, self.stiff, self.linear, self.spatial = part.what, bool(part.stiff), part.linear, not part.plain
        self.places = [names.index(name) for name in part.order or names]
        self.time_watch = TimeWatch(self.comm, [part.function] if part.sources is None else part.sources)
        self.fields: list[Array] = []  # as the latest call was given them
        self._signalled: list[Call] = []

    def use(self, tools: Toolbox) -> None:
        """Go on with other operators."""
        self.tools, self._signalled = tools, []

    def evaluate(self, t: float, state: Array, tape: Tape) -> Array:
        points, names, rates = tape.points, self.names, np.zeros_like(state)
        self.fields = list(read_only(state) if self.part.plain else read_only(state).view(Nodal))
        token = present.set(tape) if not self.part.plain else None
        try:
            with in_step(self.comm, 0):
                if len(points) == 0 and self.part.plain:
                    return rates
                given = self.part.function(
                    t, points if self.part.plain else points.view(Nodal), *(self.fields[i] for i in self.places)
                )
                if not isinstance(given, tuple | list):
                    is_table = isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == len(state)
                    given = given if is_table else [given]
                if len(given) != len(state):
                    listed = [names[i] for i in self.places]
                    raise InputError(
                        f"the {self.what} must return one array for each of the fields {listed}, not {len(given)}"
                    )
                for i, rate in zip(self.places, given, strict=True):
                    if isinstance(rate, Gradient) or np.shape(rate) == points.shape:
                        raise InputError(
                            f"the rate of {names[i]!r} is a vector, where a scalar belongs; div(w) or dot(a, b) gives "
                            "one"
                        )
                    rates[i] = nodal(f"the {self.what} of {names[i]!r}", rate, len(points))
        finally:
            if token:
                present.reset(token)
        return rates

    def rate(self, t: float, state: Array) -> Array:
        return self.evaluate(t, state, Tape(self.tools))

    def signal(self, t: float, state: Array) -> Array:
        tape = Tape(self.tools, self._signalled)
        rates, self._signalled = self.evaluate(t, state, tape), tape.calls
        for call in tape.calls:  # the state may be changed in place
            call.argument = call.argument if isinstance(call.argument, str) else np.array(call.argument)
        return rates

    def varies(self, t: float, state: Array) -> bool:
        return self.time_watch(t, lambda time: self.evaluate(time, state, Replay(self.tools, [])))

    def amplifies(self, t: float, state: Array) -> bool:
        if self.linear:
            return False
        jacobian = self.jacobian(t, state)
        if not jacobian.complete or any(c.row != c.column or len(c.operators) > 1 for c in jacobian.couplings):
            return True
        if (pointwise := jacobian.pointwise) is None:
            return False
        own = np.einsum("iin->in", pointwise)
        others = (abs(pointwise + pointwise.transpose(1, 0, 2)).sum(axis=1) / 2 - abs(own)) * (1 - 1e-5)
        return bool(count(self.comm, own + others > 0))  # by Gershgorin's circles

    def suspicion(self) -> str | None:
        return None if self.linear else "the reaction is stiff (pass stiff=True)"

    def warn_unless_pointwise(self, t: float, state: Array) -> None:
        """Change half the nodes, and see whether the others notice."""
        ids, size = self.tools.ops.surface.ids, 1e-3 * _sizes(self.comm, state)[:, None]
        state, half = state + size * uniform(ids, 4), uniform(ids, 3) < 0.5  # so that one node is the least
        base = self.evaluate(t, state, Replay(self.tools, []))
        for changed in (half, ~half):
            moved = state + size * changed
            rates = self.evaluate(t, moved, Replay(self.tools, []))
            if count(self.comm, abs(rates - base)[:, ~changed] > 1e-12 * abs(base)[:, ~changed]):
                say(
                    self.comm,
                    f"warning: the {self.what} is not pointwise: its value at a node depends on other nodes, as with "
                    "u.mean(), or on chance. That sees only this rank's nodes, so the answer depends on the number of "
                    "ranks. In an Equation use rl.integral(u)",
                )
                return

    def jacobian(self, t: float, state: Array) -> Linearisation:
        tape = Tape(self.tools)
        rates, calls = self.evaluate(t, state, tape), tape.calls
        return _Differences(self, t, state, rates, calls).linearisation()


def _sizes(comm: Comm, state: Array) -> Array:
    sizes = reduce(comm, abs(state).max(axis=1, initial=0), MPI.MAX)
    return np.asarray(np.where(sizes > 0, sizes, 1.0))


def _simplified(comm: Comm, values: Array) -> Factor | None:
    """None for zeros, and a number for values that differ only by the error of a difference."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    low, high = reduce(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX) * [-1, 1]
    if low == high == 0:
        return None
    return float(f"{(low + high) / 2:.9g}") if high - low < 1e-6 * abs(high) else values


@dataclass
class _Response:
    """The derivatives of all rates, and of each call's argument and scale, by one input."""

    rates: Array
    arguments: list[Any]
    scales: list[Any]


class _Differences:
    """Each field, and each call's result, is changed at all nodes at once."""

    def __init__(self, term: Rates, t: float, state: Array, rates: Array, calls: list[Call]) -> None:
        self.term, self.comm, self.t, self.state, self.rates, self.calls = term, term.comm, t, state, rates, calls

    def _response(self, state: Array, results: list[Any], change: Any) -> _Response:
        replay = Replay(self.term.tools, results)
        rates, arguments, scales = self.term.evaluate(self.t, state, replay), [], []
        for number, call in enumerate(self.calls):
            moved = (
                replay.calls[number] if number < len(replay.calls) and replay.calls[number].kind == call.kind else call
            )
            is_array = call.kind != "geometry"
            arguments.append((np.asarray(moved.argument - call.argument).T / change).T if is_array else 0.0)
            scales.append((moved.scale - call.scale) / change)
        return _Response((rates - self.rates) / change, arguments, scales)

    def _by_field(self, number: int, size: float) -> _Response:
        moved = self.state.copy()
        moved[number] += (1.0 if self.term.linear else 1e-7) * (abs(self.state[number]) + 1e-1 * size)
        return self._response(moved, [call.result for call in self.calls], moved[number] - self.state[number])

    def _by_result(self, number: int, axis: int | None = None) -> _Response:
        call, results, spacing = (
            self.calls[number],
            [call.result for call in self.calls],
            self.term.tools.ops.surface.spacing,
        )
        natural = abs(call.factor) * call.operator.diagonal if call.operator else 1 / spacing
        change = (1.0 if self.term.linear else 1e-4) * (
            natural * largest(self.comm, abs(np.asarray(call.argument))) or natural or 1.0
        )
        results[number] = call.result + (change if axis is None else change * np.eye(3)[axis])
        return self._response(self.state, results, change)

    def linearisation(self) -> Linearisation:
        comm, calls = self.comm, self.calls
        by_field = [self._by_field(*numbered) for numbered in enumerate(_sizes(comm, self.state))]
        by_result = {k: self._by_result(k) for k, call in enumerate(calls) if call.kind in ("diffusion", "divergence")}
        pointwise = np.nan_to_num(np.stack([response.rates for response in by_field], axis=1), posinf=0, neginf=0)
        # The result of each call of second order, as chains of factors and operators that end at a field.
        chains: dict[int, list[Coupling]] = {}

        def through_results(slopes: dict[int, Array], row: int) -> list[Coupling]:
            factors = {k: _simplified(comm, slopes[k]) for k in chains}
            return [
                Coupling(row, c.column, (factor * c.factors[0], *c.factors[1:]), c.operators)
                for k, factor in factors.items()
                if factor is not None
                for c in chains[k]
            ]

        for k, call in enumerate(calls):
            if call.operator is not None and call.factor:
                direct = [(j, _simplified(comm, response.arguments[k])) for j, response in enumerate(by_field)]
                inner = [Coupling(k, j, (factor,), ()) for j, factor in direct if factor is not None]
                inner += through_results({m: by_result[m].arguments[k] for m in chains}, k)
                chains[k] = [
                    Coupling(k, c.column, (call.factor, *c.factors), (call.operator, *c.operators)) for c in inner
                ]
        couplings = [
            c for i in range(len(self.state)) for c in through_results({k: by_result[k].rates[i] for k in chains}, i)
        ]
        complete = all(
            call.kind in ("diffusion", "geometry") and not isinstance(call.operator, Modulated) for call in calls
        )
        found = Linearisation(couplings, pointwise if count(comm, pointwise) else None, complete, calls=calls)
        if not complete:
            found.speeds, found.flow = self._transports(by_field, by_result)
        return found

    def _transports(self, by_field: list[_Response], by_result: dict[int, _Response]) -> tuple[Array, Array]:
        fields, nodes = self.state.shape
        velocities, tools = np.zeros((fields, fields, nodes, 3)), self.term.tools
        for k, call in enumerate(self.calls):
            if call.kind == "gradient":
                outer = np.stack([self._by_result(k, axis).rates for axis in range(3)], axis=-1)
                velocities += outer[:, None] * np.array([response.arguments[k] for response in by_field])[..., None]
            elif call.kind == "divergence":
                velocities += by_result[k].rates[:, None, :, None] * np.array([r.arguments[k] for r in by_field])
            elif isinstance(call.operator, Modulated):  # one field drifts along the gradient of another
                drifting = [
                    j
                    for j, r in enumerate(by_field)
                    if count(self.comm, r.scales[k]) and not count(self.comm, r.arguments[k])
                ]
                slope = tools.gradient(np.asarray(call.argument)) if drifting else None
                for j in drifting:
                    velocities[:, j] += (by_result[k].rates * by_field[j].scales[k])[..., None] * slope
        velocities = np.nan_to_num(velocities, posinf=0, neginf=0)
        speeds = lengths(velocities)
        fastest = np.unravel_index(reduce(self.comm, speeds.max(axis=2, initial=0), MPI.MAX).argmax(), (fields, fields))
        return speeds, velocities[fastest]
