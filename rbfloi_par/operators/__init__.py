"""Operators on a surface as distributed PETSc matrices: each node's degree, the Laplacian and the gradient, diffusion
with a coefficient, and quadrature."""

from .operators import Operators

__all__ = ["Operators"]
