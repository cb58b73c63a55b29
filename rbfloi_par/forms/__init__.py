"""The notation, the record of a call, its Jacobian, and the system M u′ = F(t, u) that solvers see."""
