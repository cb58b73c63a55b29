"""Points from files of arrays: NPY, NPZ, MAT and HDF5. NPY and HDF5 are read one slice a rank."""

import zipfile
from typing import Any

import h5py
import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.versioned import open_hdf5
from ..parallel.indices import check_unknowns
from .cells import fans, kind_of_rows, with_cells
from .columns import given_roles, guessed_roles, one_frame, time_column
from .contents import Contents, Hints, Share, chosen_frame
from .shape_tests import likeliest_surface

_POINTS = ("points", "vertices", "ptcloud", "nodes", "xyz", "coordinates", "coords", "positions", "position", "pos")
_POINTS += ("verts", "pts", "x")  # type: ignore[assignment]
_POINTS_OF_A_MESH = ("v", "p")  # without faces, these may be velocities and momenta
_NORMALS = ("normals", "normal", "vertex_normals", "nrml", "nrmls", "nr", "vn", "n")
_FACES = ("triangles", "faces", "connectivitylist", "cells", "elements", "simplices", "polys", "tri", "tris", "f", "t")
_SAMPLE = slice(5000)


class _Rows:
    """An array with one row an item, whichever way round it is stored."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.turned = array.ndim == 2 and array.shape[0] <= 9 < array.shape[1]
        self.count, self.width = (*array.shape[:: -1 if self.turned else 1], 1)[:2]
        is_stored = isinstance(array, h5py.Dataset) and not array.is_virtual and not array.external
        self.is_hollow = is_stored and array.id.get_storage_size() * 1000 < array.size

    def read(self, rows: slice) -> Array:
        block = self.array[:, rows].T if self.turned else self.array[rows]
        return np.array(block).reshape(len(block), self.width)

    def share(self, share: Share) -> Array:
        rank, size = share
        check_unknowns(self.count)
        return self.read(slice(self.count * rank // size, self.count * (rank + 1) // size))


def _from_table(array: Any, share: Share, hints: Hints) -> Contents:
    times: list[float] = []
    if array.ndim == 3 and array.shape[2] == 3:  # the same points at each time
        times = np.arange(len(array), dtype=float).tolist()
        array = array[chosen_frame(times, hints.frame)]
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise InputError(f"it holds a {array.dtype} array of shape {array.shape}, not real numbers of shape (N, 3)")
    if (rows := _Rows(array)).is_hollow:
        raise InputError(f"{array.name} claims {rows.count} rows, more than the file holds")
    roles = given_roles(hints.columns, rows.width) if hints.columns else guessed_roles(rows.read(_SAMPLE).astype(float))
    contents = roles.pick(rows.share(share))
    contents.times, contents.data = (
        times,
        contents.data | ({"track": _Rows(np.arange(rows.count)).share(share)} if times else {}),
    )
    return contents


def _from_named(arrays: dict[str, Any], share: Share, hints: Hints, base: int) -> Contents | None:
    arrays = {
        name: a for name, a in arrays.items() if a.dtype.kind in "fiub" and 0 < len(a.shape or ()) <= 3 and a.size > 1
    }
    if (name := hints.dataset and hints.dataset.strip("/")) and name not in arrays:
        raise InputError(f"it has no array {hints.dataset!r}, only {', '.join(arrays)}")
    tables = {key: a for key, a in arrays.items() if min(a.shape) >= 3 and a.shape[2:] in ((), (3,)) and a.ndim > 1}
    vectors = {key: a for key, a in arrays.items() if key not in tables and a.ndim < 3}
    axes = [] if name or _find(tables, _POINTS) else _axes(vectors, "")
    name = axes[0] if axes else name or _points_name(tables)
    count = arrays[name].shape[1] if arrays[name].ndim == 3 else _Rows(arrays[name]).count
    folder = _group(name)
    others = {
        k: _Rows(a)
        for k, a in arrays.items()
        if k not in (name, *axes) and a.ndim < 3 and _group(k) in (folder, f"{folder}/data".lstrip("/"))
    }
    faces = _faces_name(others, count)
    timed = time_column([_leaf(key) for key, rows in others.items() if rows.count == count and key != faces])
    if timed or (faces and others[faces].width != 3):
        if share[0]:  # frames and solids need all the rows
            return None
        share = 0, 1
    contents = (
        Contents(_side_by_side(others | {k: _Rows(arrays[k]) for k in axes}, axes, share))
        if axes
        else _from_table(arrays[name], share, hints)
    )
    if normals := _find({key: rows for key, rows in others.items() if rows.width == 3}, _NORMALS):
        if count != others[normals].count:
            raise InputError(f"it has {count} points but {others[normals].count} normals")
        contents.normals = others.pop(normals).share(share)
    elif parts := _axes({key: rows for key, rows in others.items() if rows.width == 1}, "n"):
        contents.normals = _side_by_side(others, parts, share)

    def of_length(length: int) -> dict[str, Array]:
        return {
            _leaf(key): rows.share(share) for key, rows in others.items() if rows.count == length and rows.width <= 9
        }

    if faces:
        cells = others.pop(faces)
        _add_faces(contents, faces, cells.share(share), base, of_length(cells.count) if cells.count != count else {})
    contents.data |= of_length(count)
    contents.data = {key: values[:, 0] if values.shape[1:] == (1,) else values for key, values in contents.data.items()}
    return one_frame(contents, hints.frame)


def _add_faces(contents: Contents, name: str, rows: Array, base: int, cell_data: dict[str, Array]) -> None:
    rows = np.nan_to_num(rows, nan=-1) if rows.shape[1] > 3 else rows
    if (rows != np.round(rows)).any():
        raise InputError(f"its faces {name!r} are not whole numbers")
    rows = rows.astype(np.int64)
    if rows.shape[1] == 1:  # each face follows its size, as in PyVista
        size = int(rows[0, 0])
        if size < 3 or len(rows) % (size + 1) or (rows[:: size + 1] != size).any():
            raise InputError(f"its faces {name!r} are one list that is not understood; save them with one row a face")
        rows = rows.reshape(-1, size + 1)
    kind, columns, has_tag = kind_of_rows(rows)
    nodes = rows[:, columns] - base
    cell_data = cell_data | ({"tag": rows[:, -1]} if has_tag else {})
    if kind == "polygon":
        is_corner = (nodes >= 0) | (np.arange(nodes.shape[1]) < 3)
        contents.triangles, source = fans(nodes[is_corner], is_corner.sum(axis=1))
        contents.cell_data = {key: values[source] for key, values in cell_data.items()}
    else:
        with_cells(contents, [(kind, nodes, np.arange(len(nodes)))], cell_data)


def _faces_name(arrays: dict[str, _Rows], count: int) -> str | None:
    """By its name; or else by its values, which number nearly every point."""

    def numbers_the_points(rows: _Rows) -> bool:
        sample = rows.read(_SAMPLE)
        is_index = 3 <= rows.width <= 10 and (sample % 1 == 0).all() and -1 <= sample.min() <= sample.max() <= count
        return bool(is_index and rows.count != count and len(np.unique(sample)) > 0.4 * min(count, len(sample)))

    def may_be_faces(name: str, rows: _Rows) -> bool:
        is_list = rows.width == 1 and len(_leaf(name)) > 1 and rows.array.dtype.kind != "f" and rows.count > count
        is_force = len(_leaf(name)) == 1 and rows.count == count and (rows.read(_SAMPLE) % 1 != 0).any()
        return is_list or (rows.width >= 3 and not is_force)

    if named := _find({name: rows for name, rows in arrays.items() if may_be_faces(name, rows)}, _FACES):
        return named
    found = [name for name, rows in arrays.items() if numbers_the_points(rows)]
    if len(found) > 1:
        raise InputError(f"any of {', '.join(found)} could be the faces; call the right one 'faces'")
    return found[0] if found else None


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _find(arrays: dict[str, Any], spellings: tuple[str, ...]) -> str | None:
    """The one array with the most telling of these names."""
    for spelling in spellings:
        if matches := [name for name in arrays if _leaf(name).lower() == spelling]:
            return matches[0] if len(matches) == 1 else None
    return None


def _axes(vectors: dict[str, Any], prefix: str) -> list[str]:
    names = [name for axis in "xyz" if (name := _find(vectors, (prefix + axis,)))]
    return names if len(names) == 3 else []


def _side_by_side(arrays: dict[str, _Rows], names: list[str], share: Share) -> Array:
    return np.hstack([arrays.pop(name).share(share) for name in names])


def _points_name(tables: dict[str, Any]) -> str:
    others = [name for name in tables if not _find({name: None}, _NORMALS + _FACES)]
    if name := _find(tables, _POINTS) or (others[0] if len(others) == 1 else None):
        return name
    if not others:
        raise InputError("it holds no array of shape (N, 3) that could be the points")
    if name := _find(tables, _POINTS_OF_A_MESH):
        rivals = [name, *(other for other in others if other != name and tables[other].shape == tables[name].shape)]
        samples = [_Rows(tables[rival]).read(_SAMPLE)[:, :3] for rival in rivals if tables[rival].ndim == 2]
        if (best := 0 if len(rivals) == 1 or _find(tables, _FACES) else likeliest_surface(samples)) is not None:
            return rivals[best]
    raise InputError(f"any of {', '.join(others)} could be the points; choose with --dataset (dataset= in Python)")


def read_npy(path: str, share: Share, hints: Hints) -> Contents | None:
    array = np.load(path, mmap_mode="r")
    if array.dtype.names:
        return _from_named({name: array[name] for name in array.dtype.names}, share, hints, 0)
    if hints.columns and time_column(hints.columns.replace(",", " ").split()):
        return None if share[0] else one_frame(_from_table(array, (0, 1), hints), hints.frame)
    return _from_table(array, share, hints)


def read_npz(path: str, hints: Hints) -> Contents | None:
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
                if dtype.kind in "fiub":
                    if np.prod(shape, dtype=float) * dtype.itemsize > archive.getinfo(name).file_size:
                        raise InputError(f"{name} claims shape {shape}, more than the file holds")
                    member.seek(0)
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
    return _from_named(arrays, (0, 1), hints, 0)


def read_mat(path: str, hints: Hints) -> Contents | None:
    from scipy.io import loadmat

    def flatten(struct: dict[str, Any], prefix: str) -> dict[str, Any]:
        arrays = {prefix + name: value for name, value in struct.items() if isinstance(value, np.ndarray)}
        for name, value in struct.items():
            arrays |= flatten(value, f"{prefix}{name}/") if isinstance(value, dict) else {}
        return {name: array for name, array in arrays.items() if not name.startswith("__")}

    return _from_named(flatten(loadmat(path, appendmat=False, simplify_cells=True), ""), (0, 1), hints, 1)


def read_hdf5(path: str, share: Share, hints: Hints, from_matlab: bool) -> Contents | None:
    with open_hdf5(path) as file:
        arrays: dict[str, Any] = {}
        file.visititems(lambda name, item: arrays.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        if "format_version" in file.attrs and "node_of_input_row" in arrays:  # a run's own surface
            kept = ("points", "normals", "triangles")[: 2 + bool(file.attrs.get("has_faces", True))]
            arrays = {k: a for k, a in arrays.items() if k in kept or _group(k) == "data"}
        contents = _from_named(arrays, share, hints, int(from_matlab))
    return contents
