"""Distributed linear algebra, on PETSc."""
