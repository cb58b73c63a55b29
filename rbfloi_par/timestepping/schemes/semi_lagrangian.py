"""Semi-Lagrangian steps: BDF for the other terms, along the paths that end at the nodes."""

import numpy as np

from ..._errors import InputError
from ..._types import Array
from ..run import Run, Trial
from .multistep import Multistep


class SemiLagrangian(Multistep):
    may_follow_stability = True

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        paths = [term for term in run.system.terms if term.follows_paths]
        if not paths:
            raise InputError("semi-Lagrangian steps need a velocity: use Advection, or ReactionDiffusion(velocity=…)")
        self.paths = paths[0]
        self.has_more = len(run.system.sources) > 1

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        system = self.system
        now = self.run.now
        tables = np.array([system.layout.table(past) for past in [state, *now.past_states]])
        self.carried = [table.ravel() for table in self.paths.carry(system.clamped(t), system.clamped(t + dt), tables)]
        if not self.has_more:
            return Trial(self.carried[0])
        order = min(len(self.carried), self.order) if self.run.control == "fixed" else max(len(now.past_times), 1)
        return self.step(t, dt, self.carried, order)

    def accept(self, t: float, state: Array) -> None:
        if self.has_more:
            self.run.now.past_states = self.carried[1:]
            super().accept(t, self.carried[0])
