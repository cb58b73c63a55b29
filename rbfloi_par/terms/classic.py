"""Three common equations, ready made. They hold no closures, so that they can be pickled."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from .._errors import InputError, non_negative, positive
from .._types import Array
from ..forms.inspection import in_argument_order
from ..forms.layout import field_names
from ..forms.notation import lap
from ..forms.rates import Part
from ..forms.term import Request, Term
from ..linear.matrices import Product
from ..operators import Operators
from ..parallel.world import count
from ..surface.values import local_field
from .characteristics import Characteristics
from .conditions import Dirichlet
from .equation import ScalarEquation, any_fields
from .flow import Flow
from .transport import Transport, check_transport


class ReactionDiffusion(ScalarEquation):
    """∂u/∂t + ∇·(velocity u) = D Δu + reaction + forcing, for each field named in `diffusion`.

    `reaction(t, x, *fields)` acts node by node and returns one array a field; `stiff` is a hint that it is
    stiff. `forcing` and `dirichlet` map some fields to a number, a local array or f(t, x). Fields without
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
        self._names = names = field_names("diffusion", diffusion)
        coefficients = {name: non_negative(f"the diffusion of {name!r}", diffusion[name]) for name in names}
        if reaction is not None and not callable(reaction):
            raise InputError(f"reaction must be a function, not {type(reaction).__name__}")
        for what, mapping in (("forcing", forcing), ("dirichlet", dirichlet)):
            if mapping is not None and (unknown := set(field_names(what, mapping)) - set(names)):
                raise InputError(f"{what} names {sorted(unknown)}, but the fields are {names}")
        if conserve_mass and (reaction or forcing or dirichlet):
            raise InputError(
                "conserve_mass does not go with a reaction, forcing or Dirichlet values, which change mass"
            )
        sources = [(forcing or {}).get(name, 0.0) for name in names]
        spreading = partial(_diffusion, list(coefficients.values()))
        boundary = {name: Dirichlet(value) for name, value in (dirichlet or {}).items()}
        super().__init__(ops, spreading, boundary=boundary, stiff=bool(stiff and reaction))
        self.parts = [Part("diffusion", spreading, is_linear=True)] if any(coefficients.values()) else []
        if reaction:
            self.parts.append(Part("reaction", reaction, in_argument_order(reaction, names), is_plain=True))
        if forcing:
            driving = partial(_forcing, sources)
            self.parts.append(Part("forcing", driving, is_plain=True, is_linear=True, sources=sources))
        self.conserve_mass = bool(conserve_mass)
        self.description = {"diffusion": coefficients}
        _add_transport(self, velocity, hyperviscosity, dirichlet, False)

    def field_names(self, given: list[str]) -> list[str]:
        return self._names


def _diffusion(coefficients: list[float], t: float, x: Array, *fields: Array) -> list[Any]:
    return [d and d * lap(u) for d, u in zip(coefficients, fields, strict=True)]


def _forcing(sources: list[Any], t: float, x: Array, *fields: Array) -> list[Any]:
    return [source(t, x) if callable(source) else source for source in sources]


class Advection(ScalarEquation):
    """∂c/∂t + ∇·(velocity c) = 0, for each field named in the initial data.

    `velocity(t, x)` returns a local (n, 3) array. `hyperviscosity` scales the automatic damping, or is
    "paper" for the published γ and k. `conserve_mass` holds each field's integral to round-off. `bounded` does too,
    and keeps each field within its first range, or, if the flow has a divergence, of its first sign.

    Nothing crosses a boundary unless `inflow` gives the values that enter: a number, a local array or f(t, x), or a
    dict of those by field.
    """

    @property
    def default_scheme(self) -> str:
        return "rk4"

    def __init__(
        self,
        ops: Operators,
        velocity: Callable[..., Any],
        *,
        hyperviscosity: float | str = 1.0,
        conserve_mass: bool = False,
        bounded: bool = False,
        inflow: Any = None,
    ) -> None:
        if conserve_mass and inflow is not None:
            raise InputError("conserve_mass does not go with an inflow, which changes mass")
        if velocity is None:
            raise InputError("velocity must be a function, not None")
        super().__init__(ops, any_fields)
        self.parts = []
        self.conserve_mass = conserve_mass and not bounded
        self.description = {"diffusion": {}} | ({"bounded": True} if bounded else {})
        _add_transport(self, velocity, hyperviscosity, inflow, bool(bounded))


def _add_transport(
    equation: ScalarEquation, velocity: Any, hyperviscosity: float | str, inflow: Any, bounded: bool
) -> None:
    check_transport(velocity, hyperviscosity)
    if velocity is not None:
        equation.parts.append(partial(_transport, velocity, hyperviscosity, inflow, bounded))
        equation.description["hyperviscosity"] = hyperviscosity


def _transport(
    velocity: Any, hyperviscosity: float | str, inflow: Any, bounded: bool, ops: Operators, request: Request
) -> Term:
    names = request.names
    flow = Flow(ops, velocity)
    given = inflow if isinstance(inflow, Mapping) else {} if inflow is None else dict.fromkeys(names, inflow)
    if unknown := sorted(set(given) - set(names)):
        raise InputError(f"inflow names {unknown}, but the fields are {names}")
    if given and not count(flow.comm, ops.surface.boundary):
        raise InputError("an inflow needs a boundary, and the surface has none")
    if request.follows_paths:
        return Characteristics(flow, names, given, bounded, request.span[0])
    return Transport(flow, names, given, bounded, hyperviscosity, request.span)


class CahnHilliard(ScalarEquation):
    """∂c/∂t = ν Δ(c³ − c − γ Δc), by default fully implicit with L applied twice, which allows long steps.

    `published` forms B = L·L and takes the cubic term explicitly; it needs steps near 1e-4.
    """

    def __init__(
        self,
        ops: Operators,
        mobility: float = 0.5,
        gamma: float = 0.006,
        *,
        published: bool = False,
        conserve_mass: bool = True,
    ) -> None:
        self.mobility = positive("mobility", mobility)
        self.gamma = positive("gamma", gamma)
        super().__init__(ops, partial(_phase_separation, mobility, gamma))
        if published:
            self.parts = [
                Part("cubic term", partial(_cubic_part, mobility), is_explicit=True, sources=[]),
                Part("equation", partial(_linear_part, mobility, gamma), is_linear=True),
            ]
        self.conserve_mass = bool(conserve_mass)
        self.description = {"mobility": self.mobility, "gamma": self.gamma, "published": bool(published)}

    def energy(self, c: Any) -> float:
        """∫ (c² − 1)²/4 + γ|∇c|²/2, which falls in time."""
        c = local_field(self.ops.surface, "c", c)
        return self.ops.integrate((c * c - 1) ** 2 / 4 - self.gamma / 2 * c * Product(self.ops.laplacian)(c))

    def field_names(self, given: list[str]) -> list[str]:
        return given if len(given) == 1 else ["c"]


def _phase_separation(mobility: float, gamma: float, t: float, x: Array, c: Array) -> Any:
    return mobility * lap(c * c * c - c - gamma * lap(c))


def _cubic_part(mobility: float, t: float, x: Array, c: Array) -> Any:
    return mobility * lap(c * c * c)


def _linear_part(mobility: float, gamma: float, t: float, x: Array, c: Array) -> Any:
    return -mobility * lap(c + gamma * lap(c))
