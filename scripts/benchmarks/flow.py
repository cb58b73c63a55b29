"""Vector fields: the accuracy of flows, the iterations of Stokes solves, the cost of a step, a race, and scans."""

import functools
import os
import re
import time
from pathlib import Path

import numpy as np
from harness import call, serve, table, timed

OURS = 4, 4374  # the degree and the nodes: each side's quickest case that is right to 1e-4
THEIRS = 3, 0.17  # the order and the size of the mesh
LARGEST, MOST_NODES = "lh.white.gz", 5000  # resampled so coarsely, it is crumpled and has slivers


def stokes(nodes):
    """The iterations are those of the first solve, which lowers the residual by 3e-8."""
    from flows import bare_sphere, counted_solves, stokes_on_the_sphere

    start = time.perf_counter()
    with counted_solves() as iterations:
        _, velocity, pressure = stokes_on_the_sphere(bare_sphere(nodes), algebraic="v", rtol=1e-6)
    row = {"nodes": nodes, "velocity's error": velocity, "pressure's": pressure, "iterations": iterations[0]}
    return row | {"in all": sum(iterations), "s": time.perf_counter() - start}


def steps(nodes=4000, number=200):
    """Milliseconds for a fixed step of SBDF2, which is ten times too long to be explicit. A force that travels round
    the sphere keeps the solution changing."""
    from flows import bare_sphere, swirl

    import rbfloi_par as rl

    ops = bare_sphere(nodes)
    x = ops.surface.points
    start = sum(swirl(x, degree, degree // 2) / degree for degree in range(2, 14))
    dt = 30 / nodes

    def force(t):
        return 10 * np.exp(5 * (x @ [np.cos(3 * t), np.sin(3 * t), 0] - 1))

    def viscous(t, x, v):
        return rl.div(2 * rl.strain(v)) + force(t)[:, None] * [0, 0, 1]

    cases = {
        "a scalar": (rl.Equation(ops, lambda t, x, v: rl.lap(v) + force(t)), start[:, 0]),
        "lap(v)": (rl.Equation(ops, lambda t, x, v: rl.lap(v) + force(t)[:, None] * [0, 0, 1]), start),
        "div(2 strain(v))": (rl.Equation(ops, viscous), start),
        "and incompressible": (rl.Equation(ops, viscous, incompressible="v"), start),
    }

    def cost(problem, initial):
        """Less the set-up and the first step, which is another scheme's."""
        spent = [timed(lambda n=n: rl.solve(problem, {"v": initial}, n * dt, dt, "sbdf2"), 1)[0] for n in (1, number)]
        return 1e3 * (spent[1] - spent[0]) / (number - 1)

    for problem, initial in cases.values():
        rl.solve(problem, {"v": initial}, 2 * dt, dt, "sbdf2")  # builds the operators
    costs = np.median([[cost(*case) for case in cases.values()] for _ in range(3)], axis=0)
    return [{"equation": name, "ms a step": ms, "times": ms / costs[0]} for name, ms in zip(cases, costs, strict=True)]


def scan(path, nodes=None):
    """The fastest growth in units of the viscosity, which is negative if all decays; and the first Stokes solve.

    Arnoldi's method finds fast modes, which an implicit step would hide. Steps from noise find slow ones.
    """
    from flows import counted_solves, linearised

    import rbfloi_par as rl
    from rbfloi_par.linear.krylov import ritz_values

    surface = rl.Surface.read(path).resample(nodes) if nodes else rl.Surface.read(path)
    ops = rl.Operators(surface)
    area = ops.integrate(1) / 4 / np.pi
    noise = np.random.default_rng(0).normal(size=(surface.size, 3))
    problem = rl.Equation(ops, lambda t, x, v: area * rl.div(rl.strain(v)), incompressible="v")
    fast = ritz_values(surface.comm, linearised(problem).matvec, noise[:, :2].ravel(), 60).real.max()
    sizes = []
    rl.solve(problem, {"v": noise}, 1.5, 0.3, "bdf1", monitor=lambda t, fields: sizes.append(ops.norm(fields["v"])))
    force = np.sin(surface.points[:, ::-1] / area**0.5)
    steady = rl.Equation(
        ops, lambda t, x, v: area * rl.div(rl.strain(v)) - v + force, incompressible="v", algebraic="v"
    )
    with counted_solves() as iterations:
        solver = rl.solve_steady(steady, {"v": [0, 0, 0]}, rtol=1e-2).summary["linear_solver"]
    row = {"file": Path(path).name, "nodes": surface.size, "fast growth": float(fast)}
    return row | {"slow growth": float(np.diff(np.log(sizes)).max() / 0.3), "iterations": iterations[0], "by": solver}


def on_the_torus(degree, nodes):
    """From bare points. Returns the seconds, the operators, and the velocity."""
    import rbfloi_par as rl

    points = rl.shapes.torus(nodes).points

    def solve():
        ops = rl.Operators(rl.Surface(points), degree)
        x = ops.surface.points
        force = np.sin(2 * x[:, [1, 2, 0]] + 3 * x[:, [2, 0, 1]])
        problem = rl.Equation(
            ops, lambda t, x, v: rl.div(2 * rl.strain(v)) - v + force, incompressible="v", algebraic="v"
        )
        return ops, rl.solve_steady(problem, {"v": [0, 0, 0]}, rtol=1e-4).fields["v"]

    seconds, (ops, velocity) = timed(solve)
    return seconds, ops, velocity


@functools.cache
def reference():
    return on_the_torus(6, 24_000)[1:]


def with_error(seconds, points, velocity):
    ops, fine = reference()
    exact = ops.interpolate(fine, points)
    return seconds, float(np.linalg.norm(velocity - exact) / np.linalg.norm(exact))


def ours(degree, nodes):
    seconds, ops, velocity = on_the_torus(degree, nodes)
    return with_error(seconds, ops.surface.points, velocity)


def theirs(order, size):
    from peers import peer

    return with_error(*peer("stokes", order, size))


def main():
    from flows import BICONCAVE, bare_sphere, biconcave, rossby_haurwitz
    from peers import by_turns
    from surfaces import NO_SURFACES

    seconds, (drift, decay) = timed(lambda: rossby_haurwitz(bare_sphere(4000), 0.01, 2), repeats=1)
    table("Rossby–Haurwitz wave", [{"error of the drift": drift, "of the decay": decay, "s": seconds}])
    table("Biconcave", [{"d": d, "error": biconcave(d, 12_000) - exact} for d, exact in BICONCAVE.items()])
    table("Steps of flow", call(__file__, "steps"))
    table("Stokes race", [by_turns("Stokes flow to 1e-4", lambda _: ours(*OURS), lambda _: theirs(*THEIRS), 3)])
    table("Stokes flow", [call(__file__, "stokes", nodes) for nodes in (5000, 20_000, 200_000)])
    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        paths = [path for path in sorted(Path(folder).iterdir()) if not re.search(NO_SURFACES, path.name)]
        cases = [(str(path), MOST_NODES * (path.name == LARGEST)) for path in paths]
        table("Flow on scans", [call(__file__, "scan", *case) for case in cases])


if __name__ == "__main__":
    serve(globals())
