"""Min proteins that swing from pole to pole in a bacterium (Huang, Meir and Wingreen, PNAS 2003).

MinD with ATP binds to the membrane, and recruits more of itself. MinE binds to it there and sets both free. The freed
MinD carries ADP, and diffuses away before it can bind again. Lengths are in µm, times in seconds, and amounts in
molecules. This measures the period, which is about 40 s in a cell 4 µm long. About a minute:

    scripts/run -n 2 drivers/min_oscillation.py
"""

import numpy as np
from _common import arguments, finish, save
from matplotlib.figure import Figure

import rbfloi_par as rl

DIFFUSION, NUCLEOTIDE_EXCHANGE, HYDROLYSIS = 2.5, 1.0, 0.7
BINDING, RECRUITMENT, CAPTURE = 0.025, 0.0015, 0.093
LENGTH, RADIUS = 4.0, 0.5
MIN_D, MIN_E = 1000 / (np.pi * RADIUS**2), 350 / (np.pi * RADIUS**2)  # from the molecules in each µm of length


def rod(x):
    along = (abs(x[:, 0]) - (LENGTH / 2 - RADIUS)).clip(0)
    return along**2 + x[:, 1] ** 2 + x[:, 2] ** 2 - RADIUS**2


def inside(t, x, adp, atp, e):
    exchange = NUCLEOTIDE_EXCHANGE * adp
    return DIFFUSION * rl.lap(adp) - exchange, DIFFUSION * rl.lap(atp) + exchange, DIFFUSION * rl.lap(e)


def membrane(t, x, d, de, adp, atp, e):
    binding = (BINDING + RECRUITMENT * (d + de)) * atp
    capture = CAPTURE * d * e
    release = HYDROLYSIS * de
    return binding - capture, capture - release, release, -binding, release - capture


args = arguments(__file__, __doc__, t_end={"type": float, "default": 200.0})
cell = rl.shapes.implicit(rod, args.nodes or 1500, ([-2.1, -0.6, -0.6], [2.1, 0.6, 0.6]))
ops = rl.Operators(cell)
cytosol = rl.Interior(cell)
problem = rl.Equation(ops, membrane, interior=rl.Equation(cytosol, inside))

initial = {"d": 0.0, "de": 0.0, "adp": 0.0, "atp": lambda x: MIN_D * (1 + 0.4 * x[:, 0]), "e": MIN_E}
axis = np.linspace(-1.98, 1.98, 61)
probes = np.c_[axis, np.sqrt(RADIUS**2 - (abs(axis) - 1.5).clip(0) ** 2), 0 * axis]
result = rl.solve(problem, initial, args.t_end, rtol=1e-3, probes=probes, save_every=args.t_end / 50, **args.saving)

times = result.probes["t"]
bound = result.probes["d"] + result.probes["de"]
figure = Figure(figsize=(7, 2.8), layout="constrained")
axes = figure.subplots()
figure.colorbar(axes.pcolormesh(times, axis, bound.T, shading="gouraud"), label="bound MinD, per µm²")
axes.set(xlabel="t, s", ylabel="place along the cell, µm")
save(figure, args.output / "kymograph.png")
result.plot("d", args.output / "d.png")
result.plot("atp", args.output / "atp.png")

lead = bound[:, 0] - bound[:, -1]
swings = [np.interp(0, lead[k : k + 2], times[k : k + 2]) for k in np.flatnonzero((lead[:-1] < 0) & (lead[1:] >= 0))]
fields = result.fields
min_d = ops.integrate(fields["d"] + fields["de"]) + cytosol.integrate(fields["adp"] + fields["atp"])
period = swings[-1] - swings[-2] if len(swings) > 2 else None
finish(args, period=period, min_d_lost=1 - min_d / cytosol.integrate(initial["atp"]), **result.summary)
