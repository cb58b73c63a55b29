"""Equations, and the terms that they are made of: conditions, transport and damping."""

from .classic import Advection, CahnHilliard, ReactionDiffusion
from .conditions import Dirichlet, Flux, Robin
from .equation import Equation

__all__ = ["Advection", "CahnHilliard", "Dirichlet", "Equation", "Flux", "ReactionDiffusion", "Robin"]
