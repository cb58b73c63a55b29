"""OME-XML: the images that it describes, the files that hold their planes, and their sizes, times and positions."""

import copy
import math
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Array
from .image_headers import Header
from .placement import METRES, SECONDS, Stage, length_unit


@dataclass
class OmeImage:
    """One `Image` element of the description `root`, as seen from the file `path`, whose UUID is `uuid`."""

    root: ET.Element
    image: ET.Element
    path: Path
    uuid: str | None

    def _find(self, tag: str) -> list[ET.Element]:
        return self.image.findall(f"{{*}}Pixels/{{*}}{tag}")

    @property
    def _pixels(self) -> ET.Element:
        return self.image.findall("{*}Pixels")[0]

    def _size(self, axis: str) -> int:
        return int(self._pixels.get(f"Size{axis}", 1))

    @property
    def is_stack(self) -> bool:
        return self._planes(self._size("Z") * self._size("T") * self._size("C")) > 1

    def _planes(self, samples: int) -> int:
        return samples // int(next((c.get("SamplesPerPixel", 1) for c in self._find("Channel")), 1))

    def _file(self, block: ET.Element) -> Path:
        link = block.find("{*}UUID")
        return self._files["" if link is None or link.text == self.uuid else link.get("FileName", "")]

    @cached_property
    def _files(self) -> dict[str, Path]:
        names = {link.get("FileName", "") for link in self._find("TiffData/{*}UUID")}
        return {name: (self.path.parent / name).resolve() for name in names} | {"": self.path.resolve()}

    @cached_property
    def frames_in(self) -> dict[Path, list[int]]:
        """The time points of which each file holds planes."""
        order = self._pixels.attrib["DimensionOrder"][2:]
        sizes = {"Z": self._size("Z"), "T": self._size("T"), "C": self._planes(self._size("C"))}
        strides = {axis: math.prod(sizes[faster] for faster in order[:place]) for place, axis in enumerate(order)}
        total = math.prod(sizes.values())
        blocks = self._find("TiffData")
        starts = [sum(int(block.get(f"First{axis}", 0)) * strides[axis] for axis in order) for block in blocks]
        frames: dict[Path, set[int]] = {}
        for block, start in zip(blocks, starts, strict=True):
            count = int(block.get("PlaneCount", "IFD" in block.attrib))
            end = start + count if count else min((later for later in starts if later > start), default=total)
            firsts = range(start // strides["T"], (min(end, total) - 1) // strides["T"] + 1)[: sizes["T"]]
            frames.setdefault(self._file(block), set()).update(first % sizes["T"] for first in firsts)
        return {path: sorted(numbers) for path, numbers in frames.items()}

    def alone(self, file: Path) -> str:
        """Return a description of this image only, for a reader that has opened `file` and needs no other image's."""
        root = copy.copy(self.root)
        root[:] = [self.image, *self.root.findall("{*}StructuredAnnotations")]
        links = ((self._file(block), block.findtext("{*}UUID")) for block in self._find("TiffData"))
        root.attrib = {"UUID": next((uuid for path, uuid in links if path == file and uuid), "")}
        return ET.tostring(root, "unicode")

    def calibrate(self, header: Header) -> None:
        """Give the header the voxel size, and the time and the stage's position of each frame."""
        pixels = self._pixels
        sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        stacks = self._stacks()
        heights = np.array([_position(plane, "Z") for plane in stacks[0]] if stacks else [])
        rises = np.diff(heights) if len(heights) == self._size("Z") and np.isfinite(heights).all() else np.zeros(0)
        is_even = not rises.any() or abs(rises - rises.mean()).max() < abs(rises.mean()) / 4
        if not sizes[0] and rises.any() and _has_length(stacks[0][0], "Z"):
            sizes[0], units[0] = abs(rises.mean()), "m"
        # Positions that were recorded less often than planes repeat, and say nothing of the spacing.
        if is_even or (not rises.all() and units[0] != "m"):
            header.set_voxel(sizes, units)
        else:
            header.lack = "its planes' positions along z are unevenly spaced, so it has no one voxel size"
        upward = np.array([1, 1, -1 if rises.sum() * sizes[0] < 0 else 1])
        header.stages = [_stage(stack[0], upward) for stack in stacks]
        self._time(header, stacks)
        if len(frames := self.frames_in) > 1:
            header.frames_in = frames

    def _stacks(self) -> list[list[ET.Element]]:
        """Return the `Plane` elements of each frame's first listed channel, by depth; nothing if a frame has none."""
        planes: dict[int, dict[int, ET.Element]] = {}
        for plane in sorted(self._find("Plane"), key=lambda plane: int(plane.get("TheC", 0))):
            planes.setdefault(int(plane.get("TheT", 0)), {}).setdefault(int(plane.get("TheZ", 0)), plane)
        if not all(t in planes for t in range(self._size("T"))):
            return []
        return [[planes[t][z] for z in sorted(planes[t])] for t in range(self._size("T"))]

    def _time(self, header: Header, stacks: list[list[ET.Element]]) -> None:
        """A frame's time is that of its earliest plane, counted from the first frame's."""
        unit = self._pixels.get("TimeIncrementUnit", "s")
        if interval := float(self._pixels.get("TimeIncrement", 0)):
            header.interval, header.time_unit = interval, unit
        times = [
            [_seconds(p.get("DeltaTUnit", "s")) * float(p.attrib["DeltaT"]) for p in stack if "DeltaT" in p.attrib]
            for stack in stacks
        ]
        if all(times) and len(set(map(min, times))) > 1:
            header.times, header.time_unit = [(min(t) - min(times[0])) / _seconds(unit) for t in times], unit


def _seconds(unit: str) -> float:
    if unit not in SECONDS:
        raise InputError(f"its times have the unit {unit!r}, which is not understood")
    return SECONDS[unit]


def _has_length(plane: ET.Element, axis: str) -> bool:
    return length_unit(plane.get(f"Position{axis}Unit", "")) in METRES


def _position(plane: ET.Element, axis: str) -> float:
    """Return it in metres if it has a unit of length, and NaN if it is absent."""
    unit = length_unit(plane.get(f"Position{axis}Unit", ""))
    return float(plane.get(f"Position{axis}", "nan")) * METRES.get(unit, 1)


def _stage(plane: ET.Element, signs: Array) -> Stage:
    position = np.array([_position(plane, axis) for axis in "XYZ"])
    are_lengths = [_has_length(plane, axis) for axis, at in zip("XYZ", position, strict=True) if np.nan_to_num(at)]
    return Stage(tuple(signs * position), all(are_lengths))


def companion_of(text: str, path: Path) -> Path | None:
    """Return the file that holds the description, if this one only points to it."""
    if (link := ET.fromstring(text).find("{*}BinaryOnly")) is None:
        return None
    if not (companion := path.parent / link.attrib["MetadataFile"]).is_file():
        raise InputError(f"its description is in the companion file {companion}, which is missing")
    return companion


def images_of(text: str, path: Path, own_text: str) -> list[OmeImage]:
    """List the images in a description. `own_text` is the XML of the file `path`, which gives that file's UUID."""
    root = ET.fromstring(text)
    uuid = (root if own_text == text else ET.fromstring(own_text)).get("UUID")
    links = {(link.text, link.get("FileName", "")) for link in root.iterfind(".//{*}TiffData/{*}UUID")}
    if uuid is None and own_text == text and len(links) == 1:
        # Micro-Manager knows a file only by its name, so a lone file that was renamed points to none.
        linked, name = links.pop()
        uuid = None if (path.parent / name).is_file() else linked
    return [OmeImage(root, image, path, uuid) for image in root.findall("{*}Image")]
