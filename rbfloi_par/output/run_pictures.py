"""Pictures and animations of a saved run."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..interior.slices import draw_slices
from ..interior.storage import read_mesh
from ..io import results
from ..io.xdmf import degree_name
from ..parallel.world import Comm, communicator, largest, together
from ..surface.data import DIRECTION, kind_of
from ..surface.plotting import Frame, draw
from ..surface.storage import read_attributes, read_nodal, read_surface, share_of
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
    """Draw a saved run's last state, or this `frame`; or all frames, if `path` ends in .gif. Returns the path.

    A field of an interior is shown on a slice that faces the `view`, and goes `through` a point.
    """
    comm, directory = communicator(comm), Path(directory)
    with together(comm):
        checkpoint = results.sound_checkpoint(directory) if comm.rank == 0 else None
    checkpoint = comm.bcast(checkpoint)
    with together(comm):
        latest = results.pick_frame(directory, frame, checkpoint)
        with results.open_versioned(latest) as file:
            names, moves = json.loads(file.attrs["fields"]), "points" in file
            inner_names = results.inner_names(file)
        shape = latest if moves else directory / results.SURFACE
        others = _other_arrays(checkpoint, shape, names)
        paths = results.frame_paths(directory)
    name = field or names[0]
    if name not in [*names, *others]:
        raise InputError(f"there is no field {name!r}, only {', '.join([*names, *others])}")
    output = Path(path or directory / f"{name.replace('/', '_')}.png")
    paths = comm.bcast(paths if output.suffix.lower() == ".gif" else [latest])
    sources = [(file, f"fields/{name}") for file in paths] if name in names else [others[name]]
    if name in inner_names or (name not in names and name.removeprefix("arrival_") in inner_names):
        mesh = read_mesh(comm, directory / results.INTERIOR)
        draw_slices(mesh, [_titled_share(comm, *source) for source in sources], output, name, view, colours, through)
        return output
    surface = read_surface(comm, shape)
    if name not in names:
        frames = [
            Frame("", surface.mesh, _shown(surface, name, read_nodal(surface, sources[0][0], [sources[0][1]])[0]))
        ]
    else:
        frames = []
        for file_path in paths:
            if name not in json.loads(read_attributes(surface, file_path)["fields"]):
                raise InputError(f"the frames do not hold {name!r}: only the last state does. Ask for it with save=")
            surface = read_surface(comm, file_path) if moves else surface
            values = read_nodal(surface, file_path, [f"fields/{name}"])[0]
            frames.append(Frame.of_field(f"t = {read_attributes(surface, file_path)['t']:g}", surface.mesh, values))
    draw(frames, output, name, view, colours)
    return output


def _titled_share(comm: Comm, path: Path, dataset: str) -> tuple[str, Array]:
    with together(comm), results.open_versioned(path) as file:
        return f"t = {file.attrs['t']:g}", share_of(comm, file[dataset])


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
    if kind_of(surface.comm, name, values) == DIRECTION or re.search("colou?r|rgb", name.lower()):
        top = largest(surface.comm, abs(values))
        return abs(values[:, :3]) / (1 if top <= 1.001 else 255 if top < 256 else 65535)
    return np.linalg.norm(values.reshape(len(values), np.prod(values.shape[1:])), axis=1)
