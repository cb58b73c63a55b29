"""Scans as they come: noise, strays, lines and holes; and the data that rides on them."""

import numpy as np
import pytest
from support import ball, cotangent_eigenvalues, cube_lattice, fibonacci, order, script, unit

import rbfloi_par as rl

AXES, AREA = np.array([1, 0.8, 0.55]), 7.637425
EIGENVALUES = [2.616732, 3.403005, 4.080756, 8.146000, 8.623380, 10.082012, 11.790838, 11.809576, 16.246634, 16.4728]


def scan(n, noise, seed=0):
    """Random points on an ellipsoid, with a noise in spacings."""
    random = np.random.default_rng(seed)
    return unit(random.normal(size=(n, 3))) * AXES + random.normal(0, noise * (AREA / n) ** 0.5, (n, 3))


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-5), (0.3, 3e-3), (1, 3e-3)])
def test_a_noisy_ellipsoid_has_its_eigenvalues(noise, tolerance):
    n = 32_000 if noise else 16_000
    surface = rl.Surface(scan(n, noise))
    assert surface.noise == pytest.approx(noise * (AREA / n) ** 0.5, rel=0.25, abs=1e-7)
    assert np.allclose(rl.eigenpairs(rl.Operators(surface.resample()), 11)[0][1:], EIGENVALUES, rtol=tolerance, atol=0)


def test_noise_is_announced_and_coarse_shapes_have_none(capsys):
    _ = rl.Operators(rl.Surface(scan(1500, 0.1))).laplacian
    assert "resample" in capsys.readouterr().err
    for shape in (rl.shapes.torus, rl.shapes.red_blood_cell, rl.shapes.double_torus):
        assert shape(1000).noise < 0.01 * shape(1000).spacing


def family(name, random):
    """Points, and the number of pieces, whether there is a boundary, and the area."""
    directions = unit(random.normal(size=(8000, 3)))
    if name == "outliers":
        return np.vstack([directions, random.uniform(-1.5, 1.5, (80, 3))]), 1, False, 4 * np.pi
    if name == "scan lines":
        polar, angle = (np.mgrid[:44, :300].reshape(2, -1) + 0.5) * [[np.pi / 44], [np.pi / 150]]
        return np.c_[np.sin(polar) * np.cos(angle), np.sin(polar) * np.sin(angle), np.cos(polar)], 1, False, 4 * np.pi
    if name == "holes":
        return directions[abs(directions[:, 2]) < 0.9], 1, True, 3.6 * np.pi
    if name == "two sheets":
        return np.c_[random.uniform(0, 3, (8000, 2)), 0.16 * (np.arange(8000) % 2)], 2, True, 18
    return fibonacci(12_000) * [1.4, 1.4, 0.1], 1, False, 12.52


@pytest.mark.parametrize("name", ["outliers", "scan lines", "holes", "two sheets", "thin plate"])
def test_the_topology_of_noisy_families_is_kept(name):
    random = np.random.default_rng(1)
    points, pieces, is_open, area = family(name, random)
    even = rl.Surface(points + random.normal(0, 0.003, points.shape), clean=True).resample()
    ops = rl.Operators(even)
    assert (even.components.max() + 1, even.boundary.any()) == (pieces, is_open)
    assert ops.integrate(1) == pytest.approx(area, rel=0.04)
    assert rl.rightmost_eigenvalue(ops, tolerance=1e-9).real < 1e-3


def test_a_coarse_mesh_and_a_tube_gain_nodes():
    points, triangles = ball(200)
    fine = rl.Surface(points, triangles=triangles).resample(2000)
    assert abs(np.linalg.norm(fine.points, axis=1) - 1).max() < 3e-3 and fine.size == pytest.approx(2000, rel=0.05)
    k, angle = np.arange(48), np.arange(96) * np.pi / 24
    faces = np.r_[np.c_[k, (k + 1) % 48, k + 48], np.c_[(k + 1) % 48, (k + 1) % 48 + 48, k + 48]]
    tube = rl.Surface(np.c_[np.cos(angle), np.sin(angle), 5.0 * (np.arange(96) > 47)], triangles=faces)
    with pytest.raises(rl.InputError, match="resample"):
        rl.Operators(tube)
    assert np.allclose(rl.eigenpairs(rl.Operators(tube.resample(2000)), 4)[0][1:], [np.pi**2 / 25, 1, 1], rtol=0.01)


def test_creases_are_kept():
    cube = rl.Surface(cube_lattice(20)).resample(3000)
    assert abs(abs(cube.points).max(axis=1) - 0.5).max() < 0.02
    assert rl.Operators(cube).integrate(1) == pytest.approx(6, rel=0.02)


def test_data_follows_the_nodes_and_results_go_back(tmp_path):
    surface = rl.Surface(scan(3000, 0))
    x = surface.points
    fibres = unit(np.cross(x, [0, 0, 1])) * np.sign(surface.random())[:, None]
    surface.data |= {"height": x[:, 2], "side": np.where(x[:, 0] > 0, 7, 2), "fibres": fibres}
    for other in (surface.thin(0.1), surface.resample(1500)):
        y = other.points
        assert np.allclose(other.data["height"], y[:, 2].clip(x[:, 2].min(), x[:, 2].max()), atol=5e-4)
        assert (other.data["side"] == np.where(y[:, 0] > 0, 7, 2))[abs(y[:, 0]) > 0.1].all() and set(
            other.data["side"]
        ) == {2, 7}
        assert abs((other.data["fibres"] * unit(np.cross(y, [0, 0, 1]))).sum(axis=1))[abs(y[:, 2]) < 0.45].min() > 0.99
    assert np.allclose(other.gather(np.sin(y[:, 0]), input_rows=True), np.sin(surface.gather(x)[:, 0]), atol=1e-3)
    rl.solve(rl.ReactionDiffusion(rl.Operators(other), {"u": 1}), {"u": 1}, 0.1, 0.1, output=tmp_path)
    saved = rl.load(tmp_path)
    assert np.array_equal(saved.data["side"], other.gather(other.data["side"])) and len(saved.triangles) > 2900
    assert rl.plot_run(tmp_path, field="fibres").exists()


def test_the_same_nodes_on_any_number_of_ranks():
    source = """
        from scipy.spatial import ConvexHull
        random = np.random.default_rng(0)
        points = random.normal(size=(1500, 3))
        points /= np.linalg.norm(points, axis=1)[:, None]
        noisy, faces = points + random.normal(0, 0.01, points.shape), ConvexHull(points).simplices[9:]
        for given in ({"points": noisy}, {"points": points * [1, 0.7, 0.5], "triangles": faces}):
            one, many = (rl.Surface(**given, comm=part).resample(900) for part in (MPI.COMM_SELF, comm))
            whole = comm.bcast(many.gather(many.points))
            assert np.allclose(one.gather(one.points), whole, rtol=0, atol=1e-9)
    """
    script(3, source)


def test_curvatures_converge_and_distance_is_accurate():
    sizes, errors = [1350, 5400], []
    for n in sizes:
        ops = rl.Operators(rl.Surface(rl.shapes.torus(n).points))
        ring = np.hypot(*ops.surface.points.T[:2])
        errors.append(abs(ops.curvatures - np.c_[3 - 3 / ring, 3 + 0 * ring]).max())
    assert order(errors, sizes) > 3 and errors[-1] < 0.01
    ops = rl.Operators(rl.Surface(fibonacci(10_000)))
    x, source = ops.surface.points, ops.surface.ids == 4321
    assert abs(rl.distance(ops, source) - np.arccos((x @ x[source][0]).clip(-1, 1))).max() < 0.01 * np.pi


@pytest.mark.parametrize("name", ["spot.obj", "torus.STL", "LA_model.vtk"])
def test_a_resampled_mesh_is_the_same_surface(data, name):
    mesh = rl.Surface.read(data / name)
    ops, triangles = rl.Operators(mesh.resample(mesh.size)), mesh.mesh.triangles
    a, b, c = mesh.points[triangles].swapaxes(0, 1)
    assert ops.integrate(1) == pytest.approx(np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2, rel=0.01)
    assert np.allclose(
        rl.eigenpairs(ops, 7)[0][1:], cotangent_eigenvalues(mesh.points, triangles, 6), rtol=0.02, atol=0
    )
    assert set(ops.surface.data) == set(mesh.data)
