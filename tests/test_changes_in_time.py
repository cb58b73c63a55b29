"""Pulses, switches and faint seeds: what error control does not see by itself."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from support import matrix

import rbfloi_par as rl


@pytest.fixture(scope="module")
def cap():
    return rl.Operators(rl.shapes.hemisphere(120), 2)


def random_course(random, kind):
    """A function of t in [0, 1] with unit integral of its modulus, or unit height; and the times of its features."""
    start, length = random.uniform(0.1, 0.9), 10 ** random.uniform(-3, -1.5)
    return (
        {
            "pulse": lambda t: float(start <= t < start + length),
            "bump": lambda t: np.exp(-((4 * (t - start) / length - 2) ** 2)),
            "switch": lambda t: length * (t > start),
            "burst": lambda t: np.sin(2 * np.pi * (t - start) / length) ** 2 * (start < t < start + 2 * length) / 2,
        }[kind],
        [start - length, start, start + length, start + 2 * length],
        length,
    )


def reference(rate, state, times):
    for span in zip([0, *times], [*times, 1], strict=True):
        inner = lambda t, u, span=span: rate(np.clip(t, span[0] + 1e-13, span[1] - 1e-13), u)  # noqa: E731
        state = solve_ivp(inner, span, state, rtol=1e-9, atol=1e-12, max_step=(span[1] - span[0]) / 8).y[:, -1]
    return state


@pytest.mark.parametrize("scheme", ["arkimex", "rk4", "bdf2", "bdf4", "sbdf3", None])
@pytest.mark.parametrize("place", ["reaction", "forcing", "boundary", "velocity", "rates"])
def test_random_events_are_found_with_no_hint(cap, place, scheme):
    random = np.random.default_rng(list(f"{place} {scheme}".encode()))
    x, rim, laplacian = cap.surface.points, cap.surface.boundary, 0.05 * matrix(cap.laplacian)
    slopes, swirl = (
        [matrix(part) for part in rl.Operators(cap.surface, 2, overlap=1.0).gradient],
        np.cross([0, 0, 1], x),
    )
    for kind in random.permutation(["pulse", "bump", "switch", "burst"])[:2]:
        course, times, length = random_course(random, kind)
        node, start = (np.arange(len(x)) == random.integers(len(x))) / length, 1 + x[:, 0]
        settings, rate = {
            "reaction": (
                {"reaction": lambda t, x, u: course(t) * node * (3 - u)},
                lambda t, u: course(t) * node * (3 - u),
            ),
            "forcing": ({"forcing": {"u": lambda t, x: course(t) * node}}, lambda t, u: course(t) * node),
            "boundary": (
                {"dirichlet": {"u": lambda t, x: course(t) / length}},
                lambda t, u: laplacian @ (rim * (course(t) / length - u)),
            ),
            "velocity": (
                {"velocity": lambda t, x: course(t) / length / 5 * swirl, "hyperviscosity": 0},
                lambda t, u: -course(t) / length / 5 * sum(g @ (v * u) for g, v in zip(slopes, swirl.T, strict=True)),
            ),
        }["reaction" if place == "rates" else place]
        problem = rl.ReactionDiffusion(cap, {"u": 0.05}, **settings)
        if place == "rates":
            problem = rl.Equation(cap, lambda t, x, u: 0.05 * rl.lap(u) + rate(t, u))
        free = ~rim if place == "boundary" else np.ones(len(x), bool)
        exact, quiet = (reference(lambda t, u: laplacian @ u + on * rate(t, u), start, times) for on in (1, 0))
        found = rl.solve(problem, {"u": start}, 1.0, scheme=scheme, rtol=1e-6).fields["u"]
        assert abs(found - exact)[free].max() < 5e-3 * abs(exact - quiet)[free].max(), (kind, times)


@pytest.mark.parametrize(
    ("scheme", "dt"), [(None, None), ("bdf3", None), ("arkimex", 0.4), ("sbdf4", 0.4), ("rk4", 0.4)]
)
@pytest.mark.parametrize("height", [1e-12, 1e9])
def test_a_pulse_into_nothing_has_no_units(sphere, scheme, dt, height):
    problem = rl.ReactionDiffusion(sphere, {"u": 0.0}, forcing={"u": lambda t, x: height * (t % 3.3 > 3.29)})
    assert np.allclose(rl.solve(problem, {"u": 0}, 10.0, dt, scheme).fields["u"], 0.03 * height, rtol=1e-4, atol=0)


def test_a_fixed_step_that_cannot_follow_says_so(sphere, capsys):
    problem = rl.ReactionDiffusion(sphere, {"u": 1.0}, forcing={"u": lambda t, x: np.exp(-(((t - 5.2) / 0.02) ** 2))})
    rl.solve(problem, {"u": 1}, 10.0, 1.0)
    assert "faster than dt" in capsys.readouterr().err


def test_pure_transport_follows_a_flow_that_starts_late_and_oscillates(sphere):
    x, y, _ = sphere.surface.points.T
    flow = rl.Advection(sphere, lambda t, p: (t > 4) * 0.2 * np.cos(9 * t) * np.cross([0, 0, 1.0], p))
    angle = 0.2 / 9 * (np.sin(90) - np.sin(36))
    assert np.allclose(rl.solve(flow, {"c": x}, 10.0).fields["c"], x * np.cos(angle) + y * np.sin(angle), atol=3e-5)


def test_a_function_that_ignores_the_time_is_not_scanned(sphere):
    calls = []

    def decay(t, x, u):
        calls.append(1)
        return -u

    for reaction in (decay, lambda t, x, u: decay(t, x, u)):
        calls.clear()
        steps = rl.solve(rl.ReactionDiffusion(sphere, {"u": 1.0}, reaction), {"u": 1}, 1.0).summary["steps"]
        assert len(calls) < 8 * steps + 15


def test_start_stops_and_longest_step(sphere, tmp_path):
    seen, instant = [], lambda t, x: 1e6 * (-1 <= t < -1 + 1e-6)
    problem = rl.ReactionDiffusion(sphere, {"u": 1.0}, forcing={"u": instant})
    settings = {"t_start": -3, "stops": [-1, -1 + 1e-6, 7], "max_step": 0.25, "output": tmp_path, "save_every": 2}
    result = rl.solve(problem, {"u": 0}, 2.0, monitor=lambda t, fields: seen.append(t), **settings)
    assert np.allclose(result.fields["u"], 1, atol=1e-6)
    assert seen[0] == -3 and -1 in seen and np.diff(seen).max() <= 0.25 + 1e-12
    assert rl.load(tmp_path).times == [-3, -1, 1, 2]


@pytest.mark.parametrize(("scheme", "order"), [("arkimex", 4), ("bdf4", 4), ("sbdf2", 2)])
def test_boundary_values_keep_the_order_and_are_read_within_the_run(cap, scheme, order):
    def rim(t, x):
        assert 0 <= t <= 1
        return np.sin(5 * t) ** 3 * (1 + x[:, 0])

    problem = rl.ReactionDiffusion(cap, {"u": 1.0}, dirichlet={"u": rim})
    exact = rl.solve(problem, {"u": 0}, 1.0, rtol=1e-10).fields["u"]
    coarse, fine = (abs(rl.solve(problem, {"u": 0}, 1.0, dt, scheme).fields["u"] - exact).max() for dt in (0.02, 0.01))
    assert np.log2(coarse / fine) > order - 0.3
    assert fine < (15 * 0.01) ** order / 5  # the fastest frequency is 15


def test_boundary_values_that_are_not_smooth(cap):
    table = interp1d([0, 0.3, 1], [0, 1, 0.5])
    for rim, last in ((lambda t, x: t**0.5, 1), (lambda t, x: table(t), 0.5)):
        result = rl.solve(rl.ReactionDiffusion(cap, {"u": 1.0}, dirichlet={"u": rim}), {"u": 0}, 1.0)
        assert result.summary["steps"] < 120
        assert np.all(result.fields["u"][cap.surface.boundary] == last)
        assert 0 < result.fields["u"].min() < result.fields["u"].max() <= 1


@pytest.mark.parametrize(
    ("scheme", "stiff"), [(None, False), ("arkimex", False), ("arkimex", True), ("bdf3", False), ("sbdf2", False)]
)
@pytest.mark.parametrize("seed", [1e-5, 1e-10])
def test_a_faint_seed_grows_on_a_state_that_drifts(sphere, scheme, stiff, seed):
    z = sphere.surface.points[:, 2]
    problem = rl.ReactionDiffusion(
        sphere, {"u": 0.5, "level": 0}, lambda t, x, u, level: (2 * (u - level) + 1, 1), stiff=stiff
    )
    u = rl.solve(problem, {"u": 1 + seed * z, "level": 1}, 6.0, scheme=scheme).fields["u"]
    assert sphere.integrate((u - 7) * z) / sphere.integrate(seed * np.exp(6) * z * z) == pytest.approx(1, abs=0.02)


def test_a_rejected_explicit_step_starts_from_its_own_slope(sphere):
    problem = rl.ReactionDiffusion(
        sphere, {"u": 0.0, "clock": 0.0}, lambda t, x, u, clock: (2 * clock * np.cos(clock**2), 1)
    )
    result = rl.solve(problem, {"u": 2, "clock": 0}, 8.0, scheme="rk4", rtol=1e-7)
    assert result.summary["rejected_steps"] > 0
    assert np.allclose(result.fields["u"], 2 + np.sin(64), atol=5e-6)


def test_monitors_keep_what_they_saw_and_fields_go_by_name(sphere):
    seen, problem = [], rl.ReactionDiffusion(sphere, {"v": 0.0, "u": 1.0}, lambda t, x, u, v: (-u, u))
    rl.solve(problem, {"u": 1, "v": 0}, 1.0, monitor=lambda t, fields: seen.append((t, fields["u"], fields["v"])))
    assert all(np.allclose([u, 1 - v], np.exp(-t), atol=1e-5) for t, u, v in seen)


@pytest.mark.parametrize(("reaction", "warned"), [(np.mean, True), (np.max, True), (np.min, True), (np.sin, False)])
def test_a_reaction_that_is_not_pointwise_is_announced(sphere, capsys, reaction, warned):
    rl.solve(rl.ReactionDiffusion(sphere, {"u": 1.0}, lambda t, x, u: reaction(u) - u), {"u": lambda x: x[:, 0]}, 0.01)
    assert ("not pointwise" in capsys.readouterr().err) == warned


@pytest.mark.parametrize("shift", [-2.0, -20.0, -42.0])
def test_a_resonance_is_refused_and_its_neighbourhood_is_not(sphere, shift):
    z = sphere.surface.points[:, 2]
    with pytest.raises(rl.InputError, match="resonance"):
        rl.solve_poisson(sphere, z, shift)
    assert np.allclose(rl.solve_poisson(sphere, z, 1.05 * shift), z / (2 + 1.05 * shift))
