"""Image stacks: which axis is which, and where each voxel lies. Each format has a module that reads its header."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from .._errors import InputError
from .._types import Array
from . import tiff_files
from .image_headers import Header, Segment, chosen_series, opened, steps_of
from .mrc_files import read_mrc
from .nifti_files import read_mgh, read_nifti
from .nrrd_files import read_nrrd
from .placement import Grid, Placement

MOST_VOXELS = 2**31  # in a frame
MOST_BYTES = 2**33  # in a file, unpacked
_SIGNS = {
    "tiff": tiff_files.SIGN + rb"|[^\0<]{0,8}<.*?\bOME\s[^>]*openmicroscopy",
    "nifti": rb".{344}n[+i]1\0|.{4}n[+i]2\0",
    "nrrd": rb"NRRD000",
    "mrc": rb".{3}\0.{204}MAP[ \0]|\0.{207}MAP[ \0]",
}
_SUFFIXES = {"mgh": "mgh mgz", "mrc": "mrc rec"}  # which have no mark, or may lack it
_NAMES = {"T": "time points", "C": "channels", "Q": "planes of no stated kind"}


@dataclass
class ImageHints:
    """What the user has said about an image file.

    A `voxel` replaces the file's voxel size and placement. The `labels` choose among the layers of a segmentation.
    A file that has no voxel size, and has the shape of the `known` grid, lies on that grid.
    """

    voxel: Array | None = None
    channel: int | None = None
    axes: str | None = None
    series: int | None = None
    labels: list[float] = field(default_factory=list)
    known: Grid | None = None


@dataclass
class Series:
    """Stacks of one `shape` at several `times`, or at one. `values[t, k, j, i]` lies at origin + (k, j, i) @ steps.

    Each frame has one of the `placements`, which is None if the voxel size is not the file's. If several files share
    the frames, `frames_in` lists those of each.
    """

    values: Array | None
    shape: tuple[int, ...]
    steps: Array
    origin: Array
    placements: Sequence[Placement | None]
    times: list[float]
    frames_in: dict[Path, list[int]]
    notes: list[str]


def format_of(path: Path) -> str | None:
    """None for a file that is no image."""
    if not path.exists():  # the readers say so, or find the file that is meant
        return None
    with opened(path) as file:
        head = file.read(1024)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix.lstrip(".")
    by_name = [kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes.split() and 0 in head[:16]]
    return next((kind for kind, sign in _SIGNS.items() if re.match(sign, head, re.DOTALL)), [*by_name, None][0])


def _header(path: Path, file: IO[bytes], series: int | None = None) -> Header:
    header = {
        "tiff": lambda: tiff_files.read_tiff(path, series),
        "nifti": lambda: read_nifti(path, file),
        "mgh": lambda: read_mgh(file),
        "nrrd": lambda: read_nrrd(path, file),
        "mrc": lambda: read_mrc(path),
    }[str(format_of(path))]()
    chosen_series(header.series_count, [], series)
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


def read_series(path: Path, hints: ImageHints) -> Series:
    """Read one channel at all times. Whatever the header can settle is refused before the values are loaded."""
    notes: list[str] = []
    with opened(path) as file:
        header = _header(path, file, hints.series)
        axes = _settled(header, hints.axes, hints.voxel is not None, notes)
        sizes = dict(zip(axes, (size for size in header.shape if size > 1), strict=True))
        shape, frames = tuple(sizes[axis] for axis in "ZYX"), sizes.get("T", 1)
        voxel = _given_voxel(header, hints, shape, notes)
        is_layered = bool(header.segments) and "C" in axes and hints.channel is None
        segments = _chosen_segments(header.segments, hints.labels) if is_layered else []
        channel = 0 if is_layered else _channel(sizes.get("C", 1), hints.channel)
        values = header.load().reshape(list(sizes.values()))
    whole = "".join(axis for axis in "CT" if axis not in axes) + axes
    values = values[(None,) * (len(whole) - len(axes))].transpose([whole.index(axis) for axis in "CTZYX"])
    values = _merged(values, segments) if segments else values[channel]
    times = header.times if len(header.times) == frames else [header.interval * frame for frame in range(frames)]
    if frames > 1 and header.time_unit:
        notes.append(f"its times run from {times[0]:.4g} to {times[-1]:.4g} {header.time_unit}")
    frames_in = header.frames_in
    if 1 + max(map(max, frames_in.values()), default=0) != frames:  # the user has given the axes other roles
        frames_in = {name: list(range(frames)) for name in frames_in}
    if voxel is not None:
        return Series(values, shape, steps_of(voxel), np.zeros(3), [None] * frames, times, frames_in, notes)
    assert header.steps is not None
    stages = header.stages if len(header.stages) == frames else [None] * frames
    placements = [Placement(header.unit, header.space, stage=stage) for stage in stages]
    return Series(values, shape, header.steps, header.origin, placements, times, frames_in, notes)


def _given_voxel(header: Header, hints: ImageHints, shape: tuple[int, ...], notes: list[str]) -> Array | None:
    """Return the voxel size that the hints give, or None if the file's own counts. Refuse if there is neither."""
    if hints.voxel is not None:
        return hints.voxel
    steps = header.steps
    if steps is not None and np.isfinite(steps).all() and np.linalg.det(steps) != 0:
        lengths = " × ".join(f"{length:.4g}" for length in np.linalg.norm(steps, axis=1))
        notes.append(f"its voxels (dz, dy, dx) are {lengths} {header.unit}".strip())
        return None
    if hints.known and hints.known.shape == shape:
        notes.append("took the voxel size of the surface's own image, which has the same shape")
        return np.array(hints.known.voxel)
    raise InputError(f"{header.lack}. Give it as voxel=(dz, dy, dx) (--voxel DZ DY DX), or voxel=1 to count voxels")


def _chosen_segments(segments: list[Segment], labels: list[float]) -> list[Segment]:
    """Return the segment of each label, in a segmentation whose segments overlap and so lie in several layers."""
    found = [[segment for segment in segments if segment.label == label] for label in labels]
    if not found or any(len(matches) != 1 for matches in found):
        listed = "; ".join(f"{s.name} is channel={s.layer}, label={s.label}" for s in segments[:20])
        raise InputError(
            f"its segments lie in several layers: choose with channel= and label= (--channel, --label). {listed}"
        )
    return [matches[0] for matches in found]


def _merged(layers: Array, segments: list[Segment]) -> Array:
    values = np.zeros_like(layers[0])
    for segment in segments:
        values[layers[segment.layer] == segment.label] = segment.label
    return values


def _settled(header: Header, given: str | None, has_depth: bool, notes: list[str]) -> str:
    """Return one letter of TCZYX for each axis that is longer than 1."""
    sizes = [size for size in header.shape if size > 1]
    axes = "".join(axis for size, axis in zip(header.shape, header.axes, strict=True) if size > 1)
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
    apart = f"; or choose one of its {header.shape[0]} images with series= (--series)" * (
        header.shape[0] == header.series_count > 1
    )
    raise InputError(
        f"it is {shape}, with {marked}, and does not say which axis is depth. Name the axes in order with axes= "
        f"(--axes), as {choices}: Z is depth, T time and C channel{apart}"
    )


def _channel(channels: int, chosen: int | None) -> int:
    if chosen is None and channels > 1:
        raise InputError(f"it has {channels} channels: choose one of 0 to {channels - 1} with channel= (--channel)")
    if not 0 <= (chosen or 0) < channels:
        raise InputError(f"it has channels 0 to {channels - 1}, not {chosen}")
    return chosen or 0
