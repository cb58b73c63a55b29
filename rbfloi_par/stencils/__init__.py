"""Weights on single stencils, on a surface or in a volume. NumPy and Numba only."""
