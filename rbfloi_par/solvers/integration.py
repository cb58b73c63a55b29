"""What happens between time steps: constraints, checks, the next step's length, and output."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import PetscFailure, SolverError, Stopped
from .._types import Array
from ..equations.problem import Problem
from ..operators.krylov import norm
from ..operators.matrices import Product
from ..parallel.world import MPI, count, reduce, say, together
from ..surface.surface import read_only
from .linear import mean_diagonal
from .progress import Progress
from .recorder import Recorder, Snapshot, probe
from .stepper import Stepper
from .system import OVERFLOW
from .watch import Watch

WORTH_GROWING = 1.5  # a step is held until it can grow this much, because a new one needs a new factorisation


class Integration:
    def __init__(self, problem: Problem, names: list[str], stepper: Stepper, now: Snapshot, t_end: float) -> None:
        self.ops, self.comm, self.names, self.conserve_mass = problem.ops, stepper.comm, names, problem.conserve_mass
        self.stepper, self.system, self.now, self.state, self.t_end = stepper, stepper.system, now, stepper.state, t_end
        self.recorder: Recorder | None = None
        self.monitor: Callable[..., Any] | None = None
        self.watch: Watch | None = None
        self.pieces = (
            self.ops.surface._mesh.components if self.conserve_mass else (np.zeros(self.state.shape[1], int), 1)
        )
        self.weights = self.ops.weights
        self.areas = self._integrals(np.ones_like(self.state[:1]))[0]
        if now.step == 0:
            self._impose_constraints()
        now.masses = now.masses or self._integrals(self.state).tolist()
        sizes = self._sizes(self.state)
        drive = sum(
            (term.rate(now.t, self.state) for term in self.system.terms if not term.spatial), np.zeros_like(self.state)
        )
        self.expected = np.maximum(sizes, (t_end - now.t) * self._sizes(drive)).max()
        now.peaks = now.peaks or np.where(sizes > 0, sizes, 1e-3 * (self.expected or 1.0)).tolist()
        self._set_tolerance(sizes)
        self.top_speed, self.requested, self.ceiling = 0.0, 0.0, math.inf
        if stepper.transport and stepper.control != "fixed":
            # Uneven times, so that a periodic flow is not always caught at rest.
            times = now.t + (t_end - now.t) * (np.arange(12) * 0.618034 % 1)
            self.top_speed = max(stepper.transport.velocity(t)[1] for t in times)

    def _sizes(self, state: Array) -> Array:
        sizes = np.nan_to_num(abs(state).max(axis=1, initial=0), nan=np.inf, posinf=np.inf)
        return np.asarray(reduce(self.comm, sizes, MPI.MAX))

    def _integrals(self, state: Array) -> Array:
        labels, number = self.pieces
        sums = [np.bincount(labels, self.weights * u, number) if number > 1 else [self.weights @ u] for u in state]
        return np.asarray(reduce(self.comm, np.array(sums, float)))

    def mass_drift(self) -> dict[str, float]:
        """Each field's change of integral, relative to the larger of its first integral and ∫|u| now."""
        first, last = np.sum(self.now.masses, axis=1), self._integrals(self.state).sum(axis=1)
        scale = np.maximum(abs(first), self._integrals(abs(self.state)).sum(axis=1)).clip(1e-300)
        return dict(zip(self.names, ((last - first) / scale).tolist(), strict=True))

    def _impose_constraints(self) -> None:
        if boundary := self.system.boundary:
            self.state[boundary.pinned] = boundary.values(self.now.t)[boundary.pinned]
        if self.conserve_mass and self.now.masses:
            self.state += ((self.now.masses - self._integrals(self.state)) / self.areas)[:, self.pieces[0]]

    def _set_tolerance(self, sizes: Array) -> None:
        """Errors count against each field's present size, so that the tolerance has no units."""
        self.now.peaks = np.maximum(self.now.peaks, sizes).tolist()
        scales = np.where(sizes > 0, np.maximum(sizes, 1e-3 * np.array(self.now.peaks)), self.now.peaks)
        self.stepper.atol[:] = 0.1 * self.stepper.rtol * scales[:, None]

    def first_step(self) -> float:
        """A hundredth of the time in which the state changes by its own size; for transport, the stable step."""
        if self.stepper.control == "stability":
            return self.t_end
        pace = (self._sizes(self.system.rate(self.now.t, self.state)) / self.now.peaks).max()
        return float(min(0.01 / pace if pace else math.inf, 1e-3 * (self.t_end - self.now.t)))

    def _next_step(self, proposed: float, taken: float) -> float:
        now, transport = self.now, self.stepper.transport
        if self.stepper.control == "fixed":
            left = self.t_end - now.t
            return now.dt if left > now.dt * (1 - 1e-6) else left
        if taken < 0.95 * self.requested:  # rejected; at a limit of stability it would be again and again
            self.ceiling = self.requested / 1.15
        self.ceiling *= 1.01
        proposed = min(proposed, self.ceiling)
        if self.stepper.control == "error" and not 0.85 * taken < proposed < WORTH_GROWING * taken:
            now.dt = proposed
        elif self.stepper.control == "error":
            now.dt = max(taken, min(now.dt, proposed))
        if transport:
            self.top_speed = max(self.top_speed, transport.velocity(now.t)[1])
            now.dt = min(now.dt, transport.stable_step(self.top_speed))
        left = self._next_frame(now.t) - now.t if self.recorder else self.t_end - now.t
        self.requested = left / math.ceil(left / now.dt * (1 - 1e-9))
        return self.requested

    def _next_frame(self, t: float) -> float:
        following = (math.floor(t / self.now.save_every + 1e-7) + 1) * self.now.save_every
        return following if following < self.t_end * (1 - 1e-9) else self.t_end

    def run(self) -> None:
        stepper, now = self.stepper, self.now
        stepper.set_up(now.t, now.dt, self.t_end, now.step)
        if stepper.multistep:
            stepper.multistep.times, stepper.multistep.states = now.past_times, now.past_states
        self.progress = Progress(self.comm, now.t, self.t_end)
        if self.recorder and not self.recorder.times:
            self._save(frame=True, checkpoint=True)
        self._call_monitor()
        if now.t < self.t_end * (1 - 1e-12):
            stepper.ts.setTimeStep(self._next_step(now.dt, now.dt))
            try:
                stepper.run(self._after_step)
            except SolverError as error:
                raise SolverError(self._diagnosis(error)) from None
        if self.recorder:
            self._save(frame=self.recorder.times[-1] < now.t, checkpoint=True)

    def _after_step(self) -> bool:
        ts, now = self.stepper.ts, self.now
        t, taken, frame_time = ts.getTime(), ts.getTime() - now.t, self._next_frame(now.t)
        if abs(t - frame_time) < 1e-6 * taken:
            t = frame_time
        elif self.stepper.control == "fixed" and abs(t / now.dt - round(t / now.dt)) < 1e-6:
            t = round(t / now.dt) * now.dt  # sums of steps would drift
        ts.setTime(t)
        sizes = self._sizes(self.state)
        self._check_health(sizes, taken)
        now.t, now.step, self.system.overflowed = t, ts.getStepNumber(), False
        self._impose_constraints()
        self._set_tolerance(sizes)
        self._call_monitor()
        self.progress.update(t, now.step, taken)
        going_on = t < self.t_end
        if going_on:
            ts.setTimeStep(self._next_step(ts.getTimeStep(), taken))
        due, reason = self.watch.look() if self.watch and going_on else (False, None)
        self._save(frame=t >= frame_time, checkpoint=due or reason is not None)
        if reason:
            say(self.comm, f"\nstopped by {reason} at t = {t:g}, with a checkpoint; resume to go on")
            raise Stopped(t)
        return bool(going_on)

    def _call_monitor(self) -> None:
        if self.monitor:
            with together(self.comm):
                self.monitor(self.now.t, dict(zip(self.names, read_only(self.state), strict=True)))

    def _save(self, frame: bool, checkpoint: bool) -> None:
        now, multistep = self.now, self.stepper.multistep
        if self.recorder and frame:
            self.recorder.write_frame(now.t, self.state)
        if self.recorder and checkpoint:
            now.probe = probe(self.ops, self.system.terms, now.t, self.state)
            if multistep:
                now.past_times, now.past_states = (
                    multistep.times[: multistep.order],
                    multistep.states[: multistep.order],
                )
            self.recorder.write_checkpoint(now)

    def _check_health(self, sizes: Array, taken: float) -> None:
        if not sizes.max() < 1e-20 * OVERFLOW:
            raise SolverError(f"the field {self.names[int(sizes.argmax())]!r} is no longer finite")
        if taken < 1e-13 * self.now.t:
            raise SolverError("the time step has shrunk to nothing")
        # An instability may not reach infinity before the end. It shows as large noise from node to node.
        at_risk = not self.ops.adaptive or any(term.spatial for term in self.system.explicit_terms)
        if at_risk and sizes.max() > 30 * self.expected > 0:
            u = self.state[sizes.argmax()]
            if norm(self.comm, Product(self.ops.laplacian)(u)) > 0.3 * mean_diagonal(self.ops) * norm(self.comm, u):
                raise SolverError(f"noise at the scale of the node spacing has grown to {sizes.max():.2g}")
            self.expected = sizes.max() / 10

    def _diagnosis(self, error: SolverError) -> str:
        stepper, causes = self.stepper, []
        if not isinstance(error, PetscFailure):
            if stepper.control == "fixed":
                causes.append(f"dt = {self.now.dt:g} is too long (leave it out, for error control)")
            if stepper.transport:
                limit = stepper.transport.stable_step(stepper.transport.velocity(self.now.t)[1])
                causes.append(f"transport is unstable (it needs dt ≤ {limit:.2g}, and hyperviscosity)")
            if any(not term.linear for term in self.system.explicit_terms):
                causes.append("the reaction is stiff (pass stiff=True)")
            if not self.ops.adaptive:
                causes.append("the published Laplacian has a growing mode (use adaptive=True)")
            if count(self.comm, self.system.overflowed):
                causes.append("the equation's terms overflow or return NaN")
            causes.append(f"the solution itself blows up (it had reached {max(self.now.peaks):.2g})")
        message = (
            f"the run {'diverged' if causes else 'failed'} at t = {self.now.t:.6g}, step {self.now.step}: {error}."
        )
        message += f" Likely causes: {'; or '.join(causes)}." if causes else ""
        return message + (f" Earlier output is kept in {self.recorder.directory}." if self.recorder else "")
