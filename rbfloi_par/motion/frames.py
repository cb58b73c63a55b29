"""The frames of a movie, from its files."""

import contextlib
from pathlib import Path
from typing import Any

from .._errors import InputError, positive
from ..formats.contents import SeveralFrames
from ..parallel.world import Comm, communicator, quietly
from ..surface.image_files import ImageFile
from ..surface.images import Choices
from ..surface.surface import Surface, checked_sampling, surface_of_image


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
    scale: float = 1.0,
    comm: Comm = None,
    **others: Any,
) -> tuple[list[Surface], list[float]] | None:
    """Every frame of these files, and their times; None if they are no images. The options are `Surface.read`'s."""
    choices = Choices(level, label, sheet, *checked_sampling(n, spacing))
    frames: list[Surface] = []
    for path in paths:
        image = ImageFile.open(communicator(comm), Path(path), voxel, channel, axes, positive("scale", scale))
        if image is None and frames:
            raise InputError(f"{path} is no image, though the frames before it are")
        if image is None:
            return None
        if given := [name for name, value in others.items() if value is not None and value is not False]:
            raise InputError(f"a movie of images has no option {', '.join(given)}")
        for number in range(len(image.times)):
            try:
                with quietly() if frames else contextlib.nullcontext():
                    frames.append(surface_of_image(image.mesh(number, choices)))
            except InputError as error:
                raise InputError(f"in frame {number} of {path}: {error}") from None
    return (frames, image.times if image and len(paths) == 1 else list(range(len(frames)))) if paths else None
