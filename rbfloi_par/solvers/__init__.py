"""Time stepping, linear systems and eigenproblems, on PETSc."""

from .eigen import eigenpairs, rightmost_eigenvalue, spectrum
from .poisson import solve_poisson
from .run import Result, solve

__all__ = ["Result", "eigenpairs", "rightmost_eigenvalue", "solve", "solve_poisson", "spectrum"]
