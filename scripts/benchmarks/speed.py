"""Assembly against bare LAPACK, start-up, the Turing run, motion and resampling."""

import sys
import tempfile
import time

from harness import call, serve, table, timed


def assembly():
    import numpy as np
    from scipy.linalg import lapack

    import rbfloi_par as rl

    random = np.random.default_rng(0)
    matrix, right = np.asfortranarray(random.normal(size=(103, 103))), np.asfortranarray(random.normal(size=(103, 16)))
    bare = timed(lambda: [lapack.dgesv(matrix, right)[3] for _ in range(86_400 // 4)], repeats=5)[0]
    times = {True: [], False: []}
    for adaptive in (True, False) * 6:
        surface = rl.shapes.torus(86_400)
        times[adaptive].append(timed(lambda s=surface, a=adaptive: rl.Operators(s, adaptive=a).laplacian, repeats=1)[0])
    default, published = (float(np.median(times[adaptive][1:])) for adaptive in (True, False))
    return {
        "LAPACK s": bare,
        "default s": default,
        "ratio": default / bare,
        "published s": published,
        "its ratio": published / bare,
    }


def turing():
    from support import relative

    import rbfloi_par as rl

    model = rl.models.turing(rl.Operators(rl.shapes.double_torus(12_100)), delta1=0.0011, delta2=0.0021)

    def run(t_end, **stepping):
        return rl.solve(model.problem, model.initial, t_end, **stepping).fields["u"]

    error = relative(run(50, rtol=model.rtol), run(50, rtol=1e-6))
    explicit, implicit = (
        timed(lambda s=s: run(800, scheme=s, rtol=model.rtol), repeats=1)[0] for s in (None, "arkimex")
    )
    return {"error at t = 50": error, "to t = 800, s": explicit, "by ARKIMEX, s": implicit}


def motion():
    """A step on a stretching sphere of 5,000 bare points, against building its operators afresh."""
    from support import fibonacci

    import rbfloi_par as rl

    points = fibonacci(5000)
    fresh = timed(lambda: rl.Operators(rl.Surface(points)).laplacian)[0]
    problem = rl.Equation(
        rl.Operators(rl.Surface(points)), lambda t, x, u: rl.lap(u), motion=lambda t, x: x * [0.1, 0, 0]
    )
    seconds, result = timed(lambda: rl.solve(problem, {"u": lambda x: x[:, 0] * x[:, 1]}, 0.5, rtol=1e-8), repeats=1)
    return {"step s": seconds / result.summary["steps"], "fresh assembly s": fresh}


def resampling():
    import numpy as np
    from support import unit

    import rbfloi_par as rl

    rows, random = [], np.random.default_rng(0)
    for n in (20_000, 100_000, 1_000_000):
        scan = rl.Surface(
            unit(random.normal(size=(n, 3))) * [1, 0.8, 0.55] + random.normal(0, 0.3 * (7.6 / n) ** 0.5, (n, 3))
        )
        rows.append({"points": n, "resampling s": timed(scan.resample, repeats=1)[0]})
        rows[-1]["assembly of as many even nodes, s"] = timed(
            lambda n=n: rl.Operators(rl.shapes.sphere(n)).laplacian, repeats=1
        )[0]
    return rows[1:]  # the first loads the kernels


def first_step():
    import rbfloi_par as rl

    model = rl.models.turing(rl.Operators(rl.shapes.sphere(2000)))
    rl.solve(model.problem, model.initial, 0.1, 0.1)
    return time.time()


def first_command():
    with tempfile.TemporaryDirectory() as folder:
        from rbfloi_par.cli import main

        sys.argv[1:] = [
            "run",
            "turing",
            "--surface",
            "double_torus",
            "--nodes",
            "2000",
            "--t-end",
            "1",
            "--output",
            folder,
        ]
        main()
    return time.time()


def start_up():
    def until(function, cache):
        return -time.time() + call(__file__, function, NUMBA_CACHE_DIR=cache)

    with tempfile.TemporaryDirectory() as cache:
        cold = until("first_command", cache)
        return {
            "first command with an empty cache, s": cold,
            "warm start to first step, s": sorted(until("first_step", cache) for _ in range(5))[2],
        }


def main():
    table("Assembly", [call(__file__, "assembly")])
    table("Start-up", [start_up()])
    table("Turing run", [call(__file__, "turing")])
    table("Motion", [call(__file__, "motion")])
    table("Resampling", call(__file__, "resampling"))


if __name__ == "__main__":
    serve(globals())
