"""A Laplacian whose product with its weights is symmetric, for waves.

Centred rows on a wider, symmetric pattern are changed, at no cost in accuracy, until their skew part is tiny, and
that part is then dropped. Where it stays large, or the nodes have no such rows, edges blend into cotangent weights.
"""

import numpy as np

from .._types import Array
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..parallel.exchange import Layout, Lookup
from ..parallel.sparse import Rows, row_of_entries, row_sums, scale_rows, summed_rows
from ..parallel.world import count
from ..stencils.null_space import preserved
from .conservation import Group, RowNullSpace, least_residual
from .ladder import Ladder
from .probe import rough_remainder
from .quadrature import cell_quadrature
from .rungs import graph_laplacian

WIDER = 1.4  # times the stencil's size
STEPS = 150
SKEW = 1e-3  # the share of a row that may still be skew; beyond it cotangent weights are the more accurate
BLEND = 2  # rounds of averaging over 13 neighbours, which make the blend about four spacings wide


def symmetric_laplacian(ladder: Ladder) -> tuple[Rows, Array, Array]:
    """The rows, the weights, and each row's degree. `ladder` has no overlap."""
    mesh, method, nodes = ladder.mesh, ladder.method, ladder.mesh.nodes
    size = min(round(WIDER * method.size), mesh.layout.size)
    (rows,), (edges, mass) = ladder.assemble(1), mesh.cotangent
    areas = cell_quadrature(mesh, ladder.degrees)
    high, is_high = _nearly_symmetric(ladder, scale_rows(rows, areas), size)
    while True:
        share = 1.0 * is_high
        for _ in range(BLEND):
            share = nodes.with_ghosts(share)[nodes.near].min(axis=1)
        for _ in range(BLEND):
            share = nodes.with_ghosts(share)[nodes.near].mean(axis=1)
        change, weights = high - edges, mass + share * (areas - mass)
        change.data *= np.minimum(share[row_of_entries(change)], mesh.layout.fetch(share, change.indices))
        laplacian = graph_laplacian(mesh, edges + change, weights)
        rough = rough_remainder(nodes, edges, laplacian, 0) > 0
        if not count(nodes.comm, rough & (share > 0)):
            return laplacian, weights, np.where(share == 1, ladder.degrees, 1).astype(np.int8)
        is_high &= ~rough


def _nearly_symmetric(ladder: Ladder, rows: Rows, size: int) -> tuple[Rows, Array]:
    """The symmetric part of the changed rows; and which rows it leaves accurate."""
    layout, nodes, around = ladder.mesh.layout, ladder.mesh.nodes, ladder.mesh.neighbourhood(SHEET_SEARCH * size)
    is_high = ladder.is_spline & (ladder.degrees == ladder.method.degree)
    columns = np.empty((layout.count, size), np.int64)
    for part in chunks(layout.count):
        stencils, complete = around.stencils(np.arange(part.start, part.stop), size, ladder.top.SLACK)
        columns[part], is_high[part] = around.cloud.index[stencils], is_high[part] & complete
    tails = np.append(layout.rows.repeat(size), row_of_entries(rows) + layout.start)
    heads, values = np.append(columns, rows.indices), np.append(np.zeros(columns.size), rows.data)
    matrix = summed_rows(layout, np.append(tails, heads), np.append(heads, tails), np.append(values, 0 * values))
    entries, tails = Layout(layout.comm, matrix.nnz), row_of_entries(matrix)
    mirror = Lookup(
        entries, summed_rows(layout, matrix.indices, tails + layout.start, 1.0 * entries.rows).data.astype(np.int64)
    )
    high = np.flatnonzero(is_high)
    null_space = RowNullSpace(
        nodes, matrix, Group(high, layout.rows[high], preserved(ladder.method.degree, 2, size, 1))
    )
    movable = is_high[tails]
    judged = movable & mirror(movable)  # an edge to any other row is blended away

    def skew(values: Array) -> Array:
        return judged * (values - mirror(values))

    def changed(multipliers: Array) -> Array:
        change = np.zeros(matrix.nnz)
        change[movable] = null_space.roughly(multipliers[movable][None])[0]
        return skew(change)

    for steps in (STEPS // 3, 2 * STEPS // 3):  # the second round also removes what the stored bases got wrong
        scale = np.zeros(matrix.nnz)
        scale[movable] = null_space.diagonal
        scale = 1 / (scale + mirror(scale) + 1e-6)
        multipliers = least_residual(layout.comm, changed, skew(matrix.data), scale, steps)
        null_space.add_to(matrix, multipliers[movable][None], -np.ones((len(high), 1)))
    is_high &= row_sums(matrix, abs(skew(matrix.data))) < SKEW * row_sums(matrix, abs(matrix.data))
    matrix.data = np.where(matrix.indices == tails + layout.start, 0, (matrix.data + mirror(matrix.data)) / 2)
    return matrix, is_high
