"""`solve_steady`: the state at which all rates vanish."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError, SolverError, positive
from .._types import Array
from ..equations.equation import Equation
from ..equations.problem import Request
from ..linear.krylov import norm
from ..linear.matrices import Shell, Vec, shell_matrix
from ..linear.options import defaults
from ..linear.solver import mean_diagonal
from ..parallel.phases import phase, take_report
from ..parallel.world import PETSc, release_dropped, say
from .guard import Guard
from .packing import vector_of
from .run import Result, initial_state
from .stage import StageSolver
from .system import System
from .tolerance import Means, Tolerance

SLIGHT = 1e-7  # of the slowest rate of diffusion: a shift that keeps each conserved mass at that of the first guess
QUADRATURE = 1e-3  # the share of a source that may be taken for the error of its integral
MOST_NEWTON_STEPS = 40
MOST_PSEUDO_STEPS = 400


def solve_steady(problem: Equation, initial: Mapping[str, Any], *, t: float = 0.0, rtol: float = 1e-9) -> Result:
    """The state at which all rates vanish at time `t`, by Newton's method from the first guess `initial`.

    If that fails, implicit steps of growing length lead towards it first.
    """
    names, state = initial_state(problem, initial)
    if problem.motion is not None:
        raise InputError("solve_steady needs a surface at rest: leave the motion out, or use solve")
    with phase("solving"), np.errstate(all="ignore"):
        system = System(problem.discretise(Request(names, (t, t)), state), state.shape, lambda term: True)
        system.impose(t, state)
        steady = _Steady(system, t, state, positive("rtol", rtol))
        try:
            pseudo_steps = 0 if steady.newton() else steady.relax()
            summary = {"newton_steps": steady.steps, "pseudo_steps": pseudo_steps} | steady.stage.inverses.statistics()
        finally:
            steady.stage.destroy()
    release_dropped(system.comm)
    say(
        system.comm,
        f"steady after {steady.steps} Newton steps" + f" and {pseudo_steps} steps in pseudo-time" * bool(pseudo_steps),
    )
    summary |= {"ranks": system.comm.size, "phases": take_report(system.comm)}
    return Result(t, dict(zip(names, state, strict=True)), problem.ops.surface, summary)


class _Steady:
    def __init__(self, system: System, t: float, state: Array, rtol: float) -> None:
        self.system, self.comm, self.t, self.state, self.steps = system, system.comm, t, state, 0
        self.tolerance = Tolerance(Means(system.ops), rtol, system.pinned, np.zeros((2, len(state))))
        self.stage = StageSolver(system, self.tolerance, 1e-8, 3)
        system.begin_step(t, 0.0, state)
        self.stage.examine(t, state)
        self.stage.is_linear = False
        self.stage.changing, self.stage.constant = system.terms, type(self.stage.constant)()
        # Rates of the equation: the fastest at the scale of the nodes, and the slowest at that of the surface.
        jacobian, size = system.jacobian(t, state, system.terms), system.ops.surface.size
        probe = system.ops.surface.random() * np.ones_like(state)
        self.fastest = norm(self.comm, jacobian(probe)) / norm(self.comm, probe) or mean_diagonal(system.ops.laplacian)
        self.slowest = self.fastest / size ** max((len(c.operators) for c in jacobian.couplings), default=0)

        self.stage.kept = self._conserved_sums()

    def _conserved_sums(self) -> Array:
        """The projection on the combinations of fields whose rates integrate to zero, whatever the state."""
        surface, fields = self.system.ops.surface, len(self.state)
        sizes, nets, gross = self.tolerance.magnitudes(self.state, self.state)[0], [], np.zeros(fields)
        for trial in range(fields + 1):
            rises = [
                (size or 1) * surface.random(trial * fields + i, 0, 0.1 / (1 + (trial + i) % 3))
                for i, size in enumerate(sizes)
            ]
            rate = np.nan_to_num(self.system.rate(self.t, self.state + rises))
            nets.append(self.tolerance.means(rate))
            gross = np.maximum(gross, self.tolerance.means(abs(rate)).max(axis=1))
        units = np.where(gross > 0, gross, 1)[:, None]
        # A source with no net effect still leaves the quadrature's error, whatever the state.
        sources = self.tolerance.means(abs(np.nan_to_num(self.system.rate(self.t, self.state))))
        offsets = nets[0] * (abs(nets[0]) < QUADRATURE * sources) * (np.ptp(nets, axis=0) < 1e-10 * units)
        directions, strengths, _ = np.linalg.svd(np.hstack(nets - offsets) / units, full_matrices=False)
        kept = np.linalg.qr(directions[:, strengths < 1e-10] / units)[0]
        return np.asarray(kept @ kept.T)

    def _update(self, state: Array, rate: Array, shift: float) -> Array:
        self.tolerance.peaks[:] = 0
        self.tolerance.update(state, lambda: False)
        self.stage.prepare(self.t, state, shift, refresh=True)
        self.stage.negligible *= 0
        return self.stage.solve(rate)

    def _is_small(self, update: Array, state: Array) -> bool:
        """Against each field's size; a field that is zero answers to the others."""
        change, size = (self.tolerance.magnitudes(values, values)[0] for values in (update, state))
        return bool((change <= self.tolerance.rtol * np.maximum(size, 1e-3 * max(size.max(), self.largest))).all())

    def newton(self) -> bool:
        """By SNES, with a line search. The state changes only if it converges."""
        guard, trial, shape, last = Guard(self.comm), self.state.copy(), self.state.shape, dict[str, Array]()
        self.largest = float(self.tolerance.magnitudes(trial, trial).max())

        def residual(_: Any, u: Vec, out: Vec) -> None:
            out.setArray(
                -np.nan_to_num(self.system.rate(self.t, u.array_r.reshape(shape)), nan=1e100)
                .clip(-1e100, 1e100)
                .ravel()
            )

        def invert(right: Array) -> Array:
            last["update"] = self._update(last["state"], right.reshape(shape), SLIGHT * self.slowest)
            return last["update"].ravel()

        def has_converged(_: Any, iteration: int, norms: tuple[float, float, float]) -> int:
            if guard.error or iteration >= MOST_NEWTON_STEPS:
                return int(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)
            is_done = norms[2] == 0 or (iteration and self._is_small(last["update"], trial))
            return int(PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE if is_done else 0)

        def linearise(_: Any, u: Vec, *matrices: Any) -> None:
            last["state"] = u.array_r.reshape(shape).copy()

        snes, vector, inverse = PETSc.SNES().create(self.comm), vector_of(self.comm, trial), Shell(invert)
        inverse.apply = guard(inverse.apply, lambda *a: a[-1].set(0))  # type: ignore[method-assign]
        matrix = shell_matrix(self.comm, trial.size, self.stage.apply)
        snes.setFunction(guard(residual, lambda *a: a[-1].set(0)), vector.duplicate())
        snes.setJacobian(linearise, matrix, matrix)
        snes.setConvergenceTest(has_converged)
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("stage_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(inverse)
        with defaults(snes_linesearch_max_it=8, snes_linesearch_maxstep=1e300, snes_stol=0):
            snes.setFromOptions()
        snes.solve(None, vector)
        self.steps += snes.getIterationNumber()
        # At round-off the line search finds no descent, though the update shows that nothing is left to do.
        converged = snes.getConvergedReason() > 0 or (
            "update" in last and self._is_small(last["update"], last["state"])
        )
        for held in (ksp, snes, matrix):
            held.destroy()
        if not isinstance(guard.error, SolverError):
            guard.raise_held()
        if converged := converged and guard.error is None and self._is_steady(trial):
            self.state[:] = trial
        return bool(converged)

    def _is_steady(self, state: Array) -> bool:
        """A net source with no outlet makes the state so large that any update seems small."""
        rate = self.system.rate(self.t, state)
        net = self.tolerance.means(rate)
        drift, sizes = (self.tolerance.magnitudes(values, values)[0] for values in (net - self.stage.kept @ net, state))
        return bool(
            (
                drift <= 1e-2 * SLIGHT * self.slowest * sizes + 1e-13 * self.fastest * max(sizes.max(), self.largest)
            ).all()
            or self.system.held
        )

    def relax(self) -> int:
        """Linearly implicit Euler steps that grow while they change the state by little. Returns their number."""
        state, rate = self.state, self.system.rate(self.t, self.state)
        dt, next_try = 1 / self.fastest, 10 / self.slowest
        for step in range(1, MOST_PSEUDO_STEPS + 1):
            try:
                update = self._update(state, rate, 1 / dt)
                new_rate = self.system.rate(self.t, state + update)
                # How far the step is from a fully implicit one, against its own length.
                miss = norm(self.comm, self.stage.solve(new_rate - update / dt)) / (norm(self.comm, update) or 1.0)
            except SolverError:
                miss = np.inf
            if not miss < 0.5:
                dt /= 4
                continue
            state += update
            rate, dt = new_rate, dt * min(0.25 / (miss + 1e-9), 3)
            if dt > next_try or step % 25 == 0:
                if self.newton():
                    return step
                next_try = 100 * dt
            if dt > 1e2 / (SLIGHT * self.slowest):
                break
        raise SolverError(
            "no steady state was found, by Newton's method or by steps in pseudo-time. There may be none: a net source "
            "needs an outlet, such as a Dirichlet or Robin condition. Or start nearer, from the result of solve"
        )
