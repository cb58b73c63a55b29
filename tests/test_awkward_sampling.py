"""Lattices on creases, nodes along curves, and sheets that turn over or touch."""

import contextlib

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from support import cotangent_eigenvalues, cube_lattice, fibonacci, latitude_grid, matrix, order, unit

import rbfloi_par as rl


def contours(count, longest):
    """Rings round a sphere, whose nodes are evenly spaced along them."""
    rings = []
    for index, polar in enumerate((np.arange(count) + 0.5) * np.pi / count):
        angle = index + np.linspace(0, 2 * np.pi, int(longest * np.sin(polar)), endpoint=False)
        rings.append(np.c_[np.sin(polar) * np.cos(angle), np.sin(polar) * np.sin(angle), np.cos(polar) + 0 * angle])
    return np.vstack(rings)


def test_a_bare_cube_is_closed_and_has_its_meshs_eigenvalues():
    m, points = 14, cube_lattice(14)
    ops = rl.Operators(rl.Surface(points))
    assert np.sum(ops.surface.points * ops.surface.normals, axis=1).min() > 0.4
    assert not ops.surface.boundary.any()
    assert ops.integrate(1) == pytest.approx(6, rel=0.01)
    mesh = ConvexHull(points * (1 - 1e-3 / m * np.sum(points**2, axis=1))[:, None]).simplices
    assert np.allclose(rl.eigenpairs(ops, 4)[0][1:], cotangent_eigenvalues(points, mesh, 3), rtol=0.01)


def test_normals_agree_across_acute_creases():
    random, corners = np.random.default_rng(0), np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]])
    faces = np.array([np.delete(corners, i, axis=0) for i in range(4)]).repeat(500, axis=0)
    surface = rl.Surface(np.einsum("ij,ijk->ik", random.dirichlet([1, 1, 1], len(faces)), faces))
    assert np.mean(np.sum(surface.points * surface.normals, axis=1) > 0) > 0.99


def test_terraces_of_voxels_are_not_taken_for_creases():
    grid = np.mgrid[-18:19, -18:19, -18:19].reshape(3, -1).T
    surface = rl.Surface(grid[abs(np.linalg.norm(grid, axis=1) - 17) < 0.5])
    assert np.sum(surface.points * surface.normals, axis=1).min() > 0


@pytest.mark.parametrize("given_normals", [False, True])
@pytest.mark.parametrize("ratio", [None, 3, 5, 7, 15], ids="ratio {}".format)
def test_a_sphere_sampled_along_curves(ratio, given_normals):
    points = latitude_grid(20) if ratio is None else contours(16, 32 * ratio)
    ops = rl.Operators(rl.Surface(points, points if given_normals else None))
    z = ops.surface.points[:, 2]
    assert not ops.surface.boundary.any()
    assert ops.integrate(1) == pytest.approx(4 * np.pi, rel=0.01)
    assert np.allclose(rl.eigenpairs(ops, 5)[0], [0, 2, 2, 2, 6], rtol=0.025, atol=1e-7)
    assert abs(matrix(ops.gradient[2]) @ z - (1 - z * z)).max() < 0.06


@pytest.mark.parametrize("ratio", [2, 3, 5, 12])
def test_a_square_scanned_in_lines(ratio):
    lines, along = 14, 13 * ratio + 3
    points = np.mgrid[:lines, :along, :1].reshape(3, -1).T / [lines - 1, along - 1, 1]
    ops = rl.Operators(rl.Surface(points))
    x, y, _ = ops.surface.points.T
    assert np.array_equal(ops.surface.boundary, x * y * (1 - x) * (1 - y) == 0)
    assert np.allclose(rl.eigenpairs(ops, 4)[0][1:] / np.pi**2, [1, 1, 2], rtol=0.01)
    assert np.allclose(matrix(ops.gradient[0]) @ (2 * x + y), 2, atol=1e-5)


def test_a_closed_curve_is_refused():
    angle = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    with pytest.raises(rl.InputError, match="lines or curves"):
        rl.Surface(np.c_[np.cos(angle), np.sin(angle), 0 * angle])


@pytest.mark.parametrize("half_twists", [1, 2])
def test_a_one_sided_strip_is_refused(half_twists):
    u, v = np.mgrid[:120, -5:6].reshape(2, -1) * [[np.pi / 60], [0.05]]
    radius = 1 + v * np.cos(half_twists * u / 2)
    strip = rl.Surface(np.c_[radius * np.cos(u), radius * np.sin(u), v * np.sin(half_twists * u / 2)])
    for surface in (strip, strip.resample(800)):
        with pytest.raises(rl.InputError, match="one-sided") if half_twists == 1 else contextlib.nullcontext():
            rl.Operators(surface, rough=True)


def test_rows_stay_in_their_own_piece_of_a_mesh():
    points, faces = fibonacci(900), ConvexHull(fibonacci(900)).simplices
    side = points[:, 2] > 0
    faces = faces[np.ptp(side[faces].astype(int), axis=1) == 0]  # two caps, one row of triangles apart
    ops = rl.Operators(rl.Surface(points, points, triangles=faces))
    upper = side[ops.surface.ids]
    assert abs(matrix(ops.laplacian)[upper][:, ~upper]).sum() == 0
    assert np.allclose(rl.eigenpairs(ops, 3)[0], [0, 0, 2], rtol=0.1, atol=1e-8)


def half_turn(points):
    """The largest error after z is carried half way round a unit sphere."""
    ops = rl.Operators(rl.Surface(points))
    z = ops.surface.points[:, 2]
    result = rl.solve(rl.Advection(ops, lambda t, x: np.cross([1.0, 0, 0], x)), {"c": z}, np.pi)
    assert result.summary["steps"] < 500
    return abs(result.fields["c"] + z).max()


def test_transport_on_random_nodes_keeps_high_order():
    sizes = [600, 2400]
    errors = [half_turn(unit(np.random.default_rng(0).normal(size=(n, 3)))) for n in sizes]
    assert order(errors, sizes) > 3
    assert errors[-1] < 2e-3


def test_transport_on_rounded_coordinates():
    assert half_turn(fibonacci(2000).round(3)) < 5e-3


def test_transport_over_the_poles_of_a_latitude_grid_converges():
    errors = [half_turn(latitude_grid(m)) for m in (12, 24)]
    assert errors[1] < min(errors[0] / 2.5, 0.02)


def test_transport_round_a_cube_is_bounded_and_conserves_mass():
    ops = rl.Operators(rl.Surface(fibonacci(900) / abs(fibonacci(900)).max(axis=1)[:, None]))
    swirl = np.cross(ops.surface.normals, [0.3, 0.5, 0.8])
    result = rl.solve(rl.Advection(ops, lambda t, x: swirl), {"c": 2 + ops.surface.random()}, 10.0)
    assert 0 < result.fields["c"].min() < result.fields["c"].max() < 4
    assert abs(result.summary["mass_drift"]["c"]) < 5e-3
