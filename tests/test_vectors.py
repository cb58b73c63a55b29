"""Tangent vectors in equations: their operators, against spectra and exact solutions."""

import numpy as np
import pytest
import scipy.linalg
from flows import bare_sphere, error, harmonic, linearised, swirl
from scipy.sparse import diags
from scipy.sparse.linalg import eigs
from scipy.spatial.transform import Rotation
from support import order, script

import rbfloi_par as rl
from rbfloi_par import curl, div, dot, grad, lap, strain
from rbfloi_par.forms.term import Request
from rbfloi_par.linear.krylov import ritz_values
from rbfloi_par.linear.matrices import to_scipy
from rbfloi_par.operators.tangent.calculus import tangent_calculus
from rbfloi_par.operators.tangent.frames import transported
from rbfloi_par.operators.tangent.viscosity import Viscosity

ZERO = [0, 0, 0]


@pytest.fixture(scope="module")
def ball():
    return bare_sphere(500)


def square(n):
    return rl.Operators(rl.Surface(np.mgrid[:n, :n, :1].reshape(3, -1).T / (n - 1)))


def evaluated(ops, function, v):
    return rl.Equation(ops, lambda t, x, v: function(x, v)).evaluate(0, {"v": v})["v"]


def eigenvalues(ops, kind, curvature=0):
    """Of the negative of an operator less this multiple of the Gaussian curvature, ascending."""
    calculus = tangent_calculus(ops)
    operator = Viscosity(calculus, kind, None)
    columns = []
    for values in np.vstack([np.eye(ops.surface.size), 1j * np.eye(ops.surface.size)]):
        found = calculus.from_vectors(operator(calculus.to_vectors(values)))
        found -= curvature * calculus.gaussian_curvature * values
        columns.append(np.append(found.real, found.imag))
    return np.sort(-scipy.linalg.eigvals(np.array(columns)).real)


def test_the_spheres_spectra(ball):
    assert eigenvalues(ball, "connection")[:30] == pytest.approx(np.repeat([1, 5, 11], [6, 10, 14]), rel=1e-4)
    assert eigenvalues(ball, "connection", 1)[:16] == pytest.approx(np.repeat([2, 6], [6, 10]), rel=1e-4)
    assert 2 * eigenvalues(ball, "strain")[:23] == pytest.approx(np.repeat([0, 2, 4, 10], [3, 3, 5, 12]), abs=1e-3)


def test_a_torus_has_two_harmonic_fields():
    ops = rl.Operators(rl.Surface(rl.shapes.torus(3000).points))
    calculus = tangent_calculus(ops)
    rows = diags(calculus.gaussian_curvature) - transported(calculus.layout, calculus.frames, to_scipy(ops.laplacian))
    found, modes = eigs(rows, 3, sigma=-1)  # each stands for two fields, at right angles to each other
    assert abs(found).min() < 1e-3 and np.sort(found.real)[1] > 1
    v = calculus.to_vectors(modes[:, abs(found).argmin()])
    assert error(ops, evaluated(ops, lambda x, v: lap(v), v), ops.curvatures.prod(axis=1)[:, None] * v) < 1e-3


@pytest.mark.parametrize("scatter", [0.25, 3])
def test_uneven_nodes_have_no_growing_mode(scatter):
    x = rl.shapes.sphere(400).points + np.random.default_rng(0).normal(0, 0.18 * scatter, (400, 3))
    ops = rl.Operators(rl.Surface(x / np.linalg.norm(x, axis=1)[:, None]))
    assert 2 * eigenvalues(ops, "strain")[:6] == pytest.approx([0, 0, 0, 2, 2, 2], abs=0.02)


@pytest.mark.parametrize("name", ["bunny_small.ply", "spot.obj", "oni.xyz"])
def test_scans_have_no_growing_mode_and_bear_a_flow(data, name):
    ops = rl.Operators(rl.Surface.read(data / name))
    area = ops.integrate(1) / 4 / np.pi
    noise = np.random.default_rng(0).normal(size=(ops.surface.size, 3))
    for derivative, incompressible in ((grad, None), (strain, None), (strain, "v")):
        problem = rl.Equation(ops, lambda t, x, v, of=derivative: area * div(of(v)), incompressible=incompressible)
        # An implicit step would hide a fast mode, and these values would miss a slow one.
        fast = ritz_values(ops.surface.comm, linearised(problem).matvec, noise[:, :2].ravel(), 100)
        seen = []
        rl.solve(problem, {"v": noise}, 10, rtol=1e-2, monitor=lambda t, f, to=seen: to.append((t, ops.norm(f["v"]))))
        times, sizes = np.transpose(seen)
        assert fast.real.max() < 0 and sizes[-1] < 0.02 * sizes[0]
        assert (np.diff(np.log(sizes)) / np.diff(times)).max() < -0.1  # in every step
    force = np.sin(ops.surface.points[:, ::-1] / area**0.5)
    problem = rl.Equation(ops, lambda t, x, v: area * div(strain(v)) - v + force, incompressible="v", algebraic="v")
    v = rl.solve_steady(problem, {"v": ZERO}, rtol=1e-6).fields["v"]
    assert 0 < ops.norm(v) ** 2 < ops.integrate((v * force).sum(axis=1))  # the drag takes only part of the work
    assert ops.norm(rl.hodge(ops, v)[0]) < 0.1 * area**0.5 * ops.norm(v)


def zonal(x, v):
    """With the viscosity 2 + z, for v = z² e × x."""
    z = x[:, 2]
    return ((1 - z * z) * (4 + 4 * z) - 8 * z * z * (2 + z))[:, None] * np.cross([0, 0, 1], x)


def spreading(x):
    return harmonic(x, 3, 2)[1]


OPERATORS = {
    "lap": (lambda x, v: lap(v), spreading, lambda x, v: -11 * v),
    "strain": (lambda x, v: div(2 * strain(v)), spreading, lambda x, v: -22 * v),
    "transpose": (lambda x, v: div(grad(v).T), spreading, lambda x, v: -11 * v),
    "array": (lambda x, v: div(np.array(2 * strain(v))), spreading, lambda x, v: -22 * v),
    "curl": (lambda x, v: np.cross(x, grad(curl(v))), lambda x: swirl(x, 3, 2), lambda x, v: -12 * v),
    "isotropic": (lambda x, v: div(div(v) * np.eye(3)), spreading, lambda x, v: -12 * v),
    "carried": (
        lambda x, v: grad(v) @ v,
        lambda x: np.cross([0, 0, 1], x),
        lambda x, v: x[:, 2:] * ([0, 0, 1] - x[:, 2:] * x),
    ),
    "viscosity": (
        lambda x, v: div(2 * (2 + x[:, 2]) * strain(v)),
        lambda x: x[:, 2:] ** 2 * np.cross([0, 0, 1], x),
        zonal,
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_converge_from_bare_points(name):
    function, field, exact = OPERATORS[name]
    errors = []
    for ops in map(bare_sphere, sizes := (400, 1600)):
        x = np.array(ops.surface.points)
        errors.append(error(ops, evaluated(ops, function, field(x)), exact(x, field(x))))
    assert errors[1] < 3e-4 and (order(errors, sizes) > 3.5 or errors[1] < 1e-6)


@pytest.mark.parametrize("derivative", [grad, strain])
def test_a_viscosity_that_varies_agrees_with_the_plain_stress_on_a_torus(derivative):
    ops = rl.Operators(rl.shapes.torus(3000))
    v = np.sin(ops.surface.points @ [[1, 2, 0], [0, 1, 1], [2, 0, 1]])
    compact = evaluated(ops, lambda x, v: div(np.exp(x[:, 0]) * derivative(v)), v)
    assert error(ops, compact, evaluated(ops, lambda x, v: div(np.array(np.exp(x[:, 0]) * derivative(v))), v)) < 3e-3


def test_a_jump_in_viscosity_keeps_the_stress_continuous():
    ops = square(20)
    x = ops.surface.points
    viscosity = np.where(x[:, 1] > 0.5, 10.0, 1.0)
    exact = np.interp(x[:, 1], [0, 0.5, 1], [0, 10 / 11, 1])[:, None] * [1, 0, 0]
    problem = rl.Equation(ops, lambda t, x, v: div(viscosity * strain(v)), boundary={"v": rl.Dirichlet(exact)})
    assert error(ops, rl.solve_steady(problem, {"v": ZERO}).fields["v"], exact) < 0.02


EQUATIONS = {
    "viscous": lambda t, x, v, c: (div((2 + c) * strain(v)) + lap(c * v) - dot(v, v) * v, lap(c) - div(c * v)),
    "thinning": lambda t, x, v, c: (div(strain(v) / (9 + (strain(v) ** 2).sum(axis=(1, 2)))), curl(v) ** 2),
    "active": lambda t, x, v, c: (lap(v) + div(c * v[:, :, None] * v[:, None]) + grad(c * c) - grad(v) @ v, -c),
}


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("options", [{}, {"incompressible": "v"}, {"incompressible": "v", "algebraic": "v"}])
@pytest.mark.parametrize("shape", [rl.shapes.sphere, rl.shapes.hemisphere])
def test_the_jacobian_passes_taylors_test(name, options, shape):
    ops = rl.Operators(shape(250))
    x = ops.surface.points
    held = {"v": rl.Dirichlet(0, lambda x: x[:, 0] > 0)} if ops.surface.boundary.any() else {}
    problem = rl.Equation(ops, EQUATIONS[name], boundary=held, **options)
    names, fields = problem.given_fields("initial", {"v": np.sin(x[:, ::-1] + 1), "c": 1 + x[:, 0] / 3})
    state = fields.ravel()
    system = problem.discretise(Request(names, (0, 1)), state, np.inf)
    system.restart(0, state)
    system.begin_step(0, 0.1, state)
    change = np.cos(np.arange(len(names))[:, None] + 2 * x[:, 0] - x[:, 1]).ravel()
    linear = system.product(system.jacobian(0, state), change)
    rests = [
        np.linalg.norm(system.rate(0, state + h * change) - system.rate(0, state) - h * linear) for h in (1e-2, 1e-3)
    ]
    assert rests[1] < rests[0] / 70 and rests[1] < 1e-5 * np.linalg.norm(linear)


@pytest.mark.parametrize("scheme", [None, "arkimex", "sbdf4", "bdf4", "rkc", "rk4"])
def test_every_scheme_lets_a_swirl_decay_and_a_rotation_last(ball, scheme):
    x = ball.surface.points
    rotation = np.cross([1, 2, 3], x)
    problem = rl.Equation(ball, lambda t, x, v: div(2 * strain(v)) + 5 * x)
    v = rl.solve(problem, {"v": rotation + swirl(x, 3, 2) + x}, 0.1, scheme=scheme, rtol=1e-6).fields["v"]
    assert error(ball, v - rotation, np.exp(-1) * swirl(x, 3, 2)) < 3e-4
    assert abs((v * ball.surface.normals).sum(axis=1)).max() < 1e-12


def test_stiff_viscosity_is_one_linear_solve_a_step(ball):
    v = swirl(ball.surface.points, 2, 1)
    result = rl.solve(rl.Equation(ball, lambda t, x, v: div(2 * strain(v))), {"v": v}, 0.5, 0.025, "sbdf4")
    assert error(ball, result.fields["v"], np.exp(-2) * v) < 3e-4
    assert result.summary["newton_steps"] == 0 and result.summary["linear_solves"] == 3 * 5 + 17  # three of arkimex


def test_a_stress_that_is_a_plain_array_is_compact_too(ball):
    v = swirl(ball.surface.points, 3, 2)
    problem = rl.Equation(ball, lambda t, x, v: div(2 * np.array(strain(v))))
    assert error(ball, rl.solve(problem, {"v": v}, 0.1).fields["v"], np.exp(-1) * v) < 1e-3
    noise = np.random.default_rng(0).normal(size=v.shape)
    compact = rl.solve(rl.Equation(ball, lambda t, x, v: div(2 * strain(v))), {"v": noise}, 0.1, rtol=1e-3).fields["v"]
    assert error(ball, rl.solve(problem, {"v": noise}, 0.1, rtol=1e-3).fields["v"], compact) < 0.1


def test_a_rotation_of_a_sphere_never_decays(ball):
    rotation = np.cross([1, 2, 3], ball.surface.points)
    problem = rl.Equation(ball, lambda t, x, v: div((2 + x[:, 0]) * strain(v)))
    assert error(ball, rl.solve(problem, {"v": rotation}, 1000).fields["v"], rotation) < 1e-4


def test_a_rim_bears_no_stress_unless_it_is_held():
    errors = []
    for nodes in (sizes := (400, 1600)):
        ops = rl.Operators(rl.shapes.hemisphere(nodes))
        v = swirl(ops.surface.points, 3, 0)
        found = rl.solve(rl.Equation(ops, lambda t, x, v: div(2 * strain(v))), {"v": v}, 0.1).fields["v"]
        errors.append(error(ops, found, np.exp(-1) * v))
    assert errors[1] < 2e-3 and order(errors, sizes) > 1.7
    turned = {"v": rl.Dirichlet(lambda t, x: np.cross([0, 1, 2], x))}
    result = rl.solve_steady(rl.Equation(ops, lambda t, x, v: div(strain(v)), boundary=turned), {"v": ZERO})
    assert error(ops, result.fields["v"], np.cross([0, 1, 2], ops.surface.points)) < 1e-5


def test_a_free_sheet_yields_to_an_active_stress():
    ops = square(15)
    active = np.array([[1, 0.5, 0], [0.5, -2, 0], [0, 0, 0]])
    problem = rl.Equation(ops, lambda t, x, v: div(strain(v) + active), algebraic="v")
    v = rl.solve_steady(problem, {"v": [1, 0, 0]}).fields["v"]
    assert error(ops, v, [1, 0, 0] - (ops.surface.points - 0.5) @ active) < 5e-3


def test_an_active_gel_has_the_growth_rate_of_linear_theory(ball):
    def rates(t, x, v, c):
        return div(2 * strain(v)) - v + grad(4 * c), lap(c) - div(c * v)

    z = ball.surface.points[:, 2]
    c = rl.solve(rl.Equation(ball, rates, algebraic="v"), {"v": ZERO, "c": 1 + 1e-4 * z}, 1).fields["c"]
    assert np.log(ball.integrate((c - 1) * z) / ball.integrate(1e-4 * z * z)) == pytest.approx(8 / 3 - 2, rel=2e-3)
    assert ball.integrate(c) == pytest.approx(ball.integrate(1), rel=1e-9)


def polarity(ops, turn, **options):
    def rates(t, x, p, c):
        return 0.5 * lap(p) + (c - dot(p, p)) * p - grad(p) @ p, 0.5 * lap(c) - div(c * p)

    x = ops.surface.points @ turn
    return rl.solve(rl.Equation(ops, rates), {"p": np.sin(x[:, ::-1]) @ turn.T / 2, "c": 1}, 0.5, **options)


def test_a_rotation_of_the_surface_turns_the_answer(ball):
    turn = Rotation.from_rotvec([0.4, -1.2, 2]).as_matrix()
    points = ball.surface.gather(ball.surface.points)
    turned = rl.Operators(rl.Surface(points @ turn.T))
    one, other = polarity(ball, np.eye(3), dt=0.02), polarity(turned, turn, dt=0.02)
    assert abs(ball.surface.gather(one.fields["p"]) @ turn.T - turned.surface.gather(other.fields["p"])).max() < 1e-6


def test_probes_monitors_and_the_estimate_take_vectors(ball):
    seen = []
    v = swirl(ball.surface.points, 6, 2)
    result = rl.solve(
        rl.Equation(ball, lambda t, x, v: lap(v)),
        {"v": v},
        0.02,
        probes=[[0.6, 0, 0.8], [0, 1, 0]],
        monitor=lambda t, fields: seen.append(fields["v"].shape),
        estimate_error=True,
    )
    assert set(seen) == {(500, 3)} and result.probes["v"].shape == (len(result.probes["t"]), 2, 3)
    assert result.probes["v"][-1] == pytest.approx(
        np.exp(-0.82) * swirl(np.array([[0.6, 0, 0.8], [0, 1, 0]]), 6, 2), abs=0.02
    )
    assert 1 / 3 < result.errors["v"] / error(ball, result.fields["v"], np.exp(-0.82) * v) < 3


RUN = """
    import sys
    ops = rl.Operators(rl.shapes.hemisphere(400))

    def rates(t, x, v, c):
        return rl.div(c / 50 * rl.strain(v)) - rl.grad(v) @ v + [9, 0, 0], rl.lap(c) / 50 - rl.div(c * v)

    held = {"v": rl.Dirichlet(0, lambda x: x[:, 1] > -0.5)}
    problem = rl.Equation(ops, rates, incompressible="v", boundary=held)
    notes = {"probes": [[0, 0, 1]], "save_every": 0.05, "resume": True, "dt": 0.025, "scheme": sys.argv[3]}
    rl.solve(problem, {"v": [0, 0, 0], "c": lambda x: 1 + x[:, 1] / 2}, float(sys.argv[2]), output=sys.argv[1], **notes)
"""


@pytest.mark.parametrize("scheme", ["bdf2", "arkimex"])
def test_ranks_and_a_resumed_run_agree_and_paraview_gets_vectors(tmp_path, scheme):
    script(0, RUN, tmp_path / "one", 0.2, scheme)
    assert "transport:" in script(3, RUN, tmp_path / "other", 0.15, scheme)
    script(2, RUN, tmp_path / "other", 0.2, scheme)
    one, other = rl.load(tmp_path / "one"), rl.load(tmp_path / "other")
    assert one.fields["v"].shape == (len(one.points), 3) and one.probes["v"].shape[1:] == (1, 3)
    for name in ("v", "c", "pressure"):
        assert abs(one.fields[name] - other.fields[name]).max() < 1e-5 * abs(one.fields[name]).max()
    assert 'Name="v" AttributeType="Vector"' in next((tmp_path / "one").glob("*.xdmf")).read_text()
    assert rl.plot_run(tmp_path / "one", tmp_path / "v.gif").exists()


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        (lambda t, x, v, c: (c, c), {}, "rate of 'v' must be a vector.*is a scalar"),
        (lambda t, x, v, c: (v, v), {}, "rate of 'c' is a vector"),
        (lambda t, x, v, c: (v + c, c), {}, "mixes scalars, vectors"),
        (lambda t, x, v, c: (div(strain(c)), c), {}, "strain must be a vector"),
        (lambda t, x, v, c: (v, curl(c)), {}, "curl must be a vector"),
        (lambda t, x, v, c: (grad(v) * v, c), {}, "with @"),
        (lambda t, x, v, c: (grad(v) @ c, c), {}, "w must be a vector"),
        (lambda t, x, v, c: (div(strain(v) - c), c), {}, "must be a tensor"),
        (lambda t, x, v, c: (-lap(v), c), {}, "backward"),
        (lambda t, x, v, c: (lap(v), c), {"incompressible": "c"}, r"vector fields are \['v'\]"),
        (lambda t, x, v, c: (lap(v), c), {"motion": lambda t, x, *_: x}, "at rest"),
        (lambda t, x, v, c: (lap(v), c), {"boundary": {"v": rl.Dirichlet(1, interior=True)}}, "must be a vector"),
    ],
)
def test_mistakes_are_named_before_the_first_step(ball, rates, options, message):
    with pytest.raises(rl.InputError, match=message):
        rl.solve(rl.Equation(ball, rates, **options), {"v": [1, 0, 0], "c": 1}, 1, monitor=lambda *_: 1 / 0)
