"""XDMF's XML: includes, references, and the arrays that a DataItem stands for."""

import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.versioned import open_hdf5
from .contents import cut_short
from .text import decode, numbers_in

DEEPEST = 20  # references to references


class Document:
    """Tags and the names of attributes are in lower case."""

    def __init__(self, data: bytes, folder: Path) -> None:
        self.folder = folder
        self.root = _parsed(data)

    def children(self, parent: ET.Element, tag: str) -> list[ET.Element]:
        """With includes and references replaced by what they point to."""
        return [found for child in parent for found in self._resolved(child, DEEPEST) if found.tag == tag]

    def _resolved(self, element: ET.Element, depth: int) -> list[ET.Element]:
        root = self.root
        if element.tag == "include":
            path = re.sub(r"^\s*xpointer\((.*)\)\s*$", r"\1", element.get("xpointer", ""), flags=re.DOTALL)
            root = _parsed(self._file(name).read_bytes()) if (name := element.get("href")) else root
        elif reference := element.get("reference"):
            path = (element.text or "") if reference.upper() == "XML" else reference
        else:
            return [element]
        found = _selected(root, path.strip())
        found = [other for other in found if other is not element]
        if not found or not depth:
            raise InputError(f"its reference {path.strip()!r} leads nowhere, or is of a kind that is not read")
        # A path may fit several parts of a kind, as in a series, and then stands for the first.
        firsts = {other.tag: other for other in reversed(found)}
        found = [other for other in found if other.tag in ("grid", "attribute") or other is firsts[other.tag]]
        return [last for other in found for last in self._resolved(other, depth - 1)]

    def _file(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            raise InputError(f"its data is in {self.folder / name}, which is missing")
        return self.folder / name

    def arrays(self, parent: ET.Element) -> list[Array]:
        return [self._array(item) for item in self.children(parent, "dataitem")]

    def _array(self, item: ET.Element) -> Array:
        kind = item.get("itemtype", item.get("type", "uniform")).lower()
        if kind == "hyperslab":
            selection, whole = self.arrays(item)
            starts, strides, counts = selection.astype(int).reshape(3, -1)
            values = whole[tuple(map(slice, starts, starts + strides * counts, strides))]
        elif len(item):
            raise InputError(f"it has an array of the kind {kind!r}, which is not read")
        else:
            values = self._stored(item)
        shape = [int(size) for size in item.get("dimensions", "").split()] or values.shape
        if values.size < np.prod(shape):
            raise cut_short(f"an array of shape {shape}")
        return np.asarray(values.ravel()[: np.prod(shape)].reshape(shape))

    def _stored(self, item: ET.Element) -> Array:
        text = (item.text or "").strip()
        form = item.get("format", "xml").lower()
        kind = item.get("numbertype", item.get("datatype", "float")).lower()
        letter = {"float": "f", "int": "i", "char": "i"}.get(kind, "u")
        if form == "xml":
            return numbers_in(text.encode()).astype(float if letter == "f" else np.int64)
        if form == "binary":
            order = ">" if item.get("endian", "").lower() == "big" else "<"
            size = 1 if "char" in kind else item.get("precision", 4)
            return np.fromfile(self._file(text), f"{order}{letter}{size}", offset=int(item.get("seek", 0)))
        name, _, inner = text.rpartition(":")
        with open_hdf5(self._file(name)) as file:
            if inner.rstrip("/") not in file:
                raise InputError(f"{name} has no array {inner}")
            return np.asarray(file[inner.rstrip("/")][()])


def _parsed(data: bytes) -> ET.Element:
    """Under a parent of its own, from which absolute paths start."""
    root = ET.Element("document")
    root.append(ET.fromstring(re.sub(r"\A\s*<\?xml.*?>", "", decode(data))))
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = {key.lower(): text for key, text in element.items()}
    return root


def _selected(root: ET.Element, path: str) -> list[ET.Element]:
    """ElementTree's XPath, and the choice `*[self::a or self::b]`, which meshio and FEniCS write."""
    if not path:
        return list(root)
    path = "".join(part if part[:1] in "'\"" else part.lower() for part in re.split(r"""('.*?'|".*?")""", path))
    if choice := re.fullmatch(r"(.*/)\*\[(\s*self::.*)\]", path):
        return [found for tag in re.findall(r"self::(\w+)", choice[2]) for found in _selected(root, choice[1] + tag)]
    try:
        return root.findall(f".{path}" if path.startswith("/") else f".//{path}")
    except SyntaxError:
        return []
