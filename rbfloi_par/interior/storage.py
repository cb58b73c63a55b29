"""An interior's nodes in a run's directory."""

from pathlib import Path

import numpy as np

from .._types import Array
from ..io.versioned import open_versioned
from ..parallel.exchange import Layout
from ..parallel.world import Comm, largest, together
from ..stencils.volume import stencil_size
from ..surface.nodes import Neighbours, deal
from ..surface.storage import share_of, write_nodal
from .interior import Interior
from .slices import Mesh


def write_interior(interior: Interior, path: Path) -> tuple[int, int]:
    """Returns the numbers of nodes and of tetrahedra."""
    layout = interior.mesh.layout
    tetrahedra = interior.mesh.tetrahedra
    size = Layout(interior.comm, len(tetrahedra)).size
    arrays = {"points": interior.points, "weights": interior.weights, "degree": interior.degrees.astype(np.int64)}
    attributes = {"nodes": interior.size, "tetrahedra": size}
    write_nodal(interior, path, attributes, arrays, tetrahedra=layout.fetch(interior.ids, tetrahedra))
    return interior.size, size


class StoredInterior:
    """The nodes in an interior's file, to interpolate from. The first `skin` rows are on the surface."""

    def __init__(self, comm: Comm, path: Path, skin: int) -> None:
        with together(comm), open_versioned(path) as file:
            points, degrees = (share_of(comm, file[name]) for name in ("points", "degree"))
        rows = Layout(comm, len(points))
        reach = stencil_size(int(largest(comm, degrees)), True) + 3
        self.nodes = Neighbours(deal(comm, points, np.zeros_like(points), rows.rows), reach)
        self.layout = self.nodes.layout
        self.degrees = rows.fetch(degrees, self.nodes.ids)
        self.boundary = self.nodes.ids < skin

    def stencils(self, nodes: Array, size: int) -> tuple[Array, Array]:
        return self.nodes.cloud.nearest(nodes, min(size, self.layout.size)), np.ones(len(nodes), bool)


def read_mesh(comm: Comm, path: Path) -> Mesh:
    with together(comm), open_versioned(path) as file:
        points = share_of(comm, file["points"])
        tetrahedra = share_of(comm, file["tetrahedra"])
    return Mesh(Layout(comm, len(points)), points, tetrahedra)
