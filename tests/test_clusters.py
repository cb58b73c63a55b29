"""What loses a run on a cluster: exits, launchers, damaged files, caches and leaks."""

import h5py
import numpy as np
import pytest
from support import fibonacci, paraview, script

import rbfloi_par as rl
from rbfloi_par.cli.parser import duration


def test_an_exit_on_one_rank_ends_the_job():
    source = "import sys; rl.Surface; comm.rank == 1 and sys.exit('no more licences'); comm.Barrier()"
    assert "no more licences" in script(2, source, status=None)


def test_an_exit_with_the_status_of_main_ends_the_job():
    source = """
        import sys
        def main():
            if rl.shapes.sphere(100).comm.rank == 0:
                return 3
            comm.Barrier()
        sys.exit(main())
    """
    script(2, source, status=3)


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_run_with_failed_steps_exits_cleanly(ranks):
    """Each failure is an exception within PETSc's callbacks, whose traceback may last until the end."""
    source = """
        problem = rl.Equation(rl.Operators(rl.shapes.sphere(100)), lambda t, x, u: -rl.lap(rl.lap(u)))
        for scheme in ("arkimex", None):
            summary = rl.solve(problem, {"u": lambda x: np.exp(x[:, 2])}, 2e-4, scheme=scheme).summary
            assert summary["rejected_steps"] > 5 and summary["linear_solves"], summary
    """
    assert "steps of arkimex" in script(ranks, source, "-outer_ksp_max_it", 2, "-outer_ksp_rtol", 1e-3)


def test_srun_without_pmi_is_detected():
    assert "--mpi=pmix" in script(0, "rl.shapes.sphere(100)", status=None, SLURM_STEP_NUM_TASKS="4")


def test_days_are_read_as_slurm_does():
    assert [duration(text) for text in ("0-12:00", "1-2", "12:00", "45")] == [43_200, 93_600, 720, 45]


def test_a_damaged_checkpoint_gives_way_to_the_one_before(sphere, tmp_path, capsys):
    def run(t_end):
        problem, initial = rl.ReactionDiffusion(sphere, {"u": 1}), {"u": lambda x: x[:, 2]}
        return rl.solve(problem, initial, t_end, 0.05, output=tmp_path, resume=True, checkpoint_every=0, save_every=0.1)

    run(0.3)
    content = bytearray((tmp_path / "checkpoint.h5").read_bytes())
    content[len(content) * 2 // 3] ^= 1
    (tmp_path / "checkpoint.h5").write_bytes(content)
    assert np.allclose(run(0.5).fields["u"], np.exp(-1) * sphere.surface.points[:, 2], atol=1e-6)
    assert "checkpoint.h5 is damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("harm", "warning", "resumed_at"),
    [("opened", "opened for writing", 0.3), ("removed", "is missing", 0.25), ("zeroed", "is damaged", 0.25)],
)
def test_no_checkpoint_is_passed_over_in_silence(sphere, tmp_path, capsys, monkeypatch, harm, warning, resumed_at):
    monkeypatch.setenv("RBFLOI_QUIET", "1")
    problem, times, path = rl.ReactionDiffusion(sphere, {"u": 1}), [], tmp_path / "checkpoint.h5"
    rl.solve(problem, {"u": 1}, 0.3, 0.05, output=tmp_path, checkpoint_every=0)
    if harm == "opened":
        h5py.File(path, "r+").close()
    elif harm == "removed":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:-512] + bytes(512))
    rl.load(tmp_path)
    assert warning in capsys.readouterr().err
    rl.solve(problem, {"u": 1}, 0.4, 0.05, output=tmp_path, resume=True, monitor=lambda t, _: times.append(t))
    assert warning in capsys.readouterr().err and times[0] == pytest.approx(resumed_at)


def test_a_file_that_the_script_holds_open_is_read(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["points"] = fibonacci(100)
    with h5py.File(tmp_path / "scan.h5", "r"):
        assert rl.Surface.read(tmp_path / "scan.h5").size == 100


def test_awkward_names_of_fields_reach_paraview(sphere, tmp_path):
    rl.solve(rl.ReactionDiffusion(sphere, {"φ": 1, "degree": 1}), {"φ": 2, "degree": 3}, 0.1, 0.1, output=tmp_path)
    arrays = paraview(tmp_path / "result.xdmf")["arrays"]
    assert [round(arrays[name][0]) for name in ("φ", "degree", "stencil_degree")] == [2, 3, 4]


def test_an_unwritable_cache_is_announced(tmp_path):
    (tmp_path / "file").touch()
    source = "from rbfloi_par.geometry.curve import hilbert_keys; hilbert_keys(np.eye(3), np.zeros(3), np.ones(3))"
    assert "NUMBA_CACHE_DIR" in script(
        0, source, NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"), TMPDIR=str(tmp_path)
    )


def test_memory_stays_flat_over_surfaces_and_steps():
    source = """
        import gc
        def resident(*_):
            gc.collect()
            return int(open("/proc/self/statm").read().split()[1]) * 4096
        sizes = []
        for turn in range(40):
            ops = rl.Operators(rl.shapes.sphere(1000))
            ops.laplacian
            sizes.append(resident() if turn % 20 == 19 else 0)
        assert sizes[-1] - sizes[19] < 4e6, sizes
        sizes, problem = [], rl.ReactionDiffusion(ops, {"u": 1e-3}, lambda t, x, u: -u**3, stiff=True)
        monitor = lambda t, fields: sizes.append(resident() if len(sizes) % 200 == 0 else 0)
        rl.solve(problem, {"u": lambda x: x[:, 0]}, 8, 0.01, "bdf2", monitor=monitor)
        assert sizes[800] - sizes[200] < 4e6, sizes[::200]
    """
    script(2, source)
