"""A fixed number of Chebyshev's iterations, as an approximate inverse of shifted linear elements.

With Jacobi's scaling their eigenvalues are real and their range is known, so nothing is factored, estimated or summed.
"""

import math
from typing import Any

import numpy as np

from ..parallel.sparse import row_of_entries
from ..parallel.world import PETSc, largest
from .matrices import Mat, to_scipy
from .options import defaults

LEFT = 0.3  # of the error. The elements differ from the true rows by about as much.
ANY_TRIANGLES = 3.0  # bounds the eigenvalues whatever the angles and the tensors
PREFIX = "polynomial_"


def jacobi_bound(matrix: Mat, width: int) -> float:
    """On the eigenvalues of each field's own block over its diagonal, by Gershgorin's circles."""
    rows = to_scipy(matrix)
    tails = row_of_entries(rows)
    offsets = rows.indices - matrix.getOwnershipRange()[0] - tails
    sums, diagonal = (
        np.bincount(tails, abs(rows.data) * among, rows.shape[0]) for among in (offsets % width == 0, offsets == 0)
    )
    bound = largest(matrix.getComm().tompi4py(), sums[diagonal > 0] / diagonal[diagonal > 0])
    return min(max(round(bound, 2), 2.0), ANY_TRIANGLES)


def iterations(stiffness: float, bound: float = 2.0) -> int:
    return math.ceil(math.log(2 / LEFT) / 2 * math.sqrt(bound * stiffness + 1))


def use_chebyshev(ksp: Any, stiffness: float, bound: float, width: int) -> None:
    lowest = 1 / (1 + stiffness)
    highest = lowest + 1.02 * bound * (1 - lowest) + 0.01
    ksp.setOptionsPrefix(PREFIX)
    ksp.setType("chebyshev")
    ksp.setNormType(PETSc.KSP.NormType.NONE)
    ksp.setTolerances(max_it=iterations(stiffness, bound))
    ksp.getPC().setType("jacobi" if width == 1 else "pbjacobi")
    with defaults(**{f"{PREFIX}ksp_chebyshev_eigenvalues": f"{lowest:.6g},{highest:.6g}"}):
        ksp.setFromOptions()
