"""Equations as users write them, against exact solutions and linear theory."""

import numpy as np
import pytest
from support import fibonacci, matrix, order, plate, relative, surface_divergence, zone

import rbfloi_par as rl
from rbfloi_par import div, dot, grad, integral, lap

WAVE = np.array([2.0, 1.5, 2.5])


def exact(x):
    return np.sin(x @ WAVE)


def winding(x):
    """Fibres that wind round the torus, nine times as conductive along as across."""
    ring = np.hypot(x[:, 0], x[:, 1])[:, None]
    along = np.c_[-x[:, 1], x[:, 0], 0 * x[:, 0]] / ring
    return np.asarray(rl.fibres(along + np.cross(along, x - x * [1, 1, 0] / ring) * 3, 0.9, 0.1))


COEFFICIENTS = {
    "scalar": (
        lambda x: (2 + np.sin(2 * x[:, 0]))[:, None, None] * np.eye(3),
        lambda x, u: (2 + np.sin(2 * x[:, 0])) * grad(u),
    ),
    "tensor": (winding, lambda x, u: winding(np.asarray(x)) @ grad(u)),
    "nonlinear": (lambda x: (1 + exact(x) ** 2)[:, None, None] * np.eye(3), lambda x, u: (1 + u**2) * grad(u)),
    "both": (
        lambda x: (2 + exact(x))[:, None, None] * winding(x),
        lambda x, u: (2 + u) * (winding(np.asarray(x)) @ grad(u)),
    ),
}


@pytest.mark.parametrize("kind", COEFFICIENTS)
def test_variable_diffusion_converges(kind):
    (tensor, flux), sizes, errors = COEFFICIENTS[kind], [1536, 5400], []
    for n in sizes:
        ops = rl.Operators(rl.shapes.torus(n))
        x = ops.surface.points
        source = exact(x) - surface_divergence(
            "torus", lambda y: np.einsum("iab,ib->ia", tensor(y), slope("torus", y)), x
        )
        problem = rl.Equation(ops, lambda t, x, u: div(flux(x, u)) - u + source)
        errors.append(relative(rl.solve_steady(problem, {"u": 0}).fields["u"], exact(x)))
    assert order(errors, sizes) > 3.5
    assert errors[-1] < 1e-4


def slope(shape, x):
    from support import exact_normals

    n = exact_normals(shape, x)
    return np.cos(x @ WAVE)[:, None] * (WAVE - (n @ WAVE)[:, None] * n)


@pytest.mark.parametrize("with_tensor", [False, True])
def test_flux_and_robin_conditions_converge(with_tensor):
    def tensor(x):
        east = np.cross([0, 0, 1.0], x)
        return np.asarray(rl.fibres(east + np.cross(x, east), 1.0, 0.4 if with_tensor else 1.0))

    def flux(x):
        return np.einsum("iab,ib->ia", tensor(x), slope("sphere", x))

    sizes, errors = [], []
    for rings in (14, 28):
        ops = rl.Operators(rl.Surface(zone(rings), zone(rings)))
        x = ops.surface.points
        north = ([0, 0, 1] - x[:, 2:] * x) / np.hypot(x[:, :1], x[:, 1:2])
        upward, source, coefficient = (
            (flux(x) * north).sum(axis=1),
            exact(x) - surface_divergence("sphere", flux, x),
            tensor(x),
        )
        conditions = [rl.Flux(upward, x[:, 2] > 0), rl.Robin(2, exact(x) - upward / 2, lambda x: x[:, 2] < 0)]
        rates = lambda t, x, u: (div(coefficient @ grad(u)) if with_tensor else lap(u)) - u + source  # noqa: E731
        errors.append(
            relative(
                rl.solve_steady(rl.Equation(ops, rates, boundary={"u": conditions}), {"u": 0}).fields["u"], exact(x)
            )
        )
        sizes.append(ops.surface.size)
    assert order(errors, sizes) > 3
    assert errors[-1] < 3e-4


def test_inflow_through_one_side_adds_its_mass_and_interior_nodes_are_held():
    ops = rl.Operators(rl.Surface(*plate(21)[:1], triangles=plate(21)[1]))
    x = ops.surface.points[:, 0]
    heated = rl.Equation(
        ops, lambda t, x, u: 0.3 * lap(u), boundary={"u": rl.Flux(lambda t, x: 2.0 * (t > 0.5), x == 0)}
    )
    assert ops.integrate(rl.solve(heated, {"u": 0}, 1.0).fields["u"]) == pytest.approx(1, rel=5e-3)
    held = [rl.Dirichlet(1, np.isclose(x, 0.5), interior=True), rl.Dirichlet(0, (x == 0) | (x == 1))]
    tent = rl.solve_steady(rl.Equation(ops, lambda t, x, u: lap(u), boundary={"u": held}), {"u": 0}).fields["u"]
    assert np.allclose(tent, 1 - abs(2 * x - 1), atol=0.05)  # one spacing: rows reach across the kink


def test_two_materials_in_series_and_a_scar():
    ops = rl.Operators(rl.Surface(plate(30)[0]))
    x = ops.surface.points[:, 0]
    ends, a = {"u": [rl.Dirichlet(x, (x == 0) | (x == 1))]}, np.where(x < 0.5, 1.0, 1000.0)
    u = rl.solve_steady(rl.Equation(ops, lambda t, x, u: div(a * grad(u)), boundary=ends), {"u": 0}).fields["u"]
    assert np.allclose(u, np.where(x < 0.5, x, 0.5 + (x - 0.5) / 1000) / 0.5005, atol=0.01)
    alive = 1.0 * (abs(x - 0.5) > 0.03)
    u = rl.solve(rl.Equation(ops, lambda t, x, u: div(alive * grad(u))), {"u": x * (x < 0.4)}, 2.0).fields["u"]
    assert abs(u[x > 0.47]).max() < 1e-9
    assert ops.integrate(u) == pytest.approx(ops.integrate(x * (x < 0.4)), rel=1e-8)


@pytest.mark.parametrize("kind", ["jump", "ratio 25", "ratio 100", "noisy"])
@pytest.mark.parametrize("name", ["torus", "bunny_small.ply", "spot.obj"])
def test_rough_coefficients_have_no_growing_mode(request, name, kind):
    from rbfloi_par.operators.conduction import fixed_conduction, plain_conduction

    surface = rl.shapes.torus(1350) if name == "torus" else rl.Surface.read(request.getfixturevalue("data") / name)
    ops, height = rl.Operators(surface), surface.points @ [0.3, 0.5, 0.8]
    noise = np.stack([surface.random(seed) for seed in range(3)], axis=1)
    directions = np.cross(surface.normals, [0.3, 0.5, 0.8] + 0.3 * noise * (kind == "noisy"))
    ratio = {"ratio 25": 25, "ratio 100": 100}.get(kind, 9)
    coefficient = (
        np.where(height > height.mean(), 1e3, 1) if kind == "jump" else np.asarray(rl.fibres(directions, ratio, 1))
    )
    operator = fixed_conduction(ops, plain_conduction(ops), coefficient).matrix
    if surface.size < 1500:
        values = rl.spectrum(ops, operator)
        assert values.real.max() < 1e-11 * abs(values).max()
    flux = (lambda u: coefficient * grad(u)) if kind == "jump" else (lambda u: coefficient @ grad(u))
    source = (surface.ids == 77) / ops.weights
    result = rl.solve(rl.Equation(ops, lambda t, x, u: div(flux(u))), {"u": source}, 5 * ops.integrate(1), rtol=1e-3)
    assert np.allclose(result.fields["u"] * ops.integrate(1), 1, atol=1e-3)
    assert ops.integrate(result.fields["u"]) == pytest.approx(1, abs=1e-8) and result.summary["steps"] < 400


@pytest.mark.parametrize("scheme", ["sbdf4", "bdf3"])
def test_long_steps_at_rest_keep_the_mass_and_a_fixed_tensor_needs_no_iteration(scheme):
    ops = rl.Operators(rl.shapes.torus(1350))
    tensor = np.asarray(rl.fibres(np.cross(ops.surface.normals, [0.3, 0.5, 0.8]), 25, 1))
    problem = rl.Equation(ops, lambda t, x, u: div(tensor @ grad(u)))
    result = rl.solve(problem, {"u": (ops.surface.ids == 77) / ops.weights}, 100, rtol=1e-3, scheme=scheme)
    assert ops.integrate(result.fields["u"]) == pytest.approx(1, abs=1e-10)
    assert scheme == "bdf3" or result.summary["newton_steps"] == 0


def growth_rate(ops, rates, uniform, shape, t_end):
    mode = ops.surface.points.prod(axis=1)  # of degree 3
    initial = {name: level + 1e-6 * part * mode for (name, level), part in zip(uniform.items(), shape, strict=True)}
    name, result = next(iter(uniform)), rl.solve(rl.Equation(ops, rates), initial, t_end)
    return (
        np.log(ops.integrate((result.fields[name] - uniform[name]) * mode) / ops.integrate(1e-6 * shape[0] * mode**2))
        / t_end
    )


def test_chemotaxis_and_swift_hohenberg_grow_as_linear_theory_says(sphere):
    values, vectors = map(np.real, np.linalg.eig([[-12, 12 * 16], [1, -13]]))

    def chemotaxis(t, x, u, c):
        return lap(u) - 16 * div(u * grad(c)), lap(c) + u - c

    found = growth_rate(sphere, chemotaxis, {"u": 1, "c": 1}, vectors[:, values.argmax()], 2.0)
    assert found == pytest.approx(values.max(), rel=2e-3)
    found = growth_rate(
        sphere, lambda t, x, u: 2 * u - (121 * u + 22 * lap(u) + lap(lap(u))) - u**3, {"u": 0}, [1], 3.0
    )
    assert found == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize("power", [2, 3, 4])
def test_a_high_power_of_the_laplacian_takes_the_steps_that_its_error_allows(power):
    """With rough solves in the preconditioner, the linear solver would cut them to hundreds or thousands."""

    def rates(t, x, u):
        for _ in range(power):
            u = -lap(u)
        return -u

    ops = rl.Operators(rl.shapes.sphere(500))
    z = ops.surface.points[:, 2]
    result = rl.solve(rl.Equation(ops, rates), {"u": z}, 2.0**-power)
    assert ops.norm(result.fields["u"] - z / np.e) < 5e-5
    assert result.summary["steps"] < 50


@pytest.mark.parametrize("stiff", [False, True])
def test_a_pool_keeps_its_total(sphere, stiff):
    def rates(t, x, membrane, pool):
        binding = pool * (0.1 + membrane**2 / (1 + membrane**2)) - 0.3 * membrane
        return 0.02 * lap(membrane) + binding, -integral(binding) / 4

    initial = {"membrane": 1 + sphere.surface.random(), "pool": 2.0}
    fields = rl.solve(rl.Equation(sphere, rates, stiff=stiff), initial, 5.0).fields
    assert sphere.integrate(fields["membrane"]) + 4 * fields["pool"][0] == pytest.approx(
        sphere.integrate(initial["membrane"]) + 8, rel=1e-6
    )
    assert np.ptp(fields["pool"]) < 1e-9 and fields["pool"][0] < 1


@pytest.mark.parametrize("form", ["flux", "reversed", "slope"])
@pytest.mark.parametrize("diffusion", [0, 0.3])
def test_transport_is_stabilised_in_any_form(sphere, form, diffusion):
    def rates(t, x, u):
        spin = np.cross([1.0, 0, 0], x)
        carried = {
            "flux": lambda: -div(u * spin),
            "reversed": lambda: div(-spin * u),
            "slope": lambda: -dot(spin, grad(u)),
        }
        return carried[form]() + diffusion * lap(u)

    z, t_end = sphere.surface.points[:, 2], 3 * np.pi
    u = rl.solve(rl.Equation(sphere, rates), {"u": 1 + z + 1e-4 * sphere.surface.random()}, t_end).fields["u"]
    assert np.allclose(u, 1 - np.exp(-2 * diffusion * t_end) * z, atol=1e-3)


def test_a_porous_front_advances_into_dry_ground():
    """Barenblatt's solution of u' = ∇·(2u∇u)."""
    ops = rl.Operators(rl.Surface(plate(36)[0] * 2 - [1, 1, 0]))
    squares = (ops.surface.points**2).sum(axis=1)

    def mound(t):
        return np.maximum(0.03 - squares / 16 / t**0.5, 0) / t**0.5

    result = rl.solve(
        rl.Equation(ops, lambda t, x, u: div(2 * u * grad(u))), {"u": mound(0.1)}, 1.0, t_start=0.1, rtol=1e-3
    )
    assert relative(result.fields["u"], mound(1.0)) < 0.02
    assert abs(result.summary["mass_drift"]["u"]) < 1e-5


def test_plain_python_and_numpy_work(sphere):
    def rates(t, x, u):
        flux = grad(u) if t < 0.5 else np.where(x[:, :1] > 9, 0 * grad(u), np.eye(3) @ grad(u) * np.exp(np.log(2.0)))
        flux += 0 * x
        return div(flux) + (np.linalg.norm(grad(x[:, 2]), axis=1) ** 2 + x[:, 2] ** 2 - 1)

    z = sphere.surface.points[:, 2]
    assert np.allclose(rl.solve(rl.Equation(sphere, rates), {"u": z}, 1.0).fields["u"], np.exp(-3) * z, atol=1e-4)


@pytest.mark.parametrize("across", [False, True])
def test_a_cardiac_front_has_its_exact_speed(across):
    """Four nodes across a front that is 3.6 √D wide."""
    speed, step = 1.0866 * (0.15 if across else 0.55) ** 0.5, 0.9 * (0.15 if across else 0.55) ** 0.5
    ops = rl.Operators(rl.Surface(step * np.mgrid[:70, :14, :1].reshape(3, -1).T))
    x = ops.surface.points[:, 0] / step
    tensor = rl.fibres(np.tile([not across, across, 0], (len(x), 1)), 0.55, 0.15)
    problem = rl.Equation(ops, lambda t, x, v: div(tensor @ grad(v)) + v**2 * (1 - v) / 0.3 - v / 6)
    times = rl.solve(problem, {"v": 1.0 * (x < 6)}, 45 * step / speed, arrival={"v": 0.5}, rtol=1e-4).arrival["v"]
    middle = (x > 20) & (x < 40)
    assert step / np.polyfit(x[middle], times[middle], 1)[0] == pytest.approx(speed, rel=0.01)
    assert np.isnan(times[x > 65]).all()


def test_probes_and_arrival_survive_a_resume(sphere, tmp_path):
    z, points = sphere.surface.points[:, 2], fibonacci(5)
    problem, notes = (
        rl.Equation(sphere, lambda t, x, u: lap(u) + 3 * u),
        {"probes": 1.01 * points, "arrival": {"u": 1.0}},
    )
    for t_end in (0.7, 2.0):
        result = rl.solve(problem, {"u": z}, t_end, output=tmp_path, resume=True, **notes)
    for noted in (result, rl.load(tmp_path)):
        assert np.allclose(noted.probes["u"], np.exp(noted.probes["t"])[:, None] * points[:, 2], atol=1e-3)
        assert (noted.probes["t"][[0, -1]] == [0, 2]).all() and (np.diff(noted.probes["t"]) > 0).all()
    with np.errstate(invalid="ignore"):
        assert np.allclose(result.arrival["u"], np.where(z > np.exp(-2), -np.log(z), np.nan), atol=1e-4, equal_nan=True)
    assert np.array_equal(rl.load(tmp_path).arrival["u"], sphere.surface.gather(result.arrival["u"]), equal_nan=True)
    with pytest.raises(rl.InputError, match="equation of 'u' differs"):
        rl.solve(
            rl.Equation(sphere, lambda t, x, u: 1.01 * lap(u) + 3 * u),
            {"u": z},
            3.0,
            output=tmp_path,
            resume=True,
            **notes,
        )


def test_interpolation_converges():
    sizes, errors, points = [1350, 5400], [], rl.shapes.torus(700).points @ [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]
    for n in sizes:
        ops = rl.Operators(rl.shapes.torus(n))
        errors.append(abs(ops.interpolate(exact(ops.surface.points), points) - exact(points)).max())
    assert order(errors, sizes) > 4.5
    assert errors[-1] < 1e-5
    with pytest.raises(rl.InputError, match="far from the surface"):
        ops.interpolate(ops.surface.points, 1000 * points)


def test_steady_states_that_newton_alone_misses_or_that_keep_a_mass(sphere):
    z = sphere.surface.points[:, 2]
    flat = rl.solve_steady(
        rl.Equation(sphere, lambda t, x, u: 1e-3 * lap(u) + np.exp(-u * u) - 0.5 * (u > 0)), {"u": -2.5}
    )
    assert np.allclose(flat.fields["u"], np.log(2) ** 0.5) and flat.summary["pseudo_steps"] > 0
    drifted = rl.solve_steady(rl.Equation(sphere, lambda t, x, u: div(grad(u) - u * grad(z))), {"u": 1}).fields["u"]
    assert np.allclose(drifted, np.exp(z) / np.sinh(1), atol=1e-3)
    assert np.allclose(
        matrix(sphere.laplacian)
        @ rl.solve_steady(rl.Equation(sphere, lambda t, x, u: lap(u) + z), {"u": 0}).fields["u"],
        -z,
    )
    with pytest.raises(rl.SolverError, match="no steady state"):
        rl.solve_steady(rl.Equation(sphere, lambda t, x, u: lap(u) + 1), {"u": 0})


@pytest.mark.parametrize(
    ("rates", "boundary", "message"),
    [
        (lambda t, x, u: grad(u), None, "is a vector"),
        (lambda t, x, u: div(u), None, "must be a vector.*is a scalar"),
        (lambda t, x, u: lap(grad(u)), None, "rate of 'u' is a vector"),
        (lambda t, x, u: lap(grad(grad(u))), None, "lap needs a scalar.*got a tensor"),
        (lambda t, x, u: lap(u) + grad(u), None, "must be a vector"),
        (lambda t, x, u: (u, u), None, "one array for each"),
        (lambda t, x, v: v, None, r"exactly the fields \['v'\]"),
        (lambda t, x, u: -lap(u), None, "backward"),
        (lambda t, x, u: div(x[:, 0] * grad(u)), None, "backward"),
        (lambda t, x, u: lap(u) + lap(lap(u)), None, "backward"),
        (lambda t, x, u: div(np.diag([1, -1, 1]) @ grad(u)), None, "backward"),
        (lambda t, x, u: lap(u), {"u": [rl.Flux(1, lambda x: x[:, 2] > 0.5)]}, "on no nodes"),
        (lambda t, x, u: lap(u), {"u": [rl.Flux(1), rl.Dirichlet(0, lambda x: x[:, 0] > 0)]}, "two conditions"),
        (lambda t, x, u: lap(u), {"v": [rl.Flux(1)]}, r"boundary names \['v'\]"),
    ],
)
def test_mistakes_are_named_before_the_first_step(rates, boundary, message):
    with pytest.raises(rl.InputError, match=message):
        problem = rl.Equation(rl.Operators(rl.shapes.hemisphere(150), 2), rates, boundary=boundary)
        rl.solve(problem, {"u": 1}, 1.0, monitor=lambda t, fields: pytest.fail("it began"))
