"""Schemes, solvers and equations against exact solutions."""

import numpy as np
import pytest
from support import LEVEL_SETS, fibonacci, matrix, order, plane_wave, relative

import rbfloi_par as rl
from rbfloi_par.linear import krylov
from rbfloi_par.linear import solver as linear
from rbfloi_par.operators.operators import shifted_solver
from rbfloi_par.timestepping.schemes import SCHEMES


def exact(t, x):
    return np.cos(3 * t) * x[:, 0] * x[:, 1] + np.sin(t)


def cubic_problem(ops, **settings):
    def reaction(t, x, u):
        return exact(t, x) ** 3 - u**3 + (0.06 * np.cos(3 * t) - 3 * np.sin(3 * t)) * x[:, 0] * x[:, 1] + np.cos(t)

    return rl.ReactionDiffusion(ops, {"u": 0.01}, reaction, **settings)


def cubic_error(ops, dt, scheme=None, **settings):
    result = rl.solve(cubic_problem(ops), {"u": lambda x: exact(0, x)}, 1.0, dt, scheme, **settings)
    assert result.t == 1.0
    return abs(result.fields["u"] - exact(1.0, ops.surface.points)).max()


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name not in ("semi-lagrangian", "exponential")])
def test_order_in_time(sphere, scheme):
    order = {"arkimex": 4, "rkc": 2}.get(scheme) or int(scheme[-1])
    coarse, fine = (cubic_error(sphere, dt, scheme) for dt in (0.05, 0.025))
    assert np.log2(coarse / fine) > order - 0.3
    assert fine < 100 * 0.025**order


@pytest.mark.parametrize("scheme", ["arkimex", "rk4", "bdf4", "sbdf2"])
def test_error_control(sphere, scheme):
    loose, tight = (cubic_error(sphere, None, scheme, rtol=rtol) for rtol in (1e-4, 1e-6))
    assert tight < min(loose / 5, 2e-4)


@pytest.mark.parametrize("scheme", ["arkimex", "rk4", "sbdf2"])
def test_a_wild_trial_step_leaves_no_trace(sphere, scheme):
    """Nothing happens until t = 1, so the step is huge when the cubic sets in."""
    problem = rl.ReactionDiffusion(sphere, {"u": 0.0}, lambda t, x, u: -1e3 * max(t - 1, 0) * u**3)
    result = rl.solve(problem, {"u": 3.0}, 5.0, scheme=scheme, rtol=1e-6)
    assert result.summary["rejected_steps"] > 0
    assert np.allclose(result.fields["u"], (1 / 9 + 16e3) ** -0.5, rtol=1e-3, atol=0)


@pytest.mark.parametrize("scheme", ["arkimex", "bdf4"])
def test_a_step_that_does_not_divide_the_time(sphere, scheme):
    assert cubic_error(sphere, 0.03, scheme) < 2e-5


def test_fields_share_one_factorisation_and_may_lack_diffusion(sphere):
    z = sphere.surface.points[:, 2]
    problem = rl.ReactionDiffusion(sphere, {"a": 1.0, "b": 1.0, "total": 0.0}, lambda t, x, a, b, total: (0, 0, a))
    result = rl.solve(problem, {"a": z, "b": 2.0, "total": 0}, 0.5, 0.02)
    assert result.summary["linear_setups"] == 1
    assert np.allclose(result.fields["total"], z * (1 - np.exp(-1)) / 2, atol=1e-7)
    assert np.allclose(result.fields["b"], 2.0)


@pytest.mark.parametrize("scheme", ["arkimex", "bdf2"])
def test_stiff_reactions_need_no_jacobian(sphere, scheme):
    z = sphere.surface.points[:, 2]
    problem = rl.ReactionDiffusion(
        sphere, {"u": 1.0, "v": 0.0}, lambda t, x, u, v: (1e6 * (v - u), 1e6 * (u - v)), stiff=True
    )
    result = rl.solve(problem, {"u": z, "v": z}, 0.5, 0.05, scheme)
    assert np.allclose(result.fields["v"], np.exp(-0.5) * z, atol=5e-4)


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ({"ksp_type": "bcgs", "pc_type": "jacobi"}, "bcgs, jacobi"),
        ({"pc_type": "gamg"}, "gmres, gamg"),
        ({"ts_type": "cn"}, "preonly, chebyshev"),
        ({"ts_type": "rosw"}, "preonly, chebyshev"),
        ({"ts_type": "bdf"}, "preonly, chebyshev"),
        ({"ts_type": "rk"}, ""),
    ],
)
def test_petsc_options_override_the_defaults(sphere, petsc_options, options, solver):
    petsc_options(**options)
    result = rl.solve(cubic_problem(sphere), {"u": lambda x: exact(0, x)}, 0.3, 0.01)
    assert (result.summary["scheme"], result.summary["linear_solver"]) == (options.get("ts_type", "arkimex"), solver)
    assert np.allclose(result.fields["u"], exact(0.3, sphere.surface.points), atol=1e-3)


@pytest.mark.parametrize("scheme", ["arkimex", "bdf4", "rk4"])
def test_dirichlet_values_that_change(scheme):
    ops = rl.Operators(rl.shapes.hemisphere(300))
    problem = rl.ReactionDiffusion(ops, {"u": 0.1}, dirichlet={"u": lambda t, x: np.exp(-0.2 * t) * x[:, 0]})
    result = rl.solve(problem, {"u": lambda x: x[:, 0] + x[:, 2]}, 1.0, 0.01, scheme)
    assert np.allclose(result.fields["u"], np.exp(-0.2) * ops.surface.points[:, [0, 2]].sum(axis=1), atol=5e-5)


@pytest.mark.parametrize(
    ("diffusion", "reaction", "stepping", "message"),
    [
        (1.0, None, {"dt": 0.02, "scheme": "rk4"}, r"diverged at t = 0.*dt = 0.02 is too long"),
        (0.0, lambda t, x, u: u * u, {}, r"diverged at t = 0\.[45].*blows up"),
        (0.1, lambda t, x, u: -1e5 * u**3, {"dt": 0.1, "scheme": "rk4"}, "diverged at t = 0.*dt = 0.1 is too long"),
        (0.1, lambda t, x, u: np.sqrt(0.3 - t + 0 * u), {}, r"diverged at t = 0\.(3|29).*NaN"),
    ],
)
def test_divergence_names_time_and_cause_and_keeps_output(sphere, tmp_path, diffusion, reaction, stepping, message):
    problem = rl.ReactionDiffusion(sphere, {"u": diffusion}, reaction)
    with pytest.raises(rl.SolverError, match=message):
        rl.solve(problem, {"u": 1 + sphere.surface.random()}, 1.0, output=tmp_path, **stepping)
    assert np.isfinite(rl.load(tmp_path).fields["u"]).all()


def test_a_failed_linear_solve_stops_the_run(sphere, petsc_options):
    petsc_options(ksp_type="gmres", pc_type="none", ksp_max_it=2)
    with pytest.raises(rl.SolverError, match="at t = 0.*linear solver"):
        rl.solve(rl.ReactionDiffusion(sphere, {"u": 1.0}), {"u": sphere.surface.random()}, 1.0, 0.1)


def test_a_callbacks_exception_comes_through(sphere):
    with pytest.raises(ZeroDivisionError):
        rl.solve(rl.ReactionDiffusion(sphere, {"u": 1.0}, lambda t, x, u: 1 // int(t < 0.1)), {"u": 0}, 1.0)


@pytest.mark.parametrize("shift", [0.0, 1.0])
@pytest.mark.parametrize("packages", [True, False], ids=["full", "bare"])
def test_poisson_converges(monkeypatch, shift, packages):
    if not packages:
        monkeypatch.setattr(linear, "has_package", lambda name: False)
    sizes, errors = [1350, 5400], []
    for n in sizes:
        ops = rl.Operators(rl.shapes.torus(n))
        u, _, laplacian = plane_wave("torus", ops.surface.points)
        errors.append(relative(rl.solve_poisson(ops, shift * u - laplacian, shift), u))
    assert order(errors, sizes) > 4
    assert errors[-1] < 2e-5


def test_poisson_on_an_open_and_a_closed_piece():
    cap, ball = rl.shapes.hemisphere(400).points, rl.shapes.sphere(500).points
    ops = rl.Operators(rl.Surface(np.vstack([cap, ball + [5, 0, 0]]), np.vstack([cap, ball])))
    y, on_cap = ops.surface.points[:, 1], ops.surface.points[:, 0] < 2
    assert np.allclose(rl.solve_poisson(ops, 2 * y, dirichlet=y + 3), y + 3 * on_cap, atol=1e-5)
    with pytest.raises(rl.InputError, match="mean of f"):
        rl.solve_poisson(ops, 1.0)


def test_multigrid_iterations_do_not_grow():
    iterations = []
    for n in (3000, 24_000):
        ops = rl.Operators(rl.shapes.torus(n))
        solver = shifted_solver(ops, None, 1e-10, solves=1)
        solver.prepare(0.1)
        solver(ops.surface.random())
        assert solver.method == "amg"
        iterations.append(solver.counts["iterations"])
    assert iterations[1] <= 1.5 * iterations[0] < 80


@pytest.mark.parametrize("with_slepc", [True, False])
def test_sphere_eigenpairs(sphere, monkeypatch, with_slepc):
    if not with_slepc:
        monkeypatch.setattr(krylov, "slepc", lambda: None)
    values, vectors = rl.eigenpairs(sphere, 16)
    assert np.allclose(values, [n * (n + 1) for n in range(4) for _ in range(2 * n + 1)], atol=1e-8)
    assert np.allclose(matrix(sphere.laplacian) @ vectors, -vectors * values, atol=2e-3)  # the quadrature's error
    assert np.allclose((vectors.T * sphere.weights) @ vectors, np.eye(16), atol=1e-12)
    assert abs(rl.rightmost_eigenvalue(sphere)) < 1e-8
    slope = sphere.gradient[0]
    assert rl.rightmost_eigenvalue(sphere, slope).real == pytest.approx(rl.spectrum(sphere, slope).real.max(), rel=1e-6)


def about_z(t, x):
    return np.stack([-x[:, 1], x[:, 0], 0 * x[:, 2]], axis=1)


@pytest.mark.parametrize("scheme", ["rk4", "arkimex", "bdf4", "sbdf3"])
def test_advection_with_diffusion_and_reaction(sphere, scheme):
    x, y, _ = sphere.surface.points.T
    problem = rl.ReactionDiffusion(sphere, {"c": 0.01}, lambda t, x, c: -c, velocity=lambda t, x: 2 * t * about_z(t, x))
    result = rl.solve(problem, {"c": x}, 1.0, 0.02, scheme)
    assert np.allclose(result.fields["c"], np.exp(-1.02) * (x * np.cos(1) + y * np.sin(1)), atol=1e-4)


def test_advection_is_conservative_in_a_compressing_flow(sphere):
    def sink(t, x):
        return [0, 0, 1] - x[:, 2:] * x

    z = sphere.surface.points[:, 2]
    free, held = (rl.solve(rl.Advection(sphere, sink, conserve_mass=hold), {"c": 1.0}, 0.3) for hold in (False, True))
    assert np.allclose(free.fields["c"], (np.cosh(0.3) - z * np.sinh(0.3)) ** -2, atol=1e-3)
    assert abs(held.summary["mass_drift"]["c"]) < 1e-14 < abs(free.summary["mass_drift"]["c"]) < 1e-4


@pytest.mark.parametrize("byte_order", "<>")
def test_arrays_with_an_explicit_byte_order(byte_order):
    kind = np.dtype(float).newbyteorder(byte_order)
    ops = rl.Operators(rl.Surface(fibonacci(300).astype(kind), fibonacci(300).astype(kind)))
    z = ops.surface.points[:, 2]
    for given in (z, z.astype(kind)):
        result = rl.solve(rl.ReactionDiffusion(ops, {"u": 1.0}), {"u": given}, 0.1)
        assert np.allclose(result.fields["u"], np.exp(-0.2) * z, atol=1e-5)
        assert np.allclose(rl.solve_poisson(ops, given), z / 2)


def test_ten_turns_round_the_torus_converge():
    def bump(x):
        return np.exp(-2 * ((x - [1.3, 0, 0]) ** 2).sum(axis=1))

    sizes, errors = [600, 1350], []
    for n in sizes:
        ops = rl.Operators(rl.shapes.torus(n))
        errors.append(
            relative(
                rl.solve(rl.Advection(ops, about_z), {"c": bump}, 20 * np.pi).fields["c"], bump(ops.surface.points)
            )
        )
    assert order(errors, sizes) > 4
    assert errors[-1] < 0.01


@pytest.mark.parametrize(("shape", "degree"), list(zip(LEVEL_SETS, [6, 5, 2, 3, 4], strict=True)))
def test_noise_in_a_divergence_free_flow_stays_bounded(shape, degree):
    surface = getattr(rl.shapes, shape)(1200)
    problem = rl.Advection(rl.Operators(surface, degree), lambda t, x: np.cross(surface.normals, [0.3, -0.2, 1]))
    assert abs(rl.solve(problem, {"c": surface.random()}, 250 * surface.spacing).fields["c"]).max() < 1.5


def test_transport_past_unresolved_corners_keeps_a_steady_state():
    ops, axis = rl.Operators(rl.shapes.double_torus(2000)), np.array([0.1, -0.7, 0.7])
    steady = 2 + np.sin(4 * ops.surface.points @ axis)
    result = rl.solve(rl.Advection(ops, lambda t, x: np.cross(ops.surface.normals, axis)), {"c": steady}, 15.0)
    assert relative(result.fields["c"], steady) < 0.08
    assert abs(result.summary["mass_drift"]["c"]) < 1e-3


def test_a_slowly_growing_mode_is_not_let_through():
    ops, axis = rl.Operators(rl.shapes.red_blood_cell(2500), 6), np.array([0.3, 0.5, 0.8])
    steady = 2 + np.sin(4 * ops.surface.points @ axis)
    result = rl.solve(rl.Advection(ops, lambda t, x: np.cross(ops.surface.normals, axis)), {"c": steady}, 15.0)
    assert relative(result.fields["c"], steady) < 1e-3


def test_transport_does_not_depend_on_units():
    def carried(metre, second):
        ops = rl.Operators(rl.shapes.sphere(400, radius=metre))
        problem = rl.Advection(ops, lambda t, x: about_z(t, x) / second)
        return ops.surface.gather(rl.solve(problem, {"c": ops.surface.random()}, second).fields["c"])

    assert np.allclose(carried(1e-3, 50.0), carried(1.0, 1.0), atol=1e-6)


def test_cahn_hilliard_separates_and_agrees_with_the_published_scheme(sphere):
    problem, energies = rl.CahnHilliard(sphere, gamma=0.03), []
    initial = {"c": lambda x: 0.1 + 0.3 * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 2] + x[:, 1])}
    result = rl.solve(problem, initial, 3.0, rtol=1e-3, monitor=lambda t, f: energies.append(problem.energy(f["c"])))
    c = result.fields["c"]
    assert (np.diff(energies) < 1e-6).all() and energies[-1] < 0.75 * energies[0]
    assert -1.1 < c.min() < -0.9 and 0.9 < c.max() < 1.1
    assert abs(result.summary["mass_drift"]["c"]) < 1e-13
    assert result.summary["steps"] < 100
    published = rl.solve(rl.CahnHilliard(sphere, gamma=0.03, published=True), initial, 0.1, 5e-4, "sbdf2")
    assert np.allclose(published.fields["c"], rl.solve(problem, initial, 0.1).fields["c"], atol=1e-4)


@pytest.mark.parametrize("name", sorted(set(rl.models.__all__) - {"Model", "monodomain"}))
def test_models_show_a_pattern_at_any_scale(name):
    nodes = 3000 if name == "fitzhugh_nagumo" else 500  # a wave must fit round the sphere
    make = getattr(rl.models, name)
    small, large = (make(rl.Operators(rl.shapes.sphere(nodes, radius=r), 2)) for r in (1e-2, 1e2))
    power = 1 if name == "wave" else 2  # a speed, or else a diffusivity
    assert next(iter(large.parameters.values())) == pytest.approx(1e4**power * next(iter(small.parameters.values())))
    result = rl.solve(small.problem, small.initial, min(small.t_end, 500 if small.arrival is None else 10), rtol=1e-2)
    assert 0.15 < np.ptp(next(iter(result.fields.values()))) < 50


def test_explicit_steps_serve_while_they_are_cheaper():
    ops = rl.Operators(rl.shapes.sphere(2000))
    z, problem = ops.surface.points[:, 2], rl.ReactionDiffusion(ops, {"u": 1.0})
    short, long = (rl.solve(problem, {"u": 1 + z}, t_end, rtol=1e-3) for t_end in (0.05, 50))
    assert short.summary["linear_solves"] == 0 and abs(short.fields["u"] - 1 - np.exp(-0.1) * z).max() < 1e-4
    assert long.summary["scheme"].endswith("sbdf4") and long.summary["steps"] < 100
    assert np.allclose(long.fields["u"], 1, atol=1e-5)
