"""A dozen ordinary equations with no options: against the last release, and the default against each named scheme.

RBFLOI_NODES may list other sizes than 1,500 and 30,000. The operators are built before the clock starts.
"""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import OUTPUT, call, serve, table

HERE = Path(__file__).parent
RELEASE = "d435658"
PATIENCE = 600.0  # seconds for a run of the release, which is then counted as if it had ended
SCHEMES = ("arkimex", "sbdf4", "bdf4", "rk4", "rkc")
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
DEFAULT = 1e-5


class TooSlow(BaseException):
    pass


@contextlib.contextmanager
def within(seconds):
    def stop(*_):
        raise TooSlow

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def run(name, nodes, patience=PATIENCE, **options):
    """The seconds, and the fields in the order of the input, or None if the run takes too long."""
    from ordinary import prepared

    import rbfloi_par as rl

    problem, initial, t_end = prepared(name, nodes)
    start = time.perf_counter()
    try:
        with within(patience):
            result = rl.solve(problem, initial, t_end, **options)
    except TooSlow:
        return patience, None
    return time.perf_counter() - start, np.array([result.surface.gather(result.fields[field]) for field in initial])


def warm_run(name, nodes, path):
    """In a process of its own. A small run first loads the kernels."""
    run(name, 200, 5.0)
    seconds, fields = run(name, nodes)
    np.save(path, np.nan if fields is None else fields)
    return seconds


def error(fields, exact):
    """The largest at a node, over its field's size."""
    return np.nan if fields is None else float((abs(fields - exact).max(axis=1) / abs(exact).max(axis=1)).max())


def against_the_release(name, nodes, exact, folder):
    """Our tolerance is tightened until we are as near the reference as the release is. It is never loosened."""
    path = f"{folder}/fields.npy"
    theirs = call(__file__, "warm_run", name, nodes, path, PYTHONPATH=f"{folder}{os.pathsep}{HERE}")
    their_error = error(np.load(path), exact)
    for rtol in DEFAULT / 2.0 ** np.arange(8):
        ours, fields = run(name, nodes, rtol=rtol)
        if not error(fields, exact) > their_error:
            break
    row = {"equation": name, "release s": theirs, "its error": their_error, "rtol": rtol, "s": ours}
    return row | {"error": error(fields, exact), "times as fast": theirs / ours}


def curves(name, nodes, exact):
    """Seconds and errors by scheme. A scheme is given up at four times the default's longest run."""
    found = {}
    patience = PATIENCE
    for scheme in (None, *SCHEMES):
        points = found[scheme or "default"] = []
        for rtol in TOLERANCES[: 4 if scheme is None else None]:
            seconds, fields = run(name, nodes, patience, scheme=scheme, rtol=rtol)
            if fields is None:
                break
            points.append((seconds, error(fields, exact)))
            if scheme and points[-1][1] < found["default"][TOLERANCES.index(DEFAULT)][1]:
                break
        patience = min(patience, 4 * found["default"][TOLERANCES.index(DEFAULT)][0])
    return found


def seconds_for(points, wanted):
    """By interpolation. A scheme that never got there takes for ever."""
    if not points or min(found for _, found in points) > wanted:
        return np.inf
    seconds, errors = np.log(sorted(points, key=lambda point: point[1])).T
    return float(np.exp(np.interp(np.log(wanted), errors, seconds)))


def against_the_best(name, found):
    seconds, wanted = found["default"][TOLERANCES.index(DEFAULT)]
    times = {scheme: seconds_for(found[scheme], wanted) for scheme in SCHEMES}
    best = min(times, key=times.get)
    return {"equation": name, "default s": seconds, "best": best, "its s": times[best], "ratio": seconds / times[best]}


def draw(everything, nodes):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(13, 9), layout="constrained")
    for axes, (name, found) in zip(figure.subplots(3, 4).flat, everything.items(), strict=True):
        for scheme, points in found.items():
            style = {"color": "black", "linewidth": 2.5} if scheme == "default" else {}
            axes.loglog(*np.reshape(points, (-1, 2)).T, marker="o", label=scheme, **style)
        axes.set(title=name.replace("_", " "), xlabel="seconds", ylabel="error")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(OUTPUT / f"error_against_time_{nodes}.png", dpi=80)


def main():
    from ordinary import EQUATIONS

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parents[1], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for nodes in map(int, os.environ.get("RBFLOI_NODES", "1500 30000").split()):
            races = []
            everything = {}
            for name in EQUATIONS:
                for scheme in (None, "sbdf4", "rkc"):  # loads the kernels
                    run(name, 200, 5.0, scheme=scheme, rtol=1e-2)
                exact = run(name, nodes, 10 * PATIENCE, rtol=2e-8)[1]
                races.append(against_the_release(name, nodes, exact, folder))
                everything[name] = curves(name, nodes, exact)
            mean = float(np.exp(np.log([row["times as fast"] for row in races]).mean()))
            table(f"Equations on {nodes} nodes", [*races, {"equation": "geometric mean", "times as fast": mean}])
            table(f"Schemes on {nodes} nodes", [against_the_best(*item) for item in everything.items()])
            draw(everything, nodes)


if __name__ == "__main__":
    serve(globals())
