"""Turing spots on a double torus, grown from noise.

Section 6.3 and figure 5 of Shankar, Narayan and Kirby (2018). About 20 s; with --paper, 10 minutes:

    scripts/run -n 2 drivers/turing_double_torus.py
"""

from _common import arguments, finish, plot_spectrum, value_range

import rbfloi_par as rl

args = arguments(__file__, __doc__, t_end={"type": float, "default": 800.0})

surface = rl.shapes.double_torus(args.nodes or 12_100)
ops = rl.Operators(surface, degree=4, adaptive=not args.paper)
model = rl.models.turing(ops, delta1=0.0011, delta2=0.0021)

stepping = {"scheme": "sbdf2", "dt": 0.01} if args.paper else {"rtol": model.rtol}
result = rl.solve(model.problem, model.initial, args.t_end, **stepping, **args.saving)

result.plot("u", args.output / "u.png")
rightmost = plot_spectrum(ops, rl.shapes.double_torus, args.output / "spectrum.png")
finish(args, nodes=surface.size, u_range=value_range(result.fields["u"]), rightmost=rightmost, **result.summary)
