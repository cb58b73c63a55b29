"""Surfaces and their values as PyVista's objects, which are whole on rank 0."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Array
from ..formats.extras import optional
from ..io.xdmf import free_name
from ..parallel.exchange import route
from ..parallel.world import Comm, together
from .data import checked
from .faces import lowest_first, without_overlaps

if TYPE_CHECKING:
    from .surface import Surface


def pyvista_on_root(comm: Comm) -> Any:
    with together(comm):
        return optional("pyvista", "to_pyvista") if comm.rank == 0 else None


def polydata(surface: "Surface", fields: dict[str, Array]) -> Any:
    """With local `fields`, which come before the surface's data. Data of the same name becomes data_NAME."""
    pyvista = pyvista_on_root(surface.comm)
    arrays = dict(fields)
    for name, values in checked(surface.mesh.layout, surface.data).items():
        arrays[free_name(name, arrays)] = values
    gathered = {name: surface.gather(values) for name, values in arrays.items()}
    normals = surface.gather(surface.normals)
    points = surface.gather(surface.points)
    mesh = surface.mesh
    triangles = mesh.triangles
    if triangles is None:
        triangles = without_overlaps(mesh.layout, mesh.corners()[0], surface.ids)
    triangles = mesh.layout.fetch(surface.origin.slots, triangles)
    (triangles,) = route(surface.comm, np.zeros(len(triangles), np.int64), triangles)
    if pyvista is None:
        return None
    triangles = lowest_first(triangles)
    triangles = triangles[np.lexsort(triangles.T[::-1])]
    found = pyvista.PolyData(points, np.c_[np.full(len(triangles), 3), triangles].ravel())
    if "Normals" not in arrays:
        found.point_data.active_normals = normals
    return with_arrays(found, gathered)


def with_arrays(mesh: Any, arrays: dict[str, Any]) -> Any:
    for name, values in arrays.items():
        values = np.char.decode(values) if values.dtype.kind == "S" else values
        mesh.point_data[name or " "] = values.reshape(len(values), -1) if values.ndim > 2 else values
    return mesh
