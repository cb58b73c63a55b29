"""Cahn–Hilliard phase separation on a red blood cell.

Section 6.1 and figure 3 of Shankar, Narayan and Kirby (2018). About 10 s:

    scripts/run -n 2 drivers/cahn_hilliard_rbc.py
"""

from _common import arguments, finish, plot_spectrum, save, value_range
from matplotlib.figure import Figure

import rbfloi_par as rl

args = arguments(__file__, __doc__, t_end={"type": float, "default": 2.0})

surface = rl.shapes.red_blood_cell(args.nodes or 2553)
ops = rl.Operators(surface, degree=4, adaptive=not args.paper)
problem = rl.CahnHilliard(ops, mobility=0.5, gamma=0.006, published=args.paper, conserve_mass=not args.paper)
times, energies = [], []


def record_energy(t, fields):
    if not times or t >= 1.05 * times[-1]:
        times.append(t)
        energies.append(problem.energy(fields["c"]))


stepping = {"scheme": "sbdf2", "dt": 1e-4} if args.paper else {"scheme": "bdf4", "rtol": 2e-3}
initial = {"c": surface.random(seed=0, low=-0.5, high=0.5)}
result = rl.solve(problem, initial, args.t_end, monitor=record_energy, **stepping, **args.saving)

c = result.fields["c"]
result.plot("c", args.output / "c.png", colours="coolwarm")
figure = Figure(figsize=(5.5, 4), layout="constrained")
figure.add_subplot(xscale="log", xlabel="t", ylabel="free energy").plot(times[1:], energies[1:])
save(figure, args.output / "energy.png")
rightmost = plot_spectrum(ops, rl.shapes.red_blood_cell, args.output / "spectrum.png")
finish(args, nodes=surface.size, c_range=value_range(c), energy=energies, rightmost=rightmost, **result.summary)
