"""Sorting nodes along a Hilbert curve and dealing them out.

The order depends on the nodes alone, so a node has the same global row on any number of ranks.
"""

import numpy as np

from .._types import Array
from ..geometry.curve import hilbert_keys
from .exchange import Layout, route
from .world import MPI, Comm, reduce

GRANULE = 64  # a rank with fewer nodes would do little but exchange its halo


def bounding_box(comm: Comm, points: Array) -> tuple[Array, Array]:
    corners = [[column.min(initial=np.inf), -column.max(initial=-np.inf)] for column in points.T]
    low, negated_high = reduce(comm, corners, MPI.MIN).T
    return low, -negated_high


def sorted_positions(comm: Comm, keys: Array, ids: Array) -> Array:
    """Each row's place in the global order by non-negative key and then by id."""
    here = Layout(comm, len(keys))
    destination = np.searchsorted(_splitters(comm, np.sort(keys), here.size), keys, side="right")
    keys, ids, home = route(comm, destination, keys, ids, here.rows)
    order = np.argsort(keys)
    if (np.diff(keys[order]) == 0).any():
        order = np.lexsort((ids, keys))
    return here.place(home[order], Layout(comm, len(keys)).rows)


def _splitters(comm: Comm, ascending: Array, total: int) -> Array:
    """The keys that cut the global order into equal parts, found one bit at a time."""
    wanted = total * np.arange(1, comm.size) // comm.size
    splitters = np.zeros(comm.size - 1, np.int64)
    for bit in range(61 if comm.size > 1 else -1, -1, -1):
        trial = splitters | 1 << bit
        splitters = np.where(reduce(comm, np.searchsorted(ascending, trial)) <= wanted, trial, splitters)
    return splitters


def partition(comm: Comm, points: Array, ids: Array) -> tuple[Layout, Array]:
    """The new layout, and each given node's row in it."""
    positions = sorted_positions(comm, hilbert_keys(points, *bounding_box(comm, points)), ids)
    return Layout.even(comm, reduce(comm, len(points)), GRANULE), positions
