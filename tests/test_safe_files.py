"""No run is lost or mixed up with another, and no file of the user's is replaced unasked."""

import errno
import fcntl
import json
import os
import signal
import sys
import time
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import PRELUDE, fibonacci, finish, script, start

import rbfloi_par as rl
from rbfloi_par.cli import main
from rbfloi_par.io import claim


@pytest.fixture(scope="module")
def heat():
    return rl.Equation(rl.Operators(rl.shapes.sphere(150)), lambda t, x, u: rl.lap(u))


def run(problem, folder, t_end=0.4, **settings):
    return rl.solve(problem, {"u": lambda x: x[:, 2]}, t_end, output=folder, **{"save_every": 0.1} | settings)


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Runs rbfloi in `tmp_path`, and returns its status and its log."""
    monkeypatch.chdir(tmp_path)

    def call(words):
        monkeypatch.setattr(sys, "argv", ["rbfloi", *words.split()])
        return main(), capsys.readouterr().err

    return call


@pytest.fixture(params=["locks", "no locks"])
def file_system(request, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    for name, seconds in (("BEAT", 0.05), ("SILENCE", 1.0), ("DYING", 0.05)):
        monkeypatch.setattr(claim, name, seconds)
    if request.param == "no locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)


def test_a_second_job_is_refused_and_the_first_loses_nothing(heat, tmp_path, file_system):
    def intrude(t, fields):
        for settings in [{}, {"resume": True}, {"overwrite": True}] * (t in (0, 0.2)):
            with pytest.raises(rl.InputError, match=f"in use by another job.*process {os.getpid()}"):
                run(heat, tmp_path, **settings)
            refused.append(t)

    refused = []
    run(heat, tmp_path, monitor=intrude)
    assert len(refused) == 6 and rl.load(tmp_path).times == pytest.approx(np.arange(5) / 10)
    assert not (tmp_path / claim.CLAIM).exists()


def test_the_claim_of_a_job_that_died_on_another_machine_is_taken_over(heat, tmp_path, file_system):
    run(heat, tmp_path, 0.2)
    (tmp_path / claim.CLAIM).write_text("node17\nprocess 1, job 5\nabc\n31\n")
    assert run(heat, tmp_path, resume=True).t == 0.4


def test_a_frozen_job_writes_nothing_once_it_has_been_taken_over(heat, tmp_path):
    def take_over(t, fields):
        if t > 0.15 and not others:
            (tmp_path / claim.CLAIM).unlink()
            others.append(claim.Claim(tmp_path))

    others = []
    with pytest.raises(rl.InputError, match="lost its claim"):
        run(heat, tmp_path, monitor=take_over)
    assert others[0].is_held and rl.load(tmp_path).times == [0, 0.1]
    others[0].release()


WAITING = """
import sys, time
problem = rl.Equation(rl.Operators(rl.shapes.sphere(150)), lambda t, x, u: rl.lap(u))
rl.solve(problem, {"u": lambda x: x[:, 2]}, 0.4, output=sys.argv[1], resume=True, save_every=0.1,
         monitor=lambda t, fields: time.sleep(float(sys.argv[2]) * (t > 0.1)))
"""


def test_another_process_is_refused_until_the_first_is_killed(heat, tmp_path):
    job, deadline = start(0, "-c", PRELUDE + WAITING, tmp_path, 300), time.monotonic() + 120
    try:
        while not (tmp_path / "frames" / "000001.h5").exists() and job.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        assert "in use by another job" in script(2, WAITING, tmp_path, 0, status=None)
    finally:
        job.kill()
    finish(job, -signal.SIGKILL)
    assert (tmp_path / claim.CLAIM).exists() and run(heat, tmp_path, resume=True).t == 0.4


def test_a_signal_in_the_last_step_stops_the_job_and_is_not_ignored_afterwards(heat, tmp_path, monkeypatch):
    monkeypatch.setattr("atexit.register", lambda *_: None)
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(rl.Stopped) as stop:
        run(heat, tmp_path, monitor=lambda t, _: t < 0.4 or signal.raise_signal(signal.SIGUSR1))
    assert stop.value.t == 0.4 and signal.getsignal(signal.SIGTERM) == (before or signal.SIG_DFL)
    assert run(heat, tmp_path, resume=True).summary["t"] == 0.4 and len(rl.load(tmp_path).times) == 5


HARMS = {
    "emptied": lambda path: path.write_bytes(b""),
    "cut short": lambda path: os.truncate(path, 3000),
    "zeroed": lambda path: path.write_bytes(path.read_bytes()[:-400] + bytes(100) + path.read_bytes()[-300:]),
    "removed": Path.unlink,
}


@pytest.mark.parametrize("harm", HARMS)
def test_one_damaged_frame_does_not_hide_the_others(heat, tmp_path, harm, capsys):
    run(heat, tmp_path)
    HARMS[harm](tmp_path / "frames" / "000002.h5")
    with pytest.raises(rl.InputError, match="000002.h5"):
        rl.load(tmp_path, 2)
    for frame, t in ((1, 0.1), (3, 0.3), (None, 0.4)):
        saved = rl.load(tmp_path, frame)
        assert saved.times == pytest.approx(np.arange(5) / 10)
        assert np.allclose(saved.fields["u"], np.exp(-2 * t) * saved.points[:, 2], atol=1e-4)
    if harm == "zeroed":
        assert Image.open(rl.plot_run(tmp_path, tmp_path / "run.gif")).n_frames == 4
        assert "000002.h5 is damaged" in capsys.readouterr().err
    run(heat, tmp_path, 0.6, resume=True)
    assert rl.load(tmp_path, 5).t == pytest.approx(0.5)
    assert len(list(ET.parse(tmp_path / "result.xdmf").iter("Time"))) == 7 - (harm == "removed")


@pytest.mark.parametrize("harm", ["cut short", "zeroed"])
def test_a_damaged_surface_file_is_called_damaged(heat, tmp_path, harm):
    run(heat, tmp_path, 0.1)
    HARMS[harm](tmp_path / "surface.h5")
    for call in (lambda: rl.load(tmp_path), lambda: run(heat, tmp_path, resume=True)):
        with pytest.raises(rl.InputError, match="surface.h5: it is damaged"):
            call()


def test_a_damaged_kernel_cache_is_compiled_again(tmp_path):
    source = (
        "from rbfloi_par.geometry.curve import hilbert_keys as keys; print(keys(np.eye(3), np.zeros(3), np.ones(3)))"
    )
    expected = script(0, source, NUMBA_CACHE_DIR=str(tmp_path))
    paths = list(tmp_path.rglob("*.nbc"))
    for path in paths:
        content = path.read_bytes()
        path.write_bytes(content[:500] + bytes(500) + content[1000:])
    assert paths and script(2, source, NUMBA_CACHE_DIR=str(tmp_path)) == 2 * expected


def test_the_bytes_that_are_written_grow_in_proportion_to_the_frames(heat, tmp_path):
    def written(frames):
        counters = Path("/proc/self/io")
        before = int(counters.read_text().split()[3])
        run(heat, tmp_path / str(frames), 1.0, save_every=1 / frames)
        return int(counters.read_text().split()[3]) - before

    written(2)  # which may compile
    assert written(200) < 4.1 * written(50)
    assert len(list(ET.parse(tmp_path / "200" / "result.xdmf").iter("Time"))) == 201


def test_a_number_of_frames_that_no_disk_holds_is_refused_before_anything_is_lost(heat, tmp_path):
    run(heat, tmp_path)
    with pytest.raises(rl.InputError, match=r"4e\+11 frames"):
        run(heat, tmp_path, save_every=1e-12, overwrite=True)
    assert len(rl.load(tmp_path).times) == 5


def test_data_with_the_name_of_a_field_is_kept_under_another(tmp_path):
    surface = rl.shapes.sphere(150)
    surface.data["u"] = surface.points[:, 0]
    run(rl.Equation(rl.Operators(surface), lambda t, x, u: rl.lap(u)), tmp_path, 0.1)
    grid = ET.parse(tmp_path / "result.xdmf").find(".//Grid/Grid")
    sources = {node.get("Name"): node.find("DataItem").text for node in grid.findall("Attribute")}
    assert sources["u"] == "frames/000000.h5:/fields/u" and sources["data_u"] == "surface.h5:/data/u"
    assert rl.plot_run(tmp_path, field="data_u").exists()


RUN = "run heat --surface sphere --nodes 150 --t-end 0.1 --save-every 1 --output out"
EXPORT = "export --surface sphere --nodes 150 --output"


@pytest.mark.parametrize(
    ("words", "name"),
    [
        *((f"{RUN} --resume", f"out/{name}") for name in ("summary.json", "u.png", "result.xdmf", "frames/000000.h5")),
        (RUN, "out/surface.h5"),
        (f"{EXPORT} a.npz", "a_nodes.npz"),
        (f"{EXPORT} a.npz", "a_gradient_y.npz"),
        (f"{EXPORT} a.mat", "a.mat"),
        ("eigs --surface sphere --nodes 150 -k 2 --output a.h5", "a.h5"),
        ("plot earlier", "earlier/u.png"),
        ("plot earlier --output a.html", "a.html"),
    ],
)
def test_no_command_replaces_a_users_file_without_overwrite(command, heat, words, name):
    run(heat, "earlier", 0.1)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")
    status, log = command(words)
    assert status == 2 and name in log and "--overwrite" in log and Path(name).read_text() == "mine"
    assert command(f"{words} --overwrite")[0] == 0 and Path(name).read_bytes() != b"mine"


def test_our_own_pictures_and_summary_are_replaced(command):
    plots = [f"plot out --output a.{suffix}" for suffix in ("gif", "html", "pdf", "svg", "jpg")]
    for words in 2 * [f"{RUN} --resume", "plot out", *plots]:
        assert command(words)[0] == 0, words
    assert json.loads(Path("out/summary.json").read_text())["t"] == 0.1


def test_a_run_does_not_replace_its_own_input(command, heat):
    run(heat, "out", 0.1)
    for path in [*Path("out").glob("check*"), *Path("out").glob("frames/*")]:
        path.unlink()
    before = Path("out/surface.h5").read_bytes()
    status, log = command("run heat --surface out/surface.h5 --nodes 200 --output out --resume")
    assert status == 2 and "own input" in log and Path("out/surface.h5").read_bytes() == before


def test_operators_replace_only_earlier_ones(heat, tmp_path):
    np.savez(tmp_path / "scan_nodes.npz", points=fibonacci(100))
    run(heat, tmp_path, 0.1)
    for write, name in ((heat.ops.export, "scan.npz"), (heat.ops.save, "surface.h5")):
        with pytest.raises(rl.InputError, match="would be replaced"):
            write(tmp_path / name)
        write(tmp_path / name, overwrite=True)
        write(tmp_path / name)
    heat.ops.export(tmp_path / "ops.mat")
    heat.ops.export(tmp_path / "ops.mat")


MODEL = "import rbfloi_par as rl\ninitial = {'v': [0, 0, 0]}\nrates = lambda t, x, v: rl.lap(v) - v + [0, 0, 1.0]\n"


def test_a_model_file_may_make_a_flow_incompressible(command):
    Path("film.py").write_text(MODEL + "incompressible = 'v'\n_unused = 1\n")
    assert command("run film.py --surface sphere --nodes 150 --output out")[0] == 0
    saved = rl.load("out")
    assert abs(saved.fields["v"]).max() < 1e-4 and np.allclose(saved.fields["pressure"], saved.points[:, 2], atol=1e-3)


@pytest.mark.parametrize(
    "line",
    [
        "dt = 0.01",
        "boundaries = {}",
        "def velocity(t, x): return x",
        "if 1: tend = 2",
        "rtol: 1e-6",
        "t_end = 1; t_end == 2",
    ],
)
def test_a_line_of_a_model_file_that_would_have_no_effect_is_refused(command, line):
    Path("film.py").write_text(MODEL + line)
    status, log = command("run film.py --surface sphere --nodes 150 --output out")
    assert status == 2 and "line 4 of film.py" in log


def test_quiet_silences_progress_and_never_a_warning(monkeypatch, capsys):
    monkeypatch.setenv("RBFLOI_QUIET", "1")
    ops = rl.Operators(rl.Surface(fibonacci(400) * (1 + 0.01 * np.sin(np.arange(400.0) ** 2))[:, None]))
    rl.solve(rl.Equation(ops, lambda t, x, u: rl.lap(u)), {"u": 1}, 0.1)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("warning: the points have a noise")
