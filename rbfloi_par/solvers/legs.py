"""Putting a run's parts together, and again whenever the nodes are renewed or the scheme changes."""

import contextlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..equations.equation import Equation
from ..equations.problem import Discretisation, Request
from ..motion.hazards import Collapse
from ..motion.journey import Journey
from ..parallel.world import count, release_dropped
from .economy import has_choice
from .integration import Integration
from .observers import Observers
from .pacing import Timetable
from .recorder import Recorder, Snapshot, require_same_terms
from .stepper import Stepper, chosen_scheme
from .watch import Watch


@dataclass
class Legs:
    """`stepping` is the scheme, the fixed step if any, and the tolerance. If `is_free`, the scheme may change."""

    problem: Equation
    names: list[str]
    now: Snapshot
    timetable: Timetable
    stepping: tuple[str, float | None, float]
    requests: dict[str, Any]
    is_free: bool
    journey: Journey | None = None
    discrete: Discretisation | None = None
    recorder: Recorder | None = None
    monitor: Callable[..., Any] | None = None
    watch: Watch | None = None

    def run(self, resuming: bool) -> tuple[dict[str, Any], Array]:
        """The summary, and the last fields."""
        totals, before, now, solver = Counter[str](), None, self.now, ""
        schemes: dict[str, None] = {}
        with self.watch.catching_signals() if self.watch else contextlib.nullcontext():
            try:
                while True:
                    leg, figures = self._leg(before, resuming)
                    totals.update({name: value for name, value in figures.items() if isinstance(value, int)})
                    solver = figures["linear_solver"] or solver
                    schemes[leg.stepper.name] = None
                    if leg.is_over:
                        break
                    if (before := leg).journey:
                        self._renew(leg)
                    else:
                        now.memory["explicit"] = not leg.stepper.chebyshev
            except Collapse as error:
                kept = f". The output until then is in {self.recorder.directory}" if self.recorder else ""
                raise Collapse(f"{error}{kept}") from None
        summary = {"t": now.t, "scheme": " and ".join(schemes), **totals, "steps": now.step, "linear_solver": solver}
        summary |= {"resamplings": self.journey.notes["resamplings"]} if self.journey else {}
        return summary | {"mass_drift": leg.mass_drift()}, leg.view()[1]

    def _leg(self, before: Integration | None, resuming: bool) -> tuple[Integration, dict[str, Any]]:
        now, journey, recorder, (scheme, dt, rtol) = self.now, self.journey, self.recorder, self.stepping
        comm, t_end = self.problem.ops.surface.comm, self.timetable.t_end
        with contextlib.ExitStack() as stack:
            stack.callback(release_dropped, comm)
            kind = chosen_scheme(scheme)[1]
            request = Request(self.names, (now.t, max(t_end, now.t)), kind.implicit == "stiff", kind.follows_paths)
            discrete = journey.discrete if journey else self.discrete or self.problem.discretise(request, now.state)
            self.discrete, self.is_free = (
                discrete,
                self.is_free and (bool(before) or has_choice(discrete, now.t, now.state, rtol)),
            )
            scheme = "rkc" if self.is_free and now.memory.get("explicit", True) else scheme
            stepper = Stepper(discrete, now.state, scheme, dt and (t_end - now.t) / dt, rtol, now.peaks)
            stack.callback(stepper.destroy)
            for term in stepper.system.parts:  # before anything on disk is touched
                if count(comm, ~np.isfinite(term.rate(now.t, now.state))):
                    raise InputError(f"the {term.what} is not finite (NaN or infinity) at t = {now.t:g}")
            if resuming and not before:
                require_same_terms(discrete.ops, stepper.system.parts, self.names, now)
            holds_mass = self.problem.conserve_mass and not journey
            leg = Integration(self.names, stepper, now, self.timetable, holds_mass, recorder is not None, journey)
            leg.monitor, leg.recorder, leg.watch = self.monitor, recorder, self.watch
            leg.may_change_scheme = self.is_free
            probes = journey.notes.get("probes") if journey else None
            requests = self.requests | {"probes": probes or self.requests["probes"]}
            leg.observers = Observers(stepper.system, self.names, requests, now, leg.view()[1])
            if before:
                leg.progress, leg.frame_due = before.progress, before.frame_due
            elif recorder:
                (recorder.discard_later_frames if resuming else recorder.begin)()
            leg.run()
            return leg, stepper.statistics()

    def _renew(self, leg: Integration) -> None:
        now, journey = self.now, self.journey
        assert journey is not None and leg.observers is not None
        if at_probes := leg.observers.at_probes:  # they go with the material
            journey.notes["probes"] = journey.comm.bcast(at_probes(leg.view()[0].surface.points).tolist())
        (now.state, *now.past_states), transfer = journey.renew(
            now.t, [now.state, *now.past_states], now.t >= self.timetable.t_end
        )
        now.past_times = now.past_times[: len(now.past_states)]
        now.arrival = {name: transfer.data("", times) for name, times in now.arrival.items()}
        now.peaks[:, len(self.names) :] = 0
