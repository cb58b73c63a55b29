"""PDEs as sums of terms, each stiff or not."""

from .classic import Advection, CahnHilliard, ReactionDiffusion
from .conditions import Dirichlet, Flux, Robin
from .equation import Equation
from .notation import curvature, div, dot, fibres, grad, integral, lap, normal

__all__ = [
    "Advection",
    "CahnHilliard",
    "Dirichlet",
    "Equation",
    "Flux",
    "ReactionDiffusion",
    "Robin",
    "curvature",
    "div",
    "dot",
    "fibres",
    "grad",
    "integral",
    "lap",
    "normal",
]
