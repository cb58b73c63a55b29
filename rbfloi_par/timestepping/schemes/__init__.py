"""The schemes, by name."""

from ..._errors import InputError
from ...linear.options import option
from ..options import for_petsc_schemes
from ..run import Run, Scheme
from .arkimex import AdditiveRungeKutta
from .chebyshev import Chebyshev
from .exponential import Exponential
from .multistep import Multistep
from .petsc import PetscScheme
from .runge_kutta import ExplicitRungeKutta
from .semi_lagrangian import SemiLagrangian

SCHEMES: dict[str, type[Scheme]] = {
    "arkimex": AdditiveRungeKutta,
    "rk4": ExplicitRungeKutta,
    **{f"{family}{order}": Multistep for family in ("bdf", "sbdf") for order in (1, 2, 3, 4)},
    "rkc": Chebyshev,
    "exponential": Exponential,
    "semi-lagrangian": SemiLagrangian,
}
_PETSC_TYPES = {"arkimex": "arkimex", "rk4": "rk"}  # the same schemes, as PETSc has them


def petsc_type(name: str) -> str | None:
    """The type of TS that PETSc's options ask for in place of this scheme, if they do."""
    if name not in SCHEMES:
        raise InputError(f"unknown scheme {name!r}; choose from {', '.join(SCHEMES)}")
    if (given := option("ts_type")) not in (None, "python"):
        return given
    if (others := for_petsc_schemes()) and name not in _PETSC_TYPES:
        raise InputError(f"the scheme {name!r} cannot honour PETSc's option -{others[0]}; give a -ts_type that can")
    return _PETSC_TYPES[name] if others else None


def make_scheme(run: Run) -> Scheme:
    name = run.settings.scheme
    if ts_type := petsc_type(name):
        scheme: Scheme = PetscScheme(run, name if ts_type == _PETSC_TYPES.get(name) else ts_type, ts_type)
    else:
        scheme = SCHEMES[name](run, name)
    if scheme.implicit != "nothing":
        _ = run.splitting.newton  # which reads its options
    elif run.system.has_constraints:
        raise InputError(
            f"algebraic fields need an implicit scheme, such as arkimex or bdf2, and {scheme.name} is explicit"
        )
    return scheme
