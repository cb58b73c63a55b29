"""Rows by least squares in a tangent plane: less accurate than RBF-LOI's on even nodes, but small on any."""

import numpy as np

from .._types import Array
from ..geometry.fits import make_exact, term_count
from ..geometry.neighbours import chunks
from ..geometry.patches import CHUNK, Patches

FREE = 1e3  # the variance of a node's own weight, which follows from the others


def fitted_rows(points: Array, normals: Array, stencils: Array, degree: int) -> Array:
    """Return four layers: a fit's gradient at each centre, and the value there less the fit's.

    The last is NaN if the fit is undetermined.
    """
    rows = np.empty((4, *stencils.shape))
    for part in chunks(len(stencils), CHUNK):
        patches = Patches(points, normals, stencils[part])
        targets = np.pad(patches.slope_targets(term_count(degree)), ((0, 1), (0, 0), (0, 0)))
        targets[3, :, 0] = -1
        rows[:, part], _, variance = make_exact(patches.x[:2], patches.taper(0.85), degree, targets)
        rows[3, part, 0] += 1
        rows[3, part][np.isinf(variance)] = np.nan
    return rows


def correct_rows(
    points: Array, normals: Array, stencils: Array, degree: int, rows: Array, coefficients: Array | None = None
) -> Array:
    """Make rows exact up to `degree`, in place. Return which stencils determine a polynomial of that degree.

    Three layers of rows are the gradient. One layer is D:∇∇ + b·∇, where `coefficients` holds the rows of a tensor D
    and then a vector b for each stencil.
    """
    is_determined = np.empty(len(stencils), bool)
    for part in chunks(len(stencils), CHUNK):
        patches = Patches(points, normals, stencils[part])
        if coefficients is None:
            targets = patches.slope_targets(term_count(degree))
        else:
            targets = _second_order_targets(patches, coefficients[part], term_count(degree))
        variances = patches.taper(0.5)
        variances[:, 0] += FREE
        found = make_exact(_unrolled(patches, normals), variances, degree, targets, rows[:, part])
        found.rows[:, :, 0] = -found.rows[:, :, 1:].sum(axis=2)
        rows[:, part], is_determined[part] = found.rows, found.slope_variance < np.inf
    return is_determined


def _unrolled(patches: Patches, normals: Array) -> Array:
    """Return tangent coordinates moved outward to arc lengths; on a cylinder 3 sin θ / (2 + cos θ) = θ + O(θ⁵).

    The change is smooth and of third order, so derivatives at the centre keep their form.
    """
    leaning = patches.of_vectors(normals)
    return np.asarray(patches.x[:2] - patches.x[2] / (2 + leaning[2]) * leaning[:2])


def _second_order_targets(patches: Patches, coefficients: Array, terms: int) -> Array:
    tangents = (patches.axes[:, :2] / patches.radius[:, None, None]).swapaxes(1, 2)
    projected = coefficients @ tangents
    tensors = tangents.swapaxes(1, 2) @ projected[:, :3]
    targets = np.zeros((1, len(tangents), terms))
    targets[0, :, 1:3] = projected[:, 3]
    targets[0, :, 3:6] = np.c_[2 * tensors[:, 0, 0], tensors[:, 0, 1] + tensors[:, 1, 0], 2 * tensors[:, 1, 1]]
    return targets
