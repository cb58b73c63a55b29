"""Telling the user how wrong the answer is: the estimate, and the warning about sharp fields."""

import json
import math

import numpy as np
import pytest
from known_answers import PROBLEMS, decay, front, heat, on_a_cube, scanned, scanned_torus
from support import plate, rbfloi, script

import rbfloi_par as rl


def error_of(result, exact):
    ops = rl.Operators(result.surface, 1)
    return ops.norm(result.fields["u"] - exact) / ops.norm(exact)


@pytest.mark.parametrize("name", [*PROBLEMS, "public scan"])
def test_the_estimate_is_within_a_factor_of_five(request, name, capsys):
    run, exact = PROBLEMS[name]() if name in PROBLEMS else scanned_torus(request.getfixturevalue("data"))
    result = run(estimate_error=True)
    error = error_of(result, exact)
    assert 1e-6 < error < 0.3
    assert error / 5 < result.errors["u"] < 5 * error
    log = capsys.readouterr().err
    assert "cannot see" not in log
    assert error > 0.01 or "too sharp" not in log


def test_the_estimate_leaves_the_result_and_its_files_alone(tmp_path):
    run, _ = decay(400)
    times = []
    plain = run()
    result = run(output=tmp_path, monitor=lambda t, fields: times.append(t), estimate_error=True)
    assert plain.errors == {} and 0 < result.errors["u"] < 0.1
    assert len(times) == result.summary["steps"] + 1
    assert np.array_equal(rl.load(tmp_path).fields["u"], result.surface.gather(result.fields["u"]))
    assert np.allclose(result.fields["u"], plain.fields["u"], atol=1e-4)


def test_a_resumed_run_is_judged_from_its_start(sphere, tmp_path):
    z = sphere.surface.points[:, 2]
    for t_end in (0.5, 0.55):
        result = rl.solve(
            rl.Equation(sphere, heat), {"u": z}, t_end, 0.05, "bdf1", tmp_path, resume=True, estimate_error=True
        )
    assert 0.2 < result.errors["u"] / error_of(result, np.exp(-1.1) * z) < 2


def test_each_field_has_its_own_error(sphere):
    z = sphere.surface.points[:, 2]
    problem = rl.Equation(sphere, lambda t, x, u, v, w: (rl.lap(u), rl.lap(v), 0 * w))
    errors = rl.solve(problem, {"u": z, "v": np.sin(12 * z), "w": 0}, 0.01, rtol=1e-7, estimate_error=True).errors
    assert errors["u"] < 1e-6 and errors["v"] > 1e-3 and errors["w"] == 0


def test_the_second_run_fits_on_the_fewest_nodes():
    assert 0 < decay(72, 5)[0](estimate_error=True).errors["u"] < 1


def test_it_says_what_it_cannot_see(capsys):
    on_a_cube(10)[0](estimate_error=True)
    assert "on the lowest rung" in capsys.readouterr().err
    ops = rl.Operators(rl.shapes.sphere(400))
    strands = rl.fibres(np.cross(ops.surface.points, [0, 0, 1]), 1, 1e-3)
    along = rl.Equation(ops, lambda t, x, u: rl.div(strands @ rl.grad(u)))
    rl.solve(along, {"u": lambda x: x[:, 0]}, 0.1, estimate_error=True)
    assert "100% of the nodes are on the lowest rung" in capsys.readouterr().err
    rl.solve(rl.Equation(rl.Operators(scanned(800, 0.08)), heat), {"u": lambda x: x[:, 0]}, 0.1, estimate_error=True)
    assert "same noisy points" in capsys.readouterr().err


def test_a_monitor_that_steers_the_run_leaves_no_estimate(sphere, capsys):
    gain = [1.0]
    problem = rl.Equation(sphere, lambda t, x, u: rl.lap(u) + gain[0])
    result = rl.solve(problem, {"u": 0}, 1, monitor=lambda t, _: gain.__setitem__(0, 1 + t), estimate_error=True)
    assert math.isnan(result.errors["u"]) and result.fields["u"].min() > 1
    assert "the monitor has changed the equation" in capsys.readouterr().err


def test_the_command_has_a_flag_for_it(tmp_path):
    words = "run", "heat", "--surface", "sphere", "--nodes", 500, "--estimate-error", "--output", tmp_path
    assert "estimated relative error: u" in rbfloi(2, *words)
    assert 0 < json.loads((tmp_path / "summary.json").read_text())["errors"]["u"] < 0.1


def test_ranks_agree_on_the_estimate_and_the_warning():
    source = """
        ops = rl.Operators(rl.shapes.hemisphere(600))
        problem = rl.Equation(ops, lambda t, x, u: 2e-4 * rl.lap(u) + u * (1 - u) * (u - 0.2))
        first = {"u": lambda x: np.exp(-6 * (x[:, 0] - 1) ** 2)}
        result = rl.solve(problem, first, 60, dt=0.5, estimate_error=True)
        if comm.rank == 0:
            print(f"found {result.errors['u']:.4f}")
    """
    one, three = ([line for line in script(n, source).splitlines() if line[:5] in ("found", "warni")] for n in (1, 3))
    assert one == three and len(one) == 2


@pytest.mark.parametrize(
    ("sharpness", "threshold", "degree", "is_step"),
    [(5.0, 0.3, 4, False), (4.0, 0.42, 4, True), (9, 0.42, 4, True), (3.2, 0.42, 1, False), (5.3, 0.42, 6, False)],
)
def test_a_front_that_is_a_tenth_too_slow_draws_one_warning(sharpness, threshold, degree, is_step, capsys):
    run, exact = front(sharpness, threshold, degree=degree, is_step=is_step)
    result = run()
    reached, right = (np.arccos(1 - 2 * u.mean()) - 1.1 for u in (result.fields["u"], exact))
    assert abs(reached / right - 1) > 0.1
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "too sharp" in line]
    point = np.array(warning.split("near (")[1].split(")")[0].split(","), float)
    assert 1.0 < np.arccos(point[2]) < 1.1 + reached + 0.15
    # At the spacing that it names, the same front is within 1%.
    ratio = float(warning.split("about ")[1].split()[0]) / result.surface.spacing
    run, exact = front(min(sharpness, 5) * ratio, threshold, degree=max(degree, 4))
    reached, right = (np.arccos(1 - 2 * u.mean()) - 1.1 for u in (run().fields["u"], exact))
    assert abs(reached / right - 1) < 0.01 and ratio > 0.25


def quiet_runs():
    def on_sphere(rates, first, t_end):
        return rl.solve(rl.Equation(rl.Operators(rl.shapes.sphere(1500)), rates), first, t_end)

    def on_square(rates, boundary):
        points, triangles = plate(31)
        ops = rl.Operators(rl.Surface(points, triangles=triangles))
        return rl.solve(rl.Equation(ops, rates, boundary=boundary), {"u": 0}, 1)

    def step(x):
        return 1.0 * (x[:, 2] > 0.3)

    def noise(x):
        return np.random.default_rng(0).normal(size=len(x))

    def pulse(t, x, u):
        return 0.01 * rl.lap(u) + (t < 0.01) * (x[:, 0] > 0.5)

    def scar(t, x, u):
        return rl.div((abs(x[:, 2] - 0.3) > 0.15) * rl.grad(u))

    def layers(t, x, u):
        return rl.div(np.where(x[:, 0] > 0.5, 1, 100) * rl.grad(u))

    def pattern():
        model = rl.models.gray_scott(rl.Operators(rl.shapes.sphere(2500)))
        return rl.solve(model.problem, model.initial, model.t_end, rtol=model.rtol)

    sides = [rl.Dirichlet(1, lambda x: x[:, 0] < 1e-9), rl.Flux(-5, lambda x: x[:, 0] > 1 - 1e-9)]
    return {
        "a step that spreads": lambda: on_sphere(heat, {"u": step}, 0.05),
        "a step that has hardly begun to": lambda: on_sphere(heat, {"u": step}, 1e-4),
        "noise that dies away": lambda: on_sphere(heat, {"u": noise}, 30),
        "a sharp pulse": lambda: on_sphere(pulse, {"u": 0}, 20),
        "a field that does not diffuse": lambda: on_sphere(lambda t, x, u, v: (rl.lap(u), -v), {"u": 1, "v": noise}, 1),
        "a scar": lambda: on_sphere(scar, {"u": step}, 1),
        "a jump in the coefficient": lambda: on_square(layers, {"u": sides}),
        "a front from a step": lambda: front(2.0, is_step=True)[0](),
        "a front within 1%": lambda: front(2.6, 0.42)[0](),
        "a pattern": pattern,
    }


@pytest.mark.parametrize("name", quiet_runs())
def test_no_warning_where_nothing_is_wrong(name, capsys):
    assert np.isfinite(quiet_runs()[name]().fields["u"]).all()
    assert "too sharp" not in capsys.readouterr().err


def test_a_carried_jump_draws_the_warning(sphere, capsys):
    problem = rl.Advection(sphere, lambda t, x: np.cross([1.0, 0, 0], x))
    rl.solve(problem, {"c": lambda x: 1.0 * (x[:, 2] > 0.5)}, 0.3)
    assert "'c' is too sharp" in capsys.readouterr().err
