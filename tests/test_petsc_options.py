"""Each of PETSc's options is honoured, or refused by name."""

import numpy as np
import pytest
from support import script

import rbfloi_par as rl

EXACT = 1 / (1 + 9 * np.exp(-2))


@pytest.fixture
def logistic(sphere):
    """Runs to t = 2, and returns the largest error, the times of the steps, and the summary."""

    def run(**stepping):
        def rates(t, x, u, heat):
            return rl.lap(u) + u * (1 - u), 0.25 * rl.lap(heat)

        times, z = [], sphere.surface.points[:, 2]
        problem = rl.Equation(sphere, rates)
        result = rl.solve(problem, {"u": 0.1, "heat": z}, 2.0, monitor=lambda t, _: times.append(t), **stepping)
        errors = [result.fields["u"] - EXACT, result.fields["heat"] - np.exp(-1) * z]
        return np.abs(errors).max(), np.array(times), result.summary

    return run


@pytest.mark.parametrize(
    "options",
    [
        {"ts_exact_final_time": "interpolate"},
        {"ts_arkimex_fully_implicit": 1},
        {"ts_arkimex_type": "3"},
        {"ts_adapt_type": "dsp"},
        {"ts_type": "arkimex"},
        {"ts_type": "rosw"},
        {"ts_type": "bdf", "ts_bdf_order": 3, "ts_rtol": 1e-6},
        {"ts_type": "rk", "ts_rk_type": "3bs"},
        {"snes_rtol": 1e-10},
        {"snes_type": "ksponly"},
    ],
    ids=str,
)
def test_other_schemes_and_controllers_give_the_answer(logistic, petsc_options, capsys, options):
    petsc_options(**options)
    error, times, _ = logistic()
    assert error < 1e-4 and times[-1] == 2 and "had no effect" not in capsys.readouterr().err


@pytest.mark.parametrize("scheme", ["arkimex", "rk4", "bdf4", "sbdf2", "rkc"])
def test_the_controllers_options_reach_every_scheme(logistic, petsc_options, scheme):
    petsc_options(ts_adapt_dt_max=0.01, ts_adapt_clip="0.1,1.6", ts_max_time=0.5)
    steps = np.diff(logistic(scheme=scheme)[1])
    assert steps.max() <= 0.01 + 1e-12 and steps.sum() == pytest.approx(0.5)
    assert (steps[1:] / steps[:-1]).max() <= 1.6 + 1e-9


@pytest.mark.parametrize("scheme", ["arkimex", "bdf4"])
def test_tolerances_and_limits(logistic, petsc_options, scheme):
    usual = logistic(scheme=scheme)[2]["steps"]
    petsc_options(ts_adapt_safety=0.4)
    careful = logistic(scheme=scheme)[2]["steps"]
    petsc_options(ts_atol=0.01)
    assert careful > 1.3 * usual and logistic(scheme=scheme)[2]["steps"] < careful / 1.5
    petsc_options(ts_max_steps=3)
    assert len(logistic(scheme=scheme)[1]) == 4
    petsc_options(ts_atol=0, ts_rtol=1e-10, ts_adapt_dt_min=0.5)
    with pytest.raises(rl.SolverError, match="no step was short enough"):
        logistic(scheme=scheme)


def test_the_first_steps_of_a_multistep_scheme_have_options_of_their_own(logistic, petsc_options):
    usual = logistic(scheme="sbdf4", dt=0.05)[0]
    petsc_options(start_ts_type="beuler")
    assert usual < 1e-5 < 10 * usual + 1e-4 < logistic(scheme="sbdf4", dt=0.05)[0] < 1e-2


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        ({"ts_exact_final_time": "stepover"}, None),
        ({"ts_time_span": "0,1"}, None),
        ({"ts_adapt_dt_mxa": 0.1}, None),
        ({"ts_monitor_nothing": None}, None),
        ({"ts_rosw_type": "ra34pw2"}, None),
        ({"ts_adapt_type": "dsp"}, "bdf4"),
        ({"ts_arkimex_type": "3"}, "rkc"),
        ({"ts_rtol": "tight"}, None),
        ({"snes_rtoll": 0.1}, None),
        ({"snes_mf_operator": None}, None),
    ],
    ids=str,
)
def test_what_cannot_be_honoured_is_refused(logistic, petsc_options, options, scheme):
    petsc_options(**options)
    with pytest.raises(rl.InputError, match=f"-{next(iter(options))}"):
        logistic(scheme=scheme)


def test_an_option_for_a_solver_that_is_not_there_is_named(logistic, petsc_options, capsys):
    petsc_options(pc_type="lu")
    assert logistic()[2]["linear_solver"] == "preonly, lu" and "no effect" not in capsys.readouterr().err
    logistic(scheme="rkc")
    assert "-pc_type had no effect" in capsys.readouterr().err


def test_monitors_print_on_two_ranks():
    source = """
        problem = rl.Equation(rl.Operators(rl.shapes.sphere(200)), lambda t, x, u: rl.lap(u**2))
        rl.solve(problem, {"u": lambda x: 2 + x[:, 2]}, 0.2, 0.1)
    """
    output = script(2, source, "-ts_monitor", "-snes_monitor", "-outer_ksp_converged_reason", "-ts_view")
    assert all(text in output for text in ("2 TS dt 0.1 time 0.2", "SNES Function norm", "outer_", "scheme arkimex"))
    assert "no effect" not in output
