"""The greedy overlap: which stencil gives each node its row."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..geometry.frames import dot, offset


@kernel
def within_reach(points: Array, neighbours: Array, reach: Array) -> Array:
    """How many of each row's nodes, which go outward from the first, lie within its `reach`."""
    counts = np.zeros(len(neighbours), np.int64)
    for s in range(len(neighbours)):
        for node in neighbours[s]:
            chord = offset(points, neighbours[s, 0], node)
            if dot(chord, chord) > reach[s] ** 2 * (1 + 1e-7):
                break
            counts[s] += 1
    return counts


@kernel
def greedy_centres(order: Array, claims: Array) -> Array:
    """Each node in `order` that has no centre yet becomes one, and takes those of its `claims` that have none.

    `claims` lists nodes, padded with −1. Nodes outside `order` get −1.
    """
    centre = np.full(len(claims), -1, np.int64)
    for node in order:
        centre[node] = -2
    for node in order:
        if centre[node] == -2:
            for other in claims[node]:
                if other >= 0 and centre[other] == -2:
                    centre[other] = node
    return centre
