"""Even nodes on a cloud: dealt out along the curve by area, and then pushed apart."""

import numpy as np

from ..._compiled import kernel
from ..._types import Array
from ...geometry.frames import dot, lengths, offset, row, tangential_part
from ...geometry.neighbours import Cloud, chunks
from ...geometry.noise import uniform
from ...parallel.exchange import Layout, Lookup
from ...parallel.halo import with_halo
from ...parallel.partition import partition
from ...parallel.world import exact_sum, largest
from ..connectivity import Connectivity
from .locating import Locator

ROUNDS, PUSHES = 5, 8  # searches for neighbours, and steps after each
NEIGHBOURS = 14
RANGE = 1.36  # of the repulsion, in spacings; a hexagonal lattice has its neighbours at 1.07
STEP, MOMENTUM = 0.3, 0.55


def dealt_by_area(mesh: Connectivity, size: int) -> tuple[Array, Array]:
    """For each new node, the old node that it starts beside, and a point in one of that node's triangles."""
    layout = mesh.layout
    comm = mesh.layout.comm
    mass = mesh.cotangent[1]
    units = np.round(mass / largest(comm, mass) * 2**20).astype(np.int64)  # whole numbers add up alike on any ranks
    along = Layout(comm, int(units.sum()))
    passed = np.floor((along.start + np.append(0, np.cumsum(units))) / along.size * size + 0.5).astype(np.int64)
    nodes = np.arange(layout.count).repeat(np.diff(passed))
    numbers = np.arange(passed[0], passed[-1])
    corners = mesh.corners()[0]
    starts = np.searchsorted(corners[:, 0], np.append(layout.rows, layout.start + layout.count))
    sizes = np.diff(starts)[nodes]
    turn = (numbers * 0.618034) % 1
    corners = np.vstack([corners, np.zeros((1, 3), np.int64)])[starts[nodes] + (turn * sizes).astype(int)]
    ends = layout.fetch(mesh.nodes.points, corners[:, 1:]) - mesh.nodes.points[nodes, None]
    crowd = np.diff(passed)[nodes]
    reach = 0.6 * np.sqrt(uniform(numbers, 1) * (1 - 1 / crowd)) * (sizes > 0)
    side = uniform(numbers, 2)[:, None]
    return nodes + layout.start, mesh.nodes.points[nodes] + reach[:, None] * (
        side * ends[:, 0] + (1 - side) * ends[:, 1]
    )


@kernel
def _repulsion(points: Array, normals: Array, near: Array, reach: float) -> Array:
    """The tangential push on each node from those of its neighbours that are within reach on its own sheet."""
    pushes = np.zeros((len(near), 3))
    for i in range(len(near)):
        for j in near[i, 1:]:
            chord = offset(points, j, i)
            length = np.sqrt(dot(chord, chord))
            up = dot(chord, row(normals, i))
            agreement, other = dot(row(normals, i), row(normals, j)), dot(chord, row(normals, j))
            if 0 < length < reach and agreement > -0.6 and abs(up + other) < 1.2 * length:
                for d in range(3):
                    pushes[i, d] += (chord[d] - up * normals[i, d]) * (reach - length) / length
    return pushes


def spread(mesh: Connectivity, size: int) -> tuple[Array, Array, Array]:
    """Each new node's nearest old node, its place, and its normal. Their order is the same on any number of ranks."""
    comm = mesh.layout.comm
    locate = Locator(mesh.nodes, mesh.corners()[0])
    spacing = np.sqrt(exact_sum(comm, mesh.cotangent[1]) / size)
    anchors, points, normals = locate(*dealt_by_area(mesh, size))
    near_rim = mesh.within(mesh.boundary, 1)
    for turn in range(ROUNDS):
        given = Layout(comm, len(points))
        jitter = np.stack([uniform(given.rows, 3 * turn + d) - 0.5 for d in range(3)], axis=1)
        points = points + 1e-3 * spacing * jitter  # parts nodes that a corner has brought together
        layout, rows = partition(comm, points, given.rows)
        anchors, points, normals = (layout.place(rows, values) for values in (anchors, points, normals))
        cloud: Cloud = with_halo(layout, points, normals, layout.rows, NEIGHBOURS + 3)
        near = np.empty((layout.count, min(NEIGHBOURS, size)), np.int32)
        for part in chunks(layout.count):
            near[part] = cloud.nearest(np.arange(part.start, part.stop), near.shape[1], 1)
        ghosts = Lookup(layout, cloud.index[layout.count :])
        speed = 0 * points
        on_rim = mesh.layout.fetch(near_rim, anchors)
        for _ in range(PUSHES):
            pushes = _repulsion(np.vstack([points, ghosts(points)]), cloud.normals, near, RANGE * spacing)
            speed = MOMENTUM * speed + STEP * pushes
            speed *= np.minimum(1, 0.3 * spacing / lengths(speed).clip(1e-300))[:, None]
            points = points + speed
            anchors[on_rim], feet, _ = locate(anchors[on_rim], points[on_rim])
            speed[on_rim] += feet - points[on_rim]
            speed = tangential_part(normals, speed)
            points[on_rim] = feet
        anchors, points, normals = locate(anchors, points)
    return anchors, points, normals
