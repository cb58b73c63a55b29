"""What a reader is asked, and what it returns."""

import re
from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError
from .._types import Array
from .placement import Placement

Share = tuple[int, int]  # this rank, of so many
_COLOURS = (("red", "green", "blue"), ("r", "g", "b"), ("diffuse_red", "diffuse_green", "diffuse_blue"))
_FIBRES = r"fib(re|er)s?(_?(direction|orientation|vector|dir)s?)?"


@dataclass
class Hints:
    """What the user has said about a file. `frame` counts a movie's time points from 0."""

    columns: str | None = None
    dataset: str | None = None
    decimal: str | None = None
    frame: int | None = None


@dataclass
class Contents:
    """A run of a file's rows. `triangles` count rows from the start of the file.

    `data` has one row a point, and `cell_data` one a triangle. A frame of a movie lists the `times` of all frames.
    """

    points: Array
    normals: Array | None = None
    triangles: Array | None = None
    notes: list[str] = field(default_factory=list)
    data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    times: list[float] = field(default_factory=list)
    placement: Placement = field(default_factory=Placement)


def joined(blocks: list[Contents]) -> Contents:
    """One after another, with the arrays that all of them have. Cleaning then welds the points that they share."""
    meshes = [block for block in blocks if block.triangles is not None] or blocks
    if len(meshes) == 1:
        return meshes[0]
    contents = Contents(np.vstack([block.points for block in meshes]))
    contents.notes = [*dict.fromkeys(note for block in meshes for note in block.notes), f"joined {len(meshes)} grids"]
    starts = np.cumsum([0, *(len(block.points) for block in meshes[:-1])])
    if meshes[0].triangles is not None:
        contents.triangles = np.vstack([block.triangles + at for block, at in zip(meshes, starts, strict=True)])
    for part in ("data", "cell_data"):
        held = [getattr(block, part) for block in meshes]
        for name in dict.fromkeys(name for arrays in held for name in arrays):
            if all(name in arrays for arrays in held):
                getattr(contents, part)[name] = np.concatenate([arrays[name] for arrays in held])
            else:
                contents.notes.append(f"left out {name!r}, which only some of the grids have")
    return contents


class SeveralFrames(InputError):
    """A movie was opened as one surface."""

    def __init__(self, times: list[float]) -> None:
        super().__init__(times)
        self.times = times

    def __str__(self) -> str:
        return (
            f"it is a movie of {len(self.times)} time points, which together are no surface: pick one with --frame "
            "(frame= in Python), or read them all with Movie.read"
        )


def chosen_frame(times: list[float], frame: int | None) -> int:
    if frame is None and len(times) > 1:
        raise SeveralFrames(times)
    if not -len(times) <= (frame or 0) < len(times):
        raise InputError(f"it has frames 0 to {len(times) - 1}, not {frame}")
    return (frame or 0) % len(times)


def cut_short(claim: str) -> InputError:
    return InputError(f"its header claims {claim}, more than the file holds: it is cut short or damaged")


def tidied(arrays: dict[str, Array]) -> dict[str, Array]:
    """With colours and fibres as (n, 3) arrays under those names, and in the machine's own byte order."""
    arrays = {name: a.reshape(len(a)) if a.shape[1:] == (1,) else a for name, a in arrays.items()}
    spelt = {name.lower(): name for name, a in arrays.items() if a.ndim == 1 and a.dtype.kind in "fiu"}
    stems = [match[1] for name in spelt if (match := re.fullmatch(rf"((?:{_FIBRES}|f)[_ .:-]?)x", name))]
    triples = [("colours", parts) for parts in _COLOURS] + [("fibres", [s + axis for axis in "xyz"]) for s in stems]
    for name, parts in triples:
        if name not in arrays and set(parts) <= set(spelt):
            arrays[name] = np.stack([arrays.pop(spelt[part]) for part in parts], axis=1)
    for name in [name for name, a in arrays.items() if a.shape[1:] == (3,) and "fibres" not in arrays]:
        if re.fullmatch(_FIBRES, name.lower()) and "fibres" not in arrays:
            arrays["fibres"] = arrays.pop(name)
    return {name: np.array(a, a.dtype.newbyteorder("=")) for name, a in arrays.items()}
