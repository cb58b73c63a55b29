"""Scanners' point clouds: LAS through laspy, and the Point Cloud Library's PCD."""

import re
from pathlib import Path

import numpy as np

from .._compiled import kernel
from .._errors import InputError
from .._types import Array
from .contents import Contents, cut_short
from .extras import missing
from .text import decode, numbers_in, plain_numbers


def read_las(path: Path) -> Contents:
    import laspy

    with laspy.open(path) as file:
        header = file.header
        if header.are_points_compressed and not laspy.LazBackend.detect_available():
            raise missing("lazrs", "a LAZ file")
        length = header.offset_to_point_data + header.point_count * header.point_format.size
        if not header.are_points_compressed and length > path.stat().st_size:
            raise cut_short(f"{header.point_count} points")
        scan = file.read()
    columns = {
        name: np.asarray(scan[name]) for name in scan.point_format.dimension_names if name not in ("X", "Y", "Z")
    }
    colours = ("red", "green", "blue") if any(np.any(columns.get(name, 0)) for name in ("red", "green", "blue")) else ()
    return Contents(
        scan.xyz, data={name: values for name, values in columns.items() if values.any() or name in colours}
    )


def read_pcd(data: bytes) -> Contents:
    if not re.search(rb"(?im)^DATA\s+binary", data[:8192]):
        data = plain_numbers(decode(data)).encode()
    if (end := re.search(rb"(?im)^\s*DATA[ \t]+(\w+)[ \t]*\r?\n", data)) is None:
        raise InputError("its PCD header has no end: it is cut short")
    lines = filter(None, map(str.split, data[: end.start()].decode(errors="replace").lower().splitlines()))
    header = {words[0]: words[1:] for words in lines}
    form = end[1].lower()
    body = data[end.end() :]
    names = [f"_{i}" if name == "_" else name for i, name in enumerate(header["fields"])]
    count = int(header["points"][0]) if "points" in header else int(header["width"][0]) * int(header["height"][0])
    kinds = [f"<{letter}{size}" for letter, size in zip(header["type"], header["size"], strict=True)]
    widths = [int(width) for width in header.get("count", "1" * len(names))]
    record = np.dtype([(name, kind, (width,)) for name, kind, width in zip(names, kinds, widths, strict=True)])
    if form == b"binary_compressed" and count * record.itemsize < 100 * len(body):
        packed = np.frombuffer(body, np.uint8, offset=8)[: int.from_bytes(body[:4], "little")]
        body = _inflate(packed, count * record.itemsize).tobytes()
    units = numbers_in(body) if form == b"ascii" else body
    if len(units) < count * (sum(widths) if form == b"ascii" else record.itemsize):
        raise cut_short(f"{count} points")
    if isinstance(units, np.ndarray):
        table = np.split(units[: count * sum(widths)].reshape(count, -1), np.cumsum(widths)[:-1], axis=1)
        columns = {n: part if k[1] == "f" else part.astype(k) for n, k, part in zip(names, kinds, table, strict=True)}
        words = body[: 2**16].split()
        for name in {"rgb", "rgba"} & set(names):  # text gives the packed bits as a whole number, or as a float
            written = words[sum(widths[: names.index(name)]) : -1 : sum(widths)]
            columns[name] = columns[name].astype("<u4" if all(map(bytes.isdigit, written)) else "<f4")
    elif form == b"binary":
        columns = {name: np.frombuffer(body, record, count)[name] for name in names}
    else:  # field after field
        columns = {name: np.frombuffer(body, record[name], count, count * record.fields[name][1]) for name in names}  # type: ignore[index]
    return _from_fields({name: values for name, values in columns.items() if not name.startswith("_")})


def _from_fields(columns: dict[str, Array]) -> Contents:
    seen = np.isfinite(np.hstack([columns[axis] for axis in "xyz"])).all(axis=1)
    columns = {name: values[seen] for name, values in columns.items()}
    contents = Contents(np.hstack([columns.pop(axis) for axis in "xyz"]), data=columns)
    if not seen.all():
        contents.notes.append(f"left out {np.count_nonzero(~seen)} pixels that hold no point; rows count the others")
    if all(f"normal_{axis}" in columns for axis in "xyz"):
        contents.normals = np.hstack([columns.pop(f"normal_{axis}") for axis in "xyz"])
    for name in {"rgb", "rgba"} & set(columns):
        packed = columns.pop(name)
        columns["colours"] = packed.astype("<f4" if packed.dtype.kind == "f" else "<u4").view(np.uint8)[:, 2::-1]
    return contents


@kernel
def _inflate(packed: Array, size: int) -> Array:
    """LZF: runs of literal bytes, and copies of earlier output. Damaged input gives less than `size`."""
    out = np.empty(size, np.uint8)
    read = 0
    written = 0
    while read + 1 < len(packed):
        control = int(np.int64(packed[read]))
        length = control + 1 if control < 32 else (control >> 5) + 2
        back = 0
        read = read + 1
        if control >= 224 and read + 1 < len(packed):
            length = length + packed[read]
            read = read + 1
        if control >= 32:
            back = ((control & 31) << 8) + packed[read] + 1
            read = read + 1
        if written + length > size or back > written or (not back and read + length > len(packed)):
            break
        for j in range(length):
            out[written + j] = out[written + j - back] if back else packed[read + j]
        read = read + (0 if back else length)
        written = written + length
    return out[:written]
