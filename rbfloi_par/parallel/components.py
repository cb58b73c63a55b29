"""Connected components of a distributed graph, and one sign a node that its edges agree with.

Borůvka's method: each cluster joins the neighbour it is most sure about, and the votes of all edges
between two clusters are added up. Sums outvote the few wrong edges that would mislead a spanning
tree. Votes are integers, so the result does not depend on the number of ranks.
"""

import numpy as np

from .._compiled import kernel
from .._types import Array
from .exchange import Layout, Lookup
from .world import count


def signed_components(layout: Layout, tails: Array, heads: Array, votes: Array) -> tuple[Array, Array]:
    """Each owned node's root node and sign. A positive vote asks for equal signs at an edge's ends."""
    root = layout.rows
    sign = np.ones(layout.count, np.int64)
    while True:
        tails, heads, votes = _tally(layout, tails, heads, votes)
        if not count(layout.comm, len(tails)):
            return root, sign
        parent, turn = _join_surest(layout, tails, heads, votes)
        of_root = Lookup(layout, root)
        root = of_root(parent)
        sign = sign * of_root(turn)
        of_head = Lookup(layout, heads)
        tails, heads, votes = parent[tails], of_head(parent), votes * turn[tails] * of_head(turn)


def _tally(layout: Layout, tails: Array, heads: Array, votes: Array) -> tuple[Array, Array, Array]:
    """Return one edge for each pair of clusters, from the lower one and with its owner. Tails become local rows."""
    between = np.flatnonzero(tails != heads)
    tails, heads, votes = (np.asarray(array, np.int64)[between] for array in (tails, heads, votes))
    tails, heads, votes = layout.deliver(np.minimum(tails, heads), np.maximum(tails, heads), votes)
    return _summed(tails, heads, votes, layout.count)


@kernel
def _summed(tails: Array, heads: Array, votes: Array, rows: int) -> tuple[Array, Array, Array]:
    """Each tail has a hash table for its heads, with room for twice its edges."""
    starts = np.zeros(rows + 1, np.int64)
    for tail in tails:
        starts[tail + 1] += 2
    for tail in range(rows):
        starts[tail + 1] += starts[tail]
    table = np.full(starts[rows], -1, np.int32)
    sums = np.empty(len(tails), np.int64)
    for edge, tail in enumerate(tails):
        slot = starts[tail] + ((heads[edge] * 2654435761 & 0xFFFFFFFF) * (starts[tail + 1] - starts[tail]) >> 32)
        while table[slot] >= 0 and heads[table[slot]] != heads[edge]:
            slot = slot + 1 if slot + 1 < starts[tail + 1] else starts[tail]
        if table[slot] < 0:
            table[slot], sums[edge] = edge, 0
        sums[table[slot]] += votes[edge]
    found = 0
    for edge in table:
        table[found] = edge
        found += edge >= 0
    return tails[table[:found]], heads[table[:found]], sums[table[:found]]


@kernel
def _surest(tails: Array, heads: Array, votes: Array, most: Array, parent: Array, turn: Array) -> None:
    """Set each tail's parent to its head with the most votes: the lowest among equals, so no three form a cycle."""
    for edge, tail in enumerate(tails):
        if abs(votes[edge]) > most[tail] or (abs(votes[edge]) == most[tail] and heads[edge] < parent[tail]):
            most[tail], parent[tail], turn[tail] = abs(votes[edge]), heads[edge], -1 if votes[edge] < 0 else 1


def _join_surest(layout: Layout, tails: Array, heads: Array, votes: Array) -> tuple[Array, Array]:
    """The new root of each owned cluster, and its sign relative to that root."""
    own = layout.rows
    parent = own.copy()
    turn = np.ones(layout.count, np.int64)
    most = np.full(layout.count, -1)
    _surest(tails, heads, votes, most, parent, turn)
    tails, heads, votes = layout.deliver(heads, tails + layout.start, votes)
    _surest(tails, heads, votes, most, parent, turn)
    leads = (layout.fetch(parent, parent) == own) & (own < parent)
    parent[leads] = own[leads]
    turn[leads] = 1
    while True:
        of_parent = Lookup(layout, parent)
        above = of_parent(parent)
        turn = turn * of_parent(turn)
        if not count(layout.comm, above != parent):
            return parent, turn
        parent = above
