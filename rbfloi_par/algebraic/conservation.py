"""Giving back what an iteration that stops short takes from the fields' integrals.

The correction has the shape of the solve's own change, so it stays out of regions that are at rest.
"""

import numpy as np

from .._types import Array
from ..forms.layout import Means


def block_means(means: Means, pointwise: Array) -> Array:
    """From [rate, field, node] to [piece, rate, field]."""
    rows = len(pointwise)
    return means.of(np.arange(rows).repeat(rows))(pointwise.reshape(rows * rows, -1)).T.reshape(-1, rows, rows)


def mean_correction(
    means: Means, change: Array, defects: Array, shift: float, pointwise: Array | None, largest: Array
) -> Array:
    """What to add to the solution of an implicit stage so that its residual, whose means are −`defects`, has none.

    Operators that keep mass play no part in that, so any total that the reactions keep is then kept too. If other
    terms do, the correction may be far too large, and none beyond `largest` [row, piece] is made. If the `change` is
    too small to bear it, it is left out too.
    """
    sizes = means(abs(change))
    shapes = abs(change) / (means.spread(sizes) + 1e-300)
    matrices = shift * np.eye(len(shapes))[None]
    if pointwise is not None:
        matrices = matrices - block_means(means, pointwise * shapes)
    try:
        amounts = np.linalg.solve(matrices, defects.T[..., None])[..., 0].T
    except np.linalg.LinAlgError:
        return np.zeros_like(change)
    is_slight = (abs(amounts) <= np.minimum(largest, sizes + 1e-4 * largest)).all(axis=0)
    return np.asarray(shapes * means.spread(np.where(is_slight, amounts, 0)))
