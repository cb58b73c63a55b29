"""Results, pictures and checkpoints."""

import json
import shutil
import signal
import time
import xml.etree.ElementTree as ET

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matplotlib.image import imread
from scipy.spatial import ConvexHull
from stored_runs import RUNS
from support import PRELUDE, ROOT, fibonacci, finish, launch, matrix, paraview, script, start

import rbfloi_par as rl


def heat(ops, diffusion=1.0, reaction=None):
    return rl.ReactionDiffusion(ops, {"u": diffusion}, reaction)


def height(x):
    return x[:, 2]


def test_results_are_in_input_order_and_need_only_h5py(sphere, tmp_path):
    rl.solve(heat(sphere), {"u": height}, 0.5, output=tmp_path, save_every=0.2)
    saved = rl.load(tmp_path)
    assert saved.times == pytest.approx([0, 0.2, 0.4, 0.5])
    assert np.allclose(saved.fields["u"], np.exp(-1) * fibonacci(600)[:, 2], atol=1e-5)
    assert np.allclose(rl.load(tmp_path, 1).fields["u"], np.exp(-0.4) * saved.points[:, 2], atol=1e-5)
    assert saved.parameters["model"]["diffusion"] == {"u": 1.0}
    blocked = "import sys; sys.modules.update(dict.fromkeys(['mpi4py', 'petsc4py', 'numba', 'scipy', 'matplotlib']))\n"
    assert launch(0, "-c", blocked + "import rbfloi_par; print(rbfloi_par.load(sys.argv[1]).t)", tmp_path) == "0.5\n"


@pytest.mark.parametrize("meshed", [False, True])
def test_paraviews_reader_opens_the_series(tmp_path, meshed):
    points, name = fibonacci(200), 'Ca²⁺ <"&>'
    triangles = ConvexHull(points).simplices if meshed else None
    ops = rl.Operators(rl.Surface(points, points, triangles=triangles))
    rl.solve(rl.ReactionDiffusion(ops, {name: 1.0, "u": 1.0}), {name: 1, "u": height}, 0.5, output=tmp_path)
    assert name in [node.get("Name") for node in ET.parse(tmp_path / "result.xdmf").iter("Attribute")]
    grid = paraview(tmp_path / "result.xdmf", 0.5)
    assert (grid["points"], grid["cells"]) == (200, 396 if meshed else 200)
    assert grid["arrays"]["u"][0] == pytest.approx(np.exp(-1) * points[0, 2], rel=1e-4)
    assert grid["arrays"][name][5] == pytest.approx(1) and grid["arrays"]["degree"][0] == 4


def test_paraviews_reader_takes_a_vector_for_one(tmp_path):
    points = fibonacci(200)
    problem = rl.Equation(rl.Operators(rl.Surface(points, points)), lambda t, x, v: rl.lap(v))
    rl.solve(problem, {"v": lambda x: np.cross([1, 2, 3], x)}, 0.5, output=tmp_path)
    grid = paraview(tmp_path / "result.xdmf", 0.5)
    assert grid["vectors"] == "v"
    assert grid["arrays"]["v"][7] == pytest.approx(np.exp(-0.5) * np.cross([1, 2, 3], points[7]), abs=2e-3)


def test_the_picture_is_solid_and_shows_the_field(sphere, tmp_path):
    sphere.surface.plot(height, tmp_path / "deep" / "z.png", view=(0, 0), label="$not math")
    image = imread(tmp_path / "deep" / "z.png")[..., :3]
    middle = image[150:-150, 200:450]
    assert (middle.min(axis=2) < 0.9).all()
    assert middle[0, :, 1].mean() > 1.5 * middle[-1, :, 1].mean()


def test_results_are_not_overwritten_unasked(sphere, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    rl.solve(heat(sphere), {"u": 1}, 1.0, output=tmp_path)
    with pytest.raises(rl.InputError, match="already holds results"):
        rl.solve(heat(sphere), {"u": 2}, 0.1, output=tmp_path)
    assert np.allclose(rl.load(tmp_path).fields["u"], 1)
    rl.solve(heat(sphere), {"u": 2}, 0.1, output=tmp_path, save_every=0.1, overwrite=True)
    assert rl.load(tmp_path).times == [0, 0.1]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_changed_surface_or_model_is_refused_by_name(sphere, tmp_path):
    rl.solve(heat(sphere, 1.0, lambda t, x, u: u), {"u": height}, 0.1, output=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    changes = {
        "diffusion was": heat(sphere, 2.0, lambda t, x, u: u),
        "reaction of 'u'": heat(sphere, 1.0, lambda t, x, u: 1.001 * u),
        "degree was 4": heat(rl.Operators(sphere.surface, 3), 1.0, lambda t, x, u: u),
        "surface has changed.*600 nodes": heat(rl.Operators(rl.shapes.sphere(500))),
        "surface has changed.*points": heat(rl.Operators(rl.shapes.sphere(600, radius=1.001))),
    }
    for message, problem in changes.items():
        with pytest.raises(rl.InputError, match=message):
            rl.solve(problem, {"u": height}, 0.2, output=tmp_path, resume=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_users_own_surface_file_is_not_replaced(sphere, tmp_path):
    with h5py.File(tmp_path / "surface.h5", "w") as file:
        file["points"] = fibonacci(50)
    with pytest.raises(rl.InputError, match="would be replaced"):
        rl.solve(heat(sphere), {"u": 1}, 1.0, output=tmp_path, resume=True)


def test_resuming_compares_boundary_values(tmp_path):
    ops = rl.Operators(rl.shapes.hemisphere(200))

    def run(level, t_end):
        problem = rl.ReactionDiffusion(ops, {"u": 1.0}, dirichlet={"u": lambda t, x: level * np.tanh(15 * t)})
        return rl.solve(problem, {"u": 0}, t_end, 0.1, output=tmp_path, resume=True)

    run(1.0, 1.0)
    with pytest.raises(rl.InputError, match="boundary value of 'u'"):
        run(2.0, 9.0)
    assert np.allclose(run(1.0, 9.0).fields["u"], 1, atol=1e-5)


def test_frames_after_the_checkpoint_are_not_repeated(sphere, tmp_path):
    def crash(t, fields):
        if t > 0.65:
            raise KeyError

    settings = {"scheme": "bdf4", "dt": 0.05, "save_every": 0.1}
    whole = rl.solve(heat(sphere), {"u": height}, 1.0, **settings)
    rl.solve(heat(sphere), {"u": height}, 0.3, output=tmp_path, **settings)
    with pytest.raises(KeyError):
        rl.solve(heat(sphere), {"u": height}, 1.0, output=tmp_path, resume=True, monitor=crash, **settings)
    resumed = rl.solve(heat(sphere), {"u": height}, 1.0, output=tmp_path, resume=True, **settings)
    assert rl.load(tmp_path).times == pytest.approx(np.arange(11) / 10)
    assert np.allclose(resumed.fields["u"], whole.fields["u"], rtol=0, atol=1e-13)


def test_wall_time_stops_with_a_checkpoint(sphere, tmp_path):
    with pytest.raises(rl.Stopped) as stop:
        rl.solve(heat(sphere), {"u": height}, 0.5, output=tmp_path, wall_time=1e-3)
    assert 0 < stop.value.t == rl.load(tmp_path).t < 0.5
    result = rl.solve(heat(sphere), {"u": height}, 0.5, output=tmp_path, resume=True)
    assert np.allclose(result.fields["u"], np.exp(-1) * sphere.surface.points[:, 2], atol=1e-5)


RUN = """
import sys, time
model = rl.models.turing(rl.Operators(rl.shapes.sphere(300)))
rl.solve(model.problem, model.initial, 9, 0.1, "sbdf3", sys.argv[1], resume=True, checkpoint_every=0, save_every=1,
         monitor=lambda t, fields: time.sleep(0.3 * (t > float(sys.argv[2]))))  # dawdles until the signal comes
"""


def test_signals_and_kills_resume_on_other_rank_counts(tmp_path):
    script(0, RUN, tmp_path / "whole", "inf")
    folder = tmp_path / "pieces"
    for ranks, number, frame in [(2, signal.SIGUSR1, 1), (0, signal.SIGKILL, 3), (0, signal.SIGTERM, 5)]:
        job, deadline = start(ranks, "-c", PRELUDE + RUN, folder, frame), time.monotonic() + 120
        while (
            not (folder / "frames" / f"{frame:06d}.h5").exists() and job.poll() is None and time.monotonic() < deadline
        ):
            time.sleep(0.01)
        job.send_signal(number)
        finish(job, -number if number == signal.SIGKILL else rl.Stopped.STATUS)
    script(3, RUN, folder, "inf")
    whole, pieces = rl.load(tmp_path / "whole"), rl.load(folder)
    assert pieces.times == whole.times
    assert np.allclose(pieces.fields["u"], whole.fields["u"], rtol=0, atol=1e-10)


def test_a_failed_write_leaves_earlier_files_readable(tmp_path):
    source = """
        import resource, signal, sys
        def shrink_the_disk(t, fields):
            if t > 0.45 and comm.rank == 0:
                signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
                resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
        problem = rl.ReactionDiffusion(rl.Operators(rl.shapes.sphere(600)), {"u": 1.0})
        rl.solve(problem, {"u": 1}, 1.0, 0.1, output=sys.argv[1], save_every=0.2, checkpoint_every=0,
                 monitor=shrink_the_disk)
    """
    assert "cannot write" in script(2, source, tmp_path, status=None)
    assert rl.load(tmp_path).times == pytest.approx([0, 0.2, 0.4])
    assert not list(tmp_path.rglob("*.partial"))


def test_format_version_1_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "format_1", tmp_path / "run")
    saved = rl.load(folder)
    assert saved.times == [0, 0.05]
    assert np.allclose(saved.fields["u"], np.exp(-0.1) * saved.points[:, 2], atol=1e-4)
    surface = rl.Surface(saved.points, saved.normals)
    ops = rl.Operators.load(folder / "operators.h5", surface)
    with pytest.raises(rl.InputError, match="initial data"):
        rl.solve(heat(ops), {"u": 0}, 0.1, 0.01, "bdf2", folder, resume=True)
    result = rl.solve(heat(ops), {"u": height}, 0.1, 0.01, "bdf2", folder, resume=True)
    assert np.allclose(result.fields["u"], np.exp(-0.2) * surface.points[:, 2], atol=1e-4)
    with h5py.File(folder / "checkpoint.h5", "a") as file:
        assert json.loads(file.attrs["fields"]) == ["u"]
        file.attrs["format_version"] = 99
    with pytest.raises(rl.InputError, match="needs a newer"):
        rl.load(folder)


@pytest.mark.parametrize("name", RUNS)
def test_format_version_2_opens_and_resumes(tmp_path, name):
    folder = shutil.copytree(ROOT / "tests" / "format_2" / name, tmp_path / "run")
    saved = rl.load(folder)
    assert saved.times == [0, 0.5]
    for t_end in (0.7, 1.0):  # the second time from the present format
        result, exact = RUNS[name](folder, t_end)
        assert abs(result.fields["u"] - exact).max() < 3e-3 * exact.max()  # on so few nodes
    assert rl.load(folder).times == pytest.approx([0, 0.5, 0.7, 1])
    if saved.probes:
        assert np.array_equal(result.probes["u"][: len(saved.probes["u"])], saved.probes["u"])
        assert result.probes["u"][-1, 0] == pytest.approx(exact.max(), rel=1e-2)


def test_a_changed_equation_is_refused_from_format_version_2(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "format_2" / "linear", tmp_path / "run")
    with pytest.raises(rl.InputError, match="equation of 'u' differs"):
        RUNS["linear"](folder, 1.0, growth=1.01)


@pytest.mark.parametrize("motion", [None, lambda t, x: 0.1 * x])
def test_an_equation_is_known_again_though_its_operators_changed_on_the_way(sphere, tmp_path, motion):
    def run(t_end, speed=1.0):
        def rates(t, x, u):
            return (
                -rl.div(speed * (t < 0.2) * u * np.cross([1, 0, 0], x) + x * rl.dot(x, rl.grad(u)))
                + speed * rl.lap(u) / 99
            )

        return rl.solve(rl.Equation(sphere, rates, motion=motion), {"u": height}, t_end, output=tmp_path, resume=True)

    run(0.1)
    with pytest.raises(rl.InputError, match="equation of 'u' differs"):
        run(0.3, speed=1.01)
    assert run(0.3).t == 0.3


def test_export(sphere, tmp_path):
    sphere.export(tmp_path / "ops.mat")
    sphere.export(tmp_path / "ops.npz")
    matlab, z = scipy.io.loadmat(tmp_path / "ops.mat"), fibonacci(600)[:, 2]
    assert np.allclose(matlab["laplacian"] @ z, -2 * z)
    assert np.allclose(scipy.sparse.load_npz(tmp_path / "ops.npz") @ z, -2 * z)
    assert np.allclose(scipy.sparse.load_npz(tmp_path / "ops_gradient_z.npz") @ z, 1 - z * z)
    assert np.load(tmp_path / "ops_nodes.npz")["weights"].sum() == pytest.approx(4 * np.pi, rel=1e-5)


def test_operators_reload_on_another_rank_count(tmp_path):
    points = fibonacci(500) + np.random.default_rng(0).normal(0, 0.02, (500, 3))
    np.save(tmp_path / "scan.npy", points)
    script(3, "rl.Operators(rl.Surface.read('scan.npy')).save('ops.h5')", cwd=tmp_path)
    surface = rl.Surface(points)
    loaded, built = rl.Operators.load(tmp_path / "ops.h5", surface), rl.Operators(surface)
    assert loaded.summary() == built.summary()
    for ours, theirs in [(loaded.laplacian, built.laplacian), (loaded.gradient[1], built.gradient[1])]:
        assert abs(matrix(ours) - matrix(theirs)).max() < 1e-10 * abs(matrix(ours)).max()
    with pytest.raises(rl.InputError, match="surface has changed"):
        rl.Operators.load(tmp_path / "ops.h5", rl.Surface(points * 2))
