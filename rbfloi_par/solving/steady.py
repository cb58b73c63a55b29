"""`solve_steady`: the state at which all rates vanish."""

from collections.abc import Mapping
from typing import Any

from .._errors import InputError, SolverError, finite, positive
from .._types import Array
from ..algebraic.steady import SteadyState
from ..forms.system import System
from ..forms.term import Request
from ..linear.options import given_options, hidden
from ..operators.operators import degree_shares
from ..operators.place import Place
from ..parallel.phases import take_report
from ..parallel.world import release_dropped, say
from ..terms.equation import Equation
from ..timestepping.loop import TimeLoop
from ..timestepping.options import Settings
from ..timestepping.run import Event, Run, Snapshot
from ..timestepping.stiffness import StiffnessSwitching
from .estimate import estimated_errors
from .result import Result
from .transient import initial_fields, solving

MOST_PSEUDO_STEPS = 500  # in one stretch of time


def solve_steady(
    problem: Equation, initial: Mapping[str, Any], *, t: float = 0.0, rtol: float = 1e-9, estimate_error: bool = False
) -> Result:
    """The state at which all rates vanish at time `t`, by Newton's method from the first guess `initial`.

    Whatever the equation conserves keeps its value in the guess. If Newton's method fails, or would not keep it, the
    equation is followed in time for a while first. `estimate_error` fills the result's `errors`, by solving again at a
    higher degree.
    """
    names, fields = initial_fields(problem, initial)
    if problem.motion is not None:
        raise InputError("solve_steady needs a surface at rest: leave the motion out, or use solve")
    comm = problem.ops.surface.comm
    request = Request(names, (finite("t", t), t), is_steady=True)
    with solving(comm, "solving"):
        system, state, summary = _steady(problem, request, fields.ravel(), positive("rtol", rtol))
        degrees = system.degrees(t, state)
    in_time = f" and {summary['pseudo_steps']} steps in pseudo-time" if summary["pseudo_steps"] else ""
    say(comm, f"steady after {summary['newton_steps']} Newton steps{in_time}")
    summary |= {"degree_shares": {kind: degree_shares(comm, values) for kind, values in degrees.items()}}
    summary |= {"ranks": comm.size, "phases": take_report(comm)}
    result = Result.of(system, t, names, state, summary)

    def finer_run(other: Equation) -> tuple[Place, Array]:
        found = _steady(other, request, state.copy(), max(rtol / 10, min(rtol, 1e-9)))[1]
        return other.ops, system.layout.table(found)

    if estimate_error:
        result.errors = estimated_errors(problem, problem.place, result, degrees, finer_run)
    return result


def _steady(problem: Equation, request: Request, guess: Array, rtol: float) -> tuple[System, Array, dict[str, Any]]:
    t = request.span[0]
    system = problem.discretise(request, guess)
    system.impose(t, guess)
    steady = SteadyState(system, t, rtol)
    try:
        state = steady.solve(guess, lambda *arguments: _evolve(system, *arguments))
        summary = {"newton_steps": steady.newton.steps, "pseudo_steps": steady.pseudo_steps}
        summary |= steady.newton.linear.preconditioner.solvers.statistics()
    finally:
        steady.newton.destroy()
        system.close()
    release_dropped(system.comm)
    return system, state, summary


class _StepLimit(Event):
    def after_step(self, run: Run) -> None:
        if run.now.step > MOST_PSEUDO_STEPS:
            raise SolverError("the solution does not settle")


def _evolve(system: System, state: Array, duration: float, rtol: float) -> tuple[Array, int]:
    """The system's own time stands still."""
    now = Snapshot(0.0, state.copy(), 0.0)
    events = [StiffnessSwitching(), _StepLimit()]
    with hidden(given_options("ts_")):
        TimeLoop(Run(now, system, Settings(0.0, duration, "arkimex", rtol, is_stiff=True), events)).integrate()
    return now.state, now.step
