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
    destination = np.searchsorted(
        _keys_at(comm, np.sort(keys), here.size * np.arange(1, comm.size) // comm.size), keys, side="right"
    )
    keys, ids, home = route(comm, destination, keys, ids, here.rows)
    order = np.argsort(keys)
    if (np.diff(keys[order]) == 0).any():
        order = np.lexsort((ids, keys))
    return here.place(home[order], Layout(comm, len(keys)).rows)


def _keys_at(comm: Comm, ascending: Array, places: Array) -> Array:
    """The keys at these places of the global order, found one bit at a time."""
    found = np.zeros(len(places), np.int64)
    for bit in range(62 if len(places) else -1, -1, -1):
        trial = found | 1 << bit
        found = np.where(reduce(comm, np.searchsorted(ascending, trial)) <= places, trial, found)
    return found


def quantile(comm: Comm, values: Array, share: float) -> float:
    """Of non-negative values, whose bits sort as they do. Zero if there are none."""
    bits = np.sort(np.asarray(values, float) + 0.0).view(np.int64)
    total = reduce(comm, len(values))
    return float(_keys_at(comm, bits, np.array([min(int(total * share), total - 1)])).view(float)[0]) if total else 0.0


def median(comm: Comm, values: Array) -> float:
    return quantile(comm, values, 0.5)


def partition(comm: Comm, points: Array, ids: Array) -> tuple[Layout, Array]:
    """The new layout, and each given node's row in it."""
    positions = sorted_positions(comm, hilbert_keys(points, *bounding_box(comm, points)), ids)
    return Layout.even(comm, reduce(comm, len(points)), GRANULE), positions
