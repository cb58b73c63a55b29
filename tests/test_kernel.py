"""The kernels for rows of weights and for least squares, against plain dense solves and exact derivatives."""

import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply
from scipy.spatial import cKDTree
from support import (
    ball,
    bumpy,
    exact_normals,
    fibonacci,
    latitude_grid,
    matrix,
    order,
    plane_wave,
    plate,
    relative,
    script,
    unit,
)

import rbfloi_par as rl
from rbfloi_par.geometry.fits import fit, graded_exponents, make_exact
from rbfloi_par.stencils.basis import chart_basis
from rbfloi_par.stencils.kernel import Functional, Targets, stencil_rows
from rbfloi_par.stencils.method import in_chart, published, tuned

POINTS = fibonacci(3000)
UP = np.tile([0.0, 0, 1], (200, 1))


def on_sphere(basis, size, functional, centres, served=4, normals=POINTS, **options):
    """Each stencil, the nodes that it serves, and their rows."""
    stencils = cKDTree(POINTS).query(POINTS[centres], size)[1]
    nodes = stencils[:, :served].ravel()
    targets = Targets.at_nodes(POINTS, served * np.arange(len(centres) + 1), nodes)
    weights = stencil_rows(POINTS, normals, stencils, targets, basis, functional, **options)[0]
    return stencils.repeat(served, axis=0), nodes, weights


@pytest.mark.parametrize(
    ("degree", "power", "size", "count"), [(1, 3, 8, 1), (2, 5, 13, 5), (4, 7, 30, 70), (6, 7, 57, 9)]
)
def test_values_are_those_of_the_saddle_point_system(degree, power, size, count):
    random = np.random.default_rng(degree)
    points, places = (random.uniform(-1, 1, (n, 3)) * [1, 1, 0] for n in (size, count))

    def functions(x):
        terms = [x[:, 0] ** a * x[:, 1] ** b for a in range(degree + 1) for b in range(degree + 1 - a)]
        return np.c_[np.linalg.norm(x[:, None] - points, axis=2) ** power, np.transpose(terms)]

    top = functions(points)
    saddle = np.block([[top], [top[:, size:].T, np.zeros((top.shape[1] - size,) * 2)]])
    exact = np.linalg.solve(saddle, functions(places).T)[:size].T
    targets = Targets(np.array([0, count]), np.zeros(count, int), places)
    padded = np.append(np.arange(size), [0, 0, 0])[None]
    (found,), kept, _ = stencil_rows(points, UP, padded, targets, chart_basis(degree, power), Functional.VALUE)
    assert kept == top.shape[1] - size and not found[:, size:].any()
    assert abs(found[:, :size] - exact).max() < 1e-8 * abs(exact).max()


def test_polynomials_that_the_nodes_cannot_tell_apart_are_dropped():
    points = np.mgrid[:9, :3, :1].reshape(3, -1).T / 8
    targets = Targets(np.array([0, 1]), np.zeros(1, int), np.array([[0.3, 0.1, 0]]))
    (rows,), kept, _ = stencil_rows(points, UP, np.arange(27)[None], targets, chart_basis(4, 5), Functional.VALUE)
    assert kept == 15 - 3  # three lines hide y³, xy³ and y⁴
    assert rows @ (points[:, 0] ** 4 + points[:, 1] ** 2) == pytest.approx(0.3**4 + 0.1**2, 1e-9)


@pytest.mark.parametrize("method", [tuned(4), in_chart(tuned(4)), published(4)], ids=["space", "chart", "published"])
def test_a_stencil_has_the_same_bits_in_any_company(method):
    centres = np.arange(0, 3000, 140)
    together = on_sphere(method.basis, method.size, Functional.LAPLACIAN, centres, 11)[2].reshape(len(centres), -1)
    for k in (0, 9, 21):
        alone = on_sphere(method.basis, method.size, Functional.LAPLACIAN, centres[k : k + 1], 11)[2]
        assert np.array_equal(alone.ravel(), together[k])


def test_a_chart_gives_the_laplacian_without_good_normals():
    method = in_chart(tuned(4))
    u, _, exact = plane_wave("sphere", POINTS)
    poor = unit(POINTS + 0.05 * np.random.default_rng(0).normal(size=POINTS.shape))
    stencils, nodes, (rows,) = on_sphere(method.basis, 56, Functional.LAPLACIAN, np.arange(0, 3000, 30), normals=poor)
    assert relative((rows * u[stencils]).sum(axis=1), exact[nodes]) < 2e-6


def test_second_derivatives_in_space_beat_the_iterated_form():
    u, _, exact = plane_wave("sphere", POINTS)
    errors = []
    for functional in (Functional.DIRECT_LAPLACIAN, Functional.LAPLACIAN):
        stencils, nodes, (rows,) = on_sphere(tuned(5).basis, 92, functional, np.arange(0, 3000, 30), 9)
        errors.append(relative((rows * u[stencils]).sum(axis=1), exact[nodes]))
    assert errors[0] < errors[1] < 2e-6


@pytest.mark.parametrize(("method", "error"), [(tuned(4), 1e-4), (in_chart(tuned(4)), 1e-5)], ids=["space", "chart"])
def test_gradients_and_a_tensor_that_is_not_symmetric(method, error):
    """D = a P + b n×, for which ∇·(D∇u) = aΔu + ∇a·∇u + ∇b·(n × ∇u)."""
    u, gradient, laplacian = plane_wave("sphere", POINTS)
    a, b = 2 + POINTS[:, 0], POINTS[:, 2]
    tensors = a[:, None, None] * (np.eye(3) - POINTS[:, :, None] * POINTS[:, None])
    tensors += b[:, None, None] * np.cross(np.eye(3), POINTS[:, None])
    exact = a * laplacian + gradient[:, 0] + np.cross(POINTS, gradient)[:, 2]
    centres = np.arange(0, 3000, 30)
    stencils, nodes, (rows,) = on_sphere(method.basis, 71, Functional.LAPLACIAN, centres, tensors=tensors)
    assert relative((rows * u[stencils]).sum(axis=1), exact[nodes]) < error
    rows = on_sphere(method.basis, 71, Functional.GRADIENT, centres)[2]
    assert relative((rows * u[stencils]).sum(axis=2).T, gradient[nodes]) < error


@pytest.mark.parametrize(("degree", "least_order", "most_error"), [(4, 5.5, 3e-7), (8, 9, 3e-9)])
def test_bare_points_of_a_shape_that_is_no_polynomial_keep_converging(degree, least_order, most_error):
    sizes, errors = [3000, 6000], []
    for n in sizes:
        surface = rl.Surface(rl.shapes.implicit(bumpy, n, [[-1.6] * 3, [1.6] * 3]).points)
        u, _, laplacian = plane_wave("bumpy", surface.points)
        errors.append(relative(rl.solve_poisson(rl.Operators(surface, degree), u - laplacian, 1), u))
    assert order(errors, sizes) > least_order and errors[-1] < most_error


def test_a_processor_with_narrow_registers_gives_the_same_rows(tmp_path):
    source = f"""
        from rbfloi_par.stencils.kernel import Functional, Targets, stencil_rows
        from rbfloi_par.stencils.method import in_chart, tuned
        points, stencil = np.load({str(tmp_path / "points.npy")!r}), np.arange(71)
        targets = Targets.at_nodes(points, np.array([0, 4]), stencil[:4])
        rows = stencil_rows(points, points, stencil[None], targets, in_chart(tuned(4)).basis, Functional.LAPLACIAN)[0]
        np.save({str(tmp_path / "rows.npy")!r}, rows)
    """
    stencils, _, rows = on_sphere(in_chart(tuned(4)).basis, 71, Functional.LAPLACIAN, [1000])
    np.save(tmp_path / "points.npy", POINTS[stencils[0]])
    script(1, source, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert abs(np.load(tmp_path / "rows.npy") - rows).max() < 1e-7 * abs(rows).max()


@pytest.mark.parametrize(("dimensions", "degree", "size"), [(2, 2, 11), (2, 6, 50), (3, 4, 70)])
def test_least_squares_agree_with_numpy(dimensions, degree, size):
    random = np.random.default_rng(degree)
    x, weights = random.uniform(-1, 1, (dimensions, 11, size)), random.uniform(0.2, 1, (11, size))
    values, exponents = random.normal(size=(2, 11, size)), graded_exponents(degree, dimensions)[:, :dimensions]
    targets = random.normal(size=(2, 11, len(exponents)))
    coefficients, rows = fit(x, weights, degree, values).coefficients, make_exact(x, weights, degree, targets).rows
    for s, root in enumerate(weights[..., None] ** 0.5):
        scaled = root * (x[:, s].T[:, None] ** exponents).prod(axis=2)
        assert np.allclose(coefficients[:, s].T, np.linalg.pinv(scaled) @ (root * values[:, s].T), atol=1e-7)
        assert np.allclose(rows[:, s].T, root * np.linalg.pinv(scaled.T) @ targets[:, s].T, atol=1e-7)


def test_a_fit_that_two_lines_do_not_determine_says_so():
    x = np.mgrid[-1:1:9j, -1:1:2j].reshape(2, 1, -1)
    assert fit(x, np.ones((1, 18)), 1, x[:1]).slope_variance < 1
    assert fit(x, np.ones((1, 18)), 2, x[:1]).slope_variance == np.inf


def test_fitted_normals_converge_at_high_order():
    sizes, errors = [2000, 8000], []
    for n in sizes:
        surface = rl.Surface(rl.shapes.implicit(bumpy, n, (-1.6, 1.6)).points)
        errors.append(relative(surface.normals, exact_normals("bumpy", surface.points)))
    assert order(errors, sizes) > 5.5 and errors[-1] < 1e-6


def test_a_mesh_has_the_same_normals_whenever_they_are_first_read():
    points, triangles = ball(600)
    early, late = (rl.Surface(points * [1, 0.8, 1.2], triangles=triangles) for _ in range(2))
    normals = early.normals.copy()
    assert rl.Operators(late, 1).laplacian
    assert np.array_equal(pickle.loads(pickle.dumps(late)).normals, normals) and np.array_equal(late.normals, normals)
    assert relative(normals, unit(early.points / [1, 0.64, 1.44])) < 1e-3


@pytest.mark.parametrize("height", [0, 0.3, -0.3])
def test_a_point_off_the_surface_gets_the_value_at_its_foot(height):
    ops = rl.Operators(rl.Surface(POINTS))
    feet = unit(np.random.default_rng(0).normal(size=(500, 3)))
    found = ops.interpolate(plane_wave("sphere", ops.surface.points)[0], feet * (1 + height * ops.surface.spacing))
    assert abs(found - plane_wave("sphere", feet)[0]).max() < 1e-6


def test_interpolation_round_a_pole_is_of_second_order():
    sizes, errors, places = [], [], unit(np.random.default_rng(0).normal(size=(2000, 3)) + [0, 0, 12])
    for rings in (20, 60):
        ops = rl.Operators(rl.Surface(latitude_grid(rings)))
        sizes.append(ops.surface.size)
        errors.append(abs(ops.interpolate(ops.surface.points[:, 0], places) - places[:, 0]).max())
    assert order(errors, sizes) > 1.8 and errors[-1] < 1e-3


@pytest.mark.parametrize("size", [45, 90])
def test_a_chart_takes_the_stencil_size_that_was_chosen(size):
    ops = rl.Operators(rl.Surface(POINTS), stencil_size=size)
    u, _, laplacian = plane_wave("sphere", ops.surface.points)
    assert (matrix(ops.laplacian).getnnz(axis=1) == size).all()
    assert relative(rl.solve_poisson(ops, u - laplacian, 1), u) < 1e-5


@pytest.mark.parametrize(
    ("shake", "has_normals", "spacings"), [(0, True, 0.05), (0, False, 0.12), (0.015, False, 0.13), (100, False, 0.25)]
)
def test_a_source_on_any_node_keeps_its_place(shake, has_normals, spacings):
    """On the sphere, the centre of mass of the heat from a point stays on that point's axis."""
    points = unit(fibonacci(1500) + np.random.default_rng(0).normal(0, shake, (1500, 3)))
    ops = rl.Operators(rl.Surface(points, points if has_normals else None))
    x = ops.surface.points
    centres = expm_multiply(0.05 * matrix(ops.laplacian).T, ops.weights[:, None] * x)
    shifts = np.linalg.norm(unit(centres) - x, axis=1) / ops.surface.spacing
    assert shifts.mean() < spacings and np.quantile(shifts, 0.99) < 4 * spacings


@pytest.mark.parametrize("rounded", [np.float32, lambda values: values.round(6)], ids=["single", "six digits"])
def test_normals_from_a_file_are_as_good_as_none(rounded):
    torus = rl.shapes.torus(6144)
    ops = rl.Operators(rl.Surface(rounded(torus.points), rounded(torus.normals)))
    u, _, laplacian = plane_wave("torus", ops.surface.points)
    assert relative(rl.solve_poisson(ops, u - laplacian, 1), u) < 4e-5


def test_saved_operators_load_where_the_same_normals_have_other_rungs(tmp_path):
    bare = rl.Surface(rl.shapes.torus(2400).points)
    ops = rl.Operators(bare, 5)
    ops.save(tmp_path / "ops.h5")
    loaded = rl.Operators.load(tmp_path / "ops.h5", rl.Surface(bare.gather(bare.points), bare.gather(bare.normals)))
    u, gradient, _ = plane_wave("torus", bare.points)
    assert abs(matrix(loaded.laplacian) - matrix(ops.laplacian)).max() == 0 and (loaded.degrees == ops.degrees).all()
    assert relative(np.transpose([matrix(part) @ u for part in loaded.gradient]), gradient) < 5e-3


def test_a_coefficient_keeps_converging_on_bare_points():
    sizes, errors, axes = [2000, 4000, 8000], [], np.array([1.3, 1, 0.75])
    for size in sizes:
        ops = rl.Operators(rl.Surface(fibonacci(size) * axes))
        x, slope = ops.surface.points, ops.surface.points / axes**2
        n, a, z = unit(slope), np.exp(x[:, 0] + x[:, 2]), x[:, 2]
        curvature = (1 - n * n) @ axes**-2 / np.linalg.norm(slope, axis=1)
        source = z - a * (1 - n[:, 2] * (curvature + n[:, 0] + n[:, 2]))
        problem = rl.Equation(ops, lambda t, x, u, a=a, source=source: rl.div(a * rl.grad(u)) - u + source)
        errors.append(relative(rl.solve_steady(problem, {"u": 0}).fields["u"], z))
    assert order(errors, sizes) > 6 and errors[1] < 1e-6 and errors[2] < 1e-7


def test_charts_keep_clear_of_a_rim():
    sizes, errors = [900, 3600], []
    for size in sizes:
        points, triangles = plate(round(size**0.5))
        ops = rl.Operators(rl.Surface(points, triangles=triangles))
        u = np.cos(np.pi * ops.surface.points[:, :2] * [1, 2]).prod(axis=1)
        errors.append(relative(rl.solve_poisson(ops, (1 + 5 * np.pi**2) * u, 1), u))
    assert order(errors, sizes) > 4 and errors[-1] < 1e-5


def test_repairs_of_high_rungs_leave_the_lower_rows_their_order():
    points = unit(np.random.default_rng(0).normal(size=(2000, 3)))
    ops = rl.Operators(rl.Surface(points), 6)
    assert ops.summary()["repairs"] > 0 and np.mean(ops.degrees < 4) < 0.04
