"""Large clouds: accuracy, memory, growth with N, and counts on many ranks. Each case is a fresh job."""

import time

from harness import call, serve, table


def _start():
    """Load the kernels, so that neither they nor the libraries count as a node's time."""
    import rbfloi_par as rl
    from rbfloi_par.parallel.phases import peak_memory, take_report
    from rbfloi_par.parallel.world import MPI

    ops = rl.Operators(rl.shapes.torus(3000))
    rl.solve(rl.ReactionDiffusion(ops, {"u": 1.0}), {"u": rl.solve_poisson(ops, 1.0, 1.0)}, 0.01, 0.01)
    take_report(MPI.COMM_WORLD)
    return rl, MPI.COMM_WORLD, peak_memory


def solve(nodes, heat_steps):
    import numpy as np
    from _common import relative_error
    from _manufactured import torus_bumps

    from rbfloi_par.operators.operators import shifted_solver

    rl, comm, peak_memory = _start()
    idle, start = comm.allreduce(peak_memory()), time.perf_counter()
    ops = rl.Operators(rl.shapes.torus(nodes))
    (u, laplacian), nodes = torus_bumps(ops.surface.points), ops.surface.size
    solver = shifted_solver(ops, None, 1e-11, solves=1)  # as solve_poisson does, but keeping the counts
    solver.prepare(1.0)
    row = {"nodes": nodes, "Poisson error": relative_error(solver(u - laplacian), u)}
    row |= {"iterations": solver.counts["iterations"], "µs a node": 1e6 * (time.perf_counter() - start) / nodes}
    row["kB a node above idle"] = (comm.allreduce(peak_memory()) - idle) / nodes / 1e3
    solver.destroy()
    if heat_steps:
        problem = rl.ReactionDiffusion(
            ops, {"c": 1.0}, forcing={"c": lambda t, x: -np.exp(-5 * t) * (5 * u + laplacian)}
        )
        start, result = time.perf_counter(), rl.solve(problem, {"c": u}, heat_steps * 1e-3, 1e-3, "bdf4")
        row |= {
            "heat error": relative_error(result.fields["c"], np.exp(-5 * result.t) * u),
            "heat s": time.perf_counter() - start,
        }
    row["peak kB a node"] = comm.allreduce(peak_memory()) / nodes / 1e3
    return row if comm.rank == 0 else None


def rows_at_degree_six(nodes):
    import numpy as np
    from _manufactured import torus_bumps

    from rbfloi_par.linear.matrices import Product, to_scipy
    from rbfloi_par.parallel.sparse import row_sums

    rl, comm, _ = _start()
    ops = rl.Operators(rl.shapes.torus(nodes), 6)
    rows, (u, laplacian) = to_scipy(ops.laplacian), torus_bumps(ops.surface.points)
    sums, errors = (
        ops.surface.gather(v) for v in (row_sums(rows, abs(rows.data)), abs(Product(ops.laplacian)(u) - laplacian))
    )
    row = {"nodes": ops.surface.size, "share at degree 6": ops.summary()["degree_shares"][6]}
    scale = max(comm.allgather(abs(laplacian).max()))
    return (
        row | {"largest Σ|w| / median": sums.max() / np.median(sums), "largest error": errors.max() / scale}
        if comm.rank == 0
        else None
    )


def assembly(nodes):
    rl, comm, _ = _start()
    times = []
    for _ in range(3):
        ops = rl.Operators(rl.shapes.torus(nodes))
        comm.Barrier()
        start = time.perf_counter()
        ops.laplacian.destroy()
        times.append(max(comm.allgather(time.perf_counter() - start)))
    return sorted(times)[1] if comm.rank == 0 else None


def systems(nodes):
    """Multigrid inside the solvers for a stiff pair of fields and for Cahn–Hilliard: one long step each."""
    from rbfloi_par.parallel.world import PETSc

    rl, comm, _ = _start()
    PETSc.Options().setValue("pc_type", "hypre")
    ops, row = rl.Operators(rl.shapes.torus(nodes)), {"nodes": nodes}
    x, y, z = ops.surface.points.T
    pair = rl.ReactionDiffusion(
        ops, {"u": 1.0, "v": 0.1}, lambda t, x, u, v: (1e3 * (v - u), 1e3 * (u - v)), stiff=True
    )
    for name, problem, initial in (
        ("pair", pair, {"u": x, "v": y}),
        ("Cahn–Hilliard", rl.CahnHilliard(ops), {"c": x * z}),
    ):
        summary = rl.solve(problem, initial, 0.01, 0.01, "bdf1").summary
        row |= {
            f"{name} solves": summary["linear_solves"],
            f"{name} iterations each": summary["linear_iterations"] / summary["linear_solves"],
        }
    return row if comm.rank == 0 else None


def counts(nodes):
    import numpy as np

    from rbfloi_par.linear.matrices import to_scipy
    from rbfloi_par.parallel.exchange import traffic

    rl, comm, peak_memory = _start()
    idle, before = peak_memory(), dict(traffic)
    ops = rl.Operators(rl.shapes.torus(nodes))
    columns, layout = np.unique(to_scipy(ops.laplacian).indices), ops.surface.mesh.layout
    sent = [traffic[key] - before[key] for key in ("messages", "bytes")]
    rl.solve_poisson(ops, lambda x: x[:, 0], 1.0)
    halo, partners = len(ops.surface.mesh.nodes.cloud.points) - layout.count, len(np.unique(layout.owner(columns))) - 1
    mine = [
        layout.count,
        ops.ladder.rungs[0].counts[0],
        halo,
        len(columns) - layout.count,
        partners,
        sent[0],
        sent[1] / 1e6,
    ]
    everyone = np.array(comm.allgather([*mine, (peak_memory() - idle) / 1e6]))
    most, mean = everyone.max(axis=0), everyone.mean(axis=0)
    row = {
        "ranks": comm.size,
        "nodes": layout.size,
        "imbalance of nodes": most[0] / mean[0] - 1,
        "of stencils": most[1] / mean[1] - 1,
    }
    row |= dict(zip(["halo", "matrix ghosts", "partners", "set-up messages"], map(int, most[2:6]), strict=True))
    return row | {"set-up MB sent": most[6], "peak MB above idle": most[7]} if comm.rank == 0 else None


def run_counts(nodes):
    """A whole run of two fields, on a torus that grows with the nodes, so that each rank's part stays the same."""
    import numpy as np
    from counting import Counting, counting_world

    from rbfloi_par.parallel.exchange import traffic

    rl, comm, peak_memory = _start()
    idle = peak_memory()
    radius = (nodes / 10_000) ** 0.5
    ops = rl.Operators(rl.shapes.torus(nodes, comm=counting_world()))
    x = radius * ops.surface.points
    _ = ops.weights

    def rates(t, _, u, v):
        return 0.005 / radius**2 * rl.lap(u) + 0.1 - u + u * u * v, 0.1 / radius**2 * rl.lap(v) + 0.9 - u * u * v

    before = [Counting.calls, traffic["messages"], traffic["bytes"]]
    initial = {"u": 1 + np.sin(3 * x[:, 0]) / 10, "v": 0.9}
    summary = rl.solve(rl.Equation(ops, rates), initial, 10.0, scheme="rkc", rtol=1e-3).summary
    spent = np.subtract([Counting.calls, traffic["messages"], traffic["bytes"]], before)
    collectives, messages, sent = np.max(comm.allgather(spent), axis=0) / summary["steps"]
    stencils = comm.allgather(ops.ladder.rungs[0].counts[0])
    row = {
        "ranks": comm.size,
        "nodes": ops.surface.size,
        "imbalance of stencils": max(stencils) / np.mean(stencils) - 1,
    }
    row |= {"steps": summary["steps"], "collectives a step": collectives, "messages a step": messages}
    row |= {"kB a step": sent / 1e3, "peak MB above idle": max(comm.allgather(peak_memory() - idle)) / 1e6}
    return row if comm.rank == 0 else None


def main():
    sizes = [(200_000, 20), (1_000_000, 0), (2_000_000, 0)]
    table("Two ranks", [call(__file__, "solve", nodes, steps, ranks=2) for nodes, steps in sizes])
    table("Systems", [call(__file__, "systems", nodes, ranks=2) for nodes in (21_600, 194_400)])
    table("Degree 6", [call(__file__, "rows_at_degree_six", 1_000_000, ranks=2)])
    one, two = (call(__file__, "assembly", 345_600, ranks=ranks) for ranks in (1, 2))
    table("Assembly on two ranks", [{"one rank s": one, "two ranks s": two, "speed-up": one / two}])
    table("Many ranks", [call(__file__, "counts", 30_000 * ranks, ranks=ranks) for ranks in (16, 32)])
    table("A whole run", [call(__file__, "run_counts", 2500 * ranks, ranks=ranks) for ranks in (2, 32)])


if __name__ == "__main__":
    serve(globals())
