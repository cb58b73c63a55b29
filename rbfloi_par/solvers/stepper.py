"""An equation wired to PETSc's TS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, PetscFailure, SolverError
from .._types import Array
from ..equations.problem import Discretisation, Term
from ..linear.matrices import Shell, Vec, shell_matrix
from ..linear.options import defaults, option, reason_name
from ..parallel.world import PETSc
from .chebyshev import Chebyshev, Stiffness
from .guard import Guard
from .multistep import MOST_REJECTIONS, AlongPaths, Multistep, PythonType, has_settled
from .packing import ByMeans, Packing, vector_of
from .stage import StageSolver
from .system import System
from .tolerance import Means, Tolerance

_IMPLICIT: dict[str, Callable[[Term], bool]] = {
    "none": lambda term: False,
    "stiff": lambda term: term.stiff,
    "all": lambda term: True,
}
_SPLIT_OF_TYPE = {"rk": "none", "euler": "none", "ssp": "none", "arkimex": "stiff", "eimex": "stiff"}
_UNDO_BY_SUBTRACTION = ("rk", "arkimex", "rosw")
_HAS_ERROR_ESTIMATE = ("rk", "arkimex", "python", "bdf", "rosw", "beuler", "cn", "theta", "dirk")


@dataclass(frozen=True)
class Scheme:
    ts_type: str
    implicit: str
    order: int
    follows_paths: bool = False


SCHEMES = {
    "arkimex": Scheme("arkimex", "stiff", 4),
    "rk4": Scheme("rk", "none", 4),
    **{f"bdf{order}": Scheme("python", "all", order) for order in (1, 2, 3, 4)},
    **{f"sbdf{order}": Scheme("python", "stiff", order) for order in (1, 2, 3, 4)},
    "rkc": Scheme("python", "none", 2),
    "semi-lagrangian": Scheme("python", "all", 3, follows_paths=True),
}


def chosen_scheme(name: str) -> tuple[str, Scheme]:
    """PETSc's option overrides the name."""
    if (given := option("ts_type")) in (None, SCHEMES[name].ts_type):
        return name, SCHEMES[name]
    return str(given), Scheme(str(given), _SPLIT_OF_TYPE.get(str(given), "all"), 0)


class Stepper:
    """Advances `state` in place. `control` is "fixed", "error", or "stability" for pure transport by RK4."""

    def __init__(
        self, problem: Discretisation, state: Array, scheme: str, steps: float | None, rtol: float, peaks: Array
    ) -> None:
        """`steps` is the number of fixed steps ahead, or None for control of the step."""
        self.comm, self.state, (self.name, self.scheme) = problem.ops.surface.comm, state, chosen_scheme(scheme)
        self.system, self.guard = System(problem, state.shape, _IMPLICIT[self.scheme.implicit]), Guard(self.comm)
        if self.scheme.follows_paths and self.system.paths is None:
            raise InputError("semi-Lagrangian steps need a velocity: use Advection, or ReactionDiffusion(velocity=…)")
        self.control = self._control(steps is not None)
        self.system.saturate = self.control == "error"
        rtol = float(option("ts_rtol") or (1e-8 if self.control == "fixed" else rtol))
        self.tolerance = Tolerance(Means(problem.ops), rtol, self.system.pinned, peaks)
        accuracy, solves = (min(1e-3 * rtol, 1e-6), 10.0) if steps is None else (1e-10, steps)
        solves = min(solves, 5.0) if problem.moves else solves  # of one matrix
        self.stage = StageSolver(self.system, self.tolerance, accuracy, solves)
        self.petsc_controls = self.control == "error" and self.scheme.ts_type != "python"
        self.packing = (ByMeans if self.petsc_controls and not option("ts_atol") else Packing)(self.tolerance, state)
        self.multistep: Multistep | None = None
        self.chebyshev: Chebyshev | None = None
        self.ts: Any = None
        self._starter: Any = None
        self.rejections, self._handles = 0, list[Any]()

    def _control(self, fixed: bool) -> str:
        if adapt := option("ts_adapt_type"):
            return "fixed" if adapt == "none" else "error"
        if fixed:
            return "fixed"
        if self.scheme.ts_type not in _HAS_ERROR_ESTIMATE:
            raise InputError(f"-ts_type {self.name} cannot control its error: give dt")
        is_limited = self.system.parts and all(term.limits_step for term in self.system.parts)
        return "stability" if (self.name == "rk4" or self.scheme.follows_paths) and is_limited else "error"

    def _create(self, ts_type: str, prefix: str | None) -> Any:
        ts, packing = PETSc.TS().create(self.comm), self.packing
        ts.setOptionsPrefix(prefix)
        ts.setType(ts_type)

        def explicit(_: Any, t: float, u: Vec, rate: Vec) -> None:
            rate.setArray(packing.pack(self.system.explicit(t, packing.unpack(u.array_r, True))))

        if ts_type == "python" and self.chebyshev:
            ts.setPythonContext(PythonType(self.guard(self._own_step), self.name))
        elif ts_type == "python":
            self.multistep = Multistep(self.scheme.order, self.stage, None if self.control == "error" else self._start)
            if self.scheme.follows_paths:
                self.multistep = AlongPaths(self.scheme.order, self.stage, self.multistep.start)
            ts.setPythonContext(PythonType(self.guard(self._own_step), self.name))
        elif ts_type == "arkimex" or self.scheme.implicit != "all":
            # Even if it is zero: without one, newer ARKIMEX solves for the first slope with a Jacobian we do not form.
            ts.setRHSFunction(self.guard(explicit, _zero_last), self.vector.duplicate())
        if ts_type != "python" and self.scheme.implicit != "none":
            self._connect_implicit(ts)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxSNESFailures(-1 if self.control == "error" else 1)
        ts.setMaxStepRejections(MOST_REJECTIONS)
        ts.setErrorIfStepFails(False)
        ts.setMaxSteps(2**31 - 1)
        ts.setTolerances(rtol=self.tolerance.rtol)
        if isinstance(packing, ByMeans):
            ts.setTolerances(rtol=vector_of(self.comm, packing.rtol), atol=vector_of(self.comm, packing.atol))
        return ts

    def _connect_implicit(self, ts: Any) -> None:
        """SNES sees the stage solver as an exact preconditioner, so the user's KSP options reach the KSP inside."""
        packing, newton = self.packing, {"residual": np.inf, "update": np.inf}

        def residual(_: Any, t: float, u: Vec, slope: Vec, out: Vec) -> None:
            out.setArray(slope.array_r - packing.pack(self.system.implicit(t, packing.unpack(u.array_r, True))))

        def jacobian(_: Any, t: float, u: Vec, slope: Vec, shift: float, *matrices: Any) -> None:
            refresh = snes.getIterationNumber() % 3 == 2 or snes.getType() == "ksponly"
            self.stage.prepare(t, packing.unpack(u.array_r), shift, refresh)

        def invert(right: Array) -> Array:
            update = self.stage.solve(packing.unpack(right))
            newton["update"] = 0.0 if self.stage.is_linear else self.tolerance.norm(update)
            return packing.pack(update)

        def has_converged(_: Any, iteration: int, norms: tuple[float, float, float]) -> int:
            size, reasons = norms[2], PETSc.SNES.ConvergedReason
            if not self.stage.is_linear:  # in the plain norm a large mean would hide a faint pattern
                size = self.tolerance.norm(packing.unpack(snes.getFunction()[0].array_r))
            before, newton["residual"] = newton["residual"], size
            if not np.isfinite(size) or (iteration > 1 and size > 1e3 * before):
                return int(reasons.DIVERGED_FNORM_NAN)
            if has_settled(iteration, newton["update"], size, before):
                return int(reasons.CONVERGED_SNORM_RELATIVE)
            is_hopeless = self.control == "error" and (
                iteration > 0 and self.stage.is_stuck or iteration > 1 and size > 3 * before
            )
            return int(reasons.DIVERGED_MAX_IT if is_hopeless or iteration >= snes.getTolerances()[3] else 0)

        inverse = Shell(invert)
        inverse.apply = self.guard(inverse.apply, _zero_last)  # type: ignore[method-assign]
        matrix = shell_matrix(self.comm, len(packing.array), np.copy)
        ts.setIFunction(self.guard(residual, _zero_last), self.vector.duplicate())
        ts.setIJacobian(self.guard(jacobian), matrix, matrix)
        snes = ts.getSNES()
        if ts.getType() != "rosw":
            snes.setType("ksponly" if self.stage.is_linear else "newtonls")
        snes.setTolerances(
            rtol=1e-9, atol=1e-290, stol=1e-2 * self.tolerance.rtol, max_it=10 if self.control == "error" else 30
        )
        if not any(option(f"snes_{name}") for name in ("type", "rtol", "atol", "stol")):
            snes.setConvergenceTest(has_converged)
        ksp = snes.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(inverse)
        self._handles += [ksp, snes, matrix]

    def _configure(self, ts: Any, settings: dict[str, Any]) -> None:
        prefix = ts.getOptionsPrefix() or ""
        if ts.getType() != "python" and self.scheme.implicit != "none":
            settings = settings | {"snes_linesearch_type": "basic"}
        ts.getSNES().getKSP().setOptionsPrefix("stage_")
        with defaults(**{prefix + name: value for name, value in settings.items()}):
            ts.setFromOptions()

    def set_up(self, t: float, dt: float, t_end: float, step: int) -> None:
        self.stage.examine(t, self.state)
        if self.name == "rkc":
            stiffness = Stiffness(self.system, t, self.state)
            self.chebyshev = Chebyshev(self.system, self.tolerance, stiffness, self.control == "error")
        self.vector = vector_of(self.comm, self.packing.array)
        settings: dict[str, Any] = {"ts_adapt_type": "basic" if self.petsc_controls else "none"}
        settings |= {
            "arkimex": {"ts_arkimex_type": "4"},
            "rk": {"ts_rk_type": "5dp" if self.petsc_controls else "4"},
        }.get(self.scheme.ts_type, {})
        try:
            self.ts = self._create(self.scheme.ts_type, None)
            self.ts.setTime(t)
            self.ts.setTimeStep(dt)
            self.ts.setMaxTime(t_end)
            self.ts.setStepNumber(step)
            self._configure(self.ts, settings)
        except PETSc.Error as error:
            raise InputError(f"PETSc rejected the time stepper's options.\n{error}") from None

    def restart(self) -> None:
        """Forget the slopes and states of earlier steps."""
        self.ts.restartStep()
        if own := self.multistep or self.chebyshev:
            own.forget()

    def _own_step(self, ts: Any) -> None:
        own = self.multistep or self.chebyshev
        assert own is not None
        taken, proposed, self.state[:] = own.advance(ts.getTime(), ts.getTimeStep(), self.state)
        ts.getSolution().scale(1.0)  # tells PETSc that the array has changed
        ts.setTime(ts.getTime() + taken)
        ts.setTimeStep(proposed)

    def _start(self, t: float, dt: float, state: Array) -> Array:
        """One step of fourth-order ARKIMEX."""
        if self._starter is None:
            self._starter = self._create("arkimex", "start_")
            self._configure(self._starter, {"ts_arkimex_type": "4", "ts_adapt_type": "none"})
        new, ts = state.copy(), self._starter
        ts.setTime(t)
        ts.setTimeStep(dt)
        ts.setMaxTime(t + dt / 2)
        ts.setStepNumber(0)
        ts.solve(vector_of(self.comm, new))
        self._raise_failure(ts)
        return new

    def _raise_failure(self, ts: Any) -> None:
        self.guard.raise_held()
        if ts.getConvergedReason() < 0:
            raise SolverError(f"the time step failed with {reason_name(ts)}")

    def run(self, after_step: Callable[[], bool]) -> None:
        """Step until `after_step` returns False, or PETSc's own limits are reached."""
        failures = 0

        def stop(ts: Any) -> None:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

        def pre_step(ts: Any) -> None:
            if self.system.begin_step(ts.getTime(), ts.getTimeStep(), self.state) and self.scheme.implicit == "none":
                self.restart()
            if failures:
                self.tolerance.reset()
            self.packing.load()

        def post_step(ts: Any) -> None:
            nonlocal failures
            if ts.getConvergedReason() >= 0:
                self.packing.store()
                failures = 0
                if not after_step():
                    stop(ts)
                if retries:
                    accepted[:] = self.state

        # Some schemes undo a rejected step by subtracting it. After a wild trial that wipes out the solution,
        # so TS hands each rejection back, and the state is restored from a copy.
        retries = self.scheme.ts_type in _UNDO_BY_SUBTRACTION and self.control == "error"
        if retries:
            accepted = self.state.copy()
            self.ts.setMaxStepRejections(0)
        self.ts.setPreStep(self.guard(pre_step))
        self.ts.setPostStep(self.guard(post_step, stop))
        self.packing.load()
        while True:
            try:
                self.ts.solve(self.vector)
            except PETSc.Error as error:
                self.guard.raise_held()
                raise PetscFailure(f"PETSc stopped the run.\n{error}") from None
            rejected = self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED
            if not (retries and rejected and self.guard.error is None and failures < MOST_REJECTIONS):
                return self._raise_failure(self.ts)
            self.state[:], failures, self.rejections = accepted, failures + 1, self.rejections + 1
            self.ts.restartStep()  # or a scheme whose last slope is the next step's first would start from the trial's

    def statistics(self) -> dict[str, Any]:
        own = self.multistep or self.chebyshev
        rejections = own.rejections if own else self.rejections or self.ts.getStepRejections()
        return {"steps": self.ts.getStepNumber(), "rejected_steps": rejections} | self.stage.inverses.statistics()

    def destroy(self) -> None:
        """An object with a Python context must not be left to PETSc, which would free it after Python has ended."""
        for held in filter(None, (*self._handles, self.ts, self._starter, self.stage)):
            held.destroy()


def _zero_last(*arguments: Any) -> None:
    arguments[-1].set(0)
