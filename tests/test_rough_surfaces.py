"""Adaptive operators and geometry from bare points, on generated surfaces."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import LEVEL_SETS, exact_normals, fibonacci, matrix, order, plane_wave, relative, unit

import rbfloi_par as rl
from rbfloi_par.operators import ladder, surface_ladder

N = 700


def family(name, seed):
    random, base = np.random.default_rng(seed), fibonacci(N)
    scattered = unit(random.normal(size=(N, 3)))
    return {
        "bumpy": base * (1 + 0.08 * np.sin(base @ random.normal(0, 4, (3, 6))).sum(axis=1))[:, None],
        "thin": base * [1, random.uniform(0.6, 1), random.uniform(0.04, 0.2)],
        "noisy": base + random.normal(0, random.uniform(0.01, 0.04), base.shape),
        "random": scattered,
        "graded": unit(base + random.uniform(0.6, 0.8) * scattered[0]),
        "cube": scattered / abs(scattered).max(axis=1)[:, None],
        "open": scattered[scattered[:, 2] > -0.5],
    }[name]


def growth(ops):
    values = rl.spectrum(ops)
    return values.real.max() / abs(values).max()


@pytest.mark.parametrize("name", ["bumpy", "thin", "noisy", "random", "graded", "cube", "open"])
@pytest.mark.parametrize(("seed", "degree"), [(0, 4), (1, 4), (2, 2), (3, 6)])
def test_no_growing_mode(name, seed, degree):
    ops = rl.Operators(rl.Surface(family(name, seed)), degree, rough=name == "noisy")
    assert growth(ops) < 1e-12
    assert ops.weights.min() > 0
    assert all(np.isfinite(matrix(part).data).all() for part in ops.gradient)


def test_the_probe_repairs_what_local_checks_let_through(monkeypatch):
    surface = rl.Surface(family("random", 0))
    assert growth(rl.Operators(surface, adaptive=False, rough=True)) > 1e-4
    monkeypatch.setitem(surface_ladder.LEAST_DOMINANCE, 4, -1.0)
    ops = rl.Operators(surface, rough=True)
    assert growth(ops) < 1e-12
    assert ops.summary()["repairs"] > 0


def test_a_mode_that_cannot_be_repaired_is_announced(monkeypatch, capsys):
    monkeypatch.setitem(surface_ladder.LEAST_DOMINANCE, 4, -1.0)
    monkeypatch.setattr(ladder, "MOST_REPAIRS", 1)
    assert rl.Operators(rl.Surface(family("random", 0))).laplacian
    assert "growing mode" in capsys.readouterr().err


def test_random_nodes_keep_their_accuracy():
    ops = rl.Operators(rl.Surface(family("random", 5)))
    assert np.mean(ops.degrees == 4) > 0.85
    assert np.allclose(rl.eigenpairs(ops, 9)[0][1:], [2] * 3 + [6] * 5, rtol=0.02)


@pytest.mark.parametrize("inner_sign", [1, -1, None])
def test_stencils_stay_on_their_sheet(inner_sign):
    outer, inner = fibonacci(900), fibonacci(800)[:, ::-1]
    surface = rl.Surface(np.vstack([outer, 0.94 * inner]), inner_sign and np.vstack([outer, inner_sign * inner]))
    ops, is_outer = rl.Operators(surface), surface.ids < 900
    for operator in (ops.laplacian, ops.gradient[0]):
        assert abs(matrix(operator)[is_outer][:, ~is_outer]).sum() == 0
    assert np.mean(ops.degrees == 4) > 0.95
    assert len(set(zip(surface.components, is_outer, strict=True))) == len(set(surface.components)) == 2


def test_nodes_away_from_a_crease_keep_full_degree():
    cap = fibonacci(6000)[:1500]
    rim = np.linspace(0, 2 * np.pi, 118, endpoint=False)
    cap = cap[cap[:, 2] > 0.52] - [0, 0, 0.5]
    lens = np.vstack([cap, -cap, 0.75**0.5 * np.stack([np.cos(rim), np.sin(rim), 0 * rim], axis=1)])
    ops = rl.Operators(rl.Surface(lens))
    away = abs(ops.surface.points[:, 2]) > 0.15
    assert (ops.degrees[away] == 4).all()
    assert ops.degrees.min() < 4
    assert not ops.surface.boundary.any()
    assert rl.rightmost_eigenvalue(ops).real < 1e-7


def test_estimated_normals_keep_the_order():
    sizes, errors = [2400, 9600], []
    for n in sizes:
        surface = rl.Surface(rl.shapes.torus(n).points)
        u, _, exact = plane_wave("torus", surface.points)
        errors.append(relative(matrix(rl.Operators(surface).laplacian) @ u, exact))
    assert order(errors, sizes) > 4
    assert errors[-1] < 5e-5


@pytest.mark.parametrize("shape", LEVEL_SETS)
def test_normals_point_outward_on_any_genus_and_every_component(shape):
    points = getattr(rl.shapes, shape)(3000).points
    surface = rl.Surface(np.vstack([points, points + [20, 0, 0]]))
    cosines = np.sum(surface.normals * exact_normals(shape, points)[surface.ids % len(points)], axis=1)
    assert cosines.min() > 0.7
    assert np.median(cosines) > 0.9999


def test_inconsistent_signs_are_mended():
    points = fibonacci(500)
    surface = rl.Surface(points, points * np.where(points[:, :1] > 0.3, -1, 1))
    assert np.allclose(surface.normals, surface.points)


@pytest.mark.parametrize(("boundary", "exact"), [("neumann", [0, 2, 2, 6, 6, 6]), ("dirichlet", [2, 6, 6, 12, 12, 12])])
def test_hemisphere_eigenvalues_converge(boundary, exact):
    sizes, errors = [400, 1600], []
    for n in sizes:
        surface = rl.Surface(rl.shapes.hemisphere(n).points)
        assert np.array_equal(surface.boundary, abs(surface.points[:, 2]) < 1e-12)
        errors.append(abs(rl.eigenpairs(rl.Operators(surface), 6, boundary=boundary)[0] - exact).max())
    assert order(errors, sizes) > 2
    assert errors[-1] < 1e-3


def test_cleaning_keeps_the_map_to_input_rows(capsys):
    base = fibonacci(400)
    points = np.vstack([[[9.0, 9, 9]], base, base[:50], base[7:8] + 1e-9, np.tile(base[3], (3000, 1))])
    surface = rl.Surface(points, clean=True)
    assert "merged 3051 repeated points\ndropped 1 stray" in capsys.readouterr().err
    assert np.array_equal(surface.gather(surface.ids), np.arange(1, 401))
    by_row = surface.gather(surface.points, input_rows=True)
    assert np.isnan(by_row[0]).all()
    assert np.allclose(by_row[1:], points[1:], atol=1e-8)
    assert np.array_equal(surface.scatter(points), surface.points)


def test_thinning_evens_a_scan():
    points = unit(np.random.default_rng(0).normal(size=(20000, 3)) + [0, 0, 0.8])
    surface = rl.Surface(points, points).thin(0.15)
    assert cKDTree(surface.points).query(surface.points, 2)[0][:, 1].min() >= 0.12
    assert surface.spacing == pytest.approx(0.15, rel=0.15)
    assert np.array_equal(surface.points, points[surface.ids])
    assert np.allclose(rl.eigenpairs(rl.Operators(surface), 4)[0][1:], 2, rtol=1e-3)
