"""A resumed run is the same run, also after a change of release; and any other run is refused."""

import re
import shutil

import h5py
import numpy as np
import pytest
import stored_runs
from stored_runs import FORMAT_3, heart, height, imaged, scan
from support import ROOT, SMALL_CELL, fibonacci, paraview, script

import rbfloi_par as rl

# What another release might make of the same input.
OTHER_SURFACES = {
    "on_a_scan": lambda: scan().resample(320),
    "from_an_image": lambda: imaged(320),
    "with_a_flow": lambda: scan().resample(430),
    "with_an_interior": lambda: scan().resample(215),
    "swelling": lambda: scan().resample(215),
}


def stored(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / "format_3" / name, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("has_other_nodes", [False, True])
@pytest.mark.parametrize("name", FORMAT_3)
def test_format_version_3_opens_and_resumes(tmp_path, name, has_other_nodes):
    folder = stored(name, tmp_path)
    before = rl.load(folder)
    surface = OTHER_SURFACES[name]() if has_other_nodes else None
    for t_end in (0.7, 1.0):  # the second time from the present format
        result, exact = FORMAT_3[name](folder, t_end, surface)
        allowed = 1e-2 * exact.max()  # on so few nodes of a noisy scan
        if name == "with_a_flow":  # where transport may take finite volumes, which err by more in any run
            allowed = max(
                allowed, abs(FORMAT_3[name](tmp_path / str(t_end), t_end, surface)[0].fields["u"] - exact).max()
            )
        assert abs(result.fields["u"] - exact).max() < allowed
    earlier, last = rl.load(folder, 1), rl.load(folder)
    assert last.times == pytest.approx([0, 0.5, 0.7, 1])
    assert np.array_equal(earlier.points, before.points) and np.array_equal(earlier.fields["u"], before.fields["u"])
    assert np.allclose(last.points, result.surface.gather(result.surface.points), rtol=0, atol=1e-7)
    if last.interior:
        assert abs(last.fields["c"] - height(last.interior.points)).max() < 5e-3
        assert abs(earlier.fields["c"] - height(earlier.interior.points)).max() < 5e-3
    if last.arrival:
        z = height(last.points)
        errors = abs(last.arrival["u"][z > 0.45] + np.log(1 - 0.32 / z[z > 0.45]) / 2)
        assert np.median(errors) < 0.01 and errors.max() < 0.2  # the front takes that long for half a spacing
        assert np.array_equal(last.probes["u"][: len(before.probes["u"])], before.probes["u"])


def test_frames_on_two_sets_of_nodes_are_drawn_and_reach_paraview(tmp_path):
    folder = stored("with_an_interior", tmp_path)
    result, _ = FORMAT_3["with_an_interior"](folder, 1.0, OTHER_SURFACES["with_an_interior"]())
    sizes = [len(rl.load(folder, 1).points), result.surface.size]
    assert [paraview(folder / "result.xdmf", t)["points"] for t in (0.5, 1)] == sizes and sizes[0] != sizes[1]
    assert rl.plot_run(folder, tmp_path / "run.html").stat().st_size > 1e5


@pytest.mark.parametrize("n", [500, 530])
def test_a_heart_of_format_3_resumes_within_a_beat(tmp_path, n):
    surface = rl.Surface(2 * fibonacci(1500)).resample(n)
    resumed, whole = heart(stored("heart", tmp_path), 14, surface), heart(None, 14, surface)
    assert resumed.beats.activation.shape == (1, surface.size)
    # The stored front was 4% slower than today's rows make it, over its 6 ms. After that the two keep pace.
    lags = (resumed.beats.activation - whole.beats.activation)[whole.beats.activation > 7]
    assert abs(lags).mean() < 0.24 and lags.std() < (0.02 if n == 500 else 0.1)


def test_other_nodes_are_taken_over_on_three_ranks(tmp_path):
    source = f"""
        import sys
        sys.path.insert(0, {str(ROOT / "tests")!r})
        from stored_runs import scan, with_an_interior
        result, exact = with_an_interior(sys.argv[1], 1.0, scan().resample(215))
        assert abs(result.fields["u"] - exact).max() < 5e-3
        assert abs(result.fields["c"] - result.interior.points[:, 2]).max() < 5e-3
    """
    assert "interpolated its state" in script(3, source, stored("with_an_interior", tmp_path))


def stretched(factors):
    return rl.Surface(scan().points * factors).resample(300)


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("surface has changed.*nodes", lambda: {"surface": scan().resample(400)}),
        ("surface has changed.*points", lambda: {"surface": stretched(1.025)}),
        ("surface has changed.*points", lambda: {"surface": stretched([1.04, 1, 0.96])}),
        ("surface has changed", lambda: {"surface": rl.Surface(fibonacci(1500)[80:]).resample(290)}),
        ("equation of 'u' differs", lambda: {"dose": 1.02}),
        ("equation of 'u' differs", lambda: {"dose": 2, "surface": scan().resample(320)}),
    ],
)
def test_another_surface_or_equation_is_refused_from_format_version_3(tmp_path, message, change):
    folder = stored("on_a_scan", tmp_path)
    before = contents(folder)
    with pytest.raises(rl.InputError, match=message):
        stored_runs.on_a_scan(folder, 1.0, **change())
    assert contents(folder) == before


def test_other_normals_and_another_order_of_the_points_are_the_same_surface(tmp_path):
    points = fibonacci(300)
    surfaces = rl.Surface(points, points), rl.Surface(points), rl.Surface(points[::-1])
    for t_end, surface in zip((0.1, 0.2, 0.3), surfaces, strict=True):
        problem = rl.Equation(rl.Operators(surface), lambda t, x, v: rl.lap(v))
        result = rl.solve(problem, {"v": lambda x: np.cross([0, 0, 1], x)}, t_end, output=tmp_path, resume=True)
    assert abs(result.fields["v"] - np.exp(-0.3) * np.cross([0, 0, 1], surface.points)).max() < 1e-3
    with pytest.raises(rl.InputError, match="normals point the other way"):
        inward = rl.Equation(rl.Operators(rl.Surface(points, -points)), lambda t, x, v: rl.lap(v))
        rl.solve(inward, {"v": lambda x: np.cross([0, 0, 1], x)}, 0.4, output=tmp_path, resume=True)


def bump(t, at):
    return np.exp(-(((t - at) / 0.004) ** 2))


# Each agrees with the stored equation, which has k = 1, at the checkpoint.
SOURCES = {
    "an early dose": lambda k: lambda t, x, u: k * (t < 0.1),
    "a dose that ends later": lambda k: lambda t, x, u: 1.0 * (t < 0.1 * k),
    "a short pulse": lambda k: lambda t, x, u: k * (0.5 < t < 0.502),
    "a new pulse": lambda k: lambda t, x, u: (k > 1) * (0.5 < t < 0.502),
    "a new pulse beside a smooth source": lambda k: lambda t, x, u: np.sin(t) + (k > 1 and 0.5 < t < 0.502),
    "a narrow smooth pulse": lambda k: lambda t, x, u: k * bump(t, 0.51),
    "a table": lambda k: lambda t, x, u: np.interp(t, [0, 0.2, 0.4], [0, k, 0]),
    "values that have passed": lambda k: lambda t, x, u: -k * np.maximum(u - 0.5, 0),
    "an early diffusivity": lambda k: lambda t, x, u: k * rl.lap(u) if t < 0.3 else 0,
    "an early integral": lambda k: lambda t, x, u: (t < 0.3) * rl.integral(k * u * u) / 99,
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_function_that_differs_anywhere_in_the_stored_span_is_refused(sphere, tmp_path, name):
    def run(t_end, k):
        source = SOURCES[name](k)
        problem = rl.Equation(sphere, lambda t, x, u: rl.lap(u) + source(t, x, u))
        return rl.solve(problem, {"u": height}, t_end, output=tmp_path, resume=True, save_every=1)

    run(0.7, 1.0)
    run(1.0, 1.0)
    with pytest.raises(rl.InputError, match="model changed: the equation"):
        run(1.5, 1.05)
    assert run(1.5, 1.0).t == 1.5


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_faint_diffusivity_is_compared_in_any_units(tmp_path, unit):
    ops = rl.Operators(rl.shapes.sphere(300, radius=unit))

    def run(t_end, diffusivity):
        problem = rl.Equation(ops, lambda t, x, u: diffusivity * unit**2 * rl.lap(u) + u * (1 - u / unit))
        rl.solve(problem, {"u": lambda x: abs(x[:, 2])}, t_end, output=tmp_path, resume=True, save_every=1)

    run(0.1, 1e-3)
    run(0.2, 1e-3)
    with pytest.raises(rl.InputError, match="equation of 'u' differs"):
        run(0.3, 1.01e-3)


def test_what_differs_only_after_the_checkpoint_is_the_same_run(sphere, tmp_path):
    for t_end, later in ((1.0, 0.0), (2.0, 3.0)):
        problem = rl.Equation(sphere, lambda t, x, u: rl.lap(u) + (1.0 if t < 1 else later))
        result = rl.solve(problem, {"u": 0}, t_end, output=tmp_path, resume=True)
    assert result.fields["u"] == pytest.approx(4.0)


def test_earlier_conditions_flows_pulses_and_movies_are_compared(sphere, tmp_path):
    cap = rl.Operators(rl.shapes.hemisphere(200))
    cell = rl.CellModel.read(SMALL_CELL)
    first, *later = (rl.shapes.sphere(150, radius=radius) for radius in (1, 1.05, 1.1, 1.12))

    def heat(ops, **options):
        return rl.Equation(ops, lambda t, x, u: rl.lap(u), **options)

    def movie(k):
        frames = rl.Movie([first, later[k > 1], later[2]], [0, 0.2, 2])
        return heat(rl.Operators(frames.at(0)), motion=frames)

    makers = {
        "boundary value of 'u' differs": lambda k: heat(cap, boundary={"u": rl.Dirichlet(lambda t, x: k * (t < 0.1))}),
        "other nodes are held": lambda k: heat(cap, boundary={"u": rl.Dirichlet(1, lambda x: k * x[:, 0] > 0.5)}),
        "boundary flux of 'u' differs": lambda k: heat(cap, boundary={"u": rl.Flux(lambda t, x: k * (t < 0.1))}),
        "transport differs": lambda k: rl.Advection(
            sphere, lambda t, x: (k if t < 0.1 else 1) * np.cross([0, 0, 1], x)
        ),
        "pulses come at other": lambda k: rl.Monodomain(sphere, cell, 0.1, rl.pace(1, [0.0, 0.2][:k], duration=1e-4)),
        "movie has other": movie,
    }
    for number, (message, make) in enumerate(makers.items()):
        problem = make(1)
        initial = cell.initial if isinstance(problem, rl.Monodomain) else {"u": height}
        settings = {"output": tmp_path / str(number), "resume": True, "save_every": 1}
        rl.solve(problem, initial, 0.3, **settings)
        with pytest.raises(rl.InputError, match=message):
            rl.solve(make(2), initial, 0.4, **settings)
        assert rl.solve(problem, initial, 0.4, **settings).t == 0.4


@pytest.mark.parametrize(
    ("message", "t_end", "change"),
    [
        ("initial data of ['u']", 0.4, {"initial": {"u": lambda x: 1 + 1e-3 * x[:, 1]}}),
        ("began at t = 0,", 0.4, {"t_start": 0.1}),
        ("dt was None and is now 0.01", 0.2, {"dt": 0.01}),
        ("rtol was 1e-05 and is now 1e-08", 0.2, {"rtol": 1e-8}),
        ("max_step was None", 0.2, {"max_step": 0.01}),
    ],
)
def test_another_start_is_refused_and_so_are_other_steps_with_nothing_left_to_run(
    sphere, tmp_path, message, t_end, change
):
    problem = rl.Equation(sphere, lambda t, x, u: rl.lap(u))
    settings = {"initial": {"u": lambda x: 1 + 1e-3 * x[:, 2]}, "output": tmp_path, "resume": True, "save_every": 1}
    first = rl.solve(problem, t_end=0.2, **settings)
    with pytest.raises(rl.InputError, match=re.escape(message)):
        rl.solve(problem, t_end=t_end, **settings | change)
    assert np.array_equal(rl.solve(problem, t_end=0.2, **settings).fields["u"], first.fields["u"])
    if t_end == 0.2:
        assert rl.solve(problem, t_end=0.3, **settings | change).t == 0.3


def test_the_stored_runs_are_of_format_3():
    for path in (ROOT / "tests" / "format_3").rglob("*.h5"):
        with h5py.File(path, "r") as file:
            assert file.attrs["format_version"] == 3
