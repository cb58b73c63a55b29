"""Assembly against bare LAPACK, the share of time in compiled code, the Turing run, and start-up."""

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
    """The paper's recipe is timed to t = 5 and scaled: all its steps cost the same."""
    from support import relative

    import rbfloi_par as rl
    from rbfloi_par.parallel.world import PETSc

    ops = rl.Operators(rl.shapes.double_torus(12_100))
    model = rl.models.turing(ops, delta1=0.0011, delta2=0.0021)

    def run(t_end, **stepping):
        return rl.solve(model.problem, model.initial, t_end, **stepping)

    error = relative(run(50, rtol=model.rtol).fields["u"], run(50, rtol=1e-6).fields["u"])
    PETSc.Log.begin()
    stage = PETSc.Log.Stage("rbfloi time stepping")
    ours = timed(lambda: run(800, rtol=model.rtol), repeats=1)[0]
    # The inner solves nest inside TS's own KSPSolve, whose time includes our Python; so count the kernels alone.
    kernels = [PETSc.Log.Event(name) for name in ("MatMult", "MatSolve", "KSPGMRESOrthog", "VecNormalize")]
    compiled = sum(event.getPerfInfo(stage.id)["time"] for event in kernels)
    PETSc.Options().setValue("pc_type", "lu")
    short, longer = (timed(lambda t=t: run(t, dt=0.01, scheme="sbdf2"), repeats=1)[0] for t in (1, 6))
    recipe = short + (longer - short) * 799 / 5
    return {
        "error at t = 50": error,
        "to t = 800, s": ours,
        "in PETSc's kernels": compiled / ours,
        "recipe s": recipe,
        "speed-up": recipe / ours,
    }


def first_step():
    import rbfloi_par as rl

    model = rl.models.turing(rl.Operators(rl.shapes.sphere(2000)))
    rl.solve(model.problem, model.initial, 0.1, 0.1)
    return time.time()


def every_kernel():
    import rbfloi_par as rl

    surface = rl.Surface(rl.shapes.hemisphere(2000).points)
    with tempfile.TemporaryDirectory() as folder:
        surface.plot(rl.Operators(surface).weights, f"{folder}/weights.png")
    return first_step()


def start_up():
    def until(function, cache):
        return -time.time() + call(__file__, function, NUMBA_CACHE_DIR=cache)

    with tempfile.TemporaryDirectory() as cache:
        cold = until("every_kernel", cache)
        return {
            "compiling every kernel, s": cold,
            "warm start to first step, s": sorted(until("first_step", cache) for _ in range(5))[2],
        }


def main():
    table("Assembly", [call(__file__, "assembly")])
    table("Start-up", [start_up()])
    table("Turing run", [call(__file__, "turing")])


if __name__ == "__main__":
    serve(globals())
