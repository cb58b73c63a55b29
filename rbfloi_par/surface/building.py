"""From each rank's run of input rows to clean, partitioned nodes with normals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.exchange import Layout
from ..parallel.world import Comm, count, largest, say, smallest, together
from . import orientation
from .cleaning import Cleaner
from .connectivity import Connectivity
from .nodes import Nodes


@dataclass
class Origin:
    """The input's rows, and for each the id of the node that stands for it, or −1."""

    rows: Layout
    target: Array


def build(comm: Comm, points: Any, normals: Any, triangles: Any, clean: bool) -> tuple[Connectivity, Origin]:
    """A rank with nothing to give passes None for the points."""
    with together(comm):
        if points is None:
            points, normals, triangles = np.empty((0, 3)), None, None
        points = _triples("points", points)
        normals = None if normals is None else _triples("normals", normals)
        if normals is not None and len(normals) != len(points):
            raise InputError(f"normals must have the points' shape {points.shape}, not {normals.shape}")
        triangles = np.empty((0, 3)) if triangles is None else _triples("triangles", triangles)
    rows = Layout(comm, len(points))
    if count(comm, normals is not None and len(points) > 0) and count(comm, normals is None and len(points) > 0):
        raise InputError("some ranks gave normals and others did not")
    normals = np.zeros_like(points) if normals is None else normals
    _refuse_rows(rows, ~np.isfinite(points).all(axis=1), "points must be finite, but {} hold NaN or infinity")
    if (size := largest(comm, abs(points))) > 1e100 or 0 < size < 1e-100:
        raise InputError(f"coordinates of size {size:.1e} are out of range: rescale the points")
    faces = _checked_faces(rows, triangles)
    cleaner = Cleaner(rows, clean)
    keep = cleaner.referenced(faces) if faces is not None and clean else slice(None)
    nodes = cleaner.merge_repeats(
        Nodes.distribute(comm, points[keep], _unit(rows, normals, keep, clean), rows.rows[keep])
    )
    if clean and faces is None:
        nodes = cleaner.drop_strays(nodes)
    nodes.refuse_curves()
    if faces is not None:
        faces = rows.fetch(rows.place(nodes.ids, nodes.layout.rows), rows.fetch(cleaner.target, faces))
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if count(comm, nodes.normals):
        orientation.check_given(nodes)
    else:
        orientation.estimate(nodes, faces)
    return Connectivity(nodes, faces), Origin(rows, cleaner.target)


def _triples(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array of shape (N, 3): {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers of shape (N, 3), not {array.dtype}")
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"{name} must have shape (N, 3), not {array.shape}")
    return np.ascontiguousarray(array, dtype=float).view(float)  # drops a file's explicit byte order


def _refuse_rows(rows: Layout, bad: Array, message: str) -> None:
    if total := count(rows.comm, bad):
        first = int(smallest(rows.comm, rows.rows[bad]))
        raise InputError(message.format(f"{total} of {rows.size} (the first is row {first})"))


def _checked_faces(rows: Layout, triangles: Array) -> Array | None:
    if not count(rows.comm, len(triangles)):
        return None
    low, high = smallest(rows.comm, triangles), largest(rows.comm, triangles)
    if count(rows.comm, triangles != np.round(triangles)):
        raise InputError("triangles must hold whole numbers")
    base = int(low >= 1 and high == rows.size)  # only numbering from 1 can explain that
    if low < 0 or high - base >= rows.size:
        raise InputError(f"a face refers to point {low if low < 0 else high:.0f}, but there are {rows.size} points")
    return triangles.astype(np.int64) - base


def _unit(rows: Layout, normals: Array, keep: Array | slice, clean: bool) -> Array:
    """The kept rows' unit normals, or zeros if they are to be estimated."""
    used = np.zeros(rows.count, bool)
    used[keep] = True
    length = lengths(normals)
    unusable = used & ~(np.isfinite(length) & (length > 0))
    if not count(rows.comm, used & (length != 0)):
        return normals[keep]
    if clean and (total := count(rows.comm, unusable)):
        say(rows.comm, f"{total} normals are zero or not finite: estimating all of them instead")
        return np.zeros_like(normals[keep])
    _refuse_rows(rows, used & ~np.isfinite(length), "normals must be finite, but {} hold NaN or infinity")
    _refuse_rows(rows, unusable, "normals must not be zero, but {} are")
    # Dividing again would change the last bit each time a surface is saved and read.
    return normals[keep] / np.where(abs(length - 1) < 1e-15, 1, length)[keep, None]
