"""What is noted after every step: values at probes, the times at which fields pass a level, and a user's monitor."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._compiled import inline, kernel
from .._errors import InputError, finite
from .._types import Array
from ..io.rows import distinct
from ..operators.place import Place
from ..parallel.world import count, together
from ..surface.values import point_list
from ..timestepping.run import Event, NodeChange, Run


def checked_requests(ops: Place, names: list[str], probes: Any, arrival: Any) -> dict[str, Any]:
    """The probes' points, which are rank 0's, and the levels, as plain lists and numbers."""
    comm = ops.surface.comm
    with together(comm):
        points = [] if probes is None else point_list("probes", probes).tolist()
        if points and "t" in names:
            raise InputError("with probes no field may be called 't', which names their times")
        if not isinstance(levels := {} if arrival is None else arrival, Mapping) or set(levels) - set(names):
            raise InputError(f"arrival must map some of the fields {distinct(names)} to a level, not {arrival!r}")
        if vectors := [name for name in levels if names.count(name) > 1]:
            raise InputError(f"arrival needs a scalar, but {vectors[0]!r} is a vector")
        levels = {name: finite(f"the arrival level of {name!r}", level) for name, level in levels.items()}
    return {"probes": comm.bcast(points), "arrival": levels}


class Monitor(Event):
    def __init__(self, function: Callable[..., Any], names: list[str]) -> None:
        self.function = function
        self.names = names

    def after_step(self, run: Run) -> None:
        fields = run.system.view(run.now.t, run.now.state)[1]
        with together(run.comm):
            self.function(run.now.t, run.system.named(self.names, fields.copy()))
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
        self.read = run.system.interpolation(points[: None if run.comm.rank == 0 else 0])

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
        layout = run.system.layout
        run.now.arrival.setdefault(self.name, layout.trimmed(self.name, np.full(layout.nodes, np.nan)))

    def restart(self, run: Run) -> None:
        self.then = run.now.t
        fields = run.system.view(run.now.t, run.now.state)[1]
        self.old = run.system.layout.trimmed(self.name, fields[self.row]).copy()
        self.has_slopes = not run.system.moves and run.system.layout.masses[self.row] > 0
        # A rate that the scheme has not needed is computed only if the next step has a crossing.
        self.slope = self._slope(run, run.slope()) if self.has_slopes and run.knows_slope else None
        self.state = run.now.state.copy() if self.has_slopes and self.slope is None else None

    def _slope(self, run: Run, rates: Array) -> Array:
        layout = run.system.layout
        return np.array(layout.trimmed(self.name, layout.table(rates)[self.row]))

    def new_nodes(self, run: Run, change: NodeChange) -> None:
        """A new node on the front may lie on the other side of it than its nearest old one."""
        now = run.now
        times = change.carry(now.arrival[self.name])
        was_above = change.nearest(self.old >= self.level)
        rise = change.nearest(self.rise)
        beyond = run.system.view(now.t, now.state)[1][self.row] - self.level
        has_passed = np.isnan(times) & ~was_above & (beyond >= 0)
        since = np.divide(beyond, rise, out=np.zeros_like(rise), where=rise > 0)
        times[has_passed] = np.maximum(now.t - since, run.system.span[0])[has_passed]
        times[was_above & (beyond < 0) & (rise > 0)] = np.nan
        now.arrival[self.name] = times

    def after_step(self, run: Run) -> None:
        now = run.now
        then, old, first, state = self.then, self.old, self.slope, self.state  # at the step's start
        self.restart(run)
        new = self.old
        dt = now.t - then
        self.rise = (new - old) / dt
        times = now.arrival[self.name]
        crossed = np.isnan(times) & (old < self.level) & (new >= self.level)
        if not count(run.comm, crossed):
            return
        if self.has_slopes:
            first = first if state is None else self._slope(run, run.system.rate(then, state))
            run.note_slope(run.slope())
            last = self.slope = self._slope(run, run.slope())
        else:
            first = last = self.rise
        assert first is not None
        ends = [values[crossed] for values in (old, new, dt * first, dt * last)]
        times[crossed] = then + dt * _crossings(self.level, *ends)


@inline
def crossing(level: float, start: float, end: float, first_slope: float, last_slope: float) -> float:
    """Where in [0, 1] the cubic through these values and slopes rises through the level. Slopes that would bend it back
    are cut."""
    rise = end - start
    a = min(first_slope / rise, 3.0) if first_slope > 0 else 0.0
    b = min(last_slope / rise, 3.0) if last_slope > 0 else 0.0
    share = 0.5
    for halving in range(2, 42):
        value = share * (a + share * (3 - 2 * a - b + share * (a + b - 2)))
        share += 0.5**halving if value * rise < level - start else -(0.5**halving)
    return share


@kernel
def _crossings(level: float, start: Array, end: Array, first_slope: Array, last_slope: Array) -> Array:
    shares = np.empty(len(start))
    for i in range(len(start)):
        shares[i] = crossing(level, start[i], end[i], first_slope[i], last_slope[i])
    return shares
