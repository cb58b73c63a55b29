"""Geometry of points in one address space. NumPy, SciPy and Numba only."""
