"""Pictures, animations and pages of a saved run."""

import json
import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..interior.slices import Slice
from ..interior.storage import read_mesh
from ..io import results
from ..io.ownership import refuse_foreign, refuse_foreign_in_run
from ..io.versioned import open_versioned, require_sound
from ..io.xdmf import degree_name, free_name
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
    overwrite: bool = False,
    comm: Comm = None,
) -> Path:
    """Draw a saved run's last state, or this `frame`. Returns the path.

    If that ends in .gif, all frames make an animation. If it ends in .html, a page has all frames and all fields.
    A field of an interior is shown on a slice that faces the `view`, and goes `through` a point. A file that
    is no picture of ours is replaced only with `overwrite`.
    """
    run = _SavedRun(communicator(comm), Path(directory), frame, is_page(path) or is_animation(path), view, through)
    names = [*run.names, *run.others]
    name = field or names[0]
    if name not in names:
        raise InputError(f"there is no field {name!r}, only {', '.join(names)}")
    output = Path(path or run.directory / f"{name.replace('/', '_')}.png")
    with together(run.comm):
        if run.comm.rank == 0 and not overwrite:
            _refuse_other_files(run.directory, output, path is None)
    if is_page(output):
        fields = [run.series(each, frame is None and each in run.saved) for each in dict.fromkeys([name, *names])]
    elif is_animation(output) and name in run.names and name not in run.saved:
        raise InputError(f"the frames do not hold {name!r}: only the last state does. Ask for it with save=")
    else:
        fields = [run.series(name, is_animation(output))]
    draw(run.comm, fields, output, view, colours)
    return output


def _refuse_other_files(directory: Path, output: Path, has_own_name: bool) -> None:
    if has_own_name:
        refuse_foreign_in_run(directory, [output.name])
    else:
        refuse_foreign([output])


class _SavedRun:
    """`state` is the file of the chosen frame, with the fields `names`. Those that are `saved` are in every frame."""

    def __init__(self, comm: Comm, directory: Path, frame: int | None, is_whole: bool, view: Any, through: Any) -> None:
        self.comm = comm
        self.directory = directory
        self.view = view
        self.through = through
        with together(comm):
            found = self._files(frame, is_whole) if comm.rank == 0 else None
        checkpoint, self.state, self.paths = comm.bcast(found)  # the run may still be writing
        with together(comm):
            with open_versioned(self.state) as file:
                self.names = json.loads(file.attrs["fields"])
                self.inner_names = results.inner_names(file)
                self.saved = json.loads(file.attrs["parameters"])["model"].get("saved", self.names)
            self.shapes = {
                path: self._shape_files(path) for path in filter(None, [checkpoint, self.state, *self.paths])
            }
            surfaces = {self.shapes[path][0] for path in [self.state, *self.paths]}
            self.changing_nodes = max(map(_nodes_in, surfaces)) if len(surfaces) > 1 else 0
            shape = self.shapes[self.state][0]
            # Arrival times are on the checkpoint's nodes, which the run may have had at no other time.
            is_usable = checkpoint and self.shapes[checkpoint][0] == shape
            self.others = _other_arrays(checkpoint if is_usable else None, shape, self.names)
        self._shape: tuple[Path, Surface, Triangulation] | None = None
        self._cut: tuple[Path, Slice] | None = None

    def _files(self, frame: int | None, is_whole: bool) -> tuple[Path | None, Path, list[Path]]:
        """The checkpoint, the chosen state, and the sound frames if the whole run is to be drawn."""
        checkpoint = results.sound_checkpoint(self.directory)
        state = results.pick_frame(self.directory, frame, checkpoint)
        require_sound(self._shape_files(state)[0])
        frames = list(results.sound_frames(results.frame_paths(self.directory))) if is_whole else []
        return checkpoint, state, frames or [state]

    def _shape_files(self, state: Path) -> tuple[Path, Path]:
        """Those with the nodes of its surface, and of any interior."""
        with open_versioned(state) as file:
            return results.shape_path(self.directory, file), results.shape_path(self.directory, file, results.INTERIOR)

    def series(self, name: str, over_time: bool) -> Series:
        if name not in self.names:
            return Series(name, 1, lambda _: self._other(name), self.changing_nodes)
        paths = self.paths if over_time else [self.state]
        return Series(name, len(paths), partial(self._field, name, paths), self.changing_nodes)

    def _surface(self, state: Path) -> tuple[Surface, Triangulation]:
        """The last one is kept, for the next field."""
        path = self.shapes[state][0]
        if self._shape is None or self._shape[0] != path:
            surface = read_surface(self.comm, path)
            self._shape = path, surface, triangulation(surface.mesh)
        return self._shape[1:]

    def _slice(self, state: Path) -> Slice:
        path = self.shapes[state][1]
        if self._cut is None or self._cut[0] != path:
            self._cut = path, Slice(read_mesh(self.comm, path), self.view, self.through)
        return self._cut[1]

    def _inside(self, title: str, path: Path, dataset: str) -> Frame:
        with together(self.comm), open_versioned(path) as file:
            values = share_of(self.comm, file[dataset])
        return self._slice(path).frame(title, values)

    def _field(self, name: str, paths: list[Path], number: int) -> Frame:
        path = paths[number]
        with together(self.comm), open_versioned(path) as file:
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
    with open_versioned(path) as file:
        return len(file["points"])


def _other_arrays(checkpoint: Path | None, shape: Path, fields: list[str]) -> dict[str, tuple[Path, str]]:
    """The file and the dataset of all that can be drawn besides the fields."""
    with open_versioned(shape) as file:
        found: dict[str, tuple[Path, str]] = {}
        for name in file.get("data", ()):
            found[free_name(results.data_name(name), [*fields, *found])] = shape, f"data/{name}"
    if checkpoint:
        with open_versioned(checkpoint) as file:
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
