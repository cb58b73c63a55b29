"""Per-node arrays to and from files, in input order, a slice a rank."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots
from ..io.results import data_path
from ..io.slices import write_slices
from ..io.versioned import open_versioned
from ..io.xdmf import Outline
from ..parallel.exchange import Layout
from ..parallel.world import Comm, count, largest, together
from .building import build
from .data import checked
from .domain import Domain
from .faces import lowest_first
from .surface import Surface, wrap


def write_nodal(
    domain: Domain,
    path: Path,
    attributes: dict[str, Any],
    arrays: dict[str, Array],
    previous: Path | None = None,
    **rest: Array,
) -> None:
    """Write `arrays`, one row a node, and the `rest` as they lie. In an interior one may be of its surface alone."""
    rows = {name: domain.origin.slots[: len(values)] for name, values in arrays.items()}
    write_slices(domain.comm, path, attributes, arrays | rest, previous, rows)


def read_nodal(domain: Domain, path: Path, names: list[str]) -> list[Array]:
    with together(domain.comm), open_versioned(path) as file:
        parts = [(len(file[name]), share_of(domain.comm, file[name])) for name in names]
    slots = domain.origin.slots
    return [Layout(domain.comm, len(part)).fetch(part, slots[slots < size]) for size, part in parts]


def read_attributes(domain: Domain, path: Path) -> dict[str, Any]:
    with together(domain.comm), open_versioned(path) as file:
        return dict(file.attrs)


def write_surface(surface: Surface, path: Path, degrees: Array) -> Outline:
    arrays, rest, found = surface_arrays(surface, degrees)
    attributes = {"nodes": surface.size, "has_faces": surface.mesh.triangles is not None}
    write_nodal(surface, path, attributes, arrays, None, node_of_input_row=_node_of_input_row(surface), **rest)
    return found


def surface_arrays(surface: Surface, degrees: Array) -> tuple[dict[str, Array], dict[str, Array], Outline]:
    """Those with one row a node, the others, and their outline."""
    arrays, rest = _shape_arrays(surface)
    data = _storable(surface)
    widths = [(name, (*a.shape, 1)[1]) for name, a in data.items() if a.dtype.kind != "S" and a.ndim < 3]
    found = Outline(surface.size, Layout(surface.comm, len(rest.get("triangles", ()))).size, tuple(widths))
    return arrays | {"degree": degrees.astype(np.int64)} | data, rest, found


def _shape_arrays(surface: Surface) -> tuple[dict[str, Array], dict[str, Array]]:
    """Those with one row a node, and the triangles. A resampled cloud is drawn with those of its stars."""
    mesh = surface.mesh
    slots = surface.origin.slots
    triangles = surface.mesh.triangles
    arrays = {"points": surface.points, "normals": surface.normals, "ids": surface.ids}
    if triangles is None and surface.is_even:
        corners = lowest_first(mesh.corners()[0])
        triangles = np.unique(mesh.layout.deliver(corners[:, 0], corners)[1], axis=0)
    if triangles is None:
        return arrays | {"vertex_cells": slots[:, None]}, {}
    return arrays, {"triangles": mesh.layout.fetch(slots, triangles)}


def _storable(surface: Surface) -> dict[str, Array]:
    arrays = {}
    for name, values in checked(surface.mesh.layout, surface.data).items():
        if values.dtype.kind == "U":
            values = np.array(np.char.encode(values), "S")
            values = values.astype(f"S{int(largest(surface.comm, values.itemsize))}")
        kinds: dict[str, Any] = {"f": float, "S": values.dtype}
        arrays[data_path(name)] = values.astype(kinds.get(values.dtype.kind, np.int64))
    return arrays


def _node_of_input_row(surface: Surface, slots: Array | None = None) -> Array:
    """After resampling, the nearest node."""
    origin = surface.origin
    slots = surface.origin.slots if slots is None else slots
    if surface.source:
        return _node_of_input_row(surface.source[0], surface.mesh.layout.fetch(slots, surface.source[1].nearest))
    return np.where(
        origin.target < 0, -1, origin.rows.fetch(origin.rows.place(surface.ids, slots), origin.target.clip(0))
    )


def share_of(comm: Comm, dataset: Any) -> Array:
    return np.asarray(dataset[len(dataset) * comm.rank // comm.size : len(dataset) * (comm.rank + 1) // comm.size])


def read_surface(comm: Comm, path: Path) -> Surface:
    """The nodes of a saved run, none dropped, so that its fields fit them."""
    with together(comm), open_versioned(path) as file:
        parts = {name: share_of(comm, file[name]) for name in ("points", "normals", "triangles") if name in file}
    return wrap(*build(comm, parts["points"], parts["normals"], parts.get("triangles"), False, trusted=True))


def has_points(domain: Domain, path: Path, within: float) -> bool:
    """Whether the file holds these nodes, in this order, to `within` a share of their spacing."""
    if read_attributes(domain, path)["nodes"] != domain.size:
        return False
    (points,) = read_nodal(domain, path, ["points"])
    return largest(domain.comm, abs(points - domain.points)) <= within * domain.spacing


def require_same_side(surface: Surface, normals: Array, path: Path) -> None:
    """The `normals` of a file may be fitted otherwise than the surface's, but must point the same way."""
    if 20 * count(surface.comm, dots(normals, surface.normals) < 0) > surface.size:
        raise InputError(f"the surface has changed: its normals point the other way than those in {path}")
