"""M u′ = F(t, u): an equation as solvers see it. Its states are flat local arrays."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .._errors import InputError
from .._types import Array
from ..io.rows import by_name
from ..operators.operators import interpolation
from ..operators.place import Place
from ..parallel.deferral import checked_once
from ..parallel.world import count, reduce
from .jacobian import Jacobian, total
from .layout import FieldLayout
from .term import HeldValues, Term
from .waves import WaveDamping
from .well_posed import short_waves

INSIDE = 1e-9  # of a step: so that a value which switches just as the step begins or ends is read from within
SAMPLES = ((1 - np.cos(np.linspace(0, np.pi, 5))) / 2).clip(INSIDE, 1 - INSIDE)  # of a step, where held values are read
T = TypeVar("T")
_TO_POWERS = np.linalg.inv(np.vander(SAMPLES, increasing=True))


class System:
    """F is the sum of the terms. They are only ever asked about times in `window`, from one jump to the next."""

    moves = False

    def __init__(
        self, layout: FieldLayout, terms: list[Term], held: HeldValues | None, span: tuple[float, float]
    ) -> None:
        self.layout = layout
        self.comm = layout.comm
        self.ops = layout.place
        self.terms = terms
        self.held = held
        self.is_held = np.zeros(len(layout.rows) * layout.nodes, bool) if held is None else held.is_held.ravel()
        self.mass = np.broadcast_to(1.0, self.is_held.shape)  # which takes no memory
        if (layout.masses != 1).any():
            self.mass = np.where(self.is_held, 1.0, layout.each(layout.masses))
        self.has_constraints = self.has_algebraic_rows = not layout.masses.all()
        self.waves = WaveDamping(layout, self.is_held)
        self.span = self.window = span
        self.varying: list[Term] = []
        self.driven = layout  # the first rows, which hold all that the `varying` terms act on
        self.revision = 0  # counts the changes to F, or to the state, between steps
        self.fault: tuple[float, str] | None = None  # the latest time at which a rate was not finite, and its field
        self._linearised: tuple[tuple[float, int], Array, list[Jacobian]] | None = None
        self._course: tuple[float, float, Array] | None = None

    @property
    def sources(self) -> list[Term]:
        """All that the user's functions enter, as terms of the fields that `view` gives."""
        return self.terms + ([] if self.held is None else [self.held])

    def view(self, t: float, state: Array) -> tuple[Place, Array]:
        """The operators, and the user's fields [field, node], as they now are."""
        return self.ops, self.layout.table(state)

    def named(self, names: list[str], fields: Array) -> dict[str, Array]:
        """The user's fields [field, node], each on its own nodes."""
        return {name: self.layout.trimmed(name, values) for name, values in by_name(names, fields).items()}

    def integrals(self, place: Place, fields: Array) -> Array:
        """This rank's part of each field's, on the place that `view` gave."""
        return np.asarray(fields @ place.weights)

    def interpolation(self, points: Array) -> Callable[[Array], Array]:
        """From [node, field] to [point, field]."""
        return interpolation(self.layout.ops, points)

    def relate_scales(self, scales: Array) -> None:
        """May raise a row's magnitudes [size or variation, row] to what the other fields make of it."""

    def with_mass(self, change: Array) -> Array:
        """Without its algebraic rows."""
        return self.mass * change if self.has_algebraic_rows else change

    def clamped(self, t: float) -> float:
        return min(max(t, self.window[0]), self.window[1])

    def rate(self, t: float, state: Array) -> Array:
        fields = self.layout.table(state)
        time = self.clamped(t)
        rates = np.zeros(fields.shape)
        for term in self.terms:
            if not term.is_idle:
                rates[: term.rows] += term.rate(time, fields)
        if self.waves.links:
            self.waves.add_to(rates, None if self.held is None else self._held_derivatives(t))
        flat = rates.ravel()
        if self.held is not None:
            flat[self.is_held] = self.held_slope(t)
        if not math.isfinite(flat.dot(flat)) and math.isfinite(state.dot(state)):
            self.fault = t, self.layout.names[int(abs(rates).max(axis=1).argmax())]
        return flat

    def checked_once(self, action: Callable[[], T]) -> T:
        """For many rates in a row, between which the ranks need not agree on anything."""
        return action() if self.moves else checked_once(self.comm, action)

    def work(self) -> float:
        return sum(term.work() for term in self.terms) + 100 * len(self.waves.links)

    def solve_work(self) -> float:
        """In the same units: what an implicit stage costs beyond the diffusion of scalars."""
        return 0.0

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return self.waves.of(total(self.jacobians(t, state)))

    def jacobians(self, t: float, state: Array) -> list[Jacobian]:
        """One for each term, without the damping of waves."""
        when = self.clamped(t), self.revision
        if self._linearised is None or self._linearised[0] != when or count(self.comm, self._linearised[1] != state):
            fields = self.layout.table(state).copy()
            self._linearised = when, fields.ravel(), [term.jacobian(when[0], fields) for term in self.terms]
        return self._linearised[2]

    def implicit_part(self, linear: Jacobian) -> Jacobian:
        """What a split step solves for, from the couplings that the terms offer."""
        return linear

    def product(self, jacobian: Jacobian, change: Array) -> Array:
        """The change of the `rate`."""
        return self.solver_product(jacobian, change)

    def solver_product(self, jacobian: Jacobian, change: Array) -> Array:
        """The same, but with the equations of any fields that `rate` itself solves for."""
        flat = jacobian(self.layout.table(change)).ravel()
        return flat if self.held is None else np.where(self.is_held, 0.0, flat)

    def slow_rates(self, jacobian: Jacobian) -> Array:
        """[rate, field]: how strongly each rate follows a change of each field that is as wide as the surface."""
        return jacobian.sizes(self.comm, len(self.layout.rows), self.layout.lowest_eigenvalue)

    def damp_waves(self, jacobian: Jacobian, slack: float) -> None:
        """Also refuses an equation that is ill-posed, by more than this share of its strongest diffusion."""
        waves = short_waves(self.layout, jacobian, slack)
        self.revision += bool(waves or self.waves.links)
        self.waves.follow(jacobian, waves)

    def degrees(self, t: float, state: Array) -> dict[str, Array]:
        """Of each node's row, for each kind of operator in use."""
        fields = self.view(t, state)[1]
        found: dict[str, Array] = {}
        for term in self.sources:
            found |= term.degrees(self.clamped(t), fields)
        return found | (
            {"waves": np.min([link.degrees for link in self.waves.links], axis=0)} if self.waves.links else {}
        )

    def amplifies(self, t: float, state: Array) -> bool:
        """Whether small variations of a field may grow."""
        jacobian = self.jacobian(t, state)
        if not jacobian.is_local or any(c.row != c.column or c.power > 1 for c in jacobian.couplings):
            return True
        if (pointwise := jacobian.pointwise) is None:
            return False
        own = np.einsum("iin->in", pointwise)
        others = (abs(pointwise + pointwise.transpose(1, 0, 2)).sum(axis=1) / 2 - abs(own)) * (1 - 1e-5)
        return bool(count(self.comm, own + others > 0))  # by Gershgorin's circles

    def require_finite(self, t: float, state: Array) -> None:
        fields = self.view(t, state)[1]
        for term in self.sources:
            bad = reduce(self.comm, (~np.isfinite(term.rate(t, fields))).sum(axis=1))
            if bad.any():
                name = (term.returns or self.layout.names)[int(bad.argmax())]
                raise InputError(f"the {term.what} is not finite (NaN or infinity) at t = {t:g}, for {name!r}")

    def find_varying(self, t: float, state: Array) -> None:
        terms = self.terms + ([] if self.held is None else [self.held])
        self.varying = [term for term in terms if term.varies(self.clamped(t), self.layout.table(state))]
        rows = max((term.rows or len(self.layout.rows) for term in self.varying), default=1)
        if rows != len(self.driven.rows):
            self.driven = self.layout.first(rows)

    def count_alike(self, times: Array, state: Array) -> int:
        times = times.clip(*self.window)
        return min(term.count_alike(times, self.layout.table(state)) for term in self.varying)

    def signal(self, t: float, state: Array) -> Array:
        """The part of the rate that changes with the time itself, in the `driven` rows."""
        total = np.zeros((len(self.driven.rows), self.layout.nodes))
        for term in self.varying:
            part = term.signal(self.clamped(t), self.layout.table(state))
            is_free = self.held in (None, term)
            total[: term.rows] += part if is_free else np.where(self.layout.table(self.is_held), 0, part)
        return total.ravel()

    def restart(self, t: float, state: Array) -> None:
        self.revision += 1
        start = self.clamped(t)
        soon = start + 1e-4 * (self.window[1] - start)
        for term in self.terms:
            term.restart(start, soon, self.layout.table(state))

    def begin_step(self, t: float, dt: float, state: Array) -> None:
        start, end = self.clamped(t), self.clamped(t + dt)
        self.revision += sum(term.begin_step(start, end - start, self.layout.table(state)) for term in self.terms)

    def end_step(self, start: float, end: float, state: Array, memory: dict[str, Any]) -> None:
        for term in self.terms:
            term.end_step(self.clamped(start), self.clamped(end), self.layout.table(state), memory)
        self.impose(end, state)
        if self._linearised and self._linearised[0][0] <= start:  # it is past, and holds a copy of the state
            self._linearised = None

    def notes(self) -> list[dict[str, Any]]:
        return [term.notes() for term in self.terms]

    def recall(self, t: float, state: Array, notes: list[dict[str, Any]]) -> None:
        """Go on as the run did that made these `notes`."""
        self.revision += 1
        for term, own in zip(self.terms, notes, strict=False):
            if own:
                term.recall(own)

    def close(self) -> None:
        """Free any solvers. Collective."""

    def impose(self, t: float, state: Array) -> None:
        if self.held is not None:
            state[self.is_held] = self.held.values(min(max(t, self.span[0]), self.span[1])).ravel()[self.is_held]

    def plan_held_values(self, t: float, dt: float, state: Array) -> None:
        """Held nodes follow the polynomial through their values in this step, and so end on the value itself. Their
        stages then err just as the others' do. Exact values at the stages would cost a Runge–Kutta scheme its order.
        """
        if self.held is None:
            return
        shares = SAMPLES if self.held in self.varying else [0.5]
        values = np.array([self.held.values(self.clamped(t + share * dt)).ravel()[self.is_held] for share in shares])
        powers = _TO_POWERS[:, : len(shares)] @ (values - values[0])
        state[self.is_held] = values[0] + powers[0]
        self._course = t, dt, powers
        self.revision += 1

    def held_slope(self, t: float, derivative: int = 1) -> Array | float:
        if self._course is None:
            return 0.0
        start, dt, powers = self._course
        return np.asarray(polyval((t - start) / dt, polyder(powers, derivative, 1 / dt)))

    def _held_derivatives(self, t: float) -> Array:
        """[first or second, field, node]"""
        found = np.zeros((2, len(self.is_held)))
        found[0, self.is_held] = self.held_slope(t)
        found[1, self.is_held] = self.held_slope(t, 2)
        return found.reshape(2, len(self.layout.rows), self.layout.nodes)
