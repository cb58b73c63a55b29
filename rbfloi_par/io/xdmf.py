"""The XDMF file that lets ParaView open a run as a time series."""

import functools
import xml.etree.ElementTree as ET
from pathlib import Path

from .results import SURFACE, frame_path

_HEAD = b'<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0">\n<Domain>\n'
_SERIES = b'<Grid Name="run" GridType="Collection" CollectionType="Temporal">\n%s</Grid>\n</Domain>\n</Xdmf>\n'


def time_series(nodes: int, triangles: int, fields: list[str], times: list[float]) -> bytes:
    return _HEAD + _SERIES % b"".join(_frame(nodes, triangles, tuple(fields), *frame) for frame in enumerate(times))


@functools.lru_cache(maxsize=20_000)  # the whole file is written again with every frame
def _frame(nodes: int, triangles: int, fields: tuple[str, ...], number: int, t: float) -> bytes:
    grid = ET.Element("Grid", Name="surface", GridType="Uniform")
    ET.SubElement(grid, "Time", Value=repr(float(t)))
    if triangles:
        topology = ET.SubElement(grid, "Topology", TopologyType="Triangle", NumberOfElements=str(triangles))
        _data(topology, f"{SURFACE}:/triangles", f"{triangles} 3", "Int")
    else:
        topology = ET.SubElement(grid, "Topology", TopologyType="Polyvertex", NumberOfElements=str(nodes))
        topology.set("NodesPerElement", "1")
        _data(topology, f"{SURFACE}:/vertex_cells", f"{nodes} 1", "Int")
    _data(ET.SubElement(grid, "Geometry", GeometryType="XYZ"), f"{SURFACE}:/points", f"{nodes} 3", "Float")
    sources = {name: (f"{frame_path(Path(), number)}:/fields/{name}", "Float") for name in fields}
    for name, (source, kind) in ({"degree": (f"{SURFACE}:/degree", "Int")} | sources).items():
        attribute = ET.SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        _data(attribute, source, str(nodes), kind)
    ET.indent(grid)
    return ET.tostring(grid, encoding="unicode").encode() + b"\n"


def _data(parent: ET.Element, source: str, dimensions: str, kind: str) -> None:
    ET.SubElement(parent, "DataItem", Format="HDF", Dimensions=dimensions, NumberType=kind, Precision="8").text = source
