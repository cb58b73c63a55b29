"""What finite elements give for free: cuts, mass, orthogonal modes and waves that keep their energy."""

import numpy as np
import pytest
from support import ball, cotangent_eigenvalues, fibonacci, matrix, order, plane_wave, plate, relative, unit

import rbfloi_par as rl


def without(points, triangles, removed):
    used, triangles = np.unique(triangles[~removed], return_inverse=True)
    return points[used], triangles.reshape(-1, 3)


def cut_at_random(points, triangles, seed, size):
    """Less a round hole, and a slot that is one triangle wide."""
    random, corners = np.random.default_rng(seed), points[triangles]
    hole, start = corners.mean(axis=1)[random.choice(len(corners), 2)]
    sides = (corners - start) @ random.normal(size=3) > 0
    distances = [np.linalg.norm(corners.mean(axis=1) - centre, axis=1) for centre in (hole, start)]
    return without(points, triangles, (distances[0] < size / 3) | ((sides.sum(axis=1) % 3 > 0) & (distances[1] < size)))


def assert_like_linear_elements(points, triangles):
    ops = rl.Operators(rl.Surface(points, triangles=triangles))
    values, pieces = rl.eigenpairs(ops, 7)[0], ops.surface.components.max() + 1
    assert np.allclose(values[pieces:], cotangent_eigenvalues(points, triangles, 6)[pieces - 1 :], rtol=0.03, atol=0)
    assert ops.ladder.settled and values.min() > -1e-8 * values.max()
    return ops


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["plate", "ball"])
def test_random_cuts_and_holes(shape, seed):
    mesh, size = (plate(36), 0.3) if shape == "plate" else (ball(1800), 0.9)
    ops = assert_like_linear_elements(*cut_at_random(*mesh, seed, size))
    assert rl.rightmost_eigenvalue(ops, tolerance=1e-9).real < 1e-4


def test_an_ablation_line_in_an_atrium(data):
    atrium = rl.Surface.read(data / "left_atrium.vtk")
    assert_like_linear_elements(*cut_at_random(atrium.points, atrium.mesh.triangles, 1, 40 * atrium.spacing))


def test_nothing_crosses_a_cut_that_splits_the_surface():
    points, triangles = ball(1500)
    points, triangles = without(points, triangles, (points[triangles][..., 2] > 0.2).sum(axis=1) % 3 > 0)
    ops = rl.Operators(rl.Surface(points, triangles=triangles))
    north = ops.surface.points[:, 2] > 0.2
    assert matrix(ops.laplacian)[north][:, ~north].count_nonzero() == 0
    assert (np.isinf(rl.distance(ops, north)) == ~north).all()


@pytest.mark.parametrize("weld", [None, True])
def test_a_slit_stays_open_unless_welded(weld):
    points, triangles = plate(21)
    on_slit = np.flatnonzero((points[:, 0] == 0.5) & (points[:, 1] < 0.79))
    copies = np.arange(len(points))
    copies[on_slit] = len(points) + np.arange(len(on_slit))
    triangles = np.where(points[triangles][..., :1].mean(axis=1) > 0.5, copies[triangles], triangles)
    ops = rl.Operators(rl.Surface(np.vstack([points, points[on_slit]]), triangles=triangles, clean=True, weld=weld))
    x = ops.surface.points
    across = rl.distance(ops, np.linalg.norm(x - [0.4, 0, 0], axis=1) < 1e-9)[
        np.linalg.norm(x - [0.6, 0, 0], axis=1) < 1e-9
    ]
    assert across == pytest.approx(0.2 if weld else 2 * np.hypot(0.1, 0.8), rel=0.02)


def polar_grid(extent):
    """As np.meshgrid gives it: a pole is a row of copies, at π only to round-off. The first meridian is doubled."""
    polar, angle = np.meshgrid(np.linspace(0, extent, 20), np.linspace(0, 2 * np.pi, 40), indexing="ij")
    points = np.stack([np.sin(polar) * np.cos(angle), np.sin(polar) * np.sin(angle), np.cos(polar)], axis=2)
    rows = np.arange(800).reshape(20, 40)
    quads = np.stack([rows[:-1, :-1], rows[1:, :-1], rows[1:, 1:], rows[:-1, 1:]], axis=2).reshape(-1, 4)
    return points.reshape(-1, 3), np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("extent", "poles"), [(np.pi / 2, 1), (np.pi, 2)])
@pytest.mark.parametrize("has_flat_faces", [True, False])
def test_a_pole_is_one_node_and_a_seam_that_ends_there_is_no_slit(extent, poles, has_flat_faces):
    points, triangles = polar_grid(extent)
    at_pole = np.hypot(*points[:, :2].T) < 1e-9
    triangles = triangles[has_flat_faces | (at_pole[triangles].sum(axis=1) < 2)]
    for weld, meridians, lowest in ((None, 39, 2), (False, 40, 0.75)):
        surface = rl.Surface.from_mesh((points, triangles), weld=weld)
        assert surface.size == (20 - poles) * meridians + poles
        assert rl.eigenpairs(rl.Operators(surface), 2)[0][1] == pytest.approx(lowest, 0.002 if weld is None else 0.03)
    assert rl.Surface(points, clean=True).size == (20 - poles) * 39 + poles


def test_an_edge_without_length_is_no_slit():
    points, triangles = plate(21)
    middle = np.flatnonzero((points[:, :2] == 0.5).all(axis=1))[0]
    pair = triangles[(triangles == middle).any(axis=1)][0]
    points[pair[pair != middle][0]] = points[middle]
    surface = rl.Surface(points, triangles=triangles)
    assert surface.size == 440 and rl.eigenpairs(rl.Operators(surface), 2)[0][1] == pytest.approx(np.pi**2, 1e-3)


@pytest.mark.parametrize("name", ["sphere", "hemisphere", "random", "degree 6"])
def test_a_source_on_any_node_keeps_its_mass(name):
    points = unit(np.random.default_rng(0).normal(size=(1200, 3)))
    surface = rl.Surface(points) if name == "random" else getattr(rl.shapes, name, rl.shapes.sphere)(1200)
    ops = rl.Operators(surface, 6 if name == "degree 6" else 4)
    laplacian = matrix(ops.laplacian)
    assert abs(ops.weights @ laplacian).max() < 1e-9 * abs(ops.weights * laplacian.diagonal()).max()
    result = rl.solve(rl.ReactionDiffusion(ops, {"u": 1}), {"u": (surface.ids == 17) / ops.weights}, 8)
    assert np.allclose(result.fields["u"], 1 / ops.integrate(1), rtol=1e-3)


def residuals(ops):
    """Of each mode, and of the space that it spans with the lower ones; over the highest eigenvalue."""
    values, modes = rl.eigenpairs(ops, 15)
    assert np.allclose((modes.T * ops.weights) @ modes, np.eye(15), atol=1e-10)
    misfit = (matrix(ops.laplacian) @ modes + values * modes)[:, :13] / values[-1]  # the last two may split a pair
    beyond = misfit - modes @ ((modes.T * ops.weights) @ misfit)
    return [(ops.weights @ part**2).max() ** 0.5 for part in (misfit, beyond)]


@pytest.mark.parametrize(("shape", "sizes"), [(rl.shapes.torus, [1500, 12000]), (rl.shapes.hemisphere, [1500, 6000])])
def test_modes_are_orthonormal_and_solve_their_equation(shape, sizes):
    """Exact eigenvectors of rows that are not symmetric are orthogonal only to the rows' own error. So making them
    orthonormal mixes them by that much, though their span stays exact."""
    (coarse, span), (fine, _) = (residuals(rl.Operators(shape(n))) for n in sizes)
    assert span < 1e-8
    assert order([coarse, fine], sizes) > 3.5 and fine < 5e-6
    assert residuals(rl.Operators(shape(1500), symmetric=True))[0] < 1e-8


@pytest.mark.parametrize("name", ["sphere", "hemisphere", "bunny"])
def test_a_wave_keeps_its_energy_over_a_hundred_crossings(request, name):
    is_file = name == "bunny"
    surface = (
        rl.Surface.read(request.getfixturevalue("data") / "bunny_small.ply")
        if is_file
        else getattr(rl.shapes, name)(500)
    )
    ops, size = rl.Operators(surface, symmetric=True), np.ptp(surface.points, axis=0).max()
    stiffness = -matrix(ops.laplacian).multiply(ops.weights[:, None])
    assert abs(stiffness - stiffness.T).max() < 1e-10 * abs(stiffness).max()
    first = np.exp(-2 * np.sum((surface.points - surface.points[0]) ** 2, axis=1) / size**2)
    problem = rl.Equation(ops, lambda t, x, u, v: (v, size**2 * rl.lap(u)))
    u, v = rl.solve(
        problem, {"u": first, "v": 0}, 100, 0.5 * surface.spacing / size / (1 + 2 * is_file), "rk4"
    ).fields.values()
    assert u @ stiffness @ u + ops.weights @ v**2 / size**2 == pytest.approx(first @ stiffness @ first, rel=0.01)


def test_accuracy_does_not_depend_on_the_order_of_bare_rows():
    points, errors = rl.shapes.torus(15_000).points, []
    for seed in range(3):
        ops = rl.Operators(rl.Surface(np.random.default_rng(seed).permutation(points)))
        u, _, laplacian = plane_wave("torus", ops.surface.points)
        errors.append(relative(rl.solve_poisson(ops, u - laplacian, 1), u))
        assert not ops.ladder.level.any()
    assert max(errors) < min(5e-6, 2 * min(errors))


def test_points_that_fill_a_solid_are_refused_and_strays_are_dropped():
    with pytest.raises(rl.InputError, match="fill a volume"):
        rl.Surface(np.random.default_rng(0).uniform(size=(3000, 3)))
    assert rl.Surface(np.vstack([fibonacci(2000), [[0.1, 0, 0], [0, 0.3, 0.2]]]), clean=True).size == 2000
