"""The lowest eigenmodes of a cortex, and its thickness expanded in them.

Without a file the cortex is a generated, folded ball, which takes about 20 s:

    scripts/run -n 2 drivers/cortex_modes.py [--surface pial_left.gii.gz --thickness thick_left.gii.gz]
"""

from pathlib import Path

import numpy as np
from _common import COMM, arguments, finish, save
from matplotlib.figure import Figure
from PIL import Image

import rbfloi_par as rl


def generated_cortex(nodes):
    """Thicker on the crowns of its folds."""
    directions = rl.shapes.sphere(nodes).points
    folds = np.sin(directions @ [[7, 2, -3], [1, -6, 4], [3, 4, 6]]).mean(axis=1)
    cortex = rl.Surface.from_parts(directions * (1 + 0.14 * folds[:, None]) * [45, 75, 50])
    cortex.data["thickness"] = 2.5 + cortex.scatter(np.concatenate(COMM.allgather(folds + 0.4 * directions[:, 1])))
    return cortex


def beside_the_surface(path):
    """FreeSurfer keeps lh.thickness next to lh.white."""
    return next(iter(sorted(path.parent.glob(path.name[:3] + "thickness*"))), None)


args = arguments(
    __file__, __doc__, surface={"type": Path}, thickness={"type": Path}, modes={"type": int, "default": 50}
)
cortex = rl.Surface.read(args.surface) if args.surface else generated_cortex(args.nodes or 10_000)
if source := args.thickness or (args.surface and beside_the_surface(args.surface)):
    cortex.data["thickness"] = cortex.read_values(source)
if args.surface and args.nodes:
    cortex = cortex.resample(args.nodes)

ops = rl.Operators(cortex, adaptive=not args.paper)
values, modes = rl.eigenpairs(ops, args.modes)
shown = [k for k in (1, 2, 3, 6, 12, 24, 49) if k < args.modes]
for k in shown:
    cortex.plot(modes[:, k], args.output / f"mode_{k:02}.png", title=f"mode {k}, λ = {values[k]:.3g}", colours="RdBu_r")
if COMM.rank == 0:
    first, *others = (Image.open(args.output / f"mode_{k:02}.png").convert("RGB") for k in shown)
    first.save(args.output / "modes.gif", save_all=True, append_images=others, duration=700, loop=0)
summary = {"nodes": cortex.size, "eigenvalues": values.tolist()}

if "thickness" in cortex.data:
    thickness = cortex.data["thickness"]
    parts = np.array([ops.integrate(thickness * mode) for mode in modes.T])
    explained = np.cumsum(parts[1:] ** 2) / ops.norm(thickness - parts[0] * modes[:, 0]) ** 2
    cortex.plot(thickness, args.output / "thickness.png", label="thickness")
    cortex.plot(modes @ parts, args.output / "expansion.png", label="thickness", title=f"from {args.modes} modes")
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    figure.add_subplot(xlabel="modes", ylabel="share of the variance").plot(range(2, args.modes + 1), explained)
    save(figure, args.output / "explained.png")
    summary["explained"] = explained[-1]
finish(args, **summary)
