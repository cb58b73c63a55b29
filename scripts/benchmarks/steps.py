"""Fixed steps against an earlier release, and two ranks against one. Each run is a fresh job, and they take turns."""

import time

import numpy as np
from equations import RELEASE
from harness import call, release_path, serve, table


def timed_solve(problem, initial, t_end, **options):
    import rbfloi_par as rl

    rl.solve(problem, initial, t_end / 50, **options)  # loads the kernels
    problem.ops.surface.comm.Barrier()
    start = time.perf_counter()
    rl.solve(problem, initial, t_end, **options)
    return time.perf_counter() - start if problem.ops.surface.comm.rank == 0 else None


def beat():
    from ordinary import prepared

    problem, initial, _ = prepared("heartbeat", 2500)
    return timed_solve(problem, initial, 200.0, dt=0.05)


def sbdf2():
    from ordinary import prepared

    problem, initial, _ = prepared("schnakenberg", 600)
    return timed_solve(problem, initial, 20.0, dt=0.01, scheme="sbdf2")


def pattern(scheme):
    import rbfloi_par as rl

    def rates(t, x, u, v):
        return 0.005 * rl.lap(u) + 0.1 - u + u**2 * v, 0.1 * rl.lap(v) + 0.9 - u**2 * v

    problem = rl.Equation(rl.Operators(rl.shapes.torus(10_000)), rates)
    return timed_solve(problem, {"u": lambda x: 1 + np.sin(3 * x[:, 0]) / 10, "v": 0.9}, 30.0, scheme=scheme)


def by_turns(name, before, after, rounds):
    first, second = np.median([(before(), after()) for _ in range(rounds)], axis=0)
    return {"run": name, "before s": first, "after s": second, "times as fast": first / second}


def against_the_release(name, function, rounds):
    return by_turns(
        name,
        lambda: call(__file__, function, PYTHONPATH=release_path(RELEASE)),
        lambda: call(__file__, function),
        rounds,
    )


def on_two_ranks(scheme):
    def job(ranks):
        return lambda: call(__file__, "pattern", scheme, ranks=ranks)

    return by_turns(scheme or "the default", job(1), job(2), 3)


def main():
    runs = [("2,000 steps of SBDF2", "sbdf2", 3), ("4,000 steps of a beat", "beat", 3)]
    table("Fixed steps", [against_the_release(*run) for run in runs])
    table("Two ranks against one", [on_two_ranks(scheme) for scheme in (None, "rkc")])


if __name__ == "__main__":
    serve(globals())
