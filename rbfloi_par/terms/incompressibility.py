"""The pressure that keeps a vector field without divergence.

Velocity and pressure share their nodes, so div v = 0 alone would leave the pressure's shortest waves free. The
pressure's equation is instead

    (Δ − div grad) p = div(∂v/∂t) + γ div v.

The left side is the difference of two operators of high order, and sees only those waves. On the right γ is the rate
at which viscosity, drag and damping act on them. The time derivative is absent if v is algebraic.
"""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.layout import FieldLayout
from ..forms.term import Term
from ..forms.vector_block import Pressure
from ..operators.tangent.calculus import tangent_calculus
from ..operators.tangent.pressure import PressureOperators
from ..parallel.world import count

PRESSURE = "pressure"
# γ, in units of the viscosity times the Laplacian's diagonal. Among even nodes less would slow Krylov's method, and
# among random ones more would let modes grow. The ratio of the diagonal's extremes among neighbours tells them apart.
RELAXATION = (2.0, 0.8)
UNEVENNESS = (1.6, 3.0)
SMOOTHINGS = 6  # of that diagonal, over near neighbours
STALE = 0.2  # the change of γ, at any node, up to which it is kept
LONGEST_INTERVAL = 32  # steps between measurements of γ
LEAK = 2e-2  # of the flow along a closed rim: a larger net flow through it is no error of the quadrature


class Incompressibility(Term):
    """The vector has these `rows`, and the pressure is the last. The vector's values are imposed where it `is_held`.

    If the pressure `is_eliminated`, the system solves for it within each rate, and this term's takes it for zero.
    """

    what = "pressure"
    is_eliminated = False

    def __init__(self, layout: FieldLayout, rows: slice, is_held: Array) -> None:
        self.comm = layout.comm
        self.layout = layout
        self.calculus = tangent_calculus(layout.ops)
        self.operators = PressureOperators(self.calculus, is_held)
        self.vector = rows
        self.mesh = self.calculus.mesh
        self.by_viscosity = self._relaxation(self.operators.diagonal)
        self.viscous_rates: Array = np.zeros(layout.nodes)
        self.speed = 0.0  # of the damping
        self.age = self.interval = 0

    def _relaxation(self, diagonal: Array) -> Array:
        """γ at unit viscosity. It is smoothed, since a flow keeps its area only as far as γ is the same from node to
        node. But only linear elements are stable however large it is."""
        around = self.mesh.nodes.around
        is_rough = self.calculus.is_rough
        nearby = around(diagonal)
        factors = np.where(
            is_rough, RELAXATION[0], np.interp(nearby.max(axis=1) / nearby.min(axis=1), UNEVENNESS, RELAXATION)
        )
        logarithm = np.log(factors * diagonal)
        for _ in range(SMOOTHINGS):
            logarithm = around(logarithm).mean(axis=1)
        return np.minimum(np.exp(logarithm), np.where(is_rough, np.inf, factors * diagonal))

    @property
    def rates(self) -> Array:
        """γ"""
        return np.asarray(self.viscous_rates + self.speed / self.mesh.nodes.spacing)

    def follow(self, viscosity: Array, drag: Array) -> None:
        """The longer they stay as they are, the more seldom they need measuring."""
        rates = viscosity * self.by_viscosity + drag
        is_stale = not self.interval or count(self.comm, abs(rates - self.viscous_rates) > STALE * self.rates) > 0
        self.viscous_rates = rates if is_stale else self.viscous_rates
        self.interval = 1 if is_stale else min(2 * self.interval, LONGEST_INTERVAL)
        self.age = 0

    def restart(self, t: float, soon: float, fields: Array) -> None:
        self.interval = 0

    def notes(self) -> dict[str, Any]:
        return {"rates": self.viscous_rates, "speed": self.speed, "age": self.age, "interval": self.interval}

    def recall(self, notes: dict[str, Any]) -> None:
        self.viscous_rates = notes["rates"]
        self.speed = notes["speed"]
        self.age = notes["age"]
        self.interval = notes["interval"]

    def divergence(self, vectors: Array) -> Array:
        """Of a field [axis, node]."""
        return self.operators.divergence(self.calculus.from_vectors(vectors.T))

    def _linear(self, fields: Array, with_pressure: bool) -> Array:
        rates = np.zeros(fields.shape)
        if with_pressure:
            forces, rates[-1] = self.operators.forces_and_smoothing(fields[-1].copy())
            rates[self.vector] = self.calculus.to_vectors(forces).T
        rates[-1] -= self.rates * self.divergence(fields[self.vector])
        return rates

    def rate(self, t: float, fields: Array) -> Array:
        return self._linear(fields, not self.is_eliminated)

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        return Jacobian(product=lambda change: self._linear(change, True), is_local=False)

    def block(self, with_damping: bool) -> Pressure:
        return Pressure(len(self.layout.rows) - 1, self.rates if with_damping else self.viscous_rates, self.operators)

    def work(self) -> float:
        return 7 * self.operators.laplacian.row_length

    def degrees(self, t: float, fields: Array) -> dict[str, Array]:
        return {"pressure": np.where(self.calculus.is_weak, 1, self.calculus.ops.degrees)}

    def end_step(self, start: float, end: float, fields: Array, memory: object) -> None:
        self.age += 1
        means = self.operators.means
        fields[-1] -= means(fields[-1])
        if not self.operators.has_rim:
            return
        outflow = self.mesh.inflow
        vectors = fields[self.vector].T
        net = means((outflow * vectors).sum(axis=1))
        gross = means(np.linalg.norm(outflow, axis=1) * np.linalg.norm(vectors, axis=1))
        if count(self.comm, abs(net) > LEAK * gross):
            raise InputError(
                f"at t = {end:g} the values of {self.layout.names[self.vector.start]!r} on the rim let a net flow in "
                "or out, which an incompressible field cannot have. Balance them, or leave a part of the rim free"
            )
