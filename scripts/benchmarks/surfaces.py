"""The public surfaces: degrees used, eigenvalues against the mesh's, and time on one rank."""

import os
import re
import sys
from pathlib import Path

from harness import serve, table, timed
from support import cotangent_eigenvalues

import rbfloi_par as rl

NO_SURFACES = (
    r"\.(md|txt|elem|lon|csv|thickness|cellml|tif|mrc|nii\.gz)$|^thick|labels|midgut_0[23]"  # or the same ones again
)


def operators(path):
    ops = rl.Operators(rl.Surface.read(path))
    return ops, ops.laplacian


def public_surfaces():
    folder = Path(os.environ.get("RBFLOI_TEST_DATA") or sys.exit("RBFLOI_TEST_DATA is not set"))
    return [path for path in sorted(folder.iterdir()) if not re.search(NO_SURFACES, path.name)]


def main():
    rows, _ = [], rl.Operators(rl.Surface(rl.shapes.hemisphere(500).points)).laplacian  # loads the kernels
    for path in public_surfaces():
        seconds, (ops, _) = timed(lambda path=path: operators(path), repeats=1)
        surface, shares = ops.surface, ops.summary()["degree_shares"]
        row = {
            "file": path.name,
            "nodes": surface.size,
            **{f"degree {d}": f"{shares.get(d, 0):.0%}" for d in (4, 3, 2, 1)},
        }
        row["eigenvalue error"] = "no mesh"
        if surface.mesh.triangles is not None:
            reference = cotangent_eigenvalues(surface.points, surface.mesh.triangles, 6)
            row["eigenvalue error"] = f"{abs(rl.eigenpairs(ops, 7)[0][1:] / reference - 1).max():.2%}"
        rows.append(row | {"seconds": round(seconds, 2)})
    table("Real surfaces", rows)


if __name__ == "__main__":
    serve(globals())
