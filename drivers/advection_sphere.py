"""Two Gaussian bells on the sphere, drawn into filaments by a flow that then reverses and returns them.

The deformational flow of Nair and Lauritzen (2010); section 5.1 and figure 1 (left) of Shankar, Narayan and
Kirby (2018). One run takes about 20 s, and 90 s with --nodes 23042:

    scripts/run -n 2 drivers/advection_sphere.py [--convergence]

--scheme semi-lagrangian is quicker and more accurate. --paper runs the convergence study from 2,562 to 92,162 nodes,
which takes hours, unless --nodes asks for one run; with --convergence, --nodes is the largest size.
--overlap 1 gives each node a stencil of its own, which makes the published damping much weaker.
"""

import numpy as np
from _common import arguments, finish, plot_convergence, relative_error

import rbfloi_par as rl

PERIOD, FLAG = 5.0, {"action": "store_true"}
PAPER_SIZES = (2562, 5762, 10_242, 23_042, 40_962, 92_162)
PAPER_TOLERANCE = {2: 1e-2, 3: 1e-3, 4: 1e-4}


def velocity(t, points):
    """The swirl has stream function A y′² about axes that turn with the solid-body rotation."""
    x, y, z = points.T
    rate, amplitude = 2 * np.pi / PERIOD, 10 / PERIOD * np.cos(np.pi * t / PERIOD)
    cos, sin = np.cos(rate * t), np.sin(rate * t)
    swirl = 2 * amplitude * (y * cos - x * sin)
    return np.stack([swirl * z * -cos - rate * y, swirl * z * -sin + rate * x, swirl * (x * cos + y * sin)], axis=1)


def bells(x):
    return 0.95 * sum(np.exp(-5 * np.sum((x - [0.75**0.5, y, 0]) ** 2, axis=1)) for y in (0.5, -0.5))


def paper_stepping(nodes, degree):
    """The published damping stiffens as N^1.5, most at low degrees, so fine nodes need shorter steps."""
    dt = PERIOD / 2400
    if args.scheme is None and degree < 4 and nodes > 23_042:
        return {"scheme": "rkc", "dt": dt / 4}  # RK4 would need up to dt / 30
    return {"scheme": args.scheme, "dt" if nodes <= 10_242 else "max_step": dt}


def run(nodes, degree, saved):
    surface = rl.shapes.sphere(nodes, nodes="icosahedral" if args.paper else "fibonacci")
    saving = args.saving if saved else {}
    if args.paper:
        ops = rl.Operators(surface, degree, adaptive=False, tolerance=PAPER_TOLERANCE.get(degree), overlap=args.overlap)
        problem = rl.Advection(ops, velocity, hyperviscosity="paper-unit-speed")
        stepping = paper_stepping(surface.size, degree)
    else:
        problem = rl.Advection(rl.Operators(surface, degree, overlap=args.overlap), velocity, bounded=args.bounded)
        stepping = {"scheme": args.scheme}
    halfway = {}

    def keep_halfway(t, fields):
        if t <= PERIOD / 2 * (1 + 1e-9):
            halfway["c"] = fields["c"].copy()

    result = rl.solve(problem, {"c": bells}, PERIOD, monitor=keep_halfway, **stepping, **saving)
    if saved:
        surface.plot(halfway["c"], args.output / "halfway.png", label="c", title="t = 2.5", view=(15, 180))
        result.plot("c", args.output / "c.png", view=(15, 0))
    error = relative_error(result.fields["c"], bells(surface.points))
    return {"nodes": surface.size, "degree": degree, "error": error, **result.summary}


args = arguments(
    __file__, __doc__, degree={"type": int}, overlap={"type": float}, convergence=FLAG, bounded=FLAG, scheme={}
)
if args.convergence or (args.paper and not args.nodes):
    finest = args.nodes or 10_242
    sizes = PAPER_SIZES if args.paper and not args.nodes else (finest // 4, finest * 9 // 16, finest)
    cases = [(n, degree) for degree in (2, 3, 4) for n in sizes]
    runs = [run(*case, saved=case == cases[-1]) for case in cases]
    plot_convergence(runs, args.output / "convergence.png", "Deformational flow on the sphere")
    finish(args, **runs[-1], runs=runs)
else:
    finish(args, **run(args.nodes or 10_242, args.degree or (4 if args.paper else 6), saved=True))
