"""Each fallback of the operators: how often it is taken, and what happens without it."""

import os
import sys
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from harness import serve, table
from known_answers import scanned, scattered
from scipy.sparse.linalg import eigs
from support import cotangent_eigenvalues, latitude_grid, matrix, plane_wave, relative, unit
from test_awkward_sampling import contours

import rbfloi_par as rl
from rbfloi_par.operators import ladder, quadrature, surface_ladder

SHAPES = {
    "bare torus": ("torus", lambda: rl.Surface(rl.shapes.torus(15_000).points)),
    "coarse torus": ("torus", lambda: rl.Surface(rl.shapes.torus(1200).points)),
    "red blood cell": ("red_blood_cell", lambda: rl.shapes.red_blood_cell(2500)),
    "bare red blood cell": ("red_blood_cell", lambda: rl.Surface(rl.shapes.red_blood_cell(4000).points)),
    "double torus": ("double_torus", lambda: rl.shapes.double_torus(4000)),
    "hemisphere": ("sphere", lambda: rl.shapes.hemisphere(2000)),
    "random points": ("sphere", lambda: scattered(3000)),
    "noisy points": ("sphere", lambda: scanned(3000, 0.003)),
    "latitude grid": ("sphere", lambda: rl.Surface(latitude_grid(30))),
    "scan lines": ("sphere", lambda: rl.Surface(contours(16, 160))),
}
SCANS = ("bunny_small.ply", "fuze_ascii.ply", "spot.obj", "torus.STL", "pial_left.gii.gz", "LA_model.vtk")
CORRECTED = (
    "corrected, degree 4",
    "corrected, degree 4, on smooth parts",
    "corrected, degree 3",
    "corrected, degree 2",
    "corrected, degree 2, on smooth parts",
)


@cache
def surface(name):
    return SHAPES[name][1]() if name in SHAPES else rl.Surface.read(Path(os.environ["RBFLOI_TEST_DATA"]) / name)


@cache
def polyhedral_eigenvalues(name):
    """Of the file's triangles, each cut in sixteen."""
    points, faces = surface(name).points, surface(name).mesh.triangles
    for _ in range(2):
        ends = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
        edges, number = np.unique(ends, axis=0, return_inverse=True)
        middles = len(points) + number.reshape(-1, 3)
        points = np.vstack([points, points[edges].mean(axis=1)])
        faces = np.vstack([middles, *(np.c_[faces[:, k], middles[:, k], middles[:, k - 1]] for k in range(3))])
    return cotangent_eigenvalues(points, faces, 10)


def measure(name):
    """The operators; and their error, their gradient's for z, and their least weight."""
    ops = rl.Operators(surface(name))
    x = ops.surface.points
    normals = ops.surface.normals
    slopes = np.array([matrix(part) @ x[:, 2] for part in ops.gradient]).T
    misses = slopes - ([0, 0, 1] - normals[:, 2:] * normals)
    if name in SCANS:
        exact = polyhedral_eigenvalues(name)
        values = np.sort(eigs(-matrix(ops.laplacian), 11, sigma=-exact[0] / 2, return_eigenvectors=False).real)[1:]
        error = abs(values / exact - 1).mean()
    else:
        shape = SHAPES[name][0]
        k = (2.0, 1.5, 0.0 if name == "hemisphere" else 2.5)  # no flux through its rim
        u, _, laplacian = plane_wave(shape, unit(x) if shape == "sphere" else x, k)
        error = relative(rl.solve_poisson(ops, u - laplacian, 1), u)
    return ops, {
        "error": error,
        "gradient": np.sqrt(np.mean(misses**2)),
        "least weight": (ops.weights / ops.surface.mesh.cotangent[1]).min(),
    }


def names_of(rungs):
    splines = ["charts", "space, after a chart"] if rungs[0].method.chart_degree else ["space", "space with a large τ"]
    return [*splines, *CORRECTED, "linear elements"]


def without_rung(left_out):
    whole = surface_ladder.rungs_of

    def rungs_of(*given):
        rungs = whole(*given)
        return [rung for rung, name in zip(rungs, names_of(rungs), strict=True) if name != left_out]

    return patch.object(surface_ladder, "rungs_of", rungs_of)


def fallbacks():
    """By name: the share of a surface's nodes that take it, and a context without it."""

    def share(name):
        return lambda ops: np.mean(np.array(names_of(ops.ladder.rungs))[ops.ladder.level] == name)

    rungs = ("charts", "space, after a chart", "space with a large τ", *CORRECTED)
    return {name: (share(name), without_rung(name)) for name in rungs} | {
        "further balancing": (lambda ops: ops.ladder.is_rebalanced, patch.object(surface_ladder, "UNBALANCED", np.inf)),
        "repairs": (lambda ops: ops.ladder.repairs > 0, patch.object(ladder, "MOST_REPAIRS", 0)),
        "cells of lower degree": (
            lambda ops: np.mean((ops.degrees > 1) & (ops.degrees < 4)),
            patch.object(quadrature, "FITS", quadrature.FITS[:1]),
        ),
    }


def main():
    if not os.environ.get("RBFLOI_TEST_DATA"):
        sys.exit("RBFLOI_TEST_DATA is not set")
    usual = {name: measure(name) for name in (*SHAPES, *SCANS)}
    table("Surfaces", [{"surface": name, **found} for name, (_, found) in usual.items()])
    rows = []
    for fallback, (share, removal) in fallbacks().items():
        shares = {name: float(share(ops)) for name, (ops, _) in usual.items() if share(ops)}
        with removal:
            changed = {name: measure(name) for name in shares}
            areas = {
                name: abs(ops.integrate(1) / usual[name][0].integrate(1) - 1) for name, (ops, _) in changed.items()
            }
        ratios = {name: found["error"] / usual[name][1]["error"] for name, (_, found) in changed.items()}
        worst = max(ratios, key=ratios.get)
        rows.append(
            {
                "fallback": fallback,
                "surfaces": len(shares),
                "largest share": f"{max(shares.values()):.0%}",
                "error without it": f"{min(ratios.values()):.2g} to {ratios[worst]:.2g} times ({worst})",
                "gradient": max(found["gradient"] / usual[name][1]["gradient"] for name, (_, found) in changed.items()),
                "least weight": min(found["least weight"] for _, found in changed.values()),
                "change of area": max(areas.values()),
            }
        )
    table("Fallbacks", rows)


if __name__ == "__main__":
    serve(globals())
