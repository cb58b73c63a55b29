"""Spiral waves of the FitzHugh–Nagumo equations on Dupin's cyclide.

Section 6.2 and figure 4 of Shankar, Narayan and Kirby (2018). About a minute:

    scripts/run -n 2 drivers/fitzhugh_nagumo_cyclide.py
"""

import numpy as np
from _common import arguments, finish, plot_spectrum, value_range

import rbfloi_par as rl

args = arguments(__file__, __doc__, t_end={"type": float, "default": 100.0})

surface = rl.shapes.cyclide(args.nodes or 11_884)
ops = rl.Operators(surface, degree=4, adaptive=not args.paper)
# The paper gives no diffusion. This value keeps fronts as wide, in nodes, as 2.5 (2π/50)² does on its 11,884.
delta = 2.5 * (2 * np.pi / 50) ** 2 * max(11_884 / surface.size, 1)
model = rl.models.fitzhugh_nagumo(ops, delta1=delta, delta2=delta if args.paper else 0.0)
initial = {"u": lambda x: (1 + np.tanh(5 * x[:, 0] + x[:, 1])) / 2, "v": lambda x: (1 - np.tanh(10 * x[:, 2])) / 2}

result = rl.solve(model.problem, initial, args.t_end, 0.01 if args.paper else 0.02, "sbdf2", **args.saving)

u = result.fields["u"]
result.plot("u", args.output / "u.png")
rightmost = plot_spectrum(ops, rl.shapes.cyclide, args.output / "spectrum.png")
excited = ops.integrate(u > 0.5) / ops.integrate(1)
finish(args, nodes=surface.size, u_range=value_range(u), excited_share=excited, rightmost=rightmost, **result.summary)
