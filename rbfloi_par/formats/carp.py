"""The elements and fibres that openCARP keeps beside a .pts file."""

import re

import numpy as np

from .._errors import InputError
from .cells import with_cells
from .contents import Contents, cut_short
from .text import Lines, decode

# Each kind's nodes, in the order that `cells` has them.
_KINDS = {
    "tr": ("triangle", [0, 1, 2]),
    "qd": ("quad", [0, 1, 2, 3]),
    "tt": ("tetra", [0, 1, 2, 3]),
    "py": ("pyramid", [0, 1, 2, 3, 4]),
    "pr": ("wedge", [0, 2, 1, 3, 4, 5]),
    "hx": ("hexahedron", [0, 1, 2, 3, 4, 7, 6, 5]),
    "ln": ("line", [0, 1]),
}


def with_elements(contents: Contents, elements: bytes, fibres: bytes | None) -> Contents:
    text = decode(elements).lower()
    for code, name in enumerate(_KINDS):
        text = text.replace(name, f"{-1 - code}")
    if odd := re.search("[a-z]+", text):
        raise InputError(f"its .elem file has elements of the kind {odd[0]!r}, which are not read")
    lines = Lines(text)
    count = int(lines.values[0])
    codes = -1 - lines.values[lines.starts[1:-1]]
    starts = lines.starts[1:-1]
    if count != len(codes):
        raise cut_short(f"{count} elements in the .elem file")
    blocks = []
    tags = np.zeros(count, np.int64)
    sizes = lines.sizes[1:]
    for code, (kind, order) in enumerate(_KINDS.values()):
        numbers = np.flatnonzero(codes == code)
        if (sizes[numbers] <= len(order)).any():
            raise InputError("an element in its .elem file lacks nodes, so that file may be cut short")
        blocks.append((kind, lines.values[starts[numbers, None] + 1 + order], numbers))
        tagged = numbers[sizes[numbers] > len(order) + 1]
        tags[tagged] = lines.values[starts[tagged] + len(order) + 1]
    cell_data = {"tag": tags}
    if fibres is not None:
        rows = Lines(decode(fibres))
        first = int(len(rows) > 0 and rows.sizes[0] == 1)  # a header gives the number of directions
        if len(rows) - first != count:
            raise InputError(f"its .lon file has {len(rows) - first} fibres for {count} elements; it may be cut short")
        table = rows.table(first, count, 6 if rows.sizes[first] >= 6 else 3, "fibre")
        cell_data |= {"fibres": table[:, :3]} | ({"sheets": table[:, 3:]} if table.shape[1] == 6 else {})
    return with_cells(contents, blocks, cell_data)
