"""Gradients and values between the nodes of a volume, by least squares at each node's own degree."""

import numpy as np

from .._types import Array
from ..geometry.fits import graded_exponents
from ..geometry.neighbours import chunks
from ..parallel.exchange import Layout, Lookup
from ..parallel.locate import nearest_nodes
from ..parallel.sparse import Rows, interleaved
from ..stencils.volume import VolumeFit, stencil_size
from .cells import Cells, Stencils
from .ladder import CHUNK, as_rows, stencils_by_size


def gradient_rows(cells: Cells, degrees: Array) -> list[Rows]:
    shape = cells.layout.count, cells.layout.size
    places = [np.zeros(0, int)]
    layers = [[Rows((0, shape[1]))] for _ in range(3)]
    for degree in np.unique(degrees).tolist():
        for nodes, stencils, _ in stencils_by_size(cells, degrees == degree, degree):
            targets = np.zeros((3, len(nodes), len(graded_exponents(degree))))
            targets[:, :, 1:4] = np.eye(3)[:, None]
            weights = VolumeFit(cells.nodes.cloud.points, stencils, degree).exact(targets)
            places.append(nodes)
            for blocks, part in zip(layers, weights, strict=True):
                blocks.append(as_rows(cells, stencils, part))
    return [interleaved(blocks, places, shape) for blocks in layers]


class VolumeInterpolation:
    """A function from local values, with any further axes, to those at this rank's `points`.

    A row begins as its nearest node's value, so at a node it gives just that.
    """

    def __init__(self, cells: Stencils, degrees: Array, points: Array) -> None:
        layout = cells.layout
        self.queries = Layout(layout.comm, len(points))
        self.nearest = nearest_nodes(layout, cells.nodes.cloud, points)[0]
        nodes, self.numbers, points = layout.deliver(self.nearest, self.queries.rows, points)
        places = [np.zeros(0, int)]
        blocks = [Rows((0, layout.size))]
        kinds = np.c_[degrees[nodes], cells.boundary[nodes]]
        for degree, is_on_boundary in np.unique(kinds, axis=0).tolist():
            chosen = np.flatnonzero((kinds == [degree, is_on_boundary]).all(axis=1))
            for served in (chosen[part] for part in chunks(len(chosen), CHUNK)):
                stencils = cells.stencils(nodes[served], stencil_size(degree, is_on_boundary))[0]
                offsets = points[served] - cells.nodes.points[nodes[served]]
                targets = (offsets[:, None] ** graded_exponents(degree)).prod(axis=2)
                weights = np.zeros((1, *stencils.shape))
                weights[0, :, 0] = 1
                weights = VolumeFit(cells.nodes.cloud.points, stencils, degree).exact(targets[None], weights)
                places.append(served)
                blocks.append(as_rows(cells, stencils, weights))
        rows = interleaved(blocks, places, (len(nodes), layout.size))
        self.columns = Lookup(layout, rows.indices)
        self.rows = Rows((rows.data, np.arange(rows.nnz), rows.indptr), shape=(len(nodes), rows.nnz))

    def __call__(self, values: Array) -> Array:
        table = values.reshape(len(values), int(np.prod(values.shape[1:])))
        found = self.rows @ self.columns.few(table)
        return self.queries.place(self.numbers, found).reshape(-1, *values.shape[1:])
