"""Local weights as distributed PETSc matrices."""

from .operators import Operators

__all__ = ["Operators"]
