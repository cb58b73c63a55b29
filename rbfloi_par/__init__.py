"""High-order PDE solvers on surfaces given as points, in parallel.

Names are imported on first use, so `load` works where only NumPy and h5py are installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import InputError, SolverError, Stopped

if TYPE_CHECKING:
    from . import models, shapes
    from .equations import Advection, CahnHilliard, ReactionDiffusion
    from .io.results import load
    from .operators import Operators
    from .solvers import Result, eigenpairs, rightmost_eigenvalue, solve, solve_poisson, spectrum
    from .surface import Surface

__version__ = "0.1.0"

__all__ = [
    "Advection",
    "CahnHilliard",
    "InputError",
    "Operators",
    "ReactionDiffusion",
    "Result",
    "SolverError",
    "Stopped",
    "Surface",
    "eigenpairs",
    "load",
    "models",
    "rightmost_eigenvalue",
    "shapes",
    "solve",
    "solve_poisson",
    "spectrum",
]

_HOMES = {
    "Surface": "surface",
    "Operators": "operators",
    "load": "io.results",
    **dict.fromkeys(("Advection", "CahnHilliard", "ReactionDiffusion"), "equations"),
    **dict.fromkeys(("Result", "eigenpairs", "rightmost_eigenvalue", "solve", "solve_poisson", "spectrum"), "solvers"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("models", "shapes"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
