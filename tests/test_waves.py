"""Waves at the full order, with no growing mode."""

import numpy as np
import pytest
from numpy.polynomial.legendre import Legendre
from support import cube_lattice, fibonacci, latitude_grid, matrix, order, plate, relative, script, unit

import rbfloi_par as rl


def wave(t, x, u, v):
    return v, rl.lap(u)


def standing_error(ops, harmonic, boundary=None, **stepping):
    mode = Legendre.basis(harmonic)(ops.surface.points[:, 2])
    result = rl.solve(rl.Equation(ops, wave, boundary=boundary), {"u": mode, "v": 0}, 2, **stepping)
    exact = np.cos(2 * (harmonic**2 + harmonic) ** 0.5) * mode
    return ops.norm(result.fields["u"] - exact) / ops.norm(mode), result.summary


@pytest.mark.parametrize(
    ("shape", "harmonic", "boundary", "least_order", "allowed"),
    [
        ("sphere", 6, None, 5, 6e-4),
        ("hemisphere", 4, None, 4, 1e-3),
        ("hemisphere", 3, {"u": rl.Dirichlet(0)}, 4, 2e-5),
    ],
)
def test_a_standing_wave_converges_at_high_order(shape, harmonic, boundary, least_order, allowed):
    sizes = [600, 2400]
    runs = [standing_error(rl.Operators(getattr(rl.shapes, shape)(n)), harmonic, boundary, rtol=1e-7) for n in sizes]
    errors, summaries = zip(*runs, strict=True)
    assert order(errors, sizes) > least_order and errors[-1] < allowed
    assert summaries[-1]["degree_shares"]["waves"] == {4: 1.0}
    assert summaries[-1]["linear_solves"] == 0


@pytest.mark.parametrize(
    "stepping", [{"scheme": "arkimex"}, {"dt": 0.05}, {"dt": 0.01, "scheme": "bdf4"}, {"dt": 0.05, "scheme": "rk4"}]
)
def test_other_schemes_agree(sphere, stepping):
    assert standing_error(sphere, 2, **stepping)[0] < 1e-4


def surfaces(request, name):
    scattered = unit(np.random.default_rng(1).normal(size=(400, 3)))
    noise = np.random.default_rng(0).normal(size=(400, 1))
    return {
        "sphere": lambda: rl.shapes.sphere(400),
        "torus": lambda: rl.shapes.torus(600),
        "cap": lambda: rl.shapes.hemisphere(400),
        "plate": lambda: rl.Surface(plate(20)[0], triangles=plate(20)[1]),
        "random": lambda: rl.Surface(scattered),
        "noisy": lambda: rl.Surface(fibonacci(400) * (1 + 0.01 * noise)),
        "grid": lambda: rl.Surface(latitude_grid(14)),
        "other grid": lambda: rl.Surface(latitude_grid(13)),
        "cube": lambda: rl.Surface(cube_lattice(10)),
        "scan": lambda: rl.Surface.read(request.getfixturevalue("data") / "fuze_ascii.ply"),
    }[name]()


def spectrum(problem):
    """Of the rates as the solvers see them."""
    size = problem.ops.surface.size
    problem.evaluate(0, {"u": 0, "v": 0})
    system = problem._evaluated[1]
    jacobian = system.jacobian(0, np.zeros(2 * size))
    return np.linalg.eigvals([system.product(jacobian, state) for state in np.eye(2 * size)])


@pytest.mark.parametrize(
    ("name", "degree", "is_held"),
    [
        *((name, 4, False) for name in ("sphere", "torus", "cap", "plate", "random", "noisy", "grid", "cube", "scan")),
        *(("cap", 4, True), ("cap", 5, True), ("plate", 4, True), ("sphere", 2, False), ("sphere", 6, False)),
        ("other grid", 4, False),
    ],
)
def test_no_mode_grows_and_long_waves_last(request, name, degree, is_held):
    ops = rl.Operators(surfaces(request, name), degree)
    values = spectrum(rl.Equation(ops, wave, boundary={"u": rl.Dirichlet(0)} if is_held else None))
    values = values[abs(values) > 1e-2 / (ops.surface.spacing * ops.surface.size**0.5)]
    lowest = values[abs(values).argmin()]
    assert values.real.max() < 1e-8 * abs(lowest)
    assert -lowest.real < 1e-2 * abs(lowest)
    assert np.sqrt(rl.spectrum(ops) + 0j).real.max() > 0.03 * abs(lowest)  # without the damping they would grow


@pytest.mark.parametrize(
    "rates",
    [
        lambda t, x, u, v: (-rl.lap(v), rl.lap(u)),
        lambda t, x, u, v: (v, -rl.lap(rl.lap(u))),
        lambda t, x, u, v: (1e3 * v, 1e-6 * (2 + x[:, 0]) * rl.lap(u)),
        lambda t, x, u, v: (v, rl.div(np.where(x[:, 0] > 0, 4, 1) * rl.grad(u))),
        lambda t, x, u, v: (v, rl.div(rl.fibres(np.cross(x, [0, 0, 3]) + 1, 2, 1) @ rl.grad(u))),
    ],
    ids=["Schrödinger", "plate", "units", "jump", "tensor"],
)
def test_other_kinds_of_wave_do_not_grow(rates):
    values = spectrum(rl.Equation(rl.Operators(rl.shapes.sphere(350)), rates))
    assert values.real.max() < 2e-6 * abs(values).max()


def test_a_wave_passes_through_a_driven_and_an_absorbing_end():
    errors = []
    for m in (16, 31):
        ops = rl.Operators(rl.Surface(plate(m)[0], triangles=plate(m)[1]))
        x = ops.surface.points[:, 0]
        ends = {
            "u": rl.Dirichlet(lambda t, _: np.sin(-5 * t), x < 1e-9),
            "v": rl.Flux(lambda t, x, v: -v, x > 1 - 1e-9),
        }
        first = {"u": np.sin(5 * x), "v": -5 * np.cos(5 * x)}
        u, v = rl.solve(rl.Equation(ops, wave, boundary=ends), first, 2, rtol=1e-7).fields.values()
        errors.append(relative(u, np.sin(5 * x - 10)))
        assert abs(v / 5 + np.cos(5 * x - 10)).max() < 0.05  # at the held end too
    assert errors[1] < min(errors[0] / 4, 3e-3)


def test_symmetric_operators_are_linear_elements_and_say_so(sphere):
    ops = rl.Operators(sphere.surface, symmetric=True)
    assert ops.summary()["degree_shares"] == {1: 1.0}
    assert abs(matrix(ops.laplacian) - matrix(rl.Operators(sphere.surface, 1).laplacian)).max() < 1e-10
    z = ops.surface.points[:, 2]
    assert abs(matrix(ops.gradient[2]) @ z - (1 - z * z)).max() < 1e-8


def test_ranks_agree():
    source = """
        ops = rl.Operators(rl.shapes.hemisphere(500))
        held = {"u": rl.Dirichlet(0, lambda x: x[:, 0] > 0)}
        problem = rl.Equation(ops, lambda t, x, u, v: (v, rl.lap(u)), boundary=held)
        norms = [
            ops.norm(rl.solve(problem, {"u": 0, "v": ops.surface.random()}, 1, **stepping).fields["u"])
            for stepping in ({"dt": 0.1}, {"rtol": 1e-7})
        ]
        if comm.rank == 0:
            print(*norms)
    """
    one, three = (np.array(script(ranks, source).split()[:2], float) for ranks in (1, 3))
    assert np.allclose(one, three, rtol=1e-5, atol=0)
