"""Spots that split as their surface grows: Schnakenberg's reaction on a ball that swells into a bean.

Growth selects patterns in this way in Crampin, Gaffney and Maini, Bull. Math. Biol. 1999. About a minute:

    scripts/run -n 2 drivers/turing_growing.py
"""

import numpy as np
from _common import arguments, finish, value_range

import rbfloi_par as rl

A, B, GROWTH = 0.1, 0.9, 1.5e-3


def rates(t, x, u, v):
    return 0.008 * rl.lap(u) + A - u + u * u * v, 0.32 * rl.lap(v) + B - u * u * v


def motion(t, x, u, v):
    """Fastest along x, and with a bend."""
    return GROWTH * (x * [1.5, 0.7, 0.7] + 0.12 * x[:, 0] ** 2 * np.array([0, 0, 1]))


args = arguments(__file__, __doc__, t_end={"type": float, "default": 500.0})
surface = rl.shapes.sphere(args.nodes or 1500)
problem = rl.Equation(rl.Operators(surface, adaptive=not args.paper), rates, motion=motion)
initial = {"u": A + B + 0.1 * surface.random(), "v": B / (A + B) ** 2}
result = rl.solve(problem, initial, args.t_end, rtol=1e-3, save_every=50 / 3, **args.saving)

result.plot("u", args.output / "u.png", view=(20, -80))
rl.plot_run(args.output, args.output / "growth.gif", view=(20, -80))
finish(args, nodes=result.surface.size, u_range=value_range(result.fields["u"]), **result.summary)
