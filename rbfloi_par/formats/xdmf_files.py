"""XDMF 2 and 3: one grid, blocks of one, or a series in time. meshio reads neither moving grids nor bare points."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._compiled import kernel
from .._errors import InputError
from .._types import Array
from .cells import Block, with_cells
from .contents import Contents, chosen_frame, cut_short, joined
from .xdmf_items import DEEPEST, Document

# Each kind's code in a mixed list, its name in `cells`, and its nodes; 0 where a list gives their number.
_KINDS = {
    "polyvertex": (1, "vertex", 0),
    "polyline": (2, "line", 0),
    "polygon": (3, "polygon", 0),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quad", 4),
    "tetrahedron": (6, "tetra", 4),
    "pyramid": (7, "pyramid", 5),
    "wedge": (8, "wedge", 6),
    "hexahedron": (9, "hexahedron", 8),
    "edge_3": (34, "line3", 3),
    "quadrilateral_9": (35, "quad9", 9),
    "triangle_6": (36, "triangle6", 6),
    "quadrilateral_8": (37, "quad8", 8),
    "tetrahedron_10": (38, "tetra10", 10),
    "pyramid_13": (39, "pyramid13", 13),
    "wedge_15": (40, "wedge15", 15),
    "wedge_18": (41, "wedge18", 18),
    "hexahedron_20": (48, "hexahedron20", 20),
    "hexahedron_27": (50, "hexahedron27", 27),
}
_SHORT = {"tri_6": "triangle_6", "quad_8": "quadrilateral_8", "quad_9": "quadrilateral_9", "tet_10": "tetrahedron_10"}
_SHORT |= {"hex_20": "hexahedron_20", "hex_27": "hexahedron_27"}


@dataclass
class _Grid:
    time: float | None
    geometry: ET.Element | None
    topology: ET.Element | None
    attributes: list[ET.Element]


def read_xdmf(data: bytes, folder: Path, frame: int | None) -> Contents:
    document = Document(data, folder)
    everything = [grid for domain in document.root.iter("domain") for grid in _grids(document, domain, None, DEEPEST)]
    times = sorted({grid.time for grid in everything if grid.time is not None})
    shapes = [{_identity(grid.geometry) for grid in everything if grid.time == time} for time in times]
    moves = len({frozenset(shape - {b""}) for shape in shapes if shape - {b""}}) > 1
    now = times[chosen_frame(times, -1 if frame is None and not moves else frame)] if times else None
    grids = [grid for grid in everything if grid.time == now]
    meshes = [grid for grid in grids if grid.geometry is not None]
    meshes = meshes or [grid for grid in everything if grid.geometry is not None][:1]
    if not meshes:
        raise InputError("it has no geometry")
    blocks: dict[bytes, list[_Grid]] = {}
    for grid in [*meshes, *(grid for grid in grids if grid.geometry is None)]:
        blocks.setdefault(_identity(grid.geometry) or next(iter(blocks)), []).append(grid)
    contents = joined([_block(document, block) for block in blocks.values()])
    contents.times = times
    return contents


def _grids(document: Document, parent: ET.Element, time: float | None, depth: int) -> Iterator[_Grid]:
    """A grid has its own time, or one from its collection's list, or its collection's."""
    if not depth:
        raise InputError("its grids include one another")
    members = document.children(parent, "grid")
    listed = _times(document, parent, len(members))
    for number, grid in enumerate(members):
        own = _times(document, grid, 1)
        now = own[0] if len(own) == 1 else listed[number] if len(listed) > max(number, 1) else time
        if document.children(grid, "grid"):
            yield from _grids(document, grid, now, depth - 1)
        else:
            geometry, topology = (next(iter(document.children(grid, tag)), None) for tag in ("geometry", "topology"))
            yield _Grid(now, geometry, topology, document.children(grid, "attribute"))


def _times(document: Document, grid: ET.Element, members: int) -> list[float]:
    for time in document.children(grid, "time"):
        if "value" in time.attrib:
            return [float(time.attrib["value"])]
        values = document.arrays(time)[0].ravel().astype(float)
        if time.get("timetype", time.get("type", "")).lower() == "hyperslab":  # a start, a stride and a count
            values = values[0] + values[1] * np.arange(min(values[2], members + 1))
        return values.tolist()
    return []


def _identity(element: ET.Element | None) -> bytes:
    """The same for two parts that name the same data."""
    return b"" if element is None else b"".join(ET.tostring(element).split())


def _block(document: Document, grids: list[_Grid]) -> Contents:
    """Of grids on the same points. The first has the cells; others may tag edges or faces of their own."""
    geometry = grids[0].geometry
    topology = grids[0].topology
    assert geometry is not None
    if topology is None:
        raise InputError("it has no topology")
    layout = geometry.get("geometrytype", geometry.get("type", "xyz")).lower()
    if layout not in ("xyz", "xy", "x_y_z", "x_y"):
        raise InputError(f"its geometry {layout.upper()} is that of a regular grid, which is not read")
    points = np.column_stack([axis.ravel() for axis in document.arrays(geometry)])
    points = points.reshape(-1, len(layout.replace("_", "")))
    contents = Contents(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
    for grid in grids:
        blocks = _cells(document, topology if grid.topology is None else grid.topology)
        cells = sum(len(block[1]) for block in blocks)
        cell_data: dict[str, Array] = {}
        for attribute in grid.attributes:
            name = attribute.get("name", "values")
            centre = attribute.get("center", "node").lower()
            values = _attribute(document, attribute, len(points) if centre == "node" else cells)
            if values is None or centre not in ("node", "cell"):
                contents.notes.append(f"left out {name!r}, which has no value for each point or each cell")
            else:
                (contents.data if centre == "node" else cell_data)[name] = values
        if grid is grids[0]:
            with_cells(contents, blocks, cell_data)
        elif cell_data:
            _add_tags(contents, with_cells(Contents(contents.points), blocks, cell_data), list(cell_data))
    return contents


def _add_tags(contents: Contents, tagged: Contents, names: list[str]) -> None:
    """A face that has no tag gets 0, or NaN."""
    if contents.triangles is None or tagged.triangles is None:
        contents.notes += [f"left out {name!r}, which does not belong to faces" for name in names]
        return
    both = np.sort(np.vstack([contents.triangles, tagged.triangles]), axis=1)
    ours, theirs = np.split(np.unique(both, axis=0, return_inverse=True)[1].ravel(), [len(contents.triangles)])
    for name, values in tagged.cell_data.items():
        table = np.full((len(both), *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype)
        table[theirs] = values
        contents.cell_data[name] = table[ours]


def _attribute(document: Document, attribute: ET.Element, rows: int) -> Array | None:
    """None if it does not have so many rows. Some programs add an axis for the time."""
    arrays = document.arrays(attribute)
    if len(arrays) != 1:  # the coefficients of a finite element function
        return None
    shape = [size for size in arrays[0].shape if size != 1]
    is_flat = len(shape) == 1 and attribute.get("attributetype", "").lower() == "vector"
    fits = shape[:1] == [rows] or (is_flat and shape == [3 * rows])
    return arrays[0].reshape(rows, *(shape[1:] or [-1])) if fits else None


def _cells(document: Document, topology: ET.Element) -> list[Block]:
    kind = topology.get("topologytype", topology.get("type", "")).lower()
    kind = _SHORT.get(kind, kind)
    if kind == "polyvertex":
        return []
    if kind not in (*_KINDS, "mixed"):
        raise InputError(f"its topology {kind!r} is not read")
    nodes = document.arrays(topology)[0].astype(np.int64)
    if kind == "mixed":
        return _mixed(nodes.ravel())
    cells = nodes.reshape(-1, _KINDS[kind][2] or int(topology.get("nodesperelement", nodes.shape[-1])))
    return [(_KINDS[kind][1], cells - int(topology.get("baseoffset", 0)), np.arange(len(cells)))]


def _mixed(flat: Array) -> list[Block]:
    names = {code: name for code, name, _ in _KINDS.values()}
    sizes = np.full(max(names) + 1, -1)
    sizes[list(names)] = [size for _, _, size in _KINDS.values()]
    cells, end = _walk(flat, sizes)
    if end < len(flat):
        raise InputError(f"it has cells of XDMF's type {flat[end]}, which are not read")
    if end > len(flat):
        raise cut_short("a last cell")
    blocks = []
    for code, size in np.unique(cells[:, :2], axis=0).tolist():
        numbers = np.flatnonzero((cells[:, :2] == [code, size]).all(axis=1))
        blocks.append((names[code], flat[cells[numbers, 2:] + np.arange(size)], numbers))
    return blocks


@kernel
def _walk(flat: Array, sizes: Array) -> tuple[Array, int]:
    """Each cell's code, size and first node's place; and where the walk ended."""
    cells = np.empty((len(flat) // 2 + 1, 3), np.int64)
    count = 0
    at = 0
    while at + 1 < len(flat) and 0 <= flat[at] < len(sizes) and sizes[flat[at]] >= 0:
        is_listed = sizes[flat[at]] == 0
        cells[count, 0] = flat[at]
        cells[count, 1] = max(flat[at + 1], 0) if is_listed else sizes[flat[at]]
        cells[count, 2] = at + 1 + is_listed
        at = cells[count, 2] + cells[count, 1]
        count += 1
    return cells[:count], at
