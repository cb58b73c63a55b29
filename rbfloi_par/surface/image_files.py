"""Images from files and from arrays, and where their voxels lie. Rank 0 holds the values."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, positive, whole_number
from .._types import Array
from ..formats.contents import chosen_frame
from ..formats.image_headers import steps_of
from ..formats.images import ImageHints, Series, format_of, read_series
from ..formats.placement import Grid, Placement, mapped
from ..formats.readers import explained
from ..parallel.phases import phase
from ..parallel.world import Comm, say, together


@dataclass
class Stack:
    """One frame of an image. Rank 0's `values[k, j, i]` lies at origin + (k, j, i) @ steps.

    `placement` is None if the voxel size is the user's, and not the file's.
    """

    values: Any
    shape: tuple[int, ...]
    steps: Array
    origin: Array
    placement: Placement | None

    @classmethod
    def of_array(cls, comm: Comm, image: Any, voxel: Any, known: Grid | None = None) -> "Stack":
        """Without a `voxel`, an array with the shape of the `known` grid lies on that grid."""
        shape = comm.bcast(getattr(image, "shape", ()))
        if voxel is None and known and known.shape == shape:
            voxel = known.voxel
        if voxel is None:
            say(comm, "no voxel size was given, so 1 was taken")
        return cls(image, shape, steps_of(_voxel_size(1.0 if voxel is None else voxel)), np.zeros(3), None)

    def scaled(self, scale: float) -> Placement:
        """Return the placement of a surface whose coordinates are this image's times `scale`."""
        voxel = np.fliplr(self.steps).diagonal()
        is_plain = np.array_equal(self.steps, steps_of(abs(voxel))) and not self.origin.any()
        grid = Grid(self.shape, tuple(voxel.tolist())) if is_plain else None
        return replace(self.placement or Placement(), scale=scale, grid=grid)

    def moved(self, matrix: Array) -> "Stack":
        """Return the same voxels after a 4 × 4 map of their coordinates. The placement is not changed."""
        return replace(self, steps=self.steps @ matrix[:3, :3].T, origin=mapped(matrix, self.origin))


@dataclass
class ImageFile:
    """An image that was read from a file. On ranks other than 0 the series has no values."""

    path: Path
    series: Series

    @classmethod
    def open(cls, comm: Comm, path: Path, hints: ImageHints) -> "ImageFile | None":
        """Return None if the file is no image."""
        if not is_image(comm, path):
            return None
        with phase("surface"), together(comm), explained(path):
            series = read_series(path, hints) if comm.rank == 0 else None
        told = comm.bcast(series and replace(series, values=None))
        for note in told.notes:
            say(comm, f"{path.name}: {note}")
        return cls(path, series or told)

    def frame(self, number: int | None) -> Stack:
        series = self.series
        with explained(self.path):
            number = chosen_frame(series.times, number)
        values = None if series.values is None else series.values[number]
        return Stack(values, series.shape, series.steps, series.origin, series.placements[number])


def checked_hints(
    voxel: Any, channel: int | None, axes: str | None, series: int | None, label: Any = None, known: Grid | None = None
) -> ImageHints:
    return ImageHints(
        None if voxel is None else _voxel_size(voxel),
        None if channel is None else whole_number("channel", channel, 0),
        axes,
        None if series is None else whole_number("series", series, 0),
        [] if label is None else np.ravel(label).tolist(),
        known,
    )


def is_image(comm: Comm, path: Path) -> bool:
    with together(comm), explained(path):
        found = comm.rank == 0 and format_of(path) is not None
    return bool(comm.bcast(found))


def _voxel_size(voxel: Any) -> Array:
    """One number stands for a cube."""
    sides = np.ravel(np.asarray(voxel, object)).tolist()
    if len(sides) not in (1, 3):
        raise InputError(f"voxel must be three lengths (dz, dy, dx), or one, not {voxel!r}")
    return np.array([positive("each side of the voxel", side) for side in sides]) * np.ones(3)
