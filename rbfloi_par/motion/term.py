"""An equation on a moving surface, as one term.

The state holds each field times the growth of its node's area, and then the three parts of the nodes' displacement.
So fields dilute exactly, and the integral of one that only diffuses is a constant sum.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..equations.conditions import Dirichlet, HeldValues, Inflow, Placed
from ..equations.functions import StandIn
from ..equations.problem import Along, Held, Jacobian, Term
from ..equations.rates import Part, Rates
from ..equations.splitting import Dissipation, carries
from ..equations.tape import Tape
from ..equations.toolbox import Toolbox
from ..geometry.frames import lengths
from ..operators.atlas import Atlas
from ..operators.moved import Moved
from ..parallel.world import count, largest, reduce
from .paths import Paths
from .velocity import MovedTools, Velocity

LONGEST_MOVE = 0.35  # spacings in a step, relative to the whole: no sheet then passes through another unseen


class Placeholders(Held):
    """The term itself reads the values of held nodes, at the places to which they have moved."""

    def __init__(self, pinned: Array) -> None:
        self.pinned = pinned

    def values(self, t: float) -> Array:
        return np.zeros(self.pinned.shape)

    def rate(self, t: float, state: Array) -> Array:
        return self.values(t)


class Moving(Term):
    what, stiff = "equation or the motion", True

    def __init__(
        self, atlas: Atlas, parts: list[Any], names: list[str], placed: list[Placed], motion: Velocity | Paths
    ) -> None:
        if not all(isinstance(part, Part) for part in parts):
            raise InputError("on a moving surface write transport in an Equation, as -rl.div(u * velocity)")
        self.atlas, self.names, self.motion, self.comm = atlas, names, motion, atlas.layout.comm
        self.held = [p for p in placed if isinstance(p.condition, Dirichlet)]
        self.open = [p for p in placed if not isinstance(p.condition, Dirichlet)]
        self.displacement: Array | None = None
        self._move_to(np.zeros((3, atlas.layout.count)))
        self.rates = [Rates(self.tools, part, names) for part in parts]
        self.pinned = np.zeros((len(names) + 3, atlas.layout.count), bool)
        self.pinned[:-3] = self.boundary.pinned
        self.damping: list[Dissipation] | None = None

    def _move_to(self, displacement: Array) -> None:
        if self.displacement is not None and not count(self.comm, not np.array_equal(displacement, self.displacement)):
            return
        self.displacement, self.ops = (
            displacement.copy(),
            Moved(self.atlas, self.atlas.ops.surface.points + displacement.T),
        )
        self.tools, self.boundary = MovedTools(self.ops), HeldValues(self.ops.surface, self.held, self.names, 1.0)
        self.inflow = [Inflow(self.ops, self.open, self.names)] if self.open else []
        for rates in getattr(self, "rates", ()):
            rates.use(self.tools)

    def fields(self, t: float, state: Array) -> Array:
        """Also brings `ops` to this state."""
        self._move_to(state[-3:])
        fields = state[:-3] / self.ops.growth
        return np.where(self.pinned[:-3], self.boundary.values(t), fields) if self.held else fields

    def velocity(self, t: float, fields: Array) -> Array:
        return self.motion.velocity(t) if isinstance(self.motion, Paths) else self.motion(t, Tape(self.tools), fields)

    def rate(self, t: float, state: Array) -> Array:
        return self._whole(t, state, "rate")

    def signal(self, t: float, state: Array) -> Array:
        return self._whole(t, state, "signal")

    def _whole(self, t: float, state: Array, method: str) -> Array:
        fields = self.fields(t, state)
        rates = sum((getattr(term, method)(t, fields) for term in (*self.rates, *self.inflow)), np.zeros_like(fields))
        rates = sum((term.rate(t, fields) for term in self.damping or ()), rates * self.ops.growth)
        return np.vstack([rates, self.velocity(t, fields).T])

    def fingerprint(self, t: float, state: Array) -> Array:
        """Without the operators, whose stencils may be chosen otherwise when the nodes are read again."""
        fields = self.fields(t, state)
        tape: Any = StandIn(self.ops.surface.points)
        rates = sum((rates.evaluate(t, fields, tape) for rates in self.rates), self.boundary.fingerprint(t, fields))
        velocity = self.motion.velocity(t) if isinstance(self.motion, Paths) else self.motion(t, tape, fields)
        return np.vstack([rates, velocity.T])

    def jacobian(self, t: float, state: Array) -> Jacobian:
        """The stiff blocks. Newton's method bears the lack of the rest, which is mild while nodes move little."""
        fields = self.fields(t, state)
        found, growth = (
            sum((term.jacobian(t, fields) for term in (*self.rates, *self.inflow)), Jacobian()),
            self.ops.growth,
        )
        couplings = [
            replace(c, factors=(growth * c.factors[0], *c.factors[1:-1], c.factors[-1] / growth))
            for c in found.couplings
        ]
        pointwise = None if found.pointwise is None else np.pad(found.pointwise, ((0, 3), (0, 3), (0, 0)))
        bending = [] if isinstance(self.motion, Paths) else self.motion.stiffness(t, self.tools, fields, len(fields))
        along = [Along(slice(-3, None), self.ops.surface.normals.T, bending)] if bending else []
        return Jacobian(couplings, pointwise, True, along)

    def varies(self, t: float, state: Array) -> bool:
        fields = self.fields(t, state)
        terms = [*self.rates, *self.inflow, self.boundary]
        is_driven = not isinstance(self.motion, Paths) and self.motion.varies(t, self.tools, fields)
        return is_driven or any(term.varies(t, fields) for term in terms)

    def amplifies(self, t: float, state: Array) -> bool:
        fields = self.fields(t, state)
        return any(rates.amplifies(t, fields) for rates in self.rates)

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        fields = self.fields(t, state)
        if self.damping is None:  # that of the surface at rest serves while the nodes are kept
            carrying = [rates.part for rates in self.rates if carries(rates.jacobian(t, fields))]
            self.damping = [Dissipation(Rates(Toolbox(self.atlas.ops), part, self.names)) for part in carrying]
        return sum(term.begin_step(t, dt, fields) for term in self.damping) > 0

    def careful_step(self, t: float, state: Array) -> float:
        fields = self.fields(t, state)
        velocity, surface = self.velocity(t, fields), self.ops.surface
        relative = lengths(velocity - reduce(self.comm, velocity.sum(axis=0)) / surface.size)
        return LONGEST_MOVE * surface.spacing / (largest(self.comm, relative) or 1e-300)
