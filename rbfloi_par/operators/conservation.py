"""Making rows conservative: mᵀL = 0 for the nodes' areas m, nearly enough that L's left null vector is close to m.

That vector is then used as the quadrature, under which mass is kept exactly. The columns' first moments are balanced
too, or a source on one node would act half a spacing away from it. Row i changes by −P v / m_i, where P projects on
the changes that cost no accuracy, and v_j = λ_j + (x_i − x_j)·μ_j. Rows of one stencil share their P.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.frames import lengths, tangential_part
from ..geometry.neighbours import chunks
from ..linear.grouped import Grouped
from ..parallel.exchange import Lookup
from ..parallel.phases import release_heap_of_large
from ..parallel.sparse import Rows
from ..parallel.world import Comm, reduce
from ..stencils.null_space import (
    Preserved,
    add_changes,
    column_moments,
    gather_moments,
    project,
    project_stored,
    spread_moments,
    stored_factors,
    tangent_offsets,
)
from ..surface.nodes import Nodes

LEVER = 1.4  # node spacings: the typical part of x_i − x_j along one axis, under the taper
CHUNK = 2048  # stencils, for which temporary arrays are held at once
MOMENTUM = 0.5
DAMPING = 0.02  # of the mean diagonal; keeps λ small at nodes that hardly any row can change


@dataclass
class Group:
    """Local rows with stencils of one kind, and the global row of each one's centre."""

    rows: Array
    centres: Array
    kept: Preserved


class RowNullSpace:
    """The projections of a group's stencils. `diagonal` is that of what `apply` does, at each node."""

    def __init__(self, nodes: Nodes, matrix: Rows, group: Group) -> None:
        centres, first, self.stencil_of = np.unique(group.centres, return_index=True, return_inverse=True)
        pattern = matrix[group.rows[first]]
        self.group = group
        self.pointers = pattern.indptr.astype(np.int64)
        self.columns = Lookup(nodes.layout, pattern.indices, pattern.indices.dtype.type)
        del pattern
        self.points = self.columns.extend(nodes.points)
        self.frames = nodes.layout.fetch(np.stack([nodes.points, nodes.normals], axis=1), centres)
        self.width = int(np.diff(self.pointers).max(initial=1))
        self.offsets = tangent_offsets(nodes.points[group.rows], self.frames[self.stencil_of])
        self.grams = np.empty((len(centres), 3, 3))
        for a, b in np.ndindex(3, 3):
            self.grams[:, a, b] = np.bincount(self.stencil_of, self.offsets[:, a] * self.offsets[:, b], len(centres))
        self.stored = []
        sums = np.zeros(self.columns.length)
        for part, shape in self._chunks():
            factors, rank, diagonal = stored_factors(*shape, group.kept, self.width)
            self.stored.append(factors[:, :rank].copy())
            np.add.at(sums, shape[3], self.grams[part, 0, 0].repeat(np.diff(shape[2])) * diagonal)
        self.diagonal = self.columns.fold(sums)

    def _chunks(self) -> Iterator[tuple[slice, tuple[Array, Array, Array, Array]]]:
        """Some stencils; and the points, those stencils' centres, their pointers and their columns."""
        for part in chunks(len(self.frames), CHUNK):
            pointers = self.pointers[part.start : part.stop + 1]
            columns = self.columns.places[pointers[0] : pointers[-1]]
            yield part, (self.points, self.frames[part], pointers - pointers[0], columns)

    def apply(self, multipliers: Array) -> Array:
        """The moments that these multipliers take out of the columns, by the stored factors."""
        multipliers = self.columns.extend(multipliers)
        sums = np.zeros_like(multipliers)
        for (part, shape), stored in zip(self._chunks(), self.stored, strict=True):
            projected = project_stored(stored, shape[2], spread_moments(*shape, multipliers))
            gather_moments(*shape, self.grams[part], projected, sums)
        return self.columns.fold(sums)

    def add_to(self, matrix: Rows, multipliers: Array, mass: Array) -> None:
        """Change the rows by the exact projections."""
        multipliers = self.columns.extend(multipliers)
        order = np.argsort(self.stencil_of, kind="stable")
        in_order = self.stencil_of[order]
        for part, shape in self._chunks():
            changes = project(*shape, self.group.kept, self.width, spread_moments(*shape, multipliers))
            among = order[slice(*np.searchsorted(in_order, [part.start, part.stop]))]
            rows = self.group.rows[among]
            starts = shape[2][self.stencil_of[among] - part.start]
            add_changes(matrix.indptr, matrix.data, rows, starts, -self.offsets[among] / mass[rows, None], changes)


def least_residual(
    comm: Comm, apply: Callable[[Array], Array], right: Array, scale: Array | float, steps: int
) -> Array:
    """Steps of the conjugate residual method, preconditioned by `scale`. Unlike CG it bears a singular system.

    This is the assembly's peak of memory, so it works in place, and overwrites `right`.
    """
    solution, direction, image = (np.zeros_like(right) for _ in range(3))
    residual = np.multiply(scale, right, out=right)
    last = np.inf
    for _ in range(steps):
        applied = apply(residual)
        if not (size := reduce(comm, np.vdot(residual, applied))) > 0:
            break
        for old, new in ((direction, residual), (image, applied)):
            old *= size / last
            old += new
        last = size
        scaled = np.multiply(scale, image, out=applied)
        length = size / reduce(comm, np.vdot(image, scaled))
        residual -= np.multiply(length, scaled, out=scaled)
        solution += np.multiply(length, direction, out=scaled)
    return solution


class Defects:
    """The columns' `moments`: Σ_i m_i L_ij, and Σ_i m_i L_ij (x_i − x_j) less what it would be in a symmetric matrix.

    From them follows roughly by what `share` a source on each node misses its mass, and by how many spacings, the
    `shift`, its place.
    """

    def __init__(self, nodes: Nodes, matrix: Rows, mass: Array) -> None:
        if nodes.comm.size == 1:
            self.moments, diagonal = column_moments(nodes.points, matrix.indptr, matrix.indices, matrix.data, mass)
        else:
            columns = Lookup(nodes.layout, matrix.indices, matrix.indices.dtype.type)
            points = columns.extend(nodes.points)
            sums, diagonal = column_moments(points, matrix.indptr, columns.places, matrix.data, mass)
            self.moments = columns.fold(sums)
        self.moments[:, 1:] = tangential_part(nodes.normals, self.moments[:, 1:])
        size = abs(diagonal).clip(1e-300)
        self.share, self.shift = abs(self.moments[:, 0]) / size, lengths(self.moments[:, 1:]) / nodes.spacing / size


def conserve(nodes: Nodes, matrix: Rows, mass: Array, defects: Defects, groups: list[Group], steps: int) -> None:
    """Change the groups' rows in place. A few steps remove the imbalance from node to node, which is nearly all."""
    comm = nodes.comm
    release_heap_of_large(len(mass))
    parts = [RowNullSpace(nodes, matrix, group) for group in groups]
    diagonal = sum((part.diagonal for part in parts), np.zeros(len(mass)))
    if not (mean := reduce(comm, diagonal.sum()) / max(reduce(comm, np.count_nonzero(diagonal)), 1)):
        return

    def tangential(moments: Array) -> Array:
        moments[:, 1:] = tangential_part(nodes.normals, moments[:, 1:])
        return moments

    def apply(multipliers: Array) -> Array:
        return tangential(functools.reduce(operator.iadd, (part.apply(multipliers) for part in parts)))

    scale = np.c_[np.ones(len(mass)), (LEVER * nodes.spacing[:, None]).repeat(3, axis=1) ** -2]
    scale /= (diagonal + DAMPING * mean)[:, None]
    release_heap_of_large(len(mass))
    multipliers = least_residual(comm, apply, defects.moments, scale, steps)
    for part in parts:
        part.add_to(matrix, multipliers, mass)


def local_imbalance(matrix: Grouped, steps: Array, mass: Array, sweeps: int) -> Array:
    """Return by what share the left null vector differs from `mass`, over a few node spacings.

    It is relaxed for as long as so many plain sweeps would, at the `stable_steps`. Momentum gets there in fewer.
    """
    left = before = mass
    for _ in range(round((1 - MOMENTUM) * sweeps)):
        moved = left + steps * matrix.transposed(left) + MOMENTUM * (left - before)
        left, before = moved.clip(-9 * mass, 9 * mass), left
    return left / mass - 1
