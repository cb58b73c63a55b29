"""Races against other packages, by turns, on one core each. Each side runs its quickest adequate case."""

import functools
import os
import tempfile
from pathlib import Path

import elements
import numpy as np
import scipy.sparse
from _manufactured import torus_bumps
from harness import call, serve, table, timed
from scipy.sparse.linalg import eigsh
from scipy.spatial.transform import Rotation
from support import relative

import rbfloi_par as rl
from rbfloi_par.linear.matrices import to_petsc
from rbfloi_par.parallel.world import MPI, PETSc

WORKERS, PYTHON = Path(__file__).with_name("peer_workers.py"), Path(os.environ["RBFLOI_PEERS"], "bin", "python")
TURN, SHIFT = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix(), np.array([3.0, -1.0, 2.0])
WAVES = np.array([[13, 2.6], [5.2, -13], [9.1, 6.5]])  # of the Turing run's initial data
DELTAS = (0.0011, 0.0021)


def peer(function, *arguments):
    return call(WORKERS, function, *arguments, python=PYTHON, PYTHONPATH="")


def torus(m):
    surface = rl.shapes.torus(6 * m * m)
    grid = np.arange(3 * m * m).reshape(m, 3 * m)
    corners = [np.roll(grid, shift, (0, 1)).ravel() for shift in ((0, 0), (0, -1), (-1, -1), (-1, 0))]
    fans = [np.stack([grid.size + grid.ravel(), corners[i - 1], corners[i]], axis=1) for i in range(4)]
    return {
        "points": surface.gather(surface.points),
        "normals": surface.gather(surface.normals),
        "triangles": np.vstack(fans),
    }


def peer_matrices(name, degree, data):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/input.npz", **data)
        seconds = peer("assemble", name, degree, folder)
        return seconds, scipy.sparse.load_npz(f"{folder}/stiffness.npz"), np.load(f"{folder}/mass.npy")


def factorised(stiffness, diagonal, package):
    matrix = to_petsc(MPI.COMM_SELF, scipy.sparse.csr_matrix(stiffness + scipy.sparse.diags(diagonal)))
    ksp, (source, solution) = PETSc.KSP().create(MPI.COMM_SELF), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType(package)

    def solve(right):
        source.setArray(right)
        ksp.solve(source, solution)
        return solution.array_r.copy()

    return solve


def by_turns(race, ours, theirs, rounds):
    """Each side is a function of the round that returns seconds and an error. Both meet the same load."""
    runs = np.array([(*ours(turn), *theirs(turn)) for turn in range(rounds)])
    (mine, my_error, other, their_error), ratios = np.median(runs, axis=0), runs[:, 0] / runs[:, 2]
    row = {"race": race, "our s": mine, "our error": my_error, "their s": other, "their error": their_error}
    return row | {"ours over theirs": mine / other, "least": ratios.min(), "largest": ratios.max()}


def our_poisson(degree, m, seed, with_normals):
    """From shuffled rows, turned and shifted, to the solution."""
    data = torus(m)
    order = np.random.default_rng(seed).permutation(6 * m * m)
    points, normals = data["points"][order] @ TURN + SHIFT, data["normals"][order] @ TURN if with_normals else None
    u, laplacian = torus_bumps(data["points"][order])

    def solve():
        surface = rl.Surface(points, normals)
        return surface.gather(
            rl.solve_poisson(rl.Operators(surface, degree), surface.scatter(u - laplacian), 1.0, rtol=1e-8)
        )

    seconds, found = timed(solve, repeats=1)
    return seconds, relative(found, u)


def on_torus():
    large = torus(120)

    def assembly(_):
        return timed(lambda: rl.Operators(rl.Surface(large["points"], large["normals"])).laplacian, repeats=1)[
            0
        ], np.nan

    def ngsolve(_):
        return peer("poisson", 8, 0.2)

    our_poisson(5, 30, 0, False)  # loads the kernels
    return [
        by_turns("Poisson to 1e-6, bare points; NGSolve", lambda k: our_poisson(6, 60, k, False), ngsolve, 7),
        by_turns("the same with normals", lambda k: our_poisson(6, 53, k, True), ngsolve, 7),
        by_turns("assembly; treverhines-rbf", assembly, lambda _: (peer_matrices("rbf", 4, large)[0], np.nan), 3),
    ]


def row_orders():
    errors = [our_poisson(4, 60, seed, False)[1] for seed in range(10)]
    return [{"least error": min(errors), "median": float(np.median(errors)), "largest": max(errors)}]


def our_turing(m, degree, rtol):
    ops = rl.Operators(rl.Surface(torus(m)["points"]), degree)
    model, start = rl.models.turing(ops, delta1=DELTAS[0], delta2=DELTAS[1]), 0.3 * np.sin(ops.surface.points @ WAVES).T
    return ops, rl.solve(model.problem, dict(zip("uv", start, strict=True)), 50.0, rtol=rtol).fields["u"]


def turing():
    """On the torus, to t = 50 from smooth data and within 1%."""
    fine, exact = our_turing(80, 6, 1e-4)

    def error(points, u):
        return relative(u, fine.interpolate(exact, points))

    def ours(_):
        seconds, (ops, u) = timed(lambda: our_turing(46, 5, 1e-3), repeats=1)
        return seconds, error(ops.surface.points, u)

    def linear(_, mesh=torus(110)):  # noqa: B008
        def run():
            matrix, radius = elements.diffusion_matrix(mesh["points"], mesh["triangles"])

            def rates(u, v):
                exchange = u * v * (0.899 * 0.02 * v + 0.2)
                reactions = 0.899 * u + v - exchange, -0.91 * v - 0.899 * u + exchange
                return np.array([d * (matrix @ c) + r for d, c, r in zip(DELTAS, (u, v), reactions, strict=True)])

            return elements.heun(rates, 0.3 * np.sin(mesh["points"] @ WAVES).T, 50, min(1.9 / DELTAS[1] / radius, 0.1))[
                0
            ]

        seconds, u = timed(run, repeats=1)
        return seconds, error(mesh["points"], u)

    def ngsolve(_):
        seconds, points, u = peer("turing", 5, 0.16, 0.16, WAVES.tolist(), DELTAS)
        return seconds, error(np.array(points), np.array(u))

    return [by_turns("linear elements", ours, linear, 3), by_turns("NGSolve", ours, ngsolve, 3)]


def atrium(folder):
    """One beat of 400 ms. The error is the largest in activation time, over the longest. Both sides get their nodes."""
    scan = rl.Surface.read(folder / "atrium_fibres.pts", scale=1e-3)
    site = scan.points[np.argmax(scan.points @ [0.36, 0.48, 0.8])]
    resampled = functools.cache(lambda spacing: scan.resample(spacing=spacing))

    def paced(heart):
        return np.linalg.norm(heart.points - site, axis=1) < 4.5

    def ours(heart, degree, rtol=1e-2, t_end=400):
        model = rl.models.mitchell_schaeffer(rl.Operators(heart, degree), along=0.55, across=0.15, paced=paced(heart))
        return rl.solve(model.problem, model.initial, t_end, rtol=rtol, arrival=model.arrival).arrival["v"]

    def linear(heart, dt):
        tensors = np.asarray(rl.fibres(heart.data["fibres"], 0.55, 0.15))
        matrix, radius = elements.diffusion_matrix(heart.points, heart.mesh.triangles, tensors)
        return elements.beat(matrix, paced(heart), 400, min(1.9 / (radius + 3), dt))

    def side(method, spacing, *settings):
        def run(_):
            seconds, times = timed(functools.partial(method, resampled(spacing), *settings), repeats=1)
            gaps = abs(resampled(spacing).gather(times, input_rows=True) - exact)
            return seconds, np.nanmax(gaps) / np.nanmax(exact)

        return run

    fine = resampled(0.283)
    exact = fine.gather(ours(fine, 4, 1e-3, 115), input_rows=True)
    return [
        by_turns("2%; the default degree", side(ours, 0.7, 4), side(linear, 0.62, 0.075), 3),
        by_turns("2%; degree 1", side(ours, 0.7, 1), side(linear, 0.62, 0.075), 3),
        by_turns("0.5%; the default degree", side(ours, 0.4, 4, 3e-3), side(linear, 0.38, 0.01), 1),
        by_turns("0.5%; degree 1", side(ours, 0.4, 1, 3e-3), side(linear, 0.38, 0.01), 1),
    ]


def cortex(folder):
    """The published values come from the mesh's own linear elements. Peers use ARPACK with one of PETSc's solvers."""
    whole, kept = (
        rl.Surface.read(folder / "fsLR_32k_midthickness-lh.vtk"),
        np.loadtxt(folder / "fsLR_32k_cortex-lh_mask.txt") > 0,
    )
    triangles, published = whole.ids[whole.mesh.triangles], np.loadtxt(next(folder.glob("*eval_50.txt")))
    data = {
        "points": whole.gather(whole.points)[kept],
        "triangles": (np.cumsum(kept) - 1)[triangles[kept[triangles].all(axis=1)]],
    }

    def ours(_, triangles=None, degree=4):
        def solve():
            return rl.eigenpairs(rl.Operators(rl.Surface(data["points"], triangles=triangles), degree), 50)[0]

        seconds, values = timed(solve, repeats=1)
        return seconds, abs(values[1:] / published[1:] - 1).max()

    def symmetric(name, package):
        def solve():
            inverse = scipy.sparse.linalg.LinearOperator(
                stiffness.shape, factorised(stiffness, 1e-5 * mass, package), dtype=float
            )
            return np.sort(eigsh(stiffness, 50, scipy.sparse.diags(mass), sigma=-1e-5, OPinv=inverse, tol=1e-10)[0])

        assembly, stiffness, mass = peer_matrices(name, 1, data)
        seconds, values = timed(solve, repeats=1)
        return assembly + seconds, abs(values[1:] / published[1:] - 1).max()

    with_mesh = functools.partial(ours, triangles=data["triangles"], degree=1)
    return [
        by_turns("libigl with PETSc's LU", ours, lambda _: symmetric("libigl", "petsc"), 2),
        by_turns("robust with PETSc's LU", ours, lambda _: symmetric("robust", "petsc"), 1),
        by_turns("mesh and degree 1; libigl with PETSc's LU", with_mesh, lambda _: symmetric("libigl", "petsc"), 3),
        by_turns("mesh and degree 1; libigl with MUMPS", with_mesh, lambda _: symmetric("libigl", "mumps"), 3),
    ]


def main():
    table("Torus", on_torus())
    table("Row orders", row_orders())
    table("Turing", turing())
    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        table("Cortex", cortex(Path(folder)))
        table("Atrium", atrium(Path(folder)))
    else:
        print("\nThe cortex and the atrium are left out: RBFLOI_TEST_DATA is not set.")


if __name__ == "__main__":
    serve(globals())
