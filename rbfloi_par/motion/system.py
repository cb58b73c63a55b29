"""An equation on a moving surface, as a system like any other.

The state holds each field times the growth of its node's area, and then the nodes' displacement. So fields dilute
exactly, and the integral of one that only diffuses is a constant sum.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.jacobian import Along, Jacobian, total
from ..forms.layout import Field, FieldLayout
from ..forms.operator_cache import OperatorCache
from ..forms.rates import Part, Rates
from ..forms.system import System
from ..forms.term import HeldValues, Request, Term, difference_product, field_sizes
from ..linear.matrices import Product
from ..operators import Operators
from ..operators.atlas import Atlas
from ..operators.conduction import Conduction
from ..operators.moved import Moved
from ..parallel.world import count
from ..terms.conditions import Dirichlet, DirichletValues, Inflow, Placed
from ..terms.equation import Equation
from ..terms.null_space import NullSpace
from ..terms.stabilisation import Stabilisation
from .paths import Paths
from .velocity import bending

LEAST_DISPLACEMENT = 1e-2  # of the root of the area: errors in a smaller displacement count against this


class _MovedCache(OperatorCache):
    """The charts give the rows of any tensor, so nothing is assembled."""

    ops: Moved

    def __init__(self, ops: Moved, at_rest: OperatorCache) -> None:
        super().__init__(ops)
        self.at_rest = at_rest

    @cached_property
    def plain(self) -> Conduction:
        return Conduction(self.ops, self.ops.laplacian, self.ops.elements, 1.0, self.ops.surface.mesh.components)

    @cached_property
    def residual(self) -> tuple[Product, Array]:
        return self.at_rest.residual[0], self.at_rest.residual[1] * self.ops.scale

    def of_shape(self, shape: Array) -> Conduction:
        return self.ops.conduction(shape)

    def assemble(self, coefficients: list[Array]) -> None:
        return

    def curvature(self, _: Any = None) -> Array:
        return self.ops.total_curvature


class _Placeholders(HeldValues):
    """The term itself reads the values of held nodes, at the places to which they have moved."""

    def __init__(self, is_held: Array) -> None:
        self.is_held = is_held

    def values(self, t: float) -> Array:
        return np.zeros(self.is_held.shape)

    def rate(self, t: float, fields: Array) -> Array:
        return self.values(t)


class MovingTerm(Term):
    """Its `state` is a table: the fields times their growth, and three rows of displacement."""

    def __init__(
        self, layout: FieldLayout, parts: list[Any], names: list[str], placed: list[Placed], motion: Part | Paths
    ) -> None:
        if not all(isinstance(part, Part) for part in parts):
            raise InputError("on a moving surface write transport in an Equation, as -rl.div(u * velocity)")
        self.comm = layout.comm
        self.names = names
        self.atlas = Atlas(layout.ops)
        self.at_rest = OperatorCache(layout.place)
        self.held = [p for p in placed if isinstance(p.condition, Dirichlet)]
        self.open = [p for p in placed if not isinstance(p.condition, Dirichlet)]
        self.rates = [Rates(self.at_rest, part, names) for part in parts]
        self.motion = Rates(self.at_rest, motion, names) if isinstance(motion, Part) else motion
        self.functions = self.rates + ([self.motion] if isinstance(self.motion, Rates) else [])
        # The damping of the surface at rest serves while the nodes are kept.
        self.damping = [Stabilisation(rates, self.at_rest, self.held) for rates in self.rates if rates.is_spatial]
        self.null_space = [] if layout.masses.all() else [NullSpace(layout, self.rates[0].returns, self.rates, placed)]
        self._move_to(np.zeros((3, layout.nodes)))
        self.is_held = np.pad(self.boundary.is_held, ((0, 3), (0, 0)))

    def _move_to(self, displacement: Array) -> None:
        self.displacement = displacement.copy()
        self.ops = Moved(self.atlas, self.atlas.ops.surface.points + displacement.T)
        self.boundary = DirichletValues(self.ops.surface, self.held, self.names, 1.0)
        moved = _MovedCache(self.ops, self.at_rest)
        self.inflow = [Inflow(moved, self.open, self.names)] if self.open else []
        for function in self.functions:
            function.use(moved)

    def fields(self, t: float, state: Array) -> Array:
        """Also brings `ops` to this state."""
        if count(self.comm, not np.array_equal(state[-3:], self.displacement)):
            self._move_to(state[-3:])
        fields = state[:-3] / self.ops.growth
        return np.where(self.is_held[:-3], self.boundary.values(t), fields) if self.held else fields

    def velocity(self, t: float, fields: Array) -> Array:
        """[axis, node]"""
        return self.motion.velocity(t).T if isinstance(self.motion, Paths) else self.motion.rate(t, fields)

    def rate(self, t: float, state: Array) -> Array:
        fields = self.fields(t, state)
        rates = sum((term.rate(t, fields) for term in (*self.rates, *self.inflow, *self.null_space)), 0 * fields)
        rates = sum((term.rate(t, fields) for term in self.damping), rates * self.ops.growth)
        return np.vstack([rates, self.velocity(t, fields)])

    def signal(self, t: float, state: Array) -> Array:
        fields = self.fields(t, state)
        rates = sum((term.signal(t, fields) for term in (*self.rates, *self.inflow)), 0 * fields)
        return np.vstack([rates * self.ops.growth, self.velocity(t, fields)])

    def jacobian(self, t: float, state: Array) -> Jacobian:
        """Its blocks lack how the fields' rates follow the displacement, which is mild while nodes move little."""
        fields = self.fields(t, state)
        found = total(term.jacobian(t, fields) for term in (*self.rates, *self.inflow, *self.null_space))
        growth = self.ops.growth
        couplings = [
            replace(c, factors=(growth * c.factors[0], *c.factors[1:-1], c.factors[-1] / growth))
            for c in found.couplings
        ]
        pointwise = None if found.pointwise is None else np.pad(found.pointwise, ((0, 3), (0, 3), (0, 0)))
        bends = [] if isinstance(self.motion, Paths) else bending(self.motion, t, fields, len(fields))
        along = [Along(slice(-3, None), self.ops.surface.normals.T, bends)] if bends else []
        sizes = np.append(field_sizes(self.comm, state[:-3]), [self.ops.surface.spacing] * 3)
        product = cache(lambda: difference_product(self.comm, lambda moved: self.rate(t, moved), state, sizes))
        return replace(
            found,
            couplings=couplings,
            pointwise=pointwise,
            along=along,
            product=lambda change: product()(change),
            is_costly=True,
        )

    def varies(self, t: float, state: Array) -> bool:
        fields = self.fields(t, state)
        return any(term.varies(t, fields) for term in (*self.functions, *self.inflow, self.boundary))

    def restart(self, t: float, soon: float, state: Array) -> None:
        fields = self.fields(t, state)
        for term in (*self.damping, *self.null_space):
            term.restart(t, soon, fields)

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        fields = self.fields(t, state)
        return sum(term.begin_step(t, dt, fields) for term in (*self.damping, *self.null_space)) > 0

    def end_step(self, start: float, end: float, state: Array, memory: dict[str, Any]) -> None:
        for term in self.null_space:
            term.end_step(start, end, fields := self.fields(end, state), memory)
            state[:-3] = fields * self.ops.growth


class MovingSystem(System):
    moves = True

    def __init__(
        self, problem: Equation, ops: Operators, request: Request, placed: list[Placed], motion: Part | Paths
    ) -> None:
        floor = LEAST_DISPLACEMENT * ops.surface.length_scale
        layout = FieldLayout([*problem.fields_on(ops, request.names), Field("displacement", ops, (3,), floor=floor)])
        self.term = MovingTerm(layout, problem.parts, request.names, placed, motion)
        super().__init__(
            layout, [self.term], _Placeholders(self.term.is_held) if self.term.held else None, request.span
        )

    @property
    def sources(self) -> list[Term]:
        return [*self.term.functions, *self.term.inflow, *([self.term.boundary] if self.held else [])]

    def view(self, t: float, state: Array) -> tuple[Moved, Array]:
        fields = self.term.fields(t, self.layout.table(state))
        return self.term.ops, fields

    def degrees(self, t: float, state: Array) -> dict[str, Array]:
        is_rough = self.term.atlas.rough
        found = super().degrees(t, state) | {"motion": self.ops.degrees}
        return {kind: np.where(is_rough, 1, degrees) for kind, degrees in found.items()}

    def state_of(self, fields: Array, displacement: Array | float = 0.0) -> Array:
        rows = np.vstack([fields, displacement + np.zeros((3, self.layout.nodes))])
        return np.where(self.is_held, 0, rows.ravel())
