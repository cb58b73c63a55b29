"""The `CellModel` class."""

import contextlib
import copy
import hashlib
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, SolverError, finite, positive, whole_number
from .._types import Array
from ..parallel.world import Comm, communicator, say, together
from .rates import CellRates
from .reading import Description, describe, full_name

SAMPLING = 0.1  # ms between the values of a trace
LEAST_SIZE = 1e-9  # of a state that stays at zero


class CellModel:
    """The equations of one cell, in mV and ms, with its own stimulus switched off. Make one with `read`.

    `initial` has its states, with the potential as "v", and `parameters` its constants, in the file's own units.
    """

    def __init__(self, description: Description) -> None:
        self.description = description
        self.name = description.name
        self.initial: dict[str, Any] = dict(zip(self.states, description.initial.values(), strict=True))
        self.initial["v"] *= description.millivolts
        self._compiled: dict[tuple[str, ...], CellRates] = {(): CellRates(description)}
        plain = self._compiled[()]
        self._defaults = {name: plain.graph.value(plain.variables[name]) for name in description.constants}
        self.parameters: dict[str, Any] = dict(self._defaults)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        potential: str | None = None,
        stimulus: str | bool | None = None,
        comm: Comm = None,
    ) -> "CellModel":
        """From a CellML or Myokit (.mmt) file.

        `potential` and `stimulus` name those variables, if the file does not make them plain. The stimulus is set to
        zero; with `stimulus=False` nothing is.
        """
        comm = communicator(comm)
        with together(comm):
            try:
                description = describe(Path(path), potential, stimulus) if comm.rank == 0 else None
            except (InputError, OSError) as error:
                raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        description = comm.bcast(description)
        for note in description.notes:
            say(comm, f"{Path(path).name}: {note}")
        return cls(description)

    @property
    def states(self) -> list[str]:
        return ["v", *list(self.description.initial)[1:]]

    @cached_property
    def digest(self) -> str:
        """The same for two cells with the same equations and constants."""
        text = repr((self.states, sorted(self.description.formulas.items()), self.description.clocks))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def changed_parameters(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """Those that differ from the file's, given or set in `parameters`, by their full names and in one order."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"parameters must be a dict of names and values, not {type(given).__name__}")
        pairs = [*self.parameters.items(), *(given or {}).items()]
        values = {full_name(name, list(self._defaults), "parameter"): value for name, value in pairs}
        return {name: values[name] for name in sorted(values) if not self._is_usual(name, values[name])}

    def _is_usual(self, name: str, value: Any) -> bool:
        """A constant with the file's own value goes on following those that it is computed from."""
        return value is self._defaults[name] or (isinstance(value, int | float) and value == self._defaults[name])

    def rates(self, varied: tuple[str, ...]) -> CellRates:
        if varied not in self._compiled:
            self._compiled[varied] = CellRates(self.description, varied)
        return self._compiled[varied]

    def paced(
        self,
        beats: int = 100,
        period: float = 1000.0,
        *,
        duration: float = 1.0,
        strength: float = 60.0,
        parameters: Mapping[str, float] | None = None,
    ) -> "CellModel":
        """The same cell with these `parameters`, whose `initial` state is that after so many beats of its own."""
        cell = copy.copy(self)
        cell.parameters = self._defaults | self.changed_parameters(parameters)
        states = self._initial_states()
        for _ in range(whole_number("beats", beats, 0)):
            states = cell._beat(states, period, duration, strength, None)[1][-1]
        cell.initial = dict(zip(self.states, states.tolist(), strict=True))
        return cell

    def beat(self, period: float = 1000.0, *, duration: float = 1.0, strength: float = 60.0) -> dict[str, Array]:
        """The times "t" and each state's values, for the cell alone under one stimulus at t = 0, in mV/ms."""
        times, states = self._beat(self._initial_states(), period, duration, strength, SAMPLING)
        return {"t": times} | dict(zip(self.states, states.T, strict=True))

    def _initial_states(self) -> Array:
        return np.array([finite(f"the initial {name!r} of one cell", self.initial[name]) for name in self.states])

    @cached_property
    def sizes(self) -> Array:
        """The largest modulus of each state in a beat of the file's own cell. Errors are measured against these."""
        cell = CellModel(self.description)
        states = [cell._initial_states()[None]]
        has_millivolts = self.description.has_millivolts
        with contextlib.suppress(SolverError):  # the states' own peaks then serve, as a run goes on
            states.append(cell._beat(states[0][0], 400.0, 1.0, 60.0 if has_millivolts else 0.6, 1.0, 1e-4)[1])
        return np.asarray(abs(np.vstack(states)).max(axis=0).clip(LEAST_SIZE))

    @cached_property
    def chains(self) -> list[Array]:
        """The rows of each set of states whose sum stays the same, as the occupancies of a Markov chain do."""
        from scipy.sparse.csgraph import connected_components

        shares = np.random.default_rng(0).uniform(0.3, 1, (len(self.sizes), 8 * len(self.sizes)))
        states = shares * self.sizes[:, None]
        states[0] = self.sizes[0] * (2 * shares[0] - 1.6)
        with np.errstate(all="ignore"):
            rates = self.rates(())(0.0, states, states[:0])[0, 1:]
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        vectors, values, _ = np.linalg.svd(rates / abs(rates).max(axis=1, keepdims=True, initial=1e-300))
        null = vectors[:, np.count_nonzero(values > 1e-10) :]
        number, labels = connected_components(abs(null @ null.T) > 1e-9)
        groups = [np.flatnonzero(labels == label) for label in range(number)]
        return [
            rows + 1
            for rows in groups
            if len(rows) > 1 and abs(rates[rows].sum(axis=0)).max(initial=0) < 1e-10 * abs(rates[rows]).max(initial=0)
        ]

    def _beat(
        self, states: Array, period: float, duration: float, strength: float, every: float | None, rtol: float = 1e-7
    ) -> tuple[Array, Array]:
        """Times, and the states [time, state], by LSODA."""
        from scipy.integrate import ODEintWarning, odeint  # slow to import

        if not positive("duration", duration) < positive("period", period):
            raise InputError(f"the stimulus lasts {duration:g} ms, which is not within the period of {period:g}")
        changed = self.changed_parameters(None)
        values = np.array([finite(f"the parameter {name!r} of one cell", v) for name, v in changed.items()])[:, None]
        rates = self.rates(tuple(changed))

        def rate(now: Array, t: float, stimulus: float) -> Array:
            found = rates(t, now[:, None], values)[0, :, 0]
            found[0] += stimulus
            return found

        times = [np.zeros(1)]
        course = [states[None]]
        for start, end, stimulus in ((0.0, duration, finite("strength", strength)), (duration, period, 0.0)):
            grid = np.linspace(start, end, 1 + int(np.ceil((end - start) / (every or period) - 1e-9)))
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", ODEintWarning)
                found, report = odeint(
                    rate, course[-1][-1], grid, (stimulus,), rtol=rtol, atol=1e-5 * rtol, mxstep=10**6, full_output=True
                )
            if "successful" not in report["message"] or not np.isfinite(found).all():
                raise SolverError(f"the cell {self.name} cannot be followed through a beat of {strength:g} mV/ms")
            times.append(grid[1:])
            course.append(found[1:])
        return np.concatenate(times), np.vstack(course)

    def __repr__(self) -> str:
        return f"<CellModel {self.name} with {len(self.initial)} states>"
