"""Shapes whose node i has a formula."""

import itertools
from collections.abc import Callable

import numpy as np

from .._errors import InputError, positive, whole_number
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.capacity import require_room
from ..parallel.exchange import Layout
from ..parallel.indices import check_unknowns
from ..parallel.world import Comm, communicator
from ..surface import Surface
from ..surface.nodes import FEWEST

_GOLDEN = (1 + 5**0.5) / 2


def node_count(n: int, comm: Comm) -> int:
    if whole_number("the number of nodes", n, 0) < FEWEST:
        raise InputError(f"too few nodes: a surface needs at least {FEWEST}, not {n}")
    check_unknowns(n)
    require_room(communicator(comm), n, f"n = {n}")
    return int(n)


def _generate(comm: Comm, size: int, nodes: Callable[[Array], tuple[Array, Array]]) -> Surface:
    comm = communicator(comm)
    return Surface.from_parts(*nodes(Layout.even(comm, size).rows), comm=comm)


def _on_unit_sphere(height: Array, longitude: Array) -> Array:
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), height], axis=1)


def _fibonacci(index: Array, n: int) -> Array:
    return _on_unit_sphere(1 - (2 * index + 1) / n, 2 * np.pi * (index * (2 - _GOLDEN) % 1))


def _icosahedral(index: Array, frequency: int) -> Array:
    """Nodes are numbered over the 12 vertices, then inside the 30 edges, then inside the 20 faces."""
    vertices = np.array([np.roll([0, a, b * _GOLDEN], s) for s in range(3) for a in (1, -1) for b in (1, -1)])
    adjacent = np.isclose(lengths(vertices[:, None] - vertices), 2)
    edges = np.argwhere(np.triu(adjacent))
    faces = np.array([t for t in itertools.combinations(range(12), 3) if adjacent[np.ix_(t, t)].sum() == 6])
    arc = np.arctan(2) / frequency  # sines of equal arcs, as weights, keep nodes from crowding at the vertices
    per_edge, per_face = max(frequency - 1, 1), max((frequency - 1) * (frequency - 2) // 2, 1)
    points = vertices[index.clip(0, 11)]
    first_in_face = 12 + 30 * (frequency - 1)
    on_edge = (index >= 12) & (index < first_in_face)
    in_face = index >= first_in_face
    edge, step = np.divmod(index[on_edge] - 12, per_edge)
    shares = np.stack([step + 1, frequency - 1 - step], axis=1)
    points[on_edge] = (np.sin(arc * shares)[:, :, None] * vertices[edges[edge]]).sum(axis=1)
    face, step = np.divmod(index[in_face] - first_in_face, per_face)
    row = ((np.sqrt(8 * step + 1) - 1) // 2).astype(np.int64)
    column = step - row * (row + 1) // 2
    shares = np.stack([column + 1, row - column + 1, frequency - 2 - row], axis=1)
    points[in_face] = (np.sin(arc * shares)[:, :, None] * vertices[faces[face]]).sum(axis=1)
    return points / lengths(points)[:, None]


def sphere(n: int, *, nodes: str = "fibonacci", radius: float = 1.0, comm: Comm = None) -> Surface:
    """Exactly n Fibonacci nodes, or with nodes="icosahedral" the nearest 10f² + 2."""
    n = node_count(n, comm)
    radius = positive("radius", radius)
    if nodes not in ("fibonacci", "icosahedral"):
        raise InputError(f"nodes must be 'fibonacci' or 'icosahedral', not {nodes!r}")
    frequency = max(round(((n - 2) / 10) ** 0.5), 2)

    def make(index: Array) -> tuple[Array, Array]:
        normals = _fibonacci(index, n) if nodes == "fibonacci" else _icosahedral(index, frequency)
        return radius * normals, normals

    return _generate(comm, n if nodes == "fibonacci" else 10 * frequency**2 + 2, make)


def hemisphere(n: int, *, comm: Comm = None) -> Surface:
    """The unit sphere's upper half, in rings, the last of which is the equator."""
    rings = max(round((np.pi * node_count(n, comm) / 8) ** 0.5 - 0.5), 2)
    colatitude = np.linspace(0, np.pi / 2, rings + 1)
    sizes = np.round(4 * rings * np.sin(colatitude)).astype(np.int64).clip(1)
    starts = np.cumsum(sizes) - sizes

    def make(index: Array) -> tuple[Array, Array]:
        ring = np.searchsorted(starts, index, side="right") - 1
        turns = (index - starts[ring] + ring * _GOLDEN) / sizes[ring]
        points = _on_unit_sphere(np.sin(np.pi / 2 - colatitude[ring]), 2 * np.pi * turns)
        return points, points

    return _generate(comm, int(sizes.sum()), make)


def torus(n: int, *, major: float = 1.0, minor: float = 1 / 3, comm: Comm = None) -> Surface:
    """A grid in the two angles, and its copy shifted by half a cell: 6m² nodes for the default radii."""
    if positive("minor", minor) >= positive("major", major):
        raise InputError(f"the minor radius {minor} must be below the major radius {major}")
    around = max(round((node_count(n, comm) / 2 * minor / major) ** 0.5), 2)
    along = round(around * major / minor)

    def make(index: Array) -> tuple[Array, Array]:
        copy, cell = np.divmod(index, around * along)
        tube = 2 * np.pi * (cell // along + copy / 2) / around - np.pi
        ring = 2 * np.pi * (cell % along + copy / 2) / along - np.pi
        outward = np.stack([np.cos(ring), np.sin(ring), 0 * ring], axis=1)
        normals = np.cos(tube)[:, None] * outward + np.sin(tube)[:, None] * [0, 0, 1]
        return major * outward + minor * normals, normals

    return _generate(comm, 2 * around * along, make)


def red_blood_cell(n: int, *, comm: Comm = None) -> Surface:
    """Fibonacci nodes mapped to the biconcave disc of Lehto, Shankar and Wright (2017)."""
    a, c0, c2, c4 = np.array([3.91, 0.81, 7.83, -4.39]) / 3.39

    def make(index: Array) -> tuple[Array, Array]:
        x, y, z = _fibonacci(index, n).T
        s = x * x + y * y
        thickness = (c0 + c2 * s + c4 * s * s) / 2
        slope = (c2 + 2 * c4 * s) / 2
        radial = thickness - 2 * z * z * slope
        return np.stack([a * x, a * y, z * thickness], axis=1), np.stack([x * radial, y * radial, a * z], axis=1)

    return _generate(comm, node_count(n, comm), make)
