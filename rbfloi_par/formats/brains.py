"""GIFTI and FreeSurfer's files, through nibabel."""

import io
import re
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import Contents, cut_short
from .extras import optional
from .placement import TKRAS, Placement, freesurfer_placement
from .text import Lines, decode, numbers_in, plain_numbers

SURFACE_MARKS = (b"\xff\xff\xfe", b"\xff\xff\xfd")
VALUES_MARK = b"\xff\xff\xff"
MEASURES = ("thickness", "curv", "sulc", "area")  # that FreeSurfer keeps beside each hemisphere's surfaces


def _nibabel() -> Any:
    return optional("nibabel", "a GIFTI or FreeSurfer file")


def read_gifti(data: bytes, folder: Path, rows: int = 0) -> Contents:
    """One that holds values alone has no points. If it lists the nodes that have them, the other `rows` get NaN."""
    nibabel = _nibabel()
    xml = re.sub(r"\A\s*<\?xml.*?>", "", plain_numbers(decode(data)))
    text = io.BytesIO(xml.encode())
    text.name = str(folder / "surface.gii")  # nibabel looks for external data beside it
    parser = nibabel.gifti.parse_gifti_fast.GiftiImageParser(mmap=False)
    for name in re.findall(r'ExternalFileName="([^"&]+)"', xml):
        if not (folder / name).is_file():
            raise InputError(f"its data is in {folder / name}, which is missing")
    parser.parse(fptr=text)
    contents = Contents(np.empty((0, 3)))
    nodes = None
    for number, array in enumerate(parser.img.darrays):
        intent = nibabel.nifti1.intent_codes.label[array.intent]
        if intent == "pointset":
            contents.points, contents.placement = array.data, _gifti_placement(array)
        elif intent == "triangle":
            contents.triangles = array.data
        elif intent == "node index":
            nodes = array.data.ravel()
        else:
            name = Path(array.meta.get("Name") or intent).name
            contents.data[f"{name}_{number}" if name in contents.data else name] = array.data
    if nodes is not None:
        rows = len(contents.points) or rows or nodes.max() + 1
        contents.data = {name: _at_nodes(values, nodes, rows) for name, values in contents.data.items()}
    return contents


def _gifti_placement(array: Any) -> Placement:
    """Place nibabel's array of points by the spaces that it names, or by FreeSurfer's account of its volume."""
    system, told = array.coordsys, array.meta
    source, target = (_nibabel().nifti1.xform_codes.label[code] for code in (system.dataspace, system.xformspace))
    # Programs that move the points into a named space may leave FreeSurfer's account in the file.
    if source == "unknown" and "VolGeomC_R" in told:
        centre = np.array([told[f"VolGeomC_{way}"] for way in "RAS"], float)
        axes = np.array([[told.get(f"VolGeom{axis}_{way}", "nan") for axis in "XYZ"] for way in "RAS"], float)
        return freesurfer_placement(centre, axes if np.isfinite(axes).all() else None)
    matrix = np.reshape(system.xform, (4, 4)).astype(float)
    if source == "unknown" and target == "talairach" and not np.allclose(matrix, np.eye(4)):
        return Placement("mm", TKRAS)  # as older versions of FreeSurfer write a subject's surface
    is_applied = target == "scanner" != source or source == "unknown" != target
    return Placement("mm", "RAS", matrix if is_applied else np.eye(4))


def _at_nodes(values: Array, nodes: Array, rows: int) -> Array:
    if len(values) != len(nodes) or nodes.min() < 0 or nodes.max() >= rows:
        raise InputError(f"its node indices, {nodes.min()} to {nodes.max()}, do not fit a surface of {rows} points")
    is_whole = len(np.unique(nodes)) == rows
    table = (
        np.zeros((rows, *values.shape[1:]), values.dtype) if is_whole else np.full((rows, *values.shape[1:]), np.nan)
    )
    table[nodes] = values
    return table


def read_freesurfer(path: Path) -> Contents:
    reader = _nibabel().freesurfer
    with open(path, "rb") as file:
        head = file.read(15)
    if head.startswith(VALUES_MARK) and path.stat().st_size == 15 + 4 * int.from_bytes(head[3:7], "big"):
        return Contents(np.empty((0, 3)), data={"values": reader.read_morph_data(path)})
    if head.startswith(VALUES_MARK) and head[11:15] == b"\0\0\0\1":
        raise cut_short(f"{int.from_bytes(head[3:7], 'big')} values")
    with warnings.catch_warnings(), np.errstate(over="raise"):
        warnings.simplefilter("ignore")
        points, triangles = reader.read_geometry(path)
    return Contents(points, None, triangles, placement=_placement_in_footer(path, 12 * (len(points) + len(triangles))))


def _placement_in_footer(path: Path, size: int) -> Placement:
    """Read what follows the `size` bytes of points and faces. nibabel gives up on the tag for scanner coordinates."""
    with open(path, "rb") as file:
        file.readline()
        file.readline()
        file.seek(8 + size, io.SEEK_CUR)
        footer = file.read(8192)
    if footer.startswith(struct.pack(">2i", 2, 1)):  # useRealRAS
        return Placement("mm", "RAS")
    vectors = dict(re.findall(rb"(?m)^([xyzc])ras\s*=(.*)$", footer))
    if not re.search(rb"valid\s*=\s*1", footer) or len(vectors) < 4:
        return Placement("mm", TKRAS)
    x, y, z, centre = (numbers_in(vectors[name]) for name in (b"x", b"y", b"z", b"c"))
    return freesurfer_placement(centre, np.column_stack([x, y, z]))


def read_annotation(path: Path) -> Array:
    return np.asarray(_nibabel().freesurfer.read_annot(path)[0])


def read_freesurfer_text(data: bytes) -> Contents:
    """A comment, two counts, and then vertices and faces that each end in a flag."""
    lines = Lines(re.sub(r"#.*", "", decode(data)))
    vertices, faces = lines.table(0, 1, 2, "header")[0].astype(int)
    if 1 + vertices + faces > len(lines):
        raise cut_short(f"{vertices} vertices and {faces} faces")
    points, triangles = lines.table(1, vertices, 3, "vertex"), lines.table(1 + vertices, faces, 3, "face")
    return Contents(points, None, triangles, placement=Placement("mm", TKRAS))
