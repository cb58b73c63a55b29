"""The programs whose runs to t = 0.5 are kept in `format_2` and `format_3`. Each returns its result and the exact u.

Those of format 3 take another surface, which stands for what a later release would make of the same input.
"""

import numpy as np
from support import SMALL_CELL, fibonacci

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


def scan():
    """A noisy scan of the unit sphere."""
    return rl.Surface(fibonacci(1500) * (1 + 0.004 * np.sin(np.arange(1500.0) ** 2))[:, None])


def on_a_scan(folder, t_end, surface=None, dose=1.0):
    """The source is a local array."""
    surface = surface or scan().resample(300)
    source = 2.5 * dose * height(surface.points)
    problem = rl.Equation(rl.Operators(surface), lambda t, x, u: rl.lap(u) + source)
    settings = {"probes": [[0, 0, 1]], "arrival": {"u": 0.4}}
    result = resumed(problem, {"u": 0}, folder, t_end, **settings)
    return result, 1.25 * (1 - np.exp(-2 * t_end)) * height(surface.points)


def imaged(n=300):
    """The unit sphere round (1.2, 1.2, 1.2), from its mask."""
    return rl.Surface.from_image(np.linalg.norm(np.mgrid[:25, :25, :25] - 12, axis=0) < 10, 0.1, n=n)


def from_an_image(folder, t_end, surface=None):
    surface = surface or imaged()
    problem = rl.Equation(rl.Operators(surface), lambda t, x, u: rl.lap(u) / 2)
    result = resumed(problem, {"u": lambda x: x[:, 2] - 1.2}, folder, t_end, dt=0.02, scheme="sbdf3")
    return result, np.exp(-t_end) * (height(surface.points) - 1.2)


def with_a_flow(folder, t_end, surface=None):
    """An incompressible film whose eddy decays, and a dye that a fixed rotation carries."""

    def rates(t, x, v, u):
        return rl.div(0.5 * rl.strain(v)), -rl.div(u * np.cross([1, 0, 0], x))

    def eddy(x):
        return x[:, 2:] * np.cross([0, 0, 1], x)

    surface = surface or scan().resample(400)
    problem = rl.Equation(rl.Operators(surface), rates, incompressible="v")
    result = resumed(problem, {"v": eddy, "u": height}, folder, t_end)
    assert abs(result.fields["v"] - np.exp(-t_end) * eddy(surface.points)).max() < 0.01
    return result, surface.points @ [0, -np.sin(t_end), np.cos(t_end)]


def with_an_interior(folder, t_end, surface=None, spacing=None):
    """Inside, c stays z, since the membrane lets in what diffusion takes away. On it, u follows c."""
    surface = surface or scan().resample(200)
    inside = rl.Equation(rl.Interior(surface, spacing=spacing), lambda t, x, c: rl.lap(c))
    problem = rl.Equation(rl.Operators(surface), lambda t, x, u, c: (c - u, 2 * x[:, 2] - c), interior=inside)
    result = resumed(problem, {"u": 0, "c": height}, folder, t_end)
    return result, (1 - np.exp(-t_end)) * height(surface.points)


def swelling(folder, t_end, surface=None):
    """It is still on its first nodes at t = 0.5, since its rates hold a local array."""
    surface = surface or scan().resample(200)
    decay = np.full(len(surface.ids), 0.3)
    problem = rl.Equation(rl.Operators(surface), lambda t, x, u: -decay * u, motion=lambda t, x: 0.2 * x)
    result = resumed(problem, {"u": height}, folder, t_end)
    return result, height(result.surface.points) * np.exp(-0.9 * t_end)


def heart(folder, t_end, surface=None, strength=50.0):
    """The front is half way round at t = 6, where the stored run ends."""
    surface = surface or rl.Surface(2 * fibonacci(1500)).resample(500)
    cell = rl.CellModel.read(SMALL_CELL)
    stimulus = rl.pace(surface.points[:, 2] > 1.3, strength=strength)
    problem = rl.Monodomain(rl.Operators(surface), cell, 0.1, stimulus)
    return rl.solve(problem, cell.initial, t_end, output=folder, resume=folder is not None, save_every=6)


FORMAT_3 = {run.__name__: run for run in (on_a_scan, from_an_image, with_a_flow, with_an_interior, swelling)}
