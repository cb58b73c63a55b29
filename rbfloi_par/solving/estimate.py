"""The error of a result, as its distance from that of a more accurate run.

A user's function may hold local arrays, so the second run is on the same nodes.
"""

import math
from collections.abc import Callable

import numpy as np

from .._errors import InputError, SolverError
from .._types import Array
from ..io.rows import by_name, names_of_rows
from ..operators.operators import Operators
from ..operators.place import Place
from ..parallel.phases import take_report
from ..parallel.world import count, quietly, say
from ..surface.advice import noise_fault
from ..terms.equation import Equation
from .result import Result

UNSEEN = 0.2  # the share of nodes on linear elements in both runs, from which their error may be the larger part
AT_RIM = 0.4  # the same share for nodes within two spacings of a rim


def estimated_errors(
    problem: Equation,
    ops: Place,
    result: Result,
    degrees: dict[str, Array],
    run: Callable[[Equation], tuple[Place, Array]],
) -> dict[str, float]:
    """`ops` and `degrees` are the result's. `run` solves another problem, and gives its last operators and fields."""
    comm = ops.surface.comm
    say(comm, "estimating the error by a second run")
    try:
        with quietly(), np.errstate(all="ignore"):
            other, fields = run(problem.refined())
            if problem.motion is not None and isinstance(other, Operators):
                fields = other.interpolate(fields.T, ops.surface.points).T
    except (SolverError, InputError) as error:  # the result itself must not be lost
        say(comm, f"warning: there is no estimate of the error, because its run failed: {error}")
        return dict.fromkeys(result.fields, math.nan)
    finally:
        result.summary["estimate_phases"] = take_report(comm)
    names = names_of_rows(result.fields)
    errors = {}
    for (name, values), better in zip(result.fields.items(), by_name(names, fields).values(), strict=True):
        norm = problem.ops.norm if result.interior and name not in result.inner_names else ops.norm
        better = better[: len(values)]
        errors[name] = norm(values - better) / (norm(better) or norm(values) or 1.0)
    say(comm, f"estimated relative error: {errors_text(errors)}")
    _warn_of_unseen_errors(problem, degrees)
    return errors


def errors_text(errors: dict[str, float]) -> str:
    return ", ".join(f"{name} {error:.1e}" for name, error in errors.items())


def _warn_of_unseen_errors(problem: Equation, degrees: dict[str, Array]) -> None:
    ops = problem.ops
    comm = ops.surface.comm
    mesh = ops.surface.mesh
    lowest = list(degrees.values())
    if ops.settings["degree"] == 1 or ops.settings.get("symmetric"):
        lowest = [problem.refined().ops.degrees]
    share = max((count(comm, values == 1) / count(comm, values > 0) for values in lowest), default=0.0)
    if share > UNSEEN:
        say(
            comm,
            f"warning: {share:.0%} of the nodes are on the lowest rung, linear elements, in both runs. The estimate "
            "cannot see their error: compare with a run on more nodes",
        )
    elif (share := count(comm, mesh.within(mesh.boundary, 1)) / ops.surface.size) > AT_RIM:
        say(
            comm,
            f"warning: {share:.0%} of the nodes are beside a rim, where both runs err alike. The estimate may be ten "
            "times too low: compare with a run on more nodes",
        )
    elif noise_fault(ops.surface):
        say(
            comm, "warning: both runs have the same noisy points, so the estimate leaves out the error that those cause"
        )
