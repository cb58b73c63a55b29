"""PDEs as sums of terms, each stiff or not."""

from .cahn_hilliard import CahnHilliard
from .reaction_diffusion import Advection, ReactionDiffusion

__all__ = ["Advection", "CahnHilliard", "ReactionDiffusion"]
