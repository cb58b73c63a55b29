"""Newton's method and its preconditioner; steady states, Poisson's equation and eigenproblems."""
