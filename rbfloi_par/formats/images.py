"""Image stacks: which axis is which, and where each voxel lies. `image_headers` reads the files."""

import gzip
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from .._errors import InputError
from .._types import Array
from . import image_headers
from .image_headers import Header

MOST_VOXELS = 2**31  # in a frame
MOST_BYTES = 2**33  # in a file, unpacked
_SIGNS = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "nifti": rb".{344}n[+i]1\0|.{4}n[+i]2\0",
    "nrrd": rb"NRRD000",
    "mrc": rb".{3}\0.{204}MAP[ \0]|\0.{207}MAP[ \0]",
}
_SUFFIXES = {"mgh": "mgh mgz", "mrc": "mrc rec"}  # which have no mark, or may lack it
_NAMES = {"T": "time points", "C": "channels", "Q": "planes of no stated kind"}


@dataclass
class Series:
    """`values[t, k, j, i]` lies at origin + (k, j, i) @ steps. A single stack has one time."""

    values: Array
    steps: Array
    origin: Array
    times: list[float]
    notes: list[str] = field(default_factory=list)


def opened(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else open(path, "rb")  # type: ignore[return-value]


def format_of(path: Path) -> str | None:
    """None for a file that is no image."""
    if not path.exists():  # the readers say so, or find the file that is meant
        return None
    with opened(path) as file:
        head = file.read(1024)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix.lstrip(".")
    by_name = [kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes.split() and 0 in head[:16]]
    return next((kind for kind, sign in _SIGNS.items() if re.match(sign, head, re.DOTALL)), [*by_name, None][0])


def _header(path: Path, file: IO[bytes]) -> Header:
    header: Header = getattr(image_headers, f"read_{format_of(path)}")(path, file)
    frame = math.prod(size for size, axis in zip(header.shape, header.axes, strict=True) if axis in "ZYX")
    if frame > MOST_VOXELS or math.prod(header.shape) * header.itemsize > MOST_BYTES:
        raise InputError(
            f"its header claims {' × '.join(map(str, header.shape))} voxels, which is too large: the limit is "
            f"{MOST_VOXELS:,} voxels in a frame and {MOST_BYTES // 2**30} GiB in a file. Crop or bin it"
        )
    return header


def read_list(path: Path) -> Array:
    """Values at vertices, which FreeSurfer stores as an image that is one voxel thick."""
    with opened(path) as file:
        header = _header(path, file)
        if sum(size > 1 for size, axis in zip(header.shape, header.axes, strict=True) if axis in "ZYX") > 1:
            raise InputError("it is an image, not values at vertices: surface.sample reads an image at the nodes")
        return np.squeeze(header.load()).T


def read_series(path: Path, voxel: Array | None, channel: int | None, named: str | None) -> Series:
    """A given `voxel` replaces the file's voxel size and placement."""
    with opened(path) as file:
        header = _header(path, file)
        notes: list[str] = []
        sizes = [size for size in header.shape if size > 1]
        axes = "".join(axis for size, axis in zip(header.shape, header.axes, strict=True) if size > 1)
        axes = _settled(axes, sizes, named, voxel is not None, notes)
        channel = _channel(dict(zip(axes, sizes, strict=True)).get("C", 1), channel)
        values = header.load().reshape(sizes)
    whole = "".join(axis for axis in "CT" if axis not in axes) + axes
    values = values[(None,) * (len(whole) - len(axes))].transpose([whole.index(axis) for axis in "CTZYX"])[channel]
    steps, origin = (header.steps, header.origin) if voxel is None else (steps_of(voxel), np.zeros(3))
    if steps is None or not np.isfinite(steps).all() or np.linalg.det(steps) == 0:
        notes.append("it gives no voxel size, so 1 was taken; give voxel=(dz, dy, dx) (--voxel)")
        steps = steps_of(np.ones(3))
    elif voxel is None:
        lengths = " × ".join(f"{length:.4g}" for length in np.linalg.norm(steps, axis=1))
        notes += [f"its voxels (dz, dy, dx) are {lengths} {header.unit}".strip(), *header.notes]
    return Series(values, steps, origin, [header.interval * frame for frame in range(len(values))], notes)


def steps_of(voxel: Array) -> Array:
    """For the plain placement, with i along x."""
    return np.fliplr(np.diag(voxel))


def _settled(axes: str, sizes: list[int], given: str | None, has_depth: bool, notes: list[str]) -> str:
    """One letter of TCZYX for each axis."""
    shape = " × ".join(map(str, sizes))
    if len(axes) < 3:
        raise InputError(f"it is one flat picture of {shape}, not a stack")
    if given is not None:
        given = str(given).upper()
        if len(given) != len(axes) or len(set(given)) < len(given) or not set("ZYX") <= set(given) <= set("TCZYX"):
            raise InputError(f"axes must name each axis of {shape} once, by Z, Y, X and perhaps T or C, not {given!r}")
        return given
    others = [place for place, axis in enumerate(axes) if axis not in "ZYX"]
    if "Z" not in axes and len(others) == 1 and (axes[others[0]] == "Q" or (has_depth and sizes[others[0]] > 4)):
        if axes[others[0]] != "Q":
            notes.append(f"took its {sizes[others[0]]} {_NAMES[axes[others[0]]]} for depth")
        return axes.replace(axes[others[0]], "Z")
    if "Z" not in axes and axes.count("Q") == 1 and len(set(axes)) == len(axes):
        return axes.replace("Q", "Z")
    if "Z" in axes and "Q" not in axes and len(set(axes)) == len(axes):
        return axes
    marked = " and ".join(f"{sizes[place]} {_NAMES[axes[place]]}" for place in others)
    choices = {3: "ZYX", 4: "TZYX, ZCYX or CZYX"}.get(len(axes), "TZCYX")
    raise InputError(
        f"it is {shape}, with {marked}, and does not say which axis is depth. Name the axes in order with axes= "
        f"(--axes), as {choices}: Z is depth, T time and C channel"
    )


def _channel(channels: int, chosen: int | None) -> int:
    if chosen is None and channels > 1:
        raise InputError(f"it has {channels} channels: choose one of 0 to {channels - 1} with channel= (--channel)")
    if not 0 <= (chosen or 0) < channels:
        raise InputError(f"it has channels 0 to {channels - 1}, not {chosen}")
    return chosen or 0
