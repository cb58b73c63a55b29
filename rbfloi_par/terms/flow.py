"""A user's velocity along a surface at rest, and what the terms that carry fields by it have in common."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.record import Call
from ..forms.stand_ins import StandIns
from ..forms.term import Term
from ..forms.time_dependence import TimeDependence
from ..geometry.frames import dots, lengths
from ..linear.matrices import Product, divergence, to_petsc
from ..operators import Operators
from ..operators.divergence import volume_divergence
from ..operators.rungs import cotangent_laplacian
from ..parallel.sparse import row_sums
from ..parallel.world import count, largest, reduce, say, together
from ..surface.values import nodal
from .bounds import Bounds

CROSSING = 0.05  # of the top speed: a flow through the boundary that is slower is taken to run along it
# The divergence over the whole gradient of a flow that counts as free of it: at any smooth node, and on the whole. Low
# order adds the third, by its share of the nodes.
AT_A_NODE, ON_THE_WHOLE, IF_ROUGH = 2e-2, 1e-3, 0.12


class Flow:
    def __init__(self, ops: Operators, function: Callable[..., Any]) -> None:
        self.ops = ops
        self.surface = ops.surface
        self.comm = ops.surface.comm
        self.function = function
        self._latest: tuple[float, Array, float] | None = None
        self._slopes: tuple[Array, Array] | None = None
        self.leaves = self.top_speed = 0.0
        self.time_dependence = TimeDependence(self.comm, [function])

    def at(self, t: float, points: Array) -> Array:
        with together(self.comm):
            given = np.asarray(self.function(t, points), dtype=float) if len(points) else points
            if given.shape != points.shape:
                raise InputError(f"the velocity must have the points' shape {points.shape}, not {given.shape}")
        return given

    def __call__(self, t: float) -> tuple[Array, float]:
        """The tangential velocity [axis, node], and its top speed. One that does not read t is kept for the step."""
        if self._latest is None or (self._latest[0] != t and self.time_dependence.possible):
            given = self.at(t, self.surface.points)
            normals = self.surface.normals
            off = dots(given, normals)
            tangential = given - off[:, None] * normals
            speed, leaving = (
                largest(self.comm, np.nan_to_num(v, nan=np.inf, posinf=np.inf)) for v in (lengths(tangential), abs(off))
            )
            if speed == np.inf:
                raise InputError(f"the velocity must be finite, but is not at t = {t:g}")
            if self.leaves <= 0.1 < leaving / (speed or 1e-300):
                say(self.comm, "the velocity leaves the surface: only its tangential part is used")
            self.leaves, self.top_speed = max(self.leaves, leaving / (speed or 1e-300)), max(self.top_speed, speed)
            self._latest = t, np.ascontiguousarray(tangential.T), speed
        return self._latest[1:]

    def renew(self, t: float) -> bool:
        """Ask the function again, as it may follow something other than the time. Returns whether it has changed."""
        before = self._latest
        self._latest = None
        velocity = self(t)[0]
        if before is None or count(self.comm, not np.array_equal(before[1], velocity)):
            return True
        self._latest = t, *before[1:]  # what was derived from that array still serves
        return False

    def varies(self, t: float) -> bool:
        return self.time_dependence(t, lambda time: self.at(time, self.surface.points))

    def crosses(self, t: float, nodes: Array) -> bool:
        """Whether it runs through these nodes of the boundary."""
        velocity, speed = self(t)
        conormals = self.surface.mesh.across_boundary
        return 10 * count(self.comm, nodes & (abs(dots(velocity.T, conormals)) > CROSSING * speed)) > count(
            self.comm, nodes
        )

    @cached_property
    def gradient(self) -> list[Product]:
        return [Product(matrix) for matrix in self.ops.gradient]

    def slopes(self, t: float) -> Array:
        """[derivative, axis, node]"""
        velocity = self(t)[0]
        if self._slopes is None or self._slopes[0] is not velocity:
            self._slopes = velocity, np.array([[part(axis) for axis in velocity] for part in self.gradient])
        return self._slopes[1]

    @cached_property
    def _rough(self) -> tuple[Array, list[Product], Product, Array]:
        """The nodes near those of low order; and what gives and smooths a divergence there."""
        mesh = self.surface.mesh
        rough = mesh.within(self.ops.degrees < min(self.ops.degree, 4), 3)
        rows = cotangent_laplacian(mesh)
        parts = volume_divergence(mesh)[0]
        *parts, laplacian = (Product(to_petsc(self.comm, part)) for part in (*parts, rows))
        return rough, parts, laplacian, 1.4 / row_sums(rows, abs(rows.data))

    def divergence(self, t: float) -> Array | None:
        """None if the flow has none that the nodes can tell from their own error."""
        slopes = self.slopes(t)
        weights = self.ops.weights
        rough, parts, laplacian, step = self._rough
        found = np.trace(slopes)
        size = np.sqrt((slopes**2).sum(axis=(0, 1)))
        if share := count(self.comm, rough) / self.surface.size:
            coarse = divergence(parts, self(t)[0])
            for _ in range(30):
                coarse = coarse + step * laplacian(coarse)
            found = np.where(rough, coarse, found)
        whole, gross = reduce(self.comm, [weights @ abs(found), weights @ size])
        floor = 1e-6 * self(t)[1] / self.surface.spacing
        is_local = largest(self.comm, abs(found[~rough])) > AT_A_NODE * largest(self.comm, size[~rough]) + floor
        is_slight = whole <= (ON_THE_WHOLE + IF_ROUGH * share) * gross + floor * reduce(self.comm, weights.sum())
        return None if is_slight and not is_local else found


class Carrying(Term):
    """`inflow` maps the fields that may cross the boundary to their values where they enter."""

    what = "transport"
    limits_step = oscillates = True

    def __init__(self, flow: Flow, names: list[str], inflow: Mapping[str, Any], bounded: bool) -> None:
        self.flow = flow
        self.names = names
        self.inflow = inflow
        self.surface = flow.surface
        self.comm = flow.comm
        self.is_open = np.array([name in inflow for name in names])
        self.bounds = Bounds(flow.ops, self.is_open) if bounded else None
        self.inflow_dependence = TimeDependence(self.comm, inflow.values())
        self._signalled: tuple[Array, Array] | None = None

    def entering(self, t: float, points: Array | None = None) -> Array:
        """[field, node]"""
        points = self.surface.points if points is None else points
        values = np.zeros((len(self.names), len(points)))
        with together(self.comm):
            for name, given in self.inflow.items():
                given = given(t, points) if callable(given) else given
                values[self.names.index(name)] = nodal(f"the inflow of {name!r}", given, len(points))
        return values

    def varies(self, t: float, state: Array) -> bool:
        return self.flow.varies(t) or self.inflow_dependence(t, self.entering)

    def signal(self, t: float, state: Array) -> Array:
        """−u·∇c, with a stand-in for c ∇·u that needs no derivative."""
        if self._signalled is None or count(self.comm, not np.array_equal(state, self._signalled[0])):
            slopes = np.array([[part(values) for part in self.flow.gradient] for values in state])
            squeeze = np.array([self.surface.random(seed) for seed in range(3)]) * 3 / self.surface.length_scale
            self._signalled = state.copy(), slopes + state[:, None] * squeeze
        velocity, speed = self.flow(t)
        rates = -np.einsum("an,fan->fn", velocity, self._signalled[1])
        if self.inflow:
            rates += np.where(self.surface.boundary, self.entering(t), 0) * speed / self.surface.spacing
        return np.asarray(rates)

    def fingerprint(self, t: float, state: Array) -> tuple[Array, list[Call]]:
        directions = np.array([self.surface.random(seed) for seed in range(3)])
        return (self.flow(t)[0] * directions).sum(axis=0) * (1 + self.entering(t) ** 2), []

    def sample(self, t: float, state: Array, stand_ins: StandIns) -> Array:
        return np.vstack([self.entering(t), self.flow.at(t, self.surface.points).T])

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        if self.bounds:
            self.bounds.note(state)
        return self.flow.renew(t) or self.bounds is not None

    def end_step(self, start: float, end: float, state: Array, memory: dict[str, Any]) -> None:
        if self.bounds:
            times = np.linspace(start, end, 3)
            entering = np.hstack([self.entering(t)[:, self.surface.boundary] for t in times])
            self.bounds.impose(state, entering, self.flow.divergence(times[1]) is None, memory)
