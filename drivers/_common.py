"""What the drivers share: their command line, summaries and plots."""

import argparse
import itertools
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import rbfloi_par as rl

COMM = MPI.COMM_WORLD
SPECTRUM_NODES = {False: 2553, True: 1200}  # for the published method, and for the default; the cost is N³


def arguments(script, description, **extra):
    """`extra` maps further flags to argparse settings. Options with one dash are left to PETSc."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: a new folder under out/")
    parser.add_argument("--nodes", type=int)
    parser.add_argument("--paper", action="store_true", help="the published method, sizes, schemes and steps")
    parser.add_argument("--overwrite", action="store_true", help="replace results in DIR")
    for name, settings in extra.items():
        parser.add_argument("--" + name.replace("_", "-"), **settings)
    args, others = parser.parse_known_args()
    if unknown := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown options: {' '.join(unknown)}")
    if args.output is None:
        names = (Path("out", Path(script).stem + (f"-{i}" if i > 1 else "")) for i in itertools.count(1))
        args.output = COMM.bcast(next(name for name in names if not name.exists()))
    has_results = any(path.suffix in (".json", ".png", ".gif", ".html") for path in args.output.glob("*"))
    if COMM.bcast(has_results) and not args.overwrite:
        parser.error(f"{args.output} already holds results: choose another --output, or pass --overwrite")
    args.output.mkdir(parents=True, exist_ok=True)
    args.saving = {"output": args.output, "overwrite": args.overwrite}
    return args


def relative_error(values, exact):
    """In ℓ2 over the nodes, as in the paper."""
    squares = COMM.allreduce(np.array([np.sum((values - exact) ** 2), np.sum(exact**2)]))
    return float(np.sqrt(squares[0] / squares[1]))


def value_range(values):
    return [COMM.allreduce(values.min(initial=np.inf), MPI.MIN), COMM.allreduce(values.max(initial=-np.inf), MPI.MAX)]


def finish(args, **summary):
    if COMM.rank == 0:
        (args.output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(f"relative error {summary['error']:.2e}; " if "error" in summary else "", end="")
        print(f"wrote {args.output}")


def save(figure, path):
    if COMM.rank == 0:
        figure.savefig(path, dpi=110)


def plot_convergence(runs, path, title):
    """Error against √N, a line for each degree, labelled with its fitted order."""
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    for degree in sorted({run["degree"] for run in runs}):
        root, error = np.array([(run["nodes"] ** 0.5, run["error"]) for run in runs if run["degree"] == degree]).T
        order = f", order {-np.polyfit(np.log(root), np.log(error), 1)[0]:.1f}" if len(root) > 1 else ""
        axes.loglog(root, error, "o-", label=f"ℓ = {degree}{order}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}")
    axes.set(xlabel="√N", ylabel="relative ℓ2 error", title=title)
    axes.tick_params(axis="x", which="both", labelsize=8)
    axes.legend()
    save(figure, path)


def plot_spectrum(ops, shape, path):
    """Draw the Laplacian's spectrum, on fewer nodes if need be. Returns the rightmost real part at full size."""
    most = SPECTRUM_NODES[ops.adaptive]
    small = ops if ops.surface.size <= most else rl.Operators(shape(most), adaptive=ops.adaptive)
    values = rl.spectrum(small)
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(values.real, values.imag, ".", markersize=3)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set(xlabel="Re λ", ylabel="Im λ", title=f"N = {small.surface.size}, largest Re λ = {values.real.max():.1e}")
    save(figure, path)
    return rl.rightmost_eigenvalue(ops).real
