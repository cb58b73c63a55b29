"""Meshes that other packages hold in memory. They are told by their attributes, so none of those is imported."""

from typing import Any

import numpy as np

from .._errors import InputError, other_constructor
from .._types import Array
from .cells import fans, kind_of_rows, with_cells
from .contents import Contents, joined, tidied
from .vtk_files import vtk_contents


def contents_of(mesh: Any) -> Contents:
    """Its arrays are copies."""
    contents = _contents(mesh)
    contents.data = tidied(contents.data)
    contents.cell_data = tidied(contents.cell_data)
    return contents


def _contents(mesh: Any) -> Contents:
    if hasattr(mesh, "GetNumberOfBlocks"):
        blocks = map(mesh.GetBlock, range(mesh.GetNumberOfBlocks()))
        return _joined([block for block in blocks if block is not None and block.GetNumberOfPoints()])
    if hasattr(mesh, "IsA"):
        if mesh.IsA("vtkImageData") or mesh.IsA("vtkRectilinearGrid"):
            raise InputError("the mesh is a regular grid: give its values to Surface.from_image, or give a contour")
        return vtk_contents(mesh)
    if hasattr(mesh, "geometry") and hasattr(mesh, "dump"):  # a trimesh scene
        return _joined(list(mesh.dump()))
    if hasattr(mesh, "vertices"):
        return _of_trimesh(mesh)
    if hasattr(mesh, "cells") and hasattr(mesh, "point_data"):
        return _of_meshio(mesh)
    if isinstance(mesh, tuple | list) and len(mesh) == 2:
        return _with_faces(Contents(_points(mesh[0])), mesh[1], {})
    advice = "; Surface(points) takes bare points" if isinstance(mesh, np.ndarray) else other_constructor(mesh)
    raise InputError(
        f"from_mesh needs a PyVista, trimesh or meshio object, or the pair (vertices, faces), not this "
        f"{type(mesh).__name__}{advice}"
    )


def _joined(meshes: list[Any]) -> Contents:
    if not meshes:
        raise InputError("the mesh holds no points")
    return joined([_contents(mesh) for mesh in meshes])


def _points(given: Any) -> Array:
    """A flat mesh may have two coordinates."""
    try:
        points = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the vertices must be numbers of shape (N, 3): {error}") from None
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"the vertices must have shape (N, 3), not {points.shape}")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _one_row_each(arrays: Any, rows: int) -> dict[str, Array]:
    """The others describe the whole mesh."""
    held = {str(name): np.asarray(values) for name, values in arrays.items()}
    return {name: a for name, a in held.items() if a.shape[:1] == (rows,) and a.dtype.kind in "fiubUS"}


def _of_trimesh(mesh: Any) -> Contents:
    contents = Contents(_points(mesh.vertices))
    contents.data = _one_row_each(getattr(mesh, "vertex_attributes", {}), len(contents.points))
    faces = getattr(mesh, "faces", ())
    cell_data = _one_row_each(getattr(mesh, "face_attributes", {}), len(faces))
    painted = getattr(getattr(mesh, "visual", None), "kind", None)
    if painted == "vertex" and len(mesh.visual.vertex_colors):
        contents.data.setdefault("colours", mesh.visual.vertex_colors[:, :3])
    elif painted == "face":
        cell_data.setdefault("colours", mesh.visual.face_colors[:, :3])
    return _with_faces(contents, faces, cell_data)


def _of_meshio(mesh: Any) -> Contents:
    contents = Contents(_points(mesh.points))
    contents.data = _one_row_each(mesh.point_data, len(contents.points))
    ends = np.cumsum([0, *(len(block.data) for block in mesh.cells)])
    blocks = [(block.type, np.asarray(block.data), np.arange(*ends[k : k + 2])) for k, block in enumerate(mesh.cells)]
    cell_data = _one_row_each({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}, ends[-1])
    return with_cells(contents, blocks, cell_data)


def _with_faces(contents: Contents, faces: Any, cell_data: dict[str, Array]) -> Contents:
    """A table of faces or solids, or a list of faces of several sizes."""
    if faces is None or (hasattr(faces, "__len__") and len(faces) == 0):
        return contents
    try:
        sizes = np.fromiter(map(len, faces), np.int64) if isinstance(faces, list | tuple) else None
        nodes = np.asarray(faces if sizes is None else np.concatenate(faces))
    except (TypeError, ValueError):
        raise InputError("the faces must have one row of vertex numbers each") from None
    if nodes.dtype.kind not in "fiu" or (nodes != np.round(nodes)).any():
        raise InputError("the faces must hold whole numbers: is the pair in the order (vertices, faces)?")
    if sizes is not None and sizes.min() < sizes.max():
        contents.triangles = fans(nodes, sizes)[0]
        return contents
    rows = (nodes if sizes is None else nodes.reshape(len(sizes), -1)).astype(np.int64)
    if rows.ndim != 2 or rows.shape[1] < 3:
        raise InputError(f"the faces must have one row of three or more vertex numbers each, not shape {rows.shape}")
    kind, columns, _ = kind_of_rows(rows)
    return with_cells(contents, [(kind, rows[:, columns], np.arange(len(rows)))], cell_data)
