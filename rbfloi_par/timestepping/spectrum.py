"""An outline of the Jacobian's eigenvalues, which limit explicit steps."""

import math

import numpy as np

from .._types import Array
from ..algebraic.tolerance import Tolerance
from ..forms.system import System
from ..linear.krylov import ritz_values

MARGIN = 1.08  # on the estimate
REFRESH = 60  # steps between estimates


class Spectrum:
    """`outline` has the outer eigenvalues above the real axis, as shares of the `radius`."""

    def __init__(self, system: System, tolerance: Tolerance) -> None:
        self.system = system
        self.tolerance = tolerance
        self.radius = self.outlined = 0.0
        self.outline = np.array([-1 + 0j])
        self.patience = 0  # steps
        self.measured = -math.inf  # the step at which the radius was

    def forget(self) -> None:
        self.measured = -math.inf

    def refresh(self, step: int, t: float, state: Array) -> None:
        if step >= self.measured + REFRESH:
            self.measure(step, t, state)

    def reconsider(self, step: int, t: float, state: Array) -> bool:
        """After steps have failed. Returns whether the radius has grown; each time that it has not, it waits longer."""
        if step < self.measured + self.patience:
            return False
        before = self.radius
        self.measure(step, t, state)
        has_grown = self.radius > 1.1 * before
        self.patience = 0 if has_grown else 2 * self.patience + 4
        return has_grown

    def measure(self, step: int, t: float, state: Array) -> None:
        system = self.system
        self.measured = step
        self.jacobian = jacobian = system.jacobian(t, state)
        self.own_rates = system.slow_rates(jacobian).diagonal()
        scales = self.tolerance.scales[0]
        sizes = system.layout.each(np.where(scales > 0, scales, 1.0))
        start = system.layout.noise()

        def outline(count: int) -> Array:
            return ritz_values(system.comm, lambda u: system.product(jacobian, sizes * u) / sizes, start, count)

        if self.outlined:
            self.radius = 1.03 * MARGIN * float(abs(outline(12)).max(initial=1e-300))
        if not self.outlined / 2 < self.radius < 2 * self.outlined:
            values = outline(24)
            self.radius = self.outlined = MARGIN * float(abs(values).max(initial=1e-300))
            # Those near the origin, and any that grow, are for the error control to follow.
            values = values[(abs(values) > 0.2 * self.radius) & (values.real < 0) & (values.imag >= 0)]
            self.outline = np.append((values.real + 1.2j * values.imag) * MARGIN / self.radius, -1)

    @property
    def angle(self) -> float:
        """The largest from the negative real axis, in degrees."""
        return float(180 - np.angle(self.outline, deg=True).min())
