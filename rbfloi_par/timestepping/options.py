"""How a run steps: the arguments of `solve`, and PETSc's options for TS, which override them."""

import math
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, finite, non_negative, positive
from ..linear.options import given_options, option

FOR_FIXED_STEPS = 1e-8  # the tolerance, which then holds Newton's method alone
OF_THE_LOOP = ("ts_monitor", "ts_view", "ts_max_steps", "ts_run_steps", "ts_save_trajectory", "ts_trajectory_")
# Those that mean the same under every scheme. Any other is for a scheme of PETSc's own.
OF_THE_RUN = (
    *("ts_type", "ts_init_time", "ts_max_time", "ts_dt", "ts_time_step", "ts_exact_final_time", "ts_rtol", "ts_atol"),
    *("ts_max_reject", "ts_max_step_rejections", "ts_max_snes_failures", "ts_error_if_step_fails"),
)
OF_THE_CONTROLLER = tuple(f"ts_adapt_{name}" for name in ("type", "dt_min", "dt_max", "safety", "clip", "monitor"))
_REFUSED = ("ts_time_span", "ts_eval_times", "ts_event_", "ts_python_type", "ts_problem_type", "ts_use_splitrhs")


@dataclass(frozen=True)
class Settings:
    """`dt` is the fixed step, or under error control the first."""

    t_start: float
    t_end: float
    scheme: str
    rtol: float
    is_fixed: bool = False
    dt: float | None = None
    atol: float = 0.0
    min_step: float = 0.0
    max_step: float = math.inf
    safety: float = 0.85
    clip: tuple[float, ...] = (0.1, 10.0)  # the least and the largest ratio of one step to the last
    most_rejections: float = 40  # of one step
    most_failures: float = math.inf  # of Newton's method, in the run
    reports: bool = False
    is_stiff: bool = False  # by the user's hint


def _number(default: Any, *names: str) -> Any:
    for name in names:
        if (text := option(name)) is not None:
            try:
                return float(text)
            except ValueError:
                raise InputError(f"PETSc's option -{name} needs a number, not {text!r}") from None
    return default


def _limit(default: float, *names: str) -> float:
    """PETSc has a negative number, or a word, for no limit."""
    if "unlimited" in map(option, names):
        return math.inf
    return found if (found := _number(default, *names)) >= 0 else math.inf


def checked_settings(t_start: Any, t_end: Any, dt: Any, scheme: str, rtol: Any, max_step: Any) -> Settings:
    refused = given_options(*_REFUSED)
    if option("ts_exact_final_time") not in (None, "matchstep", "interpolate"):  # we land on it, which does for both
        refused.append("ts_exact_final_time")
    if option("ts_error_if_step_fails") in ("0", "false", "no", "off"):
        refused.append("ts_error_if_step_fails")
    if refused:
        raise InputError(f"solve cannot honour PETSc's option -{refused[0]} {option(refused[0])}")
    t_start = finite("t_start", _number(t_start, "ts_init_time"))
    t_end = (finite if t_start else positive)("t_end", _number(t_end, "ts_max_time"))
    if t_end <= t_start:
        raise InputError(f"t_end = {t_end:g} must come after t_start = {t_start:g}")
    max_step = math.inf if max_step in (None, math.inf) else positive("max_step", max_step)
    max_step = min(max_step, positive("-ts_adapt_dt_max", _number(1e300, "ts_adapt_dt_max")))
    if (dt := _number(dt, "ts_time_step", "ts_dt")) is not None:
        dt = min(positive("dt", dt), max_step)
    if (steps := (t_end - t_start) / (dt or max_step)) > 2**31 - 2:
        raise InputError(f"dt = {dt or max_step:g} would take {steps:.1e} steps to reach t_end = {t_end:g}")
    if not positive("rtol", rtol) < 1:
        raise InputError(f"rtol must be below 1, not {rtol}")
    is_fixed = option("ts_adapt_type") == "none" if option("ts_adapt_type") else dt is not None
    try:
        least, most = map(float, (option("ts_adapt_clip") or "0.1,10").split(","))
    except ValueError:
        raise InputError("PETSc's option -ts_adapt_clip needs two numbers, such as 0.1,10") from None
    return Settings(
        t_start,
        t_end,
        scheme,
        positive("-ts_rtol", _number(FOR_FIXED_STEPS if is_fixed else rtol, "ts_rtol")),
        is_fixed,
        dt,
        atol=non_negative("-ts_atol", _number(0.0, "ts_atol")),
        min_step=_number(0.0, "ts_adapt_dt_min"),
        max_step=max_step,
        safety=positive("-ts_adapt_safety", _number(Settings.safety, "ts_adapt_safety")),
        clip=(least, most),
        most_rejections=_limit(Settings.most_rejections, "ts_max_step_rejections", "ts_max_reject"),
        most_failures=_limit(math.inf, "ts_max_snes_failures"),
        reports=option("ts_adapt_monitor") is not None,
    )


def for_petsc_schemes() -> list[str]:
    """The options given that only a scheme of PETSc's own can honour."""
    names = [name for name in given_options("ts_") if not name.startswith(OF_THE_LOOP)]
    has_other_controller = option("ts_adapt_type") not in (None, "none", "basic")
    return [name for name in names if name not in OF_THE_RUN + OF_THE_CONTROLLER] + [
        "ts_adapt_type"
    ] * has_other_controller
