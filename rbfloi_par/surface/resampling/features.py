"""A mesh's boundaries and creases, which resampling keeps."""

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...geometry.sums import sums_by
from ...parallel.exchange import Layout, Lookup
from ..connectivity import Connectivity
from .edges import BEND, CORNER, FREE, ON_CURVE, Edges
from .locating import Locator

CREASE = np.radians(40)  # between two faces
STANDS_OUT = 0.25  # of that angle: the most by which those faces turn at their flattest other edges
BENT, SHARP = np.radians(35), np.radians(100)  # turns of a curve at a vertex


def _unit(vectors: Array) -> Array:
    return vectors / lengths(vectors).clip(1e-300)[..., None]


def _creases(mesh: Connectivity, edges: Edges) -> Array:
    """Sharp edges between flat faces, that go on in others. The folds of a coarse, smooth shape are neither."""
    layout = mesh.layout
    own = mesh.nodes.points[edges.tails]
    chord = edges.at_heads(mesh.nodes.points) - own
    apexes = layout.fetch(mesh.nodes.points, edges.apexes)
    faces = _unit(np.cross(chord[:, None], apexes - own[:, None]))
    turn = np.where(edges.sides == 2, np.arccos((-dots(faces[:, 0], faces[:, 1])).clip(-1, 1)), 0)
    sharp = np.flatnonzero(turn > CREASE)
    ends = np.c_[edges.tails[sharp] + layout.start, edges.heads[sharp]]
    others = np.stack(np.broadcast_arrays(ends[:, None, :], edges.apexes[sharp, :, None]), axis=-1)
    flattest = edges.read(turn, others.reshape(-1, 2)).reshape(-1, 2, 2).min(axis=2).max(axis=1)
    is_crease = np.zeros(len(turn), bool)
    is_crease[sharp] = flattest < STANDS_OUT * turn[sharp]
    for least in (0, 1, 2, 2):  # first a sharp edge between two creases joins them; then loose ends go
        meeting = edges.per_vertex(1 * (is_crease | edges.is_curve * (least > 0)))
        here = meeting[edges.tails]
        there = edges.at_heads(meeting)
        is_crease = (is_crease | (turn > CREASE) * (least == 0)) & (np.minimum(here, there) >= max(least, 1))
    return is_crease


class Features:
    """The pairs along `curves`, each node's hold, and the means to keep new nodes on the faces and on the curves."""

    def __init__(self, mesh: Connectivity, has_creases: bool) -> None:
        assert mesh.triangles is not None
        nodes = mesh.nodes
        layout = mesh.layout
        edges = Edges(mesh.layout, mesh.triangles, np.empty((0, 2), np.int64))
        is_crease = _creases(mesh, edges) if has_creases else np.zeros(len(edges.keys), bool)
        on_curve = is_crease | edges.is_curve
        self.creased = edges.per_vertex(is_crease, np.logical_or)
        tails = edges.tails[on_curve]
        heads = edges.heads[on_curve]
        self.curves = np.c_[tails + layout.start, heads][edges.is_first[on_curve]]
        meeting = np.bincount(tails, minlength=layout.count)
        chords = layout.fetch(nodes.points, heads) - nodes.points[tails]
        simple = meeting[tails] == 2
        at = tails[simple][::2]
        back = chords[simple][::2]
        ahead = chords[simple][1::2]
        turn = np.arccos((-dots(_unit(back), _unit(ahead))).clip(-1, 1))
        self.holds = np.where(meeting > 0, CORNER, FREE)
        tangents = np.zeros_like(nodes.points)
        self.holds[at] = np.where(turn < BENT, ON_CURVE, np.where(turn < SHARP, BEND, CORNER))
        # Between a long straight edge and a short one, the long one's own direction.
        is_even = abs(np.log(lengths(ahead).clip(1e-300) / lengths(back).clip(1e-300))) < 1
        tangents[at] = _unit(_unit(ahead) * lengths(back)[:, None] - _unit(back) * lengths(ahead)[:, None])
        tangents[at] *= ((turn < BENT) & is_even)[:, None]
        segments = np.c_[tails + layout.start, heads, heads]
        corners = mesh.corners()[0]
        self.on_curves = Locator(nodes, segments, layout.fetch(tangents, segments), is_curve=True)
        self.on_faces = Locator(nodes, corners, self._corner_normals(mesh, corners))

    def _corner_normals(self, mesh: Connectivity, corners: Array) -> Array:
        """On a crease, a vertex has a normal for each side: the mean over its faces that lean as this one does."""
        layout = mesh.layout
        lookup = Lookup(mesh.layout, corners)
        x, normals, is_creased = lookup(mesh.nodes.points), lookup(mesh.nodes.normals), lookup(self.creased)
        areas = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        areas *= np.where(dots(areas, normals[:, 0]) < 0, -1, 1)[:, None]
        asked = np.count_nonzero(is_creased)
        rows, places = np.nonzero(is_creased)
        queries = Layout(layout.comm, asked)
        local, numbers, faces = layout.deliver(corners[rows, places], queries.rows, _unit(areas[rows]))
        starts = np.searchsorted(corners[:, 0] - layout.start, [local, local + 1])
        which = np.arange(len(local)).repeat(starts[1] - starts[0])
        around = areas[np.arange(len(which)) + (starts[0] - np.searchsorted(which, np.arange(len(local))))[which]]
        leaning = dots(_unit(around), faces[which])
        around *= (np.sign(leaning) * (abs(leaning) > np.cos(CREASE)))[:, None]
        sums = sums_by(which, around, len(local))
        normals[rows, places] = queries.place(numbers, _unit(sums))
        return normals
