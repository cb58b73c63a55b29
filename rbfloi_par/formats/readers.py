"""Recognising a file's format by its content, and reading this rank's share of it."""

import contextlib
import gzip
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

from .._errors import InputError
from .._types import Array
from . import arrays, brains, foreign, images, meshes
from .carp import with_elements
from .contents import Contents, Hints, SeveralFrames, Share, tidied
from .gmsh import read_gmsh
from .placement import Placement
from .ply import read_ply
from .scans import read_las, read_pcd
from .tables import read_columns, read_table
from .text import NotText, decode, plain_numbers
from .vtk_files import read_vtk
from .xdmf_files import read_xdmf

LARGEST_SERIAL_FILE = 2**31 - 1  # bytes; also the most that VTK reads from memory
_GZIP = b"\x1f\x8b"
_BINARY_SIGNS: dict[str, tuple[bytes, ...]] = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04",),
    "mat": (b"MATLAB 5.0",),
    "las": (b"LASF",),
    "freesurfer": (*brains.SURFACE_MARKS, brains.VALUES_MARK),
}
# These formats may hold binary data after an ASCII header, so the start of such a file is not text.
_HEADER_SIGNS = {
    "ply": rb"(?i)\A\s*ply\s",
    "vtk": rb"(?i)\A\s*# vtk DataFile|<VTKFile",
    "gmsh": rb"(?im)^\s*\$MeshFormat",
    "pcd": rb"(?im)^\s*FIELDS\s.*\n\s*SIZE\s",
}
_TEXT_SIGNS = {
    "gifti": rb"<GIFTI",
    "xdmf": rb"(?i)<Xdmf",
    "asc": rb"(?i)\A\s*#!ascii version",
    "stl": rb"(?i)\A\s*solid.*\n\s*facet",
    "off": rb"(?i)\A(\s*#.*\n)*\s*(ST)?C?N?OFF(\b|\d)",
    "obj": rb"(?m)^v[ \t]+[-+.\d]",
}
_OF_BYTES: dict[str, Callable[[bytes], Contents]] = {
    "ply": read_ply,
    "stl": meshes.read_stl,
    "off": meshes.read_off,
    "obj": meshes.read_obj,
    "asc": brains.read_freesurfer_text,
    "gmsh": read_gmsh,
    "pcd": read_pcd,
}
_NAMED_ARRAYS = ("hdf5", "mat73", "npz", "mat")
_NO_POINTS = "it holds values at vertices, but no surface: read the surface, and then surface.read_values(this file)"


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except SeveralFrames:
        raise
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # each library has its own exceptions for damage
        raise InputError(
            f"cannot read {path}: it is cut short, or uses a part of its format that is not read "
            f"({type(error).__name__}: {error})"
        ) from error


def read_share(path: Path, share: Share, hints: Hints) -> Contents | None:
    """A run of the file's rows, or None on the ranks that leave a format to rank 0."""
    with explained(path):
        if _suffix(path) in ("elem", "lon"):
            path = _beside(path, "pts") or path
        if _is_packed(path) and share[0]:
            return None
        with _unpacked(path) as plain:
            contents = _read(plain, path, share if plain == path else (0, 1), hints)
        if contents is not None:
            if hints.frame not in (None, 0, -1) and not contents.times:
                raise InputError(f"it is no movie, so it has no frame {hints.frame}")
            contents.data, contents.cell_data = tidied(contents.data), tidied(contents.cell_data)
        return contents


def read_values(path: Path, rows: int = 0, decimal: str | None = None) -> Array:
    """One value or row a vertex, from a file that goes with a surface of so many `rows`."""
    with explained(path):
        if images.format_of(path):
            return tidied({"": images.read_list(path)})[""]
        with _unpacked(path) as plain:
            if _suffix(path) == "annot":
                return brains.read_annotation(plain)
            kind = _format(plain)
            if kind in ("gifti", "freesurfer"):
                is_gifti = kind == "gifti"
                held = (
                    brains.read_gifti(plain.read_bytes(), path.parent, rows)
                    if is_gifti
                    else brains.read_freesurfer(plain)
                )
                table = np.column_stack(list(held.data.values()) or [np.empty(0)])
            elif kind == "npy":
                table = np.load(plain)
            elif kind == "table":
                table = read_columns(decode(plain.read_bytes()), decimal)
            else:
                raise InputError(f"values alone are not read from a {kind.upper()} file; Surface.read takes its arrays")
    return tidied({"": table})[""]


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix.lstrip(".")


def _beside(path: Path, suffix: str) -> Path | None:
    """The file of the same stem with another suffix, in either case, packed or not."""
    stem = re.sub(r"(?i)\.(?!gz$)[^.]*(\.gz)?$", "", path.name, count=1)
    names = (f"{stem}.{spelt}{end}" for spelt in (suffix, suffix.upper(), suffix.title()) for end in ("", ".gz", ".GZ"))
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def _is_packed(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == _GZIP


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    if not _is_packed(path):
        yield path
        return
    with tempfile.NamedTemporaryFile(suffix=f".{_suffix(path)}") as plain, gzip.open(path) as packed:
        while piece := packed.read(2**24):
            plain.write(piece)
            _refuse_large(plain.tell())
        plain.flush()
        yield Path(plain.name)


def _whole(path: Path) -> bytes:
    with _unpacked(path) as plain:
        return plain.read_bytes()


def _refuse_large(size: int) -> None:
    if size > LARGEST_SERIAL_FILE:
        raise InputError(
            "one rank would have to parse more than 2 GiB; convert it to HDF5 or NPY, which are read in slices"
        )


def _format(path: Path) -> str:
    with open(path, "rb") as file:
        head = file.read(8192)
        size = os.fstat(file.fileno()).st_size
    if size == 0:
        raise InputError("it is empty")
    if h5py.is_hdf5(path) or head.startswith(b"\x89HDF"):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if meshes.is_binary_stl(head, size):
        return "stl"
    if kind := next((kind for kind, signs in _BINARY_SIGNS.items() if head.startswith(signs)), None):
        return kind
    foreign.refuse_by_content(head)
    if kind := _signed(head, _HEADER_SIGNS):
        return kind
    suffix = _suffix(path)
    try:
        text = plain_numbers(decode(head))
    except NotText:
        return suffix if suffix in ("obj", "stl", "mat") else "table"
    if kind := _signed(text.encode(), _HEADER_SIGNS | _TEXT_SIGNS):
        return kind
    return suffix if suffix in ("obj", "stl") or (suffix == "mat" and "\0" in text) else "table"


def _signed(head: bytes, signs: dict[str, bytes]) -> str | None:
    return next((kind for kind, sign in signs.items() if re.search(sign, head)), None)


def _read(plain: Path, path: Path, share: Share, hints: Hints) -> Contents | None:
    """`plain` is `path`, unpacked."""
    kind = _format(plain)
    if hints.columns and kind not in ("table", "npy", *_NAMED_ARRAYS):
        raise InputError(f"columns apply to tables, and this is a {kind.upper()} file")
    if hints.dataset and kind not in _NAMED_ARRAYS:
        raise InputError("dataset applies to NPZ, MAT and HDF5 files only")
    if kind == "npy":
        return arrays.read_npy(str(plain), share, hints)
    if kind in ("hdf5", "mat73"):
        return arrays.read_hdf5(str(plain), share, hints, kind == "mat73")
    if share[0]:
        return None
    _refuse_large(plain.stat().st_size)
    try:
        contents = _read_whole(plain, path, kind, hints)
    except InputError:
        if kind in ("table", "npz"):
            foreign.refuse_by_suffix(_suffix(path))
        raise
    if contents is not None and kind in ("ply", "stl", "obj", "vtk") and (space := _slicer_space(plain)):
        contents.placement = Placement("mm", space)
    if contents is not None and np.size(contents.points) == 0:
        raise InputError(_NO_POINTS if contents.data and kind in ("gifti", "freesurfer") else "it holds no points")
    return contents


def _slicer_space(path: Path) -> str | None:
    """Return the anatomical space that 3D Slicer names in a mesh's title or first comment."""
    with open(path, "rb") as file:
        mark = re.search(rb"\bSPACE=(LPS|RAS)\b", file.read(1024))
    return mark[1].decode() if mark else None


def _read_whole(plain: Path, path: Path, kind: str, hints: Hints) -> Contents | None:
    if kind in _OF_BYTES:
        return _OF_BYTES[kind](plain.read_bytes())
    if kind in ("npz", "mat"):
        return (arrays.read_npz if kind == "npz" else arrays.read_mat)(str(plain), hints)
    if kind == "vtk":
        return read_vtk(plain.read_bytes(), str(plain))
    if kind == "gifti":
        return brains.read_gifti(plain.read_bytes(), path.parent)
    if kind == "xdmf":
        return read_xdmf(plain.read_bytes(), path.parent, hints.frame)
    if kind == "las":
        return read_las(plain)
    if kind == "freesurfer":
        contents = brains.read_freesurfer(plain)
        for name in brains.MEASURES if len(contents.points) else ():
            if (other := _beside(path, name)) and len(values := read_values(other)) == len(contents.points):
                contents.data[name] = values
        return contents
    contents = read_table(decode(plain.read_bytes()), hints)
    if _suffix(path) == "pts" and (elements := _beside(path, "elem")):
        fibres = _beside(path, "lon")
        return with_elements(contents, _whole(elements), _whole(fibres) if fibres else None)
    return contents
