"""High-order PDE solvers on surfaces given as points, in parallel.

Names are imported on first use, so `load` works where only NumPy and h5py are installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import InputError, SolverError, Stopped
from ._exit_status import note_exits
from ._workers import leave_the_job_if_a_worker

if TYPE_CHECKING:
    from . import models, shapes
    from .algebraic.eigen import eigenpairs, rightmost_eigenvalue, spectrum
    from .algebraic.geodesics import distance
    from .algebraic.hodge import hodge
    from .algebraic.poisson import solve_poisson
    from .cells.model import CellModel
    from .forms.notation import curl, curvature, div, dot, fibres, grad, integral, lap, normal, strain
    from .interior.interior import Interior
    from .io.results import load
    from .motion.movie import Movie
    from .operators import Operators
    from .operators.front_speed import conduction_velocity
    from .output.run_pictures import plot_run
    from .solving import Result, solve, solve_steady
    from .surface import Surface
    from .terms import Advection, CahnHilliard, Dirichlet, Equation, Flux, Monodomain, ReactionDiffusion, Robin, pace

__version__ = "0.1.0"

leave_the_job_if_a_worker()
note_exits()

__all__ = [
    "Advection",
    "CahnHilliard",
    "CellModel",
    "Dirichlet",
    "Equation",
    "Flux",
    "InputError",
    "Interior",
    "Monodomain",
    "Movie",
    "Operators",
    "ReactionDiffusion",
    "Result",
    "Robin",
    "SolverError",
    "Stopped",
    "Surface",
    "conduction_velocity",
    "curl",
    "curvature",
    "distance",
    "div",
    "dot",
    "eigenpairs",
    "fibres",
    "grad",
    "hodge",
    "integral",
    "lap",
    "load",
    "models",
    "normal",
    "pace",
    "plot_run",
    "rightmost_eigenvalue",
    "shapes",
    "solve",
    "solve_poisson",
    "solve_steady",
    "spectrum",
    "strain",
]

_HOMES = {
    "Surface": "surface",
    "CellModel": "cells.model",
    "Monodomain": "terms",
    "pace": "terms",
    "conduction_velocity": "operators.front_speed",
    "Movie": "motion.movie",
    "plot_run": "output.run_pictures",
    "Operators": "operators",
    "Interior": "interior.interior",
    "load": "io.results",
    "distance": "algebraic.geodesics",
    "hodge": "algebraic.hodge",
    "solve_poisson": "algebraic.poisson",
    **dict.fromkeys(("eigenpairs", "rightmost_eigenvalue", "spectrum"), "algebraic.eigen"),
    **dict.fromkeys(
        ("Advection", "CahnHilliard", "Dirichlet", "Equation", "Flux", "ReactionDiffusion", "Robin"), "terms"
    ),
    **dict.fromkeys(
        ("curl", "curvature", "div", "dot", "fibres", "grad", "integral", "lap", "normal", "strain"), "forms.notation"
    ),
    **dict.fromkeys(("Result", "solve", "solve_steady"), "solving"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]
    if name in ("models", "shapes"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
