"""Vector fields: the accuracy of flows, the iterations of Stokes solves, and the cost of a step."""

import time

import numpy as np
from harness import call, serve, table


def stokes(nodes):
    """The iterations are those of the first solve, which lowers the residual by 1e-7."""
    from flows import bare_sphere, stokes_on_the_sphere

    from rbfloi_par.algebraic.shifted_system import ShiftedSystem

    iterations = []
    solve = ShiftedSystem.solve

    def counted(system, *arguments):
        found = solve(system, *arguments)
        iterations.append(system.iterations)
        return found

    ShiftedSystem.solve = counted
    start = time.perf_counter()
    _, velocity, pressure = stokes_on_the_sphere(bare_sphere(nodes), algebraic="v", rtol=1e-6)
    row = {"nodes": nodes, "velocity's error": velocity, "pressure's": pressure, "iterations": iterations[0]}
    return row | {"s": time.perf_counter() - start}


def steps(nodes=4000, number=40):
    """Milliseconds for a fixed step of SBDF2, which is ten times too long to be explicit."""
    from flows import bare_sphere, swirl

    import rbfloi_par as rl

    ops = bare_sphere(nodes)
    v = swirl(ops.surface.points, 3, 2)
    dt = 30 / nodes
    cases = {
        "a scalar": (rl.Equation(ops, lambda t, x, v: rl.lap(v)), v[:, 0]),
        "lap(v)": (rl.Equation(ops, lambda t, x, v: rl.lap(v)), v),
        "div(2 strain(v))": (rl.Equation(ops, lambda t, x, v: rl.div(2 * rl.strain(v))), v),
        "and incompressible": (rl.Equation(ops, lambda t, x, v: rl.div(2 * rl.strain(v)), incompressible="v"), v),
    }
    rows = []
    for name, (problem, initial) in cases.items():
        times = []
        monitor = lambda t, fields, times=times: times.append(time.perf_counter())  # noqa: E731
        rl.solve(problem, {"v": initial}, number * dt, dt, "sbdf2", monitor=monitor)
        rows.append({"equation": name, "ms a step": 1e3 * float(np.median(np.diff(times)))})
    return rows


def main():
    from flows import BICONCAVE, bare_sphere, biconcave, rossby_haurwitz

    drift, decay = rossby_haurwitz(bare_sphere(4000), 0.01, 2)
    table("Rossby–Haurwitz wave", [{"error of the drift": drift, "of the decay": decay}])
    table("Biconcave", [{"d": d, "error": biconcave(d, 12_000) - exact} for d, exact in BICONCAVE.items()])
    table("Steps of flow", call(__file__, "steps"))
    table("Stokes flow", [call(__file__, "stokes", nodes) for nodes in (5000, 20_000, 200_000)])


if __name__ == "__main__":
    serve(globals())
