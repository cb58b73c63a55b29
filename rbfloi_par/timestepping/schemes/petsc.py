"""Any of PETSc's own schemes, when its options ask for one. TSAdapt then judges each step and proposes the next."""

from typing import Any

import numpy as np

from ..._errors import InputError, StepFailure
from ..._types import Array
from ...linear.callbacks import DeferredErrors
from ...linear.matrices import Vec, vector_of
from ...linear.options import defaults, given_options, hidden, option, reason_name, unread
from ...parallel.world import PETSc
from ..options import OF_THE_LOOP, OF_THE_RUN
from ..run import Run, Scheme, Trial

_IMPLICIT = {"rk": "nothing", "euler": "nothing", "ssp": "nothing", "arkimex": "stiff", "eimex": "stiff"}
_WITHOUT_HISTORY = ("rk", "arkimex", "rosw", "dirk")
_CONTROLLED = (*_WITHOUT_HISTORY, "bdf", "beuler", "cn", "theta")
_FOR_CONSTRAINTS = ("bdf", "beuler", "rosw")


class PetscScheme(Scheme):
    explicit_limit = 2.0

    def __init__(self, run: Run, name: str, ts_type: str, prefix: str = "") -> None:
        super().__init__(run, name)
        is_fully_implicit = option(f"{prefix}ts_arkimex_fully_implicit") not in (None, "0", "false", "no", "off")
        self.implicit = "everything" if is_fully_implicit else _IMPLICIT.get(ts_type, "everything")
        self.has_error_estimate = not run.settings.is_fixed
        self.may_follow_stability = name == "rk4" and not given_options("ts_rk_", "ts_adapt_")
        if self.has_error_estimate and ts_type not in _CONTROLLED:
            raise InputError(f"-ts_type {ts_type} cannot control its error: give dt")
        if run.system.has_constraints and ts_type not in _FOR_CONSTRAINTS:
            raise InputError(f"algebraic fields need a -ts_type among {', '.join(_FOR_CONSTRAINTS)}, not {ts_type}")
        self.state, self.atol, self.rtol = np.zeros((3, len(run.now.state)))
        self.errors = DeferredErrors(run.comm) if self.implicit == "nothing" else run.splitting.newton.errors
        self.is_pending = False  # PETSc's history holds an attempt that has not been accepted
        self.ts = PETSc.TS().create(run.comm)
        try:
            self._configure(ts_type, prefix)
        except (PETSc.Error, InputError) as error:
            self.destroy()
            raise InputError(f"PETSc rejected the time stepper's options.\n{error}") from None

    def _configure(self, ts_type: str, prefix: str) -> None:
        run = self.run
        ts = self.ts
        ts.setOptionsPrefix(prefix)
        ts.setType(ts_type)
        ts.setSolution(vector_of(run.comm, self.state))
        ts.setTolerances(rtol=vector_of(run.comm, self.rtol), atol=vector_of(run.comm, self.atol))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxSteps(2**31 - 2)
        # Each rejection is handed back. Some schemes undo one by subtracting it, which a wild trial would ruin.
        ts.setMaxStepRejections(0)
        ts.setMaxSNESFailures(-1)
        ts.setErrorIfStepFails(False)
        if _IMPLICIT.get(ts_type):
            # Even if it is zero: without one, newer ARKIMEX solves for the first slope with a Jacobian we do not form.
            ts.setRHSFunction(self.errors.zeroing(self._explicit), ts.getSolution().duplicate())
        is_controlled = self.has_error_estimate and not self.follows_stability
        chosen = {"ts_adapt_type": "basic" if is_controlled else "none", "ts_arkimex_type": "4"}
        chosen["ts_rk_type"] = "5dp" if is_controlled else "4"
        ours = given_options(*OF_THE_LOOP, *OF_THE_RUN)
        with hidden(ours), defaults(**{prefix + name: value for name, value in chosen.items()}):
            if self.implicit == "nothing":
                with hidden(given_options("snes_", "ksp_", "pc_")):
                    ts.setFromOptions()
            else:
                newton = run.splitting.newton
                ts.setIFunction(self.errors.zeroing(self._residual), ts.getSolution().duplicate())
                ts.setIJacobian(self.errors(self._linearise), newton.matrix, newton.matrix)
                newton.configure(ts.getSNES(), ts)
        if refused := [name for name in unread(f"{prefix}ts_") if name[1:] not in ours]:
            raise InputError(f"-ts_type {ts_type} has no option {', '.join(refused)}")

    def _explicit(self, _: Any, t: float, state: Vec, out: Vec) -> None:
        rate = self.system.rate if self.implicit == "nothing" else self.run.splitting.explicit
        out.setArray(rate(t, state.array_r))

    def _residual(self, _: Any, t: float, state: Vec, slope: Vec, out: Vec) -> None:
        rate = self.run.splitting.rate if self.implicit == "stiff" else self.system.rate
        out.setArray(self.system.mass * slope.array_r - rate(t, state.array_r))

    def _linearise(self, _: Any, t: float, state: Vec, slope: Vec, shift: float, *matrices: Any) -> None:
        self.run.splitting.newton.linearise(t, state.array_r, shift)

    def _set_tolerances(self, state: Array) -> None:
        """PETSc goes entry by entry, so a field's mean is held to the tolerance of its variation, if it has any."""
        tolerance = self.run.tolerance
        each = self.system.layout.each
        allowed = tolerance.within(state)
        is_uniform = each(tolerance.scales[1] <= 1e-13 * tolerance.scales[0])
        self.atol[:] = np.where(is_uniform, each(allowed.means.min(axis=1)), allowed.variation).clip(0, 1e150)
        self.atol[self.system.is_held | (self.system.mass == 0)] = 1e150
        self.rtol[:] = each(tolerance.rtol * (tolerance.scales[0] == 0))

    def restart(self) -> None:
        self.ts.restartStep()

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        ts = self.ts
        self.state[:] = state
        ts.getSolution().scale(1.0)  # tells PETSc that the array has changed
        self._set_tolerances(state)
        if ts.getType() in _WITHOUT_HISTORY or self.is_pending:
            ts.restartStep()
        self.is_pending = True
        ts.setTime(t)
        ts.setTimeStep(dt)
        self.errors.call(ts.step)
        is_controlled = self.run.control == "error"
        if ts.getConvergedReason() < 0 and not is_controlled:
            raise StepFailure(f"the time step failed with {reason_name(ts)}")
        if not is_controlled:
            return Trial(self.state.copy())
        is_sound = ts.getConvergedReason() >= 0 and self.system.layout.largest(self.state).max() < np.inf
        return Trial(self.state.copy(), 0.0 if is_sound else np.inf, proposal=ts.getTimeStep())

    def accept(self, t: float, state: Array) -> None:
        self.is_pending = False

    def destroy(self) -> None:
        self.ts.destroy()
