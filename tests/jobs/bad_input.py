"""Each mistake must raise an InputError that names it, on every rank, and leave the job able to go on."""

import re

import numpy as np
from mpi4py import MPI

import rbfloi_par as rl
from rbfloi_par.parallel import indices

comm = MPI.COMM_WORLD
surface = rl.shapes.sphere(300)
points, ops = comm.bcast(surface.gather(surface.points)), rl.Operators(surface)
heat, is_last = rl.ReactionDiffusion(ops, {"u": 1.0}), comm.rank == comm.size - 1


def spoiled(value):
    copy = points.copy()
    copy[17] = value
    return copy


def with_few_indices(action):
    most, indices.MOST_INDICES = indices.MOST_INDICES, 1000
    try:
        action()
    finally:
        indices.MOST_INDICES = most


def reacting(reaction):
    return rl.solve(rl.ReactionDiffusion(ops, {"u": 1.0}, reaction), {"u": 0}, 1.0, 0.1)


MISTAKES = {
    r"shape \(N, 3\)": lambda: rl.Surface(points[:, :2]),
    "real numbers": lambda: rl.Surface(points + 0j),
    "points' shape": lambda: rl.Surface(points, points[:-1]),
    "row 17.*NaN": lambda: rl.Surface(spoiled(np.nan)),
    "too few nodes: a surface": lambda: rl.Surface(points[:5]),
    "row 17 repeats row 3": lambda: rl.Surface(spoiled(points[3])),
    "coincident": lambda: rl.Surface(spoiled(points[3] + 1e-13)),
    "normals must not be zero.*row 17": lambda: rl.Surface(points, spoiled(0)),
    "normals must be finite": lambda: rl.Surface(points, spoiled(np.inf)),
    "lines or curves": lambda: rl.Surface(np.outer(np.arange(300), [1, 2, 3])),
    "No such file": lambda: rl.Surface.read("missing.ply"),
    "no surface within": lambda: rl.shapes.implicit(lambda x: 1 + (x * x).sum(1), 100, (-1, 1)),
    "leaves the bounds": lambda: rl.shapes.implicit(lambda x: x[:, 2], 300, (-1, 1)),
    "degree must be": lambda: rl.Operators(surface, 9),
    "too few nodes: degree 8": lambda: rl.Operators(surface, 8, adaptive=False),
    "overlap": lambda: rl.Operators(surface, overlap=1.5),
    "tolerance": lambda: rl.Operators(surface, tolerance=-1),
    "entries.*64-bit": lambda: with_few_indices(lambda: rl.Operators(surface)),
    "unknowns.*64-bit": lambda: with_few_indices(lambda: rl.shapes.torus(10**12)),
    "must not be negative": lambda: rl.ReactionDiffusion(ops, {"u": -1.0}),
    "no boundary": lambda: rl.ReactionDiffusion(ops, {"u": 1.0}, dirichlet={"u": 0}),
    "exactly the fields": lambda: rl.solve(heat, {"v": 0}, 1.0),
    "t_end must be positive": lambda: rl.solve(heat, {"u": 0}, -1.0),
    "dt must be positive": lambda: rl.solve(heat, {"u": 0}, 1.0, 0),
    "unknown scheme": lambda: rl.solve(heat, {"u": 0}, 1.0, scheme="leapfrog"),
    "initial 'u' must be finite": lambda: rl.solve(heat, {"u": np.nan if is_last else 0}, 1.0),
    "this rank's nodes": lambda: rl.solve_poisson(ops, np.ones(7) if is_last else 1, 1),
    "one array for each": lambda: reacting(lambda t, x, u: (u, u) if is_last and t > 0.5 else u),
    "reaction is not finite": lambda: reacting(lambda t, x, u: 1 / u),
    "velocity must have": lambda: rl.solve(rl.Advection(ops, lambda t, x: x.T), {"u": 0}, 1.0),
    "k must be": lambda: rl.eigenpairs(ops, 0),
    "gather needs": lambda: surface.gather(np.ones(3) if is_last else surface.ids),
}
for message, mistake in MISTAKES.items():
    try:
        mistake()
    except rl.InputError as error:
        assert re.search(message, str(error)), f"{message!r} is not in: {error}"
    else:
        raise AssertionError(f"no error for {message!r}")
assert np.allclose(rl.solve(heat, {"u": 2}, 0.1).fields["u"], 2)
print("all refused")
