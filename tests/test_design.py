"""The design, checked by what runs: one loop, one controller, one Newton iteration, and events for the rest."""

import inspect
import sys
from collections import Counter

import numpy as np
import pytest
from support import SMALL_CELL

import rbfloi_par as rl
from rbfloi_par.forms.layout import Field, FieldLayout
from rbfloi_par.forms.system import System
from rbfloi_par.forms.term import Term
from rbfloi_par.parallel.world import PETSc
from rbfloi_par.timestepping import schemes
from rbfloi_par.timestepping.loop import TimeLoop
from rbfloi_par.timestepping.options import Settings
from rbfloi_par.timestepping.run import Event, Run, Scheme, Snapshot, Trial
from rbfloi_par.timestepping.stiffness import StiffnessSwitching


def porous(t, x, u):
    return rl.lap(u**2)


def start(x):
    return 2 + x[:, 2]


@pytest.fixture(scope="module")
def ops():
    return rl.Operators(rl.shapes.sphere(200))


def test_one_function_moves_the_clock_under_every_scheme(ops, monkeypatch, tmp_path):
    def noting(now, name, value):
        if name in ("t", "step") and name in vars(now):
            writers.add(sys._getframe(1).f_code)
        object.__setattr__(now, name, value)

    writers = set()
    monkeypatch.setattr(Snapshot, "__setattr__", noting)
    carried = rl.ReactionDiffusion(ops, {"u": 0.1}, velocity=lambda t, x: np.cross([1, 0, 0], x))
    cell = rl.CellModel.read(SMALL_CELL)
    rl.solve(rl.Monodomain(ops, cell, 0.1), cell.initial, 1.0)
    for name in set(schemes.SCHEMES) - {"exponential"}:
        for dt in (None, 0.01):
            rl.solve(carried, {"u": start}, 0.05, dt, name)
    rl.solve(rl.Equation(ops, porous, motion=lambda t, x: x), {"u": start}, 0.4, output=tmp_path)
    rl.solve_steady(rl.Equation(ops, lambda t, x, u: rl.lap(u) / u), {"u": start})
    assert len(writers) == 1


def test_one_test_judges_every_newton_iteration(ops, monkeypatch):
    class Noting(PETSc.SNES):
        def setConvergenceTest(self, test):
            super().setConvergenceTest(
                lambda *arguments: judges.update([inspect.unwrap(test).__code__]) or test(*arguments)
            )

    monkeypatch.setattr(PETSc, "SNES", Noting)
    problem, judges = rl.Equation(ops, porous), Counter()
    for run in (
        lambda: rl.solve(problem, {"u": start}, 0.1, scheme="arkimex"),
        lambda: rl.solve(problem, {"u": start}, 0.1, 0.01, "bdf3"),
        lambda: rl.solve(rl.Equation(ops, porous, motion=lambda t, x: x), {"u": start}, 0.1),
        lambda: rl.solve_steady(problem, {"u": start}),
    ):
        before = judges.total()
        iterations = run().summary["newton_steps"]
        assert 0 < iterations <= judges.total() - before
    assert len(judges) == 1


class Rotation(Term):
    """A term that the package does not know: a vector turns about z, and an algebraic field is twice its x."""

    def __init__(self, comm):
        self.comm = comm

    def rate(self, t, fields):
        return np.array([-fields[1], fields[0], 0 * fields[2], 2 * fields[0] - fields[3]])


class Heun(Scheme):
    def attempt(self, t, dt, state):
        first = self.system.rate(t, state)
        change = dt / 2 * (self.system.rate(t + dt, state + dt * first) - first)
        new = state + dt * first + change
        return Trial(new, self.error_norm(change, new), 2)


class Landing(Event):
    def __init__(self):
        self.times = []

    def next_time(self, run):
        return 0.123 if run.now.t < 0.123 else np.inf

    def after_step(self, run):
        self.times.append(run.now.t)


def test_a_new_term_with_a_vector_and_a_constraint_needs_no_change_to_the_loop(ops):
    layout = FieldLayout([Field("vector", ops, (3,)), Field("twice", ops, mass=0.0)])
    system = System(layout, [Rotation(layout.comm)], None, (0.0, 1.0))
    now = Snapshot(0.0, layout.each(np.array([1.0, 0, 1, 0])), 0.0)
    TimeLoop(Run(now, system, Settings(0.0, 1.0, "arkimex", 1e-7), [StiffnessSwitching()])).integrate()
    assert np.allclose(layout.table(now.state).T, [np.cos(1), np.sin(1), 1, 2 * np.cos(1)], atol=1e-6)


def test_nor_does_a_new_scheme_or_a_new_event(ops, monkeypatch):
    monkeypatch.setitem(schemes.SCHEMES, "heun", Heun)
    layout = FieldLayout([Field("vector", ops, (3,)), Field("follower", ops)])
    system = System(layout, [Rotation(layout.comm)], None, (0.0, 1.0))
    errors = []
    for rtol in (1e-3, 1e-5):
        now, landing = Snapshot(0.0, layout.each(np.array([1.0, 0, 1, 1])), 0.0), Landing()
        TimeLoop(Run(now, system, Settings(0.0, 1.0, "heun", rtol), [landing])).integrate()
        errors.append(abs(now.state[0] - np.cos(1)))
        assert 0.123 in landing.times and landing.times[-1] == 1
    assert errors[1] < errors[0] / 30 < 1e-4
