"""Pictures of per-node values."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._types import Array
from ..io.picture import Scene, save_animation
from ..parallel.exchange import Lookup
from ..parallel.phases import phase
from ..parallel.world import together
from .connectivity import Connectivity


def draw(
    mesh: Connectivity,
    frames: Iterable[tuple[str, Array]],
    path: Path,
    limits: tuple[float, float],
    label: str,
    view: Any,
    colours: str,
) -> None:
    """One picture from one (title, values) pair; from several, if the path ends in .gif, an animation."""
    comm, nodes = mesh.layout.comm, mesh.nodes
    with phase("output"):
        corners = Lookup(mesh.layout, mesh.corners()[0])
        scene = Scene(comm, corners.extend(nodes.points), corners.extend(nodes.normals), corners.places, view)
        figures = []
        for title, values in frames:
            extended = corners.extend(values)
            with together(comm):
                figures.append(scene.figure(extended, limits, label, title, colours))
        with together(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                if path.suffix.lower() == ".gif":
                    save_animation(figures, path)
                else:
                    figures[-1].savefig(path)
