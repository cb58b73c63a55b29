"""Sums by node, or by any other label."""

import numpy as np

from .._types import Array


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """For each label below `count`, the sum of the rows of `values` that bear it, in their order."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.array([np.bincount(labels, column, count) for column in columns], float)
    return np.ascontiguousarray(sums.T).reshape(count, *values.shape[1:])
