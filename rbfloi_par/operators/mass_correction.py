"""Linear elements with part of their consistent mass: the first term of the Neumann series of its inverse.

A lumped mass makes a front too slow, and the consistent one too fast. One more product gives most of the way between.
"""

import numpy as np

from .._types import Array
from ..geometry.frames import dots
from ..linear.grouped import Grouped
from ..parallel.sparse import diagonal, row_of_entries, row_sums, scale_rows
from ..parallel.world import count
from .conduction import Conduction

# A half would cancel the operator's own leading error. A sharp reaction at the nodes slows a front too.
CONSISTENT = 0.75


class MassCorrected(Conduction):
    """The rates of the rows that are linear elements are sharpened among themselves, which keeps their integral.

    Its matrix, which only preconditions, is the plain one.
    """

    def __init__(self, base: Conduction) -> None:
        super().__init__(base.ops, base.stored, base.elements, base.strength, base.pieces, base.degrees)
        self.base = base
        mesh = base.ops.surface.mesh
        edges = mesh.cotangent[0].copy()
        tails = row_of_entries(edges)

        def at_both_ends(values: Array) -> Array:
            return np.array([values[tails], mesh.layout.fetch(values, edges.indices)])

        chords = mesh.along_edges(mesh.nodes.points)
        masses = base.ops.weights.clip(1e-300)
        # On even triangles this is the entry of the mass matrix: a twelfth of a node's area.
        entries = np.minimum(edges.data.clip(0) * dots(chords, chords) / 8, at_both_ends(masses).min(axis=0) / 6)
        strengths = at_both_ends(base.strength * (base.degrees == 1))
        edges.data = entries * strengths.min(axis=0) / strengths.max(axis=0).clip(1e-300)  # none crosses into a scar
        edges.eliminate_zeros()
        rows = diagonal(mesh.layout, row_sums(edges, edges.data)) - edges
        self.correction = Grouped(mesh.layout, scale_rows(rows, CONSISTENT / masses))

    def __call__(self, values: Array) -> Array:
        rates = self.base(values)
        return np.asarray(rates + self.correction(rates))


def mass_corrected(operator: Conduction) -> Conduction:
    return MassCorrected(operator) if count(operator.ops.surface.comm, operator.degrees == 1) else operator
