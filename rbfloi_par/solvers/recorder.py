"""A run's directory: frames, the checkpoint, and resuming from it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..equations.terms import Forcing
from ..io import results
from ..io.slices import PARTIAL, write_whole
from ..io.xdmf import time_series
from ..operators import Operators
from ..parallel.phases import phase
from ..parallel.world import reduce, together
from ..surface.storage import read_attributes, read_nodal, require_same_surface, write_nodal, write_surface


@dataclass
class Snapshot:
    """All that a run needs to go on as if it had never stopped."""

    t: float
    state: Array
    step: int = 0
    dt: float = 0.0
    save_every: float = 0.0
    masses: list[list[float]] = field(default_factory=list)  # at the start: [field][component]
    peaks: list[float] = field(default_factory=list)
    probe: list[list[float]] = field(default_factory=list)  # tells whether the equation has changed
    past_times: list[float] = field(default_factory=list)
    past_states: list[Array] = field(default_factory=list)


_SCALARS = ("step", "dt", "save_every", "masses", "peaks", "probe", "past_times")


class Recorder:
    def __init__(self, ops: Operators, directory: Path, names: list[str], parameters: dict[str, Any]) -> None:
        self.ops, self.surface, self.comm = ops, ops.surface, ops.surface.comm
        self.directory, self.names, self.parameters = directory, names, parameters
        self.checkpoint = directory / results.CHECKPOINT
        self.times: list[float] = []
        self.triangles = 0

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
            lambda: (len(results.frame_paths(self.directory)), self.checkpoint.exists())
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

    def _has_foreign_surface(self) -> bool:
        try:
            results.open_versioned(self.directory / results.SURFACE).close()
        except InputError:
            return (self.directory / results.SURFACE).exists()
        return False

    def begin(self) -> None:
        self._on_root(lambda: self.checkpoint.unlink(missing_ok=True))
        self.discard_later_frames()
        degrees = self.ops.degrees
        with phase("output"):
            self.triangles = write_surface(self.surface, self.directory / results.SURFACE, degrees)

    def discard_later_frames(self) -> None:
        """Frames written after the checkpoint will be computed again."""

        def discard() -> None:
            self._write_series()
            for path in [*reversed(results.frame_paths(self.directory)[len(self.times) :]), *self._partial_files()]:
                path.unlink()

        self._on_root(discard)

    def _partial_files(self) -> list[Path]:
        return [*self.directory.glob(f"*.h5{PARTIAL}"), *self.directory.glob(f"{results.FRAMES}/*.h5{PARTIAL}")]

    def _write_series(self) -> None:
        write_whole(
            self.directory / results.SERIES, time_series(self.surface.size, self.triangles, self.names, self.times)
        )

    def _write(self, path: Path, t: float, state: Array, attributes: dict[str, Any], arrays: dict[str, Array]) -> None:
        attributes |= {"t": t, "fields": json.dumps(self.names), "parameters": json.dumps(self.parameters)}
        arrays |= {f"fields/{name}": values for name, values in zip(self.names, state, strict=True)}
        write_nodal(self.surface, path, attributes, arrays)

    def write_frame(self, t: float, state: Array) -> None:
        with phase("output"):
            self._write(results.frame_path(self.directory, len(self.times)), t, state, {}, {})
            self.times.append(t)
            self._on_root(self._write_series)

    def write_checkpoint(self, snapshot: Snapshot) -> None:
        scalars = {name: getattr(snapshot, name) for name in _SCALARS} | {
            "frames": self.times,
            "triangles": self.triangles,
        }
        history = {f"history/{age}": past.T for age, past in enumerate(snapshot.past_states)}
        with phase("output"):
            self._write(self.checkpoint, snapshot.t, snapshot.state, {"stepper": json.dumps(scalars)}, history)

    def read_checkpoint(self) -> Snapshot:
        require_same_surface(self.surface, self.directory / results.SURFACE)
        attributes = read_attributes(self.surface, self.checkpoint)
        if (names := json.loads(attributes["fields"])) != self.names:
            raise InputError(f"cannot resume: the model's fields have changed from {names} to {self.names}")
        then, now = json.loads(attributes["parameters"]), json.loads(json.dumps(self.parameters))
        for section in ("model", "operators", "stepping"):
            if changes := _changes(then[section], now[section]):
                raise InputError(f"cannot resume: the {section} changed: {'; '.join(changes)}")
        scalars = json.loads(attributes["stepper"])
        self.times, self.triangles = scalars.pop("frames"), scalars.pop("triangles")
        if self._on_root(lambda: len(results.frame_paths(self.directory))) < len(self.times):
            raise InputError(f"cannot resume: frames are missing from {self.directory / results.FRAMES}")
        state = np.array(read_nodal(self.surface, self.checkpoint, [f"fields/{name}" for name in names]))
        past = read_nodal(
            self.surface, self.checkpoint, [f"history/{age}" for age in range(len(scalars["past_times"]))]
        )
        return Snapshot(float(attributes["t"]), state, past_states=[values.T.copy() for values in past], **scalars)


def _changes(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"{name} was {then.get(name)} and is now {now.get(name)}"
        for name in then | now
        if then.get(name) != now.get(name)
    ]


def probe(ops: Operators, terms: list[Any], t: float, state: Array) -> list[list[float]]:
    """A random projection and the size of each term's rate. Functions cannot be compared, but their values can."""
    direction, rows = ops.surface.random(7), []
    for term in terms:
        rates = term.values(t) if isinstance(term, Forcing) else term.rate(t, state * (1 + 1e-3 * direction))
        for rate in np.nan_to_num(rates):
            rows.append([rate @ direction, abs(rate).sum()])
    return list(reduce(ops.surface.comm, np.array(rows).reshape(-1, 2)).tolist())
