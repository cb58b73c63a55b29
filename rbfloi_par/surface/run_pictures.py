"""Pictures and animations of a saved run."""

import json
import os
import re
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io import results
from ..io.xdmf import degree_name
from ..parallel.world import Comm, communicator, largest, together
from .data import DIRECTION, kind_of
from .plotting import Frame, draw
from .storage import read_attributes, read_nodal, read_surface
from .surface import Surface


def plot_run(
    directory: str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    field: str | None = None,
    frame: int | None = None,
    view: tuple[float, float] | None = None,
    colours: str = "viridis",
    comm: Comm = None,
) -> Path:
    """Draw a saved run's last state, or this `frame`; or all frames, if `path` ends in .gif. Returns the path."""
    comm, directory = communicator(comm), Path(directory)
    with together(comm):
        checkpoint = results.sound_checkpoint(directory) if comm.rank == 0 else None
    checkpoint = comm.bcast(checkpoint)
    with together(comm):
        latest = results.pick_frame(directory, frame, checkpoint)
        with results.open_versioned(latest) as file:
            names, moves = json.loads(file.attrs["fields"]), "points" in file
        shape = latest if moves else directory / results.SURFACE
        others = _other_arrays(checkpoint, shape, names)
    name = field or names[0]
    if name not in [*names, *others]:
        raise InputError(f"there is no field {name!r}, only {', '.join([*names, *others])}")
    output, surface = Path(path or directory / f"{name.replace('/', '_')}.png"), read_surface(comm, shape)
    if name not in names:
        frames = [
            Frame("", surface.mesh, _shown(surface, name, read_nodal(surface, others[name][0], [others[name][1]])[0]))
        ]
    else:
        frames = []
        for file_path in comm.bcast(results.frame_paths(directory) if output.suffix.lower() == ".gif" else [latest]):
            if name not in json.loads(read_attributes(surface, file_path)["fields"]):
                raise InputError(f"the frames do not hold {name!r}: only the last state does. Ask for it with save=")
            surface = read_surface(comm, file_path) if moves else surface
            values = read_nodal(surface, file_path, [f"fields/{name}"])[0]
            frames.append(Frame.of_field(f"t = {read_attributes(surface, file_path)['t']:g}", surface.mesh, values))
    draw(frames, output, name, view, colours)
    return output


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
