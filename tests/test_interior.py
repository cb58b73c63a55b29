"""The nodes and the operators of an interior, and equations in it alone."""

import numpy as np
import pytest
from balls import ball, distance
from scipy.spatial.transform import Rotation
from support import ball as ball_mesh
from support import fibonacci, matrix, order

import rbfloi_par as rl
from rbfloi_par import div, dot, grad, integral, lap
from rbfloi_par.linear.krylov import ritz_values

WAVE = np.array([1.2, 0.8, -0.5])
NEUMANN = 4.33295855  # the lowest eigenvalue of the unit ball with no flux


def wave(x):
    return np.sin(x @ WAVE + 0.3)


def slope(x):
    return np.cos(x @ WAVE + 0.3)[:, None] * WAVE


def eigenvalues(interior):
    return np.sort(-np.linalg.eigvals(matrix(interior.laplacian).toarray()).real)


def assert_stable(interior):
    laplacian = matrix(interior.laplacian)
    rates = ritz_values(interior.comm, laplacian.dot, interior.random(), 80).real
    assert rates.max() * interior.spacing**2 < 2e-3 and interior.ladder.settled
    assert interior.weights.min() > 0
    assert abs(laplacian @ np.ones(interior.size) / laplacian.diagonal()).max() < 1e-8
    assert abs(interior.weights @ laplacian / (interior.weights * laplacian.diagonal())).max() < 1e-6
    noise = interior.random()
    heated = rl.solve(rl.Equation(interior, lambda t, x, c: lap(c)), {"c": noise}, 60 * interior.spacing**2, rtol=1e-2)
    assert interior.norm(heated.fields["c"]) < 0.2 * interior.norm(noise)  # in a thin body it fades as on a sheet


def test_the_nodes_are_well_spread_and_coarser_with_depth():
    interior = ball(1500)[1]
    depth = 1 - np.linalg.norm(interior.points, axis=1)
    gaps = interior.mesh.nodes.distance_to(1) / interior.surface.spacing
    assert np.array_equal(interior.points[interior.boundary], interior.surface.points)
    assert depth[~interior.boundary].min() > 0.6 * interior.spacing
    assert (gaps / interior.mesh.nodes.spacing * interior.spacing).min() > 0.65
    assert np.median(gaps[(depth > 0.01) & (depth < 0.12)]) < 1.1 and np.median(gaps[depth > 0.7]) > 1.5
    assert interior.summary()["degree_shares"] == {4: 1.0}
    even = rl.Interior(interior.surface, spacing=0.1)
    assert even.size - 1500 == pytest.approx(4 / 3 * np.pi * 0.96**3 / 0.1**3, rel=0.1)


def test_the_ball_has_its_spectrum_and_its_integrals():
    interior = ball(400)[1]
    assert eigenvalues(interior)[:4] == pytest.approx([0, NEUMANN, NEUMANN, NEUMANN], rel=2e-3, abs=1e-9)
    interior = ball(1500)[1]
    assert interior.integrate(1) == pytest.approx(4 * np.pi / 3, rel=1e-6)
    assert interior.integrate(lambda x: np.exp(x[:, 0])) == pytest.approx(4 * np.pi / np.e, rel=1e-5)


def test_values_between_the_nodes_converge():
    points = 0.97 * np.random.default_rng(0).uniform(size=(200, 1)) ** (1 / 3) * fibonacci(200)
    errors = [abs(ball(n)[1].interpolate(wave, points) - wave(points)).max() for n in (400, 1500)]
    assert errors[1] < 1e-4 and order(errors, (400, 1500)) > 3
    interior = ball(400)[1]
    assert interior.interpolate(interior.random(), interior.points) == pytest.approx(interior.random(), abs=1e-9)
    with pytest.raises(rl.InputError, match="1 of the points are outside"):
        interior.interpolate(wave, [[0, 0, 0], [0, 0, 1.5]])


TENSOR = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.6]])
FLOW = np.array([0.5, -1, 0.3])
# The flux, in the notation and as its exact value; and its exact divergence.
FLUXES = {
    "plain": (lambda x, c: grad(c), slope, lambda x: -(WAVE @ WAVE) * wave(x)),
    "coefficient": (
        lambda x, c: np.exp(x[:, 0]) * grad(c),
        lambda x: np.exp(x[:, :1]) * slope(x),
        lambda x: np.exp(x[:, 0]) * (slope(x)[:, 0] - WAVE @ WAVE * wave(x)),
    ),
    "nonlinear": (
        lambda x, c: (2 + c) * grad(c),
        lambda x: (2 + wave(x))[:, None] * slope(x),
        lambda x: (slope(x) ** 2).sum(axis=1) - (2 + wave(x)) * (WAVE @ WAVE) * wave(x),
    ),
    "tensor": (lambda x, c: TENSOR @ grad(c), lambda x: slope(x) @ TENSOR, lambda x: -(WAVE @ TENSOR @ WAVE) * wave(x)),
    "drift": (
        lambda x, c: grad(c) - c * FLOW,
        lambda x: slope(x) - wave(x)[:, None] * FLOW,
        lambda x: -(WAVE @ WAVE) * wave(x) - slope(x) @ FLOW,
    ),
}


@pytest.mark.parametrize("name", FLUXES)
def test_fluxes_converge(name):
    flux, exact, divergence = FLUXES[name]
    errors = []
    for interior in (ball(nodes)[1] for nodes in (400, 1500)):
        x = interior.points
        source = 3 * wave(x) - divergence(x)
        inflow = {"c": rl.Flux((exact(x) * x).sum(axis=1))}
        problem = rl.Equation(interior, lambda t, x, c: div(flux(x, c)) - 3 * c + source, boundary=inflow)
        errors.append(distance(interior, rl.solve_steady(problem, {"c": 0}).fields["c"], wave))
    assert errors[1] < 2e-4 and order(errors, (400, 1500)) > 2.7


def test_held_values_dot_and_integral():
    interior = ball(1500)[1]
    x = interior.points
    source = (WAVE @ WAVE) * wave(x) - (slope(x) ** 2).sum(axis=1) / 4 + interior.integrate(wave)
    problem = rl.Equation(
        interior,
        lambda t, x, c: lap(c) + dot(grad(c), grad(c)) / 4 - integral(c) + source,
        boundary={"c": rl.Dirichlet(wave(x))},
    )
    result = rl.solve_steady(problem, {"c": 0}, estimate_error=True)
    error = distance(interior, result.fields["c"], wave)
    assert error < 1e-4 and 1 / 3 < result.errors["c"] / error < 3


def test_a_jump_in_the_diffusivity_keeps_the_flux_continuous():
    interior = ball(1500)[1]
    z = interior.points[:, 2]
    exact = np.where(z > 0, z / 20, z)
    problem = rl.Equation(
        interior, lambda t, x, c: div(np.where(z > 0, 20.0, 1.0) * grad(c)), boundary={"c": rl.Dirichlet(exact)}
    )
    errors = abs(rl.solve_steady(problem, {"c": 0}).fields["c"] - exact)
    assert errors.max() < interior.mesh.nodes.spacing.max()  # the jump lies between nodes


def test_a_nucleus_bounds_the_volume():
    errors = []
    for nodes in (sizes := (600, 1800)):
        interior = rl.Interior(rl.Surface(np.vstack([fibonacci(nodes), 0.45 * fibonacci(nodes // 5)])))
        radii = np.linalg.norm(interior.points, axis=1)
        held = [rl.Dirichlet(1, radii < 0.7), rl.Robin(2, 0, radii > 0.7)]
        result = rl.solve_steady(rl.Equation(interior, lambda t, x, c: lap(c), boundary={"c": held}), {"c": 0})
        errors.append(distance(interior, result.fields["c"], (1 / radii - 0.5) / (1 / 0.45 - 0.5)))
    assert radii.min() > 0.449 and interior.integrate(1) == pytest.approx(4 * np.pi / 3 * (1 - 0.45**3), rel=1e-4)
    assert errors[1] < 5e-3 and order(errors, sizes) > 2.5


def test_nothing_crosses_a_gap_that_is_narrower_than_the_spacing():
    one = fibonacci(500)
    interior = rl.Interior(rl.Surface(np.vstack([one - [1.01, 0, 0], one + [1.01, 0, 0]]), np.vstack([one, one])))
    is_left = interior.points[:, 0] < 0
    laplacian = matrix(interior.laplacian)
    assert not laplacian[is_left][:, ~is_left].nnz and not matrix(interior.gradient[0])[is_left][:, ~is_left].nnz
    assert interior.integrate(is_left) == pytest.approx(4 * np.pi / 3, rel=5e-3)  # by triangles, beside the gap
    assert interior.summary()["degree_shares"] == {4: 1.0}


def test_nothing_crosses_a_fold():
    """A rod that is bent until its ends nearly touch."""

    def level(x):
        angle = np.arctan2(x[:, 1], x[:, 0]).clip(-np.pi + 0.425, np.pi - 0.425)
        return ((x - np.c_[np.cos(angle), np.sin(angle), 0 * angle]) ** 2).sum(axis=1) - 0.4**2

    interior = rl.Interior(rl.shapes.implicit(level, 1500, ([-1.5, -1.5, -0.5], [1.5, 1.5, 0.5])))
    x, y, _ = interior.points.T
    assert abs(y[x < 0]).min() < interior.spacing / 4
    assert not matrix(interior.laplacian)[(x < 0) & (y > 0)][:, (x < 0) & (y < 0)].nnz
    assert_stable(interior)


def test_a_thin_body_falls_to_a_lower_degree_and_stays_stable():
    points, triangles = ball_mesh(900)
    interior = rl.Interior(rl.Surface(points * [1, 1, 0.06], triangles=triangles))
    assert interior.summary()["degree_shares"].get(4, 0) < 0.5
    assert interior.integrate(1) == pytest.approx(4 * np.pi / 3 * 0.06, rel=0.03)
    assert_stable(interior)


def test_a_mesh_with_creases_and_a_mixed_winding_has_its_volume():
    points, triangles = ball_mesh(900)
    points[:, 2] = points[:, 2].clip(-0.6, 0.6)
    volume = abs(np.linalg.det(points[triangles]).sum()) / 6
    is_turned = np.random.default_rng(0).random(len(triangles)) < 0.4
    interior = rl.Interior(rl.Surface(points, triangles=np.where(is_turned[:, None], triangles[:, ::-1], triangles)))
    assert interior.walls.is_creased.any()
    assert interior.integrate(1) == pytest.approx(volume, rel=0.01)
    assert_stable(interior)


def test_the_size_and_the_place_of_a_body_do_not_matter():
    plain = ball(400)[1]
    points = plain.surface.gather(plain.surface.points)
    small = rl.Interior(rl.Surface(1e-6 * (points + [3, -2, 5])))
    assert abs(1e6 * small.gather(small.points) - [3, -2, 5] - plain.gather(plain.points)).max() < 1e-6
    assert 1e-12 * eigenvalues(small)[1:] == pytest.approx(eigenvalues(plain)[1:], rel=1e-5)
    points = points @ Rotation.from_rotvec([0.4, -1.2, 2]).as_matrix()
    turned = rl.Interior(rl.Surface(points, -points))
    assert eigenvalues(turned)[1:4] == pytest.approx(NEUMANN, rel=2e-3)


@pytest.mark.parametrize("name", ["bunny_small.ply", "spot.obj", "fuze_ascii.ply", "hcp_hippo-lh_thr25.nii.gz"])
def test_scans_have_their_volume_and_no_growing_mode(data, name):
    surface = rl.Surface.read(data / name)
    interior = rl.Interior(surface)
    volume = 7616 if "hippo" in name else abs(np.linalg.det(surface.points[surface.mesh.triangles]).sum() / 6)
    assert interior.integrate(1) == pytest.approx(volume, rel=0.01)
    assert_stable(interior)


def test_an_open_surface_is_refused_with_the_place_of_its_hole():
    points = fibonacci(1500)
    with pytest.raises(rl.InputError, match=r"a hole near \(-?0[.\d]*, 0.9\d*, -?0[.\d]*\), 0.[78]\d* wide.*Close"):
        rl.Interior(rl.Surface(points[points[:, 1] < 0.93]))


def test_a_flow_that_is_too_fast_is_announced(capsys):
    interior = ball(400)[1]
    rl.solve(rl.Equation(interior, lambda t, x, c: 1e-3 * lap(c) - dot(FLOW, grad(c))), {"c": wave}, 0.05)
    assert capsys.readouterr().err.count("carried too fast") == 1
