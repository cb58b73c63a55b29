"""Algebraic equations: Newton's method and its preconditioners, steady states, Poisson's equation, eigenproblems,
geodesic distances and the Hodge split."""
