"""A dozen ordinary equations with no options: against the last release, and the default against each named scheme.

RBFLOI_NODES may list other sizes than 1,500 and 30,000, and RBFLOI_EQUATIONS some of the names. The operators are
built before the clock starts. The release's runs take long and never change, so they are kept in
out/benchmarks/release; delete it to time them again.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from harness import OUTPUT, call, serve, table

HERE = Path(__file__).parent
RELEASE = "d435658"
PATIENCE = 300.0  # seconds for a run of the release, which is then counted as if it had ended
SCHEMES = ("arkimex", "sbdf4", "bdf4", "rk4", "rkc")
DEFAULT, REFERENCE = 1e-5, 3e-8  # tolerances
SHORT = 1.5  # seconds
FEW = 5000  # nodes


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
    except SystemError:  # Numba turns the alarm into this
        if time.perf_counter() - start < patience:
            raise
        return patience, None
    return time.perf_counter() - start, np.array([result.surface.gather(result.fields[field]) for field in initial])


def keep_run(name, nodes, path):
    """In a process of its own. A small run first loads the kernels."""
    run(name, 200, 30.0)
    seconds, fields = run(name, nodes)
    np.savez(path, seconds=seconds, fields=np.nan if fields is None else fields)
    return seconds


def release_path():
    """A PYTHONPATH that has the release, and these scripts."""
    source = OUTPUT / "release" / "source"
    if not source.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parents[1], capture_output=True, check=True)
        source.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    return f"{source}{os.pathsep}{HERE}"


def release_run(name, nodes):
    path = OUTPUT / "release" / f"{name}_{nodes}.npz"
    if not path.exists():
        call(__file__, "keep_run", name, nodes, str(path), PYTHONPATH=release_path())
    with np.load(path) as kept:
        return float(kept["seconds"]), kept["fields"]


def error(fields, exact):
    """The largest at a node, over its field's size."""
    return np.nan if fields is None else float((abs(fields - exact).max(axis=1) / abs(exact).max(axis=1)).max())


def timed_run(name, nodes, patience=PATIENCE, **options):
    """The same, with the median time of three if the run is short."""
    seconds, fields = run(name, nodes, patience, **options)
    if fields is not None and seconds < SHORT:
        seconds = np.median([seconds, *(run(name, nodes, **options)[0] for _ in range(2))])
    return float(seconds), fields


def against_the_release(name, nodes, exact, default):
    """Our tolerance is tightened until we are as near the reference as the release is. It is never loosened."""
    theirs, their_fields = release_run(name, nodes)
    their_error = error(their_fields, exact)
    rtol = DEFAULT
    ours, our_error = default
    while our_error > their_error and rtol > 20 * REFERENCE:
        rtol *= min(0.8 * their_error / our_error, 0.7)
        ours, fields = timed_run(name, nodes, rtol=rtol)
        our_error = error(fields, exact)
    row = {"equation": name, "release s": theirs, "its error": their_error, "rtol": rtol, "s": ours}
    return row | {"error": our_error, "times as fast": theirs / ours}


def curve(name, nodes, exact, scheme, default):
    """Seconds and errors, from the default tolerance towards the default's error, until that has been passed.

    A run is given up once it is slower than the default, or on few nodes four times slower.
    """
    seconds, wanted = default
    points = []
    rtol = DEFAULT
    while 10 * REFERENCE <= rtol < 2e-2:
        spent, fields = run(name, nodes, seconds * (4 if nodes <= FEW else 1), scheme=scheme, rtol=rtol)
        if fields is None and not points and rtol < 50 * DEFAULT:  # it may be more accurate than it need be
            rtol *= 10
            continue
        if fields is None:
            break
        points.append((spent, error(fields, exact)))
        is_better = points[-1][1] < wanted
        if is_better != (points[0][1] < wanted):
            break
        rtol *= 10 if is_better else 0.1
    return points


def seconds_for(points, wanted):
    """By interpolation. Beyond its best, a scheme's time is taken to grow as one of fifth order's would."""
    if not points:
        return np.inf
    seconds, errors = np.log(sorted(points, key=lambda point: point[1])).T
    return float(np.exp(np.interp(np.log(wanted), errors, seconds) + max(errors[0] - np.log(wanted), 0) / 5))


def against_the_best(name, found):
    seconds, wanted = found["default"][0]
    times = {scheme: seconds_for(found[scheme], wanted) for scheme in SCHEMES}
    best = min(times, key=times.get)
    return {"equation": name, "default s": seconds, "best": best, "its s": times[best], "ratio": seconds / times[best]}


def draw(everything, nodes):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(13, 9), layout="constrained")
    for axes, (name, found) in zip(figure.subplots(3, 4).flat, everything.items(), strict=False):
        for scheme, points in found.items():
            style = {"color": "black", "markersize": 10} if scheme == "default" else {}
            axes.loglog(*np.reshape(points, (-1, 2)).T, marker="o", label=scheme, **style)
        axes.set(title=name.replace("_", " "), xlabel="seconds", ylabel="error")
        axes.set_xlim(0.8 * axes.get_xlim()[0], max(axes.get_xlim()[1], 3 * axes.get_xlim()[0]))
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(OUTPUT / f"error_against_time_{nodes}.png", dpi=80)


def main():
    from ordinary import EQUATIONS

    for nodes in map(int, os.environ.get("RBFLOI_NODES", "1500 30000").split()):
        races = []
        everything = {}
        for name in os.environ.get("RBFLOI_EQUATIONS", "").split() or EQUATIONS:
            run(name, 200, rtol=1e-2)  # compiles the kernels, which an alarm would interrupt
            for scheme in ("sbdf4", "rkc"):
                run(name, 200, 1.0, scheme=scheme, rtol=1e-2)
            exact = run(name, nodes, 10 * PATIENCE, rtol=REFERENCE)[1]
            seconds, fields = timed_run(name, nodes)
            default = seconds, error(fields, exact)
            races.append(against_the_release(name, nodes, exact, default))
            everything[name] = {"default": [default]} | {s: curve(name, nodes, exact, s, default) for s in SCHEMES}
            print(races[-1], against_the_best(name, everything[name]), file=sys.stderr)
        mean = float(np.exp(np.log([row["times as fast"] for row in races]).mean()))
        table(f"Equations on {nodes} nodes", [*races, {"equation": "geometric mean", "times as fast": mean}])
        table(f"Schemes on {nodes} nodes", [against_the_best(*item) for item in everything.items()])
        draw(everything, nodes)


if __name__ == "__main__":
    serve(globals())
