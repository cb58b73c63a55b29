"""Finding where a Laplacian fails to damp noise.

Noise is relaxed by u ← u + ω L u / Σ|L|, which is heat flow with each node at its own stable step. A
sound operator soon leaves only a faint, smooth remainder. Whatever is still rough is a spurious mode that
grows or hardly decays, and it sits where the faulty rows are.
"""

import numpy as np

from .._types import Array
from ..geometry.noise import uniform
from ..linear.grouped import Grouped
from ..parallel.sparse import Rows, row_of_entries, row_sums
from ..surface.nodes import Neighbours

SWEEPS = 150
ROUGH = 0.008  # a sound operator leaves about 0.001
PEAK = 0.6  # of the roughest neighbour


def stable_steps(laplacian: Rows) -> Array:
    """Return the step of heat flow that each row bears."""
    return np.asarray(1.5 / (row_sums(laplacian, abs(laplacian.data)) + 1e-300))


def spurious_modes(nodes: Neighbours, edges: Rows, operator: Grouped, step: Array, seed: int) -> Array:
    """The nodes at which relaxed noise is furthest from its mean over the `edges`, if that is remarkably far."""
    u = 2 * uniform(nodes.ids, seed) - 1
    for _ in range(SWEEPS):
        u = (u + step * operator(u)).clip(-1, 1)  # clipping keeps a strong mode from flooding its surroundings
    steps = nodes.layout.fetch(u, edges.indices) - u[row_of_entries(edges)]
    rough = abs(row_sums(edges, edges.data * steps)) / (row_sums(edges, abs(edges.data)) + 1e-300)
    return np.asarray((rough > ROUGH) & (rough >= PEAK * nodes.around(rough).max(axis=1)))
