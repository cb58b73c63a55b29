"""Which stencil gives each node its row: the greedy overlap, confined to blocks of the curve."""

from collections.abc import Callable

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..geometry.frames import dot, offset


@kernel
def _next_centres(waiting: Array, cursors: Array, block: int) -> Array:
    """The first waiting node of every block that has one."""
    centres, count = np.empty(len(cursors), np.int64), 0
    for b in range(len(cursors)):
        end = min((b + 1) * block, len(waiting))
        while cursors[b] < end and not waiting[cursors[b]]:
            cursors[b] += 1
        if cursors[b] < end:
            centres[count] = cursors[b]
            count += 1
    return centres[:count]


@kernel
def _claim(points: Array, stencils: Array, first: int, block: int, reach: float, waiting: Array, centre: Array) -> None:
    """Give each stencil the waiting nodes of its block that lie within `reach` of its radius."""
    for stencil in stencils:
        last = offset(points, stencil[0], stencil[-1])
        for node in stencil:
            chord = offset(points, stencil[0], node)
            if dot(chord, chord) > reach**2 * dot(last, last) * (1 + 1e-7):
                break
            i = node - first
            if 0 <= i < len(waiting) and i // block == (stencil[0] - first) // block and waiting[i]:
                waiting[i], centre[i] = False, stencil[0]


def cover(
    points: Array, first: int, wanted: Array, block: int, overlap: float, find: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Stencils for the `wanted` nodes of whole blocks from node `first` on, and each node's centre (or −1).

    All blocks take their next centre at once, so neighbours are searched in batches, and only for centres.
    """
    waiting, centre = wanted.copy(), np.full(len(wanted), -1, np.int32)
    if overlap == 1:
        centre[wanted] = first + np.flatnonzero(wanted)
        return find(centre[wanted]), centre
    cursors = np.arange(0, len(wanted), block)
    found = [find(cursors[:0])]
    while len(centres := _next_centres(waiting, cursors, block)):
        found.append(find(first + centres))
        _claim(points, found[-1], first, block, 1 - overlap, waiting, centre)
    stencils = np.concatenate(found)
    return stencils[np.argsort(stencils[:, 0])], centre
