"""A surface coupled to its interior."""

import json

import numpy as np
import pytest
from balls import MODES, ball, bare_ball, decay, distance, exchange, mode, phosphorylation
from PIL import Image
from scipy.integrate import solve_ivp
from support import ROOT, launch, order, paraview, rbfloi, script

import rbfloi_par as rl
from rbfloi_par import div, grad, integral, lap
from rbfloi_par.forms.term import Request


def binding(m, c):
    return c * (0.067 + m**2 / (1 + m**2)) - m


def pinning(ops, interior, speed=1.0, diffusivity=10.0, algebraic=()):
    inside = rl.Equation(interior, lambda t, x, c: diffusivity * lap(c), algebraic=algebraic)
    return rl.Equation(
        ops, lambda t, x, m, c: (0.01 * lap(m) + speed * binding(m, c), -speed * binding(m, c)), interior=inside
    )


PATCH = {"m": lambda x: 0.7 + 0.5 * np.tanh(3 * x[:, 0]), "c": 2.0}


def total(ops, interior, fields):
    return ops.integrate(fields["m"]) + interior.integrate(fields["c"])


@pytest.mark.parametrize("degree", MODES)
def test_the_balls_modes_decay_at_fourth_order(degree):
    coarse, fine = (decay(*ball(nodes), degree, rtol=1e-7) for nodes in (400, 1500))
    assert max(fine) < 1e-4 and fine[0] < 3e-6
    assert order([coarse[1], fine[1]], (400, 1500)) > 4 and order([coarse[2], fine[2]], (400, 1500)) > 4


def test_no_flux_is_lost_in_the_gaps_of_a_random_cloud():
    points = np.random.default_rng(0).normal(size=(1500, 3))
    surface = rl.Surface(points / np.linalg.norm(points, axis=1)[:, None])
    interior = rl.Interior(surface)
    assert max(decay(rl.Operators(surface), interior, 2)) < 1.5e-3
    assert np.mean(interior.degrees == 4) > 0.99


def test_a_cell_that_is_measured_in_metres():
    radius = 5e-6
    ops, interior = bare_ball(600, radius)
    inside = rl.Equation(interior, lambda t, x, c: radius**2 * lap(c))

    def membrane(t, x, m, c):
        return 0.1 * radius**2 * lap(m) + radius * c - m, m - radius * c

    start = {"m": lambda x: radius * mode(2)["m"](x / radius), "c": lambda x: mode(2)["c"](x / radius)}
    c = rl.solve(rl.Equation(ops, membrane, interior=inside), start, 1).fields["c"]
    assert distance(interior, c, mode(2, 1)["c"](interior.points / radius)) < 5e-5


def test_a_surface_with_no_field_of_its_own_feeds_the_interior():
    assert phosphorylation(*ball(1500), 1) < 2e-5


@pytest.mark.parametrize(
    ("speed", "options"),
    [
        (1, {}),
        (1e4, {}),
        (1e4, {"scheme": "bdf4"}),
        (1, {"scheme": "sbdf2", "dt": 0.02}),
        (1, {"scheme": "rkc", "rtol": 1e-3}),
    ],
)
def test_the_total_is_kept_to_round_off(speed, options):
    ops, interior = ball(400)
    totals = []
    result = rl.solve(
        pinning(ops, interior, speed, 1.0),
        PATCH,
        0.4,
        monitor=lambda t, fields: totals.append(total(ops, interior, fields)),
        **options,
    )
    assert np.ptp(totals) < 1e-11 * totals[0] and abs(result.summary["mass_drift"]["c"]) > 0.02
    assert result.summary["steps"] < 400


def test_fast_diffusion_tends_to_a_well_mixed_pool():
    ops, interior = ball(400)
    amount = total(ops, interior, PATCH)

    def pooled(t, x, m):
        return 0.01 * lap(m) + binding(m, (amount - integral(m)) / (4 * np.pi / 3))

    mixed = rl.solve(rl.Equation(ops, pooled), {"m": PATCH["m"]}, 2, rtol=1e-7).fields["m"]
    errors = [
        distance(ops, rl.solve(pinning(ops, interior, 1, fast), PATCH, 2, rtol=1e-7).fields["m"], mixed)
        for fast in (10, 100)
    ]
    assert errors[1] < 2e-4 and errors[0] / errors[1] == pytest.approx(10, rel=0.15)


def test_a_steady_state_keeps_the_total_and_a_field_inside_may_be_algebraic():
    ops, interior = ball(400)
    fields = rl.solve_steady(exchange(ops, interior), {"m": lambda x: 1 + x[:, 0], "c": 5.0}).fields
    assert np.append(fields["m"], fields["c"]) == pytest.approx(2, rel=1e-4)
    inside = rl.Equation(interior, lambda t, x, c: lap(c), algebraic="c")
    problem = rl.Equation(ops, lambda t, x, m, c: (c - m, m - c), interior=inside)
    fields = rl.solve(problem, {"m": lambda x: x[:, 2], "c": 0}, 1).fields  # c = m z / 2
    assert distance(interior, fields["c"], np.exp(-0.5) / 2 * interior.points[:, 2]) < 1e-4


def test_a_field_that_the_membrane_does_not_name_has_no_flux():
    ops, interior = ball(400)
    inside = rl.Equation(interior, lambda t, x, a, b: (1e4 * lap(a) - a, lap(b) + a))
    problem = rl.Equation(ops, lambda t, x, a, m: (m * (t > 0.5), -m * (t > 0.5)), interior=inside)
    fields = rl.solve(problem, {"b": 0, "m": 1, "a": 1}, 1, rtol=1e-6).fields
    exact = solve_ivp(
        lambda t, y: [3 * y[2] - y[0], y[0], -y[2]], (0.5, 1), [np.exp(-0.5), 1 - np.exp(-0.5), 1], rtol=1e-9
    )
    means = [interior.integrate(fields[name]) / interior.integrate(1) for name in "ab"]
    assert [*means, fields["m"].mean()] == pytest.approx(exact.y[:, -1], rel=1e-4)


def test_a_faint_pattern_on_the_surface_is_followed():
    ops, interior = ball(400)
    start = {name: lambda x, f=f: 5 + 1e-6 * f(x) for name, f in mode(2).items()}
    fields = rl.solve(exchange(ops, interior), start, 1).fields
    assert distance(ops, 1e6 * (fields["m"] - 5), mode(2, 1)["m"]) < 1e-3


def test_a_flow_on_the_surface_and_a_held_patch():
    ops, interior = ball(400)
    inside = rl.Equation(interior, lambda t, x, c: lap(c))
    carried = rl.Equation(ops, lambda t, x, m, c: (-div(m * np.cross([0, 0, 1], x)), 0), interior=inside)
    assert (
        distance(ops, rl.solve(carried, {"m": lambda x: x[:, 0], "c": 1}, np.pi / 2).fields["m"], lambda x: x[:, 1])
        < 1e-3
    )
    held = {"m": rl.Dirichlet(3, lambda x: x[:, 2] > 0.8, interior=True)}
    problem = rl.Equation(ops, lambda t, x, m, c: (lap(m) + c - m, m - c), boundary=held, interior=inside)
    fields = rl.solve_steady(problem, {"m": 0, "c": 0}).fields
    assert np.append(fields["m"], fields["c"]) == pytest.approx(3, rel=1e-6)


def test_the_jacobian_passes_taylors_test():
    ops, interior = ball(400)
    inside = rl.Equation(
        interior,
        lambda t, x, c, d: (div((1 + c**2) * grad(c) - c * grad(d)) - c * integral(d), lap(d) + c * d),
        boundary={
            "d": [rl.Robin(lambda t, x, c: c**2, 1, lambda x: x[:, 0] > 0), rl.Dirichlet(1, lambda x: x[:, 0] < -0.5)]
        },
    )
    problem = rl.Equation(ops, lambda t, x, m, c: (div(c * grad(m)) + lap(c) + m * c**2, -m * c**2), interior=inside)
    names, fields = problem.given_fields("initial", dict.fromkeys("mcd", lambda x: 1 + np.sin(x @ [1, 2, 0.5]) / 2))
    state = fields.ravel()
    system = problem.discretise(Request(names, (0, 1)), state)
    system.restart(0, state)
    change = np.cos(np.arange(3)[:, None] + interior.points @ [2, -1, 1]).ravel()
    linear = system.product(system.jacobian(0, state), change)
    rests = [
        np.linalg.norm(system.rate(0, state + h * change) - system.rate(0, state) - h * linear) for h in (1e-2, 1e-3)
    ]
    assert rests[1] < rests[0] / 70 and rests[1] < 1e-5 * np.linalg.norm(linear)


def test_the_iterations_do_not_grow():
    iterations = []
    for ops, interior in (bare_ball(2500), bare_ball(5000)):  # smaller ones need three fewer
        inside = rl.Equation(interior, lambda t, x, c: lap(c) - c + x[:, 0])
        problem = rl.Equation(ops, lambda t, x, m, c: (lap(m) + 100 * (c - m), 100 * (m - c)), interior=inside)
        summary = rl.solve(problem, {"m": 0, "c": 0}, 100, 100, "bdf1").summary
        iterations.append(summary["linear_iterations"] / summary["linear_solves"])
        assert "hypre" in summary["linear_solver"] or "gamg" in summary["linear_solver"]
    assert iterations[1] < min(1.1 * iterations[0], 20)


def test_probes_arrivals_and_the_estimate_take_both_kinds():
    ops, interior = ball(400)
    points = np.array([[0.36, 0.48, 0.8], [0.1, 0.2, 0.4]])
    start = {name: lambda x, f=f: -f(x) for name, f in mode(1).items()}
    result = rl.solve(
        exchange(ops, interior), start, 1, probes=points, arrival={"m": -0.3, "c": -0.2}, rtol=1e-4, estimate_error=True
    )
    exact = mode(1, 1)
    assert result.probes["c"][-1] == pytest.approx(-exact["c"](points), rel=1e-3)
    assert result.probes["m"][-1] == pytest.approx([-exact["m"](points)[0], np.nan], rel=1e-3, nan_ok=True)
    for name, place, level in (("m", ops, 0.3), ("c", interior, 0.2)):
        sizes = mode(1)[name](place.domain.points)
        passing = (sizes > level) & (sizes < 1.9 * level)
        assert result.arrival[name][passing] == pytest.approx(np.log(sizes[passing] / level) / MODES[1][0], abs=2e-3)
        assert 1 / 4 < result.errors[name] / distance(place, -result.fields[name], exact[name]) < 4


RUN = """
    import sys
    surface = rl.shapes.red_blood_cell(500)
    interior = rl.Interior(surface)
    inside = rl.Equation(interior, lambda t, x, c: rl.div((1 + x[:, 0] ** 2) * rl.grad(c)))

    def membrane(t, x, m, c):
        binding = 30 * (c * m**2 - m)
        return 0.1 * rl.lap(m) + binding, -binding

    problem = rl.Equation(rl.Operators(surface), membrane, interior=inside)
    notes = {"probes": [[0.7, 0, 0]], "arrival": {"m": 1.0}, "save_every": 0.02, "resume": True}
    start = {"m": lambda x: 0.5 + x[:, 0] / 3, "c": 3 + interior.random() / 10}
    result = rl.solve(problem, start, float(sys.argv[2]), 0.004, "bdf2", output=sys.argv[1], **notes)
    result.plot("c", f"{sys.argv[1]}/c.png")
"""


def test_ranks_and_a_resumed_run_agree_and_both_kinds_are_saved(tmp_path):
    script(0, RUN, tmp_path / "one", 0.06)
    script(3, RUN, tmp_path / "other", 0.04)
    script(2, RUN, tmp_path / "other", 0.06)
    one, other = rl.load(tmp_path / "one"), rl.load(tmp_path / "other")
    assert np.allclose(one.interior.points, other.interior.points, rtol=0, atol=1e-9)
    assert np.array_equal(one.interior.points[:500], one.points) and one.interior.fields == ["c"]
    assert (
        one.fields["m"].shape == one.arrival["m"].shape == (500,)
        and one.fields["c"].shape == one.interior.weights.shape
    )
    pairs = [(one.fields[name], other.fields[name]) for name in "mc"]
    pairs += [(one.probes["c"], other.probes["c"]), (one.arrival["m"], other.arrival["m"])]
    assert all(np.allclose(a, b, rtol=1e-5, atol=1e-6, equal_nan=True) for a, b in pairs)
    pictures = [np.asarray(Image.open(tmp_path / name / "c.png"), float) for name in ("one", "other")]
    assert abs(pictures[0] - pictures[1]).mean() < 0.5 and pictures[0].std() > 30
    rbfloi(0, "plot", tmp_path / "other", "--field", "c", "--through", 0.5, 0, 0, "--output", tmp_path / "c.gif")
    assert Image.open(tmp_path / "c.gif").n_frames == 4
    log = script(0, RUN.replace("(1 + x", "(2 + x"), tmp_path / "one", 0.08, status=None)
    assert "in the interior's equation, 'c' differs" in log

    for name, field, size in (("result", "m", 500), ("interior", "c", len(one.interior.points))):
        grid = paraview(tmp_path / "other" / f"{name}.xdmf")
        assert len(grid["arrays"][field]) == size
    assert grid["volume"] == pytest.approx(one.interior.weights.sum(), rel=0.04)


def test_min_proteins_swing_from_pole_to_pole(tmp_path):
    launch(2, ROOT / "drivers" / "min_oscillation.py", "--nodes", 450, "--t-end", 130, "--output", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["period"] == pytest.approx(40, rel=0.1) and abs(summary["min_d_lost"]) < 1e-12


def test_a_cell_from_an_image_polarises(tmp_path):
    launch(2, ROOT / "drivers" / "polarity_from_image.py", "--nodes", 900, "--t-end", 40, "--output", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert 0.2 < summary["cap"] < 0.5 and summary["m_range"][1] > 5 * summary["m_range"][0]
    assert abs(summary["lost"]) < 1e-12 and (tmp_path / "cytosol.png").exists()


def test_mistakes_are_named():
    ops, interior = ball(400)
    inside = rl.Equation(interior, lambda t, x, c: lap(c))

    def membrane(t, x, m, c):
        return c - m, m - c

    def run(rates=membrane, start=None, of=inside, **options):
        rl.solve(
            rl.Equation(ops, rates, interior=of), start or {"m": 1, "c": 1}, 1, monitor=lambda *_: 1 / 0, **options
        )

    mistakes = {
        "at rest": lambda: rl.Equation(ops, membrane, interior=inside, motion=lambda t, x: x),
        "surface at rest": lambda: rl.Equation(interior, lambda t, x, c: c, motion=lambda t, x: x),
        "equation of the inside": lambda: rl.Equation(ops, membrane, interior=interior),
        "same Surface": lambda: rl.Equation(ball(1500)[0], membrane, interior=inside),
        "ReactionDiffusion needs Operators": lambda: rl.ReactionDiffusion(interior, {"c": 1}),
        "needs a Surface": lambda: rl.Interior(ops),
        r"exactly the fields \['m', 'c'\]": lambda: run(start={"m": 1}),
        "'c' in the interior must be a number or": lambda: run(start={"m": 1, "c": np.ones(400)}),
        "all fields are scalars": lambda: run(start={"m": [1, 0, 0], "c": 1}),
        r"each of the fields \['m', 'c'\]": lambda: run(lambda t, x, m, c: c - m),
        "for the surface alone": lambda: run(of=rl.Equation(interior, lambda t, x, c: rl.curvature(x))),
        "backward": lambda: run(of=rl.Equation(interior, lambda t, x, c: -lap(c))),
        "make a wave": lambda: run(
            start=dict.fromkeys("mcd", 1), of=rl.Equation(interior, lambda t, x, c, d: (d, lap(c)))
        ),
        "probes are outside": lambda: run(probes=[[3, 0, 0]]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(rl.InputError, match=message):
            mistake()
