"""Finding where the rows of high order fail to damp noise in a vector, as `operators.probe` does for a scalar.

The strain holds a product of first derivatives, whose weights may be large among uneven nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Array
from ...linear.matrices import to_scipy
from ...parallel.sparse import Rows, row_sums
from ...parallel.world import count, say
from ..ladder import Ladder, Piece
from ..probe import PEAK, SWEEPS, stable_steps
from ..rungs import cotangent_laplacian
from .elements import STRAIN
from .frames import transported
from .products import RowProduct

if TYPE_CHECKING:
    from .calculus import TangentCalculus

ROUGH = 0.1  # a sound operator leaves about 0.003, and 0.05 at a free corner


@dataclass
class _Unassembled:
    """A rung whose rows are products of other matrices, and are never formed."""

    degree: int
    size: int

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        yield Piece(np.flatnonzero(wanted), [Rows((np.count_nonzero(wanted), self.size))] * layers)


class VectorLadder(Ladder):
    """Its two rungs are the scalar operators' rows, and linear elements."""

    def __init__(self, calculus: "TangentCalculus") -> None:
        mesh = calculus.mesh
        super().__init__(mesh, [_Unassembled(degree, mesh.layout.size) for degree in (calculus.ops.degree, 1)])
        self.calculus = calculus
        self.level[calculus.is_creased | calculus.by_the_rim] = self.bottom
        self.steps = np.minimum(*map(stable_steps, (to_scipy(calculus.ops.laplacian), cotangent_laplacian(mesh)))) / 1.5
        self.departure = RowProduct(mesh.layout, transported(mesh.layout, calculus.frames, mesh.stiffness()))

    def faults(self, laplacian: Rows, is_new: Array) -> Array:
        mesh = self.calculus.mesh
        is_weak = (self.level == self.bottom) | mesh.boundary
        if not count(self.comm, ~is_weak):
            return ~is_weak
        edges = mesh.cotangent[0]
        rough = abs(self.departure(_relaxed_noise(self.calculus, is_weak, self.steps, self.repairs)))
        rough = rough / row_sums(edges, abs(edges.data)).clip(1e-300)
        return np.asarray((rough > ROUGH) & (rough >= PEAK * mesh.nodes.around(rough).max(axis=1)))


def unstable_nodes(calculus: "TangentCalculus") -> Array:
    """Those that need linear elements, the creased ones among them."""
    ladder = VectorLadder(calculus)
    ladder.settle()
    if not ladder.settled:
        say(ladder.comm, "warning: the nodes are too uneven for vectors of high order, so all have linear elements")
    return np.asarray((ladder.level == ladder.bottom) | (not ladder.settled))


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
