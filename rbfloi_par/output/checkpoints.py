"""Writing checkpoints, and resuming from one."""

import json
from typing import Any

import numpy as np

from .._errors import InputError, Stopped
from .._types import Array
from ..forms.system import System
from ..io import results
from ..io.rows import as_table, distinct, padded
from ..io.xdmf import Outline
from ..motion.remeshing import Remeshing
from ..motion.storage import motion_arrays, restore_motion
from ..operators.storage import present_settings
from ..parallel.world import say, together
from ..surface.storage import read_attributes, read_nodal
from ..timestepping.run import Event, Run, Snapshot
from .fingerprints import differing_rows, fingerprint, fingerprints, require_same_terms
from .migrations import upgrade
from .recorder import Recorder
from .signals import CheckpointTimer, interruption

_SCALARS = ("t_start", "step", "dt", "memory", "past_times")


class Checkpoints(Event):
    """`initial` is the fingerprint of the initial data."""

    def __init__(self, recorder: Recorder, timer: CheckpointTimer, remeshing: Remeshing | None, initial: Array) -> None:
        self.recorder = recorder
        self.timer = timer
        self.remeshing = remeshing
        self.initial = fingerprint(recorder.place, initial)
        self.notes: list[dict[str, Any]] = []  # of the terms of the stored run

    def start(self, run: Run) -> None:
        if run.now.step == 0:
            self.finish(run)
        elif self.notes:  # again, since the run has begun with a restart
            run.system.recall(run.now.t, run.now.state, self.notes)

    def after_step(self, run: Run) -> None:
        is_due, reason = (False, None) if run.is_over else self.timer.look()
        if is_due or reason:
            self.finish(run)
        if reason:
            say(run.comm, f"\nstopped by {reason} at t = {run.now.t:g}, with a checkpoint; resume to go on")
            raise interruption(run) if self.timer.is_interrupted else Stopped(run.now.t)

    def finish(self, run: Run) -> None:
        now = run.now
        recorder = self.recorder
        scalars = {name: getattr(now, name) for name in _SCALARS}
        scalars["fingerprints"], arrays = fingerprints(run.system, now.t, now.state)
        scalars |= {"frames": recorder.times, "peaks": run.tolerance.peaks.tolist(), "initial": self.initial}
        scalars["outlines"] = recorder.outlines if self.remeshing else [recorder.outline]
        arrays |= {f"history/{age}": run.system.layout.table(past).T for age, past in enumerate(now.past_states)}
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

    def read(self) -> Snapshot:
        recorder = self.recorder
        surface = self.recorder.ops.surface
        recorder.require_same_nodes()
        self.path = recorder.sound_checkpoint()
        attributes = read_attributes(surface, self.path)
        with together(recorder.comm), results.open_versioned(self.path) as file:
            rows = results.row_names(file)
        names = distinct(rows)
        if rows != recorder.names:
            change = f"from {names} to {distinct(recorder.names)}"
            change = "between scalars and vectors" if names == distinct(recorder.names) else change
            raise InputError(f"cannot resume: the model's fields have changed {change}")
        then, scalars = upgrade(attributes, surface.size)
        given = json.loads(json.dumps(recorder.parameters))
        given["operators"] = present_settings(given["operators"], attributes["format_version"])
        _require_same_parameters(then, given)
        outlines = [Outline(n, faces, tuple(map(tuple, data)), moves) for n, faces, data, moves in scalars["outlines"]]
        recorder.times = scalars["frames"]
        recorder.outline = outlines[0]
        recorder.outlines = outlines if self.remeshing else outlines * len(recorder.times)
        recorder.require_frames()
        self.stored = scalars["fingerprints"]
        self._compare_initial_data(scalars["initial"])
        if self.remeshing:
            state = restore_motion(self.remeshing, self.path, scalars["motion"])
        else:
            fields = self._arrays([f"fields/{name}" for name in names])
            state = as_table(padded(values, len(recorder.place.domain.ids)) for values in fields).ravel()
        now = Snapshot(float(attributes["t"]), state, **{name: scalars[name] for name in _SCALARS})
        now.peaks = np.array(scalars["peaks"])
        now.past_states = [
            past.T.flatten() for past in self._arrays([f"history/{k}" for k in range(len(now.past_times))])
        ]
        now.arrival = {name: self._arrays([f"arrival/{name}"])[0] for name in then["observers"]["arrival"]}
        now.arrays = {name: self._arrays([name])[0] for name in scalars.get("arrays", ())}
        self.notes = scalars.get("terms", []) if now.step else []
        for number, notes in enumerate(self.notes):
            notes |= {name: self._arrays([f"terms/{number}/{name}"])[0] for name in notes.pop("arrays", ())}
        now.trend = self._arrays(["trend"])[0].T.copy() if scalars.get("has_trend") else None
        with together(recorder.comm), results.open_versioned(self.path) as file:
            now.samples = list(file["probes"][()]) if "probes" in file else []
        return now

    def _arrays(self, names: list[str]) -> list[Array]:
        place = self.remeshing.ops if self.remeshing else self.recorder.place
        return read_nodal(place.domain, self.path, names)

    def _compare_initial_data(self, stored: list[Any]) -> None:
        recorder = self.recorder
        given = self.initial
        if not stored:
            first = results.frame_path(recorder.directory, 0)
            fields = read_nodal(recorder.ops.surface, first, [f"fields/{name}" for name in recorder.names])
            stored = fingerprint(recorder.ops, np.array(fields))
        self.initial = stored
        if changed := distinct(recorder.names[row] for row in differing_rows(stored, given)):
            say(
                recorder.comm,
                f"warning: the initial data of {changed} is not that of the stored run, which goes on without it; pass "
                "overwrite=True in place of resume to start afresh",
            )

    def require_same_equation(self, system: System, now: Snapshot) -> None:
        """After `read`."""
        system.restart(now.t, now.state)
        require_same_terms(system, now.t, now.state, self.stored, self._arrays)
        system.recall(now.t, now.state, self.notes)


def _require_same_parameters(then: dict[str, Any], now: dict[str, Any]) -> None:
    for section in ("model", "operators", "stepping", "observers"):
        old = then[section]
        new = now[section]
        if changed := [name for name in old | new if old.get(name) != new.get(name)]:
            changes = "; ".join(f"{name} was {old.get(name)} and is now {new.get(name)}" for name in changed)
            raise InputError(f"cannot resume: the {section} changed: {changes}")
