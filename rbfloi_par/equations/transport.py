"""Conservative advection, −∇·(u c), with hyperviscosity."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, non_negative
from .._types import Array
from ..geometry.frames import dots, lengths
from ..operators import Operators
from ..operators.operators import centred
from ..parallel.world import count, largest, say, together
from .functions import TimeWatch
from .hyperviscosity import Damping, Derivatives, published_damping, stable_step
from .problem import Term
from .stabilised import stabilised

PUBLISHED = ("paper", "paper-unit-speed")  # the second takes ‖u‖max as 1, as the paper does for a flow of speed 2.93


class Transport(Term):
    what, limits_step = "transport", True

    @staticmethod
    def check(velocity: Any, hyperviscosity: str | float) -> None:
        if velocity is not None and not callable(velocity):
            raise InputError(f"velocity must be a function, not {type(velocity).__name__}")
        if hyperviscosity not in PUBLISHED:
            non_negative("hyperviscosity, unless 'paper',", hyperviscosity)

    def __init__(self, ops: Operators, velocity: Callable[..., Any], hyperviscosity: str | float, t: float) -> None:
        self.surface, self.comm, self.function = ops.surface, ops.surface.comm, velocity
        self._latest: tuple[float, Array, float] | None = None
        self._warned, self.top_speed, self.watch = False, 0.0, TimeWatch(self.comm, [velocity])
        self.damping_speed = 1.0 if hyperviscosity == "paper-unit-speed" else None
        self.damping: Damping | None = None
        if hyperviscosity in PUBLISHED:
            self.derivatives, self.damping = Derivatives(ops.surface, ops.gradient), published_damping(ops)
        elif hyperviscosity:
            self.derivatives, self.damping = stabilised(centred(ops), self.velocity(t)[0])
            self.damping.set_radius(float(hyperviscosity) * self.damping.radius)
        else:
            self.derivatives = Derivatives(ops.surface, centred(ops).gradient)
        if self.damping:
            strength = self.damping.radius / self.derivatives.radius
            say(self.comm, f"transport: {self.damping.name}, damping strength {strength:.3g}")

    def velocity(self, t: float) -> tuple[Array, float]:
        """The tangential velocity [axis, node], and its top speed."""
        if self._latest is None or self._latest[0] != t:
            points, normals = self.surface.points, self.surface.normals
            with together(self.comm):
                given = np.asarray(self.function(t, points), dtype=float) if len(points) else points
                if given.shape != points.shape:
                    raise InputError(f"the velocity must have the points' shape {points.shape}, not {given.shape}")
                if not np.isfinite(given).all():
                    raise InputError(f"the velocity must be finite, but is not at t = {t:g}")
            off = dots(given, normals)
            tangential = given - off[:, None] * normals
            speed = largest(self.comm, lengths(tangential))
            if not self._warned and count(self.comm, abs(off) > 0.1 * speed):
                self._warned = True
                say(self.comm, "the velocity leaves the surface: only its tangential part is used")
            self.top_speed = max(self.top_speed, speed)
            self._latest = t, np.ascontiguousarray(tangential.T), speed
        return self._latest[1:]

    def rate(self, t: float, state: Array) -> Array:
        velocity, speed = self.velocity(t)
        rates = np.zeros_like(state)
        for rate, values in zip(rates, state, strict=True):
            if self.damping:
                rate += (self.damping_speed or speed) * self.damping(values)
            rate -= self.derivatives.divergence(velocity, values)
        return rates

    def signal(self, t: float, state: Array) -> Array:
        return np.array([self.derivatives.divergence(self.velocity(t)[0], values) for values in state])

    def varies(self, t: float, state: Array) -> bool:
        def call(time: float) -> None:
            with together(self.comm):
                _ = len(self.surface.points) and self.function(time, self.surface.points)

        return self.watch(t, call)

    def suspicion(self) -> str:
        return f"transport is unstable (it needs dt ≤ {self.longest_step():.2g}, and hyperviscosity)"

    def longest_step(self) -> float:
        """At the top speed seen so far, which includes the look ahead."""
        speed = self.top_speed
        damping = (self.damping_speed or speed) * self.damping.radius if self.damping else 0.0
        return stable_step(speed * self.derivatives.radius, damping) if speed or damping else math.inf
