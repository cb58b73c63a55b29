"""Gmsh's meshes of versions 2, 4.0 and 4.1, as text or binary.

meshio drops the node tags of a view, and fails on a file in which only some entities have a physical group.
"""

import re
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._types import Array
from .cells import CORNERS, MIDDLES, Block, shape_of, with_cells
from .contents import Contents, cut_short
from .text import Lines, decode, numbers_in, plain_numbers

# For each shape, Gmsh's numbers for its types, and their nodes.
_SHAPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28},
    "quad": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 40: 16, 41: 20, 37: 25, 38: 36, 47: 49},
    "tetra": {4: 4, 11: 10, 137: 16, 29: 20, 32: 22, 33: 28, 30: 35, 31: 56, 71: 84},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 93: 125, 94: 216},
    "wedge": {6: 6, 18: 15, 13: 18, 111: 24, 90: 40, 91: 75, 106: 126},
    "pyramid": {7: 5, 19: 13, 14: 14, 125: 21, 118: 30, 119: 55, 120: 91},
}
_TYPES = {code: (shape, size) for shape, types in _SHAPES.items() for code, size in types.items()}
# As `cells.MIDDLES`, in Gmsh's order.
_MIDDLES = {
    "tetra": "01 12 02 03 23 13",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    "wedge": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}
_QUADRATIC = (9, 16, 10, 11, 17, 12, 18, 13, 19, 14)


@dataclass
class _Elements:
    """Of one type. `groups` has each one's physical group and entity."""

    code: int
    tags: Array
    nodes: Array
    groups: Array


class _Stream:
    """A section's numbers. `order` is the byte order, or empty for text, and `size` the type of a count."""

    def __init__(self, body: bytes, order: str, size: str) -> None:
        self.units = np.frombuffer(body, np.uint8) if order else numbers_in(body)
        self.order = order
        self.size = size
        self.at = 0

    def rows(self, count: int, *parts: tuple[str, int]) -> list[Array]:
        """Of records with so many numbers of each type: a table for each part."""
        kinds = [np.dtype(self.order + kind) for kind, _ in parts]
        widths = [width * (kind.itemsize if self.order else 1) for kind, (_, width) in zip(kinds, parts, strict=True)]
        if not 0 <= count * sum(widths) <= len(self.units) - self.at:
            raise cut_short(f"{count} items")
        table = self.units[self.at : self.at + count * sum(widths)].reshape(count, sum(widths))
        self.at += table.size
        found = []
        for kind, columns in zip(kinds, np.split(table, np.cumsum(widths)[:-1], axis=1), strict=True):
            values = np.ascontiguousarray(columns).view(kind) if self.order and columns.shape[1] else columns
            found.append(values.astype(float if kind.kind == "f" else np.int64))
        return found

    def take(self, kind: str, count: int) -> list[int]:
        return self.rows(count, (kind, 1))[0].ravel().tolist()


def _sections(data: bytes) -> list[tuple[str, bytes]]:
    sections = []
    at = 0
    while start := re.compile(rb"\$(\w+)[ \t\r]*\n").search(data, at):
        name = start[1].decode()
        if (end := re.compile(rb"\$End" + start[1] + rb"\b", re.IGNORECASE).search(data, start.end())) is None:
            raise InputError(f"it has no closing $End{name}: it is cut short")
        sections.append((name.lower(), data[start.end() : end.start()]))
        at = end.end()
    return sections


def read_gmsh(data: bytes) -> Contents:
    is_binary = re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:200]) is not None
    sections = _sections(data if is_binary else plain_numbers(decode(data)).encode() + b"\n")
    named = dict(sections)
    header, _, one = named["meshformat"].lstrip().partition(b"\n")
    version = float(header.split()[0])
    if not 2 <= version < 3 and version not in (4.0, 4.1):
        raise InputError(f"it is a Gmsh file of version {version:g}, which is not read: save it as version 2.2 or 4.1")
    order = ("<" if one.startswith(b"\1") else ">") if is_binary else ""
    size = f"u{int(header.split()[2])}"
    if "parametricnodes" in named:
        raise InputError("its nodes are parametric, which is read only in version 4; save it without that option")
    if "nodes" not in named:
        raise InputError("it holds no points")
    if version < 3:
        count, _, body = named["nodes"].lstrip().partition(b"\n")
        tags, points = _Stream(body, order, size).rows(int(count), ("i4", 1), ("f8", 3))
        elements = _elements_2(named.get("elements", b"0\n"), order)
    else:
        tags, points = _nodes_4(_Stream(named["nodes"], order, size), version)
        groups = _physical_groups(_Stream(named["entities"], order, size), version) if "entities" in named else {}
        elements = _elements_4(_Stream(named["elements"], order, size), version, groups) if "elements" in named else []
    return _contents(tags.ravel(), points, elements, sections, order)


def _contents(
    tags: Array, points: Array, elements: list[_Elements], sections: list[tuple[str, bytes]], order: str
) -> Contents:
    contents = Contents(points)
    ends = np.cumsum([len(part.tags) for part in elements], dtype=int)
    blocks = [_block(part, tags, end) for part, end in zip(elements, ends, strict=True)]
    cell_tags = np.concatenate([np.empty(0, np.int64), *(part.tags for part in elements)])
    groups = np.concatenate([np.empty((0, 2), np.int64), *(part.groups for part in elements)])
    cell_data = {"physical": groups[:, 0], "geometrical": groups[:, 1]}
    for section, body in sections:
        if section in ("nodedata", "elementdata"):
            arrays, known = (contents.data, tags) if section == "nodedata" else (cell_data, cell_tags)
            name, where, values = _view(body, order)
            if name not in arrays or arrays[name].shape[1:] != values.shape[1:] or arrays[name].dtype.kind != "f":
                arrays[name] = np.full((len(known), values.shape[1]), np.nan)
            rows, is_known = _rows_of(known, where)
            arrays[name][rows[is_known]] = values[is_known]  # a later time replaces it, and a partition adds to it
    return with_cells(contents, blocks, cell_data)


def _rows_of(tags: Array, wanted: Array) -> tuple[Array, Array]:
    """And whether each wanted tag is there."""
    order = np.argsort(tags, kind="stable")
    rows = order[np.searchsorted(tags[order], wanted).clip(0, len(tags) - 1)]
    return rows, tags[rows] == wanted


def _block(part: _Elements, tags: Array, end: int) -> Block:
    shape, size = _TYPES[part.code]
    rows, is_known = _rows_of(tags, part.nodes)
    if not is_known.all():
        raise InputError(f"an element refers to node {part.nodes[~is_known][0]}, which it does not list")
    kind = f"{shape}{size}" if part.code in _QUADRATIC else shape
    if kind != shape_of(kind) and shape in _MIDDLES:
        middles = [_MIDDLES[shape].split().index(corners) for corners in MIDDLES[shape].split()]
        rows = rows[:, np.r_[: CORNERS[shape], np.add(middles, CORNERS[shape])][:size]]
    return kind, rows, np.arange(end - len(rows), end)


def _node_count(code: int) -> int:
    if code not in _TYPES:
        raise InputError(f"it has elements of Gmsh's type {code}, which are not read; save it with a lower order")
    return _TYPES[code][1]


def _from_table_2(code: int, table: Array) -> _Elements:
    """Each row has a tag, any number of groups, and the nodes."""
    size = _node_count(code)
    groups = np.pad(table[:, 1:-size], ((0, 0), (0, 2)))[:, :2]
    return _Elements(code, table[:, 0], table[:, -size:], groups)


def _elements_2(section: bytes, order: str) -> list[_Elements]:
    claim, _, body = section.lstrip().partition(b"\n")
    if order:
        return _binary_elements_2(np.frombuffer(body, f"{order}i4", len(body) // 4), int(claim))
    lines = Lines(body.decode())
    if int(claim) > len(lines) or (lines.sizes < 4).any():
        raise cut_short(f"{int(claim)} elements")
    starts = lines.starts[:-1]
    values = lines.values.astype(np.int64)
    kinds = np.c_[values[starts + 1], values[starts + 2], lines.sizes]
    found = []
    for code, groups, width in np.unique(kinds, axis=0).tolist():
        if width != 3 + groups + _node_count(code):
            raise InputError("an element lacks nodes, so the file may be cut short")
        chosen = starts[(kinds == [code, groups, width]).all(axis=1)]
        found.append(_from_table_2(code, values[chosen[:, None] + np.r_[0, 3:width]]))
    return found


def _binary_elements_2(words: Array, left: int) -> list[_Elements]:
    """Gmsh gives each element a header of its own, so runs of equal headers are read together."""
    found = []
    while left > 0:
        code, count, groups = words[:3].tolist() if len(words) > 3 else (1, 0, 0)
        width = 1 + groups + _node_count(code)
        stride = 3 + count * width
        if count < 1 or stride > len(words):
            raise cut_short(f"{left} more elements")
        runs = words[: min(len(words) // stride, 1 + 2**16 // stride) * stride].reshape(-1, stride)
        runs = runs[np.logical_and.accumulate((runs[:, :3] == words[:3]).all(axis=1))]
        found.append(_from_table_2(code, runs[:, 3:].reshape(-1, width).astype(np.int64)))
        words = words[runs.size :]
        left -= count * len(runs)
    return found


def _block_header(stream: _Stream, version: float) -> tuple[int, int, int, int]:
    """The entity's dimension and tag, a number that depends on the section, and the count of items."""
    first, second, third = stream.take("i4", 3)
    dimension, entity = (first, second) if version > 4 else (second, first)
    return dimension, entity, third, stream.take(stream.size, 1)[0]


def _nodes_4(stream: _Stream, version: float) -> tuple[Array, Array]:
    tags = [np.empty((0, 1), np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(stream.take(stream.size, 4 if version > 4 else 2)[0]):
        dimension, _, is_parametric, count = _block_header(stream, version)
        place = "f8", 3 + dimension * is_parametric
        if version > 4:
            numbers, places = *stream.rows(count, (stream.size, 1)), *stream.rows(count, place)
        else:
            numbers, places = stream.rows(count, ("i4", 1), place)
        tags.append(numbers)
        points.append(places[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _physical_groups(stream: _Stream, version: float) -> dict[tuple[int, int], int]:
    """The first group of each entity, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(stream.take(stream.size, 4)):
        for _ in range(count):
            entity = stream.take("i4", 1)[0]
            stream.take("f8", 3 if dimension == 0 and version > 4 else 6)
            groups[dimension, entity] = [*stream.take("i4", stream.take(stream.size, 1)[0]), 0][0]
            if dimension:
                stream.take("i4", stream.take(stream.size, 1)[0])
    return groups


def _elements_4(stream: _Stream, version: float, groups: dict[tuple[int, int], int]) -> list[_Elements]:
    found = []
    for _ in range(stream.take(stream.size, 4 if version > 4 else 2)[0]):
        dimension, entity, code, count = _block_header(stream, version)
        table = stream.rows(count, (stream.size if version > 4 else "i4", 1 + _node_count(code)))[0]
        marks = np.tile([groups.get((dimension, entity), 0), entity], (count, 1))
        found.append(_Elements(code, table[:, 0], table[:, 1:], marks))
    return found


def _view(body: bytes, order: str) -> tuple[str, Array, Array]:
    """Its name, its tags and their values. Three lists come first: of text, of real and of whole numbers."""
    lists = []
    for _ in range(3):
        count, _, body = body.lstrip().partition(b"\n")
        *items, body = body.split(b"\n", int(count))
        lists.append([item.decode(errors="replace").strip().strip('"') for item in items])
    tags, values = _Stream(body, order, "").rows(int(lists[2][2]), ("i4", 1), ("f8", int(lists[2][1])))
    return [*lists[0], "values"][0], tags.ravel(), values
