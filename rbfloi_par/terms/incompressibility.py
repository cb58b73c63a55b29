"""The pressure that keeps a vector field without divergence.

Velocity and pressure share their nodes, so div v = 0 alone would leave the pressure's shortest waves free. The
pressure's equation is instead

    (Δ − div grad) p = div(∂v/∂t) + γ div v.

The left side is the difference of two operators of high order, and sees only those waves. On the right γ is the rate
at which viscosity, drag and damping act on them. The time derivative is absent if v is algebraic.
"""

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.jacobian import Coupling, Jacobian, Pressure
from ..forms.layout import FieldLayout
from ..forms.operator_cache import OperatorCache
from ..forms.term import Term
from ..operators.tangent.calculus import tangent_calculus
from ..parallel.world import count, largest

PRESSURE = "pressure"
RELAXATION = 2.0  # γ, in units of the viscosity times the Laplacian's diagonal
TIE = 1e4  # times the lowest eigenvalue: how firmly a pressure that nothing else fixes has a mean of zero
LEAK = 2e-2  # of the flow along a closed rim: a larger net flow through it is no error of the quadrature


class Incompressibility(Term):
    """The vector has these `rows`, and the pressure is the last. The vector's values are imposed where it `is_held`."""

    what = "pressure"

    def __init__(self, cache: OperatorCache, layout: FieldLayout, rows: slice, is_held: Array) -> None:
        self.comm = layout.comm
        self.layout = layout
        self.plain = cache.plain
        self.calculus = tangent_calculus(cache.ops)
        self.vector = rows
        self.mesh = cache.ops.surface.mesh
        is_open = self.mesh.boundary & ~is_held
        self.outlets = 4 * is_open / self.mesh.nodes.spacing**2 if count(self.comm, is_open) else None
        self.ties = TIE * layout.lowest_eigenvalue * (layout.means(1.0 * is_open[None]) == 0)
        self.viscous_rates = self.rates = np.zeros(layout.nodes)

    def measure(self, viscosity: Array, drag: Array) -> None:
        diagonal = self.plain.matrix.getDiagonal()
        self.viscous_rates = self.rates = RELAXATION * viscosity * abs(diagonal.array_r) + drag
        diagonal.destroy()

    def follow_damping(self, speed: float) -> None:
        self.rates = self.viscous_rates + speed / self.mesh.nodes.spacing

    def divergence(self, vectors: Array) -> Array:
        """Of a field [axis, node]."""
        return self.calculus.divergence(self.calculus.from_vectors(vectors.T))

    def forces(self, pressure: Array) -> Array:
        calculus = self.calculus
        return calculus.rigid_motions.removed_from(calculus.to_vectors(calculus.pressure_forces(pressure))).T

    def smoothing(self, pressure: Array) -> Array:
        means = self.layout.means
        tied = means.spread(self.ties * means(pressure[None]))[0]
        composed = self.calculus.divergence(self.calculus.gradient(pressure), is_closed=True)
        return np.asarray(self.plain(pressure) - composed - tied)

    def rate(self, t: float, fields: Array) -> Array:
        rates = np.zeros(fields.shape)
        rates[self.vector] = self.forces(fields[-1])
        rates[-1] = self.smoothing(fields[-1]) - self.rates * self.divergence(fields[self.vector])
        return rates

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        row = len(fields) - 1
        own = Coupling(row, row, (1.0, 1.0), (self.plain,))
        return Jacobian([own], product=lambda change: self.rate(t, change), is_local=False)

    def block(self) -> Pressure:
        row = len(self.layout.rows) - 1
        return Pressure(row, self.rates, self.outlets, self.ties, self.forces, self.divergence, self.smoothing)

    def work(self) -> float:
        return 11 * self.plain.row_length

    def degrees(self, t: float, fields: Array) -> dict[str, Array]:
        return {"pressure": np.where(self.calculus.is_weak, 1, self.calculus.ops.degrees)}

    def end_step(self, start: float, end: float, fields: Array, memory: object) -> None:
        means = self.layout.means
        fields[-1] -= means.spread((self.ties > 0) * means(fields[-1:]))[0]
        outflow = self.mesh.inflow
        vectors = fields[self.vector].T
        parts = (outflow * vectors).sum(axis=1), np.linalg.norm(outflow, axis=1) * np.linalg.norm(vectors, axis=1)
        net, gross = means(np.array(parts))
        if largest(self.comm, (self.ties[0] > 0) * (abs(net) - LEAK * gross)) > 0:
            raise InputError(
                f"at t = {end:g} the values of {self.layout.names[self.vector.start]!r} on the rim let a net flow in "
                "or out, which an incompressible field cannot have. Balance them, or leave a part of the rim free"
            )
