"""The time loop, as a Python type of PETSc's TS."""

import contextlib
import math
from collections import Counter
from typing import Any

import numpy as np

from .._errors import Collapse, InputError, PetscFailure, SolverError, StepFailure
from .._types import Array
from ..algebraic.tolerance import Tolerance
from ..forms.system import System
from ..linear.callbacks import DeferredErrors
from ..linear.matrices import vector_of
from ..linear.options import given_options, hidden, unread
from ..parallel.phases import release_heap
from ..parallel.world import PETSc, release_dropped
from .options import OF_THE_LOOP
from .run import NodeChange, Run
from .schemes import make_scheme
from .spectrum import Spectrum
from .splitting import Splitting
from .step_control import StepController

TIDY_EVERY = 16  # steps between releases of dropped PETSc objects
LARGEST = 1e80


class TimeLoop:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.now = run.now
        self.errors = DeferredErrors(run.comm)
        self.counts = Counter(dict.fromkeys(("linear_setups", "linear_solves", "linear_iterations", "newton_steps"), 0))
        self.solver = ""
        self.schemes: dict[str, None] = {}
        self.resources = contextlib.ExitStack()
        self._amplified = False, run.now.t, 0, math.nan  # the answer, and the time, step and last jump then
        run.replace = self._replace

    def integrate(self) -> dict[str, Any]:
        """To the end. Returns counts of the work."""
        run = self.run
        with self.resources:
            self._use(run.system)
            release_heap()
            for event in run.events:
                event.start(run)
            for event in run.events:
                event.restart(run)
            self.controller = StepController(run)
            try:
                while not run.is_over and self._solve():
                    pass
            except Collapse:
                self._finish()
                raise
            except SolverError as error:
                raise SolverError(self._diagnosis(error)) from None
            self._finish()
        scheme = " and ".join(self.schemes) or run.scheme.name
        steps = {"steps": self.now.step, "rejected_steps": run.rejections}
        return {"t": self.now.t, "scheme": scheme, **steps, **self.counts, "linear_solver": self.solver}

    def _finish(self) -> None:
        for event in self.run.events:
            event.finish(self.run)

    def _replace(self, system: System, change: NodeChange) -> None:
        """Go on with a system on new nodes. The snapshot must be on them already."""
        system.window = self.run.system.window
        floors = self.run.tolerance.floors * [field.floor == 0 for field in system.layout.rows]
        self.resources.close()
        self._use(system)
        self.run.tolerance.expect(floors)
        for event in self.run.events:
            event.new_nodes(self.run, change)
        for event in () if self.run.is_over else self.run.events:
            event.restart(self.run)

    def _use(self, system: System) -> None:
        run = self.run
        now = self.now
        settings = self.run.settings
        run.system = system
        run.tolerance = Tolerance(system, settings.rtol, now.peaks)
        run.tolerance.atol = settings.atol
        now.peaks = run.tolerance.peaks
        steps = (settings.t_end - now.t) / (settings.dt or run.duration) if settings.is_fixed else None
        run.splitting = Splitting(system, run.tolerance, steps)
        run.spectrum = Spectrum(system, run.tolerance)
        self.resources.callback(self._release, run.splitting)
        run.scheme = make_scheme(run)
        self.resources.callback(run.scheme.destroy)
        run.control = "fixed" if settings.is_fixed else "stability" if run.scheme.follows_stability else "error"
        system.impose(now.t, now.state)
        run.restart()
        rates = system.layout.largest(system.with_mass(run.slope()))[0]
        self._expect_sizes(rates)
        now.dt = now.dt or self._first_step(rates)

    def _release(self, splitting: Splitting) -> None:
        counts = splitting.close()
        self.solver = counts.pop("linear_solver", "") or self.solver
        self.counts.update(counts)
        release_dropped(self.run.comm)

    def _expect_sizes(self, rates: Any) -> None:
        """A field that is zero is measured against what the others will make of it in a millionth of the run."""
        run = self.run
        tolerance = self.run.tolerance
        if tolerance.scales[0].all():
            return
        links = run.system.slow_rates(run.system.jacobian(self.now.t, self.now.state))
        times = 1 / np.maximum(links.diagonal(), run.system.layout.masses / run.duration).clip(1e-100)
        sizes = tolerance.scales[0]
        for _ in sizes:
            sizes = np.where(sizes > 0, sizes, times * (rates + links @ sizes))
        tolerance.expect(np.outer([1e-6, 0], sizes * (tolerance.scales[0] == 0)))

    def _first_step(self, rates: Any) -> float:
        """A hundredth of the time in which a field changes by its own size, and at most a thousandth of the run."""
        sizes = self.run.tolerance.scales[0]
        pace = (rates[sizes > 0] / sizes[sizes > 0]).max(initial=0)
        return float(min(0.01 / pace if pace else math.inf, 1e-3 * (self.run.settings.t_end - self.now.t)))

    def _solve(self) -> bool:
        """Step while the system stays the same. Returns False if a limit of PETSc's has ended the run."""
        run = self.run
        now = self.now
        ts = PETSc.TS().createPython(_Context(self), run.comm)
        try:
            ts.setTime(now.t)
            ts.setTimeStep(now.dt)
            ts.setStepNumber(now.step)
            ts.setMaxTime(run.settings.t_end)
            ts.setMaxSteps(2**31 - 1)
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            if given_options(*OF_THE_LOOP):
                with hidden(
                    name for name in given_options("ts_", "snes_", "ksp_", "pc_") if not name.startswith(OF_THE_LOOP)
                ):
                    ts.setFromOptions()
                if refused := [name for name in unread(*OF_THE_LOOP) if not name.startswith("-ts_view")]:
                    raise InputError(f"solve cannot honour PETSc's option {refused[0]}")
            ts.setSolution(vector_of(run.comm, now.state))
            ts.setUp()
            for name in ("@ts.vec_update", "@ts.vec_dot"):  # copies of the state, for a step that ours replaces
                ts.compose(name, None)
            self.errors.call(ts.solve, ts.getSolution())
            return bool(ts.getConvergedReason() != PETSc.TS.ConvergedReason.CONVERGED_ITS)
        except PETSc.Error as error:
            raise PetscFailure(f"PETSc stopped the run.\n{error}") from None
        finally:
            ts.destroy()

    def step(self, ts: Any) -> None:
        run = self.run
        now = self.now
        system = self.run.system
        self.schemes[run.scheme.name] = None
        self.controller.advance()
        ts.getSolution().scale(1.0)  # tells PETSc that the array has changed
        ts.setTime(now.t)
        ts.setTimeStep(now.dt)
        before = run.tolerance.present
        run.tolerance.update(now.state, self._amplifies)
        if not (sizes := run.tolerance.present[0]).max() < LARGEST:
            raise SolverError(f"the field {system.layout.names[int(sizes.argmax())]!r} is no longer finite")
        if run.tolerance.is_faint and run.control == "error":
            self._expect_growth(before)
        for event in run.events:
            event.after_step(run)
        if now.step % TIDY_EVERY == 0 or system.moves:
            release_dropped(run.comm)
        if run.system is not system or run.is_over:
            _stop(ts)

    def _expect_growth(self, before: Array) -> None:
        """A variation that a switch has set off is measured against what it will be before it can act on itself."""
        run = self.run
        now = self.now
        present = run.tolerance.present
        growth = (present - before) / run.taken * run.tolerance.faint_rows
        horizon = min(1e-2 * run.duration, max(run.system.window[1] - now.t, 0))
        if (growth[1] * horizon > 2 * present[1]).any() and not run.system.has_constraints and not run.system.moves:
            with contextlib.suppress(StepFailure):
                run.spectrum.refresh(now.step, now.t, now.state)
                run.tolerance.expect_next(growth / np.maximum(1 / horizon, run.spectrum.own_rates))

    def _amplifies(self) -> bool:
        """Asked anew after a jump, and when the run has got a little further."""
        run = self.run
        now = self.now
        if run.control != "error" or not run.tolerance.present[0].max() < LARGEST:
            return False
        answer, t, step, window = self._amplified
        is_recent = now.step < step + 16 and (answer or now.t < t + run.duration / 200)
        if not is_recent or window != run.system.window[0]:
            answer = run.system.amplifies(now.t, now.state)
            self._amplified = answer, now.t, now.step, run.system.window[0]
        return answer

    def _diagnosis(self, error: SolverError) -> str:
        run = self.run
        now = self.now
        if isinstance(error, PetscFailure):
            return f"the run failed at t = {now.t:.6g}, step {now.step}: {error}."
        faults = [fault for fault in run.comm.allgather(run.system.fault) if fault and fault[0] >= now.t - run.taken]
        causes = [f"the rate of {name!r} is NaN or infinite at t = {t:.6g}" for t, name in sorted(faults)[:1]]
        if run.control == "fixed":
            causes.append(f"dt = {now.dt:g} is too long (leave it out, for error control)")
            if (stable := min((term.longest_step() for term in run.system.terms), default=math.inf)) < now.dt:
                causes.append(f"transport is unstable (it needs dt ≤ {stable:.2g})")
        if not run.system.ops.adaptive:
            causes.append("the published Laplacian has a growing mode (use adaptive=True)")
        causes.append(f"the solution itself blows up (it had reached {run.tolerance.peaks[0].max():.2g})")
        return f"the run diverged at t = {now.t:.6g}, step {now.step}: {error}. Likely causes: {'; or '.join(causes)}."


def _stop(ts: Any) -> None:
    ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)


class _Context:
    """What TS calls."""

    def __init__(self, loop: TimeLoop) -> None:
        self.run = loop.run
        self.step = loop.errors(loop.step, _stop)

    def view(self, _: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  rbfloi_par scheme {self.run.scheme.name}\n")
