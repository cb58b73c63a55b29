"""One HTML file that holds plotly.js, the meshes and the values, and so needs no network."""

import base64
import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.slices import write_whole
from ..parallel.partition import bounding_box
from ..parallel.world import Comm, extremes, say, together
from .coarsening import TRIANGLES_A_NODE, CoarseMesh, coarsened, nodes_needed
from .frames import Frame, Series, Triangulation, colour_map, colour_range
from .shading import view_axes

LARGEST = 20_000_000  # bytes
MOST_NODES = 150_000  # that a browser turns with ease
# Nodes and frames give way by turns, down to these.
FLOORS = ((20_000, 20), (500, 1))
_NUMBER = 16 / 3  # bytes: four, in base64
_NODE = _NUMBER * (3 + 3 * TRIANGLES_A_NODE)
_ENTRY = 250  # bytes round each mesh, field and frame, besides a name or a title


@dataclass
class _Field:
    """What a series takes, going by its last frame."""

    series: Series
    mesh: Triangulation
    nodes: int
    width: int
    text: int  # the bytes of its name, or of a title


def _described(fields: list[Series]) -> list[_Field]:
    needed = functools.cache(nodes_needed)
    described = []
    for series in fields:
        title, mesh, values, _ = series.frame(series.length - 1)
        nodes = math.ceil(needed(mesh) * max(1, series.moving_nodes / mesh.layout.size))
        text = max(len(_as_json(series.name)), len(_as_json(title)))
        described.append(_Field(series, mesh, nodes, 1 if values.ndim == 1 else 3, text))
    return described


def write_page(comm: Comm, fields: list[Series], path: Path, view: Any, colours: str) -> None:
    from plotly.offline import get_plotlyjs

    template = resources.files(__package__).joinpath("page.html").read_text()
    library = get_plotlyjs()
    room = LARGEST - len(template) - len(library.encode()) - 20_000  # the rest is the colour map and the note
    nodes, frames = _limits(_described(fields), room)
    content = _Content(comm, nodes, view)
    longest = max(series.length for series in fields)
    content.add(fields, np.unique(np.linspace(longest - 1, 0, min(frames, longest)).round().astype(int)))
    if note := content.note(min(frames, longest), longest):
        say(comm, f"warning: {path.name} is {note}")
    with together(comm):
        if comm.rank == 0:
            shades = colour_map(colours)(np.linspace(0, 1, 64), bytes=True)[:, :3].tolist()
            data = {"meshes": content.meshes, "fields": content.fields, "colours": shades, "note": note}
            head, middle, tail = template.split("/* INSERTED */")
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, (head + library + middle + _as_json(data) + tail).encode())


def _as_json(value: Any) -> str:
    """With no "<", which could end the script that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _bytes(fields: list[_Field], nodes: int, frames: int) -> float:
    """An upper bound."""
    total = 0.0
    meshes: dict[Triangulation | None, float] = {}
    for field in fields:
        shown = min(frames, field.series.length)
        size = min(nodes, field.nodes)
        total += shown * (_NUMBER * field.width * size + _ENTRY + field.text) + _ENTRY + field.text
        # A mesh that moves is held for each frame, and up to twice more for what only the last state has.
        key, copies = (None, shown + 2) if field.series.moving_nodes else (field.mesh, 1)
        meshes[key] = max(meshes.get(key, 0), copies * (_NODE * size + _ENTRY))
    return total + sum(meshes.values())


def _limits(fields: list[_Field], room: int) -> tuple[int, int]:
    """The most nodes in a mesh, and frames of a field."""
    nodes = min(MOST_NODES, max(field.nodes for field in fields))
    frames = max(field.series.length for field in fields)
    for fewest_nodes, fewest_frames in FLOORS:
        nodes = _most(lambda n, frames=frames: _bytes(fields, n, frames) <= room, min(fewest_nodes, nodes), nodes)
        frames = _most(lambda n, nodes=nodes: _bytes(fields, nodes, n) <= room, min(fewest_frames, frames), frames)
    if _bytes(fields, nodes, frames) > room:
        raise InputError(f"{len(fields)} fields are more than one page can hold: draw one with surface.plot")
    return nodes, frames


def _most(fits: Callable[..., bool], low: int, high: int) -> int:
    """The largest number that fits, or else `low`."""
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if fits(middle) else (low, middle - 1)
    return low


class _Content:
    """The page's data, which only rank 0 fills. One frame at a time is read."""

    def __init__(self, comm: Comm, most_nodes: int, view: Any) -> None:
        self.comm = comm
        self.most_nodes = most_nodes
        self.view = view
        self.meshes: list[dict[str, Any]] = []
        self.fields: list[dict[str, Any]] = []
        self.thinned: tuple[int, int] | None = None  # the nodes that a mesh shows, and those that it has
        self._known: dict[Triangulation, tuple[int, CoarseMesh]] = {}

    def add(self, fields: list[Series], numbers: Array) -> None:
        """These frames of each field that has more than one."""
        frames: list[list[dict[str, Any]]] = [[] for _ in fields]
        ranges: list[list[Array]] = [[] for _ in fields]
        kinds = [""] * len(fields)
        for number in numbers:
            passing = set()
            for index, series in enumerate(fields):
                if series.length == 1 and number != numbers[-1]:
                    continue
                frame = series.frame(min(number, series.length - 1))
                frames[index].append(self._entry(frame))
                ranges[index].append(extremes(self.comm, frame.shades[np.isfinite(frame.shades)]))
                kinds[index] = "colour" if frame.is_colour else "vector" if frame.is_vector else "number"
                passing |= {frame.mesh} if series.moving_nodes else set()
            for mesh in passing:
                del self._known[mesh]
        for series, kind, entries, ends in zip(fields, kinds, frames, ranges, strict=True):
            limits = colour_range(min(low for low, _ in ends), max(high for _, high in ends))
            self.fields.append({"name": series.name, "kind": kind, "range": limits, "frames": entries})

    def _entry(self, frame: Frame) -> dict[str, Any]:
        if frame.mesh not in self._known:
            self._known[frame.mesh] = len(self.meshes), self._add_mesh(frame.mesh)
        number, coarse = self._known[frame.mesh]
        return {"title": frame.title, "mesh": number, "values": _packed(coarse.values.few(frame.values))}

    def _add_mesh(self, mesh: Triangulation) -> CoarseMesh:
        coarse = coarsened(mesh, self.most_nodes)
        if coarse.size < mesh.layout.size and not self.thinned:
            self.thinned = coarse.size, mesh.layout.size
        low, high = bounding_box(self.comm, mesh.points)
        _, up, eye = view_axes(high - low, mesh.view if self.view is None else self.view).tolist()
        entry = {"low": low.tolist(), "high": high.tolist(), "eye": eye, "up": up, "isSlice": mesh.is_slice}
        arrays = {"points": _packed(coarse.points - low), "triangles": _base64(coarse.triangles.T.astype("<u4"))}
        self.meshes.append(entry | arrays)
        return coarse

    def note(self, shown: int, frames: int) -> str:
        parts = ["{:,} of {:,} nodes".format(*self.thinned)] if self.thinned else []
        parts += [f"{shown:,} of {frames:,} frames"] if shown < frames else []
        return (
            f"thinned to {' and '.join(parts)}, to turn smoothly and stay under {LARGEST // 10**6} MB" if parts else ""
        )


def _packed(values: Array) -> dict[str, Any]:
    """Single precision serves values of any size, once they are shifted and scaled. Each component is one run."""
    known = values[np.isfinite(values)]
    offset = float(known.min()) if known.size else 0.0
    scale = float(known.max()) - offset if known.size else 0.0
    shares = np.where(np.isfinite(values), (values - offset) / (scale or 1), np.nan)
    return {"offset": offset, "scale": scale, "shares": _base64(shares.T.astype("<f4"))}


def _base64(array: Array) -> str:
    return base64.b64encode(array.tobytes()).decode()
