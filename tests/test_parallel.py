"""Real mpiexec jobs: the same answer on any number of ranks, and failing together."""

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial import ConvexHull
from support import ROOT, cube_lattice, fibonacci, latitude_grid, launch, script, unit

JOBS = ROOT / "tests" / "jobs"


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("ranks"), np.random.default_rng(0)
    graded = unit(random.normal(size=(900, 3)) + [0, 0, 1.5]) + random.normal(0, 0.002, (900, 3))
    np.save(folder / "uneven.npy", np.vstack([graded, fibonacci(200) * 0.6 + 3, graded[:30], [[50, 0, 0]]]))
    np.save(folder / "poles.npy", latitude_grid(28))
    np.save(folder / "random.npy", unit(random.normal(size=(700, 3))))
    np.save(folder / "cube.npy", cube_lattice(8))
    with h5py.File(folder / "mesh.h5", "w") as file:
        file["points"], file["triangles"] = fibonacci(400) * [1, 0.7, 0.3], ConvexHull(fibonacci(400)).simplices[5:]
    launch(1, JOBS / "everything.py", folder)
    return folder


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_same_answer_on_any_number_of_ranks(serial, ranks):
    launch(ranks, JOBS / "everything.py", serial)
    one, many = np.load(serial / "1.npz"), np.load(serial / f"{ranks}.npz")
    assert set(one) - set(many) == (set() if ranks == 2 else {"cube advection", "random advection"})
    for name in many:
        limit = 1e-6 if name == "cahn-hilliard" else 1e-10
        assert one[name].shape == many[name].shape, name
        assert abs(one[name] - many[name]).max() <= limit * abs(one[name]).max(), name
    assert np.mean(imread(serial / "1.png") != imread(serial / f"{ranks}.png")) < 1e-3


@pytest.mark.parametrize("ranks", [1, 3])
def test_bad_input_is_refused_on_every_rank(ranks):
    assert launch(ranks, JOBS / "bad_input.py").count("all refused") == ranks


@pytest.mark.parametrize(
    "source",
    [
        "fail(); comm.Barrier()",
        "solve(lambda t, x, u: fail(t > 0.3) or u)",
        "solve(lambda t, x, u: fail(t > 0.3) or u + comm.allreduce(0))",
    ],
    ids=["script", "callback", "callback that communicates"],
)
def test_an_exception_on_one_rank_ends_the_job(source):
    prelude = """
ops = rl.Operators(rl.shapes.sphere(300))
def fail(now=True):
    if now and comm.rank == 1:
        raise KeyError("only rank one")
def solve(reaction):
    rl.solve(rl.ReactionDiffusion(ops, {"u": 1.0}, reaction), {"u": 1}, 1.0, 0.1)
"""
    assert "KeyError: 'only rank one'" in script(2, prelude + source, status=None)


def test_sub_communicators_and_krylov_solvers():
    source = """
        part = comm.Split(comm.rank > 0)
        ops = rl.Operators(rl.shapes.sphere(3000, comm=part))
        z = ops.surface.points[:, 2]
        assert part.allreduce(len(z)) == 3000 and len(z) < 3100 / part.size
        assert np.allclose(rl.solve_poisson(ops, 2 * z), z, atol=1e-8)
        exchange = lambda t, x, u, v: (1e6 * (v - u), 1e6 * (u - v))
        stiff = rl.ReactionDiffusion(ops, {"u": 1.0, "v": 0.0}, exchange, stiff=True)
        result = rl.solve(stiff, {"u": z, "v": z}, 0.2, 0.1)
        assert result.summary["linear_solver"] == "preonly, chebyshev"
        assert np.allclose(result.fields["v"], np.exp(-0.2) * z, atol=1e-5)
        print("solved")
    """
    assert script(3, source).count("solved") == 3


def test_fresh_and_cached_kernels_give_the_same_bits(tmp_path):
    """With an empty cache one rank compiles, and the other loads what it wrote."""
    source = """
        from rbfloi_par.stencils.method import tuned
        from rbfloi_par.stencils.kernel import Functional, Targets, stencil_rows
        method = tuned(6)
        flat = np.random.default_rng(0).uniform(-0.2, 0.2, (method.size, 2))
        points = np.c_[flat, np.cos(flat).prod(axis=1)]
        normals = np.c_[np.tan(flat) * points[:, 2:], np.ones(method.size)]
        normals /= np.linalg.norm(normals, axis=1)[:, None]
        everyone = np.arange(method.size)
        targets = Targets.at_nodes(points, np.array([0, method.size]), everyone)
        weights = stencil_rows(points, normals, everyone[None], targets, method.basis, Functional.LAPLACIAN)[0]
        assert np.array_equal(*comm.allgather(weights))
    """
    script(2, source, NUMBA_CACHE_DIR=str(tmp_path))
    assert list(tmp_path.rglob("*solve_stencils*.nbc"))


def test_unbuffered_ranks_do_not_mix_their_lines():
    source = """
        import sys, time
        rl.Surface
        for stream in (sys.stdout, sys.stderr):
            print("first half,", end="", file=stream)
            time.sleep(0.1)
            comm.Barrier()
            print(" second half", file=stream)
    """
    assert script(2, source, PYTHONUNBUFFERED="1").count("first half, second half") == 4


def test_a_lone_unbuffered_rank_keeps_its_output_out_of_the_log():
    source = """
        import sys, time
        rl.Surface
        for text, stream in (("first half,", sys.stdout), ("a line of the log\\n", sys.stderr)):
            stream.write(text)
            time.sleep(0.1)
        print(" second half")
    """
    assert script(1, source, PYTHONUNBUFFERED="1").startswith("first half, second half")


def test_a_foreign_launcher_is_detected():
    assert "another MPI library" in script(0, "rl.shapes.sphere(100)", status=None, PMI_SIZE="4")


def test_options_work_in_a_script_that_imports_petsc_first():
    source = "from petsc4py import PETSc; rl.solve_poisson(rl.Operators(rl.shapes.sphere(200)), 1, 1)"
    output = script(2, source, "-ksp_type", "bcgs", "-ksp_view", "-log_view")
    assert "type: bcgs" in output and "rbfloi operators" in output
