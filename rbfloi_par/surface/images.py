"""Surfaces from images. Rank 0 holds the image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.sums import sums_by
from ..imaging.contour import Contour, contour, crossing_counts
from ..imaging.membrane import middles
from ..imaging.segmentation import Segment, checked_image, segment
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.world import Comm, count, say, together
from .building import build
from .connectivity import Connectivity
from .fitting import estimate_noise, with_given_scatter
from .resampling.even import resample, resample_voxels
from .resampling.voxels import Voxels

DEFAULT_NODES = (2000, 25_000)  # between these, a node for each voxel on the surface
CROSSINGS = (3, 75_000)  # voxels are joined if there would be more to a node, and more in all


@dataclass
class Choices:
    """Which voxels are the object, and how many nodes it gets."""

    level: float | None = None
    label: Any = None
    sheet: bool = False
    n: int | None = None
    spacing: float | None = None

    def __post_init__(self) -> None:
        self.level = self.level if self.level is None else finite("level", self.level)
        if self.label is not None and np.asarray(self.label).dtype.kind not in "fiub":
            raise InputError(f"label must be a number or a list of numbers, not {self.label!r}")


def mesh_of_image(comm: Comm, image: Any, steps: Array, origin: Array, choices: Choices) -> Connectivity:
    """image[k, j, i] lies at origin + (k, j, i) @ steps. Only rank 0's image counts."""
    notes: list[str] = []
    size = 0
    with phase("surface"):
        with together(comm):
            if comm.rank == 0:
                found = segment(checked_image(image), choices.level, choices.label, choices.sheet, notes)
                size = _size(found, steps, choices)
                most = max(CROSSINGS[0] * size, CROSSINGS[1])
                drawn: Any = (
                    middles(found, steps, most) if choices.sheet else contour(found, lengths(steps), most, notes)
                )
                del found
            else:
                drawn = None
        for note in notes:
            say(comm, note)
        nodes = None if choices.spacing else comm.bcast(size)
        return (_of_membrane if choices.sheet else _of_contour)(comm, drawn, steps, origin, nodes, choices.spacing)


def _of_membrane(
    comm: Comm, places: Array | None, steps: Array, origin: Array, size: int | None, spacing: float | None
) -> Connectivity:
    cloud = build(comm, None if places is None else origin + places @ steps, None, None, True)[0]
    noise = max(estimate_noise(cloud.nodes).typical, lengths(steps).mean() / 12**0.5)
    return resample(cloud, with_given_scatter(cloud.nodes, noise), size, spacing).mesh


def _of_contour(
    comm: Comm, drawn: Contour | None, steps: Array, origin: Array, size: int | None, spacing: float | None
) -> Connectivity:
    points, normals, triangles = _placed(drawn, steps, origin) if drawn else (None, None, None)
    source = build(comm, points, normals, triangles, False, trusted=True)[0]
    table = np.c_[drawn.variances, origin + drawn.crossings @ steps] if drawn else np.empty((0, 6))
    variances, crossings = np.hsplit(Layout(comm, len(table)).fetch(table, source.nodes.ids), 2)
    factors, scatter = comm.bcast(drawn and (drawn.factors, drawn.scatter))
    voxels = Voxels(steps * factors[:, None], source.nodes.points, variances, crossings, scatter)
    mesh = resample_voxels(source, voxels, size, spacing).mesh
    if count(comm, mesh.boundary):
        say(comm, "the object is cut by the image's edge, so its surface is open there")
    if (pieces := mesh.components[1]) > 1:
        say(comm, f"the surface has {pieces} pieces; if the voxels are a membrane, give sheet=True (--sheet)")
    return mesh


def _size(found: Segment, steps: Array, choices: Choices) -> int:
    volume = abs(np.linalg.det(steps))
    area = crossing_counts(found.mask) @ (volume / lengths(steps)) / (3 if choices.sheet else 1.5)
    if choices.spacing:
        return int(area / choices.spacing**2)
    return choices.n or int(np.clip(area / volume ** (2 / 3), *DEFAULT_NODES))


def _placed(drawn: Contour, steps: Array, origin: Array) -> tuple[Array, Array, Array]:
    """Points, normals and triangles. A placement that mirrors would turn the faces inside out."""
    points = origin + drawn.points @ steps
    triangles = drawn.triangles[:, :: 1 if np.linalg.det(steps) > 0 else -1]
    a, b, c = points[triangles].swapaxes(0, 1)
    faces = np.cross(b - a, c - a)
    normals = sums_by(triangles.ravel(), faces.repeat(3, axis=0), len(points))
    normals[lengths(normals) == 0] = [0, 0, 1]  # at a pinch the faces cancel
    return points, normals, triangles
