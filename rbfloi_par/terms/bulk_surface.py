"""The equation of an interior, alone or coupled to that of its surface, as one system."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.inspection import field_arguments
from ..forms.jacobian import Jacobian
from ..forms.layout import Field, FieldLayout, field_names
from ..forms.mixed_layout import MixedLayout
from ..forms.operator_cache import OperatorCache
from ..forms.rates import Part, Rates
from ..forms.system import System
from ..forms.term import Request, Term
from ..forms.volume_cache import VolumeCache
from ..forms.well_posed import short_waves
from ..interior.exchange import Exchange
from ..interior.fits import VolumeInterpolation
from ..interior.interior import Interior, outside_by
from ..io.rows import padded
from ..operators.operators import Operators, interpolation
from ..operators.place import Place
from ..parallel.indices import check_unknowns
from ..parallel.world import count, largest, together
from ..surface.values import local_field
from .conditions import Dirichlet, DirichletValues, Inflow
from .embedding import Embedded, EmbeddedValues
from .null_space import NullSpace
from .stabilisation import InteriorStabilisation, Stabilisation

if TYPE_CHECKING:
    from .equation import Equation


class BulkSurface:
    """`inside` is the interior's equation, and `membrane` the surface's, if it has one."""

    def __init__(self, inside: "Equation", membrane: "Equation | None") -> None:
        self.inside = inside
        self.membrane = membrane
        self.interior: Interior = inside.ops
        self.equations = [inside] if membrane is None else [membrane, inside]

    def check(self) -> None:
        inside = self.inside
        if any(equation.motion is not None for equation in self.equations):
            raise InputError("an interior needs a surface at rest, not a movie or a motion")
        if any(equation.incompressible for equation in self.equations):
            raise InputError("incompressible does not go with an interior, beside which all fields are scalars")
        if self.membrane is None:
            return
        if not isinstance(self.membrane.ops, Operators):
            raise InputError("interior= belongs to the equation of the surface, whose first argument is its Operators")
        if self.interior.surface is not self.membrane.ops.surface:
            raise InputError("the interior must be made from the same Surface object as the operators")
        if not field_arguments(inside.rates):
            raise InputError("the interior's rates must name its fields, as in inside(t, x, c)")

    def names(self, given: list[str]) -> tuple[list[str], list[str]]:
        """Of the fields on the surface, and of those inside."""
        inner = self.inside.field_names(given)
        named = self.membrane.field_names(given) if self.membrane else []
        return [name for name in named if name not in inner], inner

    def given_fields(self, what: str, given: Mapping[str, Any]) -> tuple[list[str], Array]:
        interior = self.interior
        with together(interior.comm):
            outer, inner = self.names(field_names(what, given))
            if set(given) != {*outer, *inner}:
                raise InputError(f"{what} must give exactly the fields {outer + inner}, not {list(given)}")
            for equation in self.equations:
                equation.require_known(inner if equation is self.inside else outer, outer + inner)
        check_unknowns(len(given) * interior.size)
        fields = []
        for name in outer + inner:
            domain = interior if name in inner else interior.surface
            with together(interior.comm):
                values = given[name](domain.points) if callable(given[name]) else given[name]
                if np.shape(values) == domain.points.shape or np.shape(values) == (3,) != domain.ids.shape:
                    raise InputError(f"the {what} {name!r} is a vector, but beside an interior all fields are scalars")
            where = "in the interior" if name in inner else "on the surface"
            fields.append(padded(local_field(domain, f"the {what} {name!r} {where}", values), len(interior.ids)))
        return outer + inner, np.array(fields)

    def system(self, request: Request) -> System:
        outer, inner = self.names(request.names)
        algebraic = [name for equation in self.equations for name in equation.algebraic]
        places: dict[str, Place] = dict.fromkeys(outer, self.equations[0].ops) | dict.fromkeys(inner, self.interior)
        fields = [Field(name, place, mass=float(name not in algebraic)) for name, place in places.items()]
        layout = MixedLayout(fields, self.interior) if outer else FieldLayout(fields)
        terms = self._of_interior(layout, inner)
        terms += self._of_membrane(layout, self.membrane) if self.membrane else []
        functions = [term for term in terms if isinstance(term.term, Rates)]
        conditions = [placed for equation in self.equations for placed in equation.conditions]
        floating: list[Term] = [NullSpace(layout, layout.names, functions, conditions)] if algebraic else []
        held = []
        for equation in self.equations:
            names = inner if equation is self.inside else outer
            if placed := [p for p in equation.conditions if isinstance(p.condition, Dirichlet)]:
                values = DirichletValues(equation.ops.domain, placed, names, request.span[1] - request.span[0] or 1.0)
                held.append(Embedded(values, layout, names, equation is self.membrane))
        return InteriorSystem(layout, [*terms, *floating], EmbeddedValues(held) if held else None, request.span)

    def _of_interior(self, layout: FieldLayout, names: list[str]) -> list[Embedded]:
        interior = self.interior
        cache = VolumeCache(interior)
        rates = Rates(cache, Part("interior's equation", self.inside.rates), names)
        terms = [Embedded(term, layout, names, False) for term in (rates, InteriorStabilisation(rates, cache, []))]
        if fluxes := [placed for placed in self.inside.conditions if not isinstance(placed.condition, Dirichlet)]:
            exchange = Exchange(interior, interior.walls.areas)
            terms.append(Embedded(Inflow(cache, fluxes, names), layout, names, False, exchange))
        return terms

    def _of_membrane(self, layout: FieldLayout, membrane: "Equation") -> list[Embedded]:
        names = membrane.field_names(layout.names)
        cache = OperatorCache(membrane.ops)
        rates = Rates(cache, Part("equation", membrane.rates), names)
        exchange = Exchange(self.interior, membrane.ops.weights)
        terms = rates, Stabilisation(rates, cache, membrane.conditions)
        return [Embedded(term, layout, names, True, exchange) for term in terms]


class InteriorSystem(System):
    ops: Interior

    def damp_waves(self, jacobian: Jacobian, slack: float) -> None:
        if waves := short_waves(self.layout, jacobian, slack):
            names = [self.layout.names[row] for row in (waves[0].column, waves[0].row)]
            raise InputError(f"the fields {names} make a wave, which needs a surface without an interior")

    def integrals(self, place: Place, fields: Array) -> Array:
        weights = [field.place.weights for field in self.layout.rows]
        return np.array([values[: len(own)] @ own for values, own in zip(fields, weights, strict=False)])

    def interpolation(self, points: Array) -> Callable[[Array], Array]:
        """A field is NaN at a point that is not where it lives."""
        interior = self.ops
        first = self.layout.rows[0].place
        places = interior.walls.locate(points)
        outside = outside_by(interior, points)
        is_near = abs(places.depth) < places.spacing
        if lost := count(self.comm, (outside > 0) & ~is_near):
            worst = largest(self.comm, outside)
            raise InputError(
                f"{lost} of the probes are outside the volume, by up to {worst:.3g}; are they in its units?"
            )
        inside = VolumeInterpolation(interior.mesh, interior.degrees, points)
        if not isinstance(first, Operators):
            return inside
        on_surface = interpolation(first, points[is_near])
        columns = np.array([field.place is first for field in self.layout.rows])

        def read(values: Array) -> Array:
            found = inside(values)
            found[:, columns] = np.nan
            found[np.ix_(is_near, columns)] = on_surface(values[: interior.mesh.skin, columns])
            return found

        return read
