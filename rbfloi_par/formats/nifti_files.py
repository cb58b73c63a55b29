"""NIfTI and MGH images, through nibabel."""

from pathlib import Path
from typing import IO, Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .image_headers import Header, package
from .placement import length_unit


def read_nifti(path: Path, file: IO[bytes]) -> Header:
    nibabel = package("nibabel")
    head = file.read(540)
    file.seek(0)
    kind = nibabel.Nifti1Image if head[344:345] == b"n" else nibabel.Nifti2Image
    image = nibabel.load(path) if b"ni" in (head[344:346], head[4:6]) else kind.from_stream(file)
    told = kind.header_class(head[: kind.header_class.sizeof_hdr], check=False)  # the check turns sizes of 0 into 1
    sizes = [abs(float(size)) for size in told["pixdim"][3:0:-1]]
    unit, time_unit = (name.replace("unknown", "") for name in told.get_xyzt_units())
    header = _header(image)
    if told["sform_code"] or (told["qform_code"] and all(sizes)):
        _place(header, image.affine, length_unit(unit))
    elif unit or set(sizes) != {1}:  # sizes of 1 without a unit are an empty header's
        header.set_voxel(sizes, [unit] * 3)
    if interval := abs(float(told["pixdim"][4])):
        header.interval, header.time_unit = interval, time_unit
    return header


def read_mgh(file: IO[bytes]) -> Header:
    is_placed = int.from_bytes(file.read(30)[28:], "big", signed=True) > 0  # goodRASFlag, which nibabel overwrites
    file.seek(0)
    image = package("nibabel").MGHImage.from_stream(file)
    header = _header(image)
    if is_placed:
        _place(header, image.affine, "mm")
    if (interval := float(image.header["tr"])) > 0:
        header.interval, header.time_unit = interval, "ms"
    return header


def _header(image: Any) -> Header:
    """Describe one of nibabel's images, whose first index runs along X."""

    def load() -> Array:
        values = np.asanyarray(image.dataobj)
        if values.dtype.names:
            raise InputError("its voxels are colours, which are not read from NIfTI; save one channel")
        if image.get_data_dtype().kind in "iu" and values.dtype.kind == "f":
            _restore_whole_numbers(values.T, abs(float(image.dataobj.slope)))
        return np.asarray(values.T)

    shape = tuple(map(int, image.shape[::-1]))
    return Header(shape, "XYZTCQQ"[: len(shape)][::-1], image.get_data_dtype().itemsize, load)


def _restore_whole_numbers(values: Array, step: float) -> None:
    """Round values that were stored in multiples of `step`, if every one is the nearest to a whole number.

    Writers stretch labels over the range of the integers that store them, so 2 comes back as 1.99997.
    """
    # With longer steps, any value is that near to a whole number.
    if step < 0.5 and all(abs(part - part.round()).max() <= 0.51 * step for part in values):
        values.round(out=values)


def _place(header: Header, affine: Array, unit: str) -> None:
    header.steps, header.origin = affine[:3, 2::-1].T, affine[:3, 3]
    header.unit, header.space = unit, "RAS"
