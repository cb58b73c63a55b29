"""A system with tangent vectors. Each has three rows, its components in space, so no state depends on a frame."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian, VectorBlock, total
from ..forms.layout import FieldLayout
from ..forms.rates import Rates
from ..forms.system import System
from ..forms.term import HeldValues, Term
from .incompressibility import Incompressibility
from .stabilisation import Stabilisation


class VectorSystem(System):
    """Its terms see tangential parts only, and only those of their rates count."""

    def __init__(
        self, layout: FieldLayout, terms: list[Term], held: HeldValues | None, span: tuple[float, float]
    ) -> None:
        super().__init__(layout, terms, held, span)
        self.pressure = next((term for term in terms if isinstance(term, Incompressibility)), None)
        # An algebraic vector needs an equation for its part along the normal too.
        self.normal_decays = np.zeros(len(layout.rows))
        for rows in layout.vectors:
            self.normal_decays[rows] = 1 - layout.masses[rows]
        self.by_speed = 0.0  # the pressure that a unit of speed brings about through viscosity and drag

    def rate(self, t: float, state: Array) -> Array:
        tangent = self.layout.tangential(state)
        return self._finished(super().rate(t, tangent), state - tangent)

    def _finished(self, rates: Array, normal_parts: Array) -> Array:
        layout = self.layout
        decay = layout.each(self.normal_decays) * normal_parts * ~self.is_held
        table = layout.table(layout.tangential(rates) - decay)
        if self.pressure and layout.masses[self.pressure.vector.start]:
            table[-1] -= self.pressure.divergence(table[self.pressure.vector])
        return table.ravel()

    def jacobian(self, t: float, state: Array) -> Jacobian:
        layout = self.layout
        of_terms = super().jacobian(t, state)

        def product(change: Array) -> Array:
            tangent = layout.tangential(change.ravel())
            return layout.table(self._finished(self.product(of_terms, tangent), change.ravel() - tangent))

        blocks = []
        for rows in layout.vectors:
            pressure = self.pressure.block() if self.pressure and self.pressure.vector == rows else None
            blocks.append(VectorBlock(rows, self.normal_decays[rows.start], pressure))
        return replace(of_terms, product=product, is_local=False, vectors=blocks)

    def restart(self, t: float, state: Array) -> None:
        super().restart(t, state)
        if self.has_constraints:
            self._measure(t, state)

    def _measure(self, t: float, state: Array) -> None:
        layout = self.layout
        fields = layout.table(state)
        jacobian = total(term.jacobian(self.clamped(t), fields) for term in self.terms if isinstance(term, Rates))
        for rows in layout.vectors:
            viscosity, drag = jacobian.viscosity_and_drag(rows, layout.place.surface.normals)
            slowest = float(layout.means((viscosity * layout.lowest_eigenvalue + drag)[None]).max())
            self.normal_decays[rows] = (1 - layout.masses[rows]) * (slowest or 1.0)
            if self.pressure and self.pressure.vector == rows:
                self.pressure.measure(viscosity, drag)
                self.by_speed = slowest / layout.lowest_eigenvalue**0.5

    def begin_step(self, t: float, dt: float, state: Array) -> None:
        super().begin_step(t, dt, state)
        if self.pressure:
            self._measure(t, state)  # in every step, so that a resumed run has the same equation
            self.revision += 1
            dampings = [term.speeds[self.pressure.vector] for term in self.terms if isinstance(term, Stabilisation)]
            self.pressure.follow_damping(float(np.max(dampings, initial=0)))

    def end_step(self, start: float, end: float, state: Array, memory: dict[str, Any]) -> None:
        state[:] = self.layout.tangential(state)
        super().end_step(start, end, state, memory)

    def relate_scales(self, scales: Array) -> None:
        """A flow may need no pressure. What is computed then is noise, and not to be followed."""
        if self.pressure:
            speed = scales[0, self.pressure.vector.start]
            inertia = self.layout.masses[self.pressure.vector.start] * speed * self.layout.place.surface.spacing
            scales[:, -1] = np.maximum(scales[:, -1], speed * (self.by_speed or inertia))
