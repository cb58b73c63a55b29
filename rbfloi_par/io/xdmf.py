"""The XDMF file that lets ParaView open a run as a time series."""

import os
import xml.etree.ElementTree as ET
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from .ownership import MARK
from .results import INTERIOR, SURFACE, data_name, frame_path, nodes_name
from .slices import write_whole

_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}
_HEAD = f"""<?xml version="1.0" encoding="utf-8"?>
<!-- {MARK} -->
<Xdmf Version="2.0">
<Domain>
<Grid Name="run" GridType="Collection" CollectionType="Temporal">
""".encode()
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"


class Outline(NamedTuple):
    """A frame's counts, and the path and width of each array of data. If it `moves`, those are in its own file, and
    otherwise in the file of its `generation` of nodes. `inside` counts an interior's nodes and tetrahedra."""

    nodes: int
    triangles: int
    data: tuple[tuple[str, int], ...] = ()
    moves: bool = False
    generation: int = 0
    inside: tuple[int, int] = (0, 0)


Entry = tuple[int, float, Outline]  # a frame's number and time


class TimeSeries:
    """The file at `path`, for `fields` with so many components each. An interior has tetrahedra for triangles."""

    def __init__(self, path: Path, fields: dict[str, int], is_interior: bool = False) -> None:
        self.path = path
        self.fields = fields
        self.is_interior = is_interior

    def write(self, frames: Iterable[Entry]) -> None:
        write_whole(self.path, _HEAD + b"".join(self._grid(*frame) for frame in frames) + _TAIL)

    def append(self, frame: Entry) -> bool:
        """Add a frame in place. Returns False, with nothing written, if the file is not as we left it."""
        if not self.path.is_file():
            return False
        with open(self.path, "r+b", buffering=0) as file:
            end = file.seek(max(file.seek(0, os.SEEK_END) - len(_TAIL), 0))
            if file.read() != _TAIL:
                return False
            added = self._grid(*frame) + _TAIL
            try:
                is_whole = os.pwrite(file.fileno(), added, end) == len(added)
            except OSError:
                is_whole = False
            if not is_whole:  # the disk is full, and putting the old end back needs no new space
                file.truncate(end + len(_TAIL))
                os.pwrite(file.fileno(), _TAIL, end)
            return is_whole

    def _grid(self, number: int, t: float, outline: Outline) -> bytes:
        grid = ET.Element("Grid", Name="interior" if self.is_interior else "surface", GridType="Uniform")
        own = frame_path(Path(), number)
        nodes, cells = outline.inside if self.is_interior else outline[:2]
        shape = own if outline.moves else nodes_name(INTERIOR if self.is_interior else SURFACE, outline.generation)
        ET.SubElement(grid, "Time", Value=repr(float(t)))
        if cells:
            cell, name, corners = ("Tetrahedron", "tetrahedra", 4) if self.is_interior else ("Triangle", "triangles", 3)
            topology = ET.SubElement(grid, "Topology", TopologyType=cell, NumberOfElements=str(cells))
            _data(topology, f"{shape}:/{name}", f"{cells} {corners}", "Int")
        else:
            topology = ET.SubElement(grid, "Topology", TopologyType="Polyvertex", NumberOfElements=str(nodes))
            topology.set("NodesPerElement", "1")
            _data(topology, f"{shape}:/vertex_cells", f"{nodes} 1", "Int")
        _data(ET.SubElement(grid, "Geometry", GeometryType="XYZ"), f"{shape}:/points", f"{nodes} 3", "Float")
        sources = {name: (f"{own}:/fields/{name}", "Float", width) for name, width in self.fields.items()}
        for path, width in () if self.is_interior else outline.data:
            if width in _KINDS:
                sources[free_name(data_name(path), sources)] = f"{shape}:/{path}", "Float", width
        for name, (source, kind, width) in ({degree_name(sources): (f"{shape}:/degree", "Int", 1)} | sources).items():
            attribute = ET.SubElement(grid, "Attribute", Name=name, AttributeType=_KINDS[width], Center="Node")
            _data(attribute, source, f"{nodes} {width}" if width > 1 else str(nodes), kind)
        ET.indent(grid)
        return ET.tostring(grid, encoding="unicode").encode() + b"\n"


def free_name(name: str, taken: Collection[str], prefix: str = "data_") -> str:
    """What an array of data is called beside fields and other arrays: its own name, with a prefix if that is taken."""
    while name in taken:
        name = prefix + name
    return name


def degree_name(taken: Collection[str]) -> str:
    """What the stencils' degrees are called beside these arrays."""
    return free_name("degree", taken, "stencil_")


def _data(parent: ET.Element, source: str, dimensions: str, kind: str) -> None:
    source += "" if source[-1].isascii() else "/"  # VTK takes such a last letter for white space, and cuts it off
    ET.SubElement(parent, "DataItem", Format="HDF", Dimensions=dimensions, NumberType=kind, Precision="8").text = source
