"""The `Equation` class."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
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
from ..interior.interior import Interior, reference_interior
from ..io.rows import as_table, distinct, names_of_rows
from ..operators.operators import Operators, reference, require_operators
from ..operators.place import Place
from ..parallel.indices import check_unknowns
from ..parallel.world import together
from ..pictures.summaries import summary_html
from ..surface.values import local_field, local_scalars_or_vectors
from .bulk_surface import BulkSurface
from .conditions import Dirichlet, DirichletValues, Inflow, place
from .embedding import Embedded
from .free_motions import FreeMotions
from .incompressibility import PRESSURE, Incompressibility
from .null_space import NullSpace
from .projection import ProjectedFlow
from .stabilisation import Stabilisation
from .vector_system import VectorSystem


class Equation:
    """∂u/∂t = rates(t, x, u, v, …), for the fields that are named by the function's arguments after x.

    `rates` is plain NumPy with `grad`, `div`, `lap`, `dot` and `integral`, and returns one rate a field. `boundary`
    maps a field to a list of `Dirichlet`, `Flux` and `Robin` conditions; the rest of the boundary has no flux.
    The `algebraic` fields have no time derivative: their rates are held at zero, and their initial data is a first
    guess. `stiff` is a hint that the reactions are stiff, which a run otherwise finds out for itself.

    A field whose initial data has the shape (n, 3) is a tangent vector, for which there are `strain` and `curl` too.
    One that is named `incompressible` is kept without divergence by a further field, "pressure".

    `motion` is a `Movie`, or f(t, x, *fields) for the (n, 3) velocity of the surface's material. The fields are then
    densities: following the material, du/dt + u ∇·velocity = rates.

    `ops` may be an `Interior`, where the notation means what it does in space. Given as the `interior` of the surface's
    equation, that equation is coupled to it: `rates` may name its fields too, gets their values at the surface, and
    returns their inflow per unit area.
    """

    allows_vectors = allows_interior = True

    @property
    def default_scheme(self) -> str:
        return "arkimex" if self.motion is None else "bdf4"

    def __init__(
        self,
        ops: Operators | Interior,
        rates: Callable[..., Any],
        *,
        boundary: Mapping[str, Any] | None = None,
        stiff: bool = False,
        motion: Any = None,
        algebraic: Iterable[str] = (),
        incompressible: str | None = None,
        interior: "Equation | None" = None,
    ) -> None:
        if not (isinstance(ops, Interior) and self.allows_interior):
            require_operators(ops, "an equation" if self.allows_interior else type(self).__name__)
        if not (interior is None or isinstance(interior, Equation) and isinstance(interior.ops, Interior)):
            raise InputError("interior must be the equation of the inside, as Equation(Interior(surface), rates)")
        if not callable(rates):
            raise InputError(f"rates must be a function of (t, x, *fields), not {type(rates).__name__}")
        if not (motion is None or callable(motion) or hasattr(motion, "paths")):
            raise InputError(f"motion must be a function of (t, x, *fields) or a Movie, not {type(motion).__name__}")
        listed = [algebraic] if isinstance(algebraic, str) else algebraic or ()
        if not isinstance(listed, Iterable):
            raise InputError(f"algebraic must list names of fields, such as ['c'], not {algebraic!r}")
        if not isinstance(incompressible, str | None):
            raise InputError(f"incompressible must name a vector field, such as 'v', not {incompressible!r}")
        self.incompressible = incompressible
        self.ops: Any = ops
        self.interior = interior
        self.rates = rates
        self.motion = motion
        self.stiff: bool = bool(stiff or interior and interior.stiff)
        self.algebraic = list(listed)
        # For the package's own layers.
        self.parts: list[Part | Callable[[Operators, Request], Term]] = [Part("equation", rates)]
        self._evaluated: tuple[Any, System] | None = None
        self.conditions = place(ops.domain, {} if boundary is None else boundary)
        self.conserve_mass = False
        self.description: dict[str, Any] = {}  # what a resumed run must share
        self.stops: list[float] = []  # times at which it is known to jump
        self.saved: list[str] | None = None  # the fields that frames hold, if not all
        self.beats: tuple[float, float | None] | None = None  # the threshold and the recovery by which they are timed
        if self.bulk_surface:
            self.bulk_surface.check()

    @property
    def bulk_surface(self) -> BulkSurface | None:
        """If any field is in an interior."""
        if self.interior:
            return BulkSurface(self.interior, self)
        return BulkSurface(self, None) if isinstance(self.ops, Interior) else None

    @property
    def place(self) -> Place:
        """That of the state's rows."""
        found: Place = (self.interior or self).ops
        return found

    def refined(self) -> "Equation":
        """The same equation, at a higher degree on the same nodes."""
        other = self.on(reference_interior(self.ops) if isinstance(self.ops, Interior) else reference(self.ops))
        other.interior = self.interior and self.interior.refined()
        return other

    def on(self, ops: Place) -> "Equation":
        """The same equation, with other operators on the same nodes."""
        other = copy.copy(self)
        other.ops = ops
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or a pickle, goes without the system that `evaluate` has built."""
        return vars(self) | {"_evaluated": None}

    def _facts(self) -> dict[str, str]:
        kinds = [f"{type(placed.condition).__name__} on {placed.name}" for placed in self.conditions]
        facts = {
            "fields": ", ".join(self.field_names([])),
            "rates": getattr(self.rates, "__name__", type(self.rates).__name__) if type(self) is Equation else "",
            "nodes": f"{self.ops.domain.size:,}" + (" in an interior" if isinstance(self.ops, Interior) else ""),
            "degree": str(self.ops.degree),
            "boundary": ", ".join(kinds),
            "algebraic": ", ".join(map(str, self.algebraic)),
            "incompressible": self.incompressible or "",
            "motion": "" if self.motion is None else getattr(self.motion, "__name__", type(self.motion).__name__),
            "interior": repr(self.interior) if self.interior else "",
        }
        return {name: text for name, text in facts.items() if text}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(map(' '.join, self._facts().items()))}>"

    def _repr_html_(self) -> str:
        return summary_html(type(self).__name__, self._facts())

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
            return system.named(names, system.layout.table(system.rate(t, state)))

    def given_fields(self, what: str, given: Mapping[str, Any]) -> tuple[list[str], Array]:
        """The name of each row of the state, and their values. A pressure comes last, and may be left out."""
        if self.bulk_surface:
            return self.bulk_surface.given_fields(what, given)
        surface = self.ops.surface
        with together(surface.comm):
            own = [name for name in field_names(what, given) if name != PRESSURE or not self.incompressible]
            names = self.field_names(own)
            if self.incompressible and PRESSURE in names:
                raise InputError(
                    f"an incompressible equation adds the field {PRESSURE!r} itself: leave it out of rates"
                )
            if set(own) != set(names):
                raise InputError(f"{what} must give exactly the fields {names}, not {list(given)}")
            self.require_known(names, names)
        read = local_scalars_or_vectors if self.allows_vectors else local_field
        fields = {name: read(surface, f"the {what} {name!r}", given[name]) for name in names}
        self._check_vectors([name for name in names if fields[name].ndim > 1])
        if self.incompressible:
            fields[PRESSURE] = local_field(surface, f"the {what} pressure", given.get(PRESSURE, 0.0))
        rows = names_of_rows(fields)
        check_unknowns(len(rows) * surface.size)
        return rows, as_table(fields.values())

    def require_known(self, own: list[str], names: list[str]) -> None:
        """Conditions must be on its `own` fields."""
        conditioned = [placed.name for placed in self.conditions]
        for argument, used, known in (("boundary", conditioned, own), ("algebraic", self.algebraic, names)):
            if unknown := [name for name in used if name not in known]:
                raise InputError(f"{argument} names {unknown[:1]}, but the fields are {known}")

    def _check_vectors(self, vectors: list[str]) -> None:
        if self.incompressible and self.incompressible not in vectors:
            raise InputError(
                f"incompressible names {self.incompressible!r}, but the vector fields are {vectors}: a vector's "
                "initial data has the shape (n, 3), or (3,) as in [0, 0, 0]"
            )
        if vectors and self.motion is not None:
            raise InputError(f"the vector field {vectors[0]!r} needs a surface at rest, not a movie or a motion")
        if vectors and not self.ops.adaptive:
            raise InputError(f"the vector field {vectors[0]!r} needs the default operators, not adaptive=False")

    def fields_on(self, ops: Operators, names: list[str]) -> list[Field]:
        algebraic = self.algebraic + [PRESSURE] * bool(self.incompressible)
        shapes = {name: (3,) if names.count(name) > 1 else () for name in names}
        return [Field(name, ops, shape, mass=float(name not in algebraic)) for name, shape in shapes.items()]

    def discretise(self, request: Request, state: Array, slack: float = 0.0) -> System:
        """For a run from this state, on the surface at rest."""
        system = self.bulk_surface.system(request) if self.bulk_surface else self._system(self.ops, request)
        return checked(system, request.span[0], state, slack)

    def _system(self, ops: Operators, request: Request) -> System:
        names = request.names
        span = request.span
        cache = OperatorCache(ops)
        layout = FieldLayout(self.fields_on(ops, names))
        held = [placed for placed in self.conditions if isinstance(placed.condition, Dirichlet)]
        others = [placed for placed in self.conditions if not isinstance(placed.condition, Dirichlet)]
        own = distinct(names)[:-1] if self.incompressible else None  # the pressure is no argument
        terms = [
            Rates(cache, replace(part, order=own or part.order), names)
            if isinstance(part, Part)
            else part(ops, request)
            for part in self.parts
        ]
        functions = [term for term in terms if isinstance(term, Rates)]
        inflow = Inflow(cache, others, names) if others else None
        terms += [Stabilisation(f, cache, held, inflow) for f in functions if f.is_spatial and not f.is_linear]
        terms += [inflow] if inflow else []
        terms += [NullSpace(layout, layout.names, functions, self.conditions)] if self.algebraic else []
        values = DirichletValues(ops.surface, held, names, span[1] - span[0] or 1.0) if held else None
        for rows in layout.vectors:
            is_held = np.zeros(layout.nodes, bool) if values is None else values.is_held[rows.start]
            if request.is_steady or names[rows.start] in self.algebraic:
                terms.append(FreeMotions(layout, functions, rows, is_held))
            if names[rows.start] == self.incompressible:
                terms.append(Incompressibility(layout, rows, is_held))
        if self.incompressible and request.steps_in_time and not self.algebraic:
            return ProjectedFlow(layout, terms, values, span)
        return (VectorSystem if layout.vectors else System)(layout, terms, values, span)


class ScalarEquation(Equation):
    """One whose terms are written for scalars on a surface."""

    allows_vectors = allows_interior = False


def functions_among(terms: list[Term], fields: Array) -> Iterator[tuple[Rates, Array]]:
    """The user's functions, each with its own part of the fields."""
    for term in terms:
        if isinstance(term, Embedded):
            yield from functions_among([term.term], term.own(fields))
        elif isinstance(term, Rates):
            yield term, fields


def any_fields(t: float, x: Array, *fields: Array) -> Any:
    """Stands for the rates of an equation that sets its own parts."""
    return fields


def checked(system: System, t: float, state: Array, slack: float) -> System:
    """Name mistakes before the first step."""
    fields = system.view(t, state)[1]
    for term, own in functions_among(system.terms, fields):
        term.assemble_leading_tensor(t, t + 1e-4 * (system.span[1] - t), own)
    if slack < math.inf:
        system.require_finite(t, state)
    for term, own in functions_among(system.sources, fields):
        if not term.is_linear:
            term.warn_unless_pointwise(t, own)
    system.damp_waves(system.jacobian(t, state), slack)
    return system
