"""Conservative advection, −∇·(u c), with hyperviscosity."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError, non_negative
from .._types import Array
from ..operators.operators import centred
from ..operators.restoration import Integrals, restored
from ..parallel.world import count, say
from .flow import Carrying, Flow
from .hyperviscosity import Carrier, Damping, Derivatives, published_damping, stable_step
from .stabilised import stabilised

TIMES = (0.0, 0.137, 0.309, 0.493, 0.691, 0.853, 1.0)  # shares of the run at which a flow may meet the boundary
PUBLISHED = ("paper", "paper-unit-speed")  # the second takes ‖u‖max as 1, as the paper does for a flow of speed 2.93


def check_transport(velocity: Callable[..., Any] | None, hyperviscosity: str | float) -> None:
    if velocity is not None and not callable(velocity):
        raise InputError(f"velocity must be a function, not {type(velocity).__name__}")
    if hyperviscosity not in PUBLISHED:
        non_negative("hyperviscosity, unless 'paper',", hyperviscosity)


class Transport(Carrying):
    def __init__(
        self,
        flow: Flow,
        names: list[str],
        inflow: Mapping[str, Any],
        bounded: bool,
        hyperviscosity: str | float,
        span: tuple[float, float],
    ) -> None:
        super().__init__(flow, names, inflow, bounded)
        ops = flow.ops
        boundary = flow.surface.boundary
        self.damping_speed = 1.0 if hyperviscosity == "paper-unit-speed" else None
        self.damping: Damping | None = None
        self._carrier: tuple[Array, Carrier] | None = None
        is_dammed = not self.is_open.all() and count(self.comm, boundary) > 0
        is_dammed = is_dammed and any(flow.crosses(span[0] + share * (span[1] - span[0]), boundary) for share in TIMES)
        if is_dammed:
            say(self.comm, "warning: the flow runs into the boundary, which lets nothing through; inflow= opens it")
        if hyperviscosity in PUBLISHED:
            self.derivatives = Derivatives(ops.surface, ops.gradient, ops.degrees)
            self.damping = published_damping(ops)
        elif hyperviscosity:
            self.derivatives, self.damping = stabilised(centred(ops), flow(span[0])[0], is_dammed)
            self.damping.set_radius(float(hyperviscosity) * self.damping.radius)
        else:
            self.derivatives = Derivatives(ops.surface, centred(ops).gradient, centred(ops).degrees)
        if self.damping:
            strength = self.damping.radius / self.derivatives.radius
            say(self.comm, f"transport: {self.damping.name}, damping strength {strength:.3g}")

    def rate(self, t: float, state: Array) -> Array:
        velocity, speed = self.flow(t)
        if self._carrier is None or self._carrier[0] is not velocity:
            self._carrier = velocity, self.derivatives.carrier(velocity)
        rates = np.zeros_like(state)
        entering = self.entering(t)
        for rate, values, is_open, given in zip(rates, state, self.is_open, entering, strict=True):
            rate += self._carrier[1](values, given if is_open else None)
            if self.damping:
                rate += (self.damping_speed or speed) * self.damping(values)
            if self.derivatives.has_finite_volumes and not is_open:
                rate[:] = restored(Integrals.over(self.flow.ops), rate)
        return rates

    def degrees(self, t: float, state: Array) -> dict[str, Array]:
        return {"transport": self.derivatives.degrees}

    def longest_step(self) -> float:
        """At the top speed seen so far, which includes the look ahead."""
        speed = self.flow.top_speed
        damping = (self.damping_speed or speed) * self.damping.radius if self.damping else 0.0
        return stable_step(speed * self.derivatives.radius, damping) if speed or damping else math.inf
