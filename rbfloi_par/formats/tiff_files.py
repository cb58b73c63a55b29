"""TIFF files through tifffile: which of a file's images is meant, and which files hold its planes."""

import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from . import imagej, ome
from .contents import cut_short
from .image_headers import Header, chosen_series, opened, package
from .text import decode

SIGN = rb"II[*+]\0|MM\0[*+]"


class _Losses(logging.Handler):
    """tifffile logs the planes that it cannot find, and goes on without them."""

    first = ""

    def emit(self, record: logging.LogRecord) -> None:
        if re.search("invalid (page )?offset|corrupted|missing|failed to read|out of range", record.getMessage()):
            self.first = self.first or record.getMessage()[:200]


@contextlib.contextmanager
def _tiff(path: Path, **options: Any) -> Iterator[Any]:
    log = logging.getLogger("tifffile")
    log.addHandler(losses := _Losses())
    try:
        with opened(path) as file, package("tifffile").TiffFile(file, **options) as tiff:
            yield tiff
    finally:
        log.removeHandler(losses)
    if losses.first:
        raise InputError(f"it is cut short, or a file that goes with it is missing; tifffile says: {losses.first}")


def read_tiff(path: Path, series: int | None) -> Header:
    """Read the header of a TIFF file, or of the set that an OME companion file describes."""
    if own_text := _ome_text(path):
        companion = ome.companion_of(own_text, path)
        images = ome.images_of(_ome_text(companion) if companion else own_text, path, own_text)
        stacks = [number for number, image in enumerate(images) if image.is_stack and image.frames_in]
        if stacks:
            here = [number for number in stacks if path.resolve() in images[number].frames_in]
            return _ome_header(path.resolve(), images[chosen_series(len(images), here or stacks, series)], len(images))
    return _plain_header(path, series)


def _ome_text(path: Path) -> str:
    """Return the OME-XML of a companion file or a TIFF file, or "" if it has none."""
    with opened(path) as file:
        if not re.match(SIGN, head := file.read(4)):
            return decode(head + file.read()).strip()
    with _tiff(path) as tiff:
        return str(tiff.ome_metadata or "")


def _ome_header(path: Path, image: ome.OmeImage, count: int) -> Header:
    files = image.frames_in
    if missing := [name for name in files if not name.is_file()]:
        raise InputError(f"some of its planes are in {missing[0]}, which is missing")
    path = path if path in files else next(iter(files))
    # Otherwise tifffile prefers the accounts of other writers, which join all positions of the stage.
    options = {"omexml": image.alone(path), "is_mmstack": False, "is_shaped": False}

    def load() -> Array:
        with _tiff(path, **options) as tiff:
            return np.asarray(tiff.series[0].asarray())

    with _tiff(path, **options) as tiff:
        header = _header(tiff.series[:1], load)
    header.series_count = count
    image.calibrate(header)
    return header


def _plain_header(path: Path, series: int | None) -> Header:
    """Series that are alike are joined along a new axis, as when a stack was written plane by plane."""

    def load() -> Array:
        with _tiff(path) as tiff:
            parts = [tiff.series[number].asarray() for number in numbers]
        return np.asarray(parts[0]) if len(parts) == 1 else np.stack(parts)

    with _tiff(path) as tiff:
        held = tiff.series
        numbers = list(range(len(held)))
        if series is not None or len({(part.shape, part.dtype) for part in held}) > 1:
            stacks = [number for number, part in enumerate(held) if sum(size > 1 for size in part.shape) > 2]
            stacks = [number for number in stacks if math.prod(held[number].shape) > held[number].keyframe.size]
            numbers = [chosen_series(len(held), stacks, series)]
        header = _header([held[number] for number in numbers], load)
        header.series_count = len(held)
        told, page = tiff.imagej_metadata or {}, held[numbers[0]].keyframe
        if told.get("images", 0) > math.prod(header.shape) // page.size:
            raise cut_short(f"{told['images']} planes")
        imagej.calibrate(header, told, page)
    return header


def _header(parts: list[Any], load: Callable[[], Array]) -> Header:
    """Describe tifffile's series, which are alike, as one image."""
    first = parts[0]
    is_colour = first.keyframe.photometric == 2
    axes = "".join(a if a in "TCZYX" else "C" if a == "S" and is_colour else "Q" for a in first.axes)
    return Header((len(parts), *first.shape), "Q" + axes, first.dtype.itemsize, load)
