"""Equations, and the terms that they are made of: conditions, transport and its damping, heart cells,
incompressibility, and the exchange with an interior."""

from .classic import Advection, CahnHilliard, ReactionDiffusion
from .conditions import Dirichlet, Flux, Robin
from .equation import Equation
from .monodomain import Monodomain
from .pacing import pace

__all__ = [
    "Advection",
    "CahnHilliard",
    "Dirichlet",
    "Equation",
    "Flux",
    "Monodomain",
    "ReactionDiffusion",
    "Robin",
    "pace",
]
