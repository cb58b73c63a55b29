"""The layout of a run's directory, and reading it with nothing but h5py."""

import json
import math
import os
import re
import urllib.parse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._errors import InputError
from .._types import Array
from .rows import by_name, names_of_rows
from .versioned import is_damaged, open_hdf5, open_versioned, require_sound, warn

SURFACE, CHECKPOINT, SERIES, FRAMES = "surface.h5", "checkpoint.h5", "result.xdmf", "frames"
INTERIOR, INTERIOR_SERIES = "interior.h5", "interior.xdmf"
SUMMARY = "summary.json"
PREVIOUS, DAMAGED = "checkpoint.previous.h5", "checkpoint.damaged.h5"
BEAT_TIMES = ACTIVATION, REPOLARISATION = "beats/activation", "beats/repolarisation"  # [node, beat], in a checkpoint
OF_BEATS = ("activation", "repolarisation", "duration")


@dataclass
class Beats:
    """Times [beat, node]. Each node counts its own beats, and has NaN for any that it has not had or not finished."""

    activation: Array
    repolarisation: Array

    @property
    def duration(self) -> Array:
        return np.asarray(self.repolarisation - self.activation)


def beats_in(arrays: Any) -> Beats | None:
    """From a checkpoint, or a dict with the same names."""
    return Beats(arrays[ACTIVATION][()].T, arrays[REPOLARISATION][()].T) if ACTIVATION in arrays else None


@dataclass
class SavedInterior:
    """The nodes of the `fields` that are inside. Those of the surface come first."""

    fields: list[str]
    points: Array
    weights: Array
    degrees: Array
    tetrahedra: Array


@dataclass
class SavedState:
    """One frame of a run. Arrays are whole, in input order; `ids` gives each node's row in the input."""

    t: float
    fields: dict[str, Array]
    points: Array
    normals: Array
    ids: Array
    triangles: Array | None
    degrees: Array
    times: list[float]
    parameters: dict[str, Any]
    probes: dict[str, Array] = field(default_factory=dict)
    arrival: dict[str, Array] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)
    beats: Beats | None = None
    interior: SavedInterior | None = None


def frame_path(directory: Path, number: int) -> Path:
    return directory / FRAMES / f"{number:06d}.h5"


def nodes_name(name: str, generation: int) -> str:
    """Of `SURFACE` or `INTERIOR`, for the nodes of a run that has been resumed on other ones so many times."""
    return name.replace(".", f".{generation}.") if generation else name


def data_path(name: str) -> str:
    """A file's own names may hold anything, and HDF5 and XDMF give some marks a meaning."""
    return "data/" + re.sub(
        r"[%/:]|^[\s.]|\s$", lambda mark: "".join(f"%{byte:02X}" for byte in mark[0].encode()), name or " "
    )


def data_name(path: str) -> str:
    return urllib.parse.unquote(path.removeprefix("data/"))


def frame_paths(directory: Path) -> list[Path]:
    return sorted(
        (path for path in (directory / FRAMES).glob("*.h5") if path.stem.isdigit()), key=lambda p: int(p.stem)
    )


def frame_count(directory: Path) -> int:
    """One more than the last frame's number, so that a missing frame does not renumber the later ones."""
    paths = frame_paths(directory)
    return int(paths[-1].stem) + 1 if paths else 0


def sound_checkpoint(directory: Path) -> Path | None:
    """The latest that can be used, with a warning for any that cannot."""
    latest = directory / CHECKPOINT
    previous = directory / PREVIOUS
    for path in filter(Path.exists, (latest, previous)):
        if not is_damaged(path):
            if path == previous:
                warn(f"going by {previous}, since {latest.name} is {'damaged' if latest.exists() else 'missing'}")
            return path
        warn(f"{path} is damaged (its checksum does not match), and is not used")
    return None


def shape_path(directory: Path, state: h5py.File, name: str = SURFACE) -> Path:
    """The file that holds the nodes of an open frame or checkpoint. That of a moving surface holds its own."""
    if "points" in state:
        return Path(state.filename)
    return directory / nodes_name(name, int(state.attrs.get("generation", 0)))


def _time(path: Path) -> float:
    """NaN if the file cannot be read."""
    try:
        with open_hdf5(path) as file:
            return float(file.attrs["t"])
    except (OSError, KeyError, RuntimeError):
        return math.nan


def frame_times(directory: Path, checkpoint: Path | None) -> list[float]:
    """The checkpoint lists those up to its own, so that few frames have to be opened."""
    times = []
    if checkpoint:
        with open_versioned(checkpoint) as file:
            times = json.loads(file.attrs["stepper"])["frames"]
    count = frame_count(directory)
    return times[:count] + [_time(frame_path(directory, number)) for number in range(len(times), count)]


def sound_frames(paths: Iterable[Path]) -> Iterator[Path]:
    """Those that can be used, with a warning for each of the others."""
    for path in paths:
        if is_damaged(path):
            warn(f"{path} is damaged, and is left out")
        else:
            yield path


def pick_frame(directory: Path, frame: int | None, checkpoint: Path | None) -> Path:
    """The file of the frame with this number; without one, the later of the last sound frame and the checkpoint."""
    if frame is None:
        last = next(sound_frames(reversed(frame_paths(directory))), None)
        if found := [path for path in (checkpoint, last) if path]:
            return max(found, key=_time)
    if frame is None or not (count := frame_count(directory)):
        raise InputError(f"{directory} holds no results")
    if not -count <= frame < count:
        raise InputError(f"{directory} has frames 0 to {count - 1}, not {frame}")
    return require_sound(frame_path(directory, frame % count))


def probe_table(names: list[str], samples: Any) -> dict[str, Array]:
    """From one row a step, which holds t and then each row of the state at each probe."""
    if len(samples) == 0:
        return {}
    table = np.array(samples)
    return {"t": table[:, 0]} | by_name(names, np.array(np.split(table[:, 1:], len(names), axis=1)))


def row_names(file: h5py.File) -> list[str]:
    """Of a frame or a checkpoint, with each vector's name three times."""
    names = json.loads(file.attrs["fields"])
    return names_of_rows({name: file[f"fields/{name}"] for name in names})


def _members(file: h5py.File, group: str) -> dict[str, Array]:
    return {name: dataset[()] for name, dataset in file.get(group, {}).items()}


def _notes(checkpoint: Path | None) -> tuple[dict[str, Array], dict[str, Array], Beats | None]:
    """Probes, arrival times and beats."""
    if checkpoint is None:
        return {}, {}, None
    with open_versioned(checkpoint) as file:
        names = row_names(file)
        probes = probe_table(names, file["probes"][()] if "probes" in file else [])
        return probes, _members(file, "arrival"), beats_in(file)


def inner_names(file: h5py.File) -> list[str]:
    """Of the fields in a frame or a checkpoint that are in an interior."""
    return list(json.loads(file.attrs["parameters"])["model"].get("interior", {}).get("fields", []))


def _interior(directory: Path, state: h5py.File) -> SavedInterior | None:
    if not (names := inner_names(state)):
        return None
    with open_versioned(require_sound(shape_path(directory, state, INTERIOR))) as file:
        return SavedInterior(names, *(file[name][()] for name in ("points", "weights", "degree", "tetrahedra")))


def load(directory: str | os.PathLike[str], frame: int | None = None) -> SavedState:
    """A run's last saved state, or the frame with this number."""
    directory = Path(directory)
    checkpoint = sound_checkpoint(directory)
    with (
        open_versioned(pick_frame(directory, frame, checkpoint)) as state,
        open_versioned(require_sound(shape_path(directory, state))) as shape,
    ):
        noted = _notes(checkpoint)
        return SavedState(
            t=float(state.attrs["t"]),
            fields={name: state[f"fields/{name}"][()] for name in json.loads(state.attrs["fields"])},
            points=shape["points"][()],
            normals=shape["normals"][()],
            ids=shape["ids"][()],
            triangles=shape["triangles"][()] if "triangles" in shape else None,
            degrees=shape["degree"][()],
            times=frame_times(directory, checkpoint),
            parameters=json.loads(state.attrs["parameters"]),
            probes=noted[0],
            arrival=noted[1],
            beats=noted[2],
            interior=_interior(directory, state),
            data={
                data_name(n): np.char.decode(a) if a.dtype.kind == "S" else a
                for n, a in _members(shape, "data").items()
            },
        )
