"""Making rows conservative: mᵀL = 0 for the nodes' areas m, nearly enough that L's left null vector is close to m.

That vector is then used as the quadrature, under which mass is kept exactly. The columns' first moments are balanced
too, or a source on one node would act half a spacing away from it. Row i changes by −P v / m_i, where P projects on
the changes that cost no accuracy, and v_j = λ_j + (x_i − x_j)·μ_j. Rows of one stencil share their P.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..geometry.frames import dots
from ..linear.matrices import Product, to_petsc
from ..parallel.exchange import Lookup
from ..parallel.sparse import Rows, row_sums
from ..parallel.world import Comm, reduce
from ..stencils.null_space import (
    Preserved,
    add_changes,
    column_moments,
    gather_moments,
    project,
    project_stored,
    spread_moments,
    stored_bases,
    tangent_offsets,
)
from ..surface.nodes import Nodes

LEVER = 1.4  # node spacings: the typical part of x_i − x_j along one axis, under the taper
SWEEPS = 60  # that show the left null vector's local errors
DAMPING = 0.02  # of the mean diagonal; keeps λ small at nodes that hardly any row can change


@dataclass
class Group:
    """Local rows with stencils of one kind, and the global row of each one's centre."""

    rows: Array
    centres: Array
    kept: Preserved


class RowNullSpace:
    """The projections of a group's stencils, on arrays whose rows have one entry for each node of each stencil."""

    def __init__(self, nodes: Nodes, matrix: Rows, group: Group) -> None:
        centres, first, self.stencil_of = np.unique(group.centres, return_index=True, return_inverse=True)
        pattern = matrix[group.rows[first]]
        self.rows, self.pointers, self.columns = (
            group.rows,
            pattern.indptr.astype(np.int64),
            Lookup(nodes.layout, pattern.indices),
        )
        frames = nodes.layout.fetch(np.stack([nodes.points, nodes.normals], axis=1), centres)
        width = int(np.diff(self.pointers).max(initial=1))
        self.geometry = self.columns.extend(nodes.points), frames, self.pointers, self.columns.places, group.kept, width
        self.shape = self.geometry[:4]
        self.bases, self.tapers, self.diagonal = stored_bases(*self.geometry)

    def roughly(self, values: Array) -> Array:
        return project_stored(self.bases, self.tapers, self.pointers, values)

    def add_to(self, matrix: Rows, values: Array, factors: Array) -> None:
        """Add to each row the exact projections of `values`, each times that row's factor for it."""
        changes = project(*self.geometry, values)
        add_changes(matrix.indptr, matrix.data, self.rows, self.pointers[self.stencil_of], factors, changes)


def least_residual(
    comm: Comm, apply: Callable[[Array], Array], right: Array, scale: Array | float, steps: int
) -> Array:
    """Steps of the conjugate residual method, preconditioned by `scale`. Unlike CG it bears a singular system."""
    solution, residual = np.zeros_like(right), scale * right
    direction, image, last = np.zeros_like(right), np.zeros_like(right), np.inf
    for _ in range(steps):
        applied = apply(residual)
        if not (size := reduce(comm, np.vdot(residual, applied))) > 0:
            break
        direction, image, last = residual + size / last * direction, applied + size / last * image, size
        length = size / reduce(comm, np.vdot(image, scale * image))
        solution, residual = solution + length * direction, residual - length * scale * image
    return solution


def _imbalance(nodes: Nodes, matrix: Rows, mass: Array) -> Array:
    """Σ_i m_i L_ij, and Σ_i m_i L_ij (x_i − x_j) less what it would be in a symmetric matrix."""
    columns = Lookup(nodes.layout, matrix.indices) if nodes.comm.size > 1 else None
    points = columns.extend(nodes.points) if columns else nodes.points
    sums = column_moments(points, matrix.indptr, columns.places if columns else matrix.indices, matrix.data, mass)
    return columns.fold(sums) if columns else sums


def conserve(nodes: Nodes, matrix: Rows, mass: Array, groups: list[Group], steps: int) -> None:
    """Change the groups' rows in place. A few steps remove the imbalance from node to node, which is nearly all."""
    comm, imbalance, parts, diagonal = nodes.comm, _imbalance(nodes, matrix, mass), [], np.zeros(len(mass))
    for group in groups:
        null_space = RowNullSpace(nodes, matrix, group)
        places, frames = null_space.columns.places, null_space.shape[1]
        offsets, grams = (
            tangent_offsets(nodes.points[group.rows], frames[null_space.stencil_of]),
            np.empty((len(frames), 3, 3)),
        )
        for a, b in np.ndindex(3, 3):
            grams[:, a, b] = np.bincount(null_space.stencil_of, offsets[:, a] * offsets[:, b], len(frames))
        shared = grams[:, 0, 0].repeat(np.diff(null_space.pointers)) * null_space.diagonal
        diagonal += null_space.columns.fold(np.bincount(places, shared, null_space.columns.length).astype(float))
        parts.append((null_space, offsets, grams))
    if not (mean := reduce(comm, diagonal.sum()) / max(reduce(comm, np.count_nonzero(diagonal)), 1)):
        return

    def tangential(moments: Array) -> Array:
        moments[:, 1:] -= dots(moments[:, 1:], nodes.normals)[:, None] * nodes.normals
        return moments

    def spread(null_space: RowNullSpace, multipliers: Array) -> Array:
        return spread_moments(*null_space.shape, null_space.columns.extend(multipliers))

    def apply(multipliers: Array) -> Array:
        sums = (
            f.columns.fold(gather_moments(*f.shape, grams, f.roughly(spread(f, multipliers)))) for f, _, grams in parts
        )
        return tangential(sum(sums, np.zeros_like(multipliers)))

    scale = np.c_[np.ones(len(mass)), (LEVER * nodes.spacing[:, None]).repeat(3, axis=1) ** -2]
    multipliers = least_residual(
        comm, apply, tangential(imbalance), scale / (diagonal + DAMPING * mean)[:, None], steps
    )
    for null_space, offsets, _ in parts:
        null_space.add_to(matrix, spread(null_space, multipliers), -offsets / mass[null_space.rows, None])


def local_imbalance(comm: Comm, matrix: Rows, mass: Array) -> Array:
    """By what share the left null vector differs from `mass`, over a few node spacings."""
    product, step = Product(to_petsc(comm, matrix)), 1.5 / (row_sums(matrix, abs(matrix.data)) + 1e-300)
    left = mass
    for _ in range(SWEEPS):
        left = (left + step * product.transposed(left)).clip(-9 * mass, 9 * mass)
    product.destroy()
    return left / mass - 1
