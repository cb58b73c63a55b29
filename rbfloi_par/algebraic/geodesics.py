"""Distance along the surface."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.fronts import advance_front
from ..linear.matrices import Product, to_petsc
from ..operators.operators import Operators, require_operators
from ..operators.rungs import cotangent_laplacian
from ..parallel.exchange import Lookup
from ..parallel.phases import phase
from ..parallel.sparse import row_of_entries
from ..parallel.world import count
from ..surface.surface import Surface
from ..surface.values import local_field

SETTLED = 1e-7  # of the spacing: a smaller gain is not passed on


def distance(ops: Operators, sources: Any) -> Array:
    """The geodesic distance of each local node from those of a local mask, or of f(x). Infinite on other pieces."""
    require_operators(ops)
    surface = ops.surface
    mesh = ops.surface.mesh
    mask = local_field(ops.surface, "sources", sources)
    if count(surface.comm, ~np.isin(mask, (0, 1))) or not count(surface.comm, mask):
        raise InputError("sources must be a mask of True and False that picks at least one node")
    with phase("solving"):
        loose = mesh.loose_edges
        edges = np.c_[row_of_entries(loose) + mesh.layout.start, loose.indices, loose.indices]
        corners = Lookup(mesh.layout, np.vstack([mesh.corners()[0], edges]))
        distances = _sweep(surface, corners, mask > 0, np.zeros(len(mask)))
        # A curved surface focuses fronts. Their true curvature is the distance's Laplacian.
        known = np.nan_to_num(distances, posinf=0)
        laplacian = Product(to_petsc(surface.comm, cotangent_laplacian(mesh)))
        flatter = 1 / known.clip(surface.spacing) - laplacian(known)
        limit = 1 / mesh.nodes.spacing
        is_clear = ~mesh.within((mask > 0) | mesh.boundary, 1)
        flatter = mesh.nodes.around(flatter.clip(-limit, limit) * is_clear).mean(axis=1)
        return _sweep(surface, corners, mask > 0, flatter)


def _sweep(surface: Surface, corners: Lookup, sources: Array, flatter: Array) -> Array:
    """All nodes at once, so that no order depends on the ranks."""
    points = corners.extend(surface.mesh.nodes.points)
    distances = np.where(sources, 0.0, np.inf)
    changed = sources
    while count(surface.comm, changed):
        new = advance_front(points, corners.places, corners.extend(distances), corners.extend(changed), flatter)
        changed = new + SETTLED * surface.spacing < distances
        distances = new
    return distances
