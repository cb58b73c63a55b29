"""Semi-Lagrangian transport: each node takes its value from where its path began."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.jacobian import Jacobian
from ..geometry.frames import dots, lengths
from ..operators.operators import interpolation_degrees
from ..parallel.locate import nearest_nodes
from ..parallel.world import count, largest, together
from ..surface.interpolation import Interpolation, Sharing
from .flow import CROSSING, Carrying, Flow
from .stabilised import gentle_filter

STRAIN = 0.6  # that a step may bring, at most
FARTHEST = 0.1  # of the root of the area: the longest way in a step
DRIFT = 1e-6  # spacings by which a traced path may be off
TANGENTIAL = 1e-3  # of the speed: a velocity that leaves the surface by less can be followed through space


class Characteristics(Carrying):
    """Has no rate: the scheme asks it to `carry` its states."""

    is_spatial = False
    follows_paths = is_linear = True

    def __init__(self, flow: Flow, names: list[str], inflow: Mapping[str, Any], bounded: bool, t: float) -> None:
        super().__init__(flow, names, inflow, bounded)
        ops = flow.ops
        self.mesh = flow.surface.mesh
        points = flow.surface.points
        self.node_degrees = interpolation_degrees(ops.degrees)
        self.node_degrees = np.where(
            self.node_degrees == 6, 8, self.node_degrees
        )  # its error comes again with every step
        self.filter = gentle_filter(ops)
        self.is_cut = count(self.comm, self.mesh.boundary) > 0

        def is_tied(given: Any) -> bool:
            """Whether its values stay with their places in the array when the points are reordered."""
            if not callable(given):
                return np.ndim(given) > 0
            order = np.roll(np.arange(len(points))[::-1], len(points) // 3)
            with together(self.comm):
                values, reordered = (np.asarray(given(t, x)) if len(x) else x for x in (points, points[order]))
            is_nodal = values.shape[:1] == order.shape
            floor = 1e-12 * abs(values).max(initial=0)
            return count(self.comm, is_nodal and not np.allclose(values[order], reordered, 1e-8, floor, True)) > 0

        self.is_formula = not is_tied(flow.function)
        self.reads_anywhere = not any(map(is_tied, inflow.values()))
        self.parts = 2
        self.longest = self._longest(t)

    def degrees(self, t: float, state: Array) -> dict[str, Array]:
        return {"transport": self.node_degrees}

    def rate(self, t: float, state: Array) -> Array:
        return np.zeros_like(state)

    def jacobian(self, t: float, state: Array) -> Jacobian:
        return Jacobian()

    def _longest(self, t: float) -> float:
        """Nodes of low order are left out: a velocity jumps at a crease."""
        strain = np.sqrt((self.flow.slopes(t) ** 2).sum(axis=(0, 1)))[self.node_degrees > 4]
        size = self.surface.length_scale
        way = FARTHEST * size if not count(self.comm, self.node_degrees < 3) else 3 * self.surface.spacing
        return 1 / max(largest(self.comm, strain) / STRAIN, self.flow.top_speed / way, 1e-300)

    def begin_step(self, t: float, dt: float, state: Array) -> bool:
        has_changed = super().begin_step(t, dt, state)
        self.longest = self._longest(t + dt)
        return has_changed

    def longest_step(self) -> float:
        return min(self.longest, FARTHEST * self.surface.length_scale / (self.flow.top_speed or 1e-300))

    def _at(self, points: Array, most: int = 8) -> Interpolation:
        return Interpolation(self.mesh, points, self.node_degrees.clip(0, most), sharing=Sharing(14))

    def _between_nodes(self, t: float, points: Array) -> tuple[Array, Array]:
        """The points' feet on the surface, and the velocity there."""
        table = np.stack([self.surface.points, self.surface.normals, self.flow(t)[0].T], axis=1)
        feet, normals, velocity = self._at(points, 5)(table).swapaxes(0, 1)
        return points - normals * (dots(points - feet, normals) / dots(normals, normals).clip(0.25))[:, None], velocity

    def _trace(self, start: float, end: float, parts: int, through_space: bool) -> list[Array]:
        """Back from the nodes by RK4: the places at `parts` + 1 times, the latest first."""

        def velocity(t: float, points: Array) -> Array:
            return self.flow.at(t, points) if through_space else self._between_nodes(t, points)[1]

        path = [self.surface.points]
        times = np.linspace(end, start, parts + 1)
        slope = self.flow(end)[0].T
        for t, earlier in zip(times, times[1:], strict=False):
            dt = earlier - t
            x = path[-1]
            second = velocity(t + dt / 2, x + dt / 2 * slope)
            third = velocity(t + dt / 2, x + dt / 2 * second)
            x = x + dt / 6 * (slope + 2 * second + 2 * third + velocity(earlier, x + dt * third))
            x, slope = (x, velocity(earlier, x)) if through_space else self._between_nodes(earlier, x)
            path.append(x)
        return path

    def _path(self, start: float, end: float) -> list[Array]:
        """A formula is followed through space, in parts that are halved until they agree."""
        self.flow(start)
        if self.is_formula and self.flow.leaves < TANGENTIAL:
            coarse = self._trace(start, end, self.parts, True)
            while self.parts <= 256:
                fine = self._trace(start, end, 2 * self.parts, True)
                gaps = np.nan_to_num(lengths(fine[-1] - coarse[-1]), nan=np.inf, posinf=np.inf)
                if (drift := largest(self.comm, gaps) / 15 / self.surface.spacing) < DRIFT:
                    self.parts = max(self.parts // (1 + (drift < DRIFT / 20)), 2)
                    return fine
                if drift == np.inf:
                    break
                coarse = fine
                self.parts = 2 * self.parts
            self.is_formula = False  # it is not smooth, or not defined, off the surface
        return self._trace(start, end, 2 * math.ceil(3 * (end - start) / self._longest(end) - 1e-6) or 2, False)

    def carry(self, start: float, end: float, states: Array) -> Array:
        """States [age, field, node] at `start`, as their material is at `end`."""
        path = self._path(start, end)
        exits = self._exits(path, start, end) if self.is_cut else None
        departure = path[-1] if exits is None else np.where(exits[0][:, None] < np.inf, path[0], path[-1])
        at_start = self._at(departure)
        moved = at_start(states.T).T
        squeeze = 0.0
        rates = [self.flow.divergence(t) for t in (start, (start + end) / 2, end)]
        if any(rate is not None for rate in rates):  # by Simpson's rule
            first, middle, last = (np.zeros(len(departure)) if rate is None else rate for rate in rates)
            halfway = np.where((departure == path[0]).all(axis=1)[:, None], path[0], path[len(path) // 2])
            squeeze = -(end - start) * (at_start(first) + 4 * self._at(halfway)(middle) + last) / 6
        if exits is not None:
            moved = np.where(exits[0] < np.inf, exits[1], moved)
            squeeze = squeeze * exits[0].clip(0, 1)
        moved = moved * np.exp(squeeze)
        # Short steps would interpolate like a centred difference, whose finest modes grow.
        strength = min(3 * self.flow(end)[1] * (end - start) / self.surface.spacing, 1.0)
        if self.filter:
            moved = moved + strength / self.filter.radius * np.array(
                [[self.filter(u) for u in state] for state in moved]
            )
        return np.asarray(moved)

    def _exits(self, path: list[Array], start: float, end: float) -> tuple[Array, Array]:
        """The share of the step since each path came in through the boundary, or infinity; and what it brought."""
        mesh = self.mesh
        times = np.linspace(end, start, len(path))
        shares = np.full(mesh.layout.count, np.inf)
        brought = np.zeros((len(self.names), mesh.layout.count))
        conormals = mesh.across_boundary
        before = None
        for k, (t, points) in enumerate(zip(times, path, strict=True)):
            velocity, speed = self.flow(t)
            enters = dots(velocity.T, conormals) < -CROSSING * speed
            nearest = nearest_nodes(mesh.layout, mesh.nodes.cloud, points)[0]
            table = mesh.layout.fetch(np.c_[mesh.nodes.points, conormals, enters], nearest)
            values = (
                self.entering(t, points) if self.reads_anywhere else mesh.layout.fetch(self.entering(t).T, nearest).T
            )
            if before is not None:
                now, then = (dots(x - table[:, :3], table[:, 3:6]) for x in (points, path[k - 1]))
                is_new = (now > 0) & (table[:, 6] > 0) & (shares == np.inf)
                part = (-then / (now - then).clip(1e-300)).clip(0, 1)
                shares[is_new] = ((k - 1 + part) / (len(path) - 1))[is_new]
                brought[:, is_new] = (before + part * (values - before))[:, is_new]
            before = values
        if not self.is_open.all() and self.flow.crosses(end, mesh.boundary):
            raise InputError("the flow crosses the boundary: semi-Lagrangian steps need the inflow of every field")
        return np.where(self.is_open.all(), shares, np.inf), brought
