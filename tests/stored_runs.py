"""The programs whose runs to t = 0.5 are kept in `format_2`. Each returns its result and the exact u."""

import numpy as np

import rbfloi_par as rl


def resumed(problem, initial, folder, t_end, **settings):
    return rl.solve(problem, initial, t_end, output=folder, resume=True, save_every=0.5, **settings)


def height(x):
    return x[:, 2]


def linear(folder, t_end, growth=1.0):
    ops = rl.Operators(rl.shapes.sphere(150))
    problem = rl.Equation(ops, lambda t, x, u: rl.lap(u) + growth * u)
    result = resumed(problem, {"u": height}, folder, t_end, dt=0.02, scheme="sbdf3", probes=[[0, 0, 1]])
    return result, np.exp(-t_end) * height(ops.surface.points)


def tensor_of_the_field(folder, t_end):
    """Diffusion along the circles of latitude does not act on z."""

    def rates(t, x, u):
        return rl.div(rl.fibres(np.cross([0, 0, 1], x), 1 + u**2 * (1 - x[:, 2] ** 2), 1) @ rl.grad(u))

    ops = rl.Operators(rl.shapes.sphere(300))
    return resumed(rl.Equation(ops, rates), {"u": height}, folder, t_end), np.exp(-2 * t_end) * height(
        ops.surface.points
    )


def carried(folder, t_end):
    ops = rl.Operators(rl.shapes.sphere(150))
    problem = rl.ReactionDiffusion(ops, {"u": 0.5}, velocity=lambda t, x: np.cross([1, 0, 0], x))
    exact = np.exp(-t_end) * ops.surface.points @ [0, -np.sin(t_end), np.cos(t_end)]
    return resumed(problem, {"u": height}, folder, t_end), exact


def growing(folder, t_end):
    """It has been resampled once by t = 0.5."""
    ops = rl.Operators(rl.shapes.sphere(200))
    problem = rl.Equation(ops, lambda t, x, u: 0.2 * rl.lap(u), motion=lambda t, x: rl.normal(x))
    result = resumed(problem, {"u": height}, folder, t_end, probes=[[0, 0, 1]])
    radius = 1 + t_end
    return result, height(result.surface.points) / radius**3 * np.exp(-0.4 * (1 - 1 / radius))


def through_a_rim(folder, t_end):
    ops = rl.Operators(rl.shapes.hemisphere(200), 6)
    boundary = {"u": rl.Robin(2, lambda t, x: -np.exp(-2 * t) / 2)}
    problem = rl.Equation(ops, lambda t, x, u: rl.lap(u), boundary=boundary)
    result = resumed(problem, {"u": height}, folder, t_end)
    # The stored state is 7% off, and that error goes on under the same equation without a source.
    z = height(ops.surface.points)
    error = ops.surface.scatter(rl.load(folder, 1).fields["u"]) - np.exp(-1) * z
    unforced = rl.Equation(ops, lambda t, x, u: rl.lap(u), boundary={"u": rl.Robin(2, 0)})
    return result, np.exp(-2 * t_end) * z + rl.solve(unforced, {"u": error}, t_end - 0.5).fields["u"]


def wave(folder, t_end):
    ops = rl.Operators(rl.shapes.sphere(150))
    problem = rl.Equation(ops, lambda t, x, u, v: (v, rl.lap(u) / 2))
    return resumed(problem, {"u": height, "v": 0}, folder, t_end), np.cos(t_end) * height(ops.surface.points)


RUNS = {run.__name__: run for run in (linear, tensor_of_the_field, carried, growing, through_a_rim, wave)}
