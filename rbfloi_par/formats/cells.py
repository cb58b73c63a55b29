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
    "hexahedron": [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}
# The corners between which each further node of a quadratic solid lies.
MIDDLES = {
    "tetra": "01 12 02 03 13 23",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
    "wedge": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "pyramid": "01 12 23 03 04 14 24 34 0123",
}
CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_QUADRATIC = ("tetra10", "hexahedron20", "hexahedron27", "wedge15", "wedge18", "pyramid13", "pyramid14")
_BY_WIDTH = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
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
    if solids := [block for block in blocks if shape_of(block[0]) in _SIDES]:
        blocks = _outside(contents.points, solids)
        contents.notes.append("it holds solid elements: took their outer faces")
    if blocks:
        parts = [
            (nodes[:, _SPLITS[kind]].reshape(-1, 3), numbers.repeat(len(_SPLITS[kind])))
            for kind, nodes, numbers in blocks
        ]
        contents.triangles, source = map(np.concatenate, zip(*parts, strict=True))
        contents.cell_data = {name: values[source] for name, values in cell_data.items()}
    return contents


def shape_of(kind: str) -> str:
    return kind.rstrip("0123456789")


def _known(kind: str, nodes: Array, numbers: Array) -> Block:
    """Cells of an order that is not split keep their corners."""
    nodes = nodes.astype(np.int64)
    shape = shape_of(kind)
    if shape == "polygon":
        triangles, source = fans(nodes.ravel(), np.full(len(nodes), nodes.shape[1]))
        return "triangle", triangles, numbers[source]
    if kind in _SPLITS or kind in _QUADRATIC:
        return kind, nodes, numbers
    if shape in CORNERS:
        return shape, nodes[:, : CORNERS[shape]], numbers
    raise InputError(f"it has cells of the kind {kind!r}, which are not read; save its surface as triangles")


def _sides(kind: str, width: int) -> list[list[int]]:
    """Each side's corners, then the middles of its edges and its centre, as far as the solid has them."""
    shape = shape_of(kind)
    middles = enumerate(MIDDLES[shape].split()[: width - CORNERS[shape]], CORNERS[shape])
    between = {frozenset(map(int, corners)): node for node, corners in middles}
    sides = []
    for side in _SIDES[shape]:
        parts = [*map(frozenset, zip(side, side[1:] + side[:1], strict=True)), frozenset(side)]
        sides.append([*side, *(between[part] for part in parts if part in between)])
    return sides


def _outside(points: Array, solids: list[Block]) -> list[Block]:
    """The sides that one solid alone has. Corners tell solids and sides apart, whatever their order or kind."""
    faces: list[Block] = []
    keys = []
    for kind in dict.fromkeys(block[0] for block in solids):
        nodes, numbers = (np.concatenate([block[part] for block in solids if block[0] == kind]) for part in (1, 2))  # type: ignore[misc]
        corners = nodes[:, : CORNERS[shape_of(kind)]]
        if corners.min() < 0 or nodes.max() >= len(points):
            raise InputError(f"a cell refers to a point that is not among the {len(points)}")
        once = np.sort(np.unique(np.sort(corners, axis=1), axis=0, return_index=True)[1])
        nodes = nodes[once]
        centres = points[corners[once]].mean(axis=1)
        for side, plain in zip(_sides(kind, nodes.shape[1]), _SIDES[shape_of(kind)], strict=True):
            faces.append((_BY_WIDTH[len(side)], _facing_away(points, nodes[:, side], centres), numbers[once]))
            keys.append(np.pad(np.sort(nodes[:, plain], axis=1), ((0, 0), (0, 4 - len(plain))), constant_values=-1))
    _, which, uses = np.unique(np.concatenate(keys), axis=0, return_inverse=True, return_counts=True)
    is_outer = np.split(uses[which.ravel()] == 1, np.cumsum([len(key) for key in keys])[:-1])
    return [(kind, nodes[keep], numbers[keep]) for (kind, nodes, numbers), keep in zip(faces, is_outer, strict=True)]


def _facing_away(points: Array, sides: Array, centres: Array) -> Array:
    """Programs do not agree on which way a solid is wound."""
    a, b, c = points[sides[:, :3]].swapaxes(0, 1)
    faces_in = np.einsum("ij,ij->i", np.cross(b - a, c - a), a - centres) < 0
    corners = 3 if sides.shape[1] in (3, 6) else 4
    reversed_order = np.r_[0, corners - 1 : 0 : -1, 2 * corners - 1 : corners - 1 : -1, 2 * corners]
    return np.where(faces_in[:, None], sides[:, reversed_order[: sides.shape[1]]], sides)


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
