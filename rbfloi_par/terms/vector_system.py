"""A system with tangent vectors. Each has three rows, its components in space, so no state depends on a frame."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian, total
from ..forms.layout import FieldLayout
from ..forms.rates import Rates
from ..forms.system import System
from ..forms.term import HeldValues, Term
from ..forms.vector_block import VectorBlock
from ..operators.tangent.calculus import tangent_calculus
from .incompressibility import Incompressibility
from .stabilisation import Stabilisation

# In entries of a sparse product at each node: a vector's solve, beyond those of three scalars; and a pressure's share.
VECTOR_SOLVE, PRESSURE_SOLVE = 1500.0, 6000.0


class VectorSystem(System):
    """Its terms see tangential parts only, and only those of their rates count."""

    def __init__(
        self, layout: FieldLayout, terms: list[Term], held: HeldValues | None, span: tuple[float, float]
    ) -> None:
        super().__init__(layout, terms, held, span)
        self.calculus = tangent_calculus(layout.ops)
        self.pressure = next((term for term in terms if isinstance(term, Incompressibility)), None)
        # An algebraic vector needs an equation for its part along the normal too.
        self.normal_decays = np.zeros(len(layout.rows))
        for rows in layout.vectors:
            self.normal_decays[rows] = 1 - layout.masses[rows]
        self.by_speed = 0.0  # the pressure that a unit of speed brings about through viscosity and drag
        self.stiffness = (
            1.0  # γ over the vector's slowest rate. A long wave of pressure acts on its equation so much more
        )

    def _tangential(self, state: Array) -> Array:
        table = self.layout.table(state.copy())
        for rows in self.layout.vectors:
            table[rows] = self.calculus.to_vectors(self.calculus.from_vectors(table[rows].T)).T
        return table.ravel()

    def rate(self, t: float, state: Array) -> Array:
        tangent = self._tangential(state)
        return self._finished(super().rate(t, tangent), state, tangent)

    def solver_product(self, jacobian: Jacobian, change: Array) -> Array:
        tangent = self._tangential(change)
        return self._finished(super().solver_product(jacobian, tangent), change, tangent)

    def _finished(self, rates: Array, state: Array, tangent: Array) -> Array:
        layout = self.layout
        rates = self._tangential(rates)
        if self.normal_decays.any():
            rates -= layout.each(self.normal_decays) * (state - tangent) * ~self.is_held
        if self.pressure and layout.masses[self.pressure.vector.start]:
            table = layout.table(rates)
            table[-1] -= self.pressure.divergence(table[self.pressure.vector])
        return rates

    def _with_blocks(self, jacobian: Jacobian, with_damping: bool) -> Jacobian:
        blocks = []
        for rows in self.layout.vectors:
            viscous = [c.viscous for c in jacobian.couplings if c.viscous and c.row == c.column == rows.start]
            pressure = self.pressure.block(with_damping) if self.pressure and self.pressure.vector == rows else None
            blocks.append(VectorBlock(self.calculus, rows, self.normal_decays[rows.start], viscous, pressure))
        return replace(jacobian, vectors=blocks)

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return replace(self._with_blocks(super().jacobian(t, state), True), is_local=False)

    def implicit_part(self, linear: Jacobian) -> Jacobian:
        """Each vector's own viscosity and pressure, and what the scalars do among themselves."""
        is_scalar = np.array([not field.shape for field in self.layout.rows])
        kept = [c for c in linear.couplings if is_scalar[[c.row, c.column]].all() or (c.viscous and c.row == c.column)]
        pointwise = None if linear.pointwise is None else linear.pointwise * np.outer(is_scalar, is_scalar)[..., None]
        return self._with_blocks(Jacobian(kept, pointwise), False)

    def slow_rates(self, jacobian: Jacobian) -> Array:
        rates = super().slow_rates(jacobian)
        if self.pressure:
            rates[-1, -1] = self.layout.lowest_eigenvalue * self.stiffness
        return rates

    def solve_work(self) -> float:
        return VECTOR_SOLVE * len(self.layout.vectors) + PRESSURE_SOLVE * bool(self.pressure)

    def restart(self, t: float, state: Array) -> None:
        super().restart(t, state)
        if self.has_algebraic_rows:
            self._measure(t, state)

    def _measure(self, t: float, state: Array) -> None:
        layout = self.layout
        fields = layout.table(state)
        normals = layout.place.surface.normals
        jacobian = total(term.jacobian(self.clamped(t), fields) for term in self.terms if isinstance(term, Rates))
        for rows in layout.vectors:
            viscosity, drag = jacobian.viscosity_and_drag(rows, normals, layout.lowest_eigenvalue)
            slowest = float(layout.means((viscosity * layout.lowest_eigenvalue + drag)[None]).max())
            self.normal_decays[rows] = (1 - layout.masses[rows]) * (slowest or 1.0)
            if self.pressure and self.pressure.vector == rows:
                self.pressure.follow(*jacobian.viscosity_and_drag(rows, normals, self.pressure.operators.diagonal))
                relaxation = float(layout.means(self.pressure.viscous_rates[None]).max())
                self.stiffness = max(relaxation / (slowest or math.inf), 1.0)
                self.by_speed = slowest / layout.lowest_eigenvalue**0.5

    def begin_step(self, t: float, dt: float, state: Array) -> None:
        super().begin_step(t, dt, state)
        if self.pressure:
            if self.pressure.age >= self.pressure.interval:
                self._measure(t, state)
                self.revision += 1
            dampings = [term.speeds[self.pressure.vector] for term in self.terms if isinstance(term, Stabilisation)]
            self.pressure.speed = float(np.max(dampings, initial=0))

    def end_step(self, start: float, end: float, state: Array, memory: dict[str, Any]) -> None:
        state[:] = self._tangential(state)
        super().end_step(start, end, state, memory)

    def relate_scales(self, scales: Array) -> None:
        """A flow may need no pressure. What is computed then is noise, and not to be followed."""
        if self.pressure:
            speed = scales[0, self.pressure.vector.start]
            inertia = self.layout.masses[self.pressure.vector.start] * speed * self.layout.place.surface.spacing
            scales[:, -1] = np.maximum(scales[:, -1], speed * (self.by_speed or inertia))

    def close(self) -> None:
        if self.pressure:
            self.pressure.operators.destroy()
