"""XDMF 2 and 3, one grid or a series in time. meshio reads neither a series of moving grids nor bare points."""

import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.results import open_hdf5
from .cells import Block, with_cells
from .contents import Contents, chosen_frame, cut_short
from .text import decode, numbers_in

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
    "quadrilateral_9": (35, "quad9", 9),
    "triangle_6": (36, "triangle6", 6),
    "quadrilateral_8": (37, "quad8", 8),
    "tetrahedron_10": (38, "tetra10", 10),
}


def read_xdmf(data: bytes, folder: Path, frame: int | None) -> Contents:
    root = ET.fromstring(re.sub(r"\A\s*<\?xml.*?>", "", decode(data)))
    for element in root.iter():
        element.tag, element.attrib = element.tag.lower(), {key.lower(): text for key, text in element.items()}
    grids = [grid for grid in root.iter("grid") if grid.get("gridtype", "uniform").lower() == "uniform"]
    timed = [(float(time.get("value", 0)), grid) for grid in grids if (time := grid.find("time")) is not None]
    moves = len({ET.tostring(shape).strip() for _, grid in timed for shape in grid.findall("geometry")}) > 1
    times = sorted({time for time, _ in timed})
    if timed:  # on a surface that stays still, the last values
        now = times[chosen_frame(times, -1 if frame is None and not moves else frame)]
        grids = [grid for time, grid in timed if time == now]
    if len(shapes := [grid for grid in grids if grid.find("geometry") is not None]) > 1 and not timed:
        raise InputError(f"it holds {len(shapes)} grids, and no time that tells them apart; save one")

    def part(name: str) -> ET.Element:
        """A grid that includes its mesh has it from the first."""
        if (found := next((found for grid in (*grids, root) for found in grid.iter(name)), None)) is None:
            raise InputError(f"it has no {name}")
        return found

    geometry, topology = part("geometry"), part("topology")
    axes = [_array(item, root, folder) for item in geometry.findall("dataitem")]
    layout = geometry.get("geometrytype", geometry.get("type", "xyz")).lower()
    points = np.column_stack([axis.ravel() for axis in axes]).reshape(-1, len(layout.replace("_", "")))
    contents = Contents(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), times=times)
    cell_data: dict[str, Array] = {}
    for attribute in (found for grid in grids for found in grid.findall("attribute")):
        target = {"node": contents.data, "cell": cell_data}.get(attribute.get("center", "node").lower(), {})
        target[attribute.get("name", "values")] = _array(attribute[0], root, folder)
    kind = topology.get("topologytype", topology.get("type", "")).lower()
    if kind == "polyvertex":
        return contents
    return with_cells(contents, _blocks(kind, _array(topology[0], root, folder), topology), cell_data)


def _array(item: ET.Element, root: ET.Element, folder: Path) -> Array:
    text, form = (item.text or "").strip(), item.get("format", "xml").lower()
    if "reference" in item.attrib:
        names = re.findall(r"""@name=["'](.*?)["']""", text + item.attrib["reference"], re.IGNORECASE)
        named = [other for other in root.iter("dataitem") if other.get("name") in names[-1:] and other is not item]
        if not named:
            raise InputError(f"its reference {text!r} is not understood")
        return _array(named[0], root, folder)
    if len(item):
        raise InputError("it has hyperslabs or functions, which are not read")
    shape, kind = (
        [int(size) for size in item.attrib["dimensions"].split()],
        item.get("numbertype", item.get("datatype", "float")),
    )
    letter = {"float": "f", "int": "i", "char": "i"}.get(kind.lower(), "u")
    name, _, inner = text.partition(":")
    if form != "xml" and not (folder / name).is_file():
        raise InputError(f"its data is in {folder / name}, which is missing")
    if form == "hdf":
        with open_hdf5(folder / name) as file:
            values = file[inner.rstrip("/")][()]
    elif form == "binary":
        order = ">" if item.get("endian", "").lower() == "big" else "<"
        values = np.fromfile(
            folder / name, f"{order}{letter}{item.get('precision', 4)}", offset=int(item.get("seek", 0))
        )
    else:
        values = numbers_in(text.encode()).astype(float if letter == "f" else np.int64)
    if values.size < np.prod(shape):
        raise cut_short(f"an array of shape {shape}")
    return np.asarray(values.ravel()[: np.prod(shape)].reshape(shape))


def _blocks(kind: str, nodes: Array, topology: ET.Element) -> list[Block]:
    nodes = nodes.astype(np.int64)
    if kind != "mixed":
        if kind not in _KINDS:
            raise InputError(f"its topology {kind!r} is not read")
        cells = nodes.reshape(-1, _KINDS[kind][2] or int(topology.get("nodesperelement", nodes.shape[-1])))
        return [(_KINDS[kind][1], cells - int(topology.get("baseoffset", 0)), np.arange(len(cells)))]
    by_code, flat, at = {code: rest for code, *rest in _KINDS.values()}, nodes.ravel(), 0
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    for number in range(len(flat)):  # each cell's place follows from the one before
        if at == len(flat):
            break
        name, size = by_code[flat[at]]
        at, size = (at + 1, size) if size else (at + 2, flat[at + 1])
        found.setdefault((str(name), int(size)), []).append((at, number))  # type: ignore[call-overload,arg-type]
        at += size  # type: ignore[operator]
    return [(name, flat[np.array(c)[:, :1] + np.arange(size)], np.array(c)[:, 1]) for (name, size), c in found.items()]
