"""Damping that keeps waves stable.

Rows of high order are not symmetric, so the Laplacian has complex eigenvalues, and waves at the scale of the nodes
would grow. In u′ = v, v′ = F, with F = Δu, the rate of u gets the term s RᵀR F. R gives what local fits miss, and s
follows the rows' local asymmetry. The term takes energy out, and leaves steady states as they are. It acts on F and not
on a field because F is smooth wherever the wave is, at a driven boundary or a jump in the speed too.

On a nearly symmetric shape even the longest waves can pair up, and grow at the rate of their own error. R does not see
them, so their eigenvalues are measured, and a multiple of F just outweighs that growth.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError
from .._types import Array
from ..operators.conduction import Conduction
from ..operators.wave_filter import WaveFilter
from .jacobian import Coupling, Jacobian
from .layout import FieldLayout

MARGIN = 2.0  # the damping of long waves that would grow, over their growth


@dataclass
class _Link:
    """The derivatives of the `driver` are in the rate of the `driven` field. Where only the driver is held, the driven
    field is `slaved`: it takes the value that gives the driver its rate, which it changes by `gain`."""

    driven: int
    driver: int
    degrees: Array
    filter: WaveFilter
    inner: Array
    uniform: Array
    outer: Array
    slaved: Array
    gain: Array
    frequency: Array


class WaveDamping:
    def __init__(self, layout: FieldLayout, is_held: Array) -> None:
        self.layout = layout
        self.is_held = layout.table(is_held)
        self.filters: dict[tuple[int, int], tuple[Conduction | None, WaveFilter]] = {}
        self.links: list[_Link] = []

    def follow(self, jacobian: Jacobian, waves: list[Coupling]) -> None:
        """Fit the damping to these couplings of the Jacobian."""
        if waves and not self.layout.ops.adaptive:
            raise InputError("this equation has waves, which grow under the published method: leave adaptive=False out")
        self.links = [self._link(jacobian, coupling) for coupling in waves]

    def _link(self, jacobian: Jacobian, coupling: Coupling) -> _Link:
        driven = coupling.row
        driver = coupling.column
        free = ~self.is_held[driven] & ~self.is_held[driver]
        operator = coupling.operators[0]
        # A filter serves while a coefficient or the nodes' places change, but not for other stencils.
        stencils = getattr(operator, "base", operator) if operator.ops is self.layout.ops else None
        if (driven, driver) not in self.filters or self.filters[driven, driver][0] is not stencils:
            self.filters[driven, driver] = stencils, WaveFilter(self.layout.ops, operator, free)
        local = self.filters[driven, driver][1]

        gain = jacobian.strengths(self.is_held.shape, 0)[driver, driven]
        front = np.abs(coupling.factors[0])  # the energy weighs each node by it

        def size(row: int, column: int, eigenvalue: Array | float) -> Array:
            """Of the derivatives' part in one block."""
            block = [c for c in jacobian.couplings if (c.row, c.column) == (row, column)]
            return sum((local.largest_of(c.strength) * eigenvalue**c.power for c in block), 0.0 * free)

        def frequency_at(eigenvalue: Array | float) -> Array:
            back = local.largest_of(gain) + size(driver, driven, eigenvalue)
            return np.asarray(np.sqrt(size(driven, driver, eigenvalue) * back))

        def factor(eigenvalue: Array | float, share: Array | float) -> Array:
            """Of F, that damps by this share of the frequency together with the fields' own diffusion."""
            own = size(driven, driven, eigenvalue) + size(driver, driver, eigenvalue)
            scale = size(driven, driver, eigenvalue) * local.largest_of(front)
            return np.asarray((share * frequency_at(eigenvalue) - own).clip(0) / np.where(scale, scale, np.inf))

        inner = factor(local.eigenvalue, local.share)
        lowest = [factor(value, 2 * MARGIN * coupling.power * growth) for value, growth in local.growing]
        uniform = np.max([0.0 * free, *lowest], axis=0)
        outer = front * np.sign(coupling.strength) * (-1) ** (coupling.power + 1) * free
        has_condition = any(c.column == driven for c in jacobian.couplings)
        slaved = self.is_held[driver] & ~self.is_held[driven] & (gain != 0) & (not has_condition)
        frequency = frequency_at(local.eigenvalue)[slaved]
        return _Link(
            driven,
            driver,
            operator.degrees,
            local,
            inner,
            uniform,
            outer,
            np.flatnonzero(slaved),
            gain[slaved],
            frequency,
        )

    def add_to(self, rates: Array, held: Array | None = None) -> Array:
        """Changes the `rates` [field, node] in place. `held` has the held values' first and second derivatives."""
        slopes, bends = np.zeros((2, *rates.shape)) if held is None else held
        forces = []
        for link in self.links:
            lag = slopes[link.driver, link.slaved] - rates[link.driver, link.slaved]
            slaved = (bends[link.driver, link.slaved] + link.frequency * lag) / link.gain
            forces.append(np.where(link.filter.free, rates[link.driven], slopes[link.driven]))
            rates[link.driven, link.slaved] = forces[-1][link.slaved] = slaved
        for link, force in zip(self.links, forces, strict=True):
            rates[link.driver] += link.outer * (link.filter(force, link.inner) + link.uniform * force)
        return rates

    def of(self, jacobian: Jacobian) -> Jacobian:
        return replace(jacobian, product=lambda change: self.add_to(jacobian(change))) if self.links else jacobian
