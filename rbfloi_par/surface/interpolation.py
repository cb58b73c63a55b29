"""Values at points between the nodes."""

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..parallel.exchange import Layout, Lookup
from ..parallel.locate import nearest_nodes
from ..parallel.sparse import Rows, interleaved
from ..parallel.world import count, largest
from ..stencils.basis import interpolating_basis
from ..stencils.kernel import Functional, Targets, stencil_rows
from ..stencils.rows import roughness
from .connectivity import Connectivity

SIZES = {8: 90, 7: 72, 6: 56, 5: 42, 4: 30, 3: 20, 2: 12, 1: 8}  # twice as many nodes as polynomials
LARGEST_SUM = 8.0  # of a row's |weights|; it is about 2 among even nodes
NEARBY = 5  # node spacings, or hundredths of the surface's size, within which a point counts as near it
RINGS = 5  # of neighbours, which cover the widest stencil
OFF_SURFACE = 1e-3  # of the spacing: from there on, the direction in which a point is projected matters


class Interpolation:
    """A function from local values, with any further axes, to those at this rank's `points`.

    A point is served at the degree that its nearest node has in `degrees`, or lower if the magnitudes of those
    weights add up to more than `most`.
    """

    def __init__(
        self, mesh: Connectivity, points: Array, degrees: Array, nearest: Array | None = None, most: float = LARGEST_SUM
    ) -> None:
        self.most = most
        self.mesh = mesh
        self.degrees = degrees
        self.queries = Layout(mesh.layout.comm, len(points))
        self.nearest = nearest_nodes(mesh.layout, mesh.nodes.cloud, points)[0] if nearest is None else nearest
        self._serve(points)

    def _serve(self, points: Array) -> None:
        mesh = self.mesh
        around = self.mesh.neighbourhood(
            SHEET_SEARCH * int(SIZES[int(largest(self.mesh.layout.comm, [1, *np.unique(self.degrees)]))])
        )
        nodes, self.numbers, points = mesh.layout.deliver(self.nearest, self.queries.rows, points)
        waiting = np.argsort(nodes, kind="stable")
        cloud = around.cloud
        blocks = []
        places = []

        def keep(served: Array, columns: Array, weights: Array) -> None:
            pointers = np.arange(len(served) + 1) * columns.shape[1]
            blocks.append(
                Rows((weights.ravel(), cloud.index[columns].ravel(), pointers), (len(served), mesh.layout.size))
            )
            places.append(served)

        for degree, size in SIZES.items():
            is_left = np.ones(len(waiting), bool)
            tried = np.flatnonzero((self.degrees[nodes[waiting]] >= degree) & (size <= mesh.layout.size))
            for part in chunks(len(tried)):
                served = waiting[tried[part]]
                centres, starts, stencil_of = np.unique(nodes[served], return_index=True, return_inverse=True)
                stencils, complete = around.stencils(centres, size, 0.6)
                basis = interpolating_basis(degree)
                targets = Targets(np.append(starts, len(served)), nodes[served], points[served])
                (weights,), kept = stencil_rows(cloud.points, cloud.normals, stencils, targets, basis, Functional.VALUE)
                complete = (complete & (roughness(cloud.points, cloud.normals, stencils)[0] > 0.3)) | (degree == 1)
                complete &= kept == basis.most
                sound = complete[stencil_of] & (abs(weights).sum(axis=1) < self.most)
                keep(served[sound], stencils[stencil_of[sound]], weights[sound])
                is_left[tried[part][sound]] = False
            waiting = waiting[is_left]
        keep(waiting, nodes[waiting, None], np.ones((len(waiting), 1)))
        rows = interleaved(blocks, places, (len(nodes), mesh.layout.size))
        self.columns = Lookup(mesh.layout, rows.indices)
        self.rows = Rows((rows.data, self.columns.places, rows.indptr), shape=(len(nodes), self.columns.length))

    def __call__(self, values: Array) -> Array:
        table = values.reshape(len(values), int(np.prod(values.shape[1:])))
        rows = self.rows
        if rows.nnz < len(table):  # as for probes, which are read after every step
            found = Rows((rows.data, np.arange(rows.nnz), rows.indptr), (rows.shape[0], rows.nnz)) @ self.columns.few(
                table
            )
        else:
            found = rows @ self.columns.extend(table)
        return self.queries.place(self.numbers, found).reshape(-1, *values.shape[1:])

    def with_missing(self, values: Array) -> Array:
        """A point whose nearest node has NaN or infinity gets that, and no other does."""
        nodes = self.mesh.nodes
        is_known = np.isfinite(values)
        if not count(nodes.comm, ~is_known):
            return self(values)
        # Stencils that reach into a gap see the known values continued there.
        filled = np.where(is_known, values, 0)
        for _ in range(RINGS):
            sums, numbers = (nodes.around(v).sum(axis=1) for v in (filled, is_known))
            filled = np.where(is_known, filled, sums / numbers.clip(1))
            is_known = numbers > 0
        closest = self.mesh.layout.fetch(values, self.nearest)
        is_served = np.isfinite(closest) & (abs(self(1.0 * ~is_known)) < 1e-9)
        return np.where(is_served, self(filled), closest)

    def project(self, points: Array, rounds: int = 3) -> Array:
        """Serve the points' feet on the surface instead, and return those."""
        nodes = self.mesh.nodes
        feet = points
        spacing = self.mesh.layout.fetch(nodes.spacing, self.nearest)
        for _ in range(rounds):
            on_surface, normals = self(np.stack([nodes.points, nodes.normals], axis=1)).transpose(1, 0, 2)
            height = dots(points - on_surface, normals) / dots(normals, normals)
            before = feet
            feet = points - height[:, None] * normals
            if not count(nodes.comm, lengths(feet - before) > OFF_SURFACE * spacing):
                break
            self.nearest = nearest_nodes(self.mesh.layout, nodes.cloud, feet)[0]
            self._serve(feet)
        return feet


def near_surface(mesh: Connectivity, points: Array, degrees: Array, size: float) -> Interpolation:
    """For a user's points, which may lie a little off the surface, whose area is `size` squared."""
    comm = mesh.layout.comm
    nearest, distance = nearest_nodes(mesh.layout, mesh.nodes.cloud, points)
    limit = NEARBY * np.maximum(mesh.layout.fetch(mesh.nodes.spacing, nearest), size / 100)
    if far := count(comm, distance > limit):
        worst = largest(comm, distance)
        raise InputError(f"{far} of the points are far from the surface, by up to {worst:.3g}; are they in its units?")
    interpolation = Interpolation(mesh, points, degrees, nearest)
    interpolation.project(points)
    return interpolation
