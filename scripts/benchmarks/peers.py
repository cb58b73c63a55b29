"""Error against time beside other packages, on one core each.

The peers that only give matrices are lent MUMPS for their solves, and an exact start for BDF4.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from _forced_diffusion import forced_diffusion
from _manufactured import torus_bumps
from harness import OUTPUT, call, serve, table, timed
from matplotlib.figure import Figure
from rbfloi_par.io.readers import read_share
from rbfloi_par.operators.matrices import to_petsc
from scipy.sparse.linalg import eigsh
from support import relative

import rbfloi_par as rl
from rbfloi_par.parallel.world import MPI, PETSc

WORKERS, PYTHON = Path(__file__).with_name("peer_workers.py"), Path(os.environ["RBFLOI_PEERS"], "bin", "python")
NAMES = {"rbf": "treverhines-rbf", "compadre": "pycompadre", "robust": "robust-laplacian", "libigl": "libigl"}
# Package, degree, and the m of tori with 6m² nodes.
CASES = [
    ("ours", 4, (40, 60, 90, 120)),
    ("ours", 5, (50, 70)),
    ("ours", 6, (30, 40, 54, 56)),
    ("ours", 8, (50,)),
    ("rbf", 4, (60, 120)),
    ("rbf", 6, (40, 90)),
    ("rbf", 8, (40, 84)),
    ("compadre", 4, (60, 120)),
    ("compadre", 8, (70,)),
    ("robust", 1, (60, 120)),
    ("libigl", 1, (60, 120)),
]
ELEMENTS = [(6, 0.13), (8, 0.3), (8, 0.2), (9, 0.3), (10, 0.3)]  # order and size, for NGSolve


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


def peer_matrices(peer, degree, data):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/input.npz", **data)
        seconds = call(WORKERS, "assemble", peer, degree, folder, python=PYTHON, PYTHONPATH="")
        return seconds, scipy.sparse.load_npz(f"{folder}/stiffness.npz"), np.load(f"{folder}/mass.npy")


def factorised(stiffness, diagonal):
    matrix = to_petsc(MPI.COMM_SELF, scipy.sparse.csr_matrix(stiffness + scipy.sparse.diags(diagonal)))
    ksp, (source, solution) = PETSc.KSP().create(MPI.COMM_SELF), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")

    def solve(right):
        source.setArray(right)
        ksp.solve(source, solution)
        return solution.array_r.copy()

    return solve


def our_operators(data, degree):
    return rl.Operators(rl.Surface(data["points"], data.get("normals")), degree)


def our_poisson(degree, data):
    ops = our_operators(data, degree)
    u, laplacian = torus_bumps(ops.surface.points)
    return relative(rl.solve_poisson(ops, u - laplacian, 1.0, rtol=1e-9), u)


def ours_on_torus(degree, data):
    assembly = timed(lambda: our_operators(data, degree).laplacian)[0]
    is_long = len(data["points"]) * degree**2 > 1e6
    heat = None if is_long else timed(lambda: forced_diffusion(our_operators(data, degree), torus_bumps)[1], patience=3)
    return assembly, timed(lambda: our_poisson(degree, data)), heat


def peer_on_torus(peer, degree, data):
    assembly, stiffness, mass = peer_matrices(peer, degree, data)
    (u, laplacian), dt = torus_bumps(data["points"]), 1e-3

    def heat():
        solve, past = factorised(stiffness, 25 / 12 / dt * mass), [np.exp(5 * dt * age) * u for age in range(4)]
        for step in range(1, 201):
            known = (4 * past[0] - 3 * past[1] + 4 / 3 * past[2] - past[3] / 4) / dt
            past = [solve(mass * (known - np.exp(-5 * dt * step) * (5 * u + laplacian))), *past[:3]]
        return relative(past[0], np.exp(-1) * u)

    seconds, error = timed(lambda: relative(factorised(stiffness, mass)(mass * (u - laplacian)), u), patience=2)
    heated = None if stiffness.nnz > 2.5e6 else timed(heat, patience=3)
    return assembly, (assembly + seconds, error), heated and (assembly + heated[0], heated[1])


def on_torus():
    rows = []
    for peer, degree, sizes in CASES:
        for m in sizes:
            data = torus(m)
            assembly, poisson, heat = (
                ours_on_torus(degree, data) if peer == "ours" else peer_on_torus(peer, degree, data)
            )
            row = {"package": NAMES.get(peer, "rbfloi_par"), "degree": degree, "nodes": 6 * m * m}
            row |= {"nodes/s": int(6 * m * m / assembly), "Poisson s": poisson[0], "Poisson error": poisson[1]}
            rows.append(row | ({"heat s": heat[0], "heat error": heat[1]} if heat else {}))
    for order, size in ELEMENTS:
        poisson, heat = (
            call(WORKERS, "ngsolve", name, order, size, python=PYTHON, PYTHONPATH="") for name in ("poisson", "heat")
        )
        row = {"package": "NGSolve", "degree": order, "nodes": poisson["nodes"], "Poisson s": poisson["seconds"]}
        rows.append(row | {"Poisson error": poisson["error"], "heat s": heat["seconds"], "heat error": heat["error"]})
    return rows


def by_turns(ours, theirs, rounds=7):
    """Two functions that return seconds take turns, so that both meet the same load on the machine."""
    times = np.array([(ours(), theirs()) for _ in range(rounds)])
    (mine, other), ratios = np.median(times, axis=0), times[:, 1] / times[:, 0]
    return {"our s": mine, "their s": other, "ratio": other / mine, "least": ratios.min(), "largest": ratios.max()}


def close_races():
    """Assembly against the fastest degree-4 peer, and each side's quickest Poisson case below 1e-6."""
    large, medium = torus(120), torus(70)
    assembly = by_turns(
        lambda: timed(lambda: our_operators(large, 4).laplacian)[0], lambda: peer_matrices("rbf", 4, large)[0]
    )
    poisson = by_turns(
        lambda: timed(lambda: our_poisson(5, medium))[0],
        lambda: call(WORKERS, "ngsolve", "poisson", 8, 0.2, python=PYTHON, PYTHONPATH="")["seconds"],
    )
    return [{"race": "assembly, treverhines-rbf"} | assembly, {"race": "Poisson to 1e-6, NGSolve"} | poisson]


def turing():
    """To t = 50 from smooth data, against our degree 6 on the same nodes. Peers take SBDF2 steps of 0.1."""
    surface = rl.shapes.double_torus(12_100)
    data = {"points": surface.points, "normals": surface.normals}
    start = 0.3 * np.sin(13 * surface.points @ [[1, 0.2], [0.4, -1], [0.7, 0.5]]).T

    def ours(degree, rtol):
        model = rl.models.turing(our_operators(data, degree), delta1=0.0011, delta2=0.0021)
        nodes = model.problem.ops.surface
        initial = {name: nodes.scatter(values) for name, values in zip("uv", start, strict=True)}
        return nodes.gather(rl.solve(model.problem, initial, 50.0, rtol=rtol).fields["u"])

    def sbdf2(stiffness, mass, dt=0.1):
        reaction = rl.models.turing(rl.Operators(surface)).problem._reaction
        solvers = [factorised(d * stiffness, 1.5 / dt * mass) for d in (0.0011, 0.0021)]
        now, rate = start, np.array(reaction(0, None, *start))
        before = start - dt * (rate - [[0.0011], [0.0021]] * (stiffness @ start.T).T / mass)
        old_rate = np.array(reaction(0, None, *before))
        for _ in range(round(50 / dt)):
            right = mass * ((2 * now - before / 2) / dt + 2 * rate - old_rate)
            before, now = now, np.array([solve(part) for solve, part in zip(solvers, right, strict=True)])
            old_rate, rate = rate, np.array(reaction(0, None, *now))
        return now[0]

    reference, (seconds, u) = ours(6, 1e-5), timed(lambda: ours(4, 1e-3))
    rows = [{"package": "rbfloi_par", "degree": 4, "seconds": seconds, "difference": relative(u, reference)}]
    for peer, degree in (("rbf", 4), ("compadre", 4), ("robust", 1)):
        assembly, *matrices = peer_matrices(peer, degree, data)
        seconds, u = timed(lambda matrices=matrices: sbdf2(*matrices), patience=3)
        rows.append(
            {
                "package": NAMES[peer],
                "degree": degree,
                "seconds": assembly + seconds,
                "difference": relative(u, reference),
            }
        )
    return rows


def cortex(folder):
    """The published values come from the mesh's own linear elements. Symmetric peers use ARPACK with MUMPS."""
    mesh = read_share(folder / "fsLR_32k_midthickness-lh.vtk", (0, 1), None, None)
    kept, published = (
        np.loadtxt(folder / "fsLR_32k_cortex-lh_mask.txt") > 0,
        np.loadtxt(next(folder.glob("*eval_50.txt"))),
    )
    data = {
        "points": mesh.points[kept],
        "triangles": (np.cumsum(kept) - 1)[mesh.triangles[kept[mesh.triangles].all(axis=1)]],
    }

    def symmetric(stiffness, mass):
        inverse = scipy.sparse.linalg.LinearOperator(stiffness.shape, factorised(stiffness, 1e-5 * mass), dtype=float)
        return np.sort(eigsh(stiffness, 50, scipy.sparse.diags(mass), sigma=-1e-5, OPinv=inverse, tol=1e-10)[0])

    found = {"rbfloi_par": timed(lambda: rl.eigenpairs(our_operators(data, 4), 50)[0])}
    for peer in ("robust", "libigl"):
        assembly, *matrices = peer_matrices(peer, 1, data)
        seconds, values = timed(lambda matrices=matrices: symmetric(*matrices))
        found[NAMES[peer]] = assembly + seconds, values
    return [
        {"package": name, "seconds": s, "worst error": abs(v[1:] / published[1:] - 1).max()}
        for name, (s, v) in found.items()
    ]


def draw(rows):
    figure, packages = (
        Figure(figsize=(10.5, 4.2), layout="constrained"),
        list(dict.fromkeys(r["package"] for r in rows)),
    )
    for axes, problem in zip(figure.subplots(1, 2, sharey=True), ("Poisson", "heat"), strict=True):
        for colour, package in enumerate(packages):
            runs = sorted(
                (r[f"{problem} s"], r[f"{problem} error"])
                for r in rows
                if r["package"] == package and f"{problem} s" in r
            )
            best = [run for i, run in enumerate(runs) if all(run[1] < other[1] for other in runs[:i])]
            axes.loglog(*zip(*runs, strict=True), f"C{colour}.")
            axes.loglog(*zip(*best, strict=True), f"C{colour}o-", label=package)
        axes.set(
            title=f"{problem} on the torus",
            xlabel="seconds on one core, from points to solution",
            ylabel="relative error",
        )
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(OUTPUT / "peers.png", dpi=100)


def main():
    ours_on_torus(4, torus(12))  # loads the kernels
    rows = on_torus()
    table("Torus", rows)
    draw(rows)
    table("By turns", close_races())
    table("Turing", turing())
    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        table("Cortex", cortex(Path(folder)))
    else:
        print("\nThe cortex is left out: RBFLOI_TEST_DATA is not set.")


if __name__ == "__main__":
    serve(globals())
