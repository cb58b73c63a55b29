"""Pictures, animations and pages of a saved run."""

import json
import os
import re
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..interior.slices import Slice
from ..interior.storage import read_mesh
from ..io import results
from ..io.xdmf import degree_name
from ..parallel.world import Comm, communicator, largest, together
from ..pictures.drawing import draw, is_animation, is_page
from ..pictures.frames import Frame, Series, Triangulation
from ..surface.data import DIRECTION, kind_of
from ..surface.plotting import triangulation
from ..surface.storage import read_nodal, read_surface, share_of
from ..surface.surface import Surface


def plot_run(
    directory: str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    field: str | None = None,
    frame: int | None = None,
    view: tuple[float, float] | None = None,
    colours: str = "viridis",
    through: Any = None,
    comm: Comm = None,
) -> Path:
    """Draw a saved run's last state, or this `frame`. Returns the path.

    If that ends in .gif, all frames make an animation. If it ends in .html, a page has all frames and all fields.
    A field of an interior is shown on a slice that faces the `view`, and goes `through` a point.
    """
    run = _SavedRun(communicator(comm), Path(directory), frame, view, through)
    names = [*run.names, *run.others]
    name = field or names[0]
    if name not in names:
        raise InputError(f"there is no field {name!r}, only {', '.join(names)}")
    output = Path(path or run.directory / f"{name.replace('/', '_')}.png")
    if is_page(output):
        fields = [run.series(each, frame is None and each in run.saved) for each in dict.fromkeys([name, *names])]
    elif is_animation(output) and name in run.names and name not in run.saved:
        raise InputError(f"the frames do not hold {name!r}: only the last state does. Ask for it with save=")
    else:
        fields = [run.series(name, is_animation(output))]
    draw(run.comm, fields, output, view, colours)
    return output


class _SavedRun:
    """`state` is the file of the chosen frame, with the fields `names`. Those that are `saved` are in every frame."""

    def __init__(self, comm: Comm, directory: Path, frame: int | None, view: Any, through: Any) -> None:
        self.comm = comm
        self.directory = directory
        self.view = view
        self.through = through
        with together(comm):
            checkpoint = results.sound_checkpoint(directory) if comm.rank == 0 else None
        checkpoint = comm.bcast(checkpoint)
        with together(comm):
            state = results.pick_frame(directory, frame, checkpoint)
            paths = results.frame_paths(directory)
        self.state, self.paths = comm.bcast((state, paths))  # the run may still be writing
        with together(comm):
            with results.open_versioned(self.state) as file:
                self.names = json.loads(file.attrs["fields"])
                self.moves = "points" in file
                self.inner_names = results.inner_names(file)
            with results.open_versioned(self.paths[0]) as file:
                self.saved = json.loads(file.attrs["fields"])
            self.moving_nodes = max(map(_nodes_in, [self.state, *self.paths])) if self.moves else 0
            # Arrival times are on the checkpoint's nodes, which a moving surface may have had at no other time.
            checkpoint = None if self.moves and frame is not None else checkpoint
            self.others = _other_arrays(checkpoint, self._shape_file(self.state), self.names)
        self._shape: tuple[Path, Surface, Triangulation] | None = None

    def series(self, name: str, over_time: bool) -> Series:
        if name not in self.names:
            return Series(name, 1, lambda _: self._other(name), self.moving_nodes)
        paths = self.paths if over_time else [self.state]
        return Series(name, len(paths), partial(self._field, name, paths), self.moving_nodes)

    def _shape_file(self, state: Path) -> Path:
        return state if self.moves else self.directory / results.SURFACE

    def _surface(self, state: Path) -> tuple[Surface, Triangulation]:
        """The last one is kept, for the next field."""
        path = self._shape_file(state)
        if self._shape is None or self._shape[0] != path:
            surface = read_surface(self.comm, path)
            self._shape = path, surface, triangulation(surface.mesh)
        return self._shape[1:]

    @cached_property
    def _slice(self) -> Slice:
        return Slice(read_mesh(self.comm, self.directory / results.INTERIOR), self.view, self.through)

    def _inside(self, title: str, path: Path, dataset: str) -> Frame:
        with together(self.comm), results.open_versioned(path) as file:
            values = share_of(self.comm, file[dataset])
        return self._slice.frame(title, values)

    def _field(self, name: str, paths: list[Path], number: int) -> Frame:
        path = paths[number]
        with together(self.comm), results.open_versioned(path) as file:
            title = f"t = {file.attrs['t']:g}"
        if name in self.inner_names:
            return self._inside(title, path, f"fields/{name}")
        surface, mesh = self._surface(path)
        return Frame(title, mesh, read_nodal(surface, path, [f"fields/{name}"])[0])

    def _other(self, name: str) -> Frame:
        path, dataset = self.others[name]
        if dataset.startswith("arrival/") and dataset.removeprefix("arrival/") in self.inner_names:
            return self._inside("", path, dataset)
        surface, mesh = self._surface(self.state)
        values = _shown(surface, name, read_nodal(surface, path, [dataset])[0])
        return Frame("", mesh, values, is_colour=values.ndim > 1)


def _nodes_in(path: Path) -> int:
    with results.open_versioned(path) as file:
        return len(file["points"])


def _other_arrays(checkpoint: Path | None, shape: Path, fields: list[str]) -> dict[str, tuple[Path, str]]:
    """The file and the dataset of all that can be drawn besides the fields."""
    with results.open_versioned(shape) as file:
        found = {results.data_name(name): (shape, f"data/{name}") for name in file.get("data", ())}
    if checkpoint:
        with results.open_versioned(checkpoint) as file:
            found |= {f"arrival_{name}": (checkpoint, f"arrival/{name}") for name in file.get("arrival", ())}
    return found | {degree_name([*fields, *found]): (shape, "degree")}


def _shown(surface: Surface, name: str, values: Array) -> Array:
    """Text by its place in the alphabet; colours, and the axes of directions, as red, green and blue."""
    if values.dtype.kind == "S":
        return 1.0 * np.searchsorted(np.unique(np.concatenate(surface.comm.allgather(np.unique(values)))), values)
    if values.ndim == 1:
        return values.astype(float)
    is_colour = values.shape[1:] in ((3,), (4,)) and re.search("colou?r|rgb", name.lower())
    if is_colour or kind_of(surface.comm, name, values) == DIRECTION:
        top = largest(surface.comm, abs(values))
        return abs(values[:, :3]) / (1 if top <= 1.001 else 255 if top < 256 else 65535)
    return np.linalg.norm(values.reshape(len(values), np.prod(values.shape[1:])), axis=1)
