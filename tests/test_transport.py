"""Transport beside rims and creases, within bounds, and along paths."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import cube_lattice, fibonacci, order, relative, zone

import rbfloi_par as rl

SCHEMES = ["rk4", "semi-lagrangian"]
AXIS = np.array([1, 0, 0.3])


def spin(t, x):
    return np.cross(AXIS, x)


def turned(t, x):
    return 2 + np.sin(Rotation.from_rotvec(-t * AXIS).apply(np.array(x)) @ [3, 1, 2])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_full_order_with_inflow(scheme):
    sizes, errors = [], []
    for rings in (12, 24):
        ops = rl.Operators(rl.Surface(zone(rings), zone(rings)))
        result = rl.solve(rl.Advection(ops, spin, inflow=turned), {"c": lambda x: turned(0, x)}, 1.5, scheme=scheme)
        sizes.append(ops.surface.size)
        errors.append(relative(result.fields["c"], turned(1.5, ops.surface.points)))
    assert order(errors, sizes) > 3.5 and errors[-1] < 2e-4


def test_a_closed_rim_keeps_the_mass_and_says_so(capsys):
    ops = rl.Operators(rl.Surface(zone(10), zone(10)))
    assert abs(rl.solve(rl.Advection(ops, spin), {"c": 1}, 0.3).summary["mass_drift"]["c"]) < 1e-12
    assert "inflow= opens it" in capsys.readouterr().err
    with pytest.raises(rl.InputError, match="need the inflow"):
        rl.solve(rl.Advection(ops, spin), {"c": 1}, 0.3, scheme="semi-lagrangian")


def test_a_crease_elsewhere_costs_no_order():
    def exact(t, x):
        return np.exp(-8 * (x[:, 2] - 0.5) ** 2) * np.sin(3 * (x[:, 0] * np.cos(t) + x[:, 1] * np.sin(t)))

    sizes, errors = [1200, 4000], []
    for n in sizes:
        ops = rl.Operators(rl.Surface(fibonacci(n).clip([-1, -1, -0.8], 1)))
        result = rl.solve(rl.Advection(ops, lambda t, x: np.cross([0, 0, 1], x)), {"c": lambda x: exact(0, x)}, 1)
        errors.append(relative(result.fields["c"], exact(1, ops.surface.points)))
    assert order(errors, sizes) > 3.2 and errors[-1] < 4e-3


def round_a_cube(side):
    cube = rl.Surface(cube_lattice(side))
    return rl.Advection(rl.Operators(cube), lambda t, x: np.cross(cube.normals, [0.36, 0.48, 0.8]))


@pytest.mark.parametrize(("scheme", "allowed"), [("rk4", 0.2), ("semi-lagrangian", 1e-3)])
def test_nothing_piles_up_at_the_edges_of_a_cube(scheme, allowed):
    assert abs(rl.solve(round_a_cube(12), {"c": 1}, 2, scheme=scheme).fields["c"] - 1).max() < allowed


def test_the_error_on_a_cube_is_the_divergence_of_the_flow_as_it_is_sampled_at_the_edges():
    """A node on an edge has one normal, so its velocity belongs to neither face. Fluxes then do not balance there,
    and the excess is spread over a band of eight spacings."""
    problem = round_a_cube(20)
    x = problem.ops.surface.points
    x = x - x.mean(axis=0)
    to_an_edge = 1 - np.sort(abs(x), axis=1)[:, 1] / abs(x).max()
    rate = abs(problem.evaluate(0, {"c": 1})["c"])
    assert rate[to_an_edge > 0.85].max() < 1e-4 * rate.max() and rate[to_an_edge < 0.4].max() == rate.max() > 0.1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_bounds_hold_a_slotted_disc_and_spare_a_bell(scheme):
    ops = rl.Operators(rl.shapes.sphere(1500))
    x, period = ops.surface.points, 2 * np.pi / np.linalg.norm(AXIS)
    initial = {"disc": 0.1 + 0.9 * ((x[:, 1] > 0.8) & (abs(x[:, 0]) > 0.12)), "bell": np.exp(5 * (x[:, 1] - 1))}
    free, bounded = (
        rl.solve(rl.Advection(ops, spin, bounded=b), initial, period, scheme=scheme) for b in (False, True)
    )
    assert free.fields["disc"].min() < 0.09
    assert bounded.fields["disc"].min() >= 0.1 - 1e-12 and bounded.fields["disc"].max() <= 1 + 1e-12
    assert max(map(abs, bounded.summary["mass_drift"].values())) < 1e-12
    assert relative(bounded.fields["bell"], initial["bell"]) < 3 * relative(free.fields["bell"], initial["bell"]) + 1e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_flow_that_compresses_passes_the_first_range_but_not_zero(scheme):
    """Under the velocity ∇z, tanh⁻¹ z grows at unit rate."""
    ops = rl.Operators(rl.shapes.sphere(1200))
    z = ops.surface.points[:, 2]
    problem = rl.Advection(ops, lambda t, x: [0, 0, 1] - x * x[:, 2:], bounded=True)
    fields = rl.solve(problem, {"even": 1, "half": 1.0 * (z < 0)}, 0.5, scheme=scheme).fields
    assert relative(fields["even"], (np.cosh(0.5) - z * np.sinh(0.5)) ** -2) < 1e-3 and fields["half"].min() >= 0


@pytest.mark.parametrize("local", [False, True], ids=["formula", "local array"])
@pytest.mark.parametrize("dt", [0.7, 0.02])
def test_steps_of_any_length_along_paths(sphere, local, dt):
    given = spin(0, sphere.surface.points)
    problem = rl.Advection(sphere, (lambda t, x: given) if local else spin)
    result = rl.solve(problem, {"c": lambda x: turned(0, x)}, 1.4, dt, "semi-lagrangian")
    assert relative(result.fields["c"], turned(1.4, sphere.surface.points)) < 5e-4


def test_paths_with_diffusion_and_a_reaction(sphere):
    problem = rl.ReactionDiffusion(sphere, {"c": 0.1}, lambda t, x, c: -c, velocity=lambda t, x: np.cross([0, 0, 4], x))
    result = rl.solve(problem, {"c": lambda x: x[:, 0]}, 1, scheme="semi-lagrangian")
    assert relative(result.fields["c"], np.exp(-1.2) * sphere.surface.points @ [np.cos(4), np.sin(4), 0]) < 1e-3
    with pytest.raises(rl.InputError, match="need a velocity"):
        rl.solve(rl.ReactionDiffusion(sphere, {"c": 1}), {"c": 1}, 1, scheme="semi-lagrangian")


def test_a_resumed_run_keeps_the_damping_that_an_earlier_flow_called_for(tmp_path):
    ops = rl.Operators(rl.shapes.hemisphere(300))
    problem = rl.Equation(
        ops, lambda t, x, c: 0.1 * rl.lap(c) - rl.div(5 * np.exp(-9 * t) * c * np.cross([0, 0, 1], x))
    )
    initial = {"c": lambda x: np.exp(3 * x[:, 0])}
    whole = rl.solve(problem, initial, 0.8, 0.01, "rk4")
    for t_end in (0.5, 0.8):
        resumed = rl.solve(problem, initial, t_end, 0.01, "rk4", tmp_path, resume=True)
    assert "transport" in resumed.summary["degree_shares"]
    assert abs(resumed.fields["c"] - whole.fields["c"]).max() < 1e-11
