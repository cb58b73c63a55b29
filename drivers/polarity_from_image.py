"""Polarity by wave pinning (Mori, Jilkine and Edelstein-Keshet, Biophys. J. 2008), in a shape from an image.

A protein c in the cytosol binds to the membrane, the faster the more of it, m, is there already. A front of m spreads
until the cytosol is too depleted to drive it, and so one cap remains. Lengths are scaled to the cell's size. Without
--image the mask is that of a budding cell. About a minute:

    scripts/run -n 2 drivers/polarity_from_image.py --image cell.tif
"""

import numpy as np
from _common import arguments, finish, value_range

import rbfloi_par as rl

args = arguments(
    __file__,
    __doc__,
    image={"metavar": "FILE"},
    voxel={"type": float, "nargs": 3, "metavar": ("DZ", "DY", "DX")},
    t_end={"type": float, "default": 100.0},
)
if args.image:
    cell = rl.Surface.read(args.image, voxel=args.voxel, n=args.nodes or 3000)
else:
    z, y, x = np.mgrid[-16:17, -20:21, -20:36]
    mask = (x**2 + y**2 + 1.5 * z**2 < 17**2) | ((x - 21) ** 2 + (y - 4) ** 2 + z**2 < 10**2)
    cell = rl.Surface.from_image(mask, 1, n=args.nodes or 3000)
ops = rl.Operators(cell)
cytosol = rl.Interior(cell)
area = ops.integrate(1)
depth = cytosol.integrate(1) / area  # so that m and c count alike


def inside(t, x, c):
    return 0.05 * area * rl.lap(c)


def membrane(t, x, m, c):  # c's rate here is its inflow per unit area
    binding = c * (0.067 + m**2 / (1 + m**2)) - m
    return 2e-4 * area * rl.lap(m) + binding, -depth * binding


problem = rl.Equation(ops, membrane, interior=rl.Equation(cytosol, inside))
low, high = value_range(cell.points[:, 0])
initial = {"m": lambda x: 0.8 + 0.6 * np.tanh(15 * ((x[:, 0] - low) / (high - low) - 0.8)), "c": 2.0}
result = rl.solve(problem, initial, args.t_end, rtol=1e-4, **args.saving)
result.plot("m", args.output / "membrane.png")
result.plot("c", args.output / "cytosol.png")

before, after = (depth * ops.integrate(f["m"]) + cytosol.integrate(f["c"]) for f in (initial, result.fields))
m_range = value_range(result.fields["m"])
cap = ops.integrate(result.fields["m"] > np.mean(m_range)) / area
finish(args, m_range=m_range, cap=cap, lost=1 - after / before, interior=cytosol.summary(), **result.summary)
