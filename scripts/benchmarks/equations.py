"""A dozen ordinary equations with no options: against an earlier release, and the default against each named scheme.

RBFLOI_NODES may list other sizes than 1,500 and 30,000, and RBFLOI_EQUATIONS some of the names. The operators are
built before the clock starts. The references and the curves of error against time are made first, on all cores. The
races then have the machine to themselves.
"""

import contextlib
import math
import os
import signal
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from harness import OUTPUT, call, release_path, serve, table

RELEASE = "d435658"
PATIENCE = 300.0  # seconds for a run of the release, which is then counted as if it had ended
SCHEMES = ("arkimex", "sbdf4", "bdf4", "rk4", "rkc")
DEFAULT, REFERENCE = 1e-5, 3e-8  # tolerances
ROUNDS, SHARE = 5, 20.0  # of a race, and the seconds after which a side runs no more
SLOWER = 1.5  # times the default's time, at which a named scheme is given up, unless the nodes are few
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


def release_run(name, nodes):
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/run.npz"
        call(__file__, "keep_run", name, nodes, path, PYTHONPATH=release_path(RELEASE))
        with np.load(path) as kept:
            return float(kept["seconds"]), kept["fields"]


def error(fields, exact):
    """The largest at a node, over its field's size."""
    return np.nan if fields is None else float((abs(fields - exact).max(axis=1) / abs(exact).max(axis=1)).max())


def warm_up(name):
    """Loads or compiles the kernels, which an alarm would interrupt."""
    run(name, 200, rtol=1e-2)
    for scheme in ("sbdf4", "rkc"):
        run(name, 200, 1.0, scheme=scheme, rtol=1e-2)


def reference_path(name, nodes):
    return OUTPUT / f"reference_{name}_{nodes}.npy"


def curve(name, nodes, exact, scheme, default):
    """Seconds, errors and tolerances, from the default tolerance towards the default's error, until that is passed.

    A run is given up once it is clearly slower than the default.
    """
    seconds, wanted, _ = default
    points = []
    rtol = DEFAULT
    too_tight = 5 * REFERENCE
    while too_tight < rtol < 2e-2:
        spent, fields = run(name, nodes, seconds * (4 if nodes <= FEW else SLOWER), scheme=scheme, rtol=rtol)
        if fields is None and not points and rtol < 50 * DEFAULT:  # it may be more accurate than it need be
            too_tight = rtol
            rtol *= 10
            continue
        if fields is None:
            break
        points.append((spent, error(fields, exact), rtol))
        margin = wanted / points[-1][1]
        if (margin > 1) != (points[0][1] < wanted):
            break
        rtol *= np.clip(2 * margin, 4, 30) if margin > 1 else np.clip(0.7 * margin, 0.1, 0.4)
    return points


def survey(name, nodes):
    """In a process of its own. Keeps the reference, and returns the default's point and each scheme's curve."""
    warm_up(name)
    exact = run(name, nodes, 10 * PATIENCE, rtol=REFERENCE)[1]
    np.save(reference_path(name, nodes), exact)
    seconds, fields = run(name, nodes)
    default = seconds, error(fields, exact), DEFAULT
    return {"default": [default]} | {scheme: curve(name, nodes, exact, scheme, default) for scheme in SCHEMES}


def best_scheme(curves):
    """The options with which a named scheme reaches the default's error soonest; none if all are clearly slower."""
    wanted = curves["default"][0][1]
    found = []
    for scheme in SCHEMES:
        if any(point[1] <= wanted for point in curves[scheme]):
            seconds, errors, tolerances = np.log(sorted(curves[scheme], key=lambda point: point[1])).T
            time_there, rtol = (np.exp(np.interp(np.log(wanted), errors, values)) for values in (seconds, tolerances))
            found.append((time_there, {"scheme": scheme, "rtol": float(rtol)}))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def tolerance_for(name, nodes, exact, ours, wanted):
    """From the default, with its error `ours`, down to one that gives the wanted error. It is never loosened."""
    rtol = DEFAULT
    while ours > wanted and rtol > 20 * REFERENCE:
        rtol *= min(0.8 * wanted / ours, 0.7)
        ours = error(run(name, nodes, rtol=rtol)[1], exact)
    return rtol


def race(name, nodes, curves):
    """The release, the default, the default at the release's error, and the best named scheme, by turns.

    Each runs in every round until it has had its share of the time.
    """
    warm_up(name)
    exact = np.load(reference_path(name, nodes))
    runs = defaultdict(list)

    def take_turn(side, action):
        if sum(seconds for seconds, _ in runs[side]) < SHARE:
            seconds, fields = action()
            runs[side].append((seconds, error(fields, exact)))

    take_turn("release", partial(release_run, name, nodes))
    rtol = tolerance_for(name, nodes, exact, curves["default"][0][1], runs["release"][0][1])
    best = best_scheme(curves)
    sides = {"default": partial(run, name, nodes)}
    sides |= {"tightened": partial(run, name, nodes, rtol=rtol)} if rtol < DEFAULT else {}
    sides |= {"best": partial(run, name, nodes, **best)} if best else {}
    for turn in range(ROUNDS):
        if turn:
            take_turn("release", partial(release_run, name, nodes))
        for side, action in sides.items():
            take_turn(side, action)
    medians = {side: np.median(found, axis=0).tolist() for side, found in runs.items()}
    theirs, their_error = medians["release"]
    ours, our_error = medians.get("tightened", medians["default"])
    row = {"equation": name, "release s": theirs, "its error": their_error, "rtol": rtol, "s": ours, "error": our_error}
    row |= {
        "times as fast": theirs / ours,
        "default s": medians["default"][0],
        "default's error": medians["default"][1],
    }
    if best:
        seconds, reached = medians["best"]
        row |= {"best": best["scheme"], "best's error": reached, "over the best": row["default s"] / seconds}
    print(row, file=sys.stderr)
    return row


def draw(everything, nodes):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    columns = min(len(everything), 4)
    rows = math.ceil(len(everything) / columns)
    figure = Figure(figsize=(3.25 * max(columns, 2), 3 * rows), layout="constrained")
    for place, (name, found) in enumerate(everything.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        for scheme, points in found.items():
            style = {"color": "black", "markersize": 10} if scheme == "default" else {}
            axes.loglog(*np.reshape(points, (-1, 3)).T[:2], marker="o", label=scheme, **style)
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
        names = os.environ.get("RBFLOI_EQUATIONS", "").split() or list(EQUATIONS)
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            surveys = pool.map(partial(call, __file__, "survey"), names, [nodes] * len(names))
            everything = dict(zip(names, surveys, strict=True))
        draw(everything, nodes)
        races = [race(name, nodes, curves) for name, curves in everything.items()]
        mean = float(np.exp(np.log([row["times as fast"] for row in races]).mean()))
        table(f"Equations on {nodes} nodes", [*races, {"equation": "geometric mean", "times as fast": mean}])


if __name__ == "__main__":
    serve(globals())
