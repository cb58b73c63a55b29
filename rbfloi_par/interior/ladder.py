"""The Laplacian's rows in a volume: finite volumes, made exact up to the highest degree that is stable at each node.

On the boundary a row gives Δu − β ∂u/∂n, so nothing passes through, and β times an inflow is its rate there.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.fits import graded_exponents
from ..geometry.neighbours import chunks
from ..linear.grouped import Grouped
from ..operators.conservation import local_imbalance
from ..operators.ladder import Ladder, Piece
from ..operators.probe import spurious_modes, stable_steps
from ..parallel.exchange import Lookup
from ..parallel.sparse import Rows, row_of_entries, row_sums, scale_rows
from ..parallel.world import PETSc, count
from ..stencils.rows import dominance
from ..stencils.volume import VolumeFit, stencil_size
from .cells import Cells, Stencils

# A quadrature of high order gives the boundary less than half a cell, as Gregory's rule does, and the next layer more.
END_CORRECTION = 0.39  # the share of its cell that a node on the boundary hands inward
INWARD = 0.3  # the share of such a node's edge weights that leads inward, unless the volume is thin there
LEAST_DOMINANCE = {2: 0.25, 3: 0.15, 4: 0.12, 5: 0.07, 6: 0.05}
INEXACT = 1e-10  # of a row's entries: what their sum may be
BALANCING_STEPS, OVER_RELAXATION = 3, 1.5
LOST = 0.7  # the share by which a node's weight may differ from its mass, before the rows round it go down a rung
SWEEPS = 30  # that show such a difference
CHUNK = 2048


def stencils_by_size(cells: Cells, wanted: Array, degree: int) -> Iterator[tuple[Array, Array, Array]]:
    """In chunks: some wanted nodes, their stencils, and which of those are complete."""
    for is_on_boundary in (True, False):
        nodes = np.flatnonzero(wanted & (cells.boundary == is_on_boundary))
        for part in chunks(len(nodes), CHUNK):
            yield nodes[part], *cells.stencils(nodes[part], stencil_size(degree, is_on_boundary))


def as_rows(cells: Stencils, stencils: Array, weights: Array) -> Rows:
    columns = cells.nodes.cloud.index[stencils].astype(PETSc.IntType)
    pointers = np.arange(len(stencils) + 1) * stencils.shape[1]
    return Rows((weights.ravel(), columns.ravel(), pointers), shape=(len(stencils), cells.layout.size))


@dataclass
class VolumeRung:
    """Finite volumes, changed as little as makes them exact up to a degree. Degree 1 leaves them alone."""

    cells: Cells
    degree: int
    masses: Array
    inflow: Array

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        plain = scale_rows(self.cells.stiffness(), 1 / self.masses)
        if self.degree == 1:
            yield Piece(np.flatnonzero(wanted), [plain[wanted]])
            return
        cloud = self.cells.nodes.cloud
        for nodes, stencils, is_complete in stencils_by_size(self.cells, wanted, self.degree):
            nodes, stencils = nodes[is_complete], stencils[is_complete]
            if not len(nodes):
                continue
            start = np.asarray(plain[nodes.repeat(stencils.shape[1]), cloud.index[stencils].ravel()])
            weights = self.exact(VolumeFit(cloud.points, stencils, self.degree), nodes, start.reshape(stencils.shape))
            # Nodes that all lie on one quadric, as a thin part's walls may, cannot tell its polynomial from zero.
            keep = abs(weights.sum(axis=1)) < INEXACT * abs(weights).sum(axis=1)
            keep &= dominance(weights, stencils, nodes) >= LEAST_DOMINANCE[self.degree]
            yield Piece(nodes[keep], [as_rows(self.cells, stencils[keep], weights[keep])])

    def exact(self, fit: VolumeFit, nodes: Array, weights: Array) -> Array:
        exponents = graded_exponents(self.degree)
        targets = np.zeros((1, len(nodes), len(exponents)))
        targets[0, :, 1:4] = -self.inflow[nodes, None] * self.cells.nodes.normals[nodes]
        targets[0, :, 4:10] = 2 * (exponents[4:10].max(axis=1) == 2)
        return np.asarray(fit.exact(targets, weights[None])[0])


class VolumeLadder(Ladder):
    """`areas` are those of the nodes on the boundary. The rows nearly keep the `masses`; `inflow` is β."""

    rungs: list[VolumeRung]

    def __init__(self, cells: Cells, areas: Array, degree: int) -> None:
        wanted = {degree, min(degree, 4), min(degree, 2)}  # a stencil that holds most of the volume is too lopsided
        degrees = sorted({1} | {d for d in wanted if 2 * stencil_size(d, True) <= cells.layout.size}, reverse=True)
        self.cells = cells
        self.masses = cells.cotangent[1] if degrees == [1] else _end_corrected(cells)
        self.inflow = np.pad(areas, (0, cells.layout.count - cells.skin)) / self.masses
        super().__init__(cells, [VolumeRung(cells, d, self.masses, self.inflow) for d in degrees])

    def finite_volumes(self) -> Rows:
        return scale_rows(self.cells.stiffness(), 1 / self.masses)

    def assemble(self) -> Rows:
        self.cells.widen(stencil_size(self.rungs[0].degree, True))
        laplacian = self.settle()
        laplacian.sort_indices()
        return laplacian

    def faults(self, laplacian: Rows, is_new: Array) -> Array:
        cells = self.cells
        self._balance(laplacian, cells.within(is_new, 2))
        grouped, steps = Grouped(cells.layout, laplacian), stable_steps(laplacian)
        is_faulty = abs(local_imbalance(grouped, steps, self.masses, SWEEPS)) > LOST
        return np.asarray(is_faulty | spurious_modes(cells.nodes, cells.cotangent[0], grouped, steps, self.repairs))

    def lower_nearest(self, is_faulty: Array) -> bool:
        """Take down the nearest rows that can go. Finite volumes keep their masses, so the fault is another row's."""
        reached = 0
        while self.settled and count(self.comm, is_faulty) > reached:
            if count(self.comm, self.lower(is_faulty)):
                return True
            reached = count(self.comm, is_faulty)
            is_faulty = self.cells.within(is_faulty, 1)
        return False

    def _batches(self, laplacian: Rows, wanted: Array) -> Iterator[tuple[VolumeRung, Array, Array, VolumeFit]]:
        """Yield wanted rows of one rung and size: the rung, their nodes, the places of their entries, and their fit.

        Until the matrix is sorted, a row's columns are its stencil, centre first.
        """
        cells = self.cells
        cloud = cells.nodes.cloud
        for (level, rung), is_on_boundary in itertools.product(enumerate(self.rungs[:-1]), (True, False)):
            rows = np.flatnonzero(wanted & (self.level == level) & (cells.boundary == is_on_boundary))
            for nodes in (rows[part] for part in chunks(len(rows), CHUNK)):
                entries = laplacian.indptr[nodes, None] + np.arange(stencil_size(rung.degree, is_on_boundary))
                stencils = cloud.places(laplacian.indices[entries], cells.layout.start)
                yield rung, nodes, entries, VolumeFit(cloud.points, stencils, rung.degree)

    def _balance(self, laplacian: Rows, region: Array) -> None:
        """Change the region's rows, as little as exactness allows, so that each column nearly keeps the masses.

        Otherwise the weights that the matrix does keep would be noisy, and some negative.
        """
        cells = self.cells
        cloud = cells.nodes.cloud
        halo = Lookup(cells.layout, cloud.index[cloud.owned :])
        room, sums = np.zeros((2, len(cloud.points)))
        for _, nodes, entries, fit in self._batches(laplacian, np.ones(len(region), bool)):
            np.add.at(room, fit.patches.stencils.ravel(), fit.variances.ravel())
            np.add.at(sums, fit.patches.stencils.ravel(), (self.masses[nodes, None] * laplacian.data[entries]).ravel())
        is_low = self.level == self.bottom
        low = laplacian[is_low]
        defects = halo.fold(sums) + cells.layout.add(low.indices, self.masses[is_low][row_of_entries(low)] * low.data)
        room = halo.fold(room)
        for _ in range(BALANCING_STEPS):
            multipliers = halo.extend(OVER_RELAXATION * defects / (room + 1))
            sums = np.zeros(len(cloud.points))
            for rung, nodes, entries, fit in self._batches(laplacian, region):
                stencils, masses, before = fit.patches.stencils, self.masses[nodes, None], laplacian.data[entries]
                laplacian.data[entries] = after = rung.exact(
                    fit, nodes, before - fit.variances * multipliers[stencils] / masses
                )
                np.add.at(sums, stencils.ravel(), (masses * (after - before)).ravel())
            defects += halo.fold(sums)


def _end_corrected(cells: Cells) -> Array:
    edges, volumes = cells.cotangent
    tails = row_of_entries(edges)
    is_inward = cells.boundary[tails] & ~cells.layout.fetch(cells.boundary, edges.indices)
    totals = np.maximum(row_sums(edges, edges.data * is_inward), INWARD * row_sums(edges, edges.data))
    tails = tails[is_inward]
    handed = END_CORRECTION * volumes[tails] * edges.data[is_inward] / totals[tails]
    received = cells.layout.add(edges.indices[is_inward], handed)
    return np.asarray(volumes - np.bincount(tails, handed, len(volumes)) + received)
