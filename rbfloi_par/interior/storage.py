"""An interior's nodes in a run's directory."""

from pathlib import Path

import numpy as np

from .._errors import InputError
from ..io.results import open_versioned
from ..io.xdmf import Outline
from ..parallel.exchange import Layout
from ..parallel.world import Comm, largest, together
from ..surface.storage import read_attributes, read_nodal, share_of, write_nodal
from .interior import Interior
from .slices import Mesh


def write_interior(interior: Interior, path: Path) -> Outline:
    layout = interior.mesh.layout
    tetrahedra = interior.mesh.tetrahedra
    size = Layout(interior.comm, len(tetrahedra)).size
    arrays = {"points": interior.points, "weights": interior.weights, "degree": interior.degrees.astype(np.int64)}
    attributes = {"nodes": interior.size, "tetrahedra": size}
    write_nodal(interior, path, attributes, arrays, tetrahedra=layout.fetch(interior.ids, tetrahedra))
    return Outline(interior.size, size)


def require_same_interior(interior: Interior, path: Path) -> Outline:
    """Returns that of the stored one."""
    attributes = read_attributes(interior, path)
    if attributes["nodes"] != interior.size:
        raise InputError(f"the interior has changed: {path} has {attributes['nodes']} nodes, not {interior.size}")
    (points,) = read_nodal(interior, path, ["points"])
    if largest(interior.comm, abs(points - interior.points)) > 1e-4 * interior.spacing:
        raise InputError(f"the interior has changed: its points differ from those in {path}")
    return Outline(interior.size, int(attributes["tetrahedra"]))


def read_mesh(comm: Comm, path: Path) -> Mesh:
    with together(comm), open_versioned(path) as file:
        points = share_of(comm, file["points"])
        tetrahedra = share_of(comm, file["tetrahedra"])
    return Mesh(Layout(comm, len(points)), points, tetrahedra)
