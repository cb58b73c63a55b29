"""Eigenvalues of the Laplacian and of other operators."""

from typing import Any

import numpy as np
import scipy.linalg

from .._errors import InputError, SolverError, positive, whole_number
from .._types import Array
from ..linear.krylov import Apply, leading_eigenpairs, norm, spectral_radius
from ..linear.matrices import Mat, Product
from ..operators import Operators
from ..operators.export import gather_matrix
from ..operators.operators import require_operators, shifted_solver
from ..parallel.phases import phase
from ..parallel.world import PETSc, reduce, together
from ..surface import Surface
from .poisson import dirichlet_nodes

LARGEST_DENSE = 15_000


def eigenpairs(ops: Operators, k: int, *, boundary: str = "neumann") -> tuple[Array, Array]:
    """The k lowest eigenvalues of −Δ, ascending, and their vectors as the columns of a local (n, k) array.

    Vectors are orthonormal under `ops.weights`. `boundary` is "neumann" or "dirichlet".
    """
    require_operators(ops)
    surface = ops.surface
    if boundary not in ("neumann", "dirichlet"):
        raise InputError(f"boundary must be 'neumann' or 'dirichlet', not {boundary!r}")
    pinned = dirichlet_nodes(surface) if boundary == "dirichlet" else None
    free = np.ones(len(surface.ids)) if pinned is None else 1.0 - pinned
    k = whole_number("k", k, 1, int(reduce(surface.comm, free.sum())) // 2)
    shift = 1 / (surface.size * surface.spacing**2)
    solver = shifted_solver(ops, pinned, 1e-11, solves=3 * k + 60)
    with phase("solving"):
        try:
            solver.prepare(shift)
            basis = _dominant_subspace(surface, lambda u: shift * solver(free * u), k)
        finally:
            solver.destroy()
        laplacian = Product(ops.laplacian)
        images = np.array([-free * laplacian(vector) for vector in basis])
        values, small = surface.comm.bcast(scipy.linalg.eig(reduce(surface.comm, basis @ images.T)))
    order = np.argsort(values.real, kind="stable")[:k]
    # Near-equal eigenvalues of a non-symmetric matrix may form a complex pair; its two parts span their space.
    vectors = basis.T @ np.where(values.imag < 0, small.imag, small.real)[:, order]
    return values.real[order], _orthonormal(ops, vectors)


def _dominant_subspace(surface: Surface, apply: Apply, k: int) -> Array:
    """Orthonormal rows that span the eigenvectors of at least the k largest eigenvalues.

    A Krylov space holds one vector of each eigenspace, and so can miss the copies of a repeated eigenvalue.
    The search is repeated, with what was found projected out, until nothing larger than the k-th is left.
    """
    comm = surface.comm
    basis = np.empty((0, len(surface.ids)))
    moduli = np.empty(0)

    def remainder(vector: Array) -> Array:
        for _ in range(2):
            vector = vector - reduce(comm, basis @ vector) @ basis
        return vector

    def search(wanted: int, tolerance: float) -> tuple[Array, Array]:
        start = remainder(surface.random(len(basis)))
        return leading_eigenpairs(comm, lambda u: remainder(apply(u)), start, wanted, "modulus", tolerance)

    while len(moduli) < k or abs(search(1, 1e-3)[0][0]) > np.sort(moduli)[-k] * (1 + 1e-7):
        values, vectors = search(3 if len(moduli) else k + 3, 1e-10)
        moduli = np.append(moduli, abs(values))
        for value, vector in zip(values, vectors.T, strict=True):
            for part in (vector.real, vector.imag)[: 2 if value.imag else 1]:
                if (size := norm(comm, new := remainder(part))) > 1e-7 * norm(comm, part):
                    basis = np.vstack([basis, new / size])
    return basis


def _orthonormal(ops: Operators, vectors: Array) -> Array:
    """Each vector less its parts along the lower ones, with signs that do not depend on the rank count.

    Those parts are as small as the Laplacian's error, except between equal eigenvalues, where they do not matter.
    """
    comm = ops.surface.comm
    for _ in range(2):  # those of one eigenvalue may start out nearly parallel
        gram = reduce(comm, (vectors.T * ops.weights) @ vectors)
        vectors = vectors @ scipy.linalg.inv(scipy.linalg.cholesky(gram))
    return vectors * np.where(reduce(comm, ops.surface.random(1, -0.9, 1.1) @ vectors) < 0, -1, 1)


def _matrix(ops: Operators, matrix: Mat) -> Mat:
    require_operators(ops)
    if matrix is not None and (not isinstance(matrix, PETSc.Mat) or matrix.getSize() != (ops.surface.size,) * 2):
        raise InputError("matrix must be a PETSc.Mat with one row and one column a node")
    return ops.laplacian if matrix is None else matrix


def rightmost_eigenvalue(ops: Operators, matrix: Any = None, *, tolerance: float = 1e-12) -> complex:
    """The eigenvalue of largest real part of the Laplacian, or of `matrix`, to `tolerance` of its spectral radius."""
    product = Product(_matrix(ops, matrix))
    surface = ops.surface
    with phase("solving"):
        start = surface.random()
        radius = spectral_radius(surface.comm, product, start) or 1.0
        try:
            # The shift makes the relative test of convergence meaningful at zero.
            values = leading_eigenpairs(
                surface.comm, lambda u: u + product(u) / radius, start, 1, "real", positive("tolerance", tolerance)
            )[0]
        except SolverError:
            raise SolverError(
                f"the rightmost eigenvalue did not converge: it is too close to others, in a spectrum that reaches "
                f"{radius:.1e}. Give a larger tolerance, or thin an uneven cloud"
            ) from None
    return complex((values[0] - 1) * radius)


def spectrum(ops: Operators, matrix: Any = None) -> Array:
    """All eigenvalues of the Laplacian, or of `matrix`. Rank 0 holds the dense matrix, and the cost is O(N³)."""
    matrix = _matrix(ops, matrix)
    surface = ops.surface
    if surface.size > LARGEST_DENSE:
        raise InputError(
            f"a whole spectrum is limited to {LARGEST_DENSE} nodes; use rightmost_eigenvalue or eigenpairs"
        )
    whole = gather_matrix(surface, matrix)
    with phase("solving"), together(surface.comm):
        values = None if whole is None else scipy.linalg.eigvals(whole.toarray(order="F"), overwrite_a=True)
    return np.asarray(surface.comm.bcast(values))
