"""Recognising a file's format by its content, and reading this rank's share of it."""

import os
import re
from pathlib import Path

import h5py
import numpy as np

from .._errors import InputError
from . import arrays, meshes
from .contents import Contents
from .tables import read_table
from .text import decode
from .vtk_files import read_vtk

LARGEST_SERIAL_FILE = 2**31 - 1  # bytes; also the most that VTK reads from memory

_TEXT_SIGNS = {
    "ply": r"\Aply\s",
    "vtk": r"\A\s*# vtk DataFile|<VTKFile",
    "stl": r"(?i)\A\s*solid.*\n\s*facet",
    "off": r"\A(\s*#.*\n)*\s*(ST)?C?N?OFF\b",
    "obj": r"(?m)^v[ \t]+[-+.\d]",
}
_MESH_READERS = {"ply": meshes.read_ply, "stl": meshes.read_stl, "off": meshes.read_off, "obj": meshes.read_obj}


def read_share(path: Path, share: arrays.Share, columns: str | None, dataset: str | None) -> Contents | None:
    """A run of the file's rows, or None on the ranks that leave a format to rank 0."""
    try:
        kind = _format(path)
        if columns and (kind in _MESH_READERS or kind == "vtk"):
            raise InputError(f"columns apply to tables, and this is a {kind.upper()} file")
        if dataset and kind not in ("hdf5", "mat73", "npz", "mat"):
            raise InputError("dataset applies to NPZ, MAT and HDF5 files only")
        if kind == "npy":
            return arrays.read_npy(str(path), share, columns)
        if kind in ("hdf5", "mat73"):
            return arrays.read_hdf5(str(path), share, columns, dataset, kind == "mat73")
        return _read_whole(path, kind, columns, dataset) if share[0] == 0 else None
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # each library has its own exceptions for damage
        raise InputError(f"cannot read {path}: it is cut short or damaged ({type(error).__name__}: {error})") from error


def _format(path: Path) -> str:
    with open(path, "rb") as file:
        head, size = file.read(8192), os.fstat(file.fileno()).st_size
    if size == 0:
        raise InputError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    if h5py.is_hdf5(path) or head.startswith(b"\x89HDF"):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head.startswith(b"MATLAB 5.0"):
        return "mat"
    if meshes.is_binary_stl(head, size):
        return "stl"
    text = decode(head, partial=True)
    if kind := next((kind for kind, sign in _TEXT_SIGNS.items() if re.search(sign, text)), None):
        return kind
    suffix = path.suffix.lower().lstrip(".")
    return suffix if suffix in ("obj", "stl") or (suffix == "mat" and "\0" in text) else "table"


def _read_whole(path: Path, kind: str, columns: str | None, dataset: str | None) -> Contents:
    if path.stat().st_size > LARGEST_SERIAL_FILE:
        raise InputError(
            "one rank would have to parse more than 2 GiB; convert it to HDF5 or NPY, which are read in slices"
        )
    if kind == "npz":
        return arrays.read_npz(str(path), columns, dataset)
    if kind == "mat":
        return arrays.read_mat(str(path), columns, dataset)
    data = path.read_bytes()
    if kind == "vtk":
        return read_vtk(data, str(path))
    contents = read_table(decode(data), columns) if kind == "table" else _MESH_READERS[kind](data)
    if np.size(contents.points) == 0:
        raise InputError("it holds no points")
    return contents
