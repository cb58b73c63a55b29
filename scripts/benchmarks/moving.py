"""Moving surfaces against exact solutions."""

import numpy as np
from harness import serve, table
from support import unit
from test_motion import bare_sphere, by_curvature, dziuk_and_elliott, inert, radii, stretching, width

import rbfloi_par as rl


def ellipsoid(rtol):
    problem = rl.Equation(bare_sphere(5000), dziuk_and_elliott, motion=stretching)
    result = rl.solve(problem, {"u": lambda x: x[:, 0] * x[:, 1]}, 0.5, rtol=rtol)
    x = result.surface.points
    return result, rl.Operators(result.surface).norm(result.fields["u"] - np.exp(-3) * x[:, 0] * x[:, 1])


def growth():
    problem = rl.Equation(bare_sphere(1500), lambda t, x, u: 0.2 * rl.lap(u), motion=lambda t, x: 2 * rl.normal(x))
    result = rl.solve(problem, {"u": lambda x: 1 + x[:, 2]}, 1)
    return result, abs(9 * result.fields["u"] - 1 - np.exp(-0.4 / 3) * result.surface.points[:, 2] / 3).max()


def shear():
    problem = rl.Equation(bare_sphere(4000), inert, motion=lambda t, x: 2 * x[:, 2] * np.cross([0, 0, 1], x))
    result = rl.solve(problem, {"u": lambda x: 2 + x[:, 0]}, 2)
    x, y, z = result.surface.points.T
    return result, abs(result.fields["u"] - 2 - x * np.cos(4 * z) - y * np.sin(4 * z)).max()


def shrinking():
    result = rl.solve(rl.Equation(bare_sphere(2500), inert, motion=by_curvature), {"u": 1}, 3 / 16)
    return result, abs(radii(result) - 0.5).max()


def movie():
    def along_normal(t, x):
        slope = 2 * x * [1 / width(t), 1, 1]
        return slope * (x[:, 0] ** 2 * np.cos(t) / 4 / width(t) ** 2 / rl.dot(slope, slope))

    random = np.random.default_rng(0)
    times = np.linspace(0, 1, 11)
    frames = rl.Movie([rl.Surface(unit(random.normal(size=(6000, 3))) * [width(t) ** 0.5, 1, 1]) for t in times], times)
    ops = rl.Operators(frames.at(0))
    filmed, given = (
        rl.solve(rl.Equation(ops, lambda t, x, u: 0.05 * rl.lap(u), motion=motion), {"u": lambda x: 2 + x[:, 0]}, 1)
        for motion in (frames, along_normal)
    )
    wanted = rl.Operators(given.surface).interpolate(given.fields["u"], filmed.surface.points)
    return filmed, abs(wanted - filmed.fields["u"]).max()


def main():
    runs = {
        "ellipsoid": lambda: ellipsoid(1e-5),
        "ellipsoid, rtol 1e-8": lambda: ellipsoid(1e-8),
        "growth": growth,
        "shear": shear,
        "mean curvature": shrinking,
        "movie": movie,
    }
    rows = []
    for name, run in runs.items():
        result, error = run()
        rows.append({"test": name, "error": error, **{key: result.summary[key] for key in ("steps", "resamplings")}})
    table("Moving surfaces", rows)


if __name__ == "__main__":
    serve(globals())
