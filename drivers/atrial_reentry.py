"""A re-entrant wave on an atrium, started by a second, early stimulus.

The cell is that of Courtemanche, Ramirez and Nattel (1998), with conductances that shorten its beat. A first beat
crosses the atrium. The second stimulus covers one side of its path while the beat's tail is half way along it, so the
new wave can spread only backwards, and curls round. Lengths are in millimetres and times in milliseconds. The openCARP
atrium of docs/contributing.md takes six minutes. That spacing shows the wave, a few per cent too slow, and brings a
warning; --spacing 0.15 resolves it.

    scripts/run -n 2 drivers/atrial_reentry.py --cell courtemanche.cellml --surface atrium_fibres.pts --scale 1e-3
"""

import numpy as np
from _common import COMM, arguments, finish, value_range

import rbfloi_par as rl

ALONG, ACROSS = 0.3, 0.15  # mm²/ms
REMODELLING = {"g_Na": 0.7, "g_Ca_L": 0.2, "g_to": 0.5, "g_K1": 2.0, "g_Kr": 2.0}  # factors
FIRST, SECOND = np.array([0.36, 0.48, 0.8]), np.array([0.8, -0.6, 0.0])  # at right angles
NUMBER = {"type": float}

args = arguments(
    __file__,
    __doc__,
    cell={"required": True},
    surface={"required": True},
    scale=NUMBER | {"default": 1.0},
    spacing=NUMBER | {"default": 0.35},
    second=NUMBER | {"default": 140.0, "help": "the time of the second stimulus"},
    t_end=NUMBER | {"default": 500.0},
)
cell = rl.CellModel.read(args.cell)
usual = {name.rpartition(".")[2]: value for name, value in cell.parameters.items()}
remodelled = {name: factor * usual.get(name, np.nan) for name, factor in REMODELLING.items()}
cell = cell.paced(50, period=300, duration=2, parameters=remodelled)

heart = rl.Surface.read(args.surface, scale=args.scale)
heart = heart.resample(args.nodes, spacing=None if args.nodes else args.spacing)
ops = rl.Operators(heart, adaptive=not args.paper)
area = ops.integrate(1)
x = heart.points - [ops.integrate(axis) / area for axis in heart.points.T]
height = x @ FIRST
stimulus = rl.pace(height > value_range(height)[1] - 5, 0) + rl.pace((x @ SECOND > 0) & (height > 0), args.second)

diffusion = rl.fibres(heart.data["fibres"], ALONG, ACROSS) if "fibres" in heart.data else ACROSS
problem = rl.Monodomain(ops, cell, diffusion, stimulus)
result = rl.solve(problem, cell.initial, args.t_end, save_every=10, **args.saving)

activation = result.beats.activation
latest = np.fmax.reduce(activation).clip(args.t_end - 130)  # about one turn
heart.plot(latest, args.output / "activation.png", label="latest activation, ms", colours="turbo")
rl.plot_run(args.output, args.output / "reentry.gif", colours="inferno")
# Two stimuli give a node two beats. A third has come round again.
again = ops.integrate(np.isfinite(activation).sum(axis=0) > 2) / area
if COMM.rank == 0:
    print(f"{again:.0%} of the atrium has had more beats than stimuli, and some of it {len(activation)}")
finish(args, nodes=heart.size, reentered=again, most_beats=len(activation), **result.summary)
