"""`solve`: a time-dependent problem from initial data to its result."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._errors import InputError, SolverError, Stopped, finite, non_negative, positive
from .._release import release
from .._types import Array
from ..algebraic.hodge import without_divergence
from ..forms.term import Request
from ..io.results import beats_in, probe_table
from ..io.rows import distinct, place_of
from ..linear.options import given_options, hidden, mark_unread, option, unread
from ..motion.movie import Movie
from ..motion.remeshing import Remeshing
from ..operators.operators import degree_shares, shares_text
from ..operators.place import Place
from ..output.beats import BeatTimes
from ..output.checkpoints import Checkpoints
from ..output.frames import Frames
from ..output.observers import Arrival, Monitor, Probes, checked_requests
from ..output.progress import Progress
from ..output.recorder import Recorder
from ..output.resuming import StoredRun
from ..output.signals import CheckpointTimer, Interrupt
from ..output.signature import Signer
from ..parallel.phases import format_report, phase, take_report
from ..parallel.world import Comm, count, say, together
from ..terms.equation import Equation, functions_among
from ..terms.incompressibility import PRESSURE
from ..timestepping.checks import Mass, NoiseCheck
from ..timestepping.choice import SchemeChoice
from ..timestepping.discontinuities import Discontinuities
from ..timestepping.loop import TimeLoop
from ..timestepping.options import OF_THE_LOOP, Settings, checked_settings
from ..timestepping.run import Event, Run, Snapshot
from ..timestepping.schemes import petsc_type
from ..timestepping.sharpness import SharpnessCheck
from ..timestepping.stiffness import SLACK, StiffnessSwitching
from .estimate import estimated_errors
from .result import Result

_OPTIONS = ("ts_", "snes_", "ksp_", "pc_", "outer_", "start_")
SHORTER, TIGHTER = 1.4, 4.0  # the steps and the tolerance of the run that estimates the error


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
    estimate_error: bool = False,
) -> Result:
    """Advance `problem` from `t_start` to `t_end`. `initial` maps each field to a number, a local array or f(x).

    A given `dt` is fixed; otherwise the step is chosen to keep its error within `rtol`. `scheme` is "arkimex",
    "rk4" (the default for `Advection`), "bdf1" to "bdf4" (the default on a moving surface), "sbdf1" to "sbdf4", "rkc",
    "exponential" (the default for `Monodomain`) or "semi-lagrangian". Otherwise the run takes whichever is the cheapest
    as it goes.
    `monitor(t, fields)` is called at the start and after every step. Steps land on the `stops` and start afresh
    there, and are at most `max_step` long. After each, the fields are noted at the points `probes`, and the time at
    which each node first rises through a field's level in `arrival`.

    With `output`, a frame is saved every `save_every` units of t, and a checkpoint every `checkpoint_every`
    seconds. SIGTERM, SIGUSR1 or nearing `wall_time` seconds write one too, and raise `Stopped`. An interrupt writes
    one, and raises `KeyboardInterrupt`. `resume` goes on from the checkpoint, on any number of ranks, or starts afresh
    if there is none yet. It refuses a checkpoint of another run. Only one job at a time may use an output.

    `estimate_error` fills the result's `errors`, by a second run at a higher degree and with shorter steps.
    """
    names, fields = initial_fields(problem, initial)
    comm = problem.ops.surface.comm
    with solving(comm, "time stepping"), contextlib.ExitStack() as stack:
        with together(comm):
            settings = checked_settings(
                t_start, t_end, dt, problem.default_scheme if scheme is None else scheme, rtol, max_step
            )
            settings = replace(settings, is_stiff=problem.stiff)
            own_scheme = None if petsc_type(settings.scheme) else settings.scheme
            stops = _checked_stops(problem, stops, settings.t_end)
            _check_output(output, resume, save_every, checkpoint_every, wall_time)
        requests = checked_requests(problem.ops, names, probes, arrival)
        span = settings.t_start, settings.t_end
        request = Request(names, span, own_scheme == "semi-lagrangian", own_scheme != "exponential", steps_in_time=True)
        remeshing, now = _beginning(problem, Request(names, span), fields)
        saved = problem.saved or distinct(names)
        scalars = [
            name for name in saved if names.count(name) == 1 and not (problem.incompressible and name == PRESSURE)
        ]
        may_choose = scheme is None
        first_rates = _rates_at(problem, span[0], request, fields) if estimate_error and monitor else None

        mass = Mass(problem.conserve_mass and not remeshing)
        events: list[Event] = [mass, NoiseCheck(), SharpnessCheck()]
        events += [Probes(requests["probes"])] if requests["probes"] else []
        events += [BeatTimes(*problem.beats)] if problem.beats else []  # it notes the slope that an arrival needs
        events += [Arrival(name, names.index(name), level) for name, level in requests["arrival"].items()]
        events += _stepping_events(remeshing, stops, may_choose, Monitor(monitor, names) if monitor else None)
        stored = None
        interrupt = Interrupt()
        if output is not None:
            parameters = _parameters(problem, names, settings, requests)
            recorder = Recorder(problem.ops, problem.place, Path(output), names, saved, parameters)
            timer = CheckpointTimer(comm, checkpoint_every, wall_time, interrupt)
            stack.enter_context(timer.catching_signals())
            stack.enter_context(recorder.claimed())
            signer = Signer(problem.stops, stops, problem.motion if isinstance(problem.motion, Movie) else None)
            checkpoints = Checkpoints(recorder, timer, remeshing, fields, signer)
            events += [Frames(recorder, save_every), checkpoints]
            if recorder.can_resume(resume, overwrite):
                stored = StoredRun(recorder, remeshing)
                now = _resumed(stored, settings, fields)
                checkpoints.notes = stored.notes
            elif resume:
                say(comm, f"no checkpoint in {output} yet: starting at t = {now.t:g}")
        elif comm.size == 1:  # several ranks would have to agree after every step
            events.append(interrupt)
        if settings.dt and (settings.is_fixed or not stored):
            now.dt = settings.dt

        request = replace(request, span=(now.t, max(settings.t_end, now.t)))
        system = remeshing.system if remeshing else problem.discretise(request, now.state, SLACK * bool(stored))
        stack.callback(system.close)
        if stored:
            stored.require_same_equation(system, now, signer)
        start = fields if estimate_error else None  # a large state is kept only for a second run
        del fields
        run = Run(now, system, settings, events)
        try:
            with interrupt.deferred() if output is not None or comm.size == 1 else contextlib.nullcontext():
                summary = TimeLoop(run).integrate()
        except Stopped:
            say(comm, format_report(take_report(comm)))
            raise
        except SolverError as error:
            _name_random_numbers(run)
            if output is None or not recorder.times:
                raise
            raise type(error)(f"{str(error).rstrip('.')}. Earlier output is kept in {output}.") from None
        drifts = zip(names, mass.drift(run), strict=True)
        summary["mass_drift"] = {name: drift for name, drift in drifts if name in scalars}
        degrees = run.system.degrees(now.t, now.state)
    summary |= {"resamplings": remeshing.notes["resamplings"]} if remeshing else {}
    summary |= {"degree_shares": {kind: degree_shares(comm, values) for kind, values in degrees.items()}}
    summary |= {"ranks": comm.size, "phases": take_report(comm)}
    _report(comm, summary)
    result = Result.of(run.system, now.t, names, now.state, summary)
    result.probes = probe_table(names, now.samples)
    result.arrival = now.arrival
    result.beats = beats_in(now.arrays)

    def finer_run(other: Equation) -> tuple[Place, Array]:
        assert start is not None
        if first_rates is not None and count(comm, first_rates != _rates_at(problem, span[0], request, start)):
            raise SolverError("the monitor has changed the equation, and is not called a second time")
        finer = _finer(settings, now)
        return _plain_run(other, replace(request, span=(finer.t_start, finer.t_end)), start, finer, stops, may_choose)

    if estimate_error:
        result.errors = estimated_errors(problem, run.system.ops, result, degrees, finer_run)
    return result


def _name_random_numbers(run: Run) -> None:
    """They may have set in within the step that failed, at a switch that their noise has hidden."""
    system = run.system
    now = run.now
    for term, fields in functions_among(system.terms, system.layout.table(now.state)):
        if term.is_spatial and np.isfinite(system.layout.largest(now.state)).all():
            term.require_repeatable(system.clamped(now.t + now.dt), fields)


def _stepping_events(
    remeshing: Remeshing | None, stops: list[float], may_choose: bool, monitor: Monitor | None = None
) -> list[Event]:
    """Those that may change the equation come before those that choose how to solve it."""
    choice = SchemeChoice() if may_choose else None
    events = remeshing, Discontinuities(stops), monitor, choice, StiffnessSwitching(), Progress()
    return [event for event in events if event]


def _beginning(problem: Equation, request: Request, fields: Array) -> tuple[Remeshing | None, Snapshot]:
    remeshing = None if problem.motion is None else Remeshing(problem, request, fields)
    state = remeshing.system.state_of(fields) if remeshing else fields.flatten()
    return remeshing, Snapshot(request.span[0], state, request.span[0])


def _rates_at(problem: Equation, t: float, request: Request, fields: Array) -> Array:
    """Of the user's functions alone."""
    system = problem.discretise(replace(request, span=(t, t), follows_paths=False), fields.ravel(), math.inf)
    return np.concatenate([term.fingerprint(t, fields)[0].ravel() for term in system.sources])


def _finer(settings: Settings, now: Snapshot) -> Settings:
    """For the run that has got this far. Its steps are shorter whatever has limited them."""
    shorter = SHORTER + 0.3 * settings.scheme.endswith("bdf1")  # whose error falls the slowest
    longest = now.memory.get("longest step", settings.max_step) / shorter
    dt = settings.dt / shorter if settings.dt else None
    rtol = settings.rtol if settings.is_fixed else max(settings.rtol / TIGHTER, 1e-13)
    return replace(settings, t_end=now.t, dt=dt, rtol=rtol, max_step=dt if dt and settings.is_fixed else longest)


def _plain_run(
    problem: Equation, request: Request, fields: Array, settings: Settings, stops: list[float], may_choose: bool
) -> tuple[Place, Array]:
    """With no output. Returns the last operators and fields."""
    remeshing, now = _beginning(problem, Request(request.names, request.span), fields)
    now.dt = settings.dt or 0.0
    events: list[Event] = [Mass(problem.conserve_mass and not remeshing), NoiseCheck()]
    events += _stepping_events(remeshing, stops, may_choose)
    run = Run(now, remeshing.system if remeshing else problem.discretise(request, now.state), settings, events)
    with hidden(given_options(*OF_THE_LOOP)), contextlib.closing(run.system):
        TimeLoop(run).integrate()
    return run.system.ops, run.system.view(now.t, now.state)[1]


def initial_fields(problem: Equation, initial: Mapping[str, Any]) -> tuple[list[str], Array]:
    if not isinstance(problem, Equation):
        raise InputError(f"solve needs a problem such as Equation or ReactionDiffusion, not {type(problem).__name__}")
    if problem.beats and problem.motion is not None:
        raise InputError("a Monodomain problem needs a surface at rest, not a movie or a motion")
    names, fields = problem.given_fields("initial", initial)
    if problem.incompressible and problem.incompressible not in problem.algebraic:
        rows = place_of(names, problem.incompressible)
        fields[rows] = without_divergence(problem.ops, problem.incompressible, fields[rows].T).T
    return names, fields


@contextlib.contextmanager
def solving(comm: Comm, name: str) -> Iterator[None]:
    """Trial steps may overflow. Afterwards, name PETSc's options for solvers that the run did not have."""
    mark_unread(*_OPTIONS)
    with phase(name), np.errstate(all="ignore"):
        yield
    if ignored := unread(*_OPTIONS):
        say(comm, f"warning: PETSc's option {', '.join(ignored)} had no effect: no solver in this run takes it")


def _checked_stops(problem: Equation, stops: Any, t_end: float) -> list[float]:
    listed = stops if isinstance(stops, Iterable) else [] if stops is None else [stops]
    times = [finite("each of the stops", stop) for stop in listed]
    times += problem.stops
    if isinstance(problem.motion, Movie):
        problem.motion.interval(t_end)
        times += problem.motion.times
    return times


def _check_output(output: Any, resume: bool, save_every: Any, checkpoint_every: Any, wall_time: Any) -> None:
    non_negative("checkpoint_every", checkpoint_every)
    for name, value in (("save_every", save_every), ("wall_time", wall_time)):
        if value is not None:
            positive(name, value)
    if output is None and (resume or wall_time):
        raise InputError("resume and wall_time need an output directory, for the checkpoint")


def _parameters(problem: Equation, names: list[str], settings: Settings, requests: dict[str, Any]) -> dict[str, Any]:
    """What a run's files say of it."""
    model = {"equation": type(problem).__name__, **problem.description}
    model |= {"moves": True} if problem.motion is not None else {}
    algebraic = problem.algebraic + (problem.interior.algebraic if problem.interior else [])
    model |= {"algebraic": sorted(set(algebraic))} if algebraic else {}
    if bulk := problem.bulk_surface:
        model["interior"] = bulk.interior.settings | {"fields": bulk.names(names)[1]}
    model |= {"incompressible": problem.incompressible} if problem.incompressible else {}
    surface = problem.ops.surface
    run = {"t_end": settings.t_end, "dt": settings.dt, "rtol": settings.rtol}
    run["max_step"] = settings.max_step if settings.max_step < 1e300 and not settings.is_fixed else None
    return {
        "model": model,
        "operators": problem.ops.settings,
        "stepping": {"scheme": option("ts_type") or settings.scheme},
        "observers": requests,
        "run": run | {"nodes": surface.size, "ranks": surface.comm.size, "version": __version__, "release": release()},
    }


def _resumed(stored: StoredRun, settings: Settings, initial: Array) -> Snapshot:
    stored.require_same_start(settings, initial)
    stored.require_same_end(settings)
    now = stored.snapshot()
    say(stored.comm, f"resuming at t = {now.t:g}")
    if settings.dt and now.past_times and not 0.5 < settings.dt / (now.t - now.past_times[0]) < 2:
        now.forget_past()  # a history at a very different step is worse than none
    now.dt = now.dt if now.step else 0.0
    return now


def _report(comm: Comm, summary: dict[str, Any]) -> None:
    line = f"{summary['steps']} steps of {summary['scheme']} ({summary['rejected_steps']} rejected)"
    if solves := summary["linear_solves"]:
        line += f"; {solves} linear solves ({summary['linear_solver']})"
        line += f", {summary['linear_iterations'] / solves:.1f} iterations each"
    drift = ", ".join(f"{name} {value:+.1e}" for name, value in summary["mass_drift"].items())
    line += "".join(f"\n{kind}: {shares_text(shares)}" for kind, shares in summary["degree_shares"].items())
    line += f"\nmass drift: {drift}" if drift else ""
    say(comm, f"{line}\n{format_report(summary['phases'])}")
