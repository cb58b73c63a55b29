"""The frames of a movie, from its files."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, positive
from ..formats.contents import SeveralFrames
from ..formats.images import ImageHints
from ..formats.placement import mapped
from ..geometry.frames import lengths
from ..parallel.world import Comm, communicator, quietly
from ..surface.image_files import ImageFile, checked_hints, is_image
from ..surface.images import Choices
from ..surface.surface import Surface, checked_sampling, on_same_nodes, surface_of_image


def read_scans(paths: list[Any], **options: Any) -> tuple[list[Surface], list[float]]:
    """From one file a frame, or from one that holds them all; and their times."""
    try:
        return [Surface.read(path, **options) for path in paths], list(range(len(paths)))
    except SeveralFrames as several:
        if len(paths) > 1:
            raise
        return [Surface.read(paths[0], frame=number, **options) for number in range(len(several.times))], several.times


def read_images(
    paths: list[Any],
    n: int | None,
    spacing: float | None,
    *,
    voxel: Any = None,
    level: float | None = None,
    label: Any = None,
    sheet: bool = False,
    channel: int | None = None,
    axes: str | None = None,
    series: int | None = None,
    scale: float = 1.0,
    comm: Comm = None,
    **others: Any,
) -> tuple[list[Surface], list[float]] | None:
    """Every frame of these files, and their times; None if they are no images. The options are `Surface.read`'s."""
    choices = Choices(level, label, sheet, *checked_sampling(n, spacing))
    hints = checked_hints(voxel, channel, axes, series, label)
    comm, scale = communicator(comm), positive("scale", scale)
    if not paths or not is_image(comm, Path(paths[0])):
        return None
    if given := [name for name, value in others.items() if value is not None and value is not False]:
        raise InputError(f"a movie of images has no option {', '.join(given)}")
    frames: list[Surface] = []
    times, files = [], 0
    for image, numbers in _frames_by_file(comm, list(map(Path, paths)), hints):
        files += 1
        for number in numbers:
            stack = image.frame(number)
            try:
                placement = stack.scaled(scale).among(frames[0].placement) if frames else stack.scaled(scale)
                with quietly() if frames else contextlib.nullcontext():
                    frames.append(surface_of_image(comm, stack, placement, choices))
            except InputError as error:
                raise InputError(f"in frame {number} of {image.path}: {error}") from None
            times.append(image.series.times[number])
    return frames, times if files == 1 else list(range(len(frames)))


def _frames_by_file(comm: Comm, paths: list[Path], hints: ImageHints) -> Iterator[tuple[ImageFile, list[int]]]:
    """Yield each image with the numbers of its frames. Named files of one OME set give the frames they hold, once."""
    while paths:
        if (image := ImageFile.open(comm, paths[0], hints)) is None:
            raise InputError(f"{paths[0]} is no image, though the frames before it are")
        held = comm.bcast([image.series.frames_in.get(path.resolve()) for path in paths])
        named = list(itertools.takewhile(bool, held))
        if len(named) > 1:
            yield image, sorted({number for numbers in named for number in numbers})
        else:
            yield image, list(range(len(image.series.times)))
        paths = paths[max(len(named), 1) :]


def in_one_placement(frames: list[Surface]) -> list[Surface]:
    """Convert frames whose files differ in unit, anatomical space or stage position to the first frame's."""
    first = frames[0].placement
    converted = []
    for frame in frames:
        own = frame.placement
        if own.unit_ratio(first) in (None, 1):  # different scales are then the user's own doing
            own = replace(own, scale=first.scale)
        matrix = own.to(first)
        if np.linalg.det(matrix) < 0:
            raise InputError(f"frames in {first.space} and {own.space} are mirror images: read them with Movie.read")
        if not np.allclose(matrix, np.eye(4), 0, 1e-12):
            normals = frame.normals @ np.linalg.inv(matrix[:3, :3])
            frame = on_same_nodes(frame, mapped(matrix, frame.points), normals / lengths(normals)[:, None])
            frame.placement = own.among(first)
        converted.append(frame)
    return converted
