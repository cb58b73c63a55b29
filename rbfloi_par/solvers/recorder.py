"""A run's directory: frames, the checkpoint, and resuming from it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..equations.problem import Term
from ..io import results
from ..io.slices import PARTIAL, write_whole
from ..io.xdmf import Outline, time_series
from ..motion.journey import Journey
from ..motion.storage import leg_arrays, restore_leg
from ..operators import Operators
from ..parallel.phases import phase
from ..parallel.world import reduce, say, together
from ..surface.storage import (
    read_attributes,
    read_nodal,
    require_same_surface,
    surface_arrays,
    write_nodal,
    write_surface,
)

UNNAMED = ""


@dataclass
class Snapshot:
    """All that a run needs to go on as if it had never stopped."""

    t: float
    state: Array
    step: int = 0
    dt: float = 0.0
    save_every: float = 0.0
    masses: list[list[float]] = field(default_factory=list)  # at the start: [field][component]
    t_start: float = 0.0
    peaks: Array = field(default_factory=lambda: np.zeros((2, 0)))  # [size or variation, field]
    initial: list[list[float]] = field(default_factory=list)  # tells whether the initial data has changed
    fingerprints: dict[str, list[list[float]]] = field(default_factory=dict)  # and whether the equation has
    samples: list[Array] = field(default_factory=list)  # after each step: t, and each field at each probe
    arrival: dict[str, Array] = field(default_factory=dict)
    memory: dict[str, Any] = field(default_factory=dict)  # the terms' own
    past_times: list[float] = field(default_factory=list)
    past_states: list[Array] = field(default_factory=list)


_SCALARS = ("step", "dt", "save_every", "masses", "t_start", "initial", "fingerprints", "memory", "past_times")


class Recorder:
    def __init__(self, ops: Operators, directory: Path, names: list[str], parameters: dict[str, Any]) -> None:
        self.ops, self.surface, self.comm = ops, ops.surface, ops.surface.comm
        self.directory, self.names, self.parameters = directory, names, parameters
        self.checkpoint = directory / results.CHECKPOINT
        self.times: list[float] = []
        self.outlines: list[Outline] = []
        self.outline = Outline(0, 0)  # of the surface at the start
        self.journey: Journey | None = None
        self.damaged = False  # the checkpoint is, and the one before it stands in

    def _on_root(self, action: Any) -> Any:
        with together(self.comm):
            try:
                outcome = action() if self.comm.rank == 0 else None
            except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
                raise InputError(f"cannot use {self.directory} for output: {error.strerror}") from None
        return self.comm.bcast(outcome)

    def can_resume(self, resume: bool, overwrite: bool) -> bool:
        """Also refuses a directory whose results would be lost."""
        frames, has_checkpoint = self._on_root(
            lambda: (len(results.frame_paths(self.directory)), any(path.exists() for path in self._checkpoints()))
        )
        if resume and not has_checkpoint and frames > 1 and not overwrite:
            raise InputError(f"cannot resume: {self.directory} has results but no checkpoint")
        if not resume and not overwrite and (frames or has_checkpoint):
            raise InputError(
                f"{self.directory} already holds results: choose another output, or pass --resume or --overwrite "
                "(resume=True or overwrite=True in Python)"
            )
        if not overwrite and self._on_root(self._has_foreign_surface):
            raise InputError(
                f"{self.directory / results.SURFACE} is not ours and would be replaced: choose another output"
            )
        self._on_root(lambda: (self.directory / results.FRAMES).mkdir(parents=True, exist_ok=True))
        return bool(resume and has_checkpoint)

    def _checkpoints(self) -> list[Path]:
        return [self.checkpoint, self.directory / results.PREVIOUS]

    def _soundest(self) -> Path:
        held = self._on_root(lambda: {path: results.is_damaged(path) for path in self._checkpoints() if path.exists()})
        damaged = " and ".join(str(path) for path, is_damaged in held.items() if is_damaged)
        if all(held.values()):
            raise InputError(f"cannot resume: {damaged} is damaged, and there is no sound checkpoint before it")
        path = next(path for path, is_damaged in held.items() if not is_damaged)
        if held.get(self.checkpoint):
            self.damaged = True
            say(self.comm, f"warning: {damaged} is damaged (its checksum does not match); going on from {path}")
        return Path(path)

    def _has_foreign_surface(self) -> bool:
        try:
            results.open_versioned(self.directory / results.SURFACE).close()
        except InputError:
            return (self.directory / results.SURFACE).exists()
        return False

    def begin(self) -> None:
        for path in self._checkpoints()[::-1]:
            self._on_root(lambda path=path: path.unlink(missing_ok=True))
        self.discard_later_frames()
        degrees = self.ops.degrees
        with phase("output"):
            self.outline = write_surface(self.surface, self.directory / results.SURFACE, degrees)

    def discard_later_frames(self) -> None:
        """Frames written after the checkpoint will be computed again."""

        def discard() -> None:
            if self.damaged:
                self.checkpoint.replace(self.directory / results.DAMAGED)
            self._write_series()
            for path in [*reversed(results.frame_paths(self.directory)[len(self.times) :]), *self._partial_files()]:
                path.unlink()

        self._on_root(discard)

    def _partial_files(self) -> list[Path]:
        return [
            path
            for name in (results.SURFACE, results.CHECKPOINT, results.SERIES, f"{results.FRAMES}/*.h5")
            for path in self.directory.glob(f"{name}*{PARTIAL}")
        ]

    def _write_series(self) -> None:
        write_whole(self.directory / results.SERIES, time_series(self.outlines, self.names, self.times))

    def _write(
        self,
        path: Path,
        t: float,
        view: tuple[Operators, Array],
        attributes: dict[str, Any],
        arrays: dict[str, Array],
        previous: Path | None = None,
        **rest: Array,
    ) -> Outline:
        (ops, fields), outline = view, self.outline
        attributes |= {"t": t, "fields": json.dumps(self.names), "parameters": json.dumps(self.parameters)}
        arrays |= {f"fields/{name}": values for name, values in zip(self.names, fields, strict=True)}
        if self.journey:
            shape, faces, outline = surface_arrays(ops.surface, ops.degrees)
            arrays, rest, outline = arrays | shape, rest | faces, outline._replace(moves=True)
        write_nodal(ops.surface, path, attributes, arrays, previous, **rest)
        return outline

    def write_frame(self, t: float, view: tuple[Operators, Array]) -> None:
        with phase("output"):
            self.outlines.append(self._write(results.frame_path(self.directory, len(self.times)), t, view, {}, {}))
            self.times.append(t)
            self._on_root(self._write_series)

    def write_checkpoint(self, snapshot: Snapshot, view: tuple[Operators, Array]) -> None:
        scalars = {name: getattr(snapshot, name) for name in _SCALARS} | {
            "frames": self.times,
            "outlines": self.outlines if self.journey else [self.outline],
            "peaks": snapshot.peaks.tolist(),
        }
        history = {f"history/{age}": past.T for age, past in enumerate(snapshot.past_states)}
        arrays = history | {f"arrival/{name}": times for name, times in snapshot.arrival.items()}
        if self.journey:
            scalars["motion"], arrays = self.journey.notes, arrays | leg_arrays(self.journey, snapshot.state)
        samples = (
            {"probes": np.array(snapshot.samples)[: None if self.comm.rank == 0 else 0]} if snapshot.samples else {}
        )
        attributes, previous = {"stepper": json.dumps(scalars)}, self.directory / results.PREVIOUS
        with phase("output"):
            self._write(self.checkpoint, snapshot.t, view, attributes, arrays, previous, **samples)

    def first_frame(self) -> Array:
        path = results.frame_path(self.directory, 0)
        return np.array(read_nodal(self.surface, path, [f"fields/{name}" for name in self.names]))

    def read_checkpoint(self) -> Snapshot:
        require_same_surface(self.surface, self.directory / results.SURFACE)
        path = self._soundest()
        attributes = read_attributes(self.surface, path)
        if (names := json.loads(attributes["fields"])) != self.names:
            raise InputError(f"cannot resume: the model's fields have changed from {names} to {self.names}")
        then, scalars = json.loads(attributes["parameters"]), json.loads(attributes["stepper"])
        if attributes["format_version"] == 1:
            _upgrade(then, scalars, self.surface.size)
        now = json.loads(json.dumps(self.parameters))
        for section in ("model", "operators", "stepping", "observers"):
            if changes := _changes(then[section], now[section]):
                raise InputError(f"cannot resume: the {section} changed: {'; '.join(changes)}")
        self.times, outlines = scalars.pop("frames"), scalars.pop("outlines")
        outlines = [Outline(nodes, faces, tuple(map(tuple, data)), moves) for nodes, faces, data, moves in outlines]
        self.outline, self.outlines = outlines[0], outlines if self.journey else outlines * len(self.times)
        if self._on_root(lambda: len(results.frame_paths(self.directory))) < len(self.times):
            raise InputError(f"cannot resume: frames are missing from {self.directory / results.FRAMES}")

        state = restore_leg(self.journey, path, scalars.pop("motion")) if self.journey else None
        surface = self.journey.ops.surface if self.journey else self.surface

        def read(group: str, members: Any) -> list[Array]:
            return read_nodal(surface, path, [f"{group}/{member}" for member in members])

        state = np.array(read("fields", names)) if state is None else state
        snapshot = Snapshot(float(attributes["t"]), state, peaks=np.array(scalars.pop("peaks")), **scalars)
        snapshot.past_states = [values.T.copy() for values in read("history", range(len(snapshot.past_times)))]
        snapshot.arrival = dict(
            zip(now["observers"]["arrival"], read("arrival", now["observers"]["arrival"]), strict=True)
        )
        with together(self.comm), results.open_versioned(path) as file:
            snapshot.samples = list(file["probes"][()]) if "probes" in file else []
        return snapshot


def _upgrade(parameters: dict[str, Any], scalars: dict[str, Any], nodes: int) -> None:
    """From format 1, which listed the terms' fingerprints without their names."""
    parameters["operators"].setdefault("symmetric", False)
    parameters["observers"] = {"probes": [], "arrival": {}}
    scalars["outlines"] = [Outline(nodes, scalars.pop("triangles"))]
    scalars["peaks"] = [scalars["peaks"], [0.0] * len(scalars["peaks"])]
    scalars["fingerprints"] = {UNNAMED: scalars.pop("probe")}


def _changes(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"{name} was {then.get(name)} and is now {now.get(name)}"
        for name in then | now
        if then.get(name) != now.get(name)
    ]


def fingerprint(ops: Operators, values: Array) -> list[list[float]]:
    """A random projection and the size of each row."""
    direction, values = ops.surface.random(7), np.nan_to_num(values)
    return list(reduce(ops.surface.comm, np.c_[values @ direction, abs(values).sum(axis=1)]).tolist())


def fingerprints(ops: Operators, terms: list[Term], t: float, state: Array) -> dict[str, list[list[float]]]:
    """Functions cannot be compared, but their values can."""
    moved = state * (1 + 1e-3 * ops.surface.random(7))
    return {term.what: rows for term in terms if (rows := fingerprint(ops, term.fingerprint(t, moved)))}


def differing_rows(then: Any, present: Any) -> Array:
    return np.flatnonzero((abs(np.subtract(then, present)) > 1e-6 * np.array(present)[:, 1:]).any(axis=1))


def require_same_terms(ops: Operators, terms: list[Term], names: list[str], now: Snapshot) -> None:
    present, then = fingerprints(ops, terms, now.t, now.state), now.fingerprints
    if UNNAMED in then:  # the operators have been mended since, so only the user's own functions can be compared
        blocks = np.reshape(then[UNNAMED], (-1, len(names), 2))
        if len(blocks) != len(present):
            raise InputError("cannot resume: the model changed: a term was added or removed")
        present = {term.what: present[term.what] for term in terms if not term.spatial}
        then = {what: min(blocks, key=lambda block: len(differing_rows(block, rows))) for what, rows in present.items()}
    if set(then) != set(present):
        raise InputError("cannot resume: the model changed: a term was added or removed")
    for what, rows in present.items():
        for row in differing_rows(then[what], rows):
            changed = f"{what} of {names[row]!r}" if row < len(names) else "motion"
            raise InputError(f"cannot resume: the model changed: the {changed} differs")
