"""Reaction, diffusion and advection of any number of fields."""

from collections.abc import Callable, Mapping
from typing import Any

from .._errors import InputError, non_negative
from ..operators import Operators
from ..parallel.world import count, say
from .problem import Problem, Term, field_names
from .terms import BoundaryValues, Diffusion, Forcing, Reaction
from .transport import PUBLISHED, Transport


class ReactionDiffusion(Problem):
    """∂u/∂t + ∇·(velocity u) = D Δu + reaction + forcing, for each field named in `diffusion`.

    `reaction(t, x, *fields)` acts node by node and returns one array a field; with `stiff` it is taken
    implicitly. `forcing` and `dirichlet` map some fields to a number, a local array or f(t, x). Fields without
    Dirichlet values have no flux through the boundary. See `Advection` for the other arguments.
    """

    def __init__(
        self,
        ops: Operators,
        diffusion: Mapping[str, float],
        reaction: Callable[..., Any] | None = None,
        *,
        forcing: Mapping[str, Any] | None = None,
        dirichlet: Mapping[str, Any] | None = None,
        stiff: bool = False,
        velocity: Callable[..., Any] | None = None,
        hyperviscosity: float | str = 1.0,
        conserve_mass: bool = False,
    ) -> None:
        super().__init__(ops, conserve_mass)
        names = field_names("diffusion", diffusion)
        self._diffusion = {name: non_negative(f"the diffusion of {name!r}", diffusion[name]) for name in names}
        for what, function in (("reaction", reaction), ("velocity", velocity)):
            if function is not None and not callable(function):
                raise InputError(f"{what} must be a function, not {type(function).__name__}")
        for what, mapping in (("forcing", forcing), ("dirichlet", dirichlet)):
            if mapping is not None and (unknown := set(field_names(what, mapping)) - set(names)):
                raise InputError(f"{what} names {sorted(unknown)}, but the fields are {names}")
        if hyperviscosity not in PUBLISHED:
            non_negative("hyperviscosity, unless 'paper',", hyperviscosity)
        if conserve_mass and (reaction or forcing or dirichlet):
            raise InputError(
                "conserve_mass does not go with a reaction, forcing or Dirichlet values, which change mass"
            )
        if dirichlet and not count(ops.surface.comm, ops.surface.boundary):
            raise InputError("Dirichlet values were given, but the surface has no boundary")
        self._reaction, self._forcing, self._dirichlet, self._stiff = reaction, forcing, dirichlet, bool(stiff)
        self._velocity, self._hyperviscosity = velocity, hyperviscosity

    def _fields(self, given: list[str]) -> list[str]:
        return list(self._diffusion)

    def _terms(self, names: list[str], duration: float) -> list[Term]:
        surface, coefficients = self.ops.surface, [self._diffusion.get(name, 0.0) for name in names]
        terms: list[Term] = [Diffusion(self.ops, coefficients)] if any(coefficients) else []
        if self._reaction:
            terms.append(Reaction(surface, self._reaction, names, self._stiff))
        if self._forcing:
            terms.append(Forcing(surface, self._forcing, names))
        if self._dirichlet:
            terms.append(BoundaryValues(surface, self._dirichlet, names, duration))
        if self._velocity:
            terms.append(Transport(self.ops, self._velocity, self._hyperviscosity))
            if not self._dirichlet and count(surface.comm, surface.boundary):
                say(surface.comm, "warning: the surface is open, and flow across its boundary needs Dirichlet values")
        return terms

    def _description(self) -> dict[str, Any]:
        description: dict[str, Any] = {"diffusion": self._diffusion}
        return description | ({"hyperviscosity": self._hyperviscosity} if self._velocity else {})


class Advection(ReactionDiffusion):
    """∂c/∂t + ∇·(velocity c) = 0, for each field named in the initial data.

    `velocity(t, x)` returns a local (n, 3) array. `hyperviscosity` scales the automatic damping, or is
    "paper" for the published γ and k. `conserve_mass` holds each field's integral to round-off.
    """

    default_scheme = "rk4"

    def __init__(
        self,
        ops: Operators,
        velocity: Callable[..., Any],
        *,
        hyperviscosity: float | str = 1.0,
        conserve_mass: bool = False,
    ) -> None:
        if velocity is None:
            raise InputError("velocity must be a function, not None")
        super().__init__(ops, {"c": 0.0}, velocity=velocity, hyperviscosity=hyperviscosity, conserve_mass=conserve_mass)
        self._diffusion = {}

    def _fields(self, given: list[str]) -> list[str]:
        return given
