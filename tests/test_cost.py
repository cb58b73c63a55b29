"""What makes a run cheap, by counts, and that it costs no accuracy, conservation or agreement among ranks."""

import math

import numpy as np
import pytest
from known_answers import scattered
from scipy.integrate import solve_ivp
from support import ROOT, script

import rbfloi_par as rl
from rbfloi_par import div, grad, lap
from rbfloi_par.linear.grouped import Grouped
from rbfloi_par.linear.matrices import to_scipy
from rbfloi_par.operators.conduction import Modulated, plain_conduction
from rbfloi_par.operators.operators import shifted_solver


@pytest.fixture(scope="module")
def fine():
    """Too many nodes for a direct solver."""
    return rl.Operators(rl.shapes.sphere(2600))


@pytest.mark.parametrize("degree", [4, 1])
def test_grouped_products_are_the_matrices_own(degree):
    ops = rl.Operators(rl.shapes.torus(1500), degree)
    u = ops.surface.random()
    rows = to_scipy(ops.laplacian)
    grouped = Grouped(ops.surface.mesh.layout, rows)
    assert np.allclose(grouped(u), rows @ u, rtol=0, atol=1e-10)
    assert not grouped(np.full(len(u), 1e12)).any()
    assert all(np.array_equal(getattr(grouped.unpacked(), a), getattr(rows, a)) for a in ("indptr", "indices", "data"))
    assert np.array_equal(grouped.maxima(u + 2), np.maximum.reduceat(u[rows.indices] + 2, rows.indptr[:-1]))
    rough = Modulated(plain_conduction(ops), 1 + 30.0 * (ops.surface.points[:, 0] > 0) + u**2, softening=0.3)
    assert np.allclose(rough(u), to_scipy(rough.matrix) @ u, rtol=0, atol=1e-8)


@pytest.mark.parametrize("shift", [1e4, 1e2, 1.0])
def test_the_polynomials_iterations_do_not_grow_with_the_stiffness(fine, shift):
    solver = shifted_solver(fine, None, 1e-8, solves=1)
    solver.prepare(shift)
    u = fine.surface.random()
    assert np.allclose(solver(shift * u - to_scipy(fine.laplacian) @ u), u, atol=1e-5)
    assert solver.method == "polynomial" and solver.counts["iterations"] <= 20
    solver.destroy()


@pytest.mark.parametrize(
    ("diffusivity", "rtol", "family"), [(1e-3, 1e-6, "rk4"), (0.02, 1e-3, "rkc"), (3.0, 1e-6, "sbdf4")]
)
def test_the_default_takes_the_cheapest_family_and_meets_the_tolerance(fine, diffusivity, rtol, family):
    z = fine.surface.points[:, 2]
    problem = rl.Equation(fine, lambda t, x, u: diffusivity * (lap(u) + 2 * z * np.exp(np.sin(t))) + np.cos(t) * u)
    result = rl.solve(problem, {"u": z}, 6.0, rtol=rtol)
    assert family in result.summary["scheme"] and result.summary["steps"] < 200
    assert (result.summary["linear_solves"] > result.summary["steps"] / 2) == (family == "sbdf4")
    assert abs(result.fields["u"] - np.exp(np.sin(6)) * z).max() < 10 * rtol


def test_a_loose_tolerance_still_grows_the_right_pattern():
    model = rl.models.turing(rl.Operators(rl.shapes.double_torus(6000)), delta1=0.0022, delta2=0.0042)
    loose, tight = (rl.solve(model.problem, model.initial, 50, rtol=rtol) for rtol in (1e-3, 1e-6))
    assert "sbdf4" in loose.summary["scheme"]
    assert np.linalg.norm(loose.fields["u"] - tight.fields["u"]) < 3e-3 * np.linalg.norm(tight.fields["u"])


def test_a_fixed_step_is_explicit_while_it_can_be(sphere):
    def kinetics(t, u, clock):
        return -(1 + 2e3 / (1 + np.exp(-200 * (clock - 1)))) * (u - np.cos(clock)), 1 + 0 * clock

    problem = rl.Equation(sphere, lambda t, x, u, clock: kinetics(t, u, clock))
    for t_end, is_stiff in ((0.8, False), (2.0, True)):
        exact = solve_ivp(lambda t, y: kinetics(t, *y), (0, t_end), [0, 0], "Radau", rtol=1e-9, atol=1e-11).y[0, -1]
        result = rl.solve(problem, {"u": 0, "clock": 0}, t_end, 0.02)
        assert result.summary["scheme"] == ("rk4 and arkimex" if is_stiff else "rk4")
        assert abs(result.fields["u"] - exact).max() < 1e-5


@pytest.mark.parametrize("scheme", [None, "sbdf4", "bdf3", "arkimex"])
@pytest.mark.parametrize("binding", [1.0, 1e4])
def test_rough_solves_keep_a_total(fine, scheme, binding):
    z = fine.surface.points[:, 2]
    diffusivity = 1 + z / 2

    def rates(t, x, u, v):
        exchange = binding * (u * u - v)
        return div(diffusivity * grad(u)) - exchange, 0.1 * lap(v) + exchange

    start = np.exp(3 * (z - 1))
    result = rl.solve(rl.Equation(fine, rates), {"u": start, "v": start**2}, 0.3, scheme=scheme, rtol=1e-3)
    assert scheme is None or "chebyshev" in result.summary["linear_solver"]
    assert fine.integrate(sum(result.fields.values())) == pytest.approx(fine.integrate(start + start**2), rel=1e-11)


@pytest.mark.parametrize("scheme", ["sbdf4", "bdf4"])
def test_rough_solves_seed_nothing_ahead_of_a_front(fine, scheme):
    z = fine.surface.points[:, 2]
    problem = rl.Equation(fine, lambda t, x, u: 0.01 * lap(u) + u * (1 - u))
    start = {"u": np.exp(25 * (z - 1))}
    rough, explicit = (rl.solve(problem, start, 4.0, scheme=s, rtol=1e-3).fields["u"] for s in (scheme, "rk4"))
    # The rows' own ringing is 5e-10 there, and the solves may err by 1e-6.
    assert abs(rough[z < -0.8]).max() < 5 * abs(explicit[z < -0.8]).max() < 5e-9


def test_a_gate_that_opens_node_by_node_costs_few_steps(sphere):
    z = sphere.surface.points[:, 2]
    problem = rl.Equation(sphere, lambda t, x, v, h: (1 + z / 2, np.where(v < 1, 0.0, -h / 1000)))
    result = rl.solve(problem, {"v": 0.0, "h": 1.0}, 1000.0)
    assert abs(result.fields["h"] - np.exp(1 / (1000 + 500 * z) - 1)).max() < 2e-4
    assert result.summary["steps"] + result.summary["rejected_steps"] < 250  # 435, if h's growth is not foreseen


@pytest.mark.parametrize("scheme", [None, "rkc", "sbdf4"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_switch_may_break_a_uniform_field_at_one_node(scheme, rtol):
    ops = rl.Operators(rl.shapes.sphere(100))
    speed = 1.0 * (ops.surface.ids == 7)
    problem = rl.Equation(ops, lambda t, x, v, h: (speed, np.where(v < 5, 0.0, -h / 10)))
    result = rl.solve(problem, {"v": 0.0, "h": 1.0}, 10.0, scheme=scheme, rtol=rtol)
    assert abs(result.fields["h"] - np.exp(-speed / 2)).max() < 300 * rtol
    assert result.summary["rejected_steps"] < 60


def on_ranks(ranks, source):
    return script(ranks, f"import sys; sys.path.append({str(ROOT / 'tests')!r})\nif True:{source}")


def test_an_explicit_step_makes_few_collective_calls_and_none_in_its_stages():
    source = """
    from counting import Counting, counting_world
    ops = rl.Operators(rl.shapes.torus(2000, comm=counting_world()))
    x = ops.surface.points

    def rates(t, x, u, v):
        seen.append(Counting.calls)
        return 0.005 * rl.lap(u) + 0.1 - u + u * u * v, diffusivity * rl.lap(v) + 0.9 - u * u * v

    for scheme, t_end, diffusivity in (("rkc", 20, 0.1), ("rk4", 5, 0.1), (None, 60, 0.01)):
        seen = []
        result = rl.solve(rl.Equation(ops, rates), {"u": 1 + np.sin(3 * x[:, 0]) / 3, "v": 0.9}, t_end, None, scheme)
        steps = result.summary["steps"] + result.summary["rejected_steps"]
        later = np.diff(seen[len(seen) // 2 :])
        assert 2 * steps < seen[-1] - seen[0] < 10 * steps, (seen[-1] - seen[0], steps)
        assert np.count_nonzero(later) < 0.9 * steps, (np.count_nonzero(later), steps)
    """
    on_ranks(2, source)


def test_faults_within_unchecked_stages_are_raised_on_every_rank():
    source = """
    ops = rl.Operators(rl.shapes.sphere(600))
    z = ops.surface.points[:, 2]

    def solve(rates, scheme):
        return rl.solve(rl.Equation(ops, rates), {"u": z + 2}, 0.5, scheme=scheme).fields["u"]

    def failing(t, x, u):
        first = 0.1 * rl.lap(u)
        if comm.rank == 1 and t > 0.2:
            raise KeyError("only rank one")
        return first + rl.div(0.01 * u * rl.grad(u))

    def forking(t, x, u):
        return 0.1 * rl.lap(u) + (rl.integral(u) if comm.rank == 1 and t > 0.2 else 0)

    def switching(t, x, u):
        return 0.1 * rl.lap(u) + (0.1 * rl.lap(u) if t > 0.2 else 0)

    for scheme in ("rkc", "rk4"):
        for rates, kind in ((failing, KeyError), (forking, rl.InputError)):
            try:
                solve(rates, scheme)
                raise SystemExit("nothing was raised")
            except kind:
                pass
        assert abs(solve(switching, scheme) - 2 - np.exp(-0.16) * z).max() < 1e-4
    print("all raised")
    """
    assert on_ranks(3, source).count("all raised") == 3


def test_rough_solves_and_shared_stencils_give_one_answer_on_any_number_of_ranks():
    source = """
    from rbfloi_par.operators import work_sharing
    work_sharing.FEWEST = 1
    work_sharing.SLACK = 0.0
    found = []
    for part in (comm, MPI.COMM_SELF):
        ops = rl.Operators(rl.shapes.torus(3000, comm=part))
        x = ops.surface.points
        rates = lambda t, x, u, v: (rl.lap(u) + u - u**3 - v, rl.div((1 + u * u) * rl.grad(v)) + u)
        result = rl.solve(rl.Equation(ops, rates), {"u": x[:, 0], "v": 1.0}, 0.5, rtol=1e-4)
        assert result.summary["linear_solver"] == "preonly, chebyshev" and result.summary["newton_steps"] > 10
        assert np.ptp(part.allgather(ops.ladder.rungs[0].counts[0])) <= part.size
        found.append(ops.surface.gather(result.fields["v"]))
    assert comm.rank or abs(found[0] - found[1]).max() < 1e-10, abs(found[0] - found[1]).max()
    """
    on_ranks(3, "\n    from mpi4py import MPI" + source)


def counted(rates):
    def counting(t, x, u):
        counting.calls += 1
        return rates(t, x, u)

    counting.calls = 0
    return counting


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 30.5 <= t % 50 < 30.8,
        lambda t: isinstance(t, float) and 30.5 <= t % 50 < 30.8,
        lambda t: np.where(abs(t - 30.65) < 0.15, 1, 0) + (t > 80.5) * (t < 80.8),
        lambda t: math.floor(t / 50 - 0.61) != math.floor(t / 50 - 0.616),
        lambda t: min(max(1 - abs(t % 50 - 30.5) / 0.3, 0), 1),
    ],
)
def test_a_source_at_rest_is_not_sampled_and_its_pulses_are_found(sphere, pulse):
    rates = counted(lambda t, x, u: 1e-4 * lap(u) + pulse(t))
    result = rl.solve(rl.Equation(sphere, rates), {"u": 1.0}, 100.0)
    assert np.allclose(result.fields["u"], 1.6, atol=2e-4)
    assert rates.calls < 1300  # as many as the samples alone would take


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: np.exp(-np.pi * ((t - 70) / 0.3) ** 2),
        lambda t: float(np.interp(t, [69.7, 70, 70.3], [0, 1, 0])),
        lambda t: t.is_integer() * 0 + (70 < t < 70.3),
        lambda t: (np.array([70.0]) < t)[0] and t < 70.3,
    ],
)
def test_a_source_whose_time_cannot_be_followed_is_sampled(sphere, pulse):
    result = rl.solve(rl.Equation(sphere, lambda t, x, u: 1e-4 * lap(u) + pulse(t)), {"u": 1.0}, 100.0)
    assert np.allclose(result.fields["u"], 1.3, atol=2e-4)


def test_a_pulse_that_waits_for_a_field_is_found(sphere):
    def rates(t, x, u, clock):
        return 1e-4 * lap(u) + (rl.integral(clock) > 40 * 4 * np.pi and 70 < t < 70.3) + (1 < t < 1.1), 1.0

    result = rl.solve(rl.Equation(sphere, rates), {"u": 1.0, "clock": 0.0}, 100.0, max_step=10)
    assert np.allclose(result.fields["u"], 1.4, atol=2e-4)


@pytest.mark.parametrize(("peclet", "is_damped"), [(3.0, False), (30.0, True)])
def test_moderate_transport_needs_no_damping(fine, capsys, peclet, is_damped):
    x, y, _ = fine.surface.points.T
    diffusivity = fine.surface.spacing / peclet
    problem = rl.Equation(fine, lambda t, p, u: diffusivity * lap(u) - div(u * np.cross([0, 0, 1], p)))
    u = rl.solve(problem, {"u": x + 1e-6 * fine.surface.random()}, 20.0, rtol=1e-7).fields["u"]
    assert abs(u - np.exp(-40 * diffusivity) * (np.cos(20) * x + np.sin(20) * y)).max() < 1e-4
    assert ("transport: hyperviscosity" in capsys.readouterr().err) == is_damped


def test_a_constant_tensor_needs_no_gradient():
    ops = rl.Operators(rl.shapes.sphere(600))
    z = ops.surface.points[:, 2]
    east = np.cross([0, 0, 1], ops.surface.points)
    tensor = np.eye(3) + east[:, :, None] * east[:, None, :]  # z does not change that way
    u = rl.solve(rl.Equation(ops, lambda t, x, u: div(tensor @ grad(u))), {"u": z}, 0.2).fields["u"]
    assert abs(u - np.exp(-0.4) * z).max() < 1e-3 and "gradient" not in vars(ops)


def test_a_tiny_system_is_inverted_with_its_held_nodes(monkeypatch):
    ops = rl.Operators(rl.shapes.hemisphere(400))
    z = ops.surface.points[:, 2]
    problem = rl.ReactionDiffusion(ops, {"u": 1.0}, dirichlet={"u": lambda t, x: t}, forcing={"u": 1.0})
    inverted = []
    invert = np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: inverted.append(len(matrix)) or invert(matrix))
    u = rl.solve(problem, {"u": z}, 0.5, 0.002, "sbdf2").fields["u"]
    assert inverted.count(len(z)) == 1 and abs(u - 0.5 - np.exp(-1) * z).max() < 1e-4


def test_the_laplacian_is_the_same_after_the_gradient():
    surface = scattered(1500)
    first, second = rl.Operators(surface), rl.Operators(surface)
    _ = second.gradient
    assert abs(to_scipy(first.laplacian) - to_scipy(second.laplacian)).max() == 0 < first.ladder.repairs
