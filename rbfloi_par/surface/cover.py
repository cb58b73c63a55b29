"""Running the greedy overlap so that its result does not depend on the number of ranks.

The greedy choice goes through nodes in a given order, as a serial code's would. To bound the work, overlap stops
at the ends of fixed blocks of the curve. Ranks that share a
block each repeat the choice for all of it, from short lists of node numbers.
"""

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import Cloud, chunks
from ..parallel.exchange import Layout, Lookup
from ..stencils.overlap import claimed_rows, greedy_centres
from .nodes import Nodes

BLOCK = 65_536


def choose_centres(nodes: Nodes, wanted: Array, claimed: float) -> Array:
    """Return the global row of each wanted node's centre, and −1 for the others.

    A centre claims the disc that holds about so many nodes. The spacing foretells its radius, so nothing is searched.
    """
    if not claimed:
        return np.where(wanted, nodes.layout.rows, -1)
    return _greedy(nodes, np.where(wanted, nodes.order, -1), nodes.near, nodes.spacing * np.sqrt(claimed / np.pi))


def all_centres(nodes: Nodes, claimed: float) -> Array:
    """The same for all nodes. It is kept."""
    if claimed not in nodes.covers:
        nodes.covers[claimed] = choose_centres(nodes, np.ones(nodes.layout.count, bool), claimed)
    return nodes.covers[claimed]


def published_centres(nodes: Nodes, size: int, overlap: float) -> Array:
    """The same in the order of the input, where a centre claims (1 − δ) of the radius of its `size` nearest nodes."""
    cloud = nodes.cloud
    own = np.arange(cloud.owned)
    near = np.empty((len(own), size), np.int32)
    for part in chunks(len(own)):
        near[part] = cloud.nearest(own[part], size)
    return _greedy(nodes, nodes.ids, near, (1 - overlap) * lengths(cloud.points[near[:, -1]] - nodes.points))


def _greedy(nodes: Nodes, turns: Array, near: Array, reach: Array) -> Array:
    layout = nodes.layout
    first = layout.start // BLOCK * BLOCK
    last = min(-(-(layout.start + layout.count) // BLOCK) * BLOCK, layout.size) if layout.count else first
    blocks = Lookup(layout, np.arange(first, last))
    links = (nodes.cloud.index - layout.start).astype(np.int32).take(near)
    links -= np.arange(layout.count, dtype=np.int32)[:, None]
    turns, links, points, reach = map(blocks, (turns, links, nodes.points, reach))
    centres = np.empty(last - first, np.int64)
    for block in chunks(last - first, BLOCK):
        order = np.flatnonzero(turns[block] >= 0)
        chosen = greedy_centres(order[np.argsort(turns[block][order])], links[block], points[block], reach[block])
        centres[block] = np.where(chosen < 0, -1, first + block.start + chosen)
    return centres[layout.start - first :][: layout.count]


class Cover:
    """This rank's `centres`, and the nodes of its cloud that they serve. `centre` has each local node's, or −1."""

    def __init__(self, layout: Layout, cloud: Cloud, centre: Array) -> None:
        wanted = np.flatnonzero(centre >= 0)
        centres, served = layout.deliver(centre[wanted], layout.start + wanted)
        places = cloud.places(served, layout.start).clip(max=len(cloud.index) - 1)
        is_held = cloud.index[places] == served
        self._centre_of = np.full(len(cloud.points), -1, np.int32)
        self._centre_of[places[is_held]] = centres[is_held]
        self.centres = np.flatnonzero(np.bincount(centres, minlength=layout.count))

    def served(self, stencils: Array) -> tuple[Array, Array]:
        """Return those of the stencils' nodes that they serve, and where each stencil's begin."""
        return claimed_rows(stencils, self._centre_of)
