"""MRC images, through mrcfile. Tomography's programs often leave out marks that the standard asks for."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from .contents import cut_short
from .image_headers import Header, package

_IMOD_STAMP = 1146047817
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4  # IMOD's flags


def read_mrc(path: Path) -> Header:
    mrcfile = package("mrcfile")

    def part(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with mrcfile.open(path, permissive=True, header_only=name == "header") as held:
                return getattr(held, name)

    def load() -> Array:
        if (values := part("data")) is None:
            raise cut_short(f"{told.nx} × {told.ny} × {told.nz} voxels")
        return np.asarray(values.view(np.uint8) if told.mode == 0 and is_unsigned else values)

    told = part("header")
    stamp, flags = np.frombuffer(told.tobytes(), told.dtype["mode"], 2, 152)
    is_imod = stamp == _IMOD_STAMP
    # Bytes are signed by the standard of 2014. Writers that differ say so by a flag, or by the range that they give.
    is_unsigned = not flags & _SIGNED_BYTES if is_imod else told.dmin >= 0 and told.dmax > 127
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(told)))
    header = Header(shape, "TZYX"[-len(shape) :], mrcfile.utils.dtype_from_mode(told.mode).itemsize, load, unit="Å")
    along = [int(told.maps), int(told.mapr), int(told.mapc)]
    along = along if sorted(along) == [1, 2, 3] else [3, 2, 1]
    voxel = np.array(told.cella.tolist(), float) / np.maximum([told.mx, told.my, told.mz], 1)
    if voxel.all() and min(told.mx, told.my) > 0:
        header.steps = (_cell_axes(np.array(told.cellb.tolist(), float)) * voxel[:, None])[np.subtract(along, 1)]
        origin = np.nan_to_num(np.array(told.origin.tolist(), float))
        if is_imod and not flags & _STANDARD_ORIGIN and told.nversion < 20140:
            origin = -origin  # IMOD's own convention gives the place of zero, seen from the first voxel
        header.origin = origin if origin.any() else np.array([told.nzstart, told.nystart, told.nxstart]) @ header.steps
    return header


def _cell_axes(degrees: Array) -> Array:
    """Return unit vectors with these angles between them, the first along x and the second in the xy plane."""
    a, b, c = np.cos(np.radians(np.where(degrees > 0, degrees, 90))).round(12)
    return np.asarray(np.linalg.cholesky([[1, c, b], [c, 1, a], [b, a, 1]]))
