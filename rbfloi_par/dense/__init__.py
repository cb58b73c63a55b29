"""Linear algebra on matrices of a stencil's size, for compiled code."""
