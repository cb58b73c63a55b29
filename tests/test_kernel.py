"""The kernel for rows of weights, against plain dense solves and exact derivatives."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import fibonacci, plane_wave, relative, script

from rbfloi_par.stencils.basis import chart_basis
from rbfloi_par.stencils.kernel import Functional, Targets, stencil_rows
from rbfloi_par.stencils.method import flattened, published, tuned

POINTS = fibonacci(3000)
UP = np.tile([0.0, 0, 1], (200, 1))


def on_sphere(basis, size, functional, centres, served=4, **options):
    """Each stencil, the nodes that it serves, and their rows."""
    stencils = cKDTree(POINTS).query(POINTS[centres], size)[1]
    nodes = stencils[:, :served].ravel()
    targets = Targets.at_nodes(POINTS, served * np.arange(len(centres) + 1), nodes)
    weights = stencil_rows(POINTS, POINTS, stencils, targets, basis, functional, **options)[0]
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
    (found,), kept = stencil_rows(points, UP, padded, targets, chart_basis(degree, power), Functional.VALUE)
    assert kept == top.shape[1] - size and not found[:, size:].any()
    assert abs(found[:, :size] - exact).max() < 1e-8 * abs(exact).max()


def test_polynomials_that_the_nodes_cannot_tell_apart_are_dropped():
    points = np.mgrid[:9, :3, :1].reshape(3, -1).T / 8
    targets = Targets(np.array([0, 1]), np.zeros(1, int), np.array([[0.3, 0.1, 0]]))
    (rows,), kept = stencil_rows(points, UP, np.arange(27)[None], targets, chart_basis(4, 5), Functional.VALUE)
    assert kept == 15 - 3  # three lines hide y³, xy³ and y⁴
    assert rows @ (points[:, 0] ** 4 + points[:, 1] ** 2) == pytest.approx(0.3**4 + 0.1**2, 1e-9)


@pytest.mark.parametrize("method", [tuned(4), flattened(tuned(4)), published(4)], ids=["space", "plane", "published"])
def test_a_stencil_has_the_same_bits_in_any_company(method):
    centres = np.arange(0, 3000, 140)
    together = on_sphere(method.basis, method.size, Functional.LAPLACIAN, centres, 11)[2].reshape(len(centres), -1)
    for k in (0, 9, 21):
        alone = on_sphere(method.basis, method.size, Functional.LAPLACIAN, centres[k : k + 1], 11)[2]
        assert np.array_equal(alone.ravel(), together[k])


@pytest.mark.parametrize(("method", "error"), [(tuned(4), 1e-4), (flattened(tuned(4)), 1e-4)], ids=["space", "plane"])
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


def test_a_processor_with_narrow_registers_gives_the_same_rows(tmp_path):
    source = f"""
        from rbfloi_par.stencils.kernel import Functional, Targets, stencil_rows
        from rbfloi_par.stencils.method import flattened, tuned
        points, stencil = np.load({str(tmp_path / "points.npy")!r}), np.arange(71)
        targets = Targets.at_nodes(points, np.array([0, 4]), stencil[:4])
        rows = stencil_rows(points, points, stencil[None], targets, flattened(tuned(4)).basis, Functional.LAPLACIAN)[0]
        np.save({str(tmp_path / "rows.npy")!r}, rows)
    """
    stencils, _, rows = on_sphere(flattened(tuned(4)).basis, 71, Functional.LAPLACIAN, [1000])
    np.save(tmp_path / "points.npy", POINTS[stencils[0]])
    script(1, source, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert abs(np.load(tmp_path / "rows.npy") - rows).max() < 1e-7 * abs(rows).max()
