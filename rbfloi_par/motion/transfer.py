"""Taking all that lives on a moved surface to new nodes."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..operators import Operators
from ..operators.operators import interpolation_degrees
from ..operators.restoration import Integrals, Pieces, restored
from ..parallel.world import MPI, reduce
from ..surface import Surface
from ..surface.data import carried
from ..surface.interpolation import Interpolation
from ..surface.surface import on_same_nodes


class Transfer:
    """From `old`, whose nodes have these `degrees`, to `new`. Without `anchors`, the nearest nodes serve."""

    def __init__(self, old: Surface, degrees: Array, new: Surface, anchors: Array | None = None) -> None:
        self.old = old
        self.new = new
        self.is_same = old is new
        self.smooth: Callable[[Array], Array] = lambda values: values
        self.anchors = old.mesh.layout.rows
        if not self.is_same:
            self.smooth = found = Interpolation(old.mesh, new.points, interpolation_degrees(degrees), anchors)
            self.anchors = found.nearest

    def snap(self, degrees: Array) -> Surface:
        """Put the new nodes on the old ones' interpolant, which on a smooth surface is closer than any fit."""
        old = self.old
        new = self.new
        is_smooth = ~self.nearest(self.old.mesh.within(degrees < 4, 2))[:, None]
        points, normals = self.smooth(np.stack([old.points, old.normals], axis=1)).swapaxes(0, 1)
        normals = np.where(is_smooth, normals / lengths(normals)[:, None], new.normals)
        self.new = on_same_nodes(new, np.where(is_smooth, points, new.points), normals)
        return self.new

    def nearest(self, values: Array) -> Array:
        return self.old.mesh.layout.fetch(values, self.anchors)

    def data(self, name: str, values: Array) -> Array:
        if self.is_same:
            return values
        return carried(name, values, self.nearest, lambda: self.smooth, self.old.mesh)  # type: ignore[arg-type,return-value]

    def densities(self, values: Array, weights: Array, pieces: Pieces, ops: Operators) -> Array:
        """Rows of values, each with the same integral on each piece as under the old `weights`.

        A row of one sign keeps it, and the correction goes where the row is large.
        """
        comm = self.new.comm
        labels, number = pieces
        moved = self.smooth(values.T).T.copy()
        new_labels = self.nearest(labels)
        lowest = reduce(comm, values.min(axis=1, initial=np.inf), MPI.MIN)
        if len(np.unique(np.concatenate(comm.allgather(np.unique(new_labels))))) < number:  # one has vanished
            labels = 0 * labels
            new_labels = 0 * new_labels
        wanted = Integrals(comm, weights, (labels, number))(values)
        moved = np.where(lowest[:, None] >= 0, moved.clip(0), moved)
        return restored(Integrals.over(ops, (new_labels, number)), moved, wanted)
