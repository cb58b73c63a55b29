"""Gmsh's meshes, through meshio."""

import contextlib
import io
import re
import tempfile

import numpy as np

from .._errors import InputError
from .cells import with_cells
from .contents import Contents, cut_short
from .text import decode

_SECTIONS = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "Periodic", "NodeData", "ElementData")


def read_gmsh(data: bytes) -> Contents:
    import meshio

    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:200]):
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", decode(data))
        for name in _SECTIONS:
            text = re.sub(rf"(?im)^\$(end)?{name}$", lambda found, name=name: f"${'End' * bool(found[1])}{name}", text)  # type: ignore[misc]
        data = re.sub(r"\n\n+", "\n", text).strip().encode() + b"\n"
    for name in _SECTIONS:
        if data.count(f"${name}\n".encode()) > data.count(f"$End{name}".encode()):
            raise InputError(f"it has no closing $End{name}: it is cut short")
    for claim in re.findall(rb"\$(?:Nodes|Elements)\n(?:\d+ )?(\d+)", data):
        if int(claim) > len(data):
            raise cut_short(f"{int(claim)} items")
    with tempfile.NamedTemporaryFile() as file, contextlib.redirect_stderr(io.StringIO()):
        file.write(data)
        file.flush()
        mesh = meshio.gmsh.read(file.name)
    ends = np.cumsum([len(block) for block in mesh.cells])
    blocks = [(b.type, b.data, np.arange(end - len(b), end)) for b, end in zip(mesh.cells, ends, strict=True)]
    tags = {name.removeprefix("gmsh:"): np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    values = {name: array for name, array in mesh.point_data.items() if not name.startswith("gmsh:")}
    return with_cells(Contents(mesh.points, data=values), blocks, {n: a for n, a in tags.items() if len(a) == ends[-1]})
