"""RBF-LOI on smooth surfaces."""

import numpy as np
import pytest
from _forced_diffusion import forced_diffusion
from _manufactured import torus_bumps
from scipy.spatial.transform import Rotation
from support import LEVEL_SETS, exact_normals, matrix, order, plane_wave, relative

import rbfloi_par as rl


def laplacian_error(shape, n, **settings):
    surface = getattr(rl.shapes, shape)(n)
    u, _, exact = plane_wave(shape, surface.points)
    return relative(matrix(rl.Operators(surface, **settings).laplacian) @ u, exact)


@pytest.mark.parametrize("degree", range(2, 9))
@pytest.mark.parametrize("adaptive", [False, True])
def test_sphere_keeps_the_harmonics_and_differentiates_them_exactly(degree, adaptive):
    ops = rl.Operators(rl.shapes.sphere(642, nodes="icosahedral"), degree, adaptive=adaptive)
    x, y, _ = ops.surface.points.T
    harmonic, top = ((x + 1j * y) ** (degree - 1)).real, ops.degrees == degree
    assert ops.summary()["mean_polynomials"] == (degree + 1) ** 2
    assert top.all() or degree > 6
    assert abs(matrix(ops.laplacian) @ harmonic + degree * (degree - 1) * harmonic)[top].max() < 1e-8


@pytest.mark.parametrize(("degree", "least_order", "most_error"), [(2, 1.5, 5e-3), (4, 4.5, 5e-6), (6, 6.5, 1e-8)])
def test_laplacian_converges(degree, least_order, most_error):
    sizes = [2400, 9600]
    errors = [laplacian_error("torus", n, degree=degree) for n in sizes]
    assert order(errors, sizes) > least_order
    assert errors[-1] < most_error


def test_gradient_and_divergence_converge():
    sizes, errors = [2400, 9600], []
    for n in sizes:
        ops = rl.Operators(rl.shapes.torus(n))
        u, gradient, laplacian = plane_wave("torus", ops.surface.points)
        found = np.stack([matrix(part) @ u for part in ops.gradient], axis=1)
        errors.append([relative(found, gradient), relative(ops.divergence(gradient), laplacian)])
    assert (order(errors, sizes) > 4.5).all()
    assert max(errors[-1]) < 5e-6


@pytest.mark.parametrize("shape", LEVEL_SETS)
def test_default_is_as_accurate_as_the_published_method(shape):
    assert laplacian_error(shape, 4000) < 2 * laplacian_error(shape, 4000, adaptive=False)


@pytest.mark.parametrize(("degree", "reference", "polynomials"), [(4, 5.5e-4, 33.5), (5, 6.9e-4, 49.9)])
def test_forced_diffusion_matches_a_plain_serial_implementation(degree, reference, polynomials):
    ops = rl.Operators(rl.shapes.torus(5400), degree, adaptive=False)
    assert reference / 2 < forced_diffusion(ops, torus_bumps)[1] < 2 * reference
    assert ops.summary()["mean_polynomials"] == pytest.approx(polynomials, abs=0.3)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e4, -3e4), (1, 5e6)])
def test_accuracy_survives_rotation_scaling_and_shifts(scale, shift, adaptive):
    torus, turn = rl.shapes.torus(2400), Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    points, normals = torus.gather(torus.points), torus.gather(torus.normals)
    moved = rl.Surface(scale * points @ turn + shift, normals @ turn)
    u, _, exact = plane_wave("torus", points[moved.ids])
    error = relative(scale**2 * matrix(rl.Operators(moved, adaptive=adaptive).laplacian) @ u, exact)
    assert error == pytest.approx(laplacian_error("torus", 2400, adaptive=adaptive), rel=0.3)


@pytest.mark.parametrize("adaptive", [False, True])
def test_flat_stencils(adaptive):
    grid = np.stack(np.meshgrid(np.arange(30.0), np.arange(30.0), [2.0]), axis=-1).reshape(-1, 3)
    ops = rl.Operators(rl.Surface(grid, np.tile([0.0, 0, 1], (900, 1))), adaptive=adaptive)
    x, y, _ = ops.surface.points.T
    inside = ~ops.surface.boundary
    assert np.allclose((matrix(ops.laplacian) @ (x**3 + x * y * y))[inside], 8 * x[inside], atol=1e-6)


@pytest.mark.parametrize("degree", [4, 6])
def test_very_fine_stencils_do_not_explode(degree):
    phi, lam = (angle.ravel() for angle in np.meshgrid(1 + np.arange(45) * 3e-3, 0.5 + np.arange(45) * 1e-3))
    ring = 1 + np.cos(phi) / 3
    points = np.stack([ring * np.cos(lam), ring * np.sin(lam), np.sin(phi) / 3], axis=1)
    ops = rl.Operators(rl.Surface(points, exact_normals("torus", points)), degree)
    inside = np.linalg.norm(ops.surface.points - points.mean(axis=0), axis=1) < 0.013
    u, _, exact = plane_wave("torus", ops.surface.points)
    sums = np.ravel(abs(matrix(ops.laplacian)).sum(axis=1))[inside]
    assert (ops.degrees[inside] == degree).all()
    assert sums.max() < 3 * np.median(sums)
    assert abs(matrix(ops.laplacian) @ u - exact)[inside].max() < 1e-6


def test_every_rule_can_be_overridden():
    surface = rl.shapes.torus(1350)
    plain = rl.Operators(surface, adaptive=False)
    changed = rl.Operators(surface, adaptive=False, overlap=1, tolerance=0.1, stencil_size=50, power=7)
    assert set(np.diff(matrix(plain.laplacian).indptr)) == {71}
    assert set(np.diff(matrix(changed.laplacian).indptr)) == {50}
    assert changed.summary()["nodes_per_stencil"] == 1 < plain.summary()["nodes_per_stencil"]
    assert changed.summary()["mean_polynomials"] < plain.summary()["mean_polynomials"]


def test_axis_rule_drops_polynomials_and_costs_accuracy():
    assert 30 < rl.Operators(rl.shapes.torus(1350), adaptive=False, axis_rule=True).summary()["mean_polynomials"] < 34
    off, on = (laplacian_error("torus", 5400, adaptive=False, axis_rule=rule) for rule in (False, True))
    assert 2 * off < on < 1e-4


def test_only_what_is_asked_for_is_built():
    ops = rl.Operators(rl.shapes.sphere(200))
    assert len(ops.gradient) == 3
    assert "laplacian" not in vars(ops) and "weights" not in vars(ops)


@pytest.mark.parametrize(("shape", "area"), [("sphere", 4 * np.pi), ("torus", 4 * np.pi**2 / 3)])
def test_area_converges(shape, area):
    sizes = [1350, 5400]
    errors = [abs(rl.Operators(getattr(rl.shapes, shape)(n)).integrate(1) / area - 1) for n in sizes]
    assert order(errors, sizes) > 4
    assert errors[-1] < 1e-6


def test_integrals_and_norms(sphere):
    assert sphere.integrate(lambda x: np.exp(x[:, 0])) == pytest.approx(4 * np.pi * np.sinh(1), rel=1e-5)
    assert sphere.norm(sphere.surface.points[:, 2]) == pytest.approx((4 * np.pi / 3) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("shape", LEVEL_SETS)
def test_shapes_are_exact_even_and_repeatable(shape):
    surface, again = (getattr(rl.shapes, shape)(2000) for _ in range(2))
    closest = surface.mesh.nodes.distance_to(1)
    assert surface.size == pytest.approx(2000, rel=0.05)
    assert abs(LEVEL_SETS[shape](surface.points)).max() < 1e-11
    assert abs(surface.normals - exact_normals(shape, surface.points)).max() < 1e-10
    assert closest.max() < 1.7 * closest.min()
    assert np.array_equal(surface.points, again.points)
    assert not surface.boundary.any()


@pytest.mark.parametrize("frequency", [2, 3, 7])
def test_icosahedral_nodes_of_any_frequency(frequency):
    surface = rl.shapes.sphere(10 * frequency**2 + 2, nodes="icosahedral")
    assert surface.size == 10 * frequency**2 + 2
    assert np.allclose(surface.points.T @ surface.points, surface.size / 3 * np.eye(3))


def test_a_users_implicit_surface():
    axes = np.array([30.0, 20, 10])
    surface = rl.shapes.implicit(lambda x: ((x / axes) ** 2).sum(axis=1) - 1, 2000, (-31, 31))
    assert surface.size == 2000
    assert np.allclose(np.cross(surface.normals, surface.points / axes**2), 0, atol=1e-11)
    assert rl.Operators(surface).integrate(1) == pytest.approx(4888.2146, rel=1e-4)
