"""Evening out the stencils among the ranks. Ranks have equal numbers of nodes, but overlap varies with the local grid.

A rank sends the stencils beyond its share, with their nodes, to ranks that have room, and gets the weights back.
"""

import math

import numpy as np

from .._types import Array
from ..parallel.exchange import exchange
from ..parallel.world import Comm
from ..stencils.basis import Basis
from ..stencils.kernel import LAYERS, Functional, Targets, stencil_rows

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
    points: Array,
    normals: Array,
    stencils: Array,
    targets: Targets,
    basis: Basis,
    functional: Functional,
    tensors: Array,
    columns: Array,
) -> tuple[Array, Array]:
    """Return the weights of `stencil_rows`. Each stencil is solved by its rank among the ascending `helpers`.

    Also return the numbers of polynomials in the stencils that this rank has solved.
    """
    requests: dict[int, tuple[Array, ...]] = {}
    counts = np.diff(targets.starts)
    for rank in np.unique(helpers).tolist():
        chosen = helpers == rank
        nodes = np.append(stencils[chosen], targets.nodes[chosen.repeat(counts)])
        requests[rank] = points[nodes], normals[nodes], tensors[nodes] if len(tensors) else tensors
        requests[rank] += counts[chosen], columns[chosen]
    answers: dict[int, tuple[Array, ...]] = {}
    solved = [np.zeros(0, np.int64)]
    for asker, (places, directions, theirs, numbers, order) in exchange(comm, requests).items():
        own = np.arange(order.size).reshape(order.shape)
        served = Targets.at_nodes(places, np.append(0, np.cumsum(numbers)), np.arange(order.size, len(places)))
        weights, kept, _ = stencil_rows(places, directions, own, served, basis, functional, theirs, order)
        answers[asker] = (weights,)
        solved.append(kept)
    nothing = np.empty((LAYERS[functional], 0, stencils.shape[1]))
    parts = [nothing, *(weights for (weights,) in exchange(comm, answers).values())]
    return np.concatenate(parts, axis=1), np.concatenate(solved)
