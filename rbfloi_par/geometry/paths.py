"""Neighbours that are reached along the surface, and not across a cut or a hole."""

from typing import NamedTuple

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from .frames import dot, offset, row

OPPOSED = -0.5  # the cosine between the outward directions of two banks of one cut
FLUSH = 0.02  # of a stencil's radius: banks that overlap by less, as those of a curved slit seem to, still face
DONE, WAITING, JOINED = range(3)


class Paths(NamedTuple):
    """The edges among a cloud's nodes, in CSR form; and at boundary nodes, the direction in which the surface ends.

    The edges of a mesh count `everywhere`. Those found from bare points count only near a boundary.
    """

    pointers: Array
    links: Array
    outward: Array
    everywhere: bool


@inline
def _on_boundary(outward: Array, i: int) -> bool:
    return dot(row(outward, i), row(outward, i)) > 0


@step
def _faces_any(points: Array, outward: Array, others: Array, j: int) -> bool:
    """Whether the surface ends at j towards one of the others, and there towards j."""
    chord = offset(points, others[0], j)
    slack = FLUSH * np.sqrt(dot(chord, chord))
    for i in others:
        if dot(row(outward, i), row(outward, j)) < OPPOSED:
            across = offset(points, i, j)
            if dot(across, row(outward, i)) - dot(across, row(outward, j)) >= -slack:
                return True
    return False


@kernel
def along_surface(points: Array, paths: tuple, candidates: Array, k: int, one_bank: bool) -> tuple[Array, Array]:
    """Up to k candidates, each the nearest that an edge joins to those before, padded with the centre; and how many.

    Round the tip of a cut both banks are joined, though a field jumps between them. With `one_bank` the list ends
    before it takes in the second.
    """
    pointers, links, outward, everywhere = paths
    kept, counts = np.empty((len(candidates), k), np.int32), np.empty(len(candidates), np.int64)
    state = np.zeros(len(points), np.int8)
    for s in range(len(candidates)):
        centre = candidates[s, 0]
        judged = everywhere
        count = 0
        first = 0
        for node in candidates[s]:
            judged = judged or _on_boundary(outward, node)
        for node in candidates[s]:
            state[node] = WAITING if judged and node != centre else JOINED
        for j in range(k):
            kept[s, j] = centre
        while count < k:
            while first < candidates.shape[1] and state[candidates[s, first]] == DONE:
                first += 1
            place = first
            while place < candidates.shape[1] and state[candidates[s, place]] != JOINED:
                place += 1
            if place == candidates.shape[1]:
                break
            node = candidates[s, place]
            if (
                one_bank
                and count
                and _on_boundary(outward, node)
                and _faces_any(points, outward, kept[s, :count], node)
            ):
                break
            kept[s, count], state[node], count = node, DONE, count + 1
            for entry in range(pointers[node], pointers[node + 1] if judged else 0):
                if state[links[entry]] == WAITING:
                    state[links[entry]] = JOINED
        counts[s] = count
        for node in candidates[s]:
            state[node] = DONE
    return kept, counts
