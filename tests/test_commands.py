"""The command line, the drivers and the scripts."""

import json
import subprocess

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from support import ENVIRONMENT, ROOT, fibonacci, launch, rbfloi

import rbfloi_par as rl
from rbfloi_par.cli import parser


def test_run_resume_and_plot(tmp_path):
    np.savetxt(tmp_path / "my scan.csv", 40 * fibonacci(400), delimiter=",", header="x,y,z")
    run = ["run", "turing", "--surface", "my scan.csv", "--output", "out", "--dt", 0.5, "--set", "tau2=0.1"]
    output = rbfloi(2, *run, "--t-end", 5, "-log_view", "-ts_arkimex_type", 3, cwd=tmp_path)
    assert output.count("tau2=0.1, ") == 1
    assert "rbfloi time stepping" in output and "peak MB" in output
    assert rbfloi(2, *run, status=2, cwd=tmp_path).count("already holds results") == 1
    assert "tau2 was 0.1" in rbfloi(0, *run, "--resume", "--set", "tau2=0.3", status=2, cwd=tmp_path)
    rbfloi(0, *run, "--t-end", 6, "--resume", cwd=tmp_path)
    assert rl.load(tmp_path / "out").times == pytest.approx(np.arange(13) / 2)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["operators"]["degree_shares"] == {"4": 1.0}
    rbfloi(0, "plot", "out", "--field", "v", "--output", "v.gif", cwd=tmp_path)
    assert Image.open(tmp_path / "v.gif").n_frames == 13


def test_inspect_eigs_and_export(tmp_path):
    surface = ["--surface", "hemisphere", "--nodes", 300, "--operators", tmp_path / "ops.h5"]
    report = rbfloi(2, "inspect", *surface)
    assert "40 nodes" in report and "stable: the rightmost" in report and "Dirichlet" in report
    values = rbfloi(0, "eigs", *surface, "-k", 3, "--dirichlet").split()
    assert np.allclose(np.array(values, float), [2, 6, 6], rtol=1e-3)
    rbfloi(2, "export", *surface, "--output", tmp_path / "ops.mat")
    assert scipy.io.loadmat(tmp_path / "ops.mat")["weights"].sum() == pytest.approx(2 * np.pi, rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--surface", "spere"], "not one of the shapes"),
        (["--surface", "sphere", "--set", "speed=1"], "it has diffusion, seed"),
        (["--surface", "sphere", "--nodez", 1], "unrecognized"),
    ],
)
def test_mistakes_get_one_line(tmp_path, arguments, message):
    output = rbfloi(2, "run", "heat", "--output", tmp_path, *arguments, status=2)
    assert output.count(message) == 1
    assert "Traceback" not in output


def test_doctor(tmp_path):
    assert "mpiexec, mpi4py and PETSc match" in rbfloi(0, "doctor")
    foreign = tmp_path / "mpiexec"
    foreign.write_text('#!/bin/sh\nshift 2\n"$@"; "$@"\n')
    foreign.chmod(0o755)
    assert "another MPI" in rbfloi(0, "doctor", status=1, PATH=f"{tmp_path}:{ENVIRONMENT['PATH']}")


def test_the_parser_knows_every_model_and_shape():
    assert set(parser.MODELS) == set(rl.models.__all__) - {"Model"}
    assert set(parser.SHAPES) == set(rl.shapes.__all__) - {"implicit"}
    assert [parser.duration(text) for text in ("90", "1:30", "1-00:01:00")] == [90, 90, 86460]


def test_petsc_options_are_left_to_petsc():
    arguments = parser.parse(["eigs", "-log_view", "-k", "3", "-st_shift", "-1", "sphere"])
    assert (arguments.count, arguments.path) == (3, "sphere")


def test_scripts_run_passes_on_the_exit_status():
    command = [ROOT / "scripts" / "run", "-n", "2", "-c", "import sys; sys.exit(7)"]
    assert subprocess.run(command, env=ENVIRONMENT, capture_output=True, timeout=600).returncode == 7


@pytest.mark.parametrize(
    ("driver", "arguments", "holds"),
    [
        ("diffusion_torus", "--nodes 2400 --degrees 4", lambda s: s["error"] < 0.03),
        ("diffusion_sphere", "--nodes 1442 --degrees 4", lambda s: s["error"] < 1e-3),
        ("cost_accuracy", "--nodes 1350 --degrees 4", lambda s: [r["overlap"] for r in s["runs"]] == [0.7, 0.7, 1, 1]),
        ("advection_sphere", "--nodes 2000 --degree 4 --scheme semi-lagrangian", lambda s: s["error"] < 0.5),
        ("advection_sphere", "--nodes 1002 --paper", lambda s: s["error"] < 0.5 and s["steps"] == 2400),
        ("advection_sphere", "--nodes 2562 --paper --degree 3 --overlap 1", lambda s: s["error"] < 0.3),  # else 0.37
        ("turing_double_torus", "--nodes 1200 --t-end 400", lambda s: s["u_range"][1] > 5 and s["rightmost"] < 1e-6),
        ("fitzhugh_nagumo_cyclide", "--nodes 1000 --t-end 1", lambda s: 0.02 < s["excited_share"] < 0.9),
        ("cahn_hilliard_rbc", "--nodes 1000 --t-end 0.3", lambda s: s["c_range"][1] > 0.9 and s["energy"][-1] < 2.5),
        ("atrial_activation", "--nodes 5000 --t-end 8", lambda s: 0.02 < s["activated"] < 0.3),
        ("cortex_modes", "--nodes 2000 --modes 4", lambda s: 0.15 < s["explained"] < 1 and s["eigenvalues"][1] > 0),
        ("active_cortex", "--nodes 400 --t-end 1", lambda s: abs(s["threshold"] / s["linear_theory"] - 1) < 1e-3),
        ("turing_growing", "--nodes 600 --t-end 60", lambda s: s["u_range"][1] > 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_small_drivers(tmp_path, driver, arguments, holds):
    launch(2, ROOT / "drivers" / f"{driver}.py", "--output", tmp_path, *arguments.split())
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert holds(summary), summary
    assert list(tmp_path.glob("*.png"))


def test_the_droplet_driver_follows_a_stack(data, tmp_path):
    frames = tifffile.imread(data / "droplet_4d.tif")[:2]
    tifffile.imwrite(tmp_path / "stack.tif", frames, imagej=True, metadata={"axes": "TZYX"})
    options = "--stack", tmp_path / "stack.tif", "--nodes", 400, "--output", tmp_path
    launch(2, ROOT / "drivers" / "droplet_pattern.py", *options)
    first, last = rl.load(tmp_path, 0), rl.load(tmp_path)
    assert last.t == 5 and last.fields["u"].min() > 0 and (tmp_path / "droplet.gif").exists()
    assert 0.1 < abs(last.points.mean(axis=0) - first.points.mean(axis=0)).max() < 10


def test_petsc_does_not_take_a_scripts_own_flags_for_misspelt_options():
    output = launch(
        0, "-c", "import rbfloi_par as rl; rl.Surface", "--nodes", 3, "-k", "--a=b", "-options_left", "-ts_tipo"
    )
    assert [name for name in ("-ts_tipo", "-c", "--nodes", "-k", "--a") if f"name:{name}" in output] == ["-ts_tipo"]
