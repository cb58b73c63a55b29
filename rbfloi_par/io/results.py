"""The layout of a run's directory, and reading it with nothing but h5py."""

import json
import os
import re
import sys
import urllib.parse
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from .._errors import InputError
from .._types import Array
from .rows import by_name, names_of_rows

FORMAT_VERSION = 3
SURFACE, CHECKPOINT, SERIES, FRAMES = "surface.h5", "checkpoint.h5", "result.xdmf", "frames"
INTERIOR, INTERIOR_SERIES = "interior.h5", "interior.xdmf"
PREVIOUS, DAMAGED = "checkpoint.previous.h5", "checkpoint.damaged.h5"
ACTIVATION, REPOLARISATION = "beats/activation", "beats/repolarisation"  # [node, beat], in a checkpoint
OF_BEATS = ("activation", "repolarisation", "duration")
_END_ADDRESS = 40  # where the superblock of an HDF5 file gives its length
_SEAL = b"rbfloi_par crc32 %08x"  # follows the HDF5 data, where the library does not look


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


def open_hdf5(path: str | Path) -> h5py.File:
    """Without locks, which some cluster file systems lack. A file that is open already must be locked as it was."""
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


def _checksum(file: BinaryIO, length: int) -> bytes:
    file.seek(0)
    total = 0
    for start in range(0, length, 2**22):
        total = zlib.crc32(file.read(min(2**22, length - start)), total)
    return _SEAL % total


def seal(file: BinaryIO) -> None:
    file.write(_checksum(file, file.seek(0, os.SEEK_END)))


def is_damaged(path: Path) -> bool:
    """Format 1 has no checksum, and a later format may have another. HDF5 cuts ours off when a program opens the file
    for writing. Such a file is sound if it opens, and ends just where HDF5 says that it does."""
    with open(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        wanted = _checksum(file, max(size - len(_SEAL % 0), 0))
        found = file.read()
        file.seek(_END_ADDRESS)
        is_cut = int.from_bytes(file.read(8), "little") == size
    if found[:-8] == wanted[:-8]:
        return found != wanted
    try:
        with open_hdf5(path) as opened:
            has_checksum = 1 < opened.attrs["format_version"] <= FORMAT_VERSION
    except (OSError, KeyError, RuntimeError):
        return True
    if has_checksum and is_cut:
        warn(f"{path} has been opened for writing, which removed its checksum; it is used unchecked")
    return has_checksum and not is_cut


def warn(text: str) -> None:
    """Of stored results. It is not a log, so nothing silences it."""
    print(f"warning: {text}", file=sys.stderr, flush=True)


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


def open_versioned(path: Path) -> h5py.File:
    try:
        file = open_hdf5(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {os.strerror(error.errno) if error.errno else error}") from None
    version = file.attrs.get("format_version")
    if version is None or version > FORMAT_VERSION:
        file.close()
        cause = (
            "rbfloi_par did not write it" if version is None else f"format version {version} needs a newer rbfloi_par"
        )
        raise InputError(f"cannot read {path}: {cause}")
    return file


def _time(path: Path) -> float:
    with open_versioned(path) as file:
        return float(file.attrs["t"])


def frame_times(directory: Path) -> list[float]:
    return [_time(path) for path in frame_paths(directory)]


def pick_frame(directory: Path, frame: int | None, checkpoint: Path | None) -> Path:
    """Without a number, the later of the last frame and the checkpoint."""
    paths = frame_paths(directory)
    if not paths:
        raise InputError(f"{directory} holds no results")
    if frame is None:
        return max([*filter(None, [checkpoint]), paths[-1]], key=_time)
    if not -len(paths) <= frame < len(paths):
        raise InputError(f"{directory} has frames 0 to {len(paths) - 1}, not {frame}")
    return paths[frame]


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


def _interior(directory: Path, names: list[str]) -> SavedInterior | None:
    if not names:
        return None
    with open_versioned(directory / INTERIOR) as file:
        return SavedInterior(names, *(file[name][()] for name in ("points", "weights", "degree", "tetrahedra")))


def load(directory: str | os.PathLike[str], frame: int | None = None) -> SavedState:
    """A run's last saved state, or the frame with this number."""
    directory = Path(directory)
    checkpoint = sound_checkpoint(directory)
    with (
        open_versioned(pick_frame(directory, frame, checkpoint)) as state,
        open_versioned(directory / SURFACE) as surface,
    ):
        noted = _notes(checkpoint)
        shape = state if "points" in state else surface  # a moving one has its own
        return SavedState(
            t=float(state.attrs["t"]),
            fields={name: state[f"fields/{name}"][()] for name in json.loads(state.attrs["fields"])},
            points=shape["points"][()],
            normals=shape["normals"][()],
            ids=shape["ids"][()],
            triangles=shape["triangles"][()] if "triangles" in shape else None,
            degrees=shape["degree"][()],
            times=frame_times(directory),
            parameters=json.loads(state.attrs["parameters"]),
            probes=noted[0],
            arrival=noted[1],
            beats=noted[2],
            interior=_interior(directory, inner_names(state)),
            data={
                data_name(n): np.char.decode(a) if a.dtype.kind == "S" else a
                for n, a in _members(shape, "data").items()
            },
        )
