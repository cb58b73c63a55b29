"""What TIFF, NIfTI, MGH, NRRD and MRC files say of their voxels, through each format's own reader."""

import contextlib
import gzip
import logging
import math
import re
import warnings
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import cut_short
from .extras import IMAGES, optional

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12, "inch": 0.0254}
_SPELLINGS = dict.fromkeys(["micron", "microns", "um", "μm", "\\u00B5m"], "µm") | {"meter": "m", "unknown": ""}
_NRRD_TYPES = {1: "char|8", 2: "short|16", 8: "double|long|64"}  # bytes, by a part of the name


@dataclass
class Header:
    """`axes` has a letter for each size: Z, Y, X, T for time, C for channel, or Q if the file does not say.

    `steps` has the way to the next voxel along Z, Y and X, if the file gives it. `load` reads the values.
    """

    shape: tuple[int, ...]
    axes: str
    itemsize: int
    load: Callable[[], Array]
    steps: Array | None = None
    origin: Array = field(default_factory=lambda: np.zeros(3))
    unit: str = ""
    interval: float = 1.0
    notes: list[str] = field(default_factory=list)

    def set_voxel(self, sizes: list[float | None], units: list[str]) -> None:
        """Along Z, Y and X. The unit of X serves for all."""
        units = [_SPELLINGS.get(unit, unit) for unit in units]
        self.unit = units[2]
        if not any(sizes):
            return
        if len(set(units)) > 1 and not set(units) <= set(_METRES):
            raise InputError(f"its axes have the units {units}, which are not understood; give voxel= (--voxel)")
        factors = [_METRES.get(unit, 1) / _METRES.get(self.unit, 1) for unit in units]
        self.steps = np.fliplr(np.diag([size * f if size else 1.0 for size, f in zip(sizes, factors, strict=True)]))
        for name, size in zip("zyx", sizes, strict=True):
            if not size:
                self.notes.append(f"it gives no voxel size along {name}, so 1 was taken; give voxel= (--voxel)")


def _package(name: str) -> Any:
    return optional(name, "this kind of image", IMAGES)


class _Losses(logging.Handler):
    """tifffile logs the planes that it cannot find, and goes on without them."""

    first = ""

    def emit(self, record: logging.LogRecord) -> None:
        if re.search("invalid (page )?offset|corrupted|missing|failed to read", record.getMessage()):
            self.first = self.first or record.getMessage()[:200]


def read_tiff(path: Path, file: IO[bytes]) -> Header:
    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        file.seek(0)
        log = logging.getLogger("tifffile")
        log.addHandler(losses := _Losses())
        try:
            with _package("tifffile").TiffFile(file if isinstance(file, gzip.GzipFile) else path) as tiff:
                yield tiff
        finally:
            log.removeHandler(losses)
        if losses.first:
            raise InputError(f"it is cut short, or a file that goes with it is missing; tifffile says: {losses.first}")

    with opened() as tiff:
        series = tiff.series[0]
        is_colour = series.keyframe.photometric == 2
        axes = "".join(a if a in "TCZYX" else "C" if a == "S" and is_colour else "Q" for a in series.axes)
        imagej = tiff.imagej_metadata or {}
        shape = tuple(series.shape)

        planes = math.prod(shape) // series.keyframe.size

        def load() -> Array:
            with opened() as again:
                return np.asarray(again.series[0].asarray())

        if imagej.get("images", 0) > planes:
            raise cut_short(f"{imagej['images']} planes")
        header = Header(shape, axes, series.dtype.itemsize, load)
        if len(tiff.series) > 1:
            header.notes.append(f"it holds {len(tiff.series)} images: took the first")
        if tiff.is_ome:
            _calibrate_ome(header, tiff.ome_metadata)
        else:
            _calibrate_imagej(header, imagej, series.keyframe.tags)
    return header


def _calibrate_ome(header: Header, text: str) -> None:
    pixels = next(element for element in ET.fromstring(text).iter() if element.tag.endswith("Pixels"))
    sizes: list[float | None] = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX"]
    header.set_voxel(sizes, [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"])
    header.interval = float(pixels.get("TimeIncrement", 0)) or 1.0


def _calibrate_imagej(header: Header, imagej: dict[str, Any], tags: Any) -> None:
    """The resolution counts pixels to a unit. Dots to an inch are a printer's setting, and no voxel size."""
    unit = str(imagej.get("unit", "cm" if tags.valueof("ResolutionUnit") == 3 else ""))
    ratios = [tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "YX"]
    sizes = [imagej.get("spacing"), *(below / above if above else None for above, below in ratios)]
    is_calibrated = unit not in ("", "pixel", "pixels") or (imagej and any(size not in (None, 1) for size in sizes))
    if is_calibrated:
        header.set_voxel(sizes, [str(imagej.get(key, unit)) for key in ("zunit", "yunit", "unit")])
    if header.steps is not None:
        header.origin = -np.array([float(imagej.get(f"{axis}origin", 0)) for axis in "zyx"]) @ header.steps
    header.interval = float(imagej.get("finterval", 0)) or 1.0


def read_nifti(path: Path, file: IO[bytes]) -> Header:
    nibabel = _package("nibabel")
    head = file.read(348)
    file.seek(0)
    kind = nibabel.Nifti1Image if head[344:345] == b"n" else nibabel.Nifti2Image
    image = nibabel.load(path) if b"ni" in (head[344:346], head[4:6]) else kind.from_stream(file)
    told = image.header
    header = _from_nibabel(image, image.affine if told["sform_code"] or told["qform_code"] else None)
    unit = told.get_xyzt_units()[0]
    header.unit = _SPELLINGS.get(unit, unit)
    if header.steps is None and (header.unit or set(told.get_zooms()[:3]) != {1}):
        header.set_voxel([float(size) for size in told.get_zooms()[2::-1]], [unit] * 3)
    header.interval = abs(float(told["pixdim"][4])) or 1.0
    return header


def read_mgh(path: Path, file: IO[bytes]) -> Header:
    image = _package("nibabel").MGHImage.from_stream(file)
    header = _from_nibabel(image, image.affine)
    header.unit = "mm"
    return header


def _from_nibabel(image: Any, affine: Array | None) -> Header:
    """Its first index runs along X."""

    def load() -> Array:
        values = np.asanyarray(image.dataobj)
        if values.dtype.names:
            raise InputError("its voxels are colours, which are not read from NIfTI; save one channel")
        return np.asarray(values.T)

    shape = tuple(map(int, image.shape[::-1]))
    header = Header(shape, "XYZTCQQ"[: len(shape)][::-1], image.get_data_dtype().itemsize, load)
    if affine is not None:
        header.steps = affine[:3, 2::-1].T
        header.origin = affine[:3, 3]
    return header


def read_nrrd(path: Path, file: IO[bytes]) -> Header:
    nrrd = _package("nrrd")
    told = nrrd.read_header(file)
    sizes = [int(size) for size in told["sizes"]]
    directions = told.get("space directions")
    kinds = [kind.lower() for kind in told.get("kinds", [])] or ["domain"] * len(sizes)
    if directions is not None:
        directions = np.array([np.full(3, np.nan) if way is None else way[:3] for way in directions], float)
    is_space = [kind in ("domain", "space", "???", "none") for kind in kinds]
    is_space = is_space if directions is None else np.isfinite(directions[:, 0]).tolist()
    letters = iter("XYZQQQ")
    axes = "".join(
        next(letters) if s else "T" if kind == "time" else "C" for s, kind in zip(is_space, kinds, strict=True)
    )
    itemsize = next((size for size, names in _NRRD_TYPES.items() if re.search(names, told["type"])), 4)
    header = Header(tuple(sizes[::-1]), axes[::-1], itemsize, lambda: nrrd.read_data(told, file, str(path), "C"))
    spacings = np.nan_to_num(np.array(told.get("spacings", [0] * len(sizes)), float))
    spatial = [axes.find(axis) for axis in "ZYX"]
    if directions is not None and directions.shape[1] == 3:
        header.steps = directions[spatial]
        header.unit = [*told.get("space units", []), ""][0]
    else:
        units = told.get("units", [""] * len(sizes))
        header.set_voxel([spacings[axis] for axis in spatial], [units[axis] for axis in spatial])
    header.origin = np.nan_to_num(np.array(told.get("space origin", [0, 0, 0]), float))[:3]
    header.interval = float(spacings[axes.index("T")] or 1) if "T" in axes else 1.0
    return header


def read_mrc(path: Path, file: IO[bytes]) -> Header:
    """Tomography's programs often leave out marks that the standard asks for."""
    mrcfile = _package("mrcfile")

    def part(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with mrcfile.open(path, permissive=True, header_only=name == "header") as held:
                return getattr(held, name)

    def load() -> Array:
        if (values := part("data")) is None:
            raise cut_short(f"{told.nx} × {told.ny} × {told.nz} voxels")
        return np.asarray(values)

    told = part("header")
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(told)))
    header = Header(shape, "TZYX"[-len(shape) :], mrcfile.utils.dtype_from_mode(told.mode).itemsize, load, unit="Å")
    along = [int(told.maps), int(told.mapr), int(told.mapc)]
    along = along if sorted(along) == [1, 2, 3] else [3, 2, 1]
    voxel = np.array(told.cella.tolist(), float) / np.maximum([told.mx, told.my, told.mz], 1)
    if voxel.all():
        header.steps = (_cell_axes(np.array(told.cellb.tolist(), float)) * voxel[:, None])[np.subtract(along, 1)]
        origin = np.nan_to_num(np.array(told.origin.tolist(), float))
        header.origin = origin if origin.any() else np.array([told.nzstart, told.nystart, told.nxstart]) @ header.steps
    return header


def _cell_axes(degrees: Array) -> Array:
    """Unit vectors with these angles between them, the first along x and the second in the xy plane."""
    a, b, c = np.cos(np.radians(np.where(degrees > 0, degrees, 90))).round(12)
    return np.asarray(np.linalg.cholesky([[1, c, b], [c, 1, a], [b, a, 1]]))
