"""Incompressible flow, and the split of a flow into its parts."""

import json

import numpy as np
import pytest
from flows import (
    BICONCAVE,
    bare_sphere,
    biconcave,
    counted_solves,
    decay_rates,
    error,
    harmonic,
    linearised,
    rossby_haurwitz,
    stokes_on_the_sphere,
    swirl,
)
from scipy.spatial.transform import Rotation
from support import ROOT, launch, order, script

import rbfloi_par as rl
from rbfloi_par import div, grad, lap, strain
from rbfloi_par.linear.krylov import ritz_values
from rbfloi_par.operators.tangent.calculus import tangent_calculus
from rbfloi_par.operators.tangent.elements import CONNECTION, STRAIN

ZERO = [0, 0, 0]


@pytest.fixture(scope="module")
def ball():
    return bare_sphere(600)


def test_stokes_flow_has_fourth_order():
    errors = np.array([stokes_on_the_sphere(bare_sphere(n))[1:] for n in (750, 3000)])
    assert (errors[1] < [6e-4, 2e-3]).all() and order(errors[:, 0], (750, 3000)) > 4


def test_the_iterations_of_stokes_flow_do_not_grow():
    firsts = []
    for nodes in (4000, 16_000):
        with counted_solves() as iterations:
            stokes_on_the_sphere(bare_sphere(nodes), algebraic="v", rtol=1e-3)
        firsts.append(iterations[0])
    assert firsts[1] < min(1.15 * firsts[0], 32)


def test_linear_elements_as_rows_give_their_forces():
    ops = rl.Operators(rl.shapes.hemisphere(300))
    elements = tangent_calculus(ops).elements
    values = ops.surface.random(0) + 1j * ops.surface.random(1)
    viscosity = ops.surface.random(2, 0.5)
    for moduli in (STRAIN, CONNECTION):
        linear, conjugate = elements.viscous_rows(moduli, viscosity)
        forces = elements.forces(values, moduli, elements.weighted(viscosity))
        assert np.allclose(linear @ values + conjugate @ values.conj(), forces)


def test_direct_factors_take_over_from_a_split_that_is_too_slow():
    source = """
        import sys
        from rbfloi_par.linear import field_split
        field_split.MOST_ITERATIONS = int(sys.argv[1])
        ops = rl.Operators(rl.shapes.hemisphere(600), 1)
        turning = np.cross([0, 0, 1], ops.surface.points)
        problem = rl.Equation(
            ops,
            lambda t, x, v: rl.div(rl.strain(v)) + [1, 0, 0],
            incompressible="v",
            algebraic="v",
            boundary={"v": rl.Dirichlet(turning)},
        )
        fields = rl.solve_steady(problem, {"v": [0, 0, 0]}).fields
        assert ops.norm(fields["v"] - turning) < 5e-3 and ops.norm(fields["pressure"] - ops.surface.points[:, 0]) < 5e-2
    """
    assert "direct factors" not in script(2, source, 200)
    assert script(2, source, 14).count("direct factors") == 1


def test_multigrid_serves_a_flow_on_several_ranks():
    source = """
        from flows import counted_solves, stokes_on_the_sphere
        with counted_solves() as iterations:
            errors = stokes_on_the_sphere(rl.Operators(rl.shapes.sphere(6000)), algebraic="v", rtol=1e-4)[1:]
        assert max(errors) < 3e-4 and iterations[0] < 33
    """
    script(3, source, PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}")


def test_a_viscosity_of_fourth_order_keeps_a_flow_without_divergence(ball):
    v = 0.1 * swirl(ball.surface.points, 3, 1)
    problem = rl.Equation(ball, lambda t, x, v: -0.2 * lap(v) - 0.01 * lap(lap(v)) - grad(v) @ v, incompressible="v")
    assert error(ball, rl.solve(problem, {"v": v}, 1).fields["v"], np.exp(0.2 * 11 - 0.01 * 11**2) * v) < 3e-4


def test_the_coriolis_force_moves_a_wave_westward(ball):
    x = ball.surface.points
    problem = rl.Equation(ball, lambda t, x, v: -2 * x[:, 2] * np.cross(rl.normal(x), v), incompressible="v")
    turn = Rotation.from_rotvec([0, 0, -2 / 12 * 2]).as_matrix()
    assert error(ball, rl.solve(problem, {"v": swirl(x, 3, 2)}, 2).fields["v"], swirl(x @ turn, 3, 2) @ turn.T) < 5e-4


def test_mixed_degrees_bear_a_pressure():
    ops = rl.Operators(rl.Surface(rl.shapes.torus(4000).points), 6)
    x = ops.surface.points
    v = np.cross([0, 0, 1], x)
    problem = rl.Equation(ops, lambda t, x, u: div(strain(u)) - u + v + [1, 0, 0], incompressible="u", algebraic="u")
    with counted_solves() as iterations:
        fields = rl.solve_steady(problem, {"u": ZERO}, rtol=1e-4).fields
    assert len(set(ops.degrees)) > 1 and max(iterations) < 80
    assert error(ops, fields["u"], v) < 1e-3 and error(ops, fields["pressure"], x[:, 0]) < 1e-3


def sheets():
    grid = np.mgrid[:15, :15, :1].reshape(3, -1).T / 14
    yield "square", grid
    yield "notched", grid[grid[:, :2].min(axis=1) < 0.51]
    for seed in (0, 5, 6, 7):
        yield f"ragged {seed}", grid + np.random.default_rng(seed).normal(0, 0.013, grid.shape) * [1, 1, 0]


@pytest.mark.parametrize(("name", "points"), list(sheets()), ids=lambda value: value if isinstance(value, str) else "")
def test_no_mode_grows_at_a_corner(name, points):
    ops = rl.Operators(rl.Surface(points))

    def rates(**boundary):
        return decay_rates(rl.Equation(ops, lambda t, x, v: div(2 * strain(v)), incompressible="v", boundary=boundary))

    lowest = rates(v=rl.Dirichlet(0))[0]
    assert lowest > 52.34 if name == "notched" else lowest == pytest.approx(52.34, rel=0.05)  # Stokes's, on a square
    free = rates()
    assert abs(free[:3]).max() < 0.03 * free[3]  # it may slide and turn


@pytest.mark.parametrize("seed", [11, 12])
def test_no_mode_grows_among_random_nodes(seed):
    x = np.random.default_rng(seed).normal(size=(300, 3))
    ops = rl.Operators(rl.Surface(x / np.linalg.norm(x, axis=1)[:, None]))
    rates = decay_rates(rl.Equation(ops, lambda t, x, v: div(2 * strain(v)), incompressible="v"))
    assert rates[:4] == pytest.approx([0, 0, 0, 4], abs=0.25)


def test_a_row_with_a_weak_diagonal_lets_no_pressure_grow(data):
    ops = rl.Operators(rl.Surface.read(data / "midgut_01.obj"))
    operator = linearised(rl.Equation(ops, lambda t, x, v: div(strain(v)), incompressible="v"))
    noise = np.random.default_rng(0).normal(size=operator.shape[0])
    assert ritz_values(ops.surface.comm, operator.matvec, noise, 80).real.max() < 0


def test_a_held_patch_turns_the_whole_film(ball):
    x = ball.surface.points
    turning = np.cross([1, 0, 0], x)
    held = {"v": rl.Dirichlet(turning, x[:, 2] > 0.7, interior=True)}
    problem = rl.Equation(ball, lambda t, x, v: div(strain(v)), incompressible="v", algebraic="v", boundary=held)
    with counted_solves() as iterations:
        assert error(ball, rl.solve_steady(problem, {"v": ZERO}, rtol=1e-6).fields["v"], turning) < 1e-4
    assert max(iterations) < 80


def test_taylor_green_vortices_between_moving_walls():
    ops = rl.Operators(rl.Surface(np.mgrid[:21, :21, :1].reshape(3, -1).T * np.pi / 20))
    x = ops.surface.points

    def exact(t, x):
        return np.exp(-t) * np.cos(x) * np.sin(x[:, [1, 0, 2]]) * [1, -1, 0]

    walls = {"v": rl.Dirichlet(exact)}
    problem = rl.Equation(ops, lambda t, x, v: div(strain(v)) - grad(v) @ v, incompressible="v", boundary=walls)
    fields = rl.solve(problem, {"v": exact(0, x)}, 0.5).fields
    assert error(ops, fields["v"], exact(0.5, x)) < 2e-4
    assert error(ops, fields["pressure"], -np.exp(-1) * np.cos(2 * x[:, :2]).sum(axis=1) / 4) < 3e-3


def test_a_flow_takes_the_same_steps_in_any_units(ball):
    runs = []
    for length, time in ((1, 1), (1e-6, 1e3)):
        ops = rl.Operators(rl.Surface(ball.surface.gather(ball.surface.points) * length))
        x = ops.surface.points / length
        viscosity = 0.3 * length**2 / time
        problem = rl.Equation(ops, lambda t, x, v, nu=viscosity: nu * lap(v) - grad(v) @ v, incompressible="v")
        result = rl.solve(problem, {"v": (np.cross([0, 0, 1], x) + swirl(x, 3, 2) / 3) * length / time}, time)
        runs.append(ops.surface.gather(result.fields["v"]) * time / length)
    assert abs(runs[0] - runs[1]).max() < 1e-9


@pytest.mark.parametrize("scheme", [None, "arkimex", "sbdf4", "bdf4", "rkc", "rk4"])
def test_every_scheme_steps_a_flow_and_gives_its_pressure(ball, scheme):
    x = ball.surface.points
    v = np.cross([0, 0, 1], x) * (1 + x[:, 2:])
    problem = rl.Equation(ball, lambda t, x, v: div(strain(v)) - grad(v) @ v, incompressible="v")
    result = rl.solve(problem, {"v": v}, 0.3, scheme=scheme)
    z = x[:, 2]
    a = np.exp(-0.6)
    p = -(z**2 / 2 + 2 * a * z**3 / 3 + a**2 * z**4 / 4)  # which balances the centrifugal force
    assert error(ball, result.fields["v"], np.cross([0, 0, 1], x) * (1 + a * x[:, 2:])) < 1e-4
    assert error(ball, result.fields["pressure"], p - ball.integrate(p) / ball.integrate(1)) < 1e-3
    assert (result.summary["newton_steps"] > 0) == (scheme == "bdf4")


@pytest.mark.parametrize("algebraic", [(), "v"])
def test_a_free_rotation_keeps_its_value_and_a_net_torque_is_refused(ball, algebraic):
    x = ball.surface.points
    v = np.cross([1, 0, 2], x) + swirl(x, 2, 1)

    def steady(force):
        problem = rl.Equation(ball, lambda t, x, v: div(2 * strain(v)) + force, incompressible="v", algebraic=algebraic)
        return rl.solve_steady(problem, {"v": np.cross([1, 0, 2], x)})

    result = steady(4 * swirl(x, 2, 1))
    assert error(ball, result.fields["v"], v) < 1e-4 and not result.summary["pseudo_steps"]
    assert abs(ball.integrate(result.fields["pressure"])) < 1e-12
    with pytest.raises(rl.InputError, match="net torque"):
        steady(v)


def test_a_weak_drag_decides_the_rotation(ball):
    rotation = np.cross([0, 0, 1], ball.surface.points)
    problem = rl.Equation(ball, lambda t, x, v: div(strain(v)) + 1e-3 * (rotation - v), incompressible="v")
    assert error(ball, rl.solve_steady(problem, {"v": ZERO}).fields["v"], rotation) < 1e-4


@pytest.mark.parametrize("viscosity", [0.01, 1e-4])
def test_a_rossby_haurwitz_wave_drifts_and_decays(viscosity):
    drift, decay = rossby_haurwitz(bare_sphere(1200), viscosity, 1)
    assert abs(drift) < 1e-3 and abs(decay) < 5e-5 / viscosity


def test_the_vortex_on_a_biconcave_shape():
    assert biconcave(0.8, 8000) == pytest.approx(BICONCAVE[0.8], abs=1e-3)


@pytest.mark.parametrize("outlet", ["held", "free"])
def test_poiseuille_flow(outlet):
    ops = rl.Operators(rl.Surface(np.mgrid[:33, :17, :1].reshape(3, -1).T / 16))
    x, y, _ = ops.surface.points.T
    exact = (y * (1 - y))[:, None] * [1, 0, 0]
    held = rl.Dirichlet(exact, (x < 2) | (y % 1 == 0) | (outlet == "held"))
    problem = rl.Equation(ops, lambda t, x, v: lap(v) - grad(v) @ v, incompressible="v", boundary={"v": held})
    for fields in (rl.solve_steady(problem, {"v": ZERO}).fields, rl.solve(problem, {"v": ZERO}, 1, rtol=1e-3).fields):
        assert error(ops, fields["v"], exact) < 5e-3
        assert error(ops, fields["pressure"], 2 * (1 + (outlet == "free") - x)) < 1e-2


def test_a_net_inflow_is_refused():
    ops = rl.Operators(rl.shapes.hemisphere(300))
    problem = rl.Equation(ops, lambda t, x, v: lap(v), incompressible="v", boundary={"v": rl.Dirichlet([0, 0, 1])})
    with pytest.raises(rl.InputError, match="net flow"):
        rl.solve_steady(problem, {"v": ZERO})


def test_darcy_flow_needs_no_viscosity(ball):
    x = ball.surface.points
    p, slope = harmonic(x, 3, 1)
    problem = rl.Equation(ball, lambda t, x, v: swirl(x, 2, 2) + slope - v, incompressible="v", algebraic="v")
    fields = rl.solve_steady(problem, {"v": ZERO}).fields
    assert error(ball, fields["v"], swirl(x, 2, 2)) < 1e-3 and error(ball, fields["pressure"], p) < 1e-3


def test_initial_data_loses_its_gradient_part(ball, capsys):
    x = ball.surface.points
    problem = rl.Equation(ball, lambda t, x, v: lap(v), incompressible="v")
    v = rl.solve(problem, {"v": swirl(x, 2, 1) + harmonic(x, 3, 1)[1]}, 0.1).fields["v"]
    assert error(ball, v, np.exp(-0.5) * swirl(x, 2, 1)) < 1e-3
    assert "gradient part" in (log := capsys.readouterr().err) and "warning" not in log


def test_petscs_options_reach_the_field_split():
    source = """
        ops = rl.Operators(rl.shapes.sphere(300))
        force = np.cross(ops.surface.points, [1, 0, 0]) + [0, 0, 1]
        problem = rl.Equation(ops, lambda t, x, v: rl.lap(v) + force, incompressible="v", algebraic="v")
        found = rl.solve_steady(problem, {"v": [0, 0, 0]}).fields
        assert ops.norm(found["v"] - force + [0, 0, 1]) < 1e-3
    """
    options = "-stokes_pc_fieldsplit_schur_fact_type full -stokes_fieldsplit_velocity_ksp_type fgmres -stokes_ksp_view"
    options += " -stokes_fieldsplit_velocity_ksp_rtol 0.1"
    log = script(2, source, PETSC_OPTIONS=options)
    assert "factorization FULL" in log and "type: fgmres" in log


def test_vortices_on_a_scan_lose_energy_slowly(data, tmp_path):
    options = "--surface", data / "hcp_hippo-lh_thr25.nii.gz", "--nodes", 700, "--t-end", 0.1, "--output", tmp_path
    launch(2, ROOT / "drivers" / "scan_vortices.py", *options)
    assert 0.8 < json.loads((tmp_path / "summary.json").read_text())["energy_left"] < 1
    assert (tmp_path / "flow.gif").exists()


def test_hodge_splits_a_flow_on_a_torus():
    errors = []
    for nodes in (sizes := (1000, 4000)):
        exact = rl.shapes.torus(nodes)
        ops = rl.Operators(rl.Surface(exact.points))
        x = ops.surface.points
        normals = ops.surface.scatter(exact.normals)
        round_the_axis = np.cross([0, 0, 1], x) / (x[:, :2] ** 2).sum(axis=1)[:, None]
        h = round_the_axis + 2 * np.cross(normals, round_the_axis)
        phi, psi, rest = rl.hodge(ops, [1, 0, 0] + np.cross(normals, [0, 0, 1]) + h)
        errors.append([error(ops, phi, x[:, 0]), error(ops, psi, x[:, 2]), error(ops, rest, h)])
    assert max(errors[1]) < 1e-3 and order(np.max(errors, axis=1), sizes) > 3.5


def test_hodge_gives_the_flow_through_a_rim_to_the_gradient():
    ops = rl.Operators(rl.shapes.hemisphere(1000))
    x = ops.surface.points
    phi, psi, rest = rl.hodge(ops, [0, 0, 1] + np.cross(x, [0, 0, 2]))
    assert max(error(ops, phi, x[:, 2] - 0.5), error(ops, psi, 2 * x[:, 2] - 1), ops.norm(rest)) < 2e-3
