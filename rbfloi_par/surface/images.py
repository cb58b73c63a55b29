"""Surfaces from images. Rank 0 holds the image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.sums import sums_by
from ..imaging.contour import Contour, contour
from ..imaging.crossings import crossing_counts
from ..imaging.labels import Labels, labels_near, listed
from ..imaging.membrane import middles
from ..imaging.needs import Need, need_of_sheet
from ..imaging.repeats import without_repeats
from ..imaging.segmentation import FEWEST_SLICES, Segment, checked_image, segment
from ..parallel.capacity import require_room
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.world import Comm, count, largest, say, together
from .building import build
from .connectivity import Connectivity
from .fitting import estimate_noise, with_given_scatter
from .nodes import FEWEST
from .resampling.even import resample, resample_voxels
from .resampling.voxels import Voxels

DEFAULT_NODES = (2000, 25_000)  # between these, a node for each voxel on the surface
MOST_UNASKED = 250_000  # nodes, up to which the default grows for a small or thin piece
CROSSINGS = (3, 75_000)  # voxels are joined if there would be more to a node, and more in all


@dataclass
class Choices:
    """Which voxels are the object, and how many nodes it gets."""

    level: float | None = None
    label: Labels | None = None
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
    voxel = lengths(steps)
    found = places = drawn = needed = None
    with phase("surface"):
        if choices.n:
            require_room(comm, choices.n, f"n={choices.n}")
        with together(comm):
            if comm.rank == 0:
                image = checked_image(image)
                _require_proportions(np.array(image.shape), voxel, "image")
                image, sides, first = without_repeats(image)
                if (sides > 1).any():
                    blocks = " × ".join(f"{side:.3g}" for side in sides)
                    notes.append(f"the image repeats its voxels in blocks of {blocks}: took one of each")
                    origin, steps, voxel = origin + first @ steps, steps * sides[:, None], voxel * sides
                found = segment(image, voxel, choices.level, choices.label, choices.sheet, notes)
                _require_proportions(np.array(found.mask.shape), voxel, "object")
        steps, origin = comm.bcast((steps, origin))
        is_sheet = comm.bcast(found and (choices.sheet or found.layer is not None))
        wanted = comm.bcast(found and _size(found, steps, is_sheet, choices))
        if choices.spacing:
            require_room(comm, wanted, f"spacing={choices.spacing:g}")
        most = max(CROSSINGS[0] * int(wanted), CROSSINGS[1])
        with together(comm):
            if found and is_sheet:
                places = found.start + middles(found.mask, found.grey, found.layer, voxel, most)
                need = need_of_sheet(found.mask)
                needed = _more_nodes(Need(need.nodes, found.start + need.place), 0, wanted, image, choices, notes)
            elif found:
                drawn = contour(found, voxel, most, notes)
                needed = _more_nodes(drawn.need, drawn.factors.max() // 2, wanted, image, choices, notes)
            del found
        for note in notes:
            say(comm, note)
        size = comm.bcast(needed) or (None if choices.spacing else int(wanted))
        if is_sheet:
            return _of_membrane(comm, places, steps, origin, size, choices.spacing)
        return _of_contour(comm, drawn, steps, origin, size, choices.spacing)


def _more_nodes(need: Need, reach: int, wanted: float, image: Array, choices: Choices, notes: list[str]) -> int | None:
    """Return the number of nodes that is needed, if that is more than is wanted. `reach` is the error of its place."""
    if need.nodes <= wanted or wanted < 2 * FEWEST:  # so few are a mistake, which resampling names
        return None
    piece = "the smallest or thinnest piece"
    if choices.label is not None and (labels := labels_near(image, choices.label, need.place, reach)).size:
        piece += f", of the label {listed(labels)},"
    if need.nodes > (DEFAULT_NODES[1] if choices.n or choices.spacing else MOST_UNASKED):
        raise InputError(f"{piece} would be lost among {wanted:.0f} nodes: give n={need.nodes} (--nodes) or more")
    notes.append(f"took {need.nodes} nodes, since {piece} would be lost among {wanted:.0f}")
    return need.nodes


def _require_proportions(shape: Array, voxel: Array, name: str) -> None:
    """Refuse voxels that are longer than the image or the object is wide, or flat and nearly as broad as that."""
    shortest, middle, longest = np.sort(voxel)
    width = (shape * voxel).min()
    if longest > width or (middle > 2 * shortest and FEWEST_SLICES * middle > width):
        raise InputError(
            f"the voxels are {' × '.join(f'{side:g}' for side in voxel)}, which is out of all proportion to an {name} "
            f"that is {width:g} across: check their units, or give voxel= (--voxel)"
        )


def _of_membrane(
    comm: Comm, places: Array | None, steps: Array, origin: Array, size: int | None, spacing: float | None
) -> Connectivity:
    cloud = build(comm, None if places is None else origin + places @ steps, None, None, True)[0]
    noise = max(estimate_noise(cloud.nodes).typical, lengths(steps).mean() / 12**0.5)
    mesh = resample(cloud, with_given_scatter(cloud.nodes, noise), size, spacing).mesh
    if not count(comm, mesh.boundary) and _is_partly_inside_out(mesh):
        raise InputError(
            "the stained membrane comes so close to itself, as at a narrow neck, that its fit passes through itself: "
            "segment the cell, and give its mask"
        )
    return mesh


def _is_partly_inside_out(mesh: Connectivity) -> bool:
    """Whether the normal points inward at the far end along some axis, which on a closed surface it cannot."""
    nodes = mesh.nodes
    normals = nodes.normals * mesh.outward_signs[:, None]
    ends = zip(np.vstack([nodes.points.T, -nodes.points.T]), np.vstack([normals.T, -normals.T]), strict=True)
    return any(count(nodes.comm, (x == largest(nodes.comm, x)) & (along < -0.5)) for x, along in ends)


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


def _size(found: Segment, steps: Array, is_sheet: bool, choices: Choices) -> float:
    """Return the number of nodes that was asked for, or the default. It may be too large for an integer."""
    volume = abs(np.linalg.det(steps))
    area = float(crossing_counts(found.mask) @ (volume / lengths(steps))) / (3 if is_sheet else 1.5)
    if choices.spacing:
        return area / choices.spacing / choices.spacing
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
