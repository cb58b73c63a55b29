"""`solve`: a time-dependent problem from initial data to its result."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._errors import InputError, Stopped, finite, non_negative, positive
from .._types import Array
from ..equations.equation import Equation
from ..equations.problem import field_names
from ..io.results import probe_table
from ..linear.options import option
from ..motion.journey import Journey
from ..motion.movie import Movie
from ..parallel.indices import check_unknowns
from ..parallel.phases import format_report, phase, take_report
from ..parallel.world import say, together
from ..surface import Surface
from ..surface.surface import local_field
from .legs import Legs
from .observers import checked_requests
from .pacing import Timetable
from .recorder import Recorder, Snapshot, differing_rows, fingerprint
from .stepper import SCHEMES
from .watch import Watch

FRAMES = 20


@dataclass
class Result:
    """The state at time `t`, as local arrays; and a `summary` of steps, solvers, mass drift, time and memory.

    `probes` and `arrival` hold what `solve` was asked to note.
    """

    t: float
    fields: dict[str, Array] = field(repr=False)
    surface: Surface
    summary: dict[str, Any] = field(repr=False)
    probes: dict[str, Array] = field(repr=False, default_factory=dict)
    arrival: dict[str, Array] = field(repr=False, default_factory=dict)

    def plot(self, name: str, path: str | os.PathLike[str], **style: Any) -> None:
        """Save a picture of one field; see `Surface.plot`."""
        if name not in self.fields:
            raise InputError(f"there is no field {name!r}, only {list(self.fields)}")
        style = {"label": name, "title": f"t = {self.t:g}", **style}
        self.surface.plot(self.fields[name], path, **style)


def solve(
    problem: Equation,
    initial: Mapping[str, Any],
    t_end: float,
    dt: float | None = None,
    scheme: str | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    rtol: float = 1e-5,
    save_every: float | None = None,
    monitor: Callable[[float, dict[str, Array]], Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float = 600.0,
    wall_time: float | None = None,
    t_start: float = 0.0,
    stops: Iterable[float] = (),
    max_step: float | None = None,
    probes: Any = None,
    arrival: Mapping[str, float] | None = None,
) -> Result:
    """Advance `problem` from `t_start` to `t_end`. `initial` maps each field to a number, a local array or f(x).

    A given `dt` is fixed; otherwise the step is chosen to keep its error within `rtol`. `scheme` is "arkimex" (the
    default), "rk4" (the default for `Advection`), "bdf1" to "bdf4" (the default on a moving surface), "sbdf1" to
    "sbdf4", "rkc" or "semi-lagrangian". From `rtol` = 1e-4 up, the default gives way to "rkc" while that is cheaper.
    `monitor(t, fields)` is called at the start and after every step. Steps land on the `stops` and start afresh
    there, and are at most `max_step` long. After each, the fields are noted at the points `probes`, and the time at
    which each node first rises through a field's level in `arrival`.

    With `output`, a frame is saved every `save_every` units of t, and a checkpoint every `checkpoint_every`
    seconds. SIGTERM, SIGUSR1 or nearing `wall_time` seconds write one too, and raise `Stopped`. `resume` goes on
    from the checkpoint, on any number of ranks, or starts afresh if there is none yet.
    """
    names, state = initial_state(problem, initial)
    ops, surface, comm = problem.ops, problem.ops.surface, problem.ops.surface.comm
    is_free, scheme = scheme is None, problem.default_scheme if scheme is None else scheme
    movie = problem.motion if isinstance(problem.motion, Movie) else None
    with together(comm):
        timetable, dt = _checked_times(finite("t_start", t_start), t_end, dt, stops, max_step)
        if movie:
            movie.interval(timetable.t_end)
            timetable.stops += movie.times
        _check_settings(scheme, rtol, save_every, checkpoint_every, wall_time)
        if output is None and (resume or wall_time):
            raise InputError("resume and wall_time need an output directory, for the checkpoint")
    t_end, requests = timetable.t_end, checked_requests(ops, names, probes, arrival)
    now = Snapshot(
        float(t_start), state, t_start=float(t_start), peaks=np.zeros((2, len(names))), initial=fingerprint(ops, state)
    )
    journey = None if problem.motion is None else Journey(problem, names, now.t, state)
    if journey:
        now.state, now.peaks = journey.state_of(state), np.zeros((2, len(names) + 3))
    parameters = {
        "model": {"equation": type(problem).__name__, **problem.description} | ({"moves": True} if journey else {}),
        "operators": ops.settings,
        "stepping": {"scheme": option("ts_type") or scheme},
        "observers": requests,
        "run": {
            "t_end": t_end,
            "dt": dt,
            "rtol": rtol,
            "nodes": surface.size,
            "ranks": comm.size,
            "version": __version__,
        },
    }
    recorder = None if output is None else Recorder(ops, Path(output), names, parameters)
    if recorder:
        recorder.journey = journey
    resuming = recorder is not None and recorder.can_resume(resume, overwrite)
    if recorder and resuming:
        now = _resumed(recorder, now, t_end)
    elif resume:
        say(comm, f"no checkpoint in {output} yet: starting at t = {now.t:g}")
    now.save_every = save_every or now.save_every or (t_end - now.t_start) / FRAMES
    if dt and now.past_times and not 0.5 < dt / (now.t - now.past_times[0]) < 2:
        now.past_times, now.past_states = [], []  # a history at a very different step is worse than none
    now.dt = dt or (now.dt if now.step else 0.0)

    legs = Legs(problem, names, now, timetable, (scheme, dt, rtol), requests, is_free and not dt)
    legs.journey, legs.recorder, legs.monitor = journey, recorder, monitor
    legs.watch = Watch(comm, checkpoint_every, wall_time) if recorder else None
    try:
        with phase("time stepping"), np.errstate(all="ignore"):
            summary, fields = legs.run(resuming)
    except Stopped:
        say(comm, format_report(take_report(comm)))
        raise
    summary |= {"ranks": comm.size, "phases": take_report(comm)}
    _report(surface, summary)
    surface = journey.ops.surface if journey else surface
    return Result(
        now.t, dict(zip(names, fields, strict=True)), surface, summary, probe_table(names, now.samples), now.arrival
    )


def initial_state(problem: Equation, initial: Mapping[str, Any]) -> tuple[list[str], Array]:
    """The fields' names in order, and their values."""
    if not isinstance(problem, Equation):
        raise InputError(f"solve needs a problem such as Equation or ReactionDiffusion, not {type(problem).__name__}")
    surface = problem.ops.surface
    with together(surface.comm):
        names = problem.field_names(field_names("initial", initial))
        if set(initial) != set(names):
            raise InputError(f"initial must give exactly the fields {names}, not {list(initial)}")
        if unknown := sorted({placed.name for placed in problem.conditions} - set(names), key=str):
            raise InputError(f"boundary names {unknown}, but the fields are {names}")
    check_unknowns(len(names) * surface.size)
    return names, np.array([local_field(surface, f"the initial {name!r}", initial[name]) for name in names])


def _checked_times(t_start: float, t_end: Any, dt: Any, stops: Any, max_step: Any) -> tuple[Timetable, float | None]:
    t_end = (finite if t_start else positive)("t_end", float(option("ts_max_time") or 0) or t_end)
    if t_end <= t_start:
        raise InputError(f"t_end = {t_end:g} must come after t_start = {t_start:g}")
    longest = math.inf if max_step in (None, math.inf) else positive("max_step", max_step)
    if (dt := float(option("ts_time_step") or option("ts_dt") or 0) or dt) is not None:
        dt = min(positive("dt", dt), longest)
    if (steps := (t_end - t_start) / (dt or longest)) > 2**31 - 2:
        raise InputError(f"dt = {dt or longest:g} would take {steps:.1e} steps to reach t_end = {t_end:g}")
    listed = stops if isinstance(stops, Iterable) else [] if stops is None else [stops]
    return Timetable(t_end, [finite("each of the stops", stop) for stop in listed], longest), dt


def _check_settings(scheme: str, rtol: Any, save_every: Any, checkpoint_every: Any, wall_time: Any) -> None:
    if scheme not in SCHEMES:
        raise InputError(f"unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
    if not positive("rtol", rtol) < 1:
        raise InputError(f"rtol must be below 1, not {rtol}")
    non_negative("checkpoint_every", checkpoint_every)
    for name, value in (("save_every", save_every), ("wall_time", wall_time)):
        if value is not None:
            positive(name, value)


def _resumed(recorder: Recorder, fresh: Snapshot, t_end: float) -> Snapshot:
    now = recorder.read_checkpoint()
    if now.t > t_end + 1e-12 * abs(t_end):
        raise InputError(f"cannot resume: the checkpoint is at t = {now.t:g}, past t_end = {t_end:g}")
    if now.t < fresh.t_start:
        raise InputError(f"cannot resume: the checkpoint is at t = {now.t:g}, before t_start = {fresh.t_start:g}")
    say(recorder.comm, f"resuming at t = {now.t:g}")
    now.initial = now.initial or fingerprint(recorder.ops, recorder.first_frame())
    if changed := [recorder.names[row] for row in differing_rows(now.initial, fresh.initial)]:
        say(
            recorder.comm,
            f"warning: the initial data of {changed} is not that of the stored run, which goes on without it; pass "
            "overwrite=True in place of resume to start afresh",
        )
    return now


def _report(surface: Surface, summary: dict[str, Any]) -> None:
    line = f"{summary['steps']} steps of {summary['scheme']} ({summary['rejected_steps']} rejected)"
    if solves := summary["linear_solves"]:
        line += f"; {solves} linear solves ({summary['linear_solver']})"
        line += f", {summary['linear_iterations'] / solves:.1f} iterations each"
    drift = ", ".join(f"{name} {value:+.1e}" for name, value in summary["mass_drift"].items())
    say(surface.comm, f"{line}\nmass drift: {drift}\n{format_report(summary['phases'])}")
