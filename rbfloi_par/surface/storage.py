"""Per-node arrays to and from files, in input order, a slice a rank."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.results import open_versioned
from ..io.slices import write_slices
from ..parallel.exchange import Layout
from ..parallel.world import Comm, largest, together
from .surface import Surface


def write_nodal(
    surface: Surface, path: Path, attributes: dict[str, Any], arrays: dict[str, Array], **rest: Array
) -> None:
    """Write `arrays`, one row a node, and the `rest` as they lie."""
    slabs = Layout.even(surface.comm, surface.size)
    write_slices(
        surface.comm, path, attributes, {name: slabs.place(surface._slots, a) for name, a in arrays.items()} | rest
    )


def read_nodal(surface: Surface, path: Path, names: list[str]) -> list[Array]:
    slabs = Layout.even(surface.comm, surface.size)
    with together(surface.comm), open_versioned(path) as file:
        parts = [file[name][slabs.span] for name in names]
    return [slabs.fetch(part, surface._slots) for part in parts]


def read_attributes(surface: Surface, path: Path) -> dict[str, Any]:
    with together(surface.comm), open_versioned(path) as file:
        return dict(file.attrs)


def write_surface(surface: Surface, path: Path, degrees: Array) -> int:
    """Returns the number of triangles."""
    layout, origin, triangles = surface._layout, surface._origin, surface._mesh.triangles
    arrays = {
        "points": surface.points,
        "normals": surface.normals,
        "ids": surface.ids,
        "degree": degrees.astype(np.int64),
    }
    node_of_row = origin.rows.fetch(origin.rows.place(surface.ids, surface._slots), origin.target.clip(0))
    rest = {"node_of_input_row": np.where(origin.target < 0, -1, node_of_row)}
    if triangles is None:
        arrays["vertex_cells"] = surface._slots[:, None]
    else:
        rest["triangles"] = layout.fetch(surface._slots, triangles)
    write_nodal(surface, path, {"nodes": surface.size}, arrays, **rest)
    return 0 if triangles is None else Layout(surface.comm, len(triangles)).size


def read_surface(comm: Comm, path: Path) -> Surface:
    """The nodes of a saved run, none dropped, so that its fields fit them."""

    def share(dataset: Any) -> Array:
        return dataset[len(dataset) * comm.rank // comm.size : len(dataset) * (comm.rank + 1) // comm.size]

    with together(comm), open_versioned(path) as file:
        parts = {name: share(file[name]) for name in ("points", "normals", "triangles") if name in file}
    return Surface.from_parts(parts["points"], parts["normals"], triangles=parts.get("triangles"), comm=comm)


def require_same_surface(surface: Surface, path: Path) -> None:
    """Compare with the points and normals in a file, allowing for another machine's round-off."""
    size = read_attributes(surface, path)["nodes"]
    if size != surface.size:
        raise InputError(f"the surface has changed: {path} was written for {size} nodes, not {surface.size}")
    points, normals = read_nodal(surface, path, ["points", "normals"])
    if largest(surface.comm, abs(points - surface.points)) > 1e-7 * surface.spacing:
        raise InputError(f"the surface has changed: its points differ from those in {path}")
    if largest(surface.comm, abs(normals - surface.normals)) > 1e-6:
        raise InputError(f"the surface has changed: its normals differ from those in {path}")
