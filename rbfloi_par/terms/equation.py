"""The `Equation` class."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError, finite
from .._types import Array
from ..forms.inspection import field_arguments, in_argument_order
from ..forms.layout import Field, FieldLayout, field_names
from ..forms.operator_cache import OperatorCache
from ..forms.rates import Part, Rates
from ..forms.system import System
from ..forms.term import Request, Term
from ..operators.operators import Operators, require_operators
from ..parallel.indices import check_unknowns
from ..parallel.world import together
from ..surface.values import local_field
from .conditions import Dirichlet, DirichletValues, Inflow, place
from .null_space import NullSpace
from .stabilisation import Stabilisation


class Equation:
    """∂u/∂t = rates(t, x, u, v, …), for the fields that are named by the function's arguments after x.

    `rates` is plain NumPy with `grad`, `div`, `lap`, `dot` and `integral`, and returns one rate a field. `boundary`
    maps a field to a list of `Dirichlet`, `Flux` and `Robin` conditions; the rest of the boundary has no flux.
    The `algebraic` fields have no time derivative: their rates are held at zero, and their initial data is a first
    guess. `stiff` is a hint that the reactions are stiff, which a run otherwise finds out for itself.

    `motion` is a `Movie`, or f(t, x, *fields) for the (n, 3) velocity of the surface's material. The fields are then
    densities: following the material, du/dt + u ∇·velocity = rates.
    """

    @property
    def default_scheme(self) -> str:
        return "arkimex" if self.motion is None else "bdf4"

    def __init__(
        self,
        ops: Operators,
        rates: Callable[..., Any],
        *,
        boundary: Mapping[str, Any] | None = None,
        stiff: bool = False,
        motion: Any = None,
        algebraic: Iterable[str] = (),
    ) -> None:
        require_operators(ops, "an equation")
        if not callable(rates):
            raise InputError(f"rates must be a function of (t, x, *fields), not {type(rates).__name__}")
        if not (motion is None or callable(motion) or hasattr(motion, "paths")):
            raise InputError(f"motion must be a function of (t, x, *fields) or a Movie, not {type(motion).__name__}")
        listed = [algebraic] if isinstance(algebraic, str) else algebraic or ()
        if not isinstance(listed, Iterable):
            raise InputError(f"algebraic must list names of fields, such as ['c'], not {algebraic!r}")
        self.ops = ops
        self.rates = rates
        self.motion = motion
        self.stiff = bool(stiff)
        self.algebraic = list(listed)
        # For the package's own layers.
        self.parts: list[Part | Callable[[Operators, Request], Term]] = [Part("equation", rates)]
        self._evaluated: tuple[Any, System] | None = None
        self.conditions = place(ops.surface, {} if boundary is None else boundary)
        self.conserve_mass = False
        self.description: dict[str, Any] = {}  # what a resumed run must share
        self.stops: list[float] = []  # times at which it is known to jump
        self.saved: list[str] | None = None  # the fields that frames hold, if not all
        self.beats: tuple[float, float | None] | None = None  # the threshold and the recovery by which they are timed

    def on(self, ops: Operators) -> "Equation":
        """The same equation, with other operators on the same nodes."""
        other = copy.copy(self)
        other.ops = ops
        other._evaluated = None
        return other

    def field_names(self, given: list[str]) -> list[str]:
        """The fields in order, where `given` have initial data."""
        if order := in_argument_order(self.rates, given):
            rest = list(field_arguments(self.rates).items())[len(order) :]
            return order + [name for name, parameter in rest if parameter.default is parameter.empty]
        required = [name for name, p in field_arguments(self.rates).items() if p.default is p.empty]
        return required or given

    def evaluate(self, t: float, fields: Mapping[str, Any]) -> dict[str, Array]:
        """Each field's rate as the solvers see it: with fluxes through the boundary and any damping, and zero where a
        value is held. A surface that moves is taken at rest."""
        names, values = self.given_fields("fields", fields)
        state = values.ravel()
        request = Request(names, (finite("t", t), t))
        with np.errstate(all="ignore"):
            if self._evaluated is None or self._evaluated[0] != (names, self.parts):
                self._evaluated = (names, list(self.parts)), self.discretise(request, state, math.inf)
            system = self._evaluated[1]
            system.span = system.window = request.span
            system.impose(t, state)
            system.restart(t, state)
            system.begin_step(t, 0.0, state)
            if len(names) > 1:
                system.damp_waves(system.jacobian(t, state), math.inf)
            return dict(zip(names, system.layout.table(system.rate(t, state)), strict=True))

    def given_fields(self, what: str, given: Mapping[str, Any]) -> tuple[list[str], Array]:
        """The fields' names in order, and their values."""
        surface = self.ops.surface
        with together(surface.comm):
            names = self.field_names(field_names(what, given))
            if set(given) != set(names):
                raise InputError(f"{what} must give exactly the fields {names}, not {list(given)}")
            for argument, used in (("boundary", [p.name for p in self.conditions]), ("algebraic", self.algebraic)):
                if unknown := [name for name in used if name not in names]:
                    raise InputError(f"{argument} names {unknown[:1]}, but the fields are {names}")
        check_unknowns(len(names) * surface.size)
        return names, np.array([local_field(surface, f"the {what} {name!r}", given[name]) for name in names])

    def fields_on(self, ops: Operators, names: list[str]) -> list[Field]:
        return [Field(name, ops, mass=float(name not in self.algebraic)) for name in names]

    def discretise(self, request: Request, state: Array, slack: float = 0.0) -> System:
        """For a run from this state, on the surface at rest."""
        return checked(self._system(self.ops, request), request.span[0], state, slack)

    def _system(self, ops: Operators, request: Request) -> System:
        names = request.names
        span = request.span
        cache = OperatorCache(ops)
        layout = FieldLayout(self.fields_on(ops, names))
        held = [placed for placed in self.conditions if isinstance(placed.condition, Dirichlet)]
        others = [placed for placed in self.conditions if not isinstance(placed.condition, Dirichlet)]
        terms = [Rates(cache, part, names) if isinstance(part, Part) else part(ops, request) for part in self.parts]
        functions = [term for term in terms if isinstance(term, Rates)]
        inflow = Inflow(ops, others, names) if others else None
        terms += [Stabilisation(f, cache, held, inflow) for f in functions if f.is_spatial and not f.is_linear]
        terms += [inflow] if inflow else []
        terms += [NullSpace(layout, functions, self.conditions)] if self.algebraic else []
        values = DirichletValues(ops.surface, held, names, span[1] - span[0] or 1.0) if held else None
        return System(layout, terms, values, span)


def checked(system: System, t: float, state: Array, slack: float) -> System:
    """Name mistakes before the first step."""
    fields = system.view(t, state)[1]
    for term in system.terms:
        if isinstance(term, Rates):
            term.assemble_leading_tensor(t, t + 1e-4 * (system.span[1] - t), fields)
    if slack < math.inf:
        system.require_finite(t, state)
    for term in system.sources:
        if isinstance(term, Rates) and not term.is_linear:
            term.warn_unless_pointwise(t, fields)
    system.damp_waves(system.jacobian(t, state), slack)
    return system
