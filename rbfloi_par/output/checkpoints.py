"""Writing checkpoints."""

import itertools
import json

import numpy as np

from .._errors import Stopped
from .._types import Array
from ..io import results
from ..motion.remeshing import Remeshing
from ..motion.storage import motion_arrays
from ..parallel.world import say
from ..timestepping.run import Event, Run
from .recorder import Recorder
from .signals import CheckpointTimer, interruption
from .signature import Signer
from .stored_nodes import fingerprint

SCALARS = ("t_start", "step", "dt", "memory", "past_times")  # of a `Snapshot`


class Checkpoints(Event):
    """Each holds all that the run needs to go on, and what tells its `initial` data and its equation from others."""

    def __init__(
        self, recorder: Recorder, timer: CheckpointTimer, remeshing: Remeshing | None, initial: Array, signer: Signer
    ) -> None:
        self.recorder = recorder
        self.timer = timer
        self.remeshing = remeshing
        self.initial = fingerprint(recorder.comm, recorder.place.domain.ids, initial)
        self.signer = signer
        self.notes: list[dict[str, object]] = []  # of the terms of a run that is resumed

    def start(self, run: Run) -> None:
        self.signer.start(run)
        if run.now.step == 0:
            self._write(run)
        elif self.notes:  # again, since the run has begun with a restart
            run.system.recall(run.now.t, run.now.state, self.notes)

    def after_step(self, run: Run) -> None:
        self.signer.note_step(run)
        is_due, reason = (False, None) if run.is_over else self.timer.look()
        if is_due or reason:
            self._write(run)
        if reason:
            self._stop(run, reason)

    def finish(self, run: Run) -> None:
        """A scheduler warns only once. So a signal in the last step stops the job too, or its next run would go on."""
        self._write(run)
        if run.is_over and self.timer.has_signal():
            self._stop(run, "a signal")

    def _stop(self, run: Run, reason: str) -> None:
        say(run.comm, f"\nstopped by {reason} at t = {run.now.t:g}, with a checkpoint; resume to go on")
        raise interruption(run) if self.timer.is_interrupted else Stopped(run.now.t)

    def _write(self, run: Run) -> None:
        now = run.now
        recorder = self.recorder
        scalars = {name: getattr(now, name) for name in SCALARS}
        scalars |= {"signature": self.signer.signature(run), "initial": self.initial}
        scalars |= {"frames": recorder.times, "peaks": run.tolerance.peaks.tolist(), "outline": recorder.outline}
        scalars["outlines"] = [(len(list(same)), outline) for outline, same in itertools.groupby(recorder.outlines)]
        arrays = {f"history/{age}": run.system.layout.table(past).T for age, past in enumerate(now.past_states)}
        arrays |= {f"arrival/{name}": times for name, times in now.arrival.items()}
        arrays |= now.arrays | ({} if now.trend is None else {"trend": now.trend.T})
        scalars |= {"arrays": list(now.arrays), "has_trend": now.trend is not None}
        scalars["terms"] = run.system.notes()
        for number, notes in enumerate(scalars["terms"]):
            names = [name for name, value in notes.items() if isinstance(value, np.ndarray)]
            arrays |= {f"terms/{number}/{name}": notes.pop(name) for name in names}
            notes |= {"arrays": names} if names else {}
        if self.remeshing:
            scalars["motion"] = self.remeshing.notes
            arrays |= motion_arrays(self.remeshing, now.state)
        rest = {"probes": np.array(now.samples)[: None if run.comm.rank == 0 else 0]} if now.samples else {}
        previous = recorder.directory / results.PREVIOUS
        recorder.write(run, recorder.checkpoint, {"stepper": json.dumps(scalars)}, arrays, previous, **rest)
