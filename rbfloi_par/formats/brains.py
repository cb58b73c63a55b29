"""GIFTI and FreeSurfer's files, through nibabel."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import Contents, cut_short
from .text import Lines, decode

SURFACE_MARKS, VALUES_MARK = (b"\xff\xff\xfe", b"\xff\xff\xfd"), b"\xff\xff\xff"
MEASURES = ("thickness", "curv", "sulc", "area")  # that FreeSurfer keeps beside each hemisphere's surfaces


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise InputError("GIFTI and FreeSurfer files need the nibabel package: pip install nibabel") from None
    return nibabel


def read_gifti(data: bytes) -> Contents:
    """One that holds values alone has no points."""
    nibabel, text = _nibabel(), re.sub(r"\A\s*<\?xml.*?>", "", decode(data))
    contents = Contents(np.empty((0, 3)))
    for number, array in enumerate(nibabel.GiftiImage.from_bytes(text.encode()).darrays):
        intent = nibabel.nifti1.intent_codes.label[array.intent]
        if intent == "pointset":
            contents.points = array.data
        elif intent == "triangle":
            contents.triangles = array.data
        else:
            name = Path(array.meta.get("Name") or intent).name
            contents.data[f"{name}_{number}" if name in contents.data else name] = array.data
    return contents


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
    return Contents(points, None, triangles)


def read_annotation(path: Path) -> Array:
    return np.asarray(_nibabel().freesurfer.read_annot(path)[0])


def read_freesurfer_text(data: bytes) -> Contents:
    """A comment, two counts, and then vertices and faces that each end in a flag."""
    lines = Lines(re.sub(r"#.*", "", decode(data)))
    vertices, faces = lines.table(0, 1, 2, "header")[0].astype(int)
    if 1 + vertices + faces > len(lines):
        raise cut_short(f"{vertices} vertices and {faces} faces")
    return Contents(lines.table(1, vertices, 3, "vertex"), None, lines.table(1 + vertices, faces, 3, "face"))
