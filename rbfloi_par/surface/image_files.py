"""Image files, where their voxels lie, and their values at a surface's nodes. Rank 0 holds the image."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from .._errors import InputError, positive, whole_number
from .._types import Array
from ..formats.contents import chosen_frame
from ..formats.images import format_of, read_series, steps_of
from ..formats.readers import explained
from ..imaging.segmentation import checked_image
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.world import Comm, count, say, together
from .connectivity import Connectivity
from .images import Choices, mesh_of_image


@dataclass
class ImageFile:
    """Rank 0 has the `values`, as [t, k, j, i], and every rank the rest."""

    comm: Comm
    path: Path
    values: Array | None
    steps: Array
    origin: Array
    times: list[float]

    @classmethod
    def open(
        cls, comm: Comm, path: Path, voxel: Any, channel: int | None, axes: str | None, scale: float
    ) -> "ImageFile | None":
        """None if the file is no image."""
        sides = None if voxel is None else _voxel_size(voxel)
        channel = None if channel is None else whole_number("channel", channel, 0)
        if not is_image(comm, path):
            return None
        with phase("surface"), together(comm), explained(path):
            series = read_series(path, sides, channel, axes) if comm.rank == 0 else None
        told = comm.bcast(series and replace(series, values=np.empty(0)))
        for note in told.notes:
            say(comm, f"{path.name}: {note}")
        return cls(comm, path, series.values if series else None, scale * told.steps, scale * told.origin, told.times)

    def frame(self, number: int | None) -> Array | None:
        with explained(self.path):
            number = chosen_frame(self.times, number)
        return None if self.values is None else self.values[number]

    def mesh(self, frame: int | None, choices: Choices) -> Connectivity:
        return mesh_of_image(self.comm, self.frame(frame), self.steps, self.origin, choices)


def is_image(comm: Comm, path: Path) -> bool:
    with together(comm), explained(path):
        found = comm.rank == 0 and format_of(path) is not None
    return bool(comm.bcast(found))


def plain_steps(comm: Comm, voxel: Any) -> Array:
    if voxel is None:
        say(comm, "no voxel size was given, so 1 was taken")
    return steps_of(_voxel_size(1.0 if voxel is None else voxel))


def _voxel_size(voxel: Any) -> Array:
    """One number stands for a cube."""
    sides = np.ravel(np.asarray(voxel, object)).tolist()
    if len(sides) not in (1, 3):
        raise InputError(f"voxel must be three lengths (dz, dy, dx), or one, not {voxel!r}")
    return np.array([positive("each side of the voxel", side) for side in sides]) * np.ones(3)


def sampled(comm: Comm, points: Array, image: Any, steps: Array, origin: Array, is_linear: bool) -> Array:
    """At this rank's points; NaN outside the image."""
    asked = Layout(comm, len(points))
    places = asked.fetch(points, np.arange(asked.size if comm.rank == 0 else 0))
    values = np.empty(0)
    with together(comm):
        if comm.rank == 0:
            image = checked_image(image)
            indices = (places - origin) @ np.linalg.inv(steps)
            is_inside = ((indices >= -0.5) & (indices <= np.array(image.shape) - 0.5)).all(axis=1)
            if not is_inside.any():
                raise InputError("no node lies within the image: are its voxels (dz, dy, dx) in the surface's units?")
            image = image.astype(np.float32) if image.dtype == np.float16 else image
            values = ndimage.map_coordinates(image, indices.T, float, int(is_linear), "nearest")
            values[~is_inside] = np.nan
    values = Layout(comm, len(values)).fetch(values, asked.rows)
    if outside := count(comm, np.isnan(values)):
        say(comm, f"{outside} nodes lie outside the image, or beside a voxel without a value, and get NaN")
    return values
