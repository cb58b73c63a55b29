"""Distance along the surface."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.fronts import advance_front
from ..operators.operators import Operators, require_operators
from ..parallel.exchange import Lookup
from ..parallel.phases import phase
from ..parallel.sparse import row_of_entries
from ..parallel.world import count
from ..surface.surface import local_field

SETTLED = 1e-7  # of the spacing: a smaller gain is not passed on


def distance(ops: Operators, sources: Any) -> Array:
    """The geodesic distance of each local node from those of a local mask, or of f(x). Infinite on other pieces."""
    require_operators(ops)
    surface, mesh, mask = ops.surface, ops.surface.mesh, local_field(ops.surface, "sources", sources)
    if count(surface.comm, ~np.isin(mask, (0, 1))) or not count(surface.comm, mask):
        raise InputError("sources must be a mask of True and False that picks at least one node")
    with phase("solving"):
        loose = mesh.loose_edges
        edges = np.c_[row_of_entries(loose) + mesh.layout.start, loose.indices, loose.indices]
        corners = Lookup(mesh.layout, np.vstack([mesh.corners()[0], edges]))
        points, distances, changed = corners.extend(mesh.nodes.points), np.where(mask > 0, 0.0, np.inf), mask > 0
        while count(surface.comm, changed):  # all nodes at once, so that no order depends on the ranks
            new = advance_front(points, corners.places, corners.extend(distances), corners.extend(changed), len(mask))
            changed, distances = new + SETTLED * surface.spacing < distances, new
    return distances
