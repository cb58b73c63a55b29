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
    means: Means,
    change: Array,
    defects: Array,
    shift: float,
    pointwise: Array | None,
    largest: Array,
    may_be_even: bool,
) -> Array:
    """What to add to the solution of an implicit stage so that its residual, whose means are −`defects`, has none.

    Operators that keep mass play no part in that, so any total that the reactions keep is then kept too. If other
    terms do, the correction may be far too large, and none beyond `largest` [row, piece] is made. If the change is too
    small to bear it, it is left out too, unless it `may_be_even`.
    """
    sizes = means(abs(change))
    shapes = abs(change) / (means.spread(sizes) + 1e-300)
    amounts = _amounts(means, shapes, defects, shift, pointwise)
    is_slight = (abs(amounts) <= np.minimum(largest, sizes / 3 + 1e-4 * largest)).all(axis=0)
    correction = shapes * means.spread(np.where(is_slight, amounts, 0))
    if may_be_even and not is_slight.all():
        amounts = _amounts(means, np.ones_like(change), defects, shift, pointwise)
        correction += means.spread(np.where(~is_slight & (abs(amounts) <= largest).all(axis=0), amounts, 0))
    return np.asarray(correction)


def _amounts(means: Means, shapes: Array, defects: Array, shift: float, pointwise: Array | None) -> Array:
    """Of shapes whose means are 1; NaN if none will do."""
    matrices = shift * np.eye(len(shapes))[None]
    if pointwise is not None:
        matrices = matrices - block_means(means, pointwise * shapes)
    try:
        return np.asarray(np.linalg.solve(matrices, defects.T[..., None])[..., 0].T)
    except np.linalg.LinAlgError:
        return np.full(defects.shape, np.nan)
