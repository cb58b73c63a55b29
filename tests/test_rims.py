"""Accuracy beside a boundary, and conditions that give the whole flux through it."""

import numpy as np
import pytest
from support import order, plate, relative, zone

import rbfloi_par as rl
from rbfloi_par import div, dot, grad, lap

SLOPE, FIBRE, FLOW = np.array([1.0, 0.5, 0]), np.array([0.8, 0.6, 0]), np.array([1.0, 0, 0])


def sheet(kind, degree=4):
    points, triangles = plate(17)
    if kind == "uneven":
        is_inner = ((points[:, :2] > 0) & (points[:, :2] < 1)).all(axis=1)
        points[is_inner, :2] += np.random.default_rng(0).uniform(-0.014, 0.014, (is_inner.sum(), 2))
    return rl.Operators(rl.Surface(points, triangles=triangles if kind == "mesh" else None), degree)


def tensor(across):
    return across * np.eye(3) + (1 - across) * np.outer(FIBRE, FIBRE)


def on_all_sides(ops, flux, u):
    x, y, _ = ops.surface.points.T
    left, right = x < 1e-9, x > 1 - 1e-9
    flux = flux + 0 * ops.surface.points
    return [
        rl.Robin(1, u - flux[:, 0], left),
        rl.Flux(flux[:, 0], right),
        rl.Flux(-flux[:, 1], (y < 1e-9) & ~left & ~right),
        rl.Flux(flux[:, 1], (y > 1 - 1e-9) & ~left & ~right),
    ]


FLUXES = {
    "plain": (lambda t, x, u: lap(u), SLOPE),
    "tensor": (lambda t, x, u: div(tensor(0.3) @ grad(u)), tensor(0.3) @ SLOPE),
    "strong fibres": (lambda t, x, u: div(tensor(1e-3) @ grad(u)), tensor(1e-3) @ SLOPE),
    "by dot": (lambda t, x, u: div(0.3 * grad(u) + 0.7 * FIBRE * dot(FIBRE, grad(u))), tensor(0.3) @ SLOPE),
    "of the slope": (lambda t, x, u: div((1 + dot(grad(u), grad(u))) * grad(u)), 2.25 * SLOPE),
}


@pytest.mark.parametrize("degree", [4, 1])
@pytest.mark.parametrize("kind", ["mesh", "bare", "uneven"])
@pytest.mark.parametrize("name", FLUXES)
def test_a_linear_solution_is_exact(name, kind, degree):
    ops = sheet(kind, degree)
    rates, flux = FLUXES[name]
    exact = ops.surface.points @ SLOPE
    problem = rl.Equation(ops, rates, boundary={"u": on_all_sides(ops, flux, exact)})
    assert abs(rl.solve_steady(problem, {"u": 0.9 * exact}).fields["u"] - exact).max() < 1e-7


@pytest.mark.parametrize("diffusion", [1, 0.01])
@pytest.mark.parametrize("outlet", ["Robin", "Flux"])
def test_the_flow_is_part_of_the_flux(outlet, diffusion):
    ops = sheet("mesh")
    x = ops.surface.points[:, 0]
    right = x > 1 - 1e-9
    leaving = rl.Robin(1, diffusion, right) if outlet == "Robin" else rl.Flux(lambda t, x, u: diffusion - u, right)
    boundary = {"u": [rl.Flux(-diffusion, x < 1e-9), leaving]}
    problem = rl.Equation(ops, lambda t, x, u: diffusion * lap(u) - div(u * FLOW) + 1, boundary=boundary)
    result = rl.solve_steady(problem, {"u": 0})
    assert abs(result.fields["u"] - x).max() < 1e-7
    assert ("transport" in result.summary["degree_shares"]) == (diffusion < 0.1)


@pytest.mark.parametrize("kind", ["mesh", "uneven"])
def test_what_piles_up_at_a_closed_end_does_not_grow(kind, capsys):
    """The layer is a sixth of the spacing thick, so it leaves ripples, which take long to settle, and a warning."""
    ops = sheet(kind)
    problem = rl.Equation(ops, lambda t, x, u: 0.01 * lap(u) - div(u * FLOW))
    piled, sooner, later = (rl.solve(problem, {"u": 1}, t_end).fields["u"] for t_end in (5, 40, 80))
    assert ops.integrate(later) == pytest.approx(1, abs=1e-4) and "too thin for the nodes" in capsys.readouterr().err
    assert ops.norm(later) == pytest.approx(ops.norm(sooner), rel=1e-3)
    assert ops.norm(later) == pytest.approx(ops.norm(piled), rel=0.07)


@pytest.mark.parametrize(
    "rates",
    [
        FLUXES["plain"][0],
        FLUXES["strong fibres"][0],
        lambda t, x, u: div((1 + u**2) * grad(u)),
        lambda t, x, u: 0.01 * lap(u) - div(u * FLOW),
    ],
)
def test_the_integral_changes_by_what_is_let_in(rates):
    ops = sheet("mesh")
    boundary = {"u": rl.Flux(lambda t, x: 2 * t, lambda x: x[:, 0] < 1e-9)}
    u = rl.solve(rl.Equation(ops, rates, boundary=boundary), {"u": 1}, 0.5).fields["u"]
    assert ops.integrate(u - 1) == pytest.approx(0.25, rel=1e-7)


@pytest.mark.parametrize("degree", [5, 6, 7])
def test_a_stencil_that_would_hold_most_of_an_open_surface_does_no_harm(degree):
    ops = rl.Operators(rl.shapes.hemisphere(200), degree)
    z = ops.surface.points[:, 2]
    problem = rl.Equation(ops, lambda t, x, u: lap(u), boundary={"u": rl.Robin(2, lambda t, x: -np.exp(-2 * t) / 2)})
    assert abs(rl.solve(problem, {"u": z}, 0.7).fields["u"] / np.exp(-1.4) - z).max() < 3e-4


def test_a_curved_rim_has_its_length_and_area_to_third_order():
    errors = []
    for rings in (12, 24):
        ops = rl.Operators(rl.Surface(zone(rings)))
        rate = rl.Equation(ops, FLUXES["plain"][0], boundary={"u": rl.Flux(1)}).evaluate(0, {"u": 0})["u"]
        exact = 2 * np.pi * np.array([np.cos(0.5) + np.cos(0.8), np.sin(0.5) + np.sin(0.8)])
        errors.append(abs([ops.integrate(rate), ops.integrate(1)] / exact - 1).max())
    assert errors[1] < min(errors[0] / 5, 3e-4)


def test_a_capacity_divides_the_flux_too():
    ops = sheet("mesh")
    x = ops.surface.points[:, 0]
    boundary = {"u": [rl.Dirichlet(0, x < 1e-9), rl.Flux(3 / 5, x > 1 - 1e-9)]}
    u = rl.solve_steady(rl.Equation(ops, lambda t, x, u: div(2 * grad(u)) / 5, boundary=boundary), {"u": 0}).fields["u"]
    assert np.allclose(u, 3 / 2 * x, atol=1e-8)


def test_radiation_and_exchange_between_fields():
    ops = sheet("mesh")
    x = ops.surface.points[:, 0]
    left, right = x < 1e-9, x > 1 - 1e-9
    # u = 2 − x radiates u⁴ = 1 at the right end, where v takes it up.
    boundary = {
        "u": [rl.Dirichlet(2, left), rl.Flux(lambda t, x, u: -(u**4), right)],
        "v": [rl.Dirichlet(0, left), rl.Robin(lambda t, x, u: u, lambda t, x, v, u: v + u**3, right)],
    }
    problem = rl.Equation(ops, lambda t, x, u, v: (lap(u), lap(v)), boundary=boundary)
    for result in (rl.solve_steady(problem, {"u": 1.5, "v": 0}), rl.solve(problem, {"u": 2, "v": 0}, 10)):
        assert np.allclose(result.fields["u"], 2 - x, atol=1e-5) and np.allclose(result.fields["v"], x, atol=1e-5)


def test_a_condition_names_its_mistakes_and_keeps_its_defaults():
    ops = sheet("mesh")

    def inflow(condition):
        return ops.integrate(rl.Equation(ops, FLUXES["plain"][0], boundary={"u": condition}).evaluate(0, {"u": 1})["u"])

    assert inflow(rl.Flux(lambda t, x, u=3.0: u)) == pytest.approx(12)
    with pytest.raises(rl.InputError, match=r"argument 'w', but the fields are \['u'\]"):
        inflow(rl.Flux(lambda t, x, w: w))
    with pytest.raises(rl.InputError, match="only Flux and Robin"):
        inflow(rl.Dirichlet(lambda t, x, u: u))


@pytest.mark.parametrize(("is_held", "allowed"), [(True, 1e-7), (False, 1e-5)])
def test_keeping_mass_costs_no_accuracy_beside_a_smooth_rim(is_held, allowed):
    sizes, errors = [500, 2000], []
    for n in sizes:
        ops = rl.Operators(rl.shapes.hemisphere(n))
        x, y, z = ops.surface.points.T
        s = x + y
        u = np.exp(s) * (z if is_held else 1)
        if is_held:
            errors.append(relative(rl.solve_poisson(ops, u * (s * s + 4 * s), dirichlet=0), u))
        else:
            errors.append(relative(rl.solve_poisson(ops, u * (s * s + 2 * s - 1), 1), u))
    assert order(errors, sizes) > 4 and errors[-1] < allowed
    assert not ops.ladder.is_rebalanced and (ops.weights > 0.7 * ops.surface.mesh.cotangent[1]).all()


def test_a_flux_through_a_rim_of_changing_curvature_is_of_fourth_order():
    sizes, errors = [], []
    for rings in (12, 24):
        turns = [k / rings * np.exp(1j * (np.arange(6 * k) * np.pi / 3 / k + k)) for k in range(1, rings + 1)]
        disc = np.concatenate([[0], *turns])
        ops = rl.Operators(rl.Surface(np.c_[1.4 * disc.real, disc.imag, 0 * disc.real]))
        x, y, _ = ops.surface.points.T
        flux = x / 1.4**2 / np.hypot(x / 1.4**2, y).clip(1e-9)
        problem = rl.Equation(ops, lambda t, x, u: lap(u) - u + x[:, 0], boundary={"u": rl.Flux(flux)})
        sizes.append(len(x))
        errors.append(relative(rl.solve_steady(problem, {"u": 0}).fields["u"], x))
    assert order(errors, sizes) > 3.7 and errors[-1] < 2e-6
