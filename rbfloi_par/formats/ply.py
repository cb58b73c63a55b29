"""PLY, as text or binary. Libraries lose faces of mixed sizes, and take many times the file's size in memory."""

import re
from dataclasses import dataclass

import numpy as np

from .._compiled import kernel
from .._errors import InputError
from .._types import Array
from .cells import fans, runs
from .contents import Contents, cut_short
from .text import Lines, decode, numbers_in, plain_numbers

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}


@dataclass
class _Property:
    name: str
    kind: np.dtype
    counter: np.dtype | None  # of a list


@kernel
def _walk(units: Array, start: int, lines: Array, count: int, widths: Array, is_big: bool) -> tuple[Array, int]:
    """Where each property of each record begins, and where the last ends: −1 if that is beyond the `units`.

    `widths` has each property's counter, zero if it is no list, and its item. `lines`, if any, has each record's start.
    """
    places = np.empty((len(widths), count), np.int64)
    at = start
    for record in range(count):
        at = lines[record] if len(lines) else at
        for p in range(len(widths)):
            places[p, record], length = at, 0.0 if widths[p, 0] else 1.0
            if at + widths[p, 0] > len(units):
                return places, -1
            for byte in range(widths[p, 0]):
                length = 256 * length + units[at + (byte if is_big else widths[p, 0] - 1 - byte)]
            if not 0 <= length * widths[p, 1] <= len(units) - at - widths[p, 0]:
                return places, -1
            at += widths[p, 0] + int(length) * widths[p, 1]
    return places, at


class _Body:
    """The file's bytes, or for text its numbers."""

    def __init__(self, units: Array, order: str) -> None:
        self.units = units
        self.order = order
        self.at = 0
        self.lines = np.empty(0, np.int64)  # where the records still to come begin, if they hold more than is declared

    def _width(self, kind: np.dtype | None) -> int:
        return 0 if kind is None else kind.itemsize if self.order else 1

    def _take(self, places: Array, kind: np.dtype) -> Array:
        if not self.order:  # single precision would round coordinates that the text gives in full
            values = self.units[places]
            return values.astype(np.int64) if kind.kind != "f" and (values == np.round(values)).all() else values
        length = max(len(self.units) - kind.itemsize + 1, 0)
        return np.ndarray(length, kind.newbyteorder(">" if self.order == ">" else "<"), self.units, strides=1)[places]

    def element(self, name: str, count: int, properties: list[_Property]) -> tuple[dict[str, Array], list[Array]]:
        """The plain properties; and of a list of vertices, the items and each list's length."""
        if not properties:
            return {}, []
        widths = np.array([[self._width(p.counter), self._width(p.kind)] for p in properties])
        if count * np.where(widths[:, 0], widths[:, 0], widths[:, 1]).sum() > len(self.units) - self.at:
            raise cut_short(f"{count} of {name}")
        places, self.at = _walk(self.units, self.at, self.lines, count, widths, self.order == ">")
        self.lines = self.lines[count:]
        if self.at < 0:
            raise cut_short(f"{count} of {name}")
        plain = {}
        lists = list[Array]()
        for p, starts, (skip, width) in zip(properties, places, widths, strict=True):
            if p.counter is None:
                plain[p.name] = self._take(starts, p.kind)
            elif p.kind.kind != "f" and (not lists or p.name.lower().startswith("vertex")):
                sizes = self._take(starts, p.counter).astype(np.int64)
                items = (starts + skip).repeat(sizes) + width * runs(0 * sizes, sizes)
                lists = [self._take(items, p.kind).astype(np.int64), sizes]
        return plain, lists


def _elements(header: str) -> list[tuple[str, int, list[_Property]]]:
    elements: list[tuple[str, int, list[_Property]]] = []
    for keyword, *words in filter(None, map(str.split, header.splitlines())):
        if keyword.lower() == "element":
            elements.append((words[0].lower(), int(words[1]), []))
        elif keyword.lower() == "property":
            is_list = words[0].lower() == "list"
            kinds = [np.dtype(_TYPES.get(word.lower(), word.lower())) for word in words[is_list : 1 + 2 * is_list]]
            elements[-1][2].append(
                _Property(" ".join(words[1 + 2 * is_list :]), kinds[-1], kinds[0] if is_list else None)
            )
    return elements


def read_ply(data: bytes) -> Contents:
    form = re.search(rb"(?i)[\r\n]\s*format\s+binary_(little|big)_endian", data[:8192])
    order = {b"little": "<", b"big": ">"}[form[1].lower()] if form else ""
    data = data if order else plain_numbers(decode(data)).encode()
    if (end := re.search(rb"(?im)^\s*end_header[ \t]*\r?\n", data)) is None:
        raise InputError("its PLY header has no end: it is cut short")
    body = _Body(np.frombuffer(data, np.uint8, offset=end.end()) if order else numbers_in(data[end.end() :]), order)
    elements = _elements(data[: end.start()].decode(errors="replace"))
    found = {name: body.element(name, count, properties) for name, count, properties in elements}
    if not order and body.at < len(body.units):
        body.at = 0
        body.lines = Lines(data[end.end() :].decode()).starts[:-1]
        if len(body.lines) != sum(count for _, count, properties in elements if properties):
            raise InputError("it holds more numbers than its header declares: it is damaged")
        found = {name: body.element(name, count, properties) for name, count, properties in elements}
    values = found.get("vertex", ({}, []))[0]
    spelt = {name.lower(): name for name in values}

    def triple(*prefixes: str) -> Array | None:
        prefix = next((p for p in prefixes if all(p + axis in spelt for axis in "xyz")), None)
        return None if prefix is None else np.stack([values.pop(spelt[prefix + axis]) for axis in "xyz"], axis=1)

    if (points := triple("")) is None:
        raise InputError("it holds no points")
    contents = Contents(points, triple("n", "normal_"), data=values)
    plain, faces = found.get("face", ({}, []))
    strips = found.get("tristrips", ({}, []))[1]
    if faces and len(faces[1]):
        contents.triangles, source = fans(*faces)
        contents.cell_data = {name: column[source] for name, column in plain.items()}
    elif strips:
        contents.triangles = _from_strips(np.insert(strips[0], np.cumsum(strips[1]), -1))
    return contents


def _from_strips(nodes: Array) -> Array:
    """−1 ends a strip. Every other triangle of a strip is wound backwards."""
    places = np.arange(len(nodes))
    is_odd = (places - np.maximum.accumulate(np.where(nodes < 0, places + 1, 0)))[:-2] % 2 == 1
    triangles = np.lib.stride_tricks.sliding_window_view(nodes, 3)
    return np.asarray(np.where(is_odd[:, None], triangles[:, ::-1], triangles)[(triangles >= 0).all(axis=1)])
