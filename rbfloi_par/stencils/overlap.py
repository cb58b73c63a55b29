"""The greedy overlap: which stencil gives each node its row."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..geometry.frames import dot, offset


@kernel
def greedy_centres(order: Array, links: Array, points: Array, reach: Array) -> Array:
    """Each node in `order` that has no centre yet becomes one, and takes those within its `reach` that have none.

    They are found by following `links`, which lists the steps from each node's number to its neighbours'. Nodes outside
    `order` get −1.
    """
    centre, seen_from = np.full(len(links), -1, np.int64), np.full(len(links), -1, np.int32)
    queue = np.empty(len(links), np.int32)
    for node in order:
        centre[node] = -2
    for node in order:
        if centre[node] != -2:
            continue
        queue[0] = seen_from[node] = node
        first, last = 0, 1
        while first < last:
            member = queue[first]
            first += 1
            if centre[member] == -2:
                centre[member] = node
            for link in links[member]:
                other = member + link
                if 0 <= other < len(links) and seen_from[other] != node:
                    seen_from[other] = node
                    chord = offset(points, node, other)
                    queue[last] = other
                    last += dot(chord, chord) <= reach[node] ** 2 * (1 + 1e-7)
    return centre


@kernel
def claimed_rows(stencils: Array, centre: Array) -> tuple[Array, Array]:
    """The nodes that take their row from these stencils, and where those of each stencil begin."""
    nodes, starts = np.empty(stencils.size, np.int32), np.zeros(len(stencils) + 1, np.int32)
    count = 0
    for s in range(len(stencils)):
        for j in range(stencils.shape[1]):
            if centre[stencils[s, j]] == stencils[s, 0] and (j == 0 or stencils[s, j] != stencils[s, 0]):
                nodes[count] = stencils[s, j]
                count += 1
        starts[s + 1] = count
    return nodes[:count].copy(), starts
