"""From points to operators, against the last release: times by turns, and errors at each degree."""

import numpy as np
from harness import OUTPUT, call, release_path, serve, table, timed
from known_answers import band, cap, scattered
from scipy.stats import gmean
from support import bumpy, exact_normals, fibonacci, plane_wave, plate, relative, unit
from surfaces import public_surfaces

import rbfloi_par as rl

RELEASE = "297f621"
ROUNDS = 3


def nodes(shape, n):
    """Points of a shape, which are kept so that both sides get the same."""
    path = OUTPUT / "nodes" / f"{shape}_{n}.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        made = rl.shapes.implicit(bumpy, n, (-1.6, 1.6)) if shape == "bumpy" else getattr(rl.shapes, shape)(n)
        np.save(path, made.points[np.random.default_rng(0).permutation(made.size)])
    return np.load(path)


def seconds_to_weights(points, triangles=None, degree=4, repeats=3, patience=6.0):
    def build():
        ops = rl.Operators(rl.Surface(points, triangles=triangles), degree)
        return ops.laplacian, ops.weights

    return timed(build, repeats, patience)[0]


def arrays_of(path):
    surface = rl.Surface.read(path)
    triangles = surface.mesh.triangles
    rows = np.argsort(np.argsort(surface.ids))  # a file may have rows that no face uses
    return surface.gather(surface.points), None if triangles is None else rows[triangles]


def smooth_times():
    """Microseconds a node, or a point."""
    points = nodes("bumpy", 40_000)
    mesh = arrays_of(next(path for path in public_surfaces() if "midthickness" in path.name))
    ops = rl.Operators(rl.Surface(points))
    values = np.sin(ops.surface.points @ [2, 1.5, 2.5])
    places = nodes("bumpy", 12_000)

    def interpolation(places):
        return 1e6 * timed(lambda: ops.interpolate(values, places), 5)[0] / len(places)

    many = np.vstack([nodes("bumpy", n) for n in (3000, 6000, 12_000, 24_000, 48_000)])
    return {
        "the Laplacian and weights of 40,000 bare points": 1e6 * seconds_to_weights(points, repeats=5) / len(points),
        "degree=1 from a mesh of 32,492 nodes": 1e6 * seconds_to_weights(*mesh, 1, 5) / len(mesh[0]),
        "interpolate from 40,000 nodes, at 93,000 points": interpolation(many),
        "the same at 12,000 points": interpolation(places),
        "the same a tenth of a spacing off the surface": interpolation(places * (1 + ops.surface.spacing / 10)),
    }


def scan_times():
    """Microseconds a node, from the arrays that the files hold."""
    scans = {path.name: arrays_of(path) for path in public_surfaces()}
    return {name: 1e6 * seconds_to_weights(*arrays, patience=1.0) / len(arrays[0]) for name, arrays in scans.items()}


def wave_error(shape, points, degree, has_normals):
    ops = rl.Operators(rl.Surface(points, exact_normals(shape, points) if has_normals else None), degree)
    u, _, laplacian = plane_wave(shape, ops.surface.points)
    return relative(rl.solve_poisson(ops, u - laplacian, 1), u)


def shape_errors(degree):
    """Of (1 − Δ)u = f, for a plane wave."""
    sizes = {"sphere": (600, 6000), "torus": (1536, 2400, 4056, 6144), "red_blood_cell": (2500, 8000)}
    sizes |= {"bumpy": (3000, 12_000), "double_torus": (8000,)}
    sets = {f"{shape}, {n}": (shape, nodes(shape, n)) for shape, counts in sizes.items() for n in counts}
    sets["random nodes"] = "sphere", scattered(3000).points
    sets["shaken nodes"] = "sphere", unit(fibonacci(3000) + np.random.default_rng(0).normal(0, 0.01, (3000, 3)))
    return {
        f"{name}, {'normals' if has_normals else 'bare'}": wave_error(*given, degree, has_normals)
        for name, given in sets.items()
        for has_normals in (False, True)
    }


def rim_errors():
    def of_run(run, exact):
        return relative(run().fields["u"], exact)

    def on_a_plate(m):
        ops = rl.Operators(rl.Surface(plate(m)[0], triangles=plate(m)[1]))
        u = np.cos(np.pi * ops.surface.points[:, :2] * [1, 2]).prod(axis=1)
        return relative(rl.solve_poisson(ops, (1 + 5 * np.pi**2) * u, 1), u)

    def on_a_bare_cap(n):
        ops = rl.Operators(rl.Surface(nodes("hemisphere", n)))
        u, _, laplacian = plane_wave("sphere", ops.surface.points, (2.0, 1.5, 0.0))
        return relative(rl.solve_poisson(ops, u - laplacian, 1), u)

    errors = {f"cap, {n}, held": of_run(*cap(n, True)) for n in (1000, 4000)}
    errors |= {f"cap, {n}, free": of_run(*cap(n, False)) for n in (1000, 4000)}
    errors |= {f"bare cap, {n}": on_a_bare_cap(n) for n in (1000, 4000)}
    errors |= {f"band, {rings} rings": of_run(*band(rings)) for rings in (16, 32)}
    return errors | {f"plate, {m * m}": on_a_plate(m) for m in (30, 60)}


def both(function, *arguments, rounds=1):
    """By name, our median and the release's. The two take turns."""
    sides = {}, {"PYTHONPATH": release_path(RELEASE)}
    runs = [[call(__file__, function, *arguments, **side) for side in sides] for _ in range(rounds)]
    return {name: np.median([[side[name] for side in run] for run in runs], axis=0).tolist() for name in runs[0][0]}


def compared(title, found):
    rows = [{"case": name, "now": now, "release": then, "gain": then / now} for name, (now, then) in found.items()]
    table(title, [*rows, {"case": "geometric mean", "gain": float(gmean([row["gain"] for row in rows]))}])


def main():
    compared("Smooth times", both("smooth_times", rounds=ROUNDS))
    compared("Scan times", both("scan_times"))
    compared("Errors at rims", both("rim_errors"))
    for degree in (2, 3, 4, 5, 6, 8):
        compared(f"Errors at degree {degree}", both("shape_errors", degree))


if __name__ == "__main__":
    serve(globals())
