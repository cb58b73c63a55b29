"""Each kind of operator has its order, and says how many of its nodes have it. Waves are in test_waves.py."""

import h5py
import numpy as np
import pytest
from support import ROOT, ball, cotangent_eigenvalues, matrix, order, plane_wave, plate, relative
from support import surface_divergence as exact_divergence

import rbfloi_par as rl
from rbfloi_par import div, grad, lap

K = np.array([2.0, 1.5, 2.5])
SIZES = [700, 2800]


def wave(x):
    return np.sin(x @ K)


def slope(x):
    n = x / np.linalg.norm(x, axis=1)[:, None]
    return np.cos(x @ K)[:, None] * (K - (n @ K)[:, None] * n)


def tensors(x):
    along = np.cross(x, [0, 0, 1.0])
    return np.eye(3) + along[:, :, None] * along[:, None, :]


KINDS = {
    "diffusion": (lambda x, u: lap(u), slope),
    "coefficient": (lambda x, u: div((2 + x[:, 0]) * grad(u)), lambda x: (2 + x[:, :1]) * slope(x)),
    "coefficient of the field": (lambda x, u: div((3 + u) * grad(u)), lambda x: (3 + wave(x))[:, None] * slope(x)),
    "tensor": (lambda x, u: div(tensors(x) @ grad(u)), lambda x: np.einsum("nab,nb->na", tensors(x), slope(x))),
}


@pytest.mark.parametrize(("degree", "least_order", "allowed"), [(4, 4, 5e-5), (1, 1.8, 1e-2)])
@pytest.mark.parametrize("kind", KINDS)
def test_second_derivatives(kind, degree, least_order, allowed):
    operator, flux = KINDS[kind]
    errors = []
    for n in SIZES:
        ops = rl.Operators(rl.shapes.sphere(n), degree)
        x = ops.surface.points
        source = wave(x) - exact_divergence("sphere", flux, x)
        problem = rl.Equation(ops, lambda t, x, u, f=source: operator(x, u) - u + f)
        result = rl.solve_steady(problem, {"u": 0.9 * wave(x)})
        errors.append(relative(result.fields["u"], wave(x)))
    assert order(errors, SIZES) > least_order and errors[-1] < allowed
    assert result.summary["degree_shares"] == {kind.split()[0]: {degree: 1.0}}


@pytest.mark.parametrize(("degree", "least_order", "allowed"), [(4, 3.6, 1e-4), (1, 1.7, 5e-2)])
def test_transport(degree, least_order, allowed):
    errors = []
    for n in SIZES:
        ops = rl.Operators(rl.shapes.sphere(n), degree)
        result = rl.solve(rl.Advection(ops, lambda t, x: np.cross([1.0, 0, 0], x)), {"c": wave}, np.pi / 2)
        errors.append(relative(result.fields["c"], wave(ops.surface.points[:, [0, 2, 1]] * [1, 1, -1])))
    assert order(errors, SIZES) > least_order and errors[-1] < allowed
    assert result.summary["degree_shares"] == {"transport": {degree: 1.0}}


@pytest.mark.parametrize(("degree", "least_order", "allowed"), [(4, 3.6, 1e-4), (1, 1.5, 1e-2)])
def test_a_moving_surface(degree, least_order, allowed):
    """The sphere is twisted within itself, so the stencils are sheared, and heat spreads as on a sphere at rest."""

    def twist(t, x, u):
        return 0.4 * x[:, 2:] * np.cross([0, 0, 1.0], x)

    sizes, errors = [400, 1600], []
    for n in sizes:
        ops = rl.Operators(rl.shapes.sphere(n), degree)
        mode = np.polynomial.legendre.Legendre.basis(4)(ops.surface.points[:, 2])
        problem = rl.Equation(ops, lambda t, x, u: 0.1 * lap(u), motion=twist)
        result = rl.solve(problem, {"u": mode}, 0.5, rtol=1e-7)
        errors.append(relative(result.fields["u"], np.exp(-1) * mode))
    assert order(errors, sizes) > least_order and errors[-1] < allowed
    assert result.summary["degree_shares"]["motion"] == {degree: 1.0}


def test_a_fall_to_linear_elements_is_reported(sphere, capsys):
    problem = rl.Equation(sphere, lambda t, x, u: div(np.where(x[:, 2] > 0, 10, 1) * grad(u)))
    shares = rl.solve(problem, {"u": wave}, 0.01).summary["degree_shares"]["coefficient"]
    assert 0.05 < shares[1] < 0.5 and sum(shares.values()) == pytest.approx(1)
    assert f"{shares[1]:.1%} at degree 1" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["bare torus", "hemisphere", "red blood cell", "plate"])
def test_a_higher_degree_does_no_harm(name):
    surface = {
        "bare torus": lambda: rl.Surface(rl.shapes.torus(12_000).points),
        "hemisphere": lambda: rl.shapes.hemisphere(1500),
        "red blood cell": lambda: rl.shapes.red_blood_cell(2500),
        "plate": lambda: rl.Surface(plate(31)[0], triangles=plate(31)[1]),
    }[name]()
    if name == "plate":
        u = np.sin(surface.points @ K)
        laplacian = -(K[:2] @ K[:2]) * u
    else:
        level_set = {"bare torus": "torus", "hemisphere": "sphere"}.get(name, "red_blood_cell")
        u, _, laplacian = plane_wave(level_set, surface.points)
    errors = []
    for degree in (4, 6, 8):
        ops = rl.Operators(surface, degree)
        errors.append(
            relative(rl.solve_poisson(ops, u - laplacian, 1, dirichlet=u if surface.boundary.any() else None), u)
        )
        assert ops.degrees[~surface.boundary].min() >= 4
    assert max(errors[1:]) < max(errors[0], 5e-8) < 1e-4  # below that, one-sided rows decide


def test_degree_one_is_linear_elements(tmp_path):
    points, triangles = ball(500)
    ops = rl.Operators(rl.Surface(points, triangles=triangles), 1)
    assert matrix(ops.laplacian).nnz == len(points) + 3 * len(triangles)
    assert np.allclose(rl.eigenpairs(ops, 9)[0][1:], cotangent_eigenvalues(points, triangles, 8), rtol=3e-3)
    ops.save(tmp_path / "ops.h5")
    again = rl.Operators.load(tmp_path / "ops.h5", ops.surface)
    assert again.summary()["degree_shares"] == {1: 1.0} and np.array_equal(again.weights, ops.weights)
    with pytest.raises(rl.InputError, match="linear elements"):
        rl.Operators(ops.surface, 1, stencil_size=30)


def test_a_tensor_on_a_bare_lattice_has_its_full_strength():
    ops = rl.Operators(rl.Surface(plate(21)[0]), 1)
    x = ops.surface.points[:, 0]
    strands = rl.fibres(np.tile([1.0, 0, 0], (len(x), 1)), 1, 1e-3)
    rate = rl.Equation(ops, lambda t, x, u: div(strands @ grad(u))).evaluate(0, {"u": np.cos(np.pi * x)})["u"]
    assert relative(rate, -(np.pi**2) * np.cos(np.pi * x)) < 5e-3


def test_operators_of_format_2_keep_their_degrees_and_gain_a_gradient():
    path = ROOT / "tests" / "format_2" / "operators_of_degree_6.h5"
    ops = rl.Operators.load(path, rl.shapes.hemisphere(150))
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2
        assert np.array_equal(matrix(ops.laplacian).data, file["laplacian/values"])
    z = ops.surface.points[:, 2]
    assert np.allclose(matrix(ops.gradient[2]) @ z, 1 - z * z, atol=5e-3)
    assert np.bincount(ops.degrees).tolist() == [0, 0, 0, 0, 103, 0, 35]
