"""Finding where the rows of high order fail to damp noise in a vector, as `operators.probe` does for a scalar.

The strain holds a product of first derivatives, whose weights may be large among uneven nodes.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._types import Array
from ...linear.matrices import to_scipy
from ...parallel.sparse import diagonal, row_sums
from ...parallel.world import count, say
from ..probe import PEAK, SWEEPS
from ..rungs import cotangent_laplacian
from .elements import STRAIN
from .frames import transported
from .products import RowProduct

if TYPE_CHECKING:
    from .calculus import TangentCalculus

MOST_REPAIRS = 8
ROUGH = 0.1  # a sound operator leaves about 0.003, and 0.05 at a free corner


def unstable_nodes(calculus: "TangentCalculus") -> Array:
    """Those that need linear elements, the creased ones among them."""
    mesh = calculus.mesh
    comm = mesh.layout.comm
    sizes = [row_sums(rows, abs(rows.data)) for rows in (to_scipy(calculus.ops.laplacian), cotangent_laplacian(mesh))]
    steps = 1 / np.maximum(*sizes).clip(1e-300)
    edges = mesh.cotangent[0]
    differences = edges - diagonal(mesh.layout, row_sums(edges, edges.data))
    departure = RowProduct(mesh.layout, transported(mesh.layout, calculus.frames, differences))
    totals = row_sums(edges, abs(edges.data)).clip(1e-300)
    is_rough = calculus.is_creased | calculus.by_the_rim
    for seed in range(MOST_REPAIRS):
        is_weak = is_rough | mesh.boundary
        if not count(comm, ~is_weak):
            return is_rough
        rough = abs(departure(_relaxed_noise(calculus, is_weak, steps, seed))) / totals
        is_peak = (rough > ROUGH) & (rough >= PEAK * mesh.nodes.around(rough).max(axis=1))
        lowered = mesh.within(is_peak, 1 + seed // 2) & ~is_rough
        if not count(comm, lowered):
            return is_rough
        is_rough = is_rough | lowered
    say(comm, "warning: the nodes are too uneven for vectors of high order, so all have linear elements; resample")
    return np.ones_like(is_rough)


def _relaxed_noise(calculus: "TangentCalculus", is_weak: Array, steps: Array, seed: int) -> Array:
    surface = calculus.ops.surface
    # From gradients, so that it turns with the surface.
    values = calculus.plain_gradient(surface.random(2 * seed) + 1j * surface.random(2 * seed + 1))
    values /= abs(values).clip(1e-300)
    elements = calculus.elements
    for _ in range(SWEEPS):
        low = elements.forces(values, STRAIN, elements.weighted(None))
        forces = np.where(is_weak, low, calculus.derivatives(values).strain_forces)
        values = values + 1.3 * steps * forces
        values /= abs(values).clip(1)
    return values
