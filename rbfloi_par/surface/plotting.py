"""Pictures of per-node values."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..io.picture import Camera, Scene, save_figures
from ..parallel.exchange import Lookup
from ..parallel.phases import phase
from ..parallel.world import largest, smallest, together
from .connectivity import Connectivity


class Frame(NamedTuple):
    """`values` has a number a node, or its red, green and blue from 0 to 1. `arrows` are (n, 3) vectors."""

    title: str
    mesh: Connectivity
    values: Array
    arrows: Array | None = None

    @classmethod
    def of_field(cls, title: str, mesh: Connectivity, values: Array) -> "Frame":
        """A vector is shown by arrows, on the colour of its length."""
        return cls(title, mesh, values) if values.ndim == 1 else cls(title, mesh, lengths(values), values)


def draw(frames: list[Frame], path: Path, label: str, view: Any, colours: str) -> None:
    """One picture from one frame; from several, if the path ends in .gif, an animation with one camera and scale."""
    comm, figures, shown = frames[0].mesh.layout.comm, [], None
    with phase("output"):
        camera = Camera(
            comm, np.vstack([mesh.nodes.points for mesh in {id(f.mesh): f.mesh for f in frames}.values()]), view
        )
        finite = np.concatenate([frame.values[np.isfinite(frame.values)] for frame in frames])
        low, high = smallest(comm, finite), largest(comm, finite)
        for title, mesh, values, arrows in frames:
            if mesh is not shown:
                shown, corners = mesh, Lookup(mesh.layout, mesh.corners()[0])
                scene = Scene(
                    camera, corners.extend(mesh.nodes.points), corners.extend(mesh.nodes.normals), corners.places
                )
            extended = corners.extend(values)
            with together(comm):
                figures.append(scene.figure(extended, (low, high) if low <= high else (0, 1), label, title, colours))
            if arrows is not None:
                scene.add_arrows(figures[-1], mesh.nodes.points, arrows / (high or 1))
        save_figures(comm, figures, path)
