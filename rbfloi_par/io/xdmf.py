"""The XDMF file that lets ParaView open a run as a time series."""

import functools
import xml.etree.ElementTree as ET
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from .results import INTERIOR, SURFACE, data_name, frame_path

_HEAD = b'<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0">\n<Domain>\n'
_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}
_SERIES = b'<Grid Name="run" GridType="Collection" CollectionType="Temporal">\n%s</Grid>\n</Domain>\n</Xdmf>\n'


class Outline(NamedTuple):
    """A frame's counts, and the path and width of each array of data. If it `moves`, those are in its own file."""

    nodes: int
    triangles: int
    data: tuple[tuple[str, int], ...] = ()
    moves: bool = False


def time_series(
    outlines: list[Outline], fields: dict[str, int], times: list[float], is_interior: bool = False
) -> bytes:
    """`fields` has the number of components of each. An interior has tetrahedra in place of triangles."""
    frames = (_frame(outlines[number], tuple(fields.items()), number, t, is_interior) for number, t in enumerate(times))
    return _HEAD + _SERIES % b"".join(frames)


@functools.lru_cache(maxsize=20_000)  # the whole file is written again with every frame
def _frame(outline: Outline, fields: tuple[tuple[str, int], ...], number: int, t: float, is_interior: bool) -> bytes:
    grid = ET.Element("Grid", Name="interior" if is_interior else "surface", GridType="Uniform")
    own = frame_path(Path(), number)
    nodes = outline.nodes
    shape = INTERIOR if is_interior else own if outline.moves else SURFACE
    ET.SubElement(grid, "Time", Value=repr(float(t)))
    if outline.triangles:
        cell, dataset, corners = ("Tetrahedron", "tetrahedra", 4) if is_interior else ("Triangle", "triangles", 3)
        topology = ET.SubElement(grid, "Topology", TopologyType=cell, NumberOfElements=str(outline.triangles))
        _data(topology, f"{shape}:/{dataset}", f"{outline.triangles} {corners}", "Int")
    else:
        topology = ET.SubElement(grid, "Topology", TopologyType="Polyvertex", NumberOfElements=str(nodes))
        topology.set("NodesPerElement", "1")
        _data(topology, f"{shape}:/vertex_cells", f"{nodes} 1", "Int")
    _data(ET.SubElement(grid, "Geometry", GeometryType="XYZ"), f"{shape}:/points", f"{nodes} 3", "Float")
    sources = {data_name(path): (f"{shape}:/{path}", "Float", width) for path, width in outline.data if width in _KINDS}
    sources |= {name: (f"{own}:/fields/{name}", "Float", width) for name, width in fields}
    for name, (source, kind, width) in ({degree_name(sources): (f"{shape}:/degree", "Int", 1)} | sources).items():
        attribute = ET.SubElement(grid, "Attribute", Name=name, AttributeType=_KINDS[width], Center="Node")
        _data(attribute, source, f"{nodes} {width}" if width > 1 else str(nodes), kind)
    ET.indent(grid)
    return ET.tostring(grid, encoding="unicode").encode() + b"\n"


def degree_name(fields: Collection[str]) -> str:
    """What the stencils' degrees are called beside these fields."""
    name = "degree"
    while name in fields:
        name = f"stencil_{name}"
    return name


def _data(parent: ET.Element, source: str, dimensions: str, kind: str) -> None:
    source += "" if source[-1].isascii() else "/"  # VTK takes such a last letter for white space, and cuts it off
    ET.SubElement(parent, "DataItem", Format="HDF", Dimensions=dimensions, NumberType=kind, Precision="8").text = source
