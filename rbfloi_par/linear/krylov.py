"""Extreme eigenvalues of an operator that is given as a function of local arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .._errors import SolverError
from .._types import Array
from ..parallel.world import Comm, PETSc, reduce
from .callbacks import DeferredErrors, shell_matrix

Apply = Callable[[Array], Any]
MOST_RESTARTS = 1000


def norm(comm: Comm, values: Array) -> float:
    return float(np.sqrt(reduce(comm, np.vdot(values, values))))


def spectral_radius(comm: Comm, apply: Apply, start: Array) -> float:
    """The largest modulus of an eigenvalue, to a few per cent, by power iteration."""
    vector = start / norm(comm, start)
    growth = []
    for _ in range(40):
        vector = apply(vector)
        if (size := norm(comm, vector)) == 0:
            return 0.0
        vector = vector / size
        growth.append(size)
    return float(np.exp(np.log(growth[-10:]).mean()))


def ritz_values(comm: Comm, apply: Apply, start: Array, size: int) -> Array:
    """From Arnoldi's method. They outline the spectrum long before any of them has converged."""
    basis, projected = np.zeros((size + 1, len(start))), np.zeros((size + 1, size))
    basis[0] = start / norm(comm, start)
    for j in range(size):
        _extend(comm, apply, basis, projected, j)
    return np.asarray(np.linalg.eigvals(np.nan_to_num(comm.bcast(projected[:size]))))


def _extend(comm: Comm, apply: Apply, basis: Array, projected: Array, j: int) -> None:
    vector = apply(basis[j])
    for _ in range(2):
        overlaps = reduce(comm, basis[: j + 1] @ vector)
        vector = vector - overlaps @ basis[: j + 1]
        projected[: j + 1, j] += overlaps
    projected[j + 1, j] = norm(comm, vector)
    basis[j + 1] = vector / (projected[j + 1, j] or 1.0)


def slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError:
        return None
    return SLEPc


def leading_eigenpairs(
    comm: Comm, apply: Apply, start: Array, k: int, by: str, tolerance: float
) -> tuple[Array, Array]:
    """The k eigenvalues of largest "real" part or "modulus", and their complex vectors as local columns."""
    size = int(reduce(comm, len(start)))
    width = min(max(2 * k, k + (40 if by == "real" else 16)), size)
    method = _with_slepc if slepc() else _restarted_arnoldi
    values, vectors = method(comm, apply, start, k, width, by, tolerance)
    if len(values) < k:
        raise SolverError(f"only {len(values)} of {k} eigenvalues converged")
    order = np.argsort(-_merit(values, by), kind="stable")[:k]
    return values[order], vectors[:, order]


def _merit(values: Any, by: str) -> Any:
    return np.real(values) if by == "real" else np.abs(values)


def _with_slepc(
    comm: Comm, apply: Apply, start: Array, k: int, width: int, by: str, tolerance: float
) -> tuple[Array, Array]:
    kinds = slepc().EPS
    errors = DeferredErrors(comm)
    matrix = shell_matrix(errors, len(start), apply)
    solver = kinds().create(comm)
    real, imaginary = matrix.createVecs()
    real.setArray(start)
    solver.setOperators(matrix)
    solver.setProblemType(kinds.ProblemType.NHEP)
    solver.setWhichEigenpairs(kinds.Which.LARGEST_REAL if by == "real" else kinds.Which.LARGEST_MAGNITUDE)
    solver.setDimensions(k, width, PETSc.DECIDE)
    solver.setTolerances(tolerance, MOST_RESTARTS)
    solver.setInitialSpace([real])
    solver.setFromOptions()
    try:
        errors.call(solver.solve)
        found = solver.getConverged()
        values = np.empty(found, complex)
        vectors = np.empty((len(start), found), complex)
        for i in range(found):
            values[i] = solver.getEigenpair(i, real, imaginary)
            vectors[:, i] = real.array_r + 1j * imaginary.array_r
    finally:
        solver.destroy()
        matrix.destroy()
    return values, vectors


def _restarted_arnoldi(
    comm: Comm, apply: Apply, start: Array, k: int, width: int, by: str, tolerance: float
) -> tuple[Array, Array]:
    """Stewart's Krylov–Schur method, for a PETSc without SLEPc."""
    basis = np.zeros((width + 1, len(start)))
    projected = np.zeros((width + 1, width))
    kept = 0
    basis[0] = start / norm(comm, start)
    for _ in range(MOST_RESTARTS):
        for j in range(kept, width):
            _extend(comm, apply, basis, projected, j)
        projected = comm.bcast(projected)  # every rank must take the same decisions from it
        values, small = np.linalg.eig(projected[:width])
        order = np.argsort(-_merit(values, by))
        if (abs(projected[width] @ small[:, order[:k]]) <= tolerance * abs(values[order[:k]])).all():
            return values[order[:k]].astype(complex), basis[:width].T @ small[:, order[:k]]
        merits = _merit(values[order], by)
        middle = (k + width) // 2
        split = middle + int(np.argmax(-np.diff(merits[middle - 1 : min(middle + 3, width - 1)])))  # not within a pair
        bar = (merits[split - 1] + merits[split]) / 2
        form, turn, kept = scipy.linalg.schur(
            projected[:width], sort=lambda re, im, bar=bar: _merit(re + 1j * im, by) > bar
        )
        basis[:kept], basis[kept] = turn[:, :kept].T @ basis[:width], basis[width]
        coupling = projected[width] @ turn[:, :kept]
        projected[:] = 0
        projected[:kept, :kept] = form[:kept, :kept]
        projected[kept, :kept] = coupling
    return np.empty(0, complex), np.empty((len(start), 0), complex)
