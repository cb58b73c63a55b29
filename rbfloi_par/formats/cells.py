"""Triangles from polygons, curved elements and solids."""

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import Contents

# Nodes are numbered as in VTK and meshio: the corners, then the middles of the edges.
_SPLITS = {
    "triangle": [(0, 1, 2)],
    "quad": [(0, 1, 2), (0, 2, 3)],
    "triangle6": [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    "quad8": [(7, 0, 4), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 6), (4, 6, 7)],
    "quad9": [(0, 4, 8), (4, 1, 8), (1, 5, 8), (5, 2, 8), (2, 6, 8), (6, 3, 8), (3, 7, 8), (7, 0, 8)],
}
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)],
    "tetra10": [(0, 2, 1, 6, 5, 4), (0, 1, 3, 4, 8, 7), (1, 2, 3, 5, 9, 8), (0, 3, 2, 7, 9, 6)],
    "hexahedron": [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}
_BY_WIDTH = {3: "triangle", 4: "quad", 6: "triangle6"}
Block = tuple[str, Array, Array]  # a kind of cell, the nodes of each, and their numbers in the file


def fans(vertices: Array, sizes: Array) -> tuple[Array, Array]:
    """Triangles for polygons that are listed one after another, and the polygon that each is from."""
    if (sizes < 3).any():
        raise InputError("a face has fewer than three vertices, so the file may be cut short")
    source = np.arange(len(sizes)).repeat(sizes - 2)
    if len(source) == len(sizes):
        return vertices.reshape(-1, 3), source
    first = (np.cumsum(sizes) - sizes)[source]
    turn = np.arange(len(first)) - (np.cumsum(sizes - 2) - (sizes - 2))[source]
    return vertices[np.stack([first, first + turn + 1, first + turn + 2], axis=1)], source


def runs(starts: Array, sizes: Array) -> Array:
    """The indices start, start + 1, … of each run, one run after another."""
    return np.asarray((starts - np.cumsum(sizes) + sizes).repeat(sizes) + np.arange(sizes.sum()))


def with_cells(contents: Contents, blocks: list[Block], cell_data: dict[str, Array]) -> Contents:
    """Solids give their outside, and any faces beside them are then left out. Vertices and lines give nothing."""
    blocks = [_known(*block) for block in blocks if len(block[1]) and not block[0].startswith(("vertex", "line"))]
    if solids := [block for block in blocks if block[0] in _SIDES]:
        blocks = _outside(solids)
        contents.notes.append("it holds solid elements: took their outer faces")
    if blocks:
        parts = [
            (nodes[:, _SPLITS[kind]].reshape(-1, 3), numbers.repeat(len(_SPLITS[kind])))
            for kind, nodes, numbers in blocks
        ]
        contents.triangles, source = map(np.concatenate, zip(*parts, strict=True))
        contents.cell_data = {name: values[source] for name, values in cell_data.items()}
    return contents


def _known(kind: str, nodes: Array, numbers: Array) -> Block:
    """Cells of an order that is not split keep their corners."""
    if kind.startswith("polygon"):
        triangles, source = fans(nodes.ravel(), np.full(len(nodes), nodes.shape[1]))
        return "triangle", triangles, numbers[source]
    for name in (kind, kind.rstrip("0123456789")):
        if name in _SPLITS or name in _SIDES:
            return name, nodes.astype(np.int64), numbers
    raise InputError(f"it has cells of the kind {kind!r}, which are not read; save its surface as triangles")


def _outside(solids: list[Block]) -> list[Block]:
    outer = []
    for width, name in _BY_WIDTH.items():
        sides = [
            (nodes[:, side], numbers) for kind, nodes, numbers in solids for side in _SIDES[kind] if len(side) == width
        ]
        if sides:
            faces, numbers = map(np.concatenate, zip(*sides, strict=True))
            _, first, uses = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
            outer.append((name, faces[first[uses == 1]], numbers[first[uses == 1]]))
    return outer


def kind_of_rows(rows: Array) -> tuple[str, slice, bool]:
    """For a table of cells that does not say what they are: their kind, the columns that hold nodes, and whether the
    last column is a tag."""
    width = rows.shape[1]
    if width > 3 and (rows[:, 0] == width - 1).all():
        kind, columns, _ = kind_of_rows(rows[:, 1:])
        return kind, slice(1, 1 + columns.stop), False
    if width > 3 and len(np.unique(rows[:, -1])) < 0.2 * len(np.unique(rows[:, 0])) and not _is_padded(rows):
        return kind_of_rows(rows[:, :-1])[0], slice(0, width - 1), True
    kind = "polygon"
    if width == 4 and not _is_padded(rows):  # two solids share three nodes, and two quadrilaterals never do
        triples = np.sort(rows[:, _SIDES["tetra"]].reshape(-1, 3), axis=1)
        kind = "tetra" if len(np.unique(triples, axis=0)) < 0.97 * len(triples) else "quad"
    elif width in (6, 10) and not np.isin(rows[:, width // 4 + 2 :], rows[:, : width // 4 + 2]).any():
        kind = "triangle6" if width == 6 else "tetra10"
    return kind, slice(0, width), False


def _is_padded(rows: Array) -> bool:
    """A shorter face repeats a corner, or ends in a negative number."""
    return bool((rows[:, -1] < 0).any() or np.mean((rows[:, -1:] == rows[:, :-1]).any(axis=1)) > 0.1)
