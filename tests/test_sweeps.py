"""Sweeps in worker processes, and fits."""

import copy
import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import SMALL_CELL, launch, script

import rbfloi_par as rl
from rbfloi_par.operators.surface_ladder import SurfaceLadder

SWEEP = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
import numpy as np
import rbfloi_par as rl

def run(ops, diffusivity):
    ops = ops or rl.Operators(rl.shapes.sphere(200))
    return rl.solve(rl.Equation(ops, lambda t, x, u: diffusivity * rl.lap(u)), {"u": lambda x: x[:, 2]}, 0.5)

def sweep(method, ops):
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        for diffusivity, result in zip((1, 2), pool.map(partial(run, ops), (1, 2))):
            assert np.allclose(result.fields["u"], np.exp(-diffusivity) * result.surface.points[:, 2], atol=1e-4)
    print("swept by", method)

if __name__ == "__main__":
    early, *later = sys.argv[1:]
    sweep(early, None)  # before this process has started MPI
    from mpi4py import MPI
    ops = rl.Operators(rl.shapes.sphere(200, comm=MPI.COMM_SELF))
    ops.weights
    for method in later:
        sweep(method, ops)
    assert MPI.COMM_WORLD.allreduce(1) == MPI.COMM_WORLD.size
"""


@pytest.mark.parametrize(("ranks", "methods"), [(0, "spawn fork"), (1, "fork spawn fork"), (2, "forkserver spawn")])
def test_workers_take_operators_and_return_results(ranks, methods, tmp_path):
    (tmp_path / "sweep.py").write_text(SWEEP)
    output = launch(ranks, tmp_path / "sweep.py", *methods.split(), RBFLOI_QUIET="1")
    assert output.count("swept by") == max(ranks, 1) * len(methods.split())


def test_what_is_spread_over_ranks_is_not_pickled_or_forked():
    source = """
        import copy, multiprocessing, pickle, pytest
        surface = rl.shapes.sphere(200)
        with pytest.raises(rl.InputError, match="spread over 2 ranks"):
            pickle.dumps(surface)
        assert abs(rl.Operators(copy.deepcopy(surface)).integrate(1) - 4 * np.pi) < 0.01
        with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(rl.InputError, match="spawn"):
            pool.apply(rl.shapes.sphere, [200])
    """
    script(2, source)


def inside(t, x, c):
    return rl.lap(c)


def membrane(t, x, m, c):
    return rl.lap(m) + c - m, m - c


def viscous(t, x, v):
    return rl.div(rl.strain(v))


def growth(t, x):
    return x


def upper(x):
    return x[:, 2] > 0.5


@pytest.mark.parametrize("kind", ["interior", "flow", "motion", "resampled"])
def test_a_problem_that_has_run_gives_the_same_after_pickling(kind, sphere):
    surface = sphere.surface
    initial = {"c": 2 + surface.points[:, 2]}
    if kind == "interior":
        problem = rl.Equation(sphere, membrane, interior=rl.Equation(rl.Interior(surface), inside))
        initial = {"m": initial["c"], "c": 1.0}
    elif kind == "flow":
        problem = rl.Equation(sphere, viscous, incompressible="v")
        initial = {"v": np.cross([0, 0, 1], surface.points) * surface.points[:, 2:]}
    elif kind == "motion":
        problem = rl.Equation(sphere, inside, motion=growth)
    else:
        ops = rl.Operators(rl.shapes.hemisphere(500).resample(400))
        problem = rl.Equation(ops, inside, boundary={"c": [rl.Dirichlet(0.0)]})
        initial = {"c": ops.surface.points[:, 2]}
    result = rl.solve(problem, initial, 0.1)
    problem.evaluate(0.0, initial)
    sent, returned = pickle.loads(pickle.dumps((problem, result)))
    again = rl.solve(sent, initial, 0.1)
    for name, values in result.fields.items():
        assert np.array_equal(returned.fields[name], values) and np.allclose(again.fields[name], values, 1e-6, 1e-8)
    assert returned.plot(name).png == copy.deepcopy(result).plot(name).png
    assert not returned.surface.points.flags.writeable


def spin(t, x):
    return np.cross([0, 0, 1], x)


@pytest.mark.parametrize(
    "make",
    [
        lambda ops: rl.ReactionDiffusion(ops, {"v": 1.0}, forcing={"v": 2.0}, velocity=spin),
        lambda ops: rl.Advection(ops, spin),
        rl.CahnHilliard,
        lambda ops: rl.Monodomain(ops, rl.CellModel.read(SMALL_CELL), 0.1, rl.pace(upper)),
    ],
)
def test_so_does_a_ready_made_equation(make, sphere):
    problem = make(sphere)
    initial = {"v": 0.3 * sphere.surface.points[:, 0]}
    sent = pickle.loads(pickle.dumps(problem))
    first, second = (rl.solve(each, initial, 0.1).fields["v"] for each in (problem, sent))
    assert np.allclose(first, second, 1e-6, 1e-8) and not np.allclose(first, initial["v"], atol=1e-3)


def test_so_does_a_cell(sphere):
    def beat(cell):
        return rl.solve(rl.Monodomain(sphere, cell, 0.1, rl.pace(upper)), cell.initial, 5.0)

    cell = rl.CellModel.read(SMALL_CELL)
    result = beat(cell)
    sent, returned = pickle.loads(pickle.dumps((cell, result)))
    assert np.allclose(beat(sent).beats.activation, returned.beats.activation, equal_nan=True)
    assert np.isfinite(returned.beats.activation).mean() > 0.2


def test_a_fit_reuses_the_operators(monkeypatch):
    ops = rl.Operators(rl.shapes.sphere(400))
    times = np.array([0.1, 0.3, 0.6])
    place = np.array([[0.6, 0, 0.8]])

    def misfit(parameters):
        diffusivity, decay = parameters
        problem = rl.Equation(ops, lambda t, x, u: diffusivity * rl.lap(u) - decay * u)
        probes = rl.solve(problem, {"u": lambda x: 1 + x[:, 2]}, 0.6, stops=times, probes=place).probes
        return np.interp(times, probes["t"], probes["u"][:, 0]) - np.exp(-0.4 * times) * (
            1 + 0.8 * np.exp(-1.4 * times)
        )

    misfit([1.0, 1.0])
    monkeypatch.setattr(SurfaceLadder, "assemble", None)
    fit = least_squares(misfit, [2.0, 0.0])
    assert np.allclose(fit.x, [0.7, 0.4], 1e-3) and fit.nfev < 15
