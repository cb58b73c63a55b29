"""A problem wired to PETSc's TS."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, PetscFailure, SolverError, Stopped
from .._types import Array
from ..equations.problem import Term
from ..equations.transport import Transport
from ..operators import Operators
from ..operators.matrices import Shell, Vec, shell_matrix
from ..parallel.world import PETSc, abort_with
from .multistep import MOST_REJECTIONS, Multistep, MultistepType
from .options import defaults, option, reason_name
from .stage import StageSolver
from .system import System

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


SCHEMES = {
    "arkimex": Scheme("arkimex", "stiff", 4),
    "rk4": Scheme("rk", "none", 4),
    **{f"bdf{order}": Scheme("python", "all", order) for order in (1, 2, 3, 4)},
    **{f"sbdf{order}": Scheme("python", "stiff", order) for order in (1, 2, 3, 4)},
}


class Stepper:
    """Advances `state` in place. `control` is "fixed", "error", or "stability" for pure transport by RK4."""

    def __init__(
        self, ops: Operators, terms: list[Term], state: Array, scheme: str, steps: float | None, rtol: float
    ) -> None:
        """`steps` is the number of fixed steps ahead, or None for control of the step."""
        self.comm, self.state, self.name, self.scheme = ops.surface.comm, state, scheme, SCHEMES[scheme]
        if (given := option("ts_type")) not in (None, self.scheme.ts_type):
            self.name, self.scheme = str(given), Scheme(str(given), _SPLIT_OF_TYPE.get(str(given), "all"), 0)
        self.system = System(terms, _IMPLICIT[self.scheme.implicit])
        self.transport = next((t for t in self.system.explicit_terms if isinstance(t, Transport)), None)
        self.control = self._control(steps is not None, len(terms))
        self.system.saturate = self.control == "error"
        self.rtol = float(option("ts_rtol") or (rtol if self.control == "error" else 1e-8))
        self.atol = np.ones_like(state)
        tolerance, solves = (min(1e-3 * self.rtol, 1e-6), 10.0) if steps is None else (1e-10, steps)
        self.stage = StageSolver(ops, self.system, len(state), tolerance, solves)
        self.error: BaseException | None = None
        self.multistep: Multistep | None = None
        self._starter: Any = None
        self.rejections = 0

    def _control(self, fixed: bool, terms: int) -> str:
        if adapt := option("ts_adapt_type"):
            return "fixed" if adapt == "none" else "error"
        if fixed:
            return "fixed"
        if self.scheme.ts_type not in _HAS_ERROR_ESTIMATE:
            raise InputError(f"-ts_type {self.name} cannot control its error: give dt")
        return "stability" if self.name == "rk4" and self.transport and terms == 1 else "error"

    def _guarded(
        self, callback: Callable[..., None], idle: Callable[..., None] = lambda *_: None
    ) -> Callable[..., None]:
        """Hold an exception back until PETSc has returned, and `idle` through the rest of the step."""

        @functools.wraps(callback)
        def guarded(*arguments: Any) -> None:
            try:
                if self.error is None:
                    return callback(*arguments)
            except BaseException as error:
                shared = isinstance(error, SolverError | InputError | Stopped) or hasattr(error, "on_every_rank")
                if self.comm.size > 1 and not shared:
                    abort_with(error)
                self.error = error
            return idle(*arguments)

        return guarded

    def _shaped(self, vector: Vec) -> Array:
        return vector.array_r.reshape(self.state.shape)

    def _create(self, ts_type: str, prefix: str | None) -> Any:
        ts, system = PETSc.TS().create(self.comm), self.system
        ts.setOptionsPrefix(prefix)
        ts.setType(ts_type)
        if ts_type == "python":
            start = None if self.control == "error" else self._start
            self.multistep = Multistep(self.scheme.order, self.stage, start, lambda u: self.atol + self.rtol * abs(u))
            ts.setPythonContext(MultistepType(self._guarded(self._multistep), self.name))
        elif ts_type == "arkimex" or self.scheme.implicit != "all":
            # Even if it is zero: without one, newer ARKIMEX solves for the first slope with a Jacobian we do not form.
            explicit = self._guarded(
                lambda _, t, u, rate: rate.setArray(system.explicit(t, self._shaped(u)).ravel()),
                lambda *a: a[-1].set(0),
            )
            ts.setRHSFunction(explicit, self.vector.duplicate())
        if ts_type != "python" and self.scheme.implicit != "none":
            self._connect_implicit(ts)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxSNESFailures(-1 if self.control == "error" else 1)
        ts.setMaxStepRejections(MOST_REJECTIONS)
        ts.setErrorIfStepFails(False)
        ts.setMaxSteps(2**31 - 1)
        ts.setTolerances(rtol=self.rtol, atol=None if option("ts_atol") else _vector_of(self.comm, self.atol))
        return ts

    def _connect_implicit(self, ts: Any) -> None:
        """SNES sees the stage solver as an exact preconditioner, so the user's KSP options reach the KSP inside."""

        def residual(_: Any, t: float, u: Vec, slope: Vec, out: Vec) -> None:
            out.setArray((self._shaped(slope) - self.system.implicit(t, self._shaped(u))).ravel())

        def jacobian(_: Any, t: float, u: Vec, slope: Vec, shift: float, *matrices: Any) -> None:
            iteration = snes.getIterationNumber()
            self.stage.prepare(t, self._shaped(u), shift, refresh=iteration % 3 == 2 or snes.getType() == "ksponly")

        inverse = Shell(lambda right: self.stage.solve(right.reshape(self.state.shape)).ravel())
        inverse.apply = self._guarded(inverse.apply, lambda *a: a[-1].set(0))  # type: ignore[method-assign]
        matrix = shell_matrix(self.comm, self.state.size, np.copy)
        ts.setIFunction(self._guarded(residual, lambda *a: a[-1].set(0)), self.vector.duplicate())
        ts.setIJacobian(self._guarded(jacobian), matrix, matrix)
        snes = ts.getSNES()
        if ts.getType() != "rosw":
            snes.setType("ksponly" if self.stage.is_linear else "newtonls")
        snes.setTolerances(rtol=1e-9, atol=1e-290, stol=1e-2 * self.rtol, max_it=10 if self.control == "error" else 30)
        ksp = snes.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(inverse)

    def _configure(self, ts: Any, settings: dict[str, Any]) -> None:
        prefix = ts.getOptionsPrefix() or ""
        if ts.getType() != "python" and self.scheme.implicit != "none":
            settings = settings | {"snes_linesearch_type": "basic"}
        ts.getSNES().getKSP().setOptionsPrefix("stage_")
        with defaults(**{prefix + name: value for name, value in settings.items()}):
            ts.setFromOptions()

    def set_up(self, t: float, dt: float, t_end: float, step: int) -> None:
        self.vector = _vector_of(self.comm, self.state)
        controlled = self.control == "error" and self.scheme.ts_type != "python"
        settings: dict[str, Any] = {"ts_adapt_type": "basic" if controlled else "none"}
        settings |= {"arkimex": {"ts_arkimex_type": "4"}, "rk": {"ts_rk_type": "5dp" if controlled else "4"}}.get(
            self.scheme.ts_type, {}
        )
        try:
            self.ts = self._create(self.scheme.ts_type, None)
            self.ts.setTime(t)
            self.ts.setTimeStep(dt)
            self.ts.setMaxTime(t_end)
            self.ts.setStepNumber(step)
            self._configure(self.ts, settings)
        except PETSc.Error as error:
            raise InputError(f"PETSc rejected the time stepper's options.\n{error}") from None

    def _multistep(self, ts: Any) -> None:
        assert self.multistep is not None
        taken, proposed, self.state[:] = self.multistep.advance(ts.getTime(), ts.getTimeStep(), self.state)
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
        ts.solve(_vector_of(self.comm, new))
        self._raise_failure(ts)
        return new

    def _raise_failure(self, ts: Any) -> None:
        if self.error is not None:
            raise self.error
        if ts.getConvergedReason() < 0:
            raise SolverError(f"the time step failed with {reason_name(ts)}")

    def run(self, after_step: Callable[[], bool]) -> None:
        """Step until `after_step` returns False, or PETSc's own limits are reached."""

        def stop(ts: Any) -> None:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

        failures = 0

        def post_step(ts: Any) -> None:
            nonlocal failures
            if ts.getConvergedReason() >= 0:
                if not after_step():
                    stop(ts)
                if retries:
                    accepted[:], failures = self.state, 0

        # Some schemes undo a rejected step by subtracting it. After a wild trial that wipes out the solution,
        # so TS hands each rejection back, and the state is restored from a copy.
        retries = self.scheme.ts_type in _UNDO_BY_SUBTRACTION and self.control == "error"
        if retries:
            accepted = self.state.copy()
            self.ts.setMaxStepRejections(0)
        self.ts.setPostStep(self._guarded(post_step, stop))
        while True:
            try:
                self.ts.solve(self.vector)
            except PETSc.Error as error:
                if self.error is None:
                    raise PetscFailure(f"PETSc stopped the run.\n{error}") from None
            rejected = self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED
            if not (retries and rejected and self.error is None and failures < MOST_REJECTIONS):
                return self._raise_failure(self.ts)
            self.state[:], failures, self.rejections = accepted, failures + 1, self.rejections + 1

    def statistics(self) -> dict[str, Any]:
        rejections = self.multistep.rejections if self.multistep else self.rejections or self.ts.getStepRejections()
        return {"steps": self.ts.getStepNumber(), "rejected_steps": rejections} | self.stage.statistics()

    def destroy(self) -> None:
        for held in filter(None, (getattr(self, "ts", None), self._starter, self.stage)):
            held.destroy()


def _vector_of(comm: Any, array: Array) -> Vec:
    """A Vec on the array's own memory."""
    return PETSc.Vec().createWithArray(array.reshape(-1), (array.size, PETSc.DETERMINE), comm=comm)
