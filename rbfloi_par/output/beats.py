"""The times at which each node is activated and has repolarised, beat by beat."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..io.results import ACTIVATION, REPOLARISATION
from ..parallel.world import count, largest
from ..timestepping.run import Event, Run
from .observers import crossing

# What is kept of each node: the potential from which its beat began, the highest in it, the lowest since, the number
# of its beats, and whether it can begin another.
REST, PEAK, TROUGH, NUMBER, IS_READY = range(5)
PROGRESS = "beats/progress"


class BeatTimes(Event):
    """Of the first field. A node can begin a new beat once it has fallen half way from the threshold to where its last
    beat began, so the dome after a notch is no new beat."""

    def __init__(self, threshold: float, recovery: float | None) -> None:
        self.levels = float(threshold), np.nan if recovery is None else float(recovery)

    def start(self, run: Run) -> None:
        arrays = run.now.arrays
        v = run.system.layout.table(run.now.state)[0]
        if PROGRESS not in arrays:
            # A node that starts above the threshold is activated at the start, from the rest of the others.
            is_above = v >= self.levels[0]
            rest = -largest(run.comm, -v)
            arrays[PROGRESS] = np.c_[np.where(is_above, rest, v), v, v, is_above, ~is_above]
            beats = int(count(run.comm, is_above) > 0)
            arrays[ACTIVATION] = np.where(is_above, run.now.t, np.nan)[:, None].repeat(beats, axis=1)
            arrays[REPOLARISATION] = np.full((len(v), beats), np.nan)

    def restart(self, run: Run) -> None:
        self.then = run.now.t
        self.old = run.system.layout.table(run.now.state)[0].copy()
        run.note_slope(run.slope())
        self.slope = run.system.layout.table(run.slope())[0].copy()

    def after_step(self, run: Run) -> None:
        arrays = run.now.arrays
        then = self.then
        old = self.old
        first = self.slope
        self.restart(run)
        progress = arrays[PROGRESS]
        beginning = np.flatnonzero(self.old >= self.levels[0])
        beginning = beginning[progress[beginning, IS_READY] > 0]
        if count(run.comm, progress[beginning, NUMBER] == arrays[ACTIVATION].shape[1]):
            for name in (ACTIVATION, REPOLARISATION):
                arrays[name] = np.c_[arrays[name], np.full(len(old), np.nan)]
        ends = old, self.old, first, self.slope
        _note(self.levels, (then, run.now.t - then), ends, progress, arrays[ACTIVATION], arrays[REPOLARISATION])


@kernel
def _note(
    levels: tuple[float, float],
    step: tuple[float, float],
    ends: tuple[Array, ...],
    progress: Array,
    activation: Array,
    repolarisation: Array,
) -> None:
    threshold, recovery = levels
    t, dt = step
    old, new, first, last = ends
    for i in range(len(old)):
        beat = int(progress[i, NUMBER])
        if progress[i, IS_READY] and new[i] >= threshold:
            activation[i, beat] = t + dt * crossing(threshold, old[i], new[i], dt * first[i], dt * last[i])
            progress[i, REST] = progress[i, TROUGH]
            progress[i, PEAK] = new[i]
            progress[i, NUMBER] += 1
            progress[i, IS_READY] = False
        peak = progress[i, PEAK] = max(progress[i, PEAK], new[i])
        level = threshold if np.isnan(recovery) else peak - recovery * (peak - progress[i, REST])
        if beat and new[i] < level <= old[i] and (not progress[i, IS_READY] or np.isnan(repolarisation[i, beat - 1])):
            repolarisation[i, beat - 1] = t + dt * crossing(-level, -old[i], -new[i], -dt * first[i], -dt * last[i])
        if not progress[i, IS_READY] and new[i] < (threshold + progress[i, REST]) / 2:
            progress[i, IS_READY] = True
            progress[i, TROUGH] = new[i]
        progress[i, TROUGH] = min(progress[i, TROUGH], new[i])
