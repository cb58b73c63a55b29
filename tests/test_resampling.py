"""Scans as they come: noise, strays, lines and holes; and the data that rides on them."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ball, cotangent_eigenvalues, cube_lattice, fibonacci, order, script, spheroid, unit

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


def on_sphere(n, seed):
    return unit(np.random.default_rng(seed).normal(size=(n, 3)))


def with_local_noise(name):
    random = np.random.default_rng(3)
    if name == "overlap":
        upper, lower = on_sphere(2500, 4), on_sphere(2500, 5)
        points = np.r_[upper[upper[:, 0] > -0.25], lower[lower[:, 0] < 0.25] + [0, 0.015, 0.015]]
        return points + random.normal(0, 0.002, points.shape)
    points = on_sphere(3500, 6)
    levels = {"noisy patch": (0.002, 0.012), "loud patch": (0.002, 0.025), "exact elsewhere": (0, 0.008)}[name]
    return points + random.normal(size=points.shape) * np.where(points[:, 1:2] > 0.55, levels[1], levels[0])


@pytest.mark.parametrize("name", ["overlap", "noisy patch", "loud patch", "exact elsewhere"])
def test_noise_that_differs_from_place_to_place_makes_no_hole(name, capsys):
    even = rl.Surface(with_local_noise(name)).resample(1200)
    assert not even.boundary.any() and "warning" not in capsys.readouterr().err
    assert np.allclose(rl.eigenpairs(rl.Operators(even), 9)[0][1:], [2] * 3 + [6] * 5, rtol=0.015)


@pytest.mark.parametrize("step", [0.002, 0.01])
def test_rounding_leaves_the_curvature(step):
    """Fits for faint noise stop widening at 2.5%, to save time. Gaussian noise of the same size leaves as much."""
    ops = rl.Operators(rl.Surface(np.round(on_sphere(3000, 7) / step) * step, clean=True).resample(1000))
    assert ops.norm(ops.curvatures.mean(axis=1) - 1) / np.sqrt(4 * np.pi) < 0.03


def contours(heights, radii, per_contour=120):
    angle = np.arange(per_contour) * 2 * np.pi / per_contour
    return np.vstack(
        [np.c_[r * np.cos(angle), r * np.sin(angle), z + 0 * angle] for z, r in zip(heights, radii, strict=True)]
    )


def test_a_stack_of_contours_is_closed_where_the_body_ends(capsys):
    heights = np.arange(-1.25, 1.4, 0.2)
    egg = Rotation.from_rotvec([0.5, 1, 0.2]).apply(contours(heights, np.sqrt(1 - (heights / 1.4) ** 2)))
    ops = rl.Operators(rl.Surface(egg).resample(1000))
    assert "closed 2 ends" in capsys.readouterr().err
    assert np.allclose(rl.eigenpairs(ops, 9)[0][1:], spheroid(1, 1.4)[1][1:], rtol=0.01)
    heights = np.arange(0, 1, 0.12)
    for radii, rims in ((np.sqrt(1 - heights**2), {0}), (1 - heights / 4, {0, 1})):
        even = rl.Surface(contours(heights, radii)).resample(800)
        assert set(even.points[even.boundary, 2].round()) == rims


def test_too_few_nodes_for_the_shape_get_a_warning_with_a_number_that_will_do(capsys):
    points, triangles = ball(8000)
    folded = rl.Surface(points * (1 + 0.08 * np.sin(14 * points).prod(axis=1))[:, None], triangles=triangles)
    folded.resample(400)
    enough = int(re.search(r"warning: \d+ nodes do not hold.*About (\d+) nodes", capsys.readouterr().err)[1])
    folded.resample(enough)
    assert enough < 6000 and "warning" not in capsys.readouterr().err


def test_a_piece_that_is_lost_is_announced(capsys):
    rl.Surface(np.vstack([fibonacci(3000), 0.15 * fibonacci(300) + 2])).resample(100)
    assert "warning" in capsys.readouterr().err


def test_missing_values_stay_where_they_are():
    points, triangles = ball(2500)
    surface = rl.Surface(points, triangles=triangles)
    surface.data["depth"] = depth = np.where(surface.points[:, 1] > 0.6, np.nan, surface.points[:, 2] + 0.5)
    assert np.allclose(rl.Operators(surface).interpolate(depth, surface.points), depth, equal_nan=True)
    even = surface.resample(1500)
    back = even.gather(even.data["depth"], input_rows=True)
    for values, x in ((even.data["depth"], even.points), (back, points)):
        assert (np.isnan(values) == (x[:, 1] > 0.6))[abs(x[:, 1] - 0.6) > 0.08].all()
        assert (
            np.isnan(values).mean() == pytest.approx(0.2, abs=0.01)
            and np.nanmax(abs(values - x[:, 2] - 0.5)) < even.spacing
        )
