"""PLY, STL and OFF through trimesh, with the checks it leaves out; and OBJ."""

import io
import re
import struct
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import Contents, fan_triangles
from .text import decode, leading_triples


def _cut_short(claim: str) -> InputError:
    return InputError(f"its header claims {claim}, more than the file holds: it is cut short or damaged")


def _triangles(faces: Any) -> Array | None:
    if faces is None or len(faces) == 0:
        return None
    faces = np.asarray(faces, np.int64)
    return fan_triangles(faces.ravel(), np.full(len(faces), faces.shape[1]))


def read_ply(data: bytes) -> Contents:
    from trimesh.exchange.ply import load_ply

    is_text = bool(re.search(r"^format\s+ascii", decode(data[:1000], partial=True), re.MULTILINE))
    if is_text:
        data = re.sub(r"\n\s*\n", "\n", decode(data)).strip().encode() + b"\n"
    end = re.search(rb"^end_header[ \t]*\r?\n", data, re.MULTILINE)
    if end is None:
        raise InputError("its PLY header has no end: it is cut short")
    header, body = data[: end.end()].decode("ascii", "replace"), data[end.end() :]
    counts = {name: int(count) for name, count in re.findall(r"^element\s+(\S+)\s+(\d+)", header, re.MULTILINE)}
    if sum(counts.values()) > (body.count(b"\n") if is_text else len(body) // 3):
        raise _cut_short(", ".join(f"{count} of {name}" for name, count in counts.items()))
    if is_text and counts.get("face") and list(counts)[-1] == "face":
        last = body.rsplit(b"\n", 2)[-2].split()
        if len(last) <= int(last[0]):
            raise _cut_short(f"{counts['face']} faces")
    # Comments may be in any code page, and trimesh would look for the textures they name.
    header = re.sub(r"^(comment|obj_info).*\n", "", header, flags=re.MULTILINE)
    if is_text:  # single precision would round coordinates that the text gives in full
        header = re.sub(r"^property\s+float(32)?\s", "property double ", header, flags=re.MULTILINE)
    mesh = load_ply(io.BytesIO(header.encode() + body), fix_texture=False, skip_materials=True)
    if "vertices" not in mesh:
        raise InputError("it holds no points")
    return Contents(mesh["vertices"], mesh.get("vertex_normals"), _triangles(mesh.get("faces")))


def is_binary_stl(head: bytes, size: int) -> bool:
    return len(head) >= 84 and size == 84 + 50 * struct.unpack_from("<I", head, 80)[0]


def read_stl(data: bytes) -> Contents:
    from trimesh.exchange.stl import load_stl_ascii, load_stl_binary

    if is_binary_stl(data, len(data)):
        mesh = load_stl_binary(io.BytesIO(data))
    elif re.match(r"\s*solid.*\n\s*facet", decode(data[:2000], partial=True), re.IGNORECASE):
        text = decode(data).lower()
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
    from trimesh.exchange.off import load_off

    text = re.sub(r"^\s*[A-Z]*OFF", "", re.sub(r"#.*", "", decode(data)))
    lines = list(filter(str.strip, text.split("\n")))
    if not lines or not re.match(r"\s*\d+\s+\d+", lines[0]):
        raise InputError("its OFF header lacks the counts of vertices and faces")
    vertices, faces = map(int, lines[0].split()[:2])
    last = lines[-1].split()
    if vertices + faces >= len(lines) or (faces and len(last) <= int(last[0])):
        raise _cut_short(f"{vertices} vertices and {faces} faces")
    if not faces:
        return Contents(leading_triples(lines[1 : vertices + 1], "vertex"))
    mesh = load_off(io.StringIO("\n".join(["OFF", *lines])))
    return Contents(mesh["vertices"], None, _triangles(mesh["faces"]))


def read_obj(data: bytes) -> Contents:
    """Read here because trimesh drops trailing vertices and accepts short lines, and meshio rejects textures."""
    text = re.sub(r"#.*", "", decode(data)).replace("\\\n", " ")

    def statements(keyword: str) -> list[str]:
        return re.findall(rf"^[ \t]*{keyword}(?:[ \t]+|$)(.*)", text, re.MULTILINE)

    points, listed = leading_triples(statements("v"), "vertex"), leading_triples(statements("vn"), "normal")
    faces = statements("f")
    if not faces:
        return Contents(points, listed if len(listed) == len(points) else None)
    sizes, corners = np.fromiter(map(len, map(str.split, faces)), np.int64), " ".join(faces)

    def rows(numbers: list[str], keyword: str) -> Array:
        """Indices count from 1, or back from the last such statement before the face."""
        index = np.array(numbers, np.int64)
        if (index >= 0).all():
            return index - 1
        order = np.array(re.findall(rf"^[ \t]*({keyword}|f)[ \t]", text, re.MULTILINE)) == keyword
        return np.where(index < 0, index + np.cumsum(order)[~order].repeat(sizes), index - 1)

    vertices, normals = rows(re.sub(r"/\S*", "", corners).split(), "v"), None
    references = re.findall(r"/[^/\s]*/(-?\d+)", corners)
    if len(references) == len(vertices) and len(listed) and vertices.min() >= 0 and vertices.max() < len(points):
        at_corners = listed[rows(references, "vn")]
        normals = np.zeros_like(points)
        normals[vertices] = at_corners
        if not np.allclose(normals[vertices], at_corners, atol=1e-3):
            normals = None  # they belong to faces, not to vertices
    return Contents(points, normals, fan_triangles(vertices, sizes))
