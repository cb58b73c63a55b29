"""`solve`: a time-dependent problem from initial data to its result."""

import contextlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._errors import InputError, Stopped, non_negative, positive
from .._types import Array
from ..equations.problem import Problem, field_names
from ..parallel.indices import check_unknowns
from ..parallel.phases import format_report, phase, take_report
from ..parallel.world import count, say, together
from ..surface import Surface
from .integration import Integration
from .options import option
from .recorder import Recorder, Snapshot, probe
from .stepper import SCHEMES, Stepper
from .watch import Watch

FRAMES = 20


@dataclass
class Result:
    """The state at time `t`, as local arrays; and a `summary` of steps, solvers, mass drift, time and memory."""

    t: float
    fields: dict[str, Array] = field(repr=False)
    surface: Surface
    summary: dict[str, Any] = field(repr=False)

    def plot(self, name: str, path: str | os.PathLike[str], **style: Any) -> None:
        """Save a picture of one field; see `Surface.plot`."""
        if name not in self.fields:
            raise InputError(f"there is no field {name!r}, only {list(self.fields)}")
        style = {"label": name, "title": f"t = {self.t:g}", **style}
        self.surface.plot(self.fields[name], path, **style)


def solve(
    problem: Problem,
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
) -> Result:
    """Advance `problem` from t = 0 to `t_end`. `initial` maps each field to a number, a local array or f(x).

    A given `dt` is fixed; otherwise the step is chosen to keep its error within `rtol`. `scheme` is "arkimex" (the
    default), "rk4" (the default for `Advection`), "bdf1" to "bdf4" or "sbdf1" to "sbdf4".
    `monitor(t, fields)` is called at the start and after every step.

    With `output`, a frame is saved every `save_every` units of t, and a checkpoint every `checkpoint_every`
    seconds. SIGTERM, SIGUSR1 or nearing `wall_time` seconds write one too, and raise `Stopped`. `resume` goes on
    from the checkpoint, on any number of ranks, or starts afresh if there is none yet.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a problem such as ReactionDiffusion, not {type(problem).__name__}")
    ops, surface, comm = problem.ops, problem.ops.surface, problem.ops.surface.comm
    scheme = problem.default_scheme if scheme is None else scheme
    with together(comm):
        t_end, dt = _checked_times(t_end, dt, save_every, checkpoint_every, wall_time)
        if scheme not in SCHEMES:
            raise InputError(f"unknown scheme {scheme!r}; choose from {', '.join(SCHEMES)}")
        if not positive("rtol", rtol) < 1:
            raise InputError(f"rtol must be below 1, not {rtol}")
        if output is None and (resume or wall_time):
            raise InputError("resume and wall_time need an output directory, for the checkpoint")
        names = problem._fields(field_names("initial", initial))
        if set(initial) != set(names):
            raise InputError(f"initial must give exactly the fields {names}, not {list(initial)}")
    check_unknowns(len(names) * surface.size)
    now = Snapshot(0.0, np.array([surface._field(f"the initial {name!r}", initial[name]) for name in names]))
    parameters = {
        "model": {"equation": type(problem).__name__, **problem._labels, **problem._description()},
        "operators": ops._parameters(),
        "stepping": {"scheme": option("ts_type") or scheme},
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
    resuming = recorder is not None and recorder.can_resume(resume, overwrite)
    if recorder and resuming:
        now = recorder.read_checkpoint()
        if now.t > t_end * (1 + 1e-12):
            raise InputError(f"cannot resume: the checkpoint is at t = {now.t:g}, past t_end = {t_end:g}")
    if resume:
        say(comm, f"resuming at t = {now.t:g}" if resuming else f"no checkpoint in {output} yet: starting at t = 0")
    now.save_every = save_every or now.save_every or t_end / FRAMES

    with phase("time stepping"), np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        terms = problem._terms(names, t_end)
        stepper = Stepper(ops, terms, now.state, scheme, dt and (t_end - now.t) / dt, rtol)
        stack.callback(stepper.destroy)
        integration = Integration(problem, names, stepper, now, t_end)
        _check_equation(integration, resuming)
        if dt and now.past_times and not 0.5 < dt / (now.t - now.past_times[0]) < 2:
            now.past_times, now.past_states = [], []  # a history at a very different step is worse than none
        now.dt = dt or (now.dt if now.step else integration.first_step())
        integration.monitor, integration.recorder = monitor, recorder
        if recorder:
            integration.watch = Watch(comm, checkpoint_every, wall_time)
            stack.enter_context(integration.watch.catching_signals())
            (recorder.discard_later_frames if resuming else recorder.begin)()
        try:
            integration.run()
        except Stopped:
            stack.close()
            say(comm, format_report(take_report(comm)))
            raise
        summary = {"t": now.t, "scheme": stepper.name, **stepper.statistics(), "mass_drift": integration.mass_drift()}
    summary |= {"ranks": comm.size, "phases": take_report(comm)}
    _report(surface, summary)
    return Result(now.t, dict(zip(names, now.state, strict=True)), surface, summary)


def _checked_times(
    t_end: Any, dt: Any, save_every: Any, checkpoint_every: Any, wall_time: Any
) -> tuple[float, float | None]:
    t_end = positive("t_end", float(option("ts_max_time") or 0) or t_end)
    dt = float(option("ts_time_step") or option("ts_dt") or 0) or dt
    non_negative("checkpoint_every", checkpoint_every)
    for name, value in (("dt", dt), ("save_every", save_every), ("wall_time", wall_time)):
        if value is not None:
            positive(name, value)
    if dt is not None and t_end / dt > 2**31 - 2:
        raise InputError(f"dt = {dt:g} would take {t_end / dt:.1e} steps to reach t_end = {t_end:g}")
    return t_end, dt and float(dt)


def _check_equation(integration: Integration, resuming: bool) -> None:
    """Before anything on disk is touched: the terms can be evaluated, and are those of the checkpoint."""
    now, terms = integration.now, integration.system.terms
    for term in terms:
        if count(integration.comm, ~np.isfinite(term.rate(now.t, now.state))):
            raise InputError(f"the {term.what} is not finite (NaN or infinity) at t = {now.t:g}")
    if resuming:
        then, present = np.array(now.probe), np.array(probe(integration.ops, terms, now.t, now.state))
        if then.shape != present.shape:
            raise InputError("cannot resume: the model changed: a term was added or removed")
        for row in np.flatnonzero((abs(then - present) > 1e-6 * present[:, 1:]).any(axis=1)) if len(then) else ():
            term, name = terms[row // len(now.state)], integration.names[row % len(now.state)]
            raise InputError(f"cannot resume: the model changed: the {term.what} of {name!r} differs")


def _report(surface: Surface, summary: dict[str, Any]) -> None:
    line = f"{summary['steps']} steps of {summary['scheme']} ({summary['rejected_steps']} rejected)"
    if solves := summary["linear_solves"]:
        line += f"; {solves} linear solves ({summary['linear_solver']})"
        line += f", {summary['linear_iterations'] / solves:.1f} iterations each"
    drift = ", ".join(f"{name} {value:+.1e}" for name, value in summary["mass_drift"].items())
    say(surface.comm, f"{line}\nmass drift: {drift}\n{format_report(summary['phases'])}")
