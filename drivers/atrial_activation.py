"""One paced beat of an atrium: the cell of Mitchell and Schaeffer (2003), conducting best along the fibres.

Lengths are in millimetres and times in milliseconds. Without a file the atrium is a generated chamber with three
openings, which takes about 20 s. An openCARP model of 60,000 points, in micrometres, takes two minutes:

    scripts/run -n 2 drivers/atrial_activation.py [--surface atrium.pts --scale 1e-3]
"""

import numpy as np
from _common import arguments, finish, value_range

import rbfloi_par as rl

ALONG, ACROSS = 0.55, 0.15  # mm²/ms
NUMBER = {"type": float}


def generated_chamber(nodes):
    """An ellipsoid less a valve and two veins, with fibres that wind round it."""
    even = rl.shapes.sphere(nodes)
    openings = [([0, 0, -1], 0.8), ([0.7, 0.5, 0.5], 0.97), ([-0.7, 0.5, 0.5], 0.97)]
    kept = np.all([even.points @ axis / np.linalg.norm(axis) < edge for axis, edge in openings], axis=0)
    chamber = rl.Surface.from_parts(even.points[kept] * [16, 13, 11])
    around = np.cross(chamber.normals, [0, 0, 1])
    chamber.data["fibres"] = around + 0.6 * np.cross(chamber.normals, around)
    return chamber


args = arguments(
    __file__, __doc__, surface={}, scale=NUMBER | {"default": 1.0}, spacing=NUMBER, t_end=NUMBER | {"default": 400.0}
)
if args.surface:
    heart = rl.Surface.read(args.surface, scale=args.scale)
    heart = heart.resample(args.nodes, spacing=None if args.nodes else args.spacing or 0.4)
else:
    heart = generated_chamber(args.nodes or 15_000)

ops = rl.Operators(heart, adaptive=not args.paper)
model = rl.models.mitchell_schaeffer(ops, along=ALONG, across=ACROSS)
saving = args.saving | {"save_every": 10.0}
beat = rl.solve(model.problem, model.initial, args.t_end, rtol=model.rtol, arrival=model.arrival, **saving)

times = beat.arrival["v"]
heart.plot(times, args.output / "activation.png", label="activation time, ms", colours="turbo")
rl.plot_run(args.output, args.output / "beat.gif", field="v", colours="inferno")
reached = ops.integrate(np.isfinite(times)) / ops.integrate(1)
finish(args, nodes=heart.size, activated=reached, activation=value_range(times[np.isfinite(times)]), **beat.summary)
