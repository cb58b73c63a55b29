"""Several layers of weights on one sparse pattern."""

import numpy as np

from .._compiled import kernel
from .._types import Array


@kernel
def chart_derivatives(pointers: Array, columns: Array, layers: Array, values: Array) -> Array:
    """[derivative, node, axis] of a vector at each node. `layers` is [entry, derivative]."""
    found = np.empty((5, len(pointers) - 1, 3))
    for i in range(len(pointers) - 1):
        for d in range(5):
            x = y = z = 0.0
            for entry in range(pointers[i], pointers[i + 1]):
                j = columns[entry]
                weight = layers[entry, d]
                x += weight * (values[j, 0] - values[i, 0])
                y += weight * (values[j, 1] - values[i, 1])
                z += weight * (values[j, 2] - values[i, 2])
            found[d, i, 0] = x
            found[d, i, 1] = y
            found[d, i, 2] = z
    return found


@kernel
def combined_layers(pointers: Array, layers: Array, factors: Array) -> Array:
    """Σ_d factors[row, d] · layers[entry, d]"""
    values = np.empty(len(layers))
    for i in range(len(pointers) - 1):
        for entry in range(pointers[i], pointers[i + 1]):
            total = 0.0
            for d in range(layers.shape[1]):
                total += factors[i, d] * layers[entry, d]
            values[entry] = total
    return values
