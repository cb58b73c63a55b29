"""What is inferred about a function may change how long a run takes, and never the answer."""

import numpy as np
import pytest
from generated.programs import Program
from generated.spectral import Meridian
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from support import ROOT, launch, plate

import rbfloi_par as rl
from rbfloi_par import div, dot, grad, integral, lap
from rbfloi_par.operators.surface_ladder import SurfaceLadder

STEPPING = [{}, {"dt": 0.01}, {"scheme": "bdf4"}, {"scheme": "sbdf3", "dt": 0.002}, {"scheme": "rkc", "dt": 0.002}]


def amplitude(values, mode):
    return values @ mode / (mode @ mode)


@pytest.fixture
def z(sphere):
    return sphere.surface.points[:, 2]


def test_the_judge_has_the_exact_decay_of_a_harmonic():
    line = Meridian(2.0)
    start = 1 + 3 * line.z**2 - 1
    (end,) = line.solve(lambda t, x, u: [line.lap(u)], start[None], [0, 0.5])
    assert np.allclose(end, 1 + np.exp(-0.75) * (start - 1), atol=1e-7)


@pytest.mark.parametrize("seed", [23, 0, 10, 11, 14, 17, 19, 21, 24, 28])
def test_generated_programs_agree_with_a_spectral_solver(seed):
    assert Program(seed).error(600)[0] < 3e-4


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_jacobian_is_exact_to_second_order(ranks):
    assert launch(ranks, ROOT / "tests" / "jobs" / "taylor.py").count("second order") == ranks


@pytest.mark.parametrize("motion", [None, lambda t, x: [0.0, 0.0, 1.0]])
def test_the_function_sees_only_true_states_and_results(sphere, z, tmp_path, motion):
    def rates(t, x, u):
        seen.append((integral(1) / (4 * np.pi), integral(u) / integral(1) - 1, abs(lap(u) + 2 * (u - 2)).max() + 1))
        return lap(u) + 0 * t

    seen = []
    rl.solve(rl.Equation(sphere, rates, motion=motion), {"u": 2 + 0.01 * z}, 0.5, output=tmp_path)
    areas, means, residuals = np.transpose(seen)
    assert abs(areas - 1).max() < 1e-3 and abs(means - 1).max() < 1e-2 and residuals.max() < 3


def test_means_and_shares_of_a_total(sphere, z):
    centred = rl.Equation(sphere, lambda t, x, u: lap(u) + z**2 - integral(z**2) / integral(1))
    assert sphere.integrate(rl.solve(centred, {"u": 1}, 1).fields["u"]) == pytest.approx(sphere.integrate(1), rel=1e-9)
    shared = rl.Equation(sphere, lambda t, x, u: lap(u) + 1 / integral(u))
    assert np.allclose(rl.solve(shared, {"u": 1}, 1).fields["u"], (1 + 0.5 / np.pi) ** 0.5)


@pytest.mark.parametrize("shift", [0, 0.5, 0.91, 0.99])
def test_a_coefficient_that_changes_sign_is_used_as_given(sphere, z, shift):
    exact = 1 - z * z - 2 * z * (z + shift)
    fixed = rl.Equation(sphere, lambda t, x, u: div((z + shift) * grad(z)))
    assert np.allclose(rl.solve(fixed, {"u": 0}, 1).fields["u"], exact, atol=1e-6)
    if shift < 0.95:
        following = rl.Equation(sphere, lambda t, x, u: div(u * grad(z)))
        assert np.allclose(following.evaluate(0, {"u": z + shift})["u"], exact, atol=1e-3)


def test_a_pulse_behind_a_test_of_the_state(sphere):
    problem = rl.Equation(sphere, lambda t, x, u: lap(u) + (100 * (0.6 < t < 0.61) if integral(u) > 0 else 0))
    assert np.allclose(rl.solve(problem, {"u": 1}, 1).fields["u"], 2)


@pytest.mark.parametrize("scheme", [None, "semi-lagrangian"])
def test_a_monitor_steers_a_velocity(sphere, z, scheme):
    def monitor(t, fields):
        if t >= 0.5 and not stopped:
            stopped.append(t)

    stopped = []
    flow = rl.Advection(sphere, lambda t, x: (not stopped) * np.cross([1.0, 0, 0], x))
    c = rl.solve(flow, {"c": z}, 2, scheme=scheme, monitor=monitor).fields["c"]
    assert amplitude(c, z) == pytest.approx(np.cos(stopped[0]), abs=1e-4)


@pytest.mark.parametrize("stepping", STEPPING, ids=str)
@pytest.mark.parametrize("cause", ["window", "bump", "state", "monitor"])
def test_diffusion_that_sets_in_later(sphere, z, cause, stepping):
    """`clock` is the integral of the diffusivity, so a harmonic decays as exp(−2 clock)."""

    def rates(t, x, u, clock, age):
        diffusivity = {
            "window": lambda: 5 if 0.15 < t < 0.3 else 0.01,
            "bump": lambda: 0.01 + 5 * np.exp(-(((t - 0.6) / 0.07) ** 2)),
            "state": lambda: 0.01 + 5 * np.exp(-(((integral(age) / integral(1) - 0.6) / 0.07) ** 2)),
            "monitor": lambda: dial[0],
        }[cause]()
        return diffusivity * lap(u), diffusivity, 1

    def monitor(t, fields):
        dial[0] = 2.0 if t > 0.3 else 0.0

    dial, initial = [0.0], {"u": z + 1e-6 * sphere.surface.random(), "clock": 0, "age": 0}
    fields = rl.solve(rl.Equation(sphere, rates), initial, 1, monitor=monitor, max_step=0.05, **stepping).fields
    assert fields["clock"].min() > 0.6
    assert np.allclose(fields["u"], np.exp(-2 * fields["clock"]) * z, atol=2e-4)


def test_diffusion_that_turns_backward_stops_the_run(sphere, z):
    with pytest.raises(rl.SolverError, match=r"t = 0\.5.*backward"):
        rl.solve(rl.Equation(sphere, lambda t, x, u: (1 if t < 0.5 else -1) * lap(u)), {"u": z}, 1, 0.05)


def test_a_wave_that_sets_in_later(sphere, z):
    problem = rl.Equation(sphere, lambda t, x, u, v: (v, (t > 1) * 2 * lap(u)))
    result = rl.solve(problem, {"u": z, "v": 0}, 21.0, rtol=1e-6)
    assert "waves" in result.summary["degree_shares"] and np.allclose(result.fields["u"], np.cos(40) * z, atol=1e-3)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_any_flux_that_follows_the_gradient_is_diffusion(sphere, dt):
    """Along the circles of latitude, under which x decays as exp(−t)."""
    x, along = sphere.surface.points[:, 0], np.cross([0, 0, 1.0], sphere.surface.points)
    problem = rl.Equation(sphere, lambda t, _, u: div(along * dot(along, grad(u))[:, None]))
    u = rl.solve(problem, {"u": x + 1e-4 * sphere.surface.random()}, 2, dt).fields["u"]
    assert np.allclose(u, np.exp(-2) * x, atol=5e-5)
    with pytest.raises(rl.InputError, match="backward"):
        rl.solve(rl.Equation(sphere, lambda t, _, u: -div(along * dot(along, grad(u)))), {"u": x}, 1, dt)


@pytest.mark.parametrize("follows", ["field", "time", "switch"])
def test_a_scar_holds_whatever_its_coefficient_follows(follows):
    ops = rl.Operators(rl.Surface(plate(30)[0]))
    x = ops.surface.points[:, 0]
    alive = 1.0 * (abs(x - 0.5) > 0.03)

    def rates(t, _, u):
        return div(
            {"field": alive * (1 + u**2), "time": alive * (1 + t * x), "switch": alive * (t > 0.1)}[follows] * grad(u)
        )

    u = rl.solve(rl.Equation(ops, rates), {"u": x * (x < 0.4)}, 2.0).fields["u"]
    assert abs(u[x > 0.55]).max() < 3e-4 and np.ptp(u[x < 0.45]) < 1e-5


@pytest.mark.parametrize(
    ("flux", "assemblies"),
    [
        (lambda x, u: grad(u) / (1 + dot(grad(u), grad(u))) ** 0.5, 0),
        (lambda x, u: rl.fibres(grad(u + x[:, 0]), 0.5, 1) @ grad(u), 0),
        (lambda x, u: (1 + u**2) * (rl.fibres(np.cross([0, 0, 1], x), 2 - x[:, 2] ** 2, 1) @ grad(u)), 1),
        (lambda x, u: (2 + x[:, 0]) * grad(u), 1),
    ],
)
def test_coefficients_are_assembled_at_most_once(monkeypatch, flux, assemblies):
    ops, calls, assemble = rl.Operators(rl.shapes.sphere(400)), [], SurfaceLadder.assemble
    _ = ops.laplacian, ops.gradient
    monkeypatch.setattr(SurfaceLadder, "assemble", lambda *arguments: calls.append(1) or assemble(*arguments))
    problem = rl.Equation(ops, lambda t, x, u: (1 + t) * div(flux(x, u)))
    for _ in range(2):
        result = rl.solve(problem, {"u": lambda x: 0.5 * x[:, 2]}, 0.2)
    assert len(calls) == assemblies and 0 < result.fields["u"].max() < 0.4


@pytest.mark.parametrize(
    "stepping", [{}, {"rtol": 1e-3, "max_step": 0.1}, {"dt": 0.02}, {"scheme": "sbdf2", "dt": 0.005}], ids=str
)
@pytest.mark.parametrize("onset", [-1, 0.3])
def test_stiff_reactions_are_noticed(sphere, z, onset, stepping):
    """A fast exchange ties v to u, so that both diffuse at half the rate."""

    def rates(t, x, u, v, age):
        exchange = 1e6 * (u - v) * (1 + np.tanh(300 * (age - onset))) / 2
        return (1 + np.tanh(20 * (age - 0.6))) * lap(u) - exchange, exchange, 1

    initial = {"u": 2 + z, "v": 2 + z, "age": 0}
    free, hinted = (rl.solve(rl.Equation(sphere, rates, stiff=s), initial, 1, **stepping) for s in (False, True))
    assert np.allclose(free.fields["v"], 2 + np.exp(-0.8) * z, atol=stepping.get("rtol", 2e-4))
    assert free.summary["steps"] < 2 * hinted.summary["steps"] + 60


def test_a_stiff_pool_is_noticed(sphere, z):
    problem = rl.Equation(sphere, lambda t, x, u: lap(u) + 1e5 * (np.cos(t) - integral(u) / integral(1)))
    result = rl.solve(problem, {"u": 1 + z}, 1.0)
    assert np.allclose(result.fields["u"], np.cos(1) + np.exp(-2) * z, atol=1e-4) and result.summary["steps"] < 100


@pytest.mark.parametrize("stepping", [{}, {"dt": 0.02}, {"scheme": "sbdf2", "dt": 0.005}], ids=str)
def test_a_reaction_that_ignites_within_a_step(sphere, stepping):
    problem = rl.Equation(sphere, lambda t, x, u: lap(u) + (1 - u) * np.exp(14 * u))
    assert np.allclose(rl.solve(problem, {"u": 0}, 1.0, **stepping).fields["u"], 1)


def test_robertsons_kinetics_over_eight_decades():
    def kinetics(t, x, a, b, c):
        return 1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b

    exact = solve_ivp(lambda t, y: kinetics(t, None, *y), (0, 1e5), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-20).y[:, -1]
    problem = rl.Equation(rl.Operators(rl.shapes.sphere(100)), kinetics)
    named, default = (rl.solve(problem, {"a": 1, "b": 0, "c": 0}, 1e5, scheme=scheme) for scheme in ("arkimex", None))
    for result in (named, default):
        assert np.allclose(np.transpose(list(result.fields.values())), exact, rtol=1e-4, atol=0)
        assert result.summary["rejected_steps"] < 20
    assert named.summary["steps"] < 200
    assert default.summary["steps"] < 500 and default.summary["newton_steps"] < named.summary["newton_steps"]


def test_mild_reactions_need_no_iteration(sphere, z):
    problem = rl.Equation(sphere, lambda t, x, u: 0.1 * lap(u) + u * (1 - u))
    for scheme in ("arkimex", "sbdf4"):
        summary = rl.solve(problem, {"u": z**2}, 2.0, scheme=scheme).summary
        assert summary["newton_steps"] == 0 < summary["linear_solves"]


@pytest.mark.parametrize("scheme", ["arkimex", "sbdf2"])
def test_a_fixed_step_far_too_long_for_a_reaction_is_taken_in_parts(sphere, capsys, scheme):
    problem = rl.ReactionDiffusion(sphere, {"u": 0.1}, lambda t, x, u: -1e5 * u**3)
    u = rl.solve(problem, {"u": 1 + sphere.surface.random() / 2}, 1.0, 0.1, scheme).fields["u"]
    assert abs(u - 2e5**-0.5).max() < 5e-4 and "taken in parts" in capsys.readouterr().err


def test_a_long_fixed_step_does_not_settle_on_a_false_root(sphere, z):
    """A stage of this equation also has a negative solution, from which u blows up."""
    problem = rl.Equation(sphere, lambda t, x, u: 0.1 * lap(u**2) + 3e3 * u * (1 + 0.25 * z - u))
    u = rl.solve(problem, {"u": 1 - 0.25 * z}, 0.1, 0.01).fields["u"]
    assert np.allclose(u, 1 + 0.25 * z, atol=1e-3)


def test_nor_do_a_few_nodes_of_it(sphere, z):
    """They hardly show in the mean square of the error, and would stay at the unstable state u = 0."""
    problem = rl.Equation(sphere, lambda t, x, u: 1e-3 * lap(u**2) + 3e3 * u * (1 - u))
    assert np.allclose(rl.solve(problem, {"u": 1 - 0.65 * np.exp(40 * (z - 1))}, 0.05, 0.01).fields["u"], 1, atol=1e-3)


def test_a_fixed_step_is_not_cut_for_what_decays_within_it(sphere, z):
    problem = rl.Equation(sphere, lambda t, x, u: lap(u) + 1e5 * (1 - u), stiff=True)
    result = rl.solve(problem, {"u": 3 * z}, 1.0, 0.1)
    assert result.summary["steps"] == 10 and np.allclose(result.fields["u"], 1)


@pytest.mark.parametrize("stepping", [{}, {"dt": 0.01}, {"scheme": "rk4"}, {"scheme": "bdf2"}, {"rtol": 1e-3}], ids=str)
def test_a_nan_names_its_field_and_time(sphere, z, stepping):
    def rates(t, x, calm, u):
        return -calm, 0.1 * lap(u) + u**1.5 / (1 + u**1.5) - u

    with pytest.raises(rl.SolverError, match=r"rate of 'u' is NaN or infinite at t = "):
        rl.solve(rl.Equation(sphere, rates), {"calm": 1, "u": 1.0 * (z > 0.8)}, 1, **stepping)


def test_a_table_is_not_read_beyond_the_fields_range(sphere, z, tmp_path):
    table = interp1d([0, 1], [0, 1])
    problem = rl.Equation(sphere, lambda t, x, u, w: (0 * u, -table(u) * w), stiff=True)
    w = rl.solve(problem, {"u": 1.0 * (z > 0), "w": 1}, 1, output=tmp_path).fields["w"]
    assert np.allclose(w, np.exp(-1.0 * (z > 0)), atol=1e-5)


def test_a_state_on_a_threshold_does_not_stall(sphere):
    problem = rl.Equation(sphere, lambda t, x, u: lap(u) + 1 + (u > 0), stiff=True)
    assert np.allclose(rl.solve(problem, {"u": 0}, 1.0).fields["u"], 2, atol=1e-4)


def test_a_scarce_field_that_starts_from_nothing_has_its_own_tolerance(sphere):
    def chain(t, x, plenty, scarce, scarcer):
        return 0 * plenty, 1e-12 * plenty * np.cos(30e12 * scarcer) - scarce, 1e12 * scarce**2

    exact = solve_ivp(lambda t, y: chain(t, None, *y), (0, 3), [1, 0, 0], rtol=1e-10, atol=1e-25).y[:, -1]
    fields = rl.solve(rl.Equation(sphere, chain), {"plenty": 1, "scarce": 0, "scarcer": 0}, 3).fields
    assert np.allclose([fields["scarce"][0], fields["scarcer"][0]], exact[1:], rtol=3e-4, atol=0)


def test_arguments_may_be_changed_in_place(sphere, z):
    def rates(t, x, u):
        rate = lap(u)
        flux = grad(u)
        x -= x
        u[u > 0] *= 2
        u[:] = 0
        column = flux[:, 0]
        column *= 2
        flux[:, 1:] *= 2
        return rate + div(flux)

    assert np.allclose(rl.solve(rl.Equation(sphere, rates), {"u": z}, 0.2).fields["u"], np.exp(-1.2) * z, atol=1e-4)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda t, x, u: lap(u + 1j * u).real, "lap must be real, not complex"),
        (lambda t, x, u: div(1j * grad(u)), "coefficient must be real"),
        (lambda t, x, u: div(1j * x), "div must be real"),
        (lambda t, x, u: div(1j * np.eye(3) @ grad(u)), "tensor must be real"),
        (lambda t, x, u: integral(1j), "integral must be real"),
        (lambda t, x, u: lap(np.ma.masked_less(np.asarray(u), 0)), "not finite.*'u'"),
        (lambda t, x, u: np.ma.log(np.asarray(u)), "not finite.*'u'"),
        (lambda t, x, u: lap(u) + np.random.normal(size=len(u)), "random numbers"),
        (lambda t, x, u: lap(u) + (t > 0.5) * np.random.normal(size=len(u)), "random numbers"),
    ],
)
def test_what_cannot_be_used_as_given_is_refused(sphere, z, rates, message):
    for seed in range(4 if "random" in message else 1):
        np.random.seed(seed)
        with pytest.raises(rl.InputError, match=message):
            rl.solve(rl.Equation(sphere, rates), {"u": z}, 1.0, 0.01)


def test_masked_data_is_refused(sphere, z):
    with pytest.raises(rl.InputError, match="masked"):
        rl.solve(rl.Equation(sphere, lambda t, x, u: lap(u)), {"u": np.ma.masked_less(z, 0)}, 1.0)


@pytest.mark.parametrize("where", ["reaction", "monitor"])
def test_noise_under_a_fixed_step(sphere, where):
    def draw(*_):
        noise[:] = random.normal(size=len(noise))
        return noise

    random, noise = np.random.default_rng(0), np.zeros(sphere.surface.size)
    problem, monitor = rl.Equation(sphere, lambda t, x, u: 0.1 * lap(u) - u + noise), draw
    if where == "reaction":
        problem, monitor = rl.ReactionDiffusion(sphere, {"u": 0.1}, lambda t, x, u: draw() - u), None
    u = rl.solve(problem, {"u": 1}, 1, 0.01, monitor=monitor).fields["u"]
    assert u.mean() == pytest.approx(np.exp(-1), abs=0.01) and 1e-3 < u.std() < 0.05


def test_evaluate_gives_the_rates_that_the_solvers_see(sphere, z):
    problem = rl.Equation(sphere, lambda t, x, u, c: (t * lap(u) + c, div((2 + z) * grad(c)) - u), algebraic=["c"])
    given = {"c": z.copy(), "u": z**2}
    rates = problem.evaluate(3.0, given)
    assert np.allclose(rates["u"], 3 * (2 - 6 * z**2) + z) and np.array_equal(given["c"], z)
    assert np.allclose(rates["c"], 1 - 4 * z - 4 * z**2, atol=1e-4)
    cap = rl.Operators(rl.shapes.hemisphere(400))
    heated = rl.Equation(cap, lambda t, x, u: lap(u) - u, boundary={"u": rl.Flux(1)})
    assert cap.integrate(heated.evaluate(0, {"u": 0})["u"]) == pytest.approx(2 * np.pi, rel=1e-3)
    assert abs(heated.evaluate(0, rl.solve_steady(heated, {"u": 0}).fields)["u"]).max() < 1e-8
    with pytest.raises(rl.InputError, match="exactly the fields"):
        problem.evaluate(0, {"u": z})


@pytest.mark.parametrize("stepping", [{"max_step": 0.01}, {"dt": 0.01}, {"scheme": "bdf1", "dt": 0.01}], ids=str)
def test_a_jacobian_that_was_far_stiffer_does_not_freeze_a_field(sphere, stepping):
    """u is clamped at 1, and then drifts slowly."""
    problem = rl.Equation(sphere, lambda t, x, u: 1e-2 if t > 0.3 else 1e12 * (1 - u) + 1e-2, stiff=True)
    assert np.allclose(rl.solve(problem, {"u": 1}, 1, stops=[0.3], **stepping).fields["u"], 1.007, rtol=0, atol=1e-6)
