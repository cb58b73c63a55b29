"""Rows from a least-squares polynomial: less accurate than RBF-LOI's on even nodes, but small on any."""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..dense.factors import lu_factor, lu_solve
from ..geometry.fits import normal_equations, slope_variance
from ..geometry.frames import frame_at, local_coordinates


@kernel
def fitted_rows(points: Array, normals: Array, stencils: Array, degree: int) -> Array:
    """Four layers: the fit's gradient at each centre, and the value there less the fit's. NaN if it is undetermined."""
    count, k = stencils.shape
    rows = np.empty((4, count, k))
    for s in range(count):
        axes = frame_at(points, normals, stencils[s])
        x, radius = local_coordinates(points, stencils[s], axes)
        _, weighted, gram = normal_equations(x, stencils[s], degree, 0.85)
        wanted = np.zeros((len(gram), 4))
        for d in range(3):
            wanted[1, d], wanted[2, d] = axes[0, d] / radius, axes[1, d] / radius
        lower, order = lu_factor(gram)
        wanted[0, 3] = -1.0 if slope_variance(lower, gram, order) < np.inf else np.nan
        weights = np.dot(weighted, lu_solve(lower, gram, order, wanted))
        for d in range(4):
            for j in range(k):
                rows[d, s, j] = weights[j, d]
        rows[3, s, 0] += 1.0
    return rows
