"""STL through trimesh, with the checks it leaves out; and OFF and OBJ."""

import io
import re
import struct

import numpy as np

from .._errors import InputError
from .._types import Array
from .cells import fans, runs
from .contents import Contents, cut_short
from .text import Lines, NotText, decode, plain_numbers


def is_binary_stl(head: bytes, size: int) -> bool:
    return len(head) >= 84 and size == 84 + 50 * struct.unpack_from("<I", head, 80)[0]


def _stl_text(data: bytes) -> str | None:
    """Return the text of an ASCII STL file in lower case, or None for any other content."""
    try:
        text = plain_numbers(decode(data)).lower()
    except NotText:
        return None
    return text if re.match(r"\s*solid.*\n\s*facet", text) else None


def read_stl(data: bytes) -> Contents:
    from trimesh.exchange.stl import load_stl_ascii, load_stl_binary

    if is_binary_stl(data, len(data)):
        mesh = load_stl_binary(io.BytesIO(data))
    elif text := _stl_text(data):
        if "endsolid" not in text[text.rfind("facet") :]:
            raise InputError("it has no closing 'endsolid': it is cut short")
        mesh = load_stl_ascii(io.BytesIO(text.encode()))
    elif len(data) >= 84:
        raise InputError(
            f"its header claims {struct.unpack_from('<I', data, 80)[0]} triangles, which does not fit its "
            f"{len(data)} bytes: it is cut short or damaged"
        )
    else:
        raise InputError("it is cut short within the STL header")
    solids = [solid["vertices"] for solid in mesh.get("geometry", {"": mesh}).values()]
    points = np.concatenate([np.empty((0, 3)), *solids])
    return Contents(points, None, np.arange(len(points)).reshape(-1, 3))


def read_off(data: bytes) -> Contents:
    text = re.sub(r"#.*", "", plain_numbers(decode(data)))
    keyword = re.match(r"(?i)\s*([A-Z]*)OFF", text)
    if keyword is None or not re.match(r"\s*\d+[ \t]+\d+", text[keyword.end() : keyword.end() + 200]):
        raise InputError("its OFF header lacks the counts of vertices and faces")
    lines, has_normals, has_colours = Lines(text[keyword.end() :]), *(mark in keyword[1].upper() for mark in "NC")
    vertices, faces = map(int, lines.table(0, 1, 2, "header")[0])
    starts = lines.starts[1 + vertices : 1 + vertices + faces]
    if vertices + faces >= len(lines) or (lines.values[starts] >= lines.sizes[1 + vertices :][:faces]).any():
        raise cut_short(f"{vertices} vertices and {faces} faces")
    has_colours = has_colours and bool((lines.sizes[1 : 1 + vertices] >= 6 + 3 * has_normals).all())
    table = lines.table(1, vertices, 3 * (1 + has_normals + has_colours), "vertex")
    contents = Contents(table[:, :3], table[:, 3:6] if has_normals else None)
    if has_colours:
        contents.data["colours"] = table[:, -3:]
    if faces:
        sizes = lines.values[starts].astype(np.int64)
        contents.triangles = fans(lines.values[runs(starts + 1, sizes)], sizes)[0]
    return contents


def read_obj(data: bytes) -> Contents:
    """Read here because trimesh drops trailing vertices and accepts short lines, and meshio rejects textures."""
    text = re.sub(r"#.*", "", plain_numbers(decode(data))).replace("\\\n", " ")

    def statements(keyword: str) -> list[str]:
        return re.findall(rf"^[ \t]*{keyword}(?:[ \t]+|$)(.*)", text, re.MULTILINE)

    lines, listed_lines = Lines("\n".join(line or "0" for line in statements("v"))), Lines("\n".join(statements("vn")))
    listed = listed_lines.table(0, len(listed_lines), 3, "normal")
    points = lines.table(0, len(lines), 3, "vertex")
    faces = statements("f")
    values = {"colours": lines.table(0, len(lines), 6, "vertex")[:, 3:]} if lines.sizes.min(initial=6) >= 6 else {}
    if not faces:
        return Contents(points, listed if len(listed) == len(points) else None, data=values)
    sizes = np.fromiter(map(len, map(str.split, faces)), np.int64)
    corners = " ".join(faces)

    def rows(numbers: list[str], keyword: str) -> Array:
        """Indices count from 1, or back from the last such statement before the face."""
        index = np.array(numbers, np.int64)
        if (index >= 0).all():
            return index - 1
        order = np.array(re.findall(rf"^[ \t]*({keyword}|f)[ \t]", text, re.MULTILINE)) == keyword
        return np.where(index < 0, index + np.cumsum(order)[~order].repeat(sizes), index - 1)

    vertices = rows(re.sub(r"/\S*", "", corners).split(), "v")
    normals = None
    references = re.findall(r"/[^/\s]*/(-?\d+)", corners)
    if len(references) == len(vertices) and len(listed) and vertices.min() >= 0 and vertices.max() < len(points):
        at_corners = listed[rows(references, "vn")]
        normals = np.zeros_like(points)
        normals[vertices] = at_corners
        if not np.allclose(normals[vertices], at_corners, atol=1e-3):
            normals = None  # they belong to faces, not to vertices
    return Contents(points, normals, fans(vertices, sizes)[0], data=values)
