"""Surfaces that move, against exact solutions."""

import xml.etree.ElementTree as ET

import numpy as np
import pytest
from PIL import Image
from support import ball, fibonacci, order, plate, rbfloi, script, unit

import rbfloi_par as rl
from rbfloi_par import curvature, div, grad, lap, normal


def width(t):
    return 1 + np.sin(t) / 4


def stretching(t, x, u):
    return x * [np.cos(t) / 8 / width(t), 0, 0]


def by_curvature(t, x):
    return -curvature(x) * normal(x)


def inert(t, x, u):
    return 0


def bare_sphere(n, axes=1):
    return rl.Operators(rl.Surface(fibonacci(n) * axes))


def radii(result):
    return np.linalg.norm(result.surface.points, axis=1)


def dziuk_and_elliott(t, x, u):
    x, bends = np.asarray(x), np.array([1 / width(t), 1, 1])
    n = unit(x * bends)
    total = (bends.sum() - n**2 @ bends) / np.linalg.norm(x * bends, axis=1)
    laplacian = -2 * n[:, 0] * n[:, 1] - total * (n[:, 0] * x[:, 1] + n[:, 1] * x[:, 0])
    dilution = np.cos(t) / 8 / width(t) * (2 - n[:, 0] ** 2)
    return lap(u) + np.exp(-6 * t) * (x[:, 0] * x[:, 1] * (dilution - 6) - laplacian)


def test_the_ellipsoid_of_dziuk_and_elliott():
    sizes, errors = [300, 1200], []
    for n in sizes:
        problem = rl.Equation(bare_sphere(n), dziuk_and_elliott, motion=stretching)
        result = rl.solve(problem, {"u": lambda x: x[:, 0] * x[:, 1]}, 0.3, rtol=1e-8)
        x = result.surface.points
        errors.append(rl.Operators(result.surface).norm(result.fields["u"] - np.exp(-1.8) * x[:, 0] * x[:, 1]))
    assert order(errors, sizes) > 3.5 and errors[-1] < 1e-6


def test_a_sphere_grows_to_three_times_its_radius():
    ops = bare_sphere(700)
    ops.surface.data["north"] = 1 * (ops.surface.points[:, 2] > 0)
    problem = rl.Equation(ops, lambda t, x, u: 0.2 * lap(u), motion=lambda t, x, u: 2 * normal(x))
    result = rl.solve(problem, {"u": lambda x: 1 + x[:, 2]}, 1, probes=[[0, 0, 1]])
    z, decay = result.surface.points[:, 2] / 3, np.exp(-0.4 / 3)
    assert result.summary["resamplings"] >= 2 and result.surface.size > 2000
    assert abs(9 * result.fields["u"] - 1 - decay * z).max() < 1e-4
    assert rl.Operators(result.surface).integrate(result.fields["u"]) == pytest.approx(
        ops.integrate(1 + ops.surface.points[:, 2]), rel=1e-10
    )
    assert result.probes["u"][-1, 0] == pytest.approx((1 + decay) / 9, rel=1e-4)
    assert (result.surface.data["north"] == (z > 0))[abs(z) > 0.2].all()


def test_a_shear_that_would_ruin_the_nodes():
    problem = rl.Equation(bare_sphere(1000), inert, motion=lambda t, x, u: 2 * x[:, 2] * np.cross([0, 0, 1], x))
    result = rl.solve(problem, {"u": lambda x: 2 + x[:, 0]}, 1.2)
    x, y, z = result.surface.points.T
    assert result.summary["resamplings"] >= 3
    assert abs(result.fields["u"] - 2 - x * np.cos(2.4 * z) - y * np.sin(2.4 * z)).max() < 1e-3


@pytest.mark.parametrize("stepping", [{}, {"scheme": "arkimex"}, {"dt": 0.00125}], ids=str)
def test_mean_curvature_flow_halves_a_sphere_in_long_steps(stepping):
    result = rl.solve(rl.Equation(bare_sphere(600), inert, motion=by_curvature), {"u": 1}, 3 / 16, **stepping)
    assert abs(radii(result) - 0.5).max() < 1e-4 and np.allclose(result.fields["u"], 4, rtol=1e-3)
    assert result.summary["steps"] < (80 if "dt" not in stepping else 151)


def test_an_ellipsoid_grows_round_and_keeps_its_volume():
    def motion(t, x):
        return (rl.integral(curvature(x)) / rl.integral(1) - curvature(x)) * normal(x)

    result = rl.solve(rl.Equation(bare_sphere(800, [1.2, 1, 0.85]), inert, motion=motion), {"u": 1}, 1.5, rtol=1e-4)
    assert abs(radii(result) - 1.02 ** (1 / 3)).max() < 2e-3


def test_a_dumbbell_stops_at_its_neck(tmp_path):
    x = fibonacci(6000)
    waist = 1.2 - 0.85 * np.exp(-3 * x[:, 2:] ** 2)
    ops = rl.Operators(rl.Surface(np.c_[waist * x[:, :2], 2 * x[:, 2]]).resample(1300))
    with pytest.raises(rl.SolverError, match=r"pinches off.* t = 0\.0\d+, near \(.*, -?0\.[01]\d*\)"):
        rl.solve(rl.Equation(ops, inert, motion=by_curvature), {"u": 1}, 0.2, output=tmp_path, rtol=1e-3)
    last = rl.load(tmp_path)
    assert 0.03 < last.t < 0.1 and np.linalg.norm(last.points[abs(last.points[:, 2]) < 0.1, :2], axis=1).min() < 0.22


def test_two_spheres_that_meet_stop_the_run():
    ops = rl.Operators(rl.Surface(np.vstack([fibonacci(400) + [x, 0, 0] for x in (-1.5, 1.5)])))
    with pytest.raises(rl.SolverError, match=r"meets itself at t = 0\.[345]"):
        rl.solve(rl.Equation(ops, inert, motion=lambda t, x: -np.sign(x) * [1, 0, 0]), {"u": 1}, 2)


@pytest.mark.parametrize("meshed", [True, False])
@pytest.mark.parametrize("held", [True, False])
def test_an_open_plate_stretches(meshed, held):
    """Its length doubles, and a mode along it decays as exp(−π² ∫ L⁻² dt) / L."""
    points, triangles = plate(21)
    ops, wave = rl.Operators(rl.Surface(points, triangles=triangles if meshed else None)), np.sin if held else np.cos

    def exact(t, x):
        return wave(np.pi * x[:, 0] / (1 + t)) * np.exp(-0.1 * np.pi**2 * t / (1 + t)) / (1 + t)

    boundary = {"u": rl.Dirichlet(exact)} if held else None
    problem = rl.Equation(
        ops, lambda t, x, u: 0.1 * lap(u), boundary=boundary, motion=lambda t, x: x * [1 / (1 + t), 0, 0]
    )
    result = rl.solve(problem, {"u": lambda x: exact(0, x)}, 1)
    assert result.summary["resamplings"] >= 1 and np.ptp(result.surface.points[:, 0]) == pytest.approx(2, abs=1e-3)
    assert abs(result.fields["u"] - exact(1, result.surface.points)).max() < 3e-3


@pytest.mark.parametrize("kind", ["scalar", "tensor", "drift", "fourth order"])
def test_a_rigid_motion_changes_nothing(kind):
    def rates(t, x, u):
        z = x[:, 2]
        if kind == "fourth order":
            return -0.01 * lap(lap(u))
        if kind == "drift":
            return div(0.2 * grad(u) - u * np.cross([0, 0, 1], x))
        return div(
            (0.2 + 0.1 * z) * grad(u)
            if kind == "scalar"
            else rl.fibres(np.cross([0, 0, 1], x), 0.2 - 0.1 * z * z, 0.1) @ grad(u)
        )

    ops, initial = bare_sphere(600), {"u": lambda x: 1 + x[:, 0] * x[:, 2]}
    turning = rl.Equation(ops, rates, motion=lambda t, x: np.cross([0, 0, 1], x))
    still, moved = (rl.solve(problem, initial, 0.5).fields["u"] for problem in (rl.Equation(ops, rates), turning))
    assert abs(moved - still).max() < 5e-4 < 0.01 * abs(still - initial["u"](ops.surface.points)).max()


def test_an_array_on_the_first_nodes_stays_on_them():
    ops = bare_sphere(400)
    source = 1.0 * (ops.surface.points[:, 2] > 0.5)
    result = rl.solve(rl.Equation(ops, lambda t, x, u: source, motion=lambda t, x: x), {"u": 0}, 0.8)
    assert np.allclose(result.fields["u"], source * (1 - np.exp(-1.6)) / 2, atol=1e-4)


@pytest.mark.parametrize(
    ("motion", "message"),
    [
        (lambda t, x, u: u, "velocity of shape"),
        (lambda t, x, u: curvature(x) * normal(x), "ill-posed"),
        (lambda t, x, a, b: x, "then the fields"),
        (lambda t, x: x * np.nan, "not finite"),
        ([0, 0, 1], "must be a function"),
    ],
)
def test_a_wrong_motion_is_named(sphere, motion, message):
    with pytest.raises(rl.InputError, match=message):
        rl.solve(rl.Equation(sphere, inert, motion=motion), {"u": 1}, 0.1)


def test_a_movie_of_fresh_points_moves_along_the_normal():
    def along_normal(t, x):
        slope = 2 * x * [1 / width(t), 1, 1]
        return slope * (x[:, 0] ** 2 * np.cos(t) / 4 / width(t) ** 2 / rl.dot(slope, slope))

    random, times = np.random.default_rng(0), np.linspace(0, 2, 5)
    frames = [rl.Surface(unit(random.normal(size=(2000, 3))) * [width(t) ** 0.5, 1, 1]) for t in times]
    movie = rl.Movie(frames, times, n=700)
    ops, initial = rl.Operators(movie.at(0)), {"u": lambda x: 2 + x[:, 0]}
    filmed, given = (
        rl.solve(rl.Equation(ops, lambda t, x, u: 0.05 * lap(u), motion=m), initial, 2) for m in (movie, along_normal)
    )
    assert (
        abs(
            rl.Operators(given.surface).interpolate(given.fields["u"], filmed.surface.points) - filmed.fields["u"]
        ).max()
        < 1e-3
    )
    assert abs(movie.at(0.7).points ** 2 @ [1 / width(0.7), 1, 1] - 1).max() < 5e-4
    with pytest.raises(rl.InputError, match="runs from t = 0 to 2"):
        rl.solve(rl.Equation(ops, inert, motion=movie), initial, 3)


def test_tracked_points_in_a_table_turn_the_material(tmp_path):
    x, random, rows = fibonacci(700), np.random.default_rng(0), []
    for t in range(4):
        cos, sin = np.cos(0.15 * t), np.sin(0.15 * t)
        rows.append(
            random.permutation(np.c_[np.arange(700), np.full(700, t), x @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]])
        )
    np.savetxt(tmp_path / "tracks.csv", np.vstack(rows), "%.12g", ",", header="track_id,t,x,y,z", comments="")
    movie = rl.Movie.read(tmp_path / "tracks.csv")
    result = rl.solve(rl.Equation(rl.Operators(movie.at(0)), inert, motion=movie), {"u": lambda x: x[:, 0]}, 3)
    assert abs(result.fields["u"] - result.surface.points @ [np.cos(0.45), np.sin(0.45), 0]).max() < 1e-3


def test_a_droplets_movie_keeps_its_mass(data):
    movie = rl.Movie.read(data / "droplet_4d.csv")
    ops = rl.Operators(movie.at(0))
    result = rl.solve(rl.Equation(ops, lambda t, x, u: lap(u), motion=movie), {"u": 1}, 4, rtol=1e-3)
    last, scan = rl.Operators(result.surface), movie.surfaces[4]
    assert last.integrate(result.fields["u"]) == pytest.approx(ops.integrate(1), rel=1e-9)
    assert (
        np.linalg.norm(last.interpolate(result.surface.points, scan.points) - scan.points, axis=1).max()
        < 0.05 * scan.spacing
    )


def test_frames_carry_their_points_and_a_run_resumes_on_other_ranks(tmp_path):
    source = """
        import sys
        ops = rl.Operators(rl.shapes.sphere(500))
        problem = rl.Equation(ops, lambda t, x, u: 0.2 * rl.lap(u), motion=lambda t, x: rl.normal(x))
        settings = {"output": sys.argv[1], "resume": True, "save_every": 0.25, "arrival": {"u": -0.5}}
        rl.solve(problem, {"u": lambda x: x[:, 2]}, float(sys.argv[2]), **settings)
    """
    script(3, source, tmp_path, 0.5)
    script(0, source, tmp_path, 0.75)
    for frame in range(4):
        saved, radius = rl.load(tmp_path, frame), 1 + frame / 4
        assert np.allclose(np.linalg.norm(saved.points, axis=1), radius, atol=1e-4)
        assert np.allclose(
            saved.fields["u"], saved.points[:, 2] / radius**3 * np.exp(-0.4 * (1 - 1 / radius)), atol=2e-4
        )
    assert len(saved.points) > 900 and np.isfinite(saved.arrival["u"]).any()
    geometries = [item.text for item in ET.parse(tmp_path / "result.xdmf").iterfind(".//Geometry/DataItem")]
    assert geometries == [f"frames/{frame:06}.h5:/points" for frame in range(4)]
    assert Image.open(rl.plot_run(tmp_path, tmp_path / "u.gif")).n_frames == 4


def test_a_model_runs_through_frames_from_the_command_line(tmp_path):
    points, triangles = ball(400)
    for frame in range(3):
        np.savez(tmp_path / f"{frame}.npz", points=points * (1 + frame / 10), triangles=triangles)
    (tmp_path / "model.py").write_text(
        "import rbfloi_par as rl\nrates = lambda t, x, u: rl.lap(u)\ninitial = {'u': 1}\n"
    )
    rbfloi(
        2,
        "run",
        "model.py",
        "--surface",
        "0.npz",
        "1.npz",
        "2.npz",
        "--times",
        1,
        2,
        3,
        "--output",
        "out",
        cwd=tmp_path,
    )
    saved = rl.load(tmp_path / "out")
    assert saved.t == 3 and np.allclose(saved.fields["u"], 1 / 1.44, rtol=1e-3) and saved.triangles is not None
