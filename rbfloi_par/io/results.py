"""The layout of a run's directory, and reading it with nothing but h5py."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from .._errors import InputError
from .._types import Array

FORMAT_VERSION = 1
SURFACE, CHECKPOINT, SERIES, FRAMES = "surface.h5", "checkpoint.h5", "result.xdmf", "frames"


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


def frame_path(directory: Path, number: int) -> Path:
    return directory / FRAMES / f"{number:06d}.h5"


def frame_paths(directory: Path) -> list[Path]:
    return sorted(
        (path for path in (directory / FRAMES).glob("*.h5") if path.stem.isdigit()), key=lambda p: int(p.stem)
    )


def open_versioned(path: Path) -> h5py.File:
    try:
        file = h5py.File(path, "r", locking=False)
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
        return max([paths[-1], *directory.glob(CHECKPOINT)], key=_time)
    if not -len(paths) <= frame < len(paths):
        raise InputError(f"{directory} has frames 0 to {len(paths) - 1}, not {frame}")
    return paths[frame]


def load(directory: str | os.PathLike[str], frame: int | None = None) -> SavedState:
    """A run's last saved state, or the frame with this number."""
    directory = Path(directory)
    with open_versioned(pick_frame(directory, frame)) as state, open_versioned(directory / SURFACE) as surface:
        return SavedState(
            t=float(state.attrs["t"]),
            fields={name: state[f"fields/{name}"][()] for name in json.loads(state.attrs["fields"])},
            points=surface["points"][()],
            normals=surface["normals"][()],
            ids=surface["ids"][()],
            triangles=surface["triangles"][()] if "triangles" in surface else None,
            degrees=surface["degree"][()],
            times=frame_times(directory),
            parameters=json.loads(state.attrs["parameters"]),
        )
