"""Public scans and meshes. They are not part of the project: see docs/contributing.md."""

import numpy as np
import pytest
from support import cotangent_eigenvalues, matrix

import rbfloi_par as rl
from rbfloi_par.formats.contents import Hints
from rbfloi_par.formats.readers import read_share

NODES = {
    "bunny_small.ply": 1241,
    "frog.mat": 5900,
    "fsLR_32k_midthickness-lh.vtk": 32492,
    "fuze_ascii.ply": 502,
    "left_atrium.vtk": 20000,
    "left_atrium_labels.vtp": 20000,
    "md04096.mat": 4096,
    "me63.4096": 4096,
    "oni.xyz": 1435,
    "spot.obj": 2930,
    "stanford-bunny.obj": 34834,
    "torus.STL": 4350,
    "trefoil_N6144.mat": 6144,
}


@pytest.mark.parametrize("name", NODES)
def test_stable_and_close_to_the_mesh(data, name):
    surface = rl.Surface.read(data / name)
    assert surface.size == NODES[name]
    if name.endswith(".vtp"):
        assert np.allclose(
            surface.gather(surface.points), read_share(data / "left_atrium.vtk", (0, 1), Hints()).points, atol=1e-3
        )
        return
    ops, noise = rl.Operators(surface), surface.random()
    laplacian = matrix(ops.laplacian)
    assert abs(ops.weights @ laplacian / (ops.weights * laplacian.diagonal())).max() < 1e-6  # mass is kept
    assert rl.rightmost_eigenvalue(ops, tolerance=1e-9).real * surface.spacing**2 < 1e-7
    for dt in (0.05 * surface.spacing**2, 100 * surface.spacing**2)[surface.size > 10_000 :]:
        heated = rl.solve(rl.ReactionDiffusion(ops, {"u": 1.0}), {"u": noise}, 3 * dt, dt, "bdf1").fields["u"]
        assert ops.norm(heated) < 0.8 * ops.norm(noise)
    if surface.mesh.triangles is not None and surface.size >= 2500:
        reference = cotangent_eigenvalues(surface.points, surface.mesh.triangles, 6)
        assert np.allclose(rl.eigenpairs(ops, 7)[0][1:], reference, rtol=0.03, atol=0)


def test_masked_cortex_from_bare_points(data):
    points = read_share(data / "fsLR_32k_midthickness-lh.vtk", (0, 1), Hints()).points
    surface = rl.Surface(points[np.loadtxt(data / "fsLR_32k_cortex-lh_mask.txt") > 0])
    published = np.loadtxt(data / "fsLR_32k_midthickness-lh_eval_50.txt")
    assert np.allclose(rl.eigenpairs(rl.Operators(surface), 50)[0][1:], published[1:], rtol=0.03, atol=0)
