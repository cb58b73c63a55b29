"""A closed surface as the boundary of a volume: which side is inside, and how deep a point lies."""

import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.sums import sums_by
from ..operators.quadrature import cell_quadrature
from ..operators.rungs import creased
from ..parallel.exchange import Lookup
from ..parallel.locate import nearest_nodes
from ..parallel.partition import bounding_box
from ..parallel.pickling import Picklable
from ..parallel.sparse import Rows
from ..parallel.world import count, exact_sum, reduce
from ..surface import Surface
from ..surface.connectivity import Connectivity
from ..surface.orientation import rewound

BETWEEN = 0.7  # spacings: how far from a node the surface's own points may be


class Places(NamedTuple):
    """Of some points: the `depth`, which is negative outside; and the nearest node's row, normal and spacing."""

    depth: Array
    rows: Array
    normals: Array
    spacing: Array


class Boundary(Picklable):
    """`normals` point out of the volume, and so into a surface that lies within another.

    `areas` are the nodes' weights in a quadrature, and `faces` the areas of their cells.
    """

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.comm = surface.comm
        self.mesh = mesh = surface.mesh
        _require_closed(surface)
        self.is_creased = mesh.within(creased(mesh), 1)
        self.areas = cell_quadrature(mesh, np.where(self.is_creased, 1, 4))
        corners = _wound_corners(mesh)
        outward = _as_wound(mesh, corners, surface.normals * mesh.outward_signs[:, None])
        self.normals = outward * self._sides(outward)[:, None]
        self.spacing = _spacing_of_gaps(mesh, corners)
        self.centre = np.mean(bounding_box(self.comm, surface.points), axis=0)
        self.area = exact_sum(self.comm, self.areas)
        # Among uneven nodes a quadrature of high order is rough, and a flux that it weighted would be so too.
        self.faces = mesh.cotangent[1] * mesh.piece_sums(self.areas) / mesh.piece_sums(mesh.cotangent[1])
        # By the divergence theorem, the cones from any one point to the nodes' cells add up to the volume.
        self.cones = self.areas * dots(surface.points - self.centre, self.normals) / 3
        if count(self.comm, self.is_creased):
            self.cones = self._cones_of_triangles(corners)
        self.volume = exact_sum(self.comm, self.cones)
        if not self.volume > 1e-3 * self.area * surface.spacing:
            raise InputError("the surface encloses no volume: its two sides lie on each other, or it crosses itself")

    def _sides(self, outward: Array) -> Array:
        """1 on the pieces that an even number of others enclose, and −1 on the rest. Solid angles tell."""
        labels, number = self.mesh.components
        points = self.surface.points
        is_first = self.mesh.first_of_pieces()
        samples = np.zeros((number, 3))
        samples[labels[is_first]] = points[is_first]
        windings = np.zeros(number)
        for piece, sample in enumerate(reduce(self.comm, samples)):
            others = labels != piece
            chords = points[others] - sample
            windings[piece] = self.areas[others] @ (dots(chords, outward[others]) / lengths(chords) ** 3) / (4 * np.pi)
        return np.asarray(1 - 2 * (reduce(self.comm, windings).round() % 2))[labels]

    def _cones_of_triangles(self, corners: Array) -> Array:
        """At a crease a normal stands for no cell. So these go to triangles, which bulge between smooth nodes."""
        layout = self.mesh.layout
        lookup = Lookup(layout, corners)
        x = lookup(self.surface.points - self.centre)
        normals = lookup(self.normals)
        sides = np.roll(x, -1, axis=1) - x
        areas = _vector_areas(self.mesh, corners, x, self.normals)
        heights = dots(sides, np.roll(normals, -1, axis=1) - normals).mean(axis=1) / 8
        cones = dots(areas, x[:, 0]) / 3 + lengths(areas) * heights * ~lookup(self.is_creased).any(axis=1)
        shares = np.arctan2(2 * lengths(areas), -dots(sides[:, 0], sides[:, 2])) / np.pi  # stars need not agree
        return np.bincount(corners[:, 0] - layout.start, shares * cones, layout.count)

    def locate(self, points: Array) -> Places:
        nodes = self.mesh.nodes
        rows, distance = nearest_nodes(nodes.layout, nodes.cloud, points)
        found = nodes.layout.fetch(np.c_[nodes.points, self.normals, self.spacing, self.is_creased], rows)
        normals = found[:, 3:6]
        spacing = found[:, 6]
        below = dots(found[:, :3] - points, normals)
        at_least = np.sqrt((distance**2 - (BETWEEN * spacing) ** 2).clip(0))
        side = below.copy()
        is_doubtful = found[:, 7] > 0
        side[is_doubtful] = self._solid_angles(points[is_doubtful], rows[is_doubtful])
        return Places(np.copysign(np.maximum(abs(below), at_least), side), rows, normals, spacing)

    def _solid_angles(self, points: Array, rows: Array) -> Array:
        """Of the patch round each row, which is positive from inside. At a crease one normal alone cannot tell."""
        nodes = self.mesh.nodes
        patches = nodes.layout.fetch(nodes.cloud.index[nodes.near], rows)
        found = nodes.layout.fetch(np.c_[nodes.points, self.faces[:, None] * self.normals], patches.ravel())
        chords = found[:, :3] - points.repeat(patches.shape[1], axis=0)
        angles = dots(chords, found[:, 3:]) / lengths(chords).clip(1e-9 * self.surface.spacing) ** 3
        return np.asarray(angles.reshape(patches.shape).sum(axis=1))


def _wound_corners(mesh: Connectivity) -> Array:
    """A file's triangles may be wound at random."""
    if mesh.triangles is None:
        return mesh.corners()[0]
    towards = mesh.layout.fetch(mesh.nodes.normals, mesh.triangles[:, 0])
    return Connectivity(mesh.nodes, rewound(mesh.nodes, mesh.triangles, towards)).corners()[0]


def _vector_areas(mesh: Connectivity, corners: Array, x: Array, normals: Array) -> Array:
    """Of the corners' triangles `x`, towards the normals. A mesh's winding counts for a whole piece at once."""
    own = corners[:, 0] - mesh.layout.start
    areas = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) / 2
    agreement = dots(areas, normals[own])
    if mesh.triangles is not None:
        agreement = mesh.piece_sums(np.bincount(own, agreement, mesh.layout.count))[own]
    return np.asarray(areas * np.sign(agreement)[:, None])


def _as_wound(mesh: Connectivity, corners: Array, normals: Array) -> Array:
    """Where a surface is crumpled, a fitted normal may point anywhere. Its triangles are then surer."""
    if mesh.triangles is None:
        return normals
    areas = _vector_areas(mesh, corners, Lookup(mesh.layout, corners)(mesh.nodes.points), normals)
    sums = sums_by(corners[:, 0] - mesh.layout.start, areas, len(normals))
    is_astray = dots(sums, normals) < 0.5 * lengths(sums)
    return np.where(is_astray[:, None], sums / lengths(sums).clip(1e-300)[:, None], normals)


def _spacing_of_gaps(mesh: Connectivity, corners: Array) -> Array:
    """Beside a gap, that of a square lattice with such gaps. An inner node that rose into one would miss its flux."""
    own = corners[:, 0] - mesh.layout.start
    edges = lengths(mesh.layout.fetch(mesh.nodes.points, corners[:, 1]) - mesh.nodes.points[own])
    spacing = mesh.nodes.spacing.copy()
    np.maximum.at(spacing, own, edges / 2**0.5)
    return spacing


def _require_closed(surface: Surface) -> None:
    mesh = surface.mesh
    comm = surface.comm
    if not count(comm, mesh.boundary):
        return
    near = mesh.nodes.cloud.index[mesh.nodes.near]
    links = Rows(
        (np.ones(near.size), near.ravel(), np.arange(len(near) + 1) * near.shape[1]), shape=mesh.cotangent[0].shape
    )
    labels = mesh.pieces(links, (mesh.boundary[:, None] & mesh.nodes.around(mesh.boundary)).ravel())[0]
    rims = np.unique(np.concatenate(comm.allgather(np.unique(labels[mesh.boundary]))))
    sizes = reduce(comm, np.bincount(np.searchsorted(rims, labels[mesh.boundary]), minlength=len(rims)))
    low, high = bounding_box(comm, surface.points[labels == rims[sizes.argmax()]])
    place = ", ".join(f"{part:g}" for part in ((low + high) / 2).round(-math.floor(math.log10(surface.spacing))) + 0.0)
    holes = "a hole" if len(rims) == 1 else f"{len(rims)} holes, the largest"
    raise InputError(
        f"an interior needs a closed surface, and this one has {holes} near ({place}), {(high - low).max():.2g} wide. "
        "Close it first: a mesh with MeshLab's Close Holes or pymeshfix, and an image by padding it with background. "
        "If a cloud is only too sparse there, surface.resample() may do"
    )
