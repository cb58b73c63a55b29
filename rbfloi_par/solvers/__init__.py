"""Time stepping, linear systems and eigenproblems, on PETSc."""

from .eigen import eigenpairs, rightmost_eigenvalue, spectrum
from .geodesics import distance
from .poisson import solve_poisson
from .run import Result, solve
from .steady import solve_steady

__all__ = [
    "Result",
    "distance",
    "eigenpairs",
    "rightmost_eigenvalue",
    "solve",
    "solve_poisson",
    "solve_steady",
    "spectrum",
]
