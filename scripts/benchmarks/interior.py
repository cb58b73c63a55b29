"""A surface and its interior: errors in a ball, scans, iterations, memory, and a race."""

import os
import re
import time
from pathlib import Path

import numpy as np
from harness import call, serve, table, timed

OURS = 400  # nodes on the surface: each side's quickest case that is right to 1e-4
THEIRS = 3, 0.4, 14  # the order, the size of the mesh, and the steps
MOST_NODES = 40_000  # of a scan


def rates_of_decay(nodes):
    from balls import MODES, bare_ball, decay

    ops, interior = bare_ball(nodes)
    rate, m, c = np.max([decay(ops, interior, degree, rtol=1e-9) for degree in MODES], axis=0)
    return {"surface nodes": nodes, "all nodes": interior.size, "rate's error": rate, "m's": m, "c's": c}


def smart(nodes, radius):
    from balls import bare_ball, phosphorylation

    return {"radius": radius, "surface nodes": nodes, "error": phosphorylation(*bare_ball(nodes, radius), radius)}


def scan(path):
    """The fastest growth is in units of the spacing; it is zero, for a constant, if all else decays."""
    import rbfloi_par as rl
    from rbfloi_par.linear.krylov import leading_eigenpairs

    surface = rl.Surface.read(path)
    if surface.boundary.any():
        return {"file": Path(path).name, "degrees": "open"}
    surface = surface.resample(MOST_NODES) if surface.size > MOST_NODES else surface
    start = time.perf_counter()
    interior = rl.Interior(surface)
    summary = interior.summary()
    row = {"file": Path(path).name, "nodes": interior.size, "s": time.perf_counter() - start}
    row["degrees"] = ", ".join(f"{degree}: {share:.1%}" for degree, share in summary["degree_shares"].items())
    laplacian = interior.grouped_laplacian
    shift = abs(laplacian.diagonal).mean()
    values = leading_eigenpairs(surface.comm, lambda u: u + laplacian(u) / shift, interior.random(), 1, "real", 1e-7)[0]
    row["growth"] = float((values[0].real - 1) * shift * surface.spacing**2)
    if surface.mesh.triangles is not None:
        corners = (surface.points - surface.points.mean(axis=0))[surface.mesh.triangles]
        enclosed = abs(np.linalg.det(corners).sum() / 6)
        row["volume's error"] = summary["volume"] / enclosed - 1
        row["cells' own"] = interior.mesh.cotangent[1].sum() / enclosed - 1  # before the weights are scaled
    return row


def large(nodes):
    """One implicit step of a stiff exchange, long enough for multigrid, and the peak of memory over all ranks."""
    import rbfloi_par as rl
    from rbfloi_par.parallel.phases import peak_memory

    start = time.perf_counter()
    surface = rl.shapes.sphere(nodes)
    interior = rl.Interior(surface)
    inside = rl.Equation(interior, lambda t, x, c: rl.lap(c))
    problem = rl.Equation(
        rl.Operators(surface), lambda t, x, m, c: (rl.lap(m) + 100 * (c - m), 100 * (m - c)), interior=inside
    )
    _ = interior.weights
    built = time.perf_counter()
    summary = rl.solve(problem, dict.fromkeys("mc", lambda x: 1 + x[:, 2]), 2.0, 1.0, "bdf1").summary
    row = {"all nodes": interior.size, "set-up, s": built - start, "two steps, s": time.perf_counter() - built}
    row["iterations a solve"] = summary["linear_iterations"] / summary["linear_solves"]
    row |= {"solves": summary["linear_solves"], "by": summary["linear_solver"]}
    row["kB a node"] = surface.comm.allreduce(peak_memory()) / interior.size / 1000
    return row if surface.comm.rank == 0 else None


def ours(nodes):
    """From bare points to t = 1, with the three modes at once. The error is the largest in their rates."""
    from balls import MODES, exchange, mode

    import rbfloi_par as rl

    points = rl.shapes.sphere(nodes).points
    initial = {name: lambda x, name=name: sum(mode(degree)[name](x) for degree in MODES) for name in "mc"}

    def solve():
        surface = rl.Surface(points)
        ops = rl.Operators(surface)
        return ops, rl.solve(exchange(ops, rl.Interior(surface)), initial, 1, rtol=1e-6).fields["m"]

    seconds, (ops, m) = timed(solve)
    starts = {degree: mode(degree)["m"](ops.surface.points) for degree in MODES}
    left = {degree: ops.integrate(m * start) / ops.norm(start) ** 2 for degree, start in starts.items()}
    return seconds, max(abs(np.log(left[degree]) / rate + 1) for degree, (rate, _) in MODES.items())


def theirs(*settings):
    from balls import AXIS, MODES
    from peers import peer

    return peer("exchange", *settings, list(MODES.values()), AXIS.tolist())


def main():
    from peers import by_turns
    from surfaces import NO_SURFACES

    table("Decay in a ball", [rates_of_decay(nodes) for nodes in (375, 750, 1500, 3000, 6000)])
    table("Phosphorylation", [smart(*case) for case in ((400, 1), (1500, 1), (1500, 10), (6000, 10), (12_000, 10))])
    table("Exchange race", [by_turns("the ball to 1e-4", lambda _: ours(OURS), lambda _: theirs(*THEIRS), 5)])
    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        paths = sorted(Path(folder).iterdir())
        paths = [path for path in paths if not re.search(NO_SURFACES, path.name) or path.name.endswith(".nii.gz")]
        table("Interiors of scans", [call(__file__, "scan", str(path)) for path in paths])
    table("Large interiors", [call(__file__, "large", nodes, ranks=2) for nodes in (24_000, 72_000)])


if __name__ == "__main__":
    serve(globals())
