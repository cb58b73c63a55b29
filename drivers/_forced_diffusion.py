"""∂c/∂t = Δc + f with a known solution, by BDF4 with Δt = 1e-3 to t = 0.2."""

import numpy as np
from _common import finish, plot_convergence, relative_error

import rbfloi_par as rl


def forced_diffusion(ops, solution, **saving):
    """The result and its error."""
    u, laplacian = solution(ops.surface.points)
    problem = rl.ReactionDiffusion(ops, {"c": 1.0}, forcing={"c": lambda t, x: -np.exp(-5 * t) * (5 * u + laplacian)})
    result = rl.solve(problem, {"c": u}, t_end=0.2, dt=1e-3, scheme="bdf4", **saving)
    return result, relative_error(result.fields["c"], np.exp(-1.0) * u)


def convergence_study(args, shape, solution, sizes, title):
    """The first degree's run on the most nodes is saved, and gives the summary's `error`."""
    runs, headline = [], {}
    for degree in args.degrees:
        for nodes in [n for n in sizes[:-1] if n >= 1300] + sizes[-1:]:
            ops = rl.Operators(shape(nodes), degree, adaptive=False)
            is_headline = (degree, nodes) == (args.degrees[0], sizes[-1])
            result, error = forced_diffusion(ops, solution, **(args.saving if is_headline else {}))
            runs.append({**ops.summary(), "error": error})
            if is_headline:
                headline = runs[-1]
                result.plot("c", args.output / "c.png")
    plot_convergence(runs, args.output / "convergence.png", title)
    finish(args, **headline, runs=runs)
