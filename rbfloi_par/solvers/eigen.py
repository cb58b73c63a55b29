"""Eigenvalues of the Laplacian and of other operators."""

from typing import Any

import numpy as np
import scipy.linalg

from .._errors import InputError, positive, whole_number
from .._types import Array
from ..operators import Operators
from ..operators.krylov import leading_eigenpairs, spectral_radius
from ..operators.matrices import Mat, Product
from ..operators.storage import gather_matrix
from ..parallel.phases import phase
from ..parallel.world import PETSc, reduce, together
from .linear import ShiftedSolver
from .poisson import dirichlet_nodes, require_operators

LARGEST_DENSE = 15_000


def eigenpairs(ops: Operators, k: int, *, boundary: str = "neumann") -> tuple[Array, Array]:
    """The k lowest eigenvalues of −Δ, ascending, and their vectors as the columns of a local (n, k) array.

    Vectors have unit `ops.norm`. `boundary` is "neumann" or "dirichlet".
    """
    require_operators(ops)
    surface = ops.surface
    if boundary not in ("neumann", "dirichlet"):
        raise InputError(f"boundary must be 'neumann' or 'dirichlet', not {boundary!r}")
    k = whole_number("k", k, 1, surface.size // 2)
    pinned = dirichlet_nodes(surface) if boundary == "dirichlet" else None
    free = np.ones(len(surface.ids)) if pinned is None else 1.0 - pinned
    # A Krylov method finds the copies of a repeated eigenvalue late. Asking for more gives them time to show.
    wanted = min(k + max(8, k // 4), int(reduce(surface.comm, free.sum())) - 2)
    shift, solver = 1 / (surface.size * surface.spacing**2), ShiftedSolver(ops, pinned, 1e-11, solves=3 * wanted + 40)
    try:
        with phase("solving"):
            solver.prepare(shift)
            start = free * surface.random()
            inverses, vectors = leading_eigenpairs(
                surface.comm, lambda u: shift * solver(free * u), start, wanted, "modulus", 1e-10
            )
    finally:
        solver.destroy()
    values = (shift / inverses).real - shift
    order = np.argsort(values, kind="stable")[:k]
    # Near-equal eigenvalues of a non-symmetric matrix may form a complex pair; its two parts span their space.
    vectors = np.where(inverses.imag < 0, vectors.imag, vectors.real)
    return values[order], _normalised(ops, values[order] + shift, vectors[:, order])


def _normalised(ops: Operators, values: Array, vectors: Array) -> Array:
    """Orthonormal within each cluster of equal eigenvalues, with signs that do not depend on the rank count."""
    comm, weighted = ops.surface.comm, vectors.T * ops.weights
    cluster = np.append(0, np.cumsum(np.diff(values) > 1e-4 * abs(values[1:])))
    gram = reduce(comm, weighted @ vectors) * (cluster[:, None] == cluster)
    vectors = vectors @ scipy.linalg.inv(scipy.linalg.cholesky(gram))
    return vectors * np.where(reduce(comm, ops.surface.random(1, -0.9, 1.1) @ vectors) < 0, -1, 1)


def _matrix(ops: Operators, matrix: Mat) -> Mat:
    require_operators(ops)
    if matrix is not None and (not isinstance(matrix, PETSc.Mat) or matrix.getSize() != (ops.surface.size,) * 2):
        raise InputError("matrix must be a PETSc.Mat with one row and one column a node")
    return ops.laplacian if matrix is None else matrix


def rightmost_eigenvalue(ops: Operators, matrix: Any = None, *, tolerance: float = 1e-12) -> complex:
    """The eigenvalue of largest real part of the Laplacian, or of `matrix`, to `tolerance` of its spectral radius."""
    product, surface = Product(_matrix(ops, matrix)), ops.surface
    with phase("solving"):
        start = surface.random()
        radius = spectral_radius(surface.comm, product, start) or 1.0
        # The shift makes the relative test of convergence meaningful at zero.
        values = leading_eigenpairs(
            surface.comm, lambda u: u + product(u) / radius, start, 1, "real", positive("tolerance", tolerance)
        )[0]
    return complex((values[0] - 1) * radius)


def spectrum(ops: Operators, matrix: Any = None) -> Array:
    """All eigenvalues of the Laplacian, or of `matrix`. Rank 0 holds the dense matrix, and the cost is O(N³)."""
    matrix, surface = _matrix(ops, matrix), ops.surface
    if surface.size > LARGEST_DENSE:
        raise InputError(
            f"a whole spectrum is limited to {LARGEST_DENSE} nodes; use rightmost_eigenvalue or eigenpairs"
        )
    whole = gather_matrix(surface, matrix)
    with phase("solving"), together(surface.comm):
        values = None if whole is None else scipy.linalg.eigvals(whole.toarray(order="F"), overwrite_a=True)
    return np.asarray(surface.comm.bcast(values))
