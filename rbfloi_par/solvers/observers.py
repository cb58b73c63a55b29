"""What is noted after every step: values at probes, and the times at which fields pass a level."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError, finite
from .._types import Array
from ..operators.operators import Operators, interpolation
from ..parallel.world import count, together
from ..surface.surface import point_list
from .recorder import Snapshot
from .system import System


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


class Observers:
    """They keep what they note in the snapshot, so that it is saved with the run."""

    def __init__(
        self, system: System, names: list[str], requests: dict[str, Any], now: Snapshot, fields: Array
    ) -> None:
        self.system, self.comm, self.names, self.now, self.levels = system, system.comm, names, now, requests["arrival"]
        points = np.reshape(requests["probes"], (-1, 3))
        self.at_probes = (
            interpolation(system.ops, points[: None if self.comm.rank == 0 else 0]) if len(points) else None
        )
        for name in self.levels:
            now.arrival.setdefault(name, np.full(fields.shape[1], np.nan))
        self.before: tuple[float, Array] = now.t, fields.copy() if self.levels else fields
        self.slope: Array | None = None

    def note(self, fields: Array) -> None:
        now = self.now
        if self.at_probes and not (now.samples and now.samples[-1][0] == now.t):
            now.samples.append(np.append(now.t, self.comm.bcast(self.at_probes(fields.T).T)))
        if self.levels and now.t > self.before[0]:
            self._note_arrivals(fields)
            self.before = now.t, fields.copy()

    def _note_arrivals(self, new: Array) -> None:
        now, (then, old), rows = self.now, self.before, {name: self.names.index(name) for name in self.levels}
        crossed = {
            name: np.isnan(now.arrival[name]) & (old[rows[name]] < level) & (new[rows[name]] >= level)
            for name, level in self.levels.items()
        }
        first, self.slope = self.slope, None
        if not count(self.comm, list(crossed.values())):
            return
        if new is now.state:
            first, last = self.system.rate(then, old) if first is None else first, self.system.rate(now.t, new)
        else:  # the state is not the fields, and its rate not theirs
            first = last = (new - old) / (now.t - then)
        self.slope = last
        for name, nodes in crossed.items():
            ends = [values[rows[name], nodes] for values in (old, new, (now.t - then) * first, (now.t - then) * last)]
            now.arrival[name][nodes] = then + (now.t - then) * _crossing(self.levels[name], *ends)


def _crossing(level: float, start: Array, end: Array, first_slope: Array, last_slope: Array) -> Array:
    """Where in [0, 1] the cubic through these values and slopes reaches the level. Slopes that would bend it back
    are cut."""
    rise = end - start
    a, b = (np.nan_to_num(slope / rise).clip(0, 3) for slope in (first_slope, last_slope))
    share, wanted = np.full(len(start), 0.5), (level - start) / rise
    for halving in range(2, 42):
        value = share * (a + share * (3 - 2 * a - b + share * (a + b - 2)))
        share += np.where(value < wanted, 1, -1) * 0.5**halving
    return share
