"""Connected components of a distributed graph, and one sign a node that its edges agree with.

Borůvka's method: each cluster joins the neighbour it is most sure about, and the votes of all edges
between two clusters are added up. Sums outvote the few wrong edges that would mislead a spanning
tree. Votes are integers, so the result does not depend on the number of ranks.
"""

import numpy as np

from .._types import Array
from .exchange import Layout, Lookup
from .world import count


def signed_components(layout: Layout, tails: Array, heads: Array, votes: Array) -> tuple[Array, Array]:
    """Each owned node's root node and sign. A positive vote asks for equal signs at an edge's ends."""
    root = layout.rows
    sign = np.ones(layout.count, np.int64)
    tails, heads, votes = np.append(tails, heads), np.append(heads, tails), np.append(votes, votes)
    while True:
        tails, heads, votes = _tally(layout, tails, heads, votes)
        if not count(layout.comm, len(tails)):
            return root, sign
        parent, turn = _join_surest(layout, tails, heads, votes)
        of_root, of_head = Lookup(layout, root), Lookup(layout, heads)
        root = of_root(parent)
        sign = sign * of_root(turn)
        tails, heads, votes = parent[tails], of_head(parent), votes * turn[tails] * of_head(turn)


def _tally(layout: Layout, tails: Array, heads: Array, votes: Array) -> tuple[Array, Array, Array]:
    """One edge for each pair of clusters, with its tail's owner, sorted. Tails become local rows."""
    between = tails != heads
    tails, heads, votes = layout.deliver(tails[between], heads[between], votes[between])
    pairs = tails * layout.size + heads
    order = np.argsort(pairs)
    starts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    return tails[order[starts]], heads[order[starts]], np.add.reduceat(votes[order], starts)


def _join_surest(layout: Layout, tails: Array, heads: Array, votes: Array) -> tuple[Array, Array]:
    """The new root of each owned cluster, and its sign relative to that root."""
    own = layout.rows
    parent = own.copy()
    turn = np.ones(layout.count, np.int64)
    starts = np.flatnonzero(np.diff(tails, prepend=-1))
    best = np.maximum.reduceat(abs(votes), starts).repeat(np.diff(starts, append=len(tails)))
    surest = np.flatnonzero(abs(votes) == best)
    surest = surest[np.diff(tails[surest], prepend=-1) > 0]  # the lowest head among equals: no cycle of three
    parent[tails[surest]], turn[tails[surest]] = heads[surest], np.where(votes[surest] < 0, -1, 1)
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
