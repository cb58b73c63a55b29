"""Giving back what an iteration that stops short takes from the fields' integrals.

The correction has the shape of the solve's own change, so it stays out of regions that are at rest.
"""

import numpy as np

from .._types import Array
from ..forms.layout import Means


def with_mean(means: Means, change: Array, wanted: Array) -> Array:
    """`change` [row, node], altered a little to have the `wanted` means [row, piece]."""
    sizes = abs(change)
    found, size = np.split(means.of([*range(len(change))] * 2)(np.concatenate([change, sizes])), 2)
    return np.asarray(change + sizes * means.spread((wanted - found) / np.where(size > 0, size, np.inf)))


def block_means(means: Means, pointwise: Array) -> Array:
    """From [rate, field, node] to [piece, rate, field]."""
    rows = len(pointwise)
    return means.of(np.arange(rows).repeat(rows))(pointwise.reshape(rows * rows, -1)).T.reshape(-1, rows, rows)


def mean_correction(
    means: Means, change: Array, defects: Array, shift: float, pointwise: Array | None, largest: Array
) -> Array | float:
    """What to add to the solution of an implicit stage so that its residual, whose means are −`defects`, has none.

    Operators that keep mass play no part in that, so any total that the reactions keep is then kept too. If other
    terms do, the correction may be far too large, and none beyond `largest` [row, piece] is made.
    """
    sizes = means(abs(change))
    shapes = abs(change) / (means.spread(sizes) + 1e-300)
    rows = len(change)
    matrices = shift * np.eye(rows)[None]
    if pointwise is not None:
        matrices = matrices - block_means(means, pointwise * shapes)
    try:
        amounts = np.linalg.solve(matrices, defects.T[..., None])[..., 0].T
    except np.linalg.LinAlgError:
        return 0.0
    is_slight = (abs(amounts) <= np.minimum(largest, sizes / 3 + 1e-4 * largest)).all(axis=0)
    return np.asarray(shapes * means.spread(np.where(is_slight, amounts, 0)))
