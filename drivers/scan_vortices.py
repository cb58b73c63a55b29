"""Vortices on a scanned shape: Navier–Stokes flow within the surface, from a random start.

Vortices of one sense merge, and the largest outlast the rest. Lengths are in units of the radius of a sphere with the
same area. Any scan or image will do. Under a minute:

    scripts/run -n 2 drivers/scan_vortices.py --surface spot.obj
"""

from pathlib import Path

import numpy as np
from _common import arguments, finish

import rbfloi_par as rl

args = arguments(
    __file__,
    __doc__,
    surface={"type": Path, "required": True},
    reynolds={"type": float, "default": 200.0},
    t_end={"type": float, "default": 2.0},
)
ops = rl.Operators(rl.Surface.read(args.surface, n=args.nodes or 4000))
area = ops.integrate(1)
radius = (area / 4 / np.pi) ** 0.5

modes = rl.eigenpairs(ops, 40)[1][:, 20:]
stream = modes @ np.random.default_rng(0).normal(size=20)
slope = rl.Equation(ops, lambda t, x, v: np.cross(rl.normal(x), rl.grad(stream))).evaluate(0, {"v": [0, 0, 0]})["v"]
initial = slope * radius * area**0.5 / ops.norm(slope)  # one radius in a unit of time


def rates(t, x, v):
    return rl.div(2 * radius**2 / args.reynolds * rl.strain(v)) - rl.grad(v) @ v


problem = rl.Equation(ops, rates, incompressible="v")
result = rl.solve(problem, {"v": initial}, args.t_end, rtol=1e-3, **args.saving)
result.plot("v", args.output / "flow.png")
rl.plot_run(args.output, args.output / "flow.gif")
finish(args, energy_left=(ops.norm(result.fields["v"]) / ops.norm(initial)) ** 2, **result.summary)
