"""Linear elements for the connection's Laplacian, as the real matrix that preconditions a vector's solves."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...geometry.frames import OBLIQUE
from ...linear.krylov import norm
from ...linear.matrices import Mat, to_petsc, vector_of
from ...linear.solver import Block
from ...parallel.exchange import Layout
from ...parallel.sparse import with_diagonal
from ...parallel.world import PETSc, reduce
from ...surface.connectivity import Connectivity
from ..rungs import cotangent_laplacian
from .elements import CONNECTION, Elements
from .frames import as_complex, as_real, transported
from .products import RowProduct


class LowOrderLaplacian:
    """A crumpled triangle resists more than its edges do, so a rough surface needs its `elements`."""

    def __init__(self, mesh: Connectivity, frames: Array, elements: Elements | None) -> None:
        self.layout = layout = mesh.layout
        self.points = mesh.nodes.points
        self.frames = frames
        if elements:
            rows = elements.viscous_rows(CONNECTION)[0]
        else:
            rows = transported(layout, frames, cotangent_laplacian(mesh))
        self.areas = elements.areas if elements else mesh.cotangent[1]
        self.rows = with_diagonal(layout, rows)

    def _smooth_fields(self) -> list[Array]:
        """Two orthonormal ones, for multigrid's coarse spaces. One alone would have zeros, round which it winds."""
        comm = self.layout.comm
        places = self.points - reduce(comm, self.points.sum(axis=0)) / self.layout.size
        size = (reduce(comm, np.vdot(places, places)) / self.layout.size) ** 0.5
        first = self.frames @ OBLIQUE
        second = as_complex(self.frames, np.cross(OBLIQUE, places / size + [1, 0, 0]))
        first /= norm(comm, abs(first))
        second -= first * complex(*reduce(comm, np.array([np.vdot(first, second)]).view(float)))
        return [first, second / norm(comm, abs(second))]

    def _matrix(self) -> Mat:
        comm = self.layout.comm
        found = to_petsc(comm, with_diagonal(Layout(comm, 2 * self.layout.count), as_real(self.rows)), 2)
        vectors = [vector_of(comm, (turn * field).view(float)) for field in self._smooth_fields() for turn in (1, 1j)]
        found.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
        return found

    def block(self) -> Block:
        layout = self.layout
        product = RowProduct(layout, self.rows)
        # The root mean square, so that a few slivers call for a stronger method than Chebyshev's.
        diagonal = norm(layout.comm, abs(self.rows.diagonal(layout.start))) / layout.size**0.5

        def apply(values: Array) -> Array:
            return product(np.ascontiguousarray(values).view(complex)).view(float)

        block = Block(layout.comm, 2 * layout.count, apply, self._matrix, self._matrix, diagonal, 2)
        return replace(block, masses=self.areas.repeat(2), is_stand_in=True)
