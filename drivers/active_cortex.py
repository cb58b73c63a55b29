"""A cell cortex that polarises by its own contraction: an active gel on a sphere.

Myosin c pulls the cortex towards itself, and the flow v brings more of it. Viscosity and a drag resist the flow, and
diffusion and turnover even c out. With a pull of P c/(1 + c), the mode of degree l grows at the rate

    P λ / 4(2λ − 2 + drag) − λ − turnover,  where λ = l(l + 1).

So the cell polarises above P = 2(2 + drag)(2 + turnover). This measures that rate on both sides of the threshold, and
then follows a noisy start to its steady cap. The model is that of Bois, Jülicher and Grill (PRL 2011), on a surface as
in Mietke, Jülicher and Sbalzarini (PNAS 2019). About a minute:

    scripts/run -n 2 drivers/active_cortex.py
"""

import numpy as np
from _common import arguments, finish, value_range

import rbfloi_par as rl

DRAG, TURNOVER = 1.0, 1.0
THRESHOLD = 2 * (2 + DRAG) * (2 + TURNOVER)

args = arguments(__file__, __doc__, t_end={"type": float, "default": 10.0})
ops = rl.Operators(rl.shapes.sphere(args.nodes or 1500))


def cortex(pull):
    def rates(t, x, c, v):
        forces = rl.div(2 * rl.strain(v)) + rl.grad(pull * c / (1 + c)) - DRAG * v
        return rl.lap(c) - rl.div(c * v) + TURNOVER * (1 - c), forces

    return rl.Equation(ops, rates, algebraic="v")


def growth(pull):
    mode = 1e-4 * ops.surface.points[:, 2]
    c = rl.solve(cortex(pull), {"c": 1 + mode, "v": [0, 0, 0]}, t_end=1).fields["c"]
    return np.log(ops.integrate((c - 1) * mode) / ops.integrate(mode**2))


below, above = growth(0.8 * THRESHOLD), growth(1.2 * THRESHOLD)
threshold = THRESHOLD * (0.8 + 0.4 * below / (below - above))

initial = {"c": 1 + 0.1 * ops.surface.random() + 0.02 * ops.surface.points[:, 0], "v": [0, 0, 0]}
result = rl.solve(cortex(1.3 * THRESHOLD), initial, args.t_end, rtol=1e-4, **args.saving)
result.plot("c", args.output / "myosin.png")
result.plot("v", args.output / "flow.png")
finish(args, threshold=threshold, linear_theory=THRESHOLD, c_range=value_range(result.fields["c"]), **result.summary)
