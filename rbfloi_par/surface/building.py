"""From each rank's run of input rows to clean, partitioned nodes with normals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, other_constructor
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.exchange import Layout
from ..parallel.world import Comm, count, largest, reduce, say, smallest, together
from . import orientation
from .cleaning import Cleaner
from .connectivity import Connectivity, Normals
from .faces import at_poles, distinct, has_slit, is_soup
from .nodes import Dealt, Nodes, deal


@dataclass
class Origin:
    """The input's rows, and for each the id of the node that stands for it, or −1.

    `slots` gives each local node's place among the kept nodes in input order.
    """

    rows: Layout
    target: Array
    slots: Array

    @classmethod
    def of(cls, rows: Layout, target: Array, ids: Array) -> "Origin":
        kept = target == rows.rows
        places = Layout(rows.comm, int(kept.sum()))
        return cls(
            rows, target, ids if places.size == rows.size else rows.fetch(places.start + np.cumsum(kept) - 1, ids)
        )

    @classmethod
    def plain(cls, nodes: Dealt) -> "Origin":
        """Of nodes whose ids are their own numbering."""
        return cls(nodes.layout, nodes.layout.rows, nodes.ids)


def build(
    comm: Comm, points: Any, normals: Any, triangles: Any, clean: bool, weld: bool | None = None, trusted: bool = False
) -> tuple[Connectivity, Origin]:
    """A rank with nothing to give passes None for the points. A `trusted` surface, one of our own, keeps every row."""
    with together(comm):
        if points is None:
            points = np.empty((0, 3))
            normals = None
            triangles = None
        points = _triples("points", points)
        normals = None if normals is None else _triples("normals", normals)
        if normals is not None and len(normals) != len(points):
            raise InputError(f"normals must have the points' shape {points.shape}, not {normals.shape}")
        triangles = np.empty((0, 3)) if triangles is None else _triples("triangles", triangles)
    rows = Layout(comm, len(points))
    if count(comm, normals is not None and len(points) > 0) and count(comm, normals is None and len(points) > 0):
        raise InputError("some ranks gave normals and others did not")
    normals = np.zeros_like(points) if normals is None else normals
    faces = _checked_faces(rows, triangles)
    is_missing = ~np.isfinite(points).all(axis=1)
    if clean and faces is not None and 0 < (missing := count(comm, is_missing)) < rows.size / 2:
        say(comm, f"{missing} vertices are NaN or infinite: dropped them and their faces, which leaves holes")
        faces = faces[~rows.fetch(is_missing, faces).any(axis=1)]
        points = np.where(is_missing[:, None], 0, points)
    else:
        _refuse_rows(rows, is_missing, "points must be finite, but {} hold NaN or infinity")
    if (size := largest(comm, abs(points))) > 1e100 or 0 < size < 1e-100:
        raise InputError(f"coordinates of size {size:.1e} are out of range: rescale the points")
    cleaner = Cleaner(rows)
    keep = slice(None) if faces is None or trusted else cleaner.referenced(faces)
    dealt = deal(comm, points[keep], _unit(rows, normals, keep, clean), rows.rows[keep])
    nodes = Nodes(dealt, faces is not None) if trusted else _without_repeats(cleaner, dealt, faces, clean, weld)
    if faces is not None:
        faces = distinct(
            nodes.layout, rows.fetch(rows.place(nodes.ids, nodes.layout.rows), rows.fetch(cleaner.target, faces))
        )
    elif not trusted:
        nodes = _checked_cloud(cleaner, nodes, clean)
    if not (are_given := count(comm, nodes.normals) > 0):
        orientation.estimate(nodes, faces)
    elif not trusted:
        orientation.check_given(nodes)
        are_given = not orientation.improve_given(nodes)
    kind = Normals.FITTED
    if are_given and not trusted:
        kind = Normals.ROUNDED if _are_rounded(comm, normals[keep]) else Normals.EXACT
    return Connectivity(nodes, faces, kind), Origin.of(rows, cleaner.target, nodes.ids)


def _are_rounded(comm: Comm, normals: Array) -> bool:
    """Whether they are unit vectors with few digits, as in most files. Polynomials of space would magnify that."""
    misses = abs(lengths(normals) - 1)
    return count(comm, (misses > 1e-11) & (misses < 0.01)) > reduce(comm, len(misses)) / 2


def _without_repeats(cleaner: Cleaner, dealt: Dealt, faces: Array | None, clean: bool, weld: bool | None) -> Nodes:
    rows = cleaner.rows
    unmerged = cleaner.target.copy()
    nodes = cleaner.merge_repeats(dealt)
    if not (repeats := dealt.layout.size - nodes.layout.size):
        return nodes
    advice = ""
    if faces is not None and not is_soup(rows, cleaner.target):
        is_pole = at_poles(rows, faces, cleaner.target)
        if doubled := count(rows.comm, ~is_pole & (cleaner.target != unmerged)):
            if weld is False or (weld is None and has_slit(rows, faces, cleaner.target, is_pole)):
                say(rows.comm, f"left {doubled} doubled vertices apart, as a slit; weld=True (--weld) joins them")
                cleaner.target = np.where(is_pole, cleaner.target, unmerged)
                nodes = Nodes(dealt.subset(rows.fetch(cleaner.target, dealt.ids) == dealt.ids), doubled=True)
                repeats -= doubled
            else:
                advice = ", as a seam; weld=False (--no-weld) leaves a slit open"
    elif not (clean or weld):
        cleaner.refuse_repeats()
    if repeats:
        say(rows.comm, f"merged {repeats} repeated points{advice}")
    return nodes


def _checked_cloud(cleaner: Cleaner, nodes: Nodes, clean: bool) -> Nodes:
    if clean:
        nodes = cleaner.drop_strays(nodes)
    if nodes.only_curves:
        raise InputError("the points lie along lines or curves, not over a surface; subsample a scan along its lines")
    if nodes.fill_a_solid():
        raise InputError("the points fill a volume, not a surface: give only those on the solid's outside")
    return nodes if clean else cleaner.drop_strays(nodes, only_adrift=True)


def _triples(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array of shape (N, 3): {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be real numbers of shape (N, 3), not {array.dtype}{other_constructor(values)}")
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
    low = smallest(rows.comm, triangles)
    high = largest(rows.comm, triangles)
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
