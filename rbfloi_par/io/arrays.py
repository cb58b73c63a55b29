"""Points from files of arrays: NPY, NPZ, MAT and HDF5. NPY and HDF5 are read one slice a rank."""

import zipfile
from typing import Any

import h5py
import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.indices import check_unknowns
from .columns import given_roles, guessed_roles
from .contents import Contents, fan_triangles

Share = tuple[int, int]  # this rank, of so many

_POINTS = (
    "points",
    "vertices",
    "ptcloud",
    "nodes",
    "xyz",
    "coordinates",
    "coords",
    "positions",
    "verts",
    "pts",
    "x",
    "v",
)
_NORMALS = ("normals", "normal", "vertex_normals", "nrml", "nrmls", "nr", "vn", "n")
_FACES = ("triangles", "faces", "tri", "tris", "f", "t")


class _Rows:
    """An array with one row an item, whichever way round it is stored."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.turned = array.ndim == 2 and array.shape[0] <= 9 < array.shape[1]
        self.count, self.width = (*array.shape[:: -1 if self.turned else 1], 1)[:2]
        is_stored = isinstance(array, h5py.Dataset) and not array.is_virtual and not array.external
        if is_stored and array.id.get_storage_size() * 1000 < array.size:
            raise InputError(f"{array.name} claims {self.count} rows, more than the file holds")

    def read(self, rows: slice) -> Array:
        block = self.array[:, rows].T if self.turned else self.array[rows]
        return np.array(block).reshape(len(block), self.width)

    def share(self, share: Share) -> Array:
        rank, size = share
        check_unknowns(self.count)
        return self.read(slice(self.count * rank // size, self.count * (rank + 1) // size))


def _from_table(array: Any, share: Share, columns: str | None) -> Contents:
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise InputError(f"it holds a {array.dtype} array of shape {array.shape}, not real numbers of shape (N, 3)")
    rows = _Rows(array)
    roles = given_roles(columns, rows.width) if columns else guessed_roles(rows.read(slice(5000)).astype(float))
    return roles.pick(rows.share(share))


def _from_named(arrays: dict[str, Any], share: Share, columns: str | None, dataset: str | None, base: int) -> Contents:
    arrays = {name: a for name, a in arrays.items() if a.dtype.kind in "fiu" and a.shape and len(a.shape) <= 2}
    if dataset is not None and dataset.strip("/") not in arrays:
        raise InputError(f"it has no array {dataset!r}, only {', '.join(arrays)}")
    tables = {name: array for name, array in arrays.items() if array.ndim == 2 and min(array.shape) >= 3}
    vectors = {name: array for name, array in arrays.items() if name not in tables and array.size > 1}
    if dataset is None and not _find(tables, _POINTS) and (points := _from_vectors(vectors, "", share)) is not None:
        contents, name, count = Contents(points, _from_vectors(vectors, "n", share)), "", None
    else:
        name = dataset.strip("/") if dataset else _points_name(tables)
        contents, count = _from_table(arrays[name], share, columns), _Rows(arrays[name]).count
    group = {key: _Rows(a) for key, a in tables.items() if key != name and _group(key) == _group(name)}
    if normals := _find(group, _NORMALS):
        if count not in (None, group[normals].count):
            raise InputError(f"it has {count} points but {group[normals].count} normals")
        contents.normals = group[normals].share(share)
    if faces := _find(group, _FACES):
        corners = group[faces].share(share)
        if (corners != np.round(corners)).any():
            raise InputError(f"its faces {faces!r} are not whole numbers")
        contents.triangles = fan_triangles(corners.astype(np.int64).ravel(), np.full(len(corners), corners.shape[1]))
        contents.triangles -= base
    return contents


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _find(arrays: dict[str, Any], spellings: tuple[str, ...]) -> str | None:
    """The one array with the most telling of these names."""
    for spelling in spellings:
        if matches := [name for name in arrays if name.rpartition("/")[2].lower() == spelling]:
            return matches[0] if len(matches) == 1 else None
    return None


def _from_vectors(vectors: dict[str, Any], prefix: str, share: Share) -> Array | None:
    names = [name for axis in "xyz" if (name := _find(vectors, (prefix + axis,)))]
    return np.hstack([_Rows(vectors[name]).share(share) for name in names]) if len(names) == 3 else None


def _points_name(tables: dict[str, Any]) -> str:
    others = [name for name in tables if not _find({name: None}, _NORMALS + _FACES)]
    if name := _find(tables, _POINTS) or (others[0] if len(others) == 1 else None):
        return name
    if not others:
        raise InputError("it holds no array of shape (N, 3) that could be the points")
    raise InputError(f"any of {', '.join(others)} could be the points; choose with --dataset (dataset= in Python)")


def read_npy(path: str, share: Share, columns: str | None) -> Contents:
    return _from_table(np.load(path, mmap_mode="r"), share, columns)


def read_npz(path: str, columns: str | None, dataset: str | None) -> Contents:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError("it is a zip archive without NumPy arrays; unpack it, or save a spreadsheet as CSV")
        arrays = {}
        for name in names:
            with archive.open(name) as member:
                modern = np.lib.format.read_magic(member) > (1, 0)
                shape, _, dtype = (
                    np.lib.format.read_array_header_2_0 if modern else np.lib.format.read_array_header_1_0
                )(member)
                if dtype.kind in "fiu":
                    if np.prod(shape, dtype=float) * dtype.itemsize > archive.getinfo(name).file_size:
                        raise InputError(f"{name} claims shape {shape}, more than the file holds")
                    member.seek(0)
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
    return _from_named(arrays, (0, 1), columns, dataset, 0)


def read_mat(path: str, columns: str | None, dataset: str | None) -> Contents:
    from scipy.io import loadmat

    def flatten(struct: dict[str, Any], prefix: str) -> dict[str, Any]:
        arrays = {prefix + name: value for name, value in struct.items() if isinstance(value, np.ndarray)}
        for name, value in struct.items():
            arrays |= flatten(value, f"{prefix}{name}/") if isinstance(value, dict) else {}
        return arrays

    return _from_named(flatten(loadmat(path, appendmat=False, simplify_cells=True), ""), (0, 1), columns, dataset, 1)


def read_hdf5(path: str, share: Share, columns: str | None, dataset: str | None, from_matlab: bool) -> Contents:
    with h5py.File(path, "r", locking=False) as file:
        arrays: dict[str, Any] = {}
        file.visititems(lambda name, item: arrays.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        contents = _from_named(arrays, share, columns, dataset, int(from_matlab))
    return contents
