"""Nothing acts at a distance: a field that is zero far away stays zero there, and totals are still kept."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import script

import rbfloi_par as rl

HALF = 40  # of the rod's length, in radii. Its ends are 170 spacings apart
NOTHING = 1e-24  # far below round-off, which e^t would make visible by t = 30
STEPPING = [{}, {"scheme": "arkimex"}, {"scheme": "bdf2", "dt": 0.1}, {"scheme": "sbdf2", "dt": 0.1}]


def capsule(half, n):
    def level(x):
        return np.hypot(np.hypot(x[:, 0], x[:, 1]), np.maximum(abs(x[:, 2]) - half, 0)) - 1

    return rl.shapes.implicit(level, n, bounds=([-1.2, -1.2, -half - 1.2], [1.2, 1.2, half + 1.2]))


@pytest.fixture(scope="module")
def rod():
    return rl.Operators(capsule(HALF, 2500))


@pytest.fixture(scope="module")
def cytosol(rod):
    return rl.Interior(rod.surface)


def seed(x):
    return np.exp(-((x[:, 2] + HALF) ** 2) / 4) * (x[:, 2] < 12 - HALF)


def far_end(points, values):
    return abs(values[points[:, 2] > points[:, 2].max() - 5]).max()


def swirl(t, x):
    return np.cross([0, 0, 1], x)


def helix(x, pitch=1.0):
    return swirl(0, x) + np.outer(pitch + 0 * x[:, 0], [0.1, 0, 1])


SPREADING = {
    "plain": lambda t, x, u: rl.lap(u),
    "coefficient": lambda t, x, u: rl.div((1 + 0.3 * np.sin(x[:, 2])) * rl.grad(u)),
    "coefficient of the field": lambda t, x, u: rl.div((1 + u) * rl.grad(u)),
    "tensor": lambda t, x, u: rl.div(rl.fibres(helix(x), 1.5, 0.7) @ rl.grad(u)),
    "tensor that turns": lambda t, x, u: rl.div(rl.fibres(helix(x, 1 + u), 1.5, 0.7) @ rl.grad(u)),
    "slow flow": lambda t, x, u: rl.lap(u) - rl.div(u * swirl(t, x)),
    "damped flow": lambda t, x, u: -rl.div(u * (1 + 0.5 * x[:, 0]) * swirl(t, x)),
}


@pytest.mark.parametrize(
    ("kind", "stepping"),
    [(kind, way) for kind in SPREADING for way in (STEPPING[2:3] if kind == "damped flow" else STEPPING)],
    ids=str,
)
def test_an_operator_keeps_mass_and_leaves_the_far_end_at_zero(rod, kind, stepping):
    u = rl.solve(rl.Equation(rod, SPREADING[kind]), {"u": seed}, 0.3, **stepping).fields["u"]
    assert far_end(rod.surface.points, u) < NOTHING
    assert rod.integrate(u) == pytest.approx(rod.integrate(seed), rel=1e-12)


@pytest.mark.parametrize("scheme", ["rk4", "semi-lagrangian"])
@pytest.mark.parametrize("option", ["conserve_mass", "bounded"])
def test_advection_puts_mass_back_where_the_dye_is(rod, option, scheme):
    def dye(x):
        return 1.0 * (x[:, 2] < 6 - HALF) * (x[:, 0] > 0)

    u = rl.solve(rl.Advection(rod, swirl, **{option: True}), {"u": dye}, 0.5, scheme=scheme).fields["u"]
    assert far_end(rod.surface.points, u) < NOTHING
    assert rod.integrate(u) == pytest.approx(rod.integrate(dye), rel=1e-12)


@pytest.mark.parametrize("stretch", [0.05, 1.0])
def test_a_moving_surface_leaves_the_far_end_at_zero(rod, stretch):
    problem = rl.Equation(rod, lambda t, x, u: rl.lap(u), motion=lambda t, x: stretch * x * [0, 0, 1])
    result = rl.solve(problem, {"u": seed}, 0.6, rtol=1e-3)
    assert result.summary["resamplings"] == (stretch == 1)
    assert far_end(result.surface.points, result.fields["u"]) < NOTHING
    assert abs(result.summary["mass_drift"]["u"]) < 1e-12


@pytest.mark.parametrize("viscosity", [lambda v: 1, lambda v: 1 + rl.dot(v, v)])
def test_viscosity_leaves_the_far_end_at_rest_though_the_rod_can_turn(rod, viscosity):
    problem = rl.Equation(rod, lambda t, x, v: rl.div(viscosity(v) * rl.strain(v)))
    v = rl.solve(problem, {"v": lambda x: seed(x)[:, None] * swirl(0, x)}, 0.3).fields["v"]
    assert far_end(rod.surface.points, v) < NOTHING


@pytest.mark.parametrize("stepping", STEPPING, ids=str)
def test_an_exchange_with_the_interior_stays_where_it_is(rod, cytosol, stepping):
    def membrane(t, x, m, c):
        binding = 20 * (c * (1 + m * m) - m)
        return 0.1 * rl.lap(m) + binding, -binding

    inside = rl.Equation(cytosol, lambda t, x, c: rl.div((2 + c) * rl.grad(c)))
    fields = rl.solve(rl.Equation(rod, membrane, interior=inside), {"m": seed, "c": 0}, 0.3, **stepping).fields
    assert far_end(rod.surface.points, fields["m"]) < NOTHING and far_end(cytosol.points, fields["c"]) < NOTHING
    assert rod.integrate(fields["m"]) + cytosol.integrate(fields["c"]) == pytest.approx(rod.integrate(seed), rel=1e-12)


def test_a_gradient_from_one_end_of_a_cell_decays_at_its_own_rate(cytosol):
    """Under Δc = c, far from both ends, c goes as e^−z: here over ten orders of magnitude."""
    problem = rl.Equation(cytosol, lambda t, x, c: rl.lap(c) - c, boundary={"c": rl.Flux(lambda t, x: seed(x))})
    c = rl.solve_steady(problem, {"c": 0}).fields["c"]
    near, far = cytosol.interpolate(c, [[0, 0, 14 - HALF], [0, 0, 37 - HALF]])
    assert np.log(near / far) == pytest.approx(23, rel=0.02)


def test_fishers_front_moves_as_in_one_dimension(rod):
    """The far end would ignite by t = 15 from a seed of 1e-7."""

    def diffusivity(z):
        return 0.5 + 0.15 * np.sin(z / 3)

    def first(z):
        return np.exp(-((z + HALF - 12) ** 2) / 8)

    problem = rl.Equation(rod, lambda t, x, u: rl.div(diffusivity(x[:, 2]) * rl.grad(u)) + u * (1 - u))
    u = rl.solve(problem, {"u": lambda x: first(x[:, 2])}, 25).fields["u"]
    edges = np.linspace(-HALF - 1, HALF + 1, 411)  # a round end has the area of one radius of the tube

    def rate(t, u):
        return np.diff(diffusivity(edges) * np.diff(u, prepend=u[0], append=u[-1])) / 0.2**2 + u * (1 - u)

    line = solve_ivp(rate, (0, 25), first(edges[1:] - 0.1), rtol=1e-7, atol=1e-30).y[:, -1]
    assert 0.4 < line.mean() < 0.7
    assert rod.integrate(u) / rod.integrate(1) == pytest.approx(line.mean(), abs=3e-3)


def test_mass_is_put_back_piece_by_piece_on_three_ranks():
    source = """
        one = rl.shapes.sphere(400, comm=MPI.COMM_SELF).points
        ops = rl.Operators(rl.Surface(np.r_[one, one + [3, 0, 0], one + [6, 0, 0]]))
        x = ops.surface.points
        first = np.exp(3 * x[:, 2]) * (x[:, 0] < 1.5) + (x[:, 0] > 4.5)
        problem = rl.Equation(ops, lambda t, x, u: rl.div((1 + u) * rl.grad(u)))
        u = rl.solve(problem, {"u": first}, 0.1, scheme="bdf3").fields["u"]
        assert abs(u - first)[x[:, 0] > 1.5].max(initial=0) < 1e-13
        assert abs(ops.integrate(u) / ops.integrate(first) - 1) < 1e-12
    """
    script(3, source)
