"""The least change that makes a row exact on the polynomials of space.

At a boundary such rows stay stable where those of splines do not, since they start from finite volumes.
"""

import math

import numpy as np

from .._types import Array
from ..geometry.fits import graded_exponents, make_exact
from ..geometry.patches import Patches

TAPER = 3.0  # an entry's variance falls by the exponential of this, out to the stencil's radius


def stencil_size(degree: int, is_on_boundary: bool) -> int:
    """Measured: with fewer nodes modes grow. A stencil on the boundary has nodes on one side only."""
    factor = 1.4 + 0.25 * max(degree - 4, 0) if is_on_boundary else 1.0
    return round(factor * max(2.55 * math.comb(degree + 3, 3), 14))


class VolumeFit:
    """Least squares on these stencils. `variances` say how freely each entry of a row may change."""

    def __init__(self, points: Array, stencils: Array, degree: int) -> None:
        self.degree = degree
        self.patches = Patches(points, None, stencils)
        self.variances = np.exp(-TAPER * self.patches.squares)

    def exact(self, targets: Array, rows: Array | None = None) -> Array:
        """Return the rows, changed to give the `targets` for the monomials about each centre; see `make_exact`."""
        scales = self.patches.radius[:, None] ** -np.arange(self.degree + 1.0)
        targets = targets * scales[:, graded_exponents(self.degree).sum(axis=1)]
        return make_exact(self.patches.x, self.variances, self.degree, targets, rows).rows
