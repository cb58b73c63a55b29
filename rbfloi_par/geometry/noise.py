"""Random numbers that depend on a node's id alone, and so not on who owns the node."""

import numpy as np

from .._types import Array


def _mix(bits: Array) -> Array:
    """The SplitMix64 output function (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniform(ids: Array, seed: int) -> Array:
    """One number in [0, 1) for each id."""
    stream = _mix(np.array([(seed + 1) % 2**64], dtype=np.uint64))
    bits = _mix(stream + (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> np.uint64(11)) * 2.0**-53
