"""Cost against accuracy for forced diffusion on the torus: overlapped stencils against one a node (δ = 1).

Section 5.3 and figure 2 of Shankar, Narayan and Kirby (2018), with direct solves. About a minute:

    scripts/run -n 2 drivers/cost_accuracy.py
"""

import itertools

from _common import arguments, finish, save
from _forced_diffusion import forced_diffusion
from _manufactured import torus_bumps
from matplotlib.figure import Figure
from petsc4py import PETSc

import rbfloi_par as rl

STAGES = {"operators": "assembly", "solver set-up": "factorisation", "time stepping": "solves"}

args = arguments(__file__, __doc__, degrees={"type": int, "nargs": "+", "default": [4, 5, 6]})
finest = args.nodes or (21_600 if args.paper else 5_400)
sizes = [finest // 4, finest * 4 // 9, finest] if args.paper else [finest * 4 // 9, finest]

if not PETSc.Options().hasName("pc_type"):
    PETSc.Options().setValue("pc_type", "lu")
forced_diffusion(rl.Operators(rl.shapes.torus(600), adaptive=False), torus_bumps)  # compiles, outside the timings

runs = []
for degree, overlap, nodes in itertools.product(args.degrees, (None, 1.0), sizes):
    ops = rl.Operators(rl.shapes.torus(nodes), degree, adaptive=False, overlap=overlap)
    result, error = forced_diffusion(ops, torus_bumps)
    seconds = {name: result.summary["phases"][phase]["seconds"] for phase, name in STAGES.items()}
    runs.append({**ops.summary(), "error": error, **seconds})

figure = Figure(figsize=(11, 3.8), layout="constrained")
for axes, stage in zip(figure.subplots(1, 3, sharey=True), STAGES.values(), strict=True):
    for (degree, overlap), line in itertools.groupby(runs, lambda run: (run["degree"], run["overlap"])):
        errors, seconds = zip(*((run["error"], run[stage]) for run in line), strict=True)
        style = f"C{args.degrees.index(degree)}o" + ("--" if overlap == 1 else "-")
        axes.loglog(errors, seconds, style, label=f"ℓ = {degree}, δ = {overlap:g}")
    axes.set(title=stage, xlabel="relative ℓ2 error", ylabel="seconds")
    axes.invert_xaxis()
figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
save(figure, args.output / "cost_accuracy.png")
finish(args, error=min(run["error"] for run in runs), runs=runs)
