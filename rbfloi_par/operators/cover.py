"""Running the greedy overlap so that its result does not depend on the number of ranks.

The greedy choice goes through nodes in a given order, as a serial code's would. To bound the work, overlap stops
at the ends of fixed blocks of the curve. Ranks that share a
block each repeat the choice for all of it, from short lists of node numbers.
"""

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import chunks
from ..parallel.exchange import Lookup
from ..parallel.world import largest
from ..stencils.method import Method
from ..stencils.overlap import greedy_centres, within_reach
from ..surface.nodes import Nodes

BLOCK = 65_536


def choose_centres(nodes: Nodes, order: Array, wanted: Array, method: Method) -> Array:
    """The global row of each wanted node's centre, and −1 for the others."""
    layout = nodes.layout
    if method.overlap == 1:
        return np.where(wanted, layout.rows, -1)
    first = layout.start // BLOCK * BLOCK
    last = min(-(-(layout.start + layout.count) // BLOCK) * BLOCK, layout.size) if layout.count else first
    blocks = Lookup(layout, np.arange(first, last))
    claims, ids = blocks(_claims(nodes, wanted, method)), blocks(np.where(wanted, order, -1))
    centres = np.empty(last - first, np.int64)
    for block in chunks(last - first, BLOCK):
        turns = np.argsort(ids[block])[np.count_nonzero(ids[block] < 0) :]
        chosen = greedy_centres(turns, claims[block])
        centres[block] = np.where(chosen < 0, -1, first + block.start + chosen)
    return centres[layout.start - first :][: layout.count]


def _claims(nodes: Nodes, wanted: Array, method: Method) -> Array:
    """Each node's neighbours within (1 − δ) of its stencil's radius, as places in its block."""
    cloud = nodes.cloud
    everyone = np.flatnonzero(wanted)
    lists = []
    expected = (1 - method.overlap) ** 2 * method.size
    for part in chunks(len(everyone)):
        own = everyone[part]
        if not method.own_frame:
            near = cloud.nearest(own, method.size)
            reach = (1 - method.overlap) * lengths(cloud.points[near[:, -1]] - cloud.points[own])
        else:  # the spacing foretells the radius, so full stencils are searched only at centres
            near = nodes.near[own] if expected < 9 else cloud.nearest(own, min(int(1.4 * expected) + 1, method.size))
            reach = nodes.spacing[own] * np.sqrt(expected / np.pi)
        counts = within_reach(cloud.points, near, reach)
        rows = cloud.index[near[:, : counts.max()]]
        claimed = (np.arange(rows.shape[1]) < counts[:, None]) & (rows // BLOCK == rows[:, :1] // BLOCK)
        lists.append((own, np.where(claimed, rows % BLOCK, -1).astype(np.int32)))
    width = int(largest(nodes.comm, [1, *(places.shape[1] for _, places in lists)]))
    claims = np.full((len(wanted), width), -1, np.int32)
    for own, places in lists:
        claims[own, : places.shape[1]] = places
    return claims
