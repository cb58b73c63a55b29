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

FORMAT_VERSION = 2
SURFACE, CHECKPOINT, SERIES, FRAMES = "surface.h5", "checkpoint.h5", "result.xdmf", "frames"
PREVIOUS, DAMAGED = "checkpoint.previous.h5", "checkpoint.damaged.h5"
_SEAL = b"rbfloi_par crc32 %08x"  # follows the HDF5 data, where the library does not look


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
    for start in range(0, length, 2**24):
        total = zlib.crc32(file.read(min(2**24, length - start)), total)
    return _SEAL % total


def seal(file: BinaryIO) -> None:
    file.write(_checksum(file, file.seek(0, os.SEEK_END)))


def is_damaged(path: Path) -> bool:
    """Format 1 has no checksum, and a later format may have another: such a file is sound if it opens."""
    with open(path, "rb") as file:
        length = max(file.seek(0, os.SEEK_END) - len(_SEAL % 0), 0)
        wanted, found = _checksum(file, length), file.read()
    if found[:-8] == wanted[:-8]:
        return found != wanted
    try:
        with open_hdf5(path) as opened:
            return bool(opened.attrs["format_version"] == FORMAT_VERSION)
    except (OSError, KeyError, RuntimeError):
        return True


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


def pick_frame(directory: Path, frame: int | None) -> Path:
    """Without a number, the later of the last frame and the checkpoint."""
    paths = frame_paths(directory)
    if not paths:
        raise InputError(f"{directory} holds no results")
    if frame is None:
        checkpoints = list(directory.glob(CHECKPOINT))
        if checkpoints and is_damaged(checkpoints[0]):
            print(f"warning: {checkpoints.pop()} is damaged, and is not used", file=sys.stderr)
        return max([*checkpoints, paths[-1]], key=_time)
    if not -len(paths) <= frame < len(paths):
        raise InputError(f"{directory} has frames 0 to {len(paths) - 1}, not {frame}")
    return paths[frame]


def probe_table(names: list[str], samples: Any) -> dict[str, Array]:
    """From one row a step, which holds t and then each field at each probe."""
    if len(samples) == 0:
        return {}
    table = np.array(samples)
    return {"t": table[:, 0]} | dict(zip(names, np.split(table[:, 1:], len(names), axis=1), strict=True))


def _members(file: h5py.File, group: str) -> dict[str, Array]:
    return {name: dataset[()] for name, dataset in file.get(group, {}).items()}


def _latest_notes(directory: Path) -> tuple[dict[str, Array], dict[str, Array]]:
    """Probes and arrival times, which the checkpoints hold."""
    for path in (directory / CHECKPOINT, directory / PREVIOUS):
        if path.exists() and not is_damaged(path):
            with open_versioned(path) as file:
                names = json.loads(file.attrs["fields"])
                return probe_table(names, file["probes"][()] if "probes" in file else []), _members(file, "arrival")
    return {}, {}


def load(directory: str | os.PathLike[str], frame: int | None = None) -> SavedState:
    """A run's last saved state, or the frame with this number."""
    directory = Path(directory)
    with open_versioned(pick_frame(directory, frame)) as state, open_versioned(directory / SURFACE) as surface:
        noted, shape = _latest_notes(directory), state if "points" in state else surface  # a moving one has its own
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
            data={
                data_name(n): np.char.decode(a) if a.dtype.kind == "S" else a
                for n, a in _members(shape, "data").items()
            },
        )
