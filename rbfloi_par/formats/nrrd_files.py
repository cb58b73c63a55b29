"""NRRD images through pynrrd, with the sequences and segmentations that 3D Slicer keeps in them."""

import itertools
import re
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np

from .._types import Array
from .image_headers import Header, Segment, package
from .text import decode

_TYPES = {1: "char|8", 2: "short|16", 8: "double|long|64"}  # bytes, by a part of the name
_SPACES = {"right-anterior-superior": "RAS", "left-anterior-superior": "LAS", "left-posterior-superior": "LPS"}
_SPACES |= {short.lower() + end: short for short in _SPACES.values() for end in ("", "t")}
Fields = dict[str, Any]


def read_nrrd(path: Path, file: IO[bytes]) -> Header:
    nrrd = package("nrrd")
    lines = list(itertools.takewhile(bytes.strip, file))
    told = nrrd.read_header(decode(b"".join(lines)).split("\n"))  # from bytes, pynrrd would read µm as m
    sizes = [int(size) for size in told["sizes"]]
    directions = _directions(told)
    axes = _axes(told, directions)
    itemsize = next((size for size, names in _TYPES.items() if re.search(names, told["type"])), 4)
    header = Header(tuple(sizes[::-1]), axes[::-1], itemsize, lambda: nrrd.read_data(told, file, str(path), "C"))
    spacings, firsts = _spacings_and_firsts(told)
    units = told.get("units", [""] * len(sizes))
    if "Z" in axes:
        spatial = [axes.index(axis) for axis in "ZYX"]
        header.origin = np.nan_to_num(np.array(told.get("space origin", firsts[spatial[::-1]]), float))[:3]
        if directions is None:
            header.set_voxel(spacings[spatial].tolist(), [units[axis] for axis in spatial])
        else:
            header.set_steps(directions[spatial, :3], told.get("space units", [""] * 3)[:3])
            header.space = _SPACES.get(told.get("space", "").lower().removesuffix("-time"), "")
    if "T" in axes:
        axis = axes.index("T")
        step = 0 if directions is None else directions[axis, 3]
        header.interval, header.time_unit = float(step or np.nan_to_num(spacings[axis]) or 1), units[axis]
        if told.get(f"axis {axis} index type") == "numeric":
            header.times = [float(unquote(word)) for word in told.get(f"axis {axis} index values", "").split()]
    header.segments = _segments(told)
    return header


def _directions(told: Fields) -> Array | None:
    """Return each axis's step in x, y, z and time, with zeros for an axis that has none."""
    if "space directions" not in told:
        return None
    ways = [[0] * 4 if way is None else [*way, 0, 0, 0][:4] for way in told["space directions"]]
    return np.nan_to_num(np.array(ways, float))


def _axes(told: Fields, directions: Array | None) -> str:
    """Return a letter for each axis, from the fastest."""
    letters = itertools.chain("XYZ", itertools.repeat("Q"))
    axes = ""
    for axis, kind in enumerate(map(str.lower, told.get("kinds") or ["domain"] * len(told["sizes"]))):
        if kind == "time" or f"axis {axis} index type" in told or (directions is not None and directions[axis, 3]):
            axes += "T"
        elif kind in ("domain", "space", "???", "none") if directions is None else directions[axis].any():
            axes += next(letters)
        else:
            axes += "C"
    return axes


def _spacings_and_firsts(told: Fields) -> tuple[Array, Array]:
    """Return each axis's spacing and the place of its first sample, with NaN where the file gives neither."""
    sizes = np.array(told["sizes"])

    def listed(name: str) -> Array:
        return np.array(told.get(name, told.get(name.replace(" ", ""), np.full(len(sizes), np.nan))), float)

    centring = told.get("centerings") or told.get("centers", "").split() or ["cell"] * len(sizes)
    margin = np.where(np.char.lower(centring) == "node", 0, 0.5)  # from an axis's end to its sample, in spacings
    spans = np.maximum(sizes - 1 + 2 * margin, 1)
    lows, highs, spacings = listed("axis mins"), listed("axis maxs"), listed("spacings")
    spacings = np.where(np.isnan(spacings), (highs - lows) / spans, spacings)
    return spacings, np.where(np.isnan(lows), highs - spans * spacings, lows) + margin * spacings


def _segments(told: Fields) -> list[Segment]:
    """List Slicer's segments. Its older files give each a layer of its own, and the label 1."""
    numbers = {int(found[1]) for key in told if (found := re.fullmatch(r"Segment(\d+)_\w+", key))}
    return [
        Segment(
            told.get(f"Segment{n}_Name", f"segment {n}"),
            int(told.get(f"Segment{n}_Layer", n)),
            int(told.get(f"Segment{n}_LabelValue", 1)),
        )
        for n in sorted(numbers)
    ]
