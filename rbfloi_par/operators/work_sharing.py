"""Evening out the stencils among the ranks. Ranks have equal numbers of nodes, but overlap varies with the local grid.

A rank sends the stencils beyond its share, with their nodes, to ranks that have room, and gets the weights back.
"""

import math
from typing import Any

import numpy as np

from .._types import Array
from ..geometry.neighbours import Cloud
from ..parallel.exchange import exchange
from ..parallel.world import Comm
from ..stencils.rbf import stencil_weights

SLACK = 0.02  # of the mean
FEWEST = 16  # stencils that are worth a message


def helpers_for(comm: Comm, stencils: int) -> Array:
    """The rank that is to solve each of this rank's last stencils."""
    counts = np.array(comm.allgather(stencils))
    share = math.ceil((1 + SLACK) * counts.mean())
    surplus = np.where(counts >= share + FEWEST, counts - share, 0)
    places = surplus[: comm.rank].sum() + np.arange(surplus[comm.rank])
    return np.searchsorted(np.cumsum((share - counts).clip(0)), places, side="right")


def solve_elsewhere(
    comm: Comm,
    helpers: Array,
    cloud: Cloud,
    tensors: Array,
    stencils: Array,
    row_of: Array,
    ascending: Array,
    method: tuple[Any, ...],
    out: Array,
) -> Array:
    """As `stencil_weights`, but it returns the numbers of polynomials of the stencils that this rank has solved."""
    requests: dict[int, tuple[Array, ...]] = {}
    for rank in np.unique(helpers).tolist():
        chosen = helpers == rank
        nodes = stencils[chosen].ravel()
        geometry = cloud.points[nodes], cloud.normals[nodes], tensors[nodes] if len(tensors) else tensors
        requests[rank] = *geometry, row_of[chosen] >= 0, ascending[chosen]
    answers: dict[int, tuple[Array, ...]] = {}
    counts = [np.zeros(0, np.int64)]
    for asker, (points, normals, theirs, has_row, order) in exchange(comm, requests).items():
        places = np.arange(has_row.size, dtype=np.int32).reshape(has_row.shape)
        rows = np.where(has_row, np.cumsum(has_row).reshape(has_row.shape) - 1, -1).astype(np.int32)
        weights = np.empty((len(out), np.count_nonzero(has_row), has_row.shape[1]))
        counts.append(stencil_weights(points, normals, theirs, places, rows, order, method, weights))
        answers[asker] = (weights,)
    out[:] = np.concatenate([out[:, :0], *(weights for (weights,) in exchange(comm, answers).values())], axis=1)
    return np.concatenate(counts)
