"""Computes a little of everything and saves it in input order, for comparison between rank counts."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import rbfloi_par as rl
from rbfloi_par.operators.export import gather_matrix
from rbfloi_par.surface import cover

folder, comm, out = Path(sys.argv[1]), MPI.COMM_WORLD, {}
cover.BLOCK = 512  # so that these small clouds span several
uneven = np.load(folder / "uneven.npy")
surfaces = {
    "ties": rl.shapes.torus(1350),
    "implicit": rl.shapes.double_torus(1000),
    "open": rl.shapes.hemisphere(400),
    "empty ranks": rl.shapes.sphere(100),
    "uneven": rl.Surface.read(folder / "uneven.npy"),
    "parts": rl.Surface.from_parts(uneven if comm.rank == comm.size - 1 else uneven[:0], clean=True).thin(0.15),
    "poles": rl.Surface(np.load(folder / "poles.npy")),
    "cube": rl.Surface(np.load(folder / "cube.npy")),
    "random": rl.Surface(np.load(folder / "random.npy")),
    "mesh": rl.Surface.read(folder / "mesh.h5"),
}
for name, surface in surfaces.items():
    ops = rl.Operators(surface)
    nodal = {"points": surface.points, "normals": surface.normals, "ids": surface.ids, "random": surface.random(3)}
    nodal |= {"boundary": surface.boundary, "components": surface.components, "degrees": ops.degrees}
    nodal |= {"weights": ops.weights, "poisson": rl.solve_poisson(ops, surface.random(), 1.0)}
    out |= {f"{name} {key}": surface.gather(1.0 * values) for key, values in nodal.items()}
    matrices = {"laplacian": ops.laplacian, "gradient": ops.gradient[0]}
    if name == "ties":
        matrices["published"] = rl.Operators(surface, 5, adaptive=False).laplacian
    for key, matrix in matrices.items():
        whole = gather_matrix(surface, matrix)
        out[f"{name} {key}"] = None if whole is None else whole.toarray()

    # The halo must give the neighbours that a search of the whole cloud gives.
    cloud = surface.mesh.nodes.widen(70)
    out[f"{name} neighbours"] = surface.gather(1.0 * cloud.ids[cloud.nearest(np.arange(cloud.owned), 70)])

ops = rl.Operators(surfaces["empty ranks"], 3)
x, model = ops.surface.points, rl.models.turing(ops)
stiff = rl.ReactionDiffusion(ops, {"u": 1.0, "v": 0.0}, lambda t, x, u, v: (99 * (v - u), u - v), stiff=True)
runs = {
    "turing": rl.solve(model.problem, model.initial, 5.0),
    "stiff": rl.solve(stiff, model.initial, 0.5, 0.1, "bdf4"),
    "advection": rl.solve(rl.Advection(ops, lambda t, x: np.cross(x, [0, t, 1])), {"u": x[:, 0]}, 1.0),
    "cahn-hilliard": rl.solve(rl.CahnHilliard(ops, gamma=0.1), {"u": x[:, 0] / 2}, 0.2, 0.05),
}
out |= {name: ops.surface.gather(result.fields["u"]) for name, result in runs.items()}
# Transport by finite volumes, and by least squares. Their trials are slow on more ranks than cores.
for name in ("cube", "random") if comm.size <= 2 else ():
    cloud = surfaces[name]
    swirl = rl.Advection(rl.Operators(cloud), lambda t, x, cloud=cloud: np.cross(cloud.normals, [0, 0.6, 0.8]))
    out[f"{name} advection"] = cloud.gather(rl.solve(swirl, {"u": cloud.points[:, 0]}, 0.3, 0.01).fields["u"])
out |= {"eigenvalues": rl.eigenpairs(ops, 5)[0], "singular": ops.surface.gather(rl.solve_poisson(ops, x[:, 0]))}
runs["turing"].plot("u", folder / f"{comm.size}.png")
if comm.rank == 0:
    np.savez(folder / f"{comm.size}.npz", **out)
