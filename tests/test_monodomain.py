"""Tissue of real and made-up cells, against single cells, cables and published references."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, SMALL_CELL, launch, rbfloi, script
from test_cells import small_cell

import rbfloi_par as rl

# With 60 mV/ms from 10 to 11 ms: the ms above −50 mV, and v at 60 ms. From SciPy's BDF at 1e-7, on Myokit's own code.
ALONE = {
    "beeler_reuter": (266.1, 17.65),
    "courtemanche": (237.9, -10.16),
    "ten_tusscher": (281.0, 23.62),
    "noble": (225.7, 30.08),
    "mahajan": (166.6, 17.17),
    "ToRORd": (216.7, 17.23),
    "paci": (409.9, 21.38),
    "hodgkin_huxley": (3.3, -74.99),
}
# The tissue of Niederer et al. (2011). From a 1-D code of sixth order: the speed along the fibres, and on a sphere of
# radius 5 mm the times of activation at 45°, 90°, 135° and 180°.
ALONG, ACROSS, STRENGTH = 0.0952984, 0.0125758, 35.714
TISSUE = {
    "ten_tusscher": (0.6127, [5.919, 12.395, 18.716, 24.191]),
    "courtemanche": (0.499, [7.257, 15.204, 22.922, 29.316]),
}


def public(data, name):
    return rl.CellModel.read(next(data.glob(f"{name}*.cellml")))


@pytest.fixture(scope="module")
def cell():
    return rl.CellModel.read(SMALL_CELL)


@pytest.fixture(scope="module")
def ball():
    return rl.Operators(rl.shapes.sphere(150))


def strip(length, spacing):
    return rl.Operators(rl.Surface(spacing * np.mgrid[: round(length / spacing) + 1, :10, :1].reshape(3, -1).T))


def alone(cell, times, t_end):
    """The small cell under 60 mV/ms for 1 ms from each of the times, by SciPy."""

    def rates(t, y):
        return np.add(small_cell(*y), np.eye(8)[0] * 60 * any(0 <= t - start < 1 for start in times))

    start = list(cell.initial.values())
    return solve_ivp(rates, (0, t_end), start, "LSODA", rtol=1e-10, atol=1e-13, max_step=0.5, dense_output=True).sol


def errors_on_the_sphere(cell, nodes, exact):
    ops = rl.Operators(rl.shapes.sphere(nodes, radius=5))
    site = ops.surface.points[:, 2] > 5 * np.cos(1.5 / 5)
    problem = rl.Monodomain(ops, cell, ALONG, rl.pace(site, strength=STRENGTH), threshold=0)
    times = rl.solve(problem, cell.initial, 1.15 * exact[-1]).beats.activation[0]
    angles = np.radians([45, 90, 135, 180])
    return abs(ops.interpolate(times, 5 * np.c_[np.sin(angles), 0 * angles, np.cos(angles)]) / exact - 1)


@pytest.mark.parametrize("name", ALONE)
def test_public_cells_have_their_durations(data, ball, name):
    cell = public(data, name)
    problem = rl.Monodomain(ball, cell, 0.01, lambda t, x: 60.0 * (10 <= t < 11), threshold=-50, recovery=None)
    result = rl.solve(problem, cell.initial, 600, probes=[0, 0, 1], stops=[60])
    duration, at_60 = ALONE[name]
    assert result.summary["scheme"] == "exponential" and result.summary["steps"] < 2500
    assert result.beats.duration[0] == pytest.approx(duration, rel=3e-3, abs=0.06)
    assert np.interp(60, result.probes["t"], result.probes["v"][:, 0]) == pytest.approx(at_60, abs=0.2)


def test_times_on_a_sphere_converge_and_coarse_nodes_warn(data, capsys):
    cell = public(data, "ten_tusscher")
    coarse = errors_on_the_sphere(cell, 4000, TISSUE["ten_tusscher"][1]).max()
    assert 0.03 < coarse < 0.1 and "'v' is too sharp" in capsys.readouterr().err
    assert errors_on_the_sphere(cell, 20_000, TISSUE["ten_tusscher"][1]).max() < 0.01
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("name", TISSUE)
@pytest.mark.parametrize(("direction", "diffusion"), [([1, 0, 0], ALONG), ([0, 1, 0], ACROSS)])
def test_plane_waves_along_and_across_fibres(data, name, direction, diffusion):
    unit = (diffusion / ALONG) ** 0.5
    ops = strip(8 * unit, 0.08 * unit)
    x = ops.surface.points[:, 0] / unit
    cell = public(data, name)
    tensor = rl.fibres(np.tile(direction, (len(x), 1)), ALONG, ACROSS)
    result = rl.solve(rl.Monodomain(ops, cell, tensor, rl.pace(x < 1.5, strength=STRENGTH)), cell.initial, 16)
    speeds = rl.conduction_velocity(ops, result.beats.activation[0])
    assert speeds[abs(x - 5.5) < 1] == pytest.approx(TISSUE[name][0] * unit, rel=0.01)


def test_linear_elements_have_the_speed_of_finer_nodes(cell, monkeypatch):
    def speed(spacing, degree):
        ops = rl.Operators(strip(12, spacing).surface, degree)
        x = ops.surface.points[:, 0]
        problem = rl.Monodomain(ops, cell, 0.3, rl.pace(x < 2))
        rates = (
            problem.evaluate(9, {"v": np.sin(x)})["v"] - rl.Monodomain(ops, cell, 0).evaluate(9, {"v": np.sin(x)})["v"]
        )
        assert abs(ops.integrate(rates)) < 1e-9
        times = rl.solve(problem, cell.initial, 15).beats.activation[0]
        return np.median(rl.conduction_velocity(ops, times)[abs(x - 8) < 2])

    exact = speed(0.08, 4)
    assert abs(speed(0.25, 1) / exact - 1) < 0.01
    monkeypatch.setattr("rbfloi_par.operators.mass_correction.CONSISTENT", 0)
    assert speed(0.25, 1) / exact < 0.98


def test_the_scheme_has_second_order_and_agrees_with_others(cell):
    ops = strip(4, 0.2)
    x = ops.surface.points[:, 0]
    problem = rl.Monodomain(ops, cell, 0.3, lambda t, _: 60 * np.exp(-(x**2) - (t - 1) ** 2))
    exact = rl.solve(problem, cell.initial, 4, scheme="rk4", rtol=1e-9).fields
    assert exact["v"].max() > 30 > -60 > exact["v"].min()

    def error(**stepping):
        return max(
            abs(rl.solve(problem, cell.initial, 4, **stepping).fields[n] - exact[n]).max() / size for n, size in sizes
        )

    sizes = list(zip(cell.states, cell.sizes, strict=True))
    errors = [error(dt=dt) for dt in (0.02, 0.01, 0.005)]
    assert errors[0] < 0.02 and (np.log2(errors[:-1]) - np.log2(errors[1:]) > 1.8).all()
    assert error(scheme="bdf4", rtol=1e-6) < 2e-3


def test_strong_diffusion_does_not_shorten_the_steps(cell, sphere):
    problem = rl.Monodomain(sphere, cell, 0.3, rl.pace(1, duration=1, strength=60))
    result = rl.solve(problem, {"v": -84 + 0.1 * sphere.surface.random()}, 100)
    assert result.summary["steps"] < 350 and not result.summary["linear_solves"]
    assert result.fields["v"] == pytest.approx(alone(cell, [0], 100)(100)[0], abs=0.1)


def test_diffusion_that_limits_the_steps_is_announced(cell, ball, capsys):
    rl.solve(rl.Monodomain(ball, cell, 1000), cell.initial, 0.05)
    assert "diffusion limits the steps" in capsys.readouterr().err


def test_each_beat_has_its_times_and_a_chain_keeps_its_sum(cell, ball):
    starts = [5, 205, 260, 420]  # the third falls within the second beat
    result = rl.solve(rl.Monodomain(ball, cell, 0, rl.pace(1, starts, duration=1, strength=60)), cell.initial, 480)
    t = np.arange(0, 480, 0.002)
    v = alone(cell, starts, 480)(t)[0]
    rises = t[1:][np.diff(1 * (v > -20)) > 0]
    assert result.beats.activation[:, 0] == pytest.approx(rises, abs=0.02)
    for beat, (start, end) in enumerate([(0, 200), (200, 400)]):
        during = v[(t > start) & (t < end)]
        level = during.max() - 0.9 * (during.max() - v[(t > start - 60) & (t < start + 5)].min())
        assert result.beats.repolarisation[beat] == pytest.approx(t[(t < end) & (v > level)].max(), abs=0.3)
    assert np.isnan(result.beats.duration[2]).all()
    assert sum(result.fields[f"potassium.{name}"] for name in ("closed", "primed", "open")) == pytest.approx(
        1, abs=1e-12
    )


def test_a_short_pulse_in_a_long_run_is_found(cell, ball):
    problem = rl.Monodomain(ball, cell, 0, lambda t, x: 120.0 * (1234.56 <= t < 1235.06))
    assert rl.solve(problem, cell.initial, 1500).beats.activation == pytest.approx(1235.1, abs=0.1)


def test_parameters_vary_by_node_and_a_scar_blocks(cell, ball):
    values = np.where(ball.surface.points[:, 2] > 0, 0.04, 0.08)
    stimulus = rl.pace(1, duration=1, strength=60)
    problem = rl.Monodomain(ball, cell, 0, stimulus, parameters={"potassium.g": values}, recovery=None)
    durations = rl.solve(problem, cell.initial, 200).beats.duration[0]
    for value in (0.04, 0.08):
        beat = cell.paced(0, parameters={"twice": 2 * value}).beat(200)
        assert durations[values == value] == pytest.approx(np.ptp(beat["t"][beat["v"] > -20]), abs=0.3)
    ops = strip(10, 0.25)
    x = ops.surface.points[:, 0]
    problem = rl.Monodomain(ops, cell, 0.3 * (abs(x - 6) > 0.6), rl.pace(x < 2))
    times = rl.solve(problem, cell.initial, 20).beats.activation[0]
    assert np.isfinite(times[x < 5.3]).all() and np.isnan(times[x > 5.6]).all()


def test_a_fixed_step_that_is_too_long_is_taken_in_parts(cell, ball, capsys):
    problem = rl.Monodomain(ball, cell, 0.1, rl.pace(1, duration=1, strength=60))
    assert rl.solve(problem, cell.initial, 50, dt=1.0).fields["v"] == pytest.approx(alone(cell, [0], 50)(50)[0], abs=1)
    assert "taken in parts" in capsys.readouterr().err


def test_the_estimate_of_the_error_is_near_the_truth(cell):
    def run(nodes, **options):
        ops = rl.Operators(rl.shapes.sphere(nodes, radius=3))
        problem = rl.Monodomain(ops, cell, 0.3, lambda t, x: 60 * np.exp(x[:, 2] - 3 - (t - 1) ** 2))
        return ops, rl.solve(problem, cell.initial, 6, **options)

    ops, result = run(1200, estimate_error=True)
    fine, exact = run(6000, rtol=1e-6)
    v = fine.interpolate(exact.fields["v"], ops.surface.points)
    assert 1 / 3 < result.errors["v"] / (ops.norm(result.fields["v"] - v) / ops.norm(v)) < 3


@pytest.mark.parametrize("width", [10, 40])
def test_on_a_strip_the_estimate_is_near_the_truth_or_says_that_the_rim_hides_it(cell, width, capsys):
    def run(ops, **options):
        problem = rl.Monodomain(ops, cell, 0.3, lambda t, x: 60 * np.exp(-(x[:, 0] ** 2) - (t - 1) ** 2))
        return rl.solve(problem, cell.initial, 6, **options)

    ops = rl.Operators(rl.Surface(0.2 * np.mgrid[:41, :width, :1].reshape(3, -1).T))
    result = run(ops, estimate_error=True)
    fine = strip(8, 0.05)
    v = fine.interpolate(run(fine, rtol=1e-7).fields["v"], ops.surface.points * [1, 0, 0] + [0, 0.2, 0])
    ratio = result.errors["v"] / (ops.norm(result.fields["v"] - v) / ops.norm(v))
    is_warned = "beside a rim" in capsys.readouterr().err
    # The stimulus lies on a rim, where both runs err alike. On the wide strip that is most of the error.
    assert is_warned == (width == 10) and (1 / 10 if is_warned else 1 / 5) < ratio < 3


RUN = """
    import sys
    cell = rl.CellModel.read(sys.argv[1])
    ops = rl.Operators(rl.shapes.sphere(700, radius=2))
    x = ops.surface.points
    tensor = rl.fibres(np.cross(x, [1, 0.2, 3]), 0.3, 0.2)
    stimulus = rl.pace(x[:, 2] > 1, 0) + rl.pace(lambda x: x[:, 0] > 1, [85])
    changed = {"potassium.g": 0.2 + 0.02 * x[:, 1]}
    problem = rl.Monodomain(ops, cell, tensor, stimulus, parameters=changed, save=["Ca"])
    notes = {"probes": [[0, 2, 0]], "arrival": {"v": 0}, "save_every": 4}
    rl.solve(problem, cell.initial, float(sys.argv[3]), output=sys.argv[2], resume=True, **notes)
"""


def test_ranks_and_a_resumed_run_agree(tmp_path):
    script(0, RUN, SMALL_CELL, tmp_path / "one", 100)
    script(3, RUN, SMALL_CELL, tmp_path / "other", 4)  # within the first upstroke
    script(2, RUN, SMALL_CELL, tmp_path / "other", 100)
    one, other = rl.load(tmp_path / "one"), rl.load(tmp_path / "other")
    assert np.isfinite(one.beats.activation).all() and one.beats.duration.shape == (2, 700) and len(one.fields) == 8
    assert list(rl.load(tmp_path / "one", 1).fields) == ["v", "calcium.Ca"]
    pairs = [(one.fields[name], other.fields[name]) for name in one.fields]
    pairs += [(one.arrival["v"], other.arrival["v"]), (one.beats.duration[0], other.beats.duration[0])]
    pairs += [(one.beats.activation, other.beats.activation), (one.probes["v"][-1], other.probes["v"][-1])]
    assert all(np.allclose(a, b, rtol=1e-4, atol=1e-4 * abs(a).max()) for a, b in pairs)
    log = script(0, RUN.replace("0.2 + 0.02", "0.3 + 0.02"), SMALL_CELL, tmp_path / "one", 110, status=None)
    assert "cannot resume" in log and "'potassium.g' differs" in log
    with pytest.raises(rl.InputError, match="frames do not hold 'sodium.m'"):
        rl.plot_run(tmp_path / "one", tmp_path / "m.gif", field="sodium.m")


def test_the_operators_hold_one_copy_of_the_laplacian_and_still_give_the_matrix():
    source = """
        import sys
        cell = rl.CellModel.read(sys.argv[1])
        surface = rl.shapes.hemisphere(500)
        ops = rl.Operators(surface)
        problem = rl.Monodomain(ops, cell, rl.fibres(np.cross(surface.points, [0, 0, 1]), 0.3, 0.2), rl.pace(1))
        rl.solve(problem, cell.initial, 2)
        assert "laplacian" not in vars(ops) and "matrix" not in vars(ops.variants["coefficients"][0].operator)
        matrix = ops.laplacian
        assert matrix.equal(rl.Operators(surface).laplacian) and ops.grouped_laplacian is None
        rl.Monodomain(ops, cell, 0.1)
        assert ops.laplacian is matrix
    """
    script(3, source, SMALL_CELL)


def test_a_run_holds_few_copies_of_the_state(cell):
    ops = rl.Operators(rl.shapes.sphere(6000, radius=5))
    problem = rl.Monodomain(ops, cell, 0.1, lambda t, x: 60 * (x[:, 2] > 4) * np.sin(t) ** 2)
    rl.solve(problem, cell.initial, 1, arrival={"v": 0})
    tracemalloc.start()
    rl.solve(problem, cell.initial, 3, arrival={"v": 0})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / (6000 * 8) < 8 * len(cell.states) + 80


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cell": "a.cellml"}, "CellModel.read"),
        ({"diffusion": -1}, "negative"),
        ({"diffusion": np.ones((150, 3))}, "fibres"),
        ({"stimulus": 3.0}, "function of"),
        ({"stimulus": rl.pace(lambda x: x[:, 0] > 9)}, "holds no node"),
        ({"stimulus": lambda t, x: np.nan}, "stimulus is not finite"),
        ({"parameters": {"gna": 1}}, "no parameter 'gna'.*sodium.g_Na"),
        ({"parameters": {"g": 1}}, "calcium.g, potassium.g"),
        ({"parameters": {"g_Na": np.ones(3)}}, "'sodium.g_Na' must be a number or"),
        ({"save": ["Na"]}, "no state 'Na'"),
        ({"recovery": 90}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(cell, ball, given, message):
    with pytest.raises(rl.InputError, match=message):
        rl.solve(rl.Monodomain(**{"ops": ball, "cell": cell, "diffusion": 0.1} | given), cell.initial, 1)


def test_the_command_runs_a_cell(tmp_path):
    words = "run", "monodomain", "--cell", SMALL_CELL, "--surface", "sphere", "--nodes", 300, "--t-end", 120
    rbfloi(2, *words, "--set", "potassium.g=0.2", "--set", "along=0.03", "--states", "Ca", "--output", tmp_path)
    beat = rl.CellModel.read(SMALL_CELL).paced(0, parameters={"potassium.g": 0.2}).beat(200)
    duration = np.ptp(beat["t"][beat["v"] > beat["v"].max() - 0.9 * (beat["v"].max() + 84)])
    assert rl.load(tmp_path).beats.duration.mean() == pytest.approx(duration, rel=0.05)
    assert {"v", "calcium.Ca", "activation", "duration"} < {path.stem for path in tmp_path.glob("*.png")}
    assert "no parameter 'gk'" in rbfloi(0, *words, "--set", "gk=1", "--output", tmp_path, status=2)


def test_the_reentry_driver_paces_an_atrium(data, tmp_path):
    files = "--cell", next(data.glob("courtemanche*")), "--surface", data / "left_atrium.vtk"
    launch(2, ROOT / "drivers" / "atrial_reentry.py", *files, "--nodes", 2000, "--t-end", 10, "--output", tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["most_beats"] == 1
    assert (tmp_path / "reentry.gif").exists()
