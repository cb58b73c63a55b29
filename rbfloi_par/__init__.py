"""High-order PDE solvers on surfaces given as points, in parallel.

Names are imported on first use, so `load` works where only NumPy and h5py are installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import InputError, SolverError, Stopped

if TYPE_CHECKING:
    from . import models, shapes
    from .equations import (
        Advection,
        CahnHilliard,
        Dirichlet,
        Equation,
        Flux,
        ReactionDiffusion,
        Robin,
        curvature,
        div,
        dot,
        fibres,
        grad,
        integral,
        lap,
        normal,
    )
    from .io.results import load
    from .motion.movie import Movie
    from .operators import Operators
    from .solvers import (
        Result,
        distance,
        eigenpairs,
        rightmost_eigenvalue,
        solve,
        solve_poisson,
        solve_steady,
        spectrum,
    )
    from .surface import Surface
    from .surface.run_pictures import plot_run

__version__ = "0.1.0"

__all__ = [
    "Advection",
    "CahnHilliard",
    "Dirichlet",
    "Equation",
    "Flux",
    "InputError",
    "Movie",
    "Operators",
    "ReactionDiffusion",
    "Result",
    "Robin",
    "SolverError",
    "Stopped",
    "Surface",
    "curvature",
    "distance",
    "div",
    "dot",
    "eigenpairs",
    "fibres",
    "grad",
    "integral",
    "lap",
    "load",
    "models",
    "normal",
    "plot_run",
    "rightmost_eigenvalue",
    "shapes",
    "solve",
    "solve_poisson",
    "solve_steady",
    "spectrum",
]

_HOMES = {
    "Surface": "surface",
    "Movie": "motion.movie",
    "plot_run": "surface.run_pictures",
    "Operators": "operators",
    "load": "io.results",
    **dict.fromkeys(
        ("Advection", "CahnHilliard", "Dirichlet", "Equation", "Flux", "ReactionDiffusion", "Robin"), "equations"
    ),
    **dict.fromkeys(("curvature", "div", "dot", "fibres", "grad", "integral", "lap", "normal"), "equations"),
    **dict.fromkeys(
        (
            "Result",
            "distance",
            "eigenpairs",
            "rightmost_eigenvalue",
            "solve",
            "solve_poisson",
            "solve_steady",
            "spectrum",
        ),
        "solvers",
    ),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("models", "shapes"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
