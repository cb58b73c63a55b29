"""Operators on tangent vectors. A vector is one complex number, in a frame of its node's own."""
