"""Weights on single stencils. NumPy and Numba only."""
