"""The length of each step, and whether it stands."""

import math
from collections import deque

import numpy as np

from .._errors import SolverError, StepFailure
from ..parallel.world import count, say
from .run import Run, Trial

WORTH_GROWING = 1.5  # an implicit step is held until it can grow this much, if a new one needs new factors
TRUSTED = 1e-5  # the relative error of a fixed step up to which nobody asks whether it is stable
GROSS = 0.05  # the same, above which it is no approximation at all
STALL = 100  # failed steps, within a ten-thousandth of the run
MOST_HALVINGS = 20  # of a fixed step that cannot be taken whole


class StepController:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.now = run.now
        self.settings = run.settings
        self.trusted = TRUSTED / run.settings.rtol
        self.halvings = 0
        self.failures = 0
        self.has_warned = False
        self.failed_at = deque[float](maxlen=STALL)
        self.origin = self.now.t_start  # of the grid of fixed steps
        if run.settings.is_fixed and not _is_whole((self.now.t - self.origin) / self.now.dt):
            self.origin = self.now.t

    def advance(self) -> None:
        """Take one step, and choose the next."""
        run = self.run
        now = run.now
        longest = self._longest()
        run.system.begin_step(now.t, min(longest, self._next_time() - now.t), now.state)
        rejections = 0
        while True:
            dt, end = self._fit(longest if run.control == "fixed" else min(longest, self._stable()))
            trial, failure = self._attempt(dt)
            stands = self._fixed_step_stands(end, trial, failure) if run.control == "fixed" else self._error(trial) <= 1
            if self.settings.reports:
                verdict = "accepted" if stands else "rejected"
                say(
                    run.comm, f"step {now.step} {verdict}: t = {now.t:g}, dt = {dt:.3e}, error {self._error(trial):.3g}"
                )
            if stands:
                break
            rejections += 1
            run.rejections += 1
            if run.control != "fixed":
                longest = now.dt = self._shorter(dt, end, trial)
            if self._is_hopeless(rejections, longest, trial):
                raise SolverError(str(failure or "no step was short enough to meet the tolerance"))
        if run.control == "error":
            self._propose(dt, trial, may_grow=not rejections)
        run.scheme.accept(now.t, now.state)
        now.state[:] = trial.state
        run.system.end_step(now.t, end, now.state, now.memory)
        run.note_slope(trial.slope)
        run.taken = dt
        now.memory["longest step"] = max(now.memory.get("longest step", 0.0), dt)
        now.t = end
        now.step += 1

    def _is_hopeless(self, rejections: int, dt: float, trial: Trial) -> bool:
        settings = self.settings
        t = self.now.t
        shortest = max(min(1e-13 * (t - self.now.t_start), self.run.instant), 1e-30 * self.run.duration)
        if trial.error == math.inf:
            self.failures += 1
            self.failed_at.append(t)
        # Steps so short that they change nothing may pass, between others that all fail.
        is_stalled = len(self.failed_at) == STALL and t - self.failed_at[0] < 1e-4 * self.run.duration
        is_over_limit = rejections > settings.most_rejections or self.failures > settings.most_failures
        return is_stalled or is_over_limit or dt < max(shortest, settings.min_step)

    def _error(self, trial: Trial) -> float:
        return 0.0 if trial.error is None else trial.error

    def _attempt(self, dt: float) -> tuple[Trial, StepFailure | None]:
        run = self.run
        now = run.now
        # What grows from nothing, as a high power of t or after a switch, has one relative error in any first step.
        run.tolerance.ignores_new_fields = run.control == "error" and dt < 1e-7 * run.duration
        run.system.plan_held_values(now.t, dt, now.state)
        try:
            return run.scheme.attempt(now.t, dt, now.state), None
        except StepFailure as failure:
            return Trial(now.state, math.inf), failure

    def _stable(self) -> float:
        run = self.run
        is_all_implicit = run.scheme.implicit != "nothing" and run.splitting.linear is None
        terms = [term for term in run.system.terms if term.follows_paths or not is_all_implicit]
        limits = [run.scheme.longest_step(), *(term.longest_step() for term in terms)]
        return min(self.settings.max_step, run.duration, *limits)

    def _longest(self) -> float:
        """What the last step proposed, cut to what the events allow."""
        run = self.run
        now = run.now
        if run.control != "fixed":
            now.dt = self._stable() if run.control == "stability" else min(now.dt, self._stable())
        limit = min([event.longest_step(run, now.dt) for event in run.events], default=math.inf)
        if run.control != "fixed" and limit < now.dt:
            now.dt = run.taken if run.taken <= limit < WORTH_GROWING * run.taken else 0.85 * limit
        return now.dt if run.control == "fixed" else max(now.dt, self.settings.min_step)

    def _next_time(self) -> float:
        return min([self.settings.t_end] + [event.next_time(self.run) for event in self.run.events])

    def _fit(self, longest: float) -> tuple[float, float]:
        """The step and its end. Equal steps lead to the next event, or to the next point of a fixed step's grid."""
        now = self.now
        target = self._next_time()
        if self.run.control == "fixed":
            on_grid = self.origin + (math.floor((now.t - self.origin) / now.dt + 1e-6) + 1) * now.dt
            target = target if target < on_grid + 1e-6 * now.dt else on_grid
            if not self.halvings and abs(target - now.t - now.dt) < 1e-6 * now.dt:
                return now.dt, target
            longest /= 2**self.halvings
        steps = max(math.ceil((target - now.t) / longest * (1 - 1e-9)), 1)
        dt = (target - now.t) / steps
        return dt, target if steps == 1 else now.t + dt

    def _reconsider(self, end: float, trial: Trial) -> bool:
        run = self.run
        is_wild = self._error(trial) == math.inf
        if self._error(trial) * self.settings.rtol > GROSS:
            is_wild |= bool((run.system.layout.largest(trial.state)[0] > 2 * run.tolerance.scales[0]).any())
        state = None if is_wild else trial.state
        return run.scheme.reconsider(end, self._error(trial)) or any(e.reconsider(run, end, state) for e in run.events)

    def _fixed_step_stands(self, end: float, trial: Trial, failure: StepFailure | None) -> bool:
        """An error that leaps may be an instability, which another choice of what is implicit would cure."""
        error = self._error(trial)
        if error > self.trusted and self._reconsider(end, trial):
            return False
        # Where we made a step implicit or cut it up, its equations may have a root that is far from the solution.
        is_ours = self.halvings or (self.run.scheme.implicit == "stiff" and self.run.splitting.linear is None)
        if (failure or (is_ours and self._is_gross(trial))) and self.halvings < MOST_HALVINGS:
            cause = failure or f"the solution changes faster than dt = {self.now.dt:g} can follow"
            self._warn(f"{cause}, so such steps are taken in parts; leave dt out, for error control")
            self.halvings += 1
            return False
        if failure:
            raise failure
        floor = TRUSTED / self.settings.rtol
        self.trusted = 4 * error if error > self.trusted else max(min(self.trusted, 30 * error), floor)
        self.halvings = max(self.halvings - 1, 0)
        return True

    def _is_gross(self, trial: Trial) -> bool:
        """An estimate overrates what decays within the step, so it is first passed through an implicit stage."""
        run = self.run
        if trial.estimate is None:
            return False
        # A false root may be taken at a few nodes only.
        is_large_somewhere = (run.system.layout.largest(trial.estimate)[0] > GROSS * run.tolerance.scales[0]).any()
        if is_large_somewhere and self._outgrows_the_step(trial):
            return True
        if self._error(trial) * self.settings.rtol < GROSS:
            return False
        has_begun = run.system.layout.each(run.tolerance.present[0] > 0)
        damped = run.splitting.newton.linear.damped(trial.estimate * has_begun)
        return run.scheme.error_norm(damped, trial.state) * self.settings.rtol > GROSS

    def _outgrows_the_step(self, trial: Trial) -> bool:
        """A stage damps growth that is faster than its shift as if it were decay, so it may end on a false root."""
        run = self.run
        try:
            pointwise = run.system.jacobian(self.now.t, trial.state).pointwise
        except StepFailure:
            return True
        own = np.zeros((1, 0)) if pointwise is None else np.einsum("iin->in", pointwise)[run.system.layout.masses > 0]
        return count(run.comm, own > run.splitting.newton.linear.shift) > 0

    def _warn(self, text: str) -> None:
        if not self.has_warned:
            say(self.run.comm, f"warning: at t = {self.now.t:g} {text}")
        self.has_warned = True

    def _factor(self, trial: Trial) -> float:
        return float(self.settings.safety * (self._error(trial) + 1e-30) ** (-1 / trial.power))

    def _shorter(self, dt: float, end: float, trial: Trial) -> float:
        self._reconsider(end, trial)
        if trial.proposal is not None:
            return trial.proposal if 0 < trial.proposal < dt else dt / 4
        return dt * (
            0.25 if trial.error == math.inf else min(max(0.9 * self._factor(trial), self.settings.clip[0]), 0.8)
        )

    def _propose(self, dt: float, trial: Trial, may_grow: bool) -> None:
        run = self.run
        now = run.now
        run.wish = dt * self._factor(trial)
        growth = min(run.scheme.most_growth(dt), self.settings.clip[1]) if may_grow else 1.0
        proposal = trial.proposal or min(run.wish, growth * dt)
        worth_growing = WORTH_GROWING if run.splitting.has_factors else 1.15
        if run.scheme.implicit != "nothing" and 0.85 * dt < proposal < worth_growing * dt:
            now.dt = max(dt, min(now.dt, proposal))
        elif dt < now.dt / 2 and proposal > dt:  # a step that was cut short to land says little
            now.dt = max(proposal, now.dt / 2)
        else:
            now.dt = proposal


def _is_whole(steps: float) -> bool:
    return abs(steps - round(steps)) < 1e-6
