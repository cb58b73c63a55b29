"""What an image file says of its voxels, in a form that all the formats share."""

import gzip
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .extras import IMAGES, optional
from .placement import METRES, Stage, length_unit


@dataclass(frozen=True)
class Segment:
    """One of 3D Slicer's segments, which is the voxels of a `layer` that hold its `label`."""

    name: str
    layer: int
    label: int


@dataclass
class Header:
    """The description of one image, whose values `load` reads.

    `axes` has a letter for each size: Z, Y, X, T for time, C for channel, or Q if the file does not say. `steps` has
    the way to the next voxel along Z, Y and X; if it is None, `lack` says why. `times` and `stages` have an entry
    for each frame, if the file lists them. If several files share the frames, `frames_in` lists those of each.
    """

    shape: tuple[int, ...]
    axes: str
    itemsize: int
    load: Callable[[], Array]
    steps: Array | None = None
    lack: str = "it gives no voxel size"
    origin: Array = field(default_factory=lambda: np.zeros(3))
    unit: str = ""
    space: str = ""
    interval: float = 1.0
    times: list[float] = field(default_factory=list)
    time_unit: str = ""
    stages: list[Stage] = field(default_factory=list)
    frames_in: dict[Path, list[int]] = field(default_factory=dict)
    segments: list[Segment] = field(default_factory=list)
    series_count: int = 1

    def set_voxel(self, sizes: Sequence[float | None], units: Sequence[str]) -> None:
        """Take the voxel's sizes along Z, Y and X, each in its own unit. The unit of X serves for all."""
        lacking = [axis for axis, size in zip("zyx", sizes, strict=True) if not size or not np.isfinite(size)]
        if not lacking:
            self.set_steps(steps_of(np.array(sizes, float)), units[::-1])
        elif len(lacking) < 3:
            given = (f"d{a} = {s:.6g} {u}" for a, s, u in zip("zyx", sizes, units, strict=True) if a not in lacking)
            self.lack = f"it gives no voxel size along {' and '.join(lacking)}, only {', '.join(map(str.strip, given))}"

    def set_steps(self, steps: Array, units: Sequence[str]) -> None:
        """Take steps whose x, y and z components have these units, and convert them and the origin to that of x."""
        units = [length_unit(unit) for unit in units]
        if len(set(units)) > 1 and not set(units) <= set(METRES):
            self.lack = f"its voxel size has the units {units} along x, y and z, which are not understood"
            return
        self.unit = units[0]
        factors = np.array([METRES.get(unit, 1) / METRES.get(self.unit, 1) for unit in units])
        self.steps, self.origin = steps * factors, self.origin * factors


def steps_of(voxel: Array) -> Array:
    """Return the steps of the plain placement, in which i runs along x."""
    return np.fliplr(np.diag(voxel))


def opened(path: Path) -> IO[bytes]:
    """Open a file that may be packed by gzip."""
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else open(path, "rb")  # type: ignore[return-value]


def package(name: str) -> Any:
    return optional(name, "this kind of image", IMAGES)


def chosen_series(count: int, candidates: list[int], series: int | None) -> int:
    """Return the number of the image to read, of a file with `count` images of which the `candidates` are stacks."""
    if series is None and len(candidates) > 1:
        listed = ", ".join(map(str, candidates[:20])) + ", …" * (len(candidates) > 20)
        raise InputError(f"it holds {len(candidates)} images: choose one of {listed} with series= (--series)")
    if series is not None and series >= count:
        raise InputError(f"it has series 0 to {count - 1}, not {series}")
    return [*candidates, 0][0] if series is None else series
