"""What is noted after every step: values at probes, the times at which fields pass a level, and a user's monitor."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._compiled import kernel
from .._errors import InputError, finite
from .._types import Array
from ..operators.operators import Operators, interpolation
from ..parallel.world import count, together
from ..surface.values import point_list
from ..timestepping.run import Event, NodeChange, Run


def checked_requests(ops: Operators, names: list[str], probes: Any, arrival: Any) -> dict[str, Any]:
    """The probes' points, which are rank 0's, and the levels, as plain lists and numbers."""
    comm = ops.surface.comm
    with together(comm):
        points = [] if probes is None else point_list("probes", probes).tolist()
        if points and "t" in names:
            raise InputError("with probes no field may be called 't', which names their times")
        if not isinstance(levels := {} if arrival is None else arrival, Mapping) or set(levels) - set(names):
            raise InputError(f"arrival must map some of the fields {names} to a level, not {arrival!r}")
        levels = {name: finite(f"the arrival level of {name!r}", level) for name, level in levels.items()}
    return {"probes": comm.bcast(points), "arrival": levels}


class Monitor(Event):
    def __init__(self, function: Callable[..., Any], names: list[str]) -> None:
        self.function = function
        self.names = names

    def after_step(self, run: Run) -> None:
        fields = run.system.view(run.now.t, run.now.state)[1]
        with together(run.comm):
            self.function(run.now.t, dict(zip(self.names, fields.copy(), strict=True)))
        run.system.revision += 1  # it may have changed a parameter

    start = after_step


class Probes(Event):
    """Their points go with the material."""

    def __init__(self, points: list[Any]) -> None:
        self.points = points

    def start(self, run: Run) -> None:
        self._place(run)
        if not run.now.samples:
            self.after_step(run)

    def _place(self, run: Run) -> None:
        points = np.array(run.now.memory.get("probes", self.points))
        self.read = interpolation(run.system.ops, points[: None if run.comm.rank == 0 else 0])

    def after_step(self, run: Run) -> None:
        fields = run.system.view(run.now.t, run.now.state)[1]
        run.now.samples.append(np.append(run.now.t, run.comm.bcast(self.read(fields.T).T)))

    def new_nodes(self, run: Run, change: NodeChange) -> None:
        run.now.memory["probes"] = run.comm.bcast(self.read(change.points).tolist())
        self._place(run)


class Arrival(Event):
    def __init__(self, name: str, row: int, level: float) -> None:
        self.name = name
        self.row = row
        self.level = level

    def start(self, run: Run) -> None:
        run.now.arrival.setdefault(self.name, np.full(len(run.system.ops.surface.ids), np.nan))
        self.restart(run)

    def restart(self, run: Run) -> None:
        self.then = run.now.t
        self.old = run.system.view(run.now.t, run.now.state)[1].copy()
        self.slope: Array | None = None

    def new_nodes(self, run: Run, change: NodeChange) -> None:
        """A new node on the front may lie on the other side of it than its nearest old one."""
        now = run.now
        times = change.carry(now.arrival[self.name])
        was_above = change.nearest(self.old[self.row] >= self.level)
        rise = change.nearest(self.rise)
        beyond = run.system.view(now.t, now.state)[1][self.row] - self.level
        has_passed = np.isnan(times) & ~was_above & (beyond >= 0)
        since = np.divide(beyond, rise, out=np.zeros_like(rise), where=rise > 0)
        times[has_passed] = np.maximum(now.t - since, run.system.span[0])[has_passed]
        times[was_above & (beyond < 0) & (rise > 0)] = np.nan
        now.arrival[self.name] = times

    def after_step(self, run: Run) -> None:
        now = run.now
        then, old, first = self.then, self.old, self.slope  # at the step's start
        self.restart(run)
        new = self.old
        self.rise = (new[self.row] - old[self.row]) / (now.t - then)
        times = now.arrival[self.name]
        crossed = np.isnan(times) & (old[self.row] < self.level) & (new[self.row] >= self.level)
        if not count(run.comm, crossed):
            return
        dt = now.t - then
        if run.system.moves or not run.system.layout.masses[self.row]:  # the rate is then not the field's slope
            first = last = (new - old) / dt
        else:
            first = run.system.rate(then, old.ravel()).reshape(old.shape) if first is None else first
            last = self.slope = run.slope().reshape(old.shape)
            run.note_slope(last.ravel())
        ends = [values[self.row, crossed] for values in (old, new, dt * first, dt * last)]
        times[crossed] = then + dt * _crossing(self.level, *ends)


@kernel
def _crossing(level: float, start: Array, end: Array, first_slope: Array, last_slope: Array) -> Array:
    """Where in [0, 1] the cubic through these values and slopes reaches the level. Slopes that would bend it back
    are cut."""
    shares = np.full(len(start), 0.5)
    for i in range(len(start)):
        rise = end[i] - start[i]
        a = min(first_slope[i] / rise, 3.0) if first_slope[i] > 0 else 0.0
        b = min(last_slope[i] / rise, 3.0) if last_slope[i] > 0 else 0.0
        for halving in range(2, 42):
            share = shares[i]
            value = share * (a + share * (3 - 2 * a - b + share * (a + b - 2)))
            shares[i] += 0.5**halving if value * rise < level - start[i] else -(0.5**halving)
    return shares
