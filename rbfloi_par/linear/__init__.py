"""Distributed linear algebra on PETSc: matrices, fast products, linear solvers and eigensolvers."""
