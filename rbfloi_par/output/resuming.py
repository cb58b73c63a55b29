"""Reading a checkpoint, and making sure that the job which resumes it is the same run."""

import json
from functools import partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.system import System
from ..geometry.frames import tangential_part
from ..io import results
from ..io.rows import as_table, distinct, padded, place_of
from ..io.versioned import open_versioned, require_sound
from ..io.xdmf import Outline
from ..motion.remeshing import Remeshing
from ..motion.storage import restore_motion
from ..operators.storage import present_settings
from ..parallel.world import say, together
from ..surface.storage import read_attributes
from ..timestepping.options import Settings
from ..timestepping.run import Snapshot
from .checkpoints import SCALARS
from .migrations import upgrade
from .older_signatures import require_same_terms
from .recorder import Recorder
from .signature import Signer
from .stored_nodes import ALIKE, IN_ANOTHER_RELEASE, ON_OTHER_NODES, OtherNodes, SameNodes, fingerprint, stored_nodes

AFRESH = "pass --overwrite (overwrite=True in Python) in place of resume to start afresh, or choose another output"


class StoredRun:
    """The latest sound checkpoint in the `recorder`'s directory. Reading and checking it writes nothing."""

    def __init__(self, recorder: Recorder, remeshing: Remeshing | None) -> None:
        self.recorder = recorder
        self.remeshing = remeshing
        self.comm = recorder.comm
        self.path = recorder.sound_checkpoint()
        attributes = read_attributes(recorder.ops.surface, self.path)
        self.t = float(attributes["t"])
        self.version = int(attributes["format_version"])
        generation = int(attributes.get("generation", 0))
        files = [recorder.directory / results.nodes_name(n, generation) for n in (results.SURFACE, results.INTERIOR)]
        has_interior = "interior" in json.loads(attributes["parameters"])["model"]
        recorder.on_root(lambda: list(map(require_sound, files[: 1 + has_interior])))
        of_nodes = [read_attributes(recorder.ops.surface, path) for path in files[: 1 + has_interior]]
        self.parameters, self.scalars = upgrade(attributes, *of_nodes)
        self.is_same_release = self.parameters["run"].get("release") == recorder.parameters["run"]["release"]
        self._require_same_fields()
        place = recorder.place if has_interior else recorder.ops
        self.first_nodes = self.nodes = stored_nodes(place, files[0], files[1], self.is_same_release)
        self._require_same_parameters()
        self.notes: list[dict[str, Any]] = []  # of the terms

    def _require_same_fields(self) -> None:
        with together(self.comm), open_versioned(self.path) as file:
            rows = results.row_names(file)
        if rows != self.recorder.names:
            then, now = distinct(rows), distinct(self.recorder.names)
            change = "between scalars and vectors" if then == now else f"from {then} to {now}"
            raise InputError(f"cannot resume: the model's fields have changed {change}")

    def _require_same_parameters(self) -> None:
        given = json.loads(json.dumps(self.recorder.parameters))
        given["operators"] = present_settings(given["operators"], self.version)
        for section in ("model", "operators", "stepping", "observers"):
            new = given[section]
            # A model file may drop a number that nothing used. If something did, its functions show that.
            old = {name: v for name, v in self.parameters[section].items() if name in new or not isinstance(v, float)}
            if changes := _changes(old, new, list(old | new)):
                raise InputError(f"cannot resume: the {section} changed: {changes}")

    def require_same_start(self, settings: Settings, initial: Array) -> None:
        """The run must have begun at the same time and from the same `initial` fields [row, node]."""
        recorder = self.recorder
        if settings.t_start != self.scalars["t_start"]:
            raise InputError(
                f"cannot resume: the stored run began at t = {self.scalars['t_start']:g}, not at t_start = "
                f"{settings.t_start:g}. Give the first job's t_start and initial data again"
            )
        stored = self.scalars["initial"] or self._first_frame()
        different = []
        for name in distinct(recorder.names):
            rows = np.atleast_1d(np.arange(len(initial))[place_of(recorder.names, name)])
            values = initial[rows, : None if name in recorder.inner_names else len(recorder.ops.surface.ids)]
            # The operators have taken its divergence out, and another release's do that a little otherwise.
            is_projected = name == recorder.parameters["model"].get("incompressible") and not self.is_same_release
            nodes = self.first_nodes.with_tolerance(ON_OTHER_NODES) if is_projected else self.first_nodes
            different += [name] * bool(nodes.differing_rows([stored[row] for row in rows], values, [name] * len(rows)))
        if different:
            raise InputError(f"cannot resume: the initial data of {different} is not that of the stored run; {AFRESH}")

    def _first_frame(self) -> list[list[float]]:
        """Format 1 has no fingerprint of the initial data."""
        directory = self.recorder.directory
        with together(self.comm):
            first = results.load(directory, 0) if self.comm.rank == 0 else None
        values = np.array(list(first.fields.values())) if first else np.zeros((len(self.recorder.names), 0))
        return fingerprint(self.comm, first.ids if first else np.zeros(0, int), values)

    def require_same_end(self, settings: Settings) -> None:
        """If nothing is left to run, the stored result must be the one that these settings ask for."""
        if self.t > settings.t_end + 1e-12 * abs(settings.t_end):
            raise InputError(f"cannot resume: the checkpoint is at t = {self.t:g}, past t_end = {settings.t_end:g}")
        old = self.parameters["run"]
        changes = _changes(old, self.recorder.parameters["run"], [n for n in ("dt", "rtol", "max_step") if n in old])
        if changes and self.t >= settings.t_end - 1e-10 * (settings.t_end - settings.t_start):
            raise InputError(f"cannot resume: the stored run has reached t_end already, and {changes}; {AFRESH}")

    def snapshot(self) -> Snapshot:
        """The state and all that goes with it, on the present nodes. The recorder learns of the frames so far."""
        recorder = self.recorder
        scalars = self.scalars
        recorder.times = scalars["frames"]
        recorder.outline = _outline(scalars["outline"])
        recorder.outlines = [_outline(outline) for repeats, outline in scalars["outlines"] for _ in range(repeats)]
        recorder.has_new_nodes = isinstance(self.first_nodes, OtherNodes)
        now = Snapshot(self.t, self._state(), **{name: scalars[name] for name in SCALARS})
        now.peaks = np.array(scalars["peaks"])
        now.arrival = {name: self._read(f"arrival/{name}") for name in self.parameters["observers"]["arrival"]}
        now.arrays = {name: self._read(name, name not in results.BEAT_TIMES) for name in scalars.get("arrays", ())}
        self.notes = scalars.get("terms", []) if now.step else []
        for number, notes in enumerate(self.notes):
            notes |= {name: self._read(f"terms/{number}/{name}") for name in notes.pop("arrays", ())}
        with together(self.comm), open_versioned(self.path) as file:
            now.samples = list(file["probes"][()]) if "probes" in file else []
        if isinstance(self.nodes, OtherNodes):
            say(self.comm, "the stored run has other nodes on the same surface: interpolated its state")
            now.forget_past()
        else:
            now.past_states = [self._read(f"history/{age}").T.flatten() for age in range(len(now.past_times))]
            now.trend = self._read("trend").T.copy() if scalars.get("has_trend") else None
        return now

    def _read(self, name: str, nearest: bool = False) -> Array:
        return self.nodes.read(self.path, [name], nearest)[0]

    def _state(self) -> Array:
        if self.remeshing:
            state = restore_motion(self.remeshing, self.path, self.scalars["motion"], self.nodes.read)
            if self.scalars["motion"]["resamplings"]:
                self.nodes = SameNodes(self.remeshing.ops.domain, ALIKE if self.is_same_release else IN_ANOTHER_RELEASE)
            return state
        fields = [self._read(f"fields/{name}") for name in distinct(self.recorder.names)]
        if self.nodes.tolerance > ALIKE:  # the normals may be others
            fields = [v if v.ndim == 1 else tangential_part(self.recorder.ops.surface.normals, v) for v in fields]
        return as_table(padded(values, len(self.recorder.place.domain.ids)) for values in fields).ravel()

    def require_same_equation(self, system: System, now: Snapshot, signer: Signer) -> None:
        system.restart(now.t, now.state)
        if self.version >= 4:
            signer.require_same(self.scalars["signature"], system, now.state, self.nodes)
        else:
            stored = self.scalars["fingerprints"]
            require_same_terms(system, now.t, now.state, stored, self.nodes, partial(self.nodes.read, self.path))
        system.recall(now.t, now.state, self.notes)
        if isinstance(self.nodes, OtherNodes):
            self._note_arrivals(system, now)

    def _note_arrivals(self, system: System, now: Snapshot) -> None:
        """A new node on a front may lie past it, though the nearest stored node did not."""
        fields = system.named(self.recorder.names, system.view(now.t, now.state)[1])
        for name, level in self.parameters["observers"]["arrival"].items():
            was_below = self._read(f"fields/{name}", nearest=True) < level
            now.arrival[name][np.isnan(now.arrival[name]) & was_below & (fields[name] >= level)] = now.t


def _changes(old: dict[str, Any], new: dict[str, Any], names: list[str]) -> str:
    different = [name for name in names if old.get(name) != new.get(name)]
    return "; ".join(f"{name} was {old.get(name)} and is now {new.get(name)}" for name in different)


def _outline(stored: list[Any]) -> Outline:
    outline = Outline(*stored)
    return outline._replace(
        data=tuple((path, width) for path, width in outline.data), inside=(outline.inside[0], outline.inside[1])
    )
