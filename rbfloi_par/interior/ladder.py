"""The Laplacian's rows in a volume: finite volumes, made exact up to the highest degree that is stable at each node.

On the boundary a row gives Δu − β ∂u/∂n, so nothing passes through, and β times an inflow is its rate there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.neighbours import chunks
from ..operators.conservation import local_imbalance
from ..operators.probe import spurious_modes
from ..parallel.exchange import Lookup
from ..parallel.pickling import Picklable
from ..parallel.sparse import Rows, interleaved, row_of_entries, row_sums, scale_rows
from ..parallel.world import PETSc, count
from ..stencils.rows import dominance
from ..stencils.volume import exponents_up_to, freedoms, make_exact, stencil_size
from .cells import Cells, Stencils

# A quadrature of high order gives the boundary less than half a cell, as Gregory's rule does, and the next layer more.
END_CORRECTION = 0.39  # the share of its cell that a node on the boundary hands inward
INWARD = 0.3  # the share of such a node's edge weights that leads inward, unless the volume is thin there
LEAST_DOMINANCE = {2: 0.25, 3: 0.15, 4: 0.12, 5: 0.07, 6: 0.05}
INEXACT = 1e-10  # of a row's entries: what their sum may be
BALANCING_STEPS, OVER_RELAXATION = 3, 1.5
LOST = 0.7  # the share by which a node's weight may differ from its mass, before the rows round it go down a rung
SWEEPS = 30  # that show such a difference
MOST_REPAIRS = 30
CHUNK = 2048


@dataclass
class _Batch:
    """Rows of one degree and size, for local `nodes`. Their `stencils` are places in the cloud."""

    degree: int
    nodes: Array
    stencils: Array
    weights: Array

    def only(self, kept: Array) -> "_Batch":
        return self if kept.all() else _Batch(self.degree, self.nodes[kept], self.stencils[kept], self.weights[kept])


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


class VolumeLadder(Picklable):
    """`areas` are those of the nodes on the boundary. The rows nearly keep the `masses`; `inflow` is β."""

    def __init__(self, cells: Cells, areas: Array, degree: int) -> None:
        self.cells = cells
        self.comm = cells.layout.comm
        wanted = {degree, min(degree, 4), min(degree, 2)}  # a stencil that holds most of the volume is too lopsided
        self.rungs = sorted({1} | {d for d in wanted if 2 * stencil_size(d, True) <= cells.layout.size}, reverse=True)
        self.degrees = np.full(cells.layout.count, self.rungs[0], np.int8)
        self.masses = cells.cotangent[1] if self.rungs == [1] else _end_corrected(cells)
        self.inflow = np.pad(areas, (0, cells.layout.count - cells.skin)) / self.masses
        self.repairs = 0
        self.settled = True
        self._batches: list[_Batch] = []

    def finite_volumes(self) -> Rows:
        return scale_rows(self.cells.stiffness(), 1 / self.masses)

    def assemble(self) -> Rows:
        """Wherever the matrix shows a fault, the row and its neighbours go down one rung."""
        cells = self.cells
        cells.widen(stencil_size(self.rungs[0], True))
        plain = self.finite_volumes()
        changed = np.ones(cells.layout.count, bool)
        while True:
            self._descend(changed, plain)
            self._balance(cells.within(changed, 2), plain)
            laplacian = self._merged(plain)
            is_faulty = abs(local_imbalance(self.comm, laplacian, self.masses, SWEEPS)) > LOST
            is_faulty |= spurious_modes(cells.nodes, cells.cotangent[0], laplacian, self.repairs)
            degrees = self.degrees.copy()
            if not self._lower(is_faulty):
                self._batches = []
                return laplacian
            del laplacian
            changed = self.degrees != degrees

    def lower_nearest(self, is_faulty: Array) -> bool:
        """Take down the nearest rows that can go. Finite volumes keep their masses, so the fault is another row's."""
        reached = 0
        while self.settled and count(self.comm, is_faulty) > reached:
            if self._lower(is_faulty):
                return True
            reached = count(self.comm, is_faulty)
            is_faulty = self.cells.within(is_faulty, 1)
        return False

    def _lower(self, is_faulty: Array) -> bool:
        """Take these nodes and their neighbours down a rung. Returns whether any could go. Collective."""
        nodes = self.cells.within(is_faulty, 1 + self.repairs // 4) & (self.degrees > 1)
        if not count(self.comm, nodes):
            return False
        if self.repairs == MOST_REPAIRS:
            self.settled = False
            return False
        self.repairs += 1
        for higher, lower in zip(self.rungs[-2::-1], self.rungs[::-1], strict=False):
            self.degrees[nodes & (self.degrees == higher)] = lower
        self._batches = [batch.only(~nodes[batch.nodes]) for batch in self._batches]
        return True

    def _descend(self, waiting: Array, plain: Rows) -> None:
        """Rows for the waiting nodes, each of the highest degree, up to its own, at which the diagonal is strong."""
        index = self.cells.nodes.cloud.index
        for degree, lower in zip(self.rungs, self.rungs[1:], strict=False):
            for nodes, stencils, is_complete in stencils_by_size(
                self.cells, waiting & (self.degrees == degree), degree
            ):
                self.degrees[nodes] = lower
                nodes = nodes[is_complete]
                stencils = stencils[is_complete]
                if not len(nodes):
                    continue
                start = np.asarray(plain[nodes.repeat(stencils.shape[1]), index[stencils].ravel()])
                batch = _Batch(degree, nodes, stencils, start.reshape(stencils.shape))
                self._make_exact(batch, self._variances(batch))
                # Nodes that all lie on one quadric, as a thin part's walls may, cannot tell its polynomial from zero.
                is_exact = abs(batch.weights.sum(axis=1)) < INEXACT * abs(batch.weights).sum(axis=1)
                batch = batch.only(is_exact & (dominance(batch.weights, stencils, nodes) >= LEAST_DOMINANCE[degree]))
                self.degrees[batch.nodes] = degree
                self._batches.append(batch)

    def _variances(self, batch: _Batch) -> Array:
        return freedoms(self.cells.nodes.cloud.points, batch.nodes, batch.stencils)

    def _make_exact(self, batch: _Batch, variances: Array) -> None:
        nodes = self.cells.nodes
        exponents = exponents_up_to(batch.degree)
        targets = np.zeros((1, len(batch.nodes), len(exponents)))
        targets[0, :, 1:4] = -self.inflow[batch.nodes, None] * nodes.normals[batch.nodes]
        targets[0, :, 4:10] = 2 * (exponents[4:10].max(axis=1) == 2)
        rows = batch.weights[None]
        make_exact(nodes.cloud.points, batch.nodes, batch.stencils, variances, batch.degree, targets, rows)

    def _balance(self, region: Array, plain: Rows) -> None:
        """Change the region's rows, as little as exactness allows, so that each column nearly keeps the masses.

        Otherwise the weights that the matrix does keep would be noisy, and some negative.
        """
        cells = self.cells
        cloud = cells.nodes.cloud
        halo = Lookup(cells.layout, cloud.index[cloud.owned :])
        is_low = self.degrees == 1
        low = plain[is_low]
        of_low_rows = cells.layout.add(low.indices, self.masses[is_low][row_of_entries(low)] * low.data)

        def column_sums(parts: Iterator[tuple[Array, Array]]) -> Array:
            sums = np.zeros(len(cloud.points))
            for stencils, values in parts:
                np.add.at(sums, stencils.ravel(), values.ravel())
            return halo.fold(sums)

        moved = [(batch, region[batch.nodes]) for batch in self._batches if region[batch.nodes].any()]
        room = column_sums((batch.stencils, self._variances(batch)) for batch in self._batches)
        for _ in range(BALANCING_STEPS):
            rows = ((batch.stencils, self.masses[batch.nodes, None] * batch.weights) for batch in self._batches)
            multipliers = halo.extend(OVER_RELAXATION * (of_low_rows + column_sums(rows)) / (room + 1))
            for batch, is_moved in moved:
                part = batch.only(is_moved)
                variances = self._variances(part)
                part.weights -= variances * multipliers[part.stencils] / self.masses[part.nodes, None]
                self._make_exact(part, variances)
                batch.weights[is_moved] = part.weights

    def _merged(self, plain: Rows) -> Rows:
        low = np.flatnonzero(self.degrees == 1)
        blocks = [plain[low], *(as_rows(self.cells, batch.stencils, batch.weights) for batch in self._batches)]
        rows = interleaved(blocks, [low, *(batch.nodes for batch in self._batches)], plain.shape)
        rows.sort_indices()
        return rows


def _end_corrected(cells: Cells) -> Array:
    edges, volumes = cells.cotangent
    tails = row_of_entries(edges)
    is_inward = cells.boundary[tails] & ~cells.layout.fetch(cells.boundary, edges.indices)
    totals = np.maximum(row_sums(edges, edges.data * is_inward), INWARD * row_sums(edges, edges.data))
    tails = tails[is_inward]
    handed = END_CORRECTION * volumes[tails] * edges.data[is_inward] / totals[tails]
    received = cells.layout.add(edges.indices[is_inward], handed)
    return np.asarray(volumes - np.bincount(tails, handed, len(volumes)) + received)
