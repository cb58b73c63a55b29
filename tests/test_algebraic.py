"""Fields without a time derivative, and steady states."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import fibonacci, script

import rbfloi_par as rl
from rbfloi_par import div, grad, integral, lap

STEPPING = [{}, {"dt": 0.02}, {"scheme": "bdf3"}, {"scheme": "sbdf3", "dt": 0.005}]


def instant_signal(t, x, u, c):
    return lap(u) - 14 * div(u * grad(c)), lap(c) + u - c


@pytest.mark.parametrize("stepping", STEPPING, ids=str)
@pytest.mark.parametrize("degree", [1, 3])
def test_keller_and_segels_growth_rates_survive_a_restart(sphere, tmp_path, degree, stepping):
    """With λ = l(l + 1), a harmonic grows at λ(χ / (1 + λ) − 1), and its signal is 1 / (1 + λ) of it."""
    mode, eigenvalue = sphere.surface.points[:, :degree].prod(axis=1), degree * (degree + 1)
    problem = rl.Equation(sphere, instant_signal, algebraic=["c"])
    for t_end in (0.2, 0.4):
        result = rl.solve(problem, {"u": 1 + 1e-6 * mode, "c": 0}, t_end, output=tmp_path, resume=True, **stepping)
    u, c = (
        sphere.integrate((values - 1) * mode) / sphere.integrate(1e-6 * mode**2) for values in result.fields.values()
    )
    assert np.log(u) / 0.4 == pytest.approx(eigenvalue * (14 / (1 + eigenvalue) - 1), rel=1e-3)
    assert c / u == pytest.approx(1 / (1 + eigenvalue), rel=1e-4)
    assert np.allclose(rl.load(tmp_path, 0).fields["c"], 1, atol=1e-6)
    with pytest.raises(rl.InputError, match="algebraic was"):
        rl.solve(rl.Equation(sphere, instant_signal), {"u": 1, "c": 1}, 1, output=tmp_path, resume=True, **stepping)


def test_algebraic_fields_resume_on_other_ranks(tmp_path):
    source = """
        import sys
        rates = lambda t, x, u, c: (rl.lap(u) - 5 * rl.div(u * rl.grad(c)), rl.lap(c) + u - c)
        problem = rl.Equation(rl.Operators(rl.shapes.sphere(300)), rates, algebraic=["c"])
        initial = {"u": lambda x: 1 + 0.3 * x[:, 2], "c": 0}
        rl.solve(problem, initial, float(sys.argv[2]), 0.02, "bdf3", sys.argv[1], resume=True)
    """
    for ranks, folder, t_end in ((0, "whole", 0.4), (3, "pieces", 0.2), (0, "pieces", 0.4)):
        script(ranks, source, tmp_path / folder, t_end)
    whole, pieces = (rl.load(tmp_path / folder).fields for folder in ("whole", "pieces"))
    assert np.ptp(whole["u"]) > 0.9 and all(np.allclose(whole[name], pieces[name], rtol=0, atol=1e-8) for name in "uc")


@pytest.mark.parametrize("scheme", ["arkimex", "bdf2", "bdf4"])
def test_a_nonlinear_constraint_keeps_the_order(sphere, scheme):
    """w³ = u and u′ = −w give u^(2/3) = u₀^(2/3) − 2t/3."""
    start = 2 + sphere.surface.points[:, 2]
    problem = rl.Equation(sphere, lambda t, x, u, w: (-w, 1e-9 * (w**3 - u)), algebraic="w")
    results = [rl.solve(problem, {"u": start, "w": 5}, 1.2, dt, scheme).fields for dt in (0.1, 0.05)]
    coarse, fine = (abs(fields["w"] ** 2 - start ** (2 / 3) + 0.8).max() for fields in results)
    assert np.log2(coarse / fine) > (1.7 if scheme == "bdf2" else 3.2) and fine < 2e-3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("motion", [None, lambda t, x: [1.0, 0, 0]])
def test_a_potential_keeps_the_mean_of_its_guess(sphere, sign, motion):
    def rates(t, x, u, c):
        return lap(u) - 5 * div(u * grad(c)), sign * (lap(c) + u - integral(u) / integral(1))

    z = sphere.surface.points[:, 2]
    problem = rl.Equation(sphere, rates, algebraic=["c"], motion=motion)
    fields = rl.solve(problem, {"u": 1 + 1e-5 * z, "c": 7}, 1.0).fields
    assert np.allclose(fields["c"] - 7, 1e-5 * np.exp(3) * z / 2, atol=3e-7)


def test_cahn_and_hilliards_mixed_form(sphere):
    start = 0.3 * np.sin(3 * sphere.surface.points[:, 2] + 1)
    mixed = rl.Equation(sphere, lambda t, x, u, mu: (lap(mu), u**3 - u - 0.05 * lap(u) - mu), algebraic=["mu"])
    nested = rl.Equation(sphere, lambda t, x, u: lap(u**3 - u - 0.05 * lap(u)))
    u = rl.solve(mixed, {"u": start, "mu": 0}, 0.5).fields["u"]
    assert np.ptp(u) > 1.5 and np.allclose(u, rl.solve(nested, {"u": start}, 0.5).fields["u"], atol=1e-3)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_an_algebraic_field_follows_pulses_and_boundary_values(dt):
    ops = rl.Operators(rl.shapes.hemisphere(300))
    x = ops.surface.points[:, 0]

    def rates(t, _, total, c):
        return c, 1e-8 * (lap(c) + 2 * x * (0.33 < t < 0.34))

    held = {"c": rl.Dirichlet(lambda t, _: x * (0.33 < t < 0.34) + t)}
    result = rl.solve(rl.Equation(ops, rates, boundary=held, algebraic=["c"]), {"total": 0, "c": 0}, 1, dt)
    assert np.allclose(result.fields["total"], 0.5 + 0.01 * x, atol=1e-5) and np.allclose(result.fields["c"], 1)
    assert result.summary["steps"] < 50


@pytest.mark.parametrize(
    ("rates", "settings", "error", "message"),
    [
        (instant_signal, {"algebraic": ["signal"]}, rl.InputError, r"algebraic names \['signal'\]"),
        (instant_signal, {"algebraic": 3}, rl.InputError, "must list names"),
        (instant_signal, {"scheme": "rk4"}, rl.InputError, "need an implicit scheme"),
        (lambda t, x, u, c: (lap(u), lap(c) + u), {}, rl.InputError, "'c' has no solution"),
        (lambda t, x, u, c: (lap(u), c**2 + u), {}, rl.SolverError, r"\['c'\] could not be solved for"),
        (lambda t, x, u, c: (c, u - 2), {}, rl.SolverError, r"\['c'\] could not be solved for"),
    ],
)
def test_a_wrong_algebraic_equation_is_named(sphere, rates, settings, error, message):
    with pytest.raises(error, match=message):
        problem = rl.Equation(sphere, rates, algebraic=settings.get("algebraic", ["c"]))
        rl.solve(problem, {"u": 1, "c": 1}, 1.0, scheme=settings.get("scheme"))


def test_a_steady_state_keeps_a_weighted_mass(sphere):
    z = sphere.surface.points[:, 2]
    result = rl.solve_steady(rl.Equation(sphere, lambda t, x, u: lap(u) / (2 + z)), {"u": 1 + z})
    assert np.allclose(result.fields["u"], sphere.integrate((2 + z) * (1 + z)) / sphere.integrate(2 + z), rtol=1e-8)
    assert result.summary["pseudo_steps"] == 0


def test_a_steady_state_keeps_each_total_on_each_piece():
    ops = rl.Operators(rl.Surface(np.vstack([fibonacci(300), fibonacci(300) + 5])))
    total = np.where(ops.surface.points[:, 0] > 2, 3.0, 1.0)

    def rates(t, x, a, b, bound):
        binding = a * b - 1e6 * bound
        return lap(a) - binding, 0.1 * lap(b) - binding, 0.01 * lap(bound) + 1e-6 * binding

    result = rl.solve_steady(rl.Equation(ops, rates), {"a": total, "b": 2, "bound": 0})
    middle = (total + 3) / 2
    assert np.allclose(1e6 * result.fields["bound"], middle - np.sqrt(middle**2 - 2 * total), rtol=1e-7)
    assert result.summary["pseudo_steps"] == 0


def test_a_steady_state_keeps_what_is_not_linear(sphere):
    """u′ = Δu / u keeps the integral of u², and an epidemic keeps s + i − ln(s) / 3."""
    z = sphere.surface.points[:, 2]
    u = rl.solve_steady(rl.Equation(sphere, lambda t, x, u: lap(u) / u), {"u": 2 + z}).fields["u"]
    assert np.allclose(u, (4 + 1 / 3) ** 0.5, rtol=5e-5)
    epidemic = rl.Equation(sphere, lambda t, x, s, i: (lap(s) - 3 * s * i, lap(i) + 3 * s * i - i))
    spared = brentq(lambda s: s - np.log(s / 0.99) / 3 - 1, 1e-3, 0.3)
    assert np.allclose(rl.solve_steady(epidemic, {"s": 0.99, "i": 0.01}).fields["s"], spared, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("guess", [0, 5])
def test_each_field_settles_on_its_own_scale(sphere, unit, guess):
    problem = rl.Equation(sphere, lambda t, x, a, b: (lap(a) + unit * (1 - (a / unit) ** 3), lap(b) + 1 - b))
    fields = rl.solve_steady(problem, {"a": guess * unit, "b": 3}).fields
    assert np.allclose([fields["a"] / unit, fields["b"]], 1, rtol=1e-8)


@pytest.mark.parametrize(("nodes", "rate"), [(600, 1e-7), (600, 1e-3), (600, 1e7), (700, 1e-8), (2000, 1e-7)])
def test_a_slow_loss_is_no_conservation(nodes, rate):
    sphere = rl.Operators(rl.shapes.sphere(nodes))
    z = sphere.surface.points[:, 2]
    result = rl.solve_steady(rl.Equation(sphere, lambda t, x, u: lap(u) + rate * (3 + z - u)), {"u": 1 + z})
    assert np.allclose(result.fields["u"], 3 + z * rate / (2 + rate), rtol=1e-7) and not result.summary["pseudo_steps"]


def test_an_unstable_steady_state_is_found_from_nearby(sphere):
    z = sphere.surface.points[:, 2]
    result = rl.solve_steady(rl.Equation(sphere, lambda t, x, u: 0.1 * lap(u) + u - u**3), {"u": 0.1 + 0.05 * z})
    assert abs(result.fields["u"]).max() < 1e-10
