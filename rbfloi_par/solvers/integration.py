"""What happens between time steps: constraints, checks, and output."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import PetscFailure, SolverError, Stopped
from .._types import Array
from ..linear.krylov import norm
from ..linear.matrices import Product
from ..linear.solver import mean_diagonal
from ..motion.hazards import Collapse
from ..motion.journey import Journey
from ..operators import Operators
from ..parallel.world import MPI, count, reduce, release_dropped, say, together
from .economy import Economy
from .lookahead import SOON
from .observers import Observers
from .pacing import Pacer, Timetable
from .progress import Progress
from .recorder import Recorder, Snapshot, fingerprints
from .stepper import Stepper
from .system import OVERFLOW
from .watch import Watch

TIDY_EVERY = 16  # steps between releases of dropped PETSc objects


class Integration:
    def __init__(
        self,
        names: list[str],
        stepper: Stepper,
        now: Snapshot,
        timetable: Timetable,
        conserve_mass: bool,
        has_frames: bool,
        journey: Journey | None,
    ) -> None:
        """One leg of a run, with one scheme and one set of nodes."""
        self.journey, self.is_over, self.frame_due, self.max_step = journey, True, False, timetable.max_step
        self.stepper, self.system, self.now, self.state = stepper, stepper.system, now, stepper.state
        self.ops, self.comm, self.names, self.conserve_mass = self.system.ops, stepper.comm, names, conserve_mass
        self.t_end, self.pacer = timetable.t_end, Pacer(stepper, now, timetable, has_frames)
        self.recorder: Recorder | None = None
        self.monitor: Callable[..., Any] | None = None
        self.observers: Observers | None = None
        self.watch: Watch | None = None
        self.may_change_scheme = False
        self.pieces = self.ops.surface.mesh.components if conserve_mass else (np.zeros(self.state.shape[1], int), 1)
        self.progress = Progress(self.comm, now.t, self.t_end)
        self.areas = self._integrals(np.ones_like(self.state[:1]))[0]
        if now.step == 0:
            self._impose_constraints()
        now.masses = now.masses or self._integrals(self.view()[1]).tolist()
        drive = sum(
            (term.rate(self.system.clamped(now.t), self.state) for term in self.system.terms if not term.spatial),
            np.zeros_like(self.state),
        )
        self.expected = np.maximum(self._sizes(self.state), (self.t_end - now.t) * self._sizes(drive)).max()

    def view(self) -> tuple[Operators, Array]:
        """The operators and the fields as they now are."""
        return self.journey.view(self.now.t, self.state) if self.journey else (self.ops, self.state)

    def _sizes(self, state: Array) -> Array:
        sizes = np.nan_to_num(abs(state).max(axis=1, initial=0), nan=np.inf, posinf=np.inf)
        return np.asarray(reduce(self.comm, sizes, MPI.MAX))

    def _integrals(self, state: Array) -> Array:
        (labels, number), weights = self.pieces, self.view()[0].weights
        sums = [np.bincount(labels, weights * u, number) if number > 1 else [weights @ u] for u in state]
        return np.asarray(reduce(self.comm, np.array(sums, float)))

    def mass_drift(self) -> dict[str, float]:
        """Each field's change of integral, relative to the larger of its first integral and ∫|u| now."""
        fields = self.view()[1]
        first, last = np.sum(self.now.masses, axis=1), self._integrals(fields).sum(axis=1)
        scale = np.maximum(abs(first), self._integrals(abs(fields)).sum(axis=1)).clip(1e-300)
        return dict(zip(self.names, ((last - first) / scale).tolist(), strict=True))

    def _impose_constraints(self) -> None:
        self.system.impose(self.now.t, self.state)
        if self.conserve_mass and self.now.masses:
            self.state += ((self.now.masses - self._integrals(self.state)) / self.areas)[:, self.pieces[0]]

    def _update_tolerance(self) -> None:
        self.stepper.tolerance.update(
            self.state, lambda: self.stepper.control == "error" and self.system.amplifies(self.now.t, self.state)
        )

    def _first_step(self) -> float:
        """A hundredth of the time in which the state changes by its own size, and at most a thousandth of the run."""
        now, tolerance, longest = self.now, self.stepper.tolerance, 1e-3 * (self.t_end - self.now.t)
        rates, sizes = self._sizes(self.system.rate(now.t, self.state)), tolerance.scales[0]
        pace = (rates[sizes > 0] / sizes[sizes > 0]).max(initial=0)
        return float(min(0.01 / pace if pace else math.inf, longest))

    def _prepare(self) -> None:
        """A field that is zero is measured against what the others, or the sources, will soon make of it."""
        now, tolerance = self.now, self.stepper.tolerance
        if self.journey:
            tolerance.floors[:, len(self.names) :] = self.journey.least_displacement
        self._update_tolerance()
        self.system.find_varying(now.t, self.state)
        if self.system.varying and tolerance.is_faint:
            self.pacer.lookahead.survey(now.t, self.t_end, self.state, 1 if self.stepper.control == "fixed" else SOON)
        is_zero = tolerance.peaks[0] == 0
        tolerance.floors[0] = np.where(is_zero & (tolerance.floors[0] == 0), 1e-6 * self.expected, tolerance.floors[0])
        tolerance.reset()
        now.dt = now.dt or self._first_step()

    def run(self) -> None:
        stepper, now = self.stepper, self.now
        self._prepare()
        stepper.set_up(now.t, now.dt, self.t_end, now.step)
        self.economy = Economy(stepper, now.t) if self.may_change_scheme else None
        if stepper.multistep:
            stepper.multistep.times, stepper.multistep.states = now.past_times, now.past_states
        self._observe()
        if self.recorder and (self.frame_due or not self.recorder.times):
            self._save(frame=True, checkpoint=not self.recorder.times)
        if now.t < self.t_end - self.pacer.instant:
            stepper.ts.setTimeStep(self._plan(now.dt, now.dt))
            try:
                stepper.run(self._after_step)
            except Collapse:
                self._save(frame=True, checkpoint=False)
                raise
            except SolverError as error:
                raise SolverError(self._diagnosis(error)) from None
        if self.recorder and self.is_over:
            self._save(frame=self.recorder.times[-1] < now.t, checkpoint=True)

    def _plan(self, proposed: float, taken: float) -> float:
        if self.journey:
            self.pacer.max_step = min(self.max_step, self.journey.term.careful_step(self.now.t, self.state))
        return self.pacer.plan(proposed, taken, self.state)

    def _after_step(self) -> bool:
        ts, now = self.stepper.ts, self.now
        taken, frame_time = ts.getTime() - now.t, self.pacer.next_frame(now.t)
        t = self.pacer.arrive(ts.getTime(), taken)
        ts.setTime(t)
        self._check_health(self._sizes(self.state), taken)
        now.t, now.step, self.system.overflowed = t, ts.getStepNumber(), False
        for term in self.system.terms:
            term.end_step(self.state, now.memory)
        self._impose_constraints()
        self._update_tolerance()
        self.progress.update(t, now.step, taken)
        if now.step % TIDY_EVERY == 0 or self.journey:
            release_dropped(self.comm)
        going_on = t < self.t_end
        if going_on:
            ts.setTimeStep(self._plan(ts.getTimeStep(), taken))
        self.frame_due = t >= frame_time - self.pacer.instant
        is_dearer = self.economy and going_on and self.economy.wants_change(now.dt)
        if is_dearer or (self.journey and (self.journey.check(t, self.state) or not going_on)):
            self._observe(with_monitor=False)
            self._keep_history()
            self.is_over = False
            return False
        self._observe()
        due, reason = self.watch.look() if self.watch and going_on else (False, None)
        self._save(frame=self.frame_due, checkpoint=due or reason is not None)
        if reason:
            say(self.comm, f"\nstopped by {reason} at t = {t:g}, with a checkpoint; resume to go on")
            raise Stopped(t)
        return bool(going_on)

    def _observe(self, with_monitor: bool = True) -> None:
        fields = self.view()[1]
        if self.observers:
            self.observers.note(fields)
        if self.monitor and with_monitor:
            with together(self.comm):
                self.monitor(self.now.t, dict(zip(self.names, fields.copy(), strict=True)))

    def _keep_history(self) -> None:
        if multistep := self.stepper.multistep:
            self.now.past_times, self.now.past_states = (
                multistep.times[: multistep.order],
                multistep.states[: multistep.order],
            )

    def _save(self, frame: bool, checkpoint: bool) -> None:
        now = self.now
        if self.recorder and frame:
            self.recorder.write_frame(now.t, self.view())
        if self.recorder and checkpoint:
            now.fingerprints = fingerprints(self.ops, self.system.parts, now.t, self.state)
            self._keep_history()
            self.recorder.write_checkpoint(now, self.view())

    def _check_health(self, sizes: Array, taken: float) -> None:
        if not sizes.max() < 1e-20 * OVERFLOW:
            what = [*(f"field {name!r}" for name in self.names), *["motion"] * 3][int(sizes.argmax())]
            raise SolverError(f"the {what} is no longer finite")
        if taken < min(1e-13 * (self.now.t - self.now.t_start), self.pacer.instant) or taken <= 0:
            raise SolverError("the time step has shrunk to nothing")
        # An instability may not reach infinity before the end. It shows as large noise from node to node.
        at_risk = not self.ops.adaptive or any(term.spatial for term in self.system.explicit_terms)
        if at_risk and self.stepper.control != "error" or not self.ops.adaptive:
            self._check_noise(sizes)

    def _check_noise(self, sizes: Array) -> None:
        if sizes.max() > 30 * self.expected > 0:
            u, laplacian = self.state[sizes.argmax()], self.ops.laplacian
            is_rough = norm(self.comm, Product(laplacian)(u)) > 0.3 * mean_diagonal(laplacian) * norm(self.comm, u)
            if is_rough and not (
                self.system.varying
                and self.ops.adaptive
                and all(not term.spatial for term in self.system.varying)
                and self.system.implicit_terms
            ):
                raise SolverError(f"noise at the scale of the node spacing has grown to {sizes.max():.2g}")
            self.expected = sizes.max() / 10

    def _diagnosis(self, error: SolverError) -> str:
        stepper, causes = self.stepper, []
        if not isinstance(error, PetscFailure):
            if stepper.control == "fixed":
                causes.append(f"dt = {self.now.dt:g} is too long (leave it out, for error control)")
            causes += dict.fromkeys(filter(None, (term.suspicion() for term in self.system.explicit_terms)))
            if not self.ops.adaptive:
                causes.append("the published Laplacian has a growing mode (use adaptive=True)")
            if count(self.comm, self.system.overflowed):
                causes.append("the equation's terms overflow or return NaN")
            causes.append(f"the solution itself blows up (it had reached {stepper.tolerance.peaks[0].max():.2g})")
        message = (
            f"the run {'diverged' if causes else 'failed'} at t = {self.now.t:.6g}, step {self.now.step}: {error}."
        )
        message += f" Likely causes: {'; or '.join(causes)}." if causes else ""
        return message + (f" Earlier output is kept in {self.recorder.directory}." if self.recorder else "")
