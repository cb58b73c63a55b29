"""A warning that a field has grown too sharp for the nodes.

Sharpness is |L²u| / ρ² over the field's range, where ρ is the eigenvalue of the shortest waves. It is near 0.3 at a
jump, and falls as the fourth power of the spacing once a front is resolved.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._errors import StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian
from ..operators.conduction import Derivative
from ..operators.operators import Operators, stored_laplacian
from ..parallel.world import extremes, largest, say
from .run import Event, NodeChange, Run

# Bistable fronts are less than 1% off below these, and 10% off only above them: among RBF-LOI rows of degree 4 and
# up, and among all others.
HIGH_LIMIT, LOW_LIMIT = 0.05, 0.015
EVERY = 32  # steps; a look costs two products for each field
SMOOTHED = 10.0  # times in which diffusion damps the shortest waves: whatever outlasts them is kept sharp by something
FAINT = 1e-2  # of a field's largest range so far


@dataclass
class _Sharp:
    """A field's sharpest node: by how much it is over its limit, and that in the field's own units."""

    excess: float
    size: float
    is_here: Array


class SharpnessCheck(Event):
    """Of the fields on the surface."""

    def start(self, run: Run) -> None:
        self.since: dict[int, float] = {}  # by row: from when it has been sharp at every look
        self.limits: Array | None = None
        spatial = [term.rows or len(run.system.layout.rows) for term in run.system.terms if term.is_spatial]
        on_surface = sum(isinstance(field.place, Operators) for field in run.system.layout.rows)
        self.rows = min(max(spatial, default=on_surface), on_surface)  # no derivative is taken of any after these
        self.first = run.system.view(run.now.t, run.now.state)[1][: self.rows].copy()
        self.began = self.looked_at = run.now.t
        self.last_look = run.now.step
        self.is_first_look = True

    def restart(self, run: Run) -> None:
        self.ignored: dict[int, Array] = {}  # by row: the nodes at which it may be sharp
        self.unwatched: set[int] = set()  # rows of which no derivative is taken

    def new_nodes(self, run: Run, change: NodeChange) -> None:
        self.limits = None
        self.first = np.array([change.carry(values) for values in self.first])

    def _prepare(self, run: Run) -> Array:
        """Rows at a boundary take a flux for a kink, and beside held nodes there is one."""
        ops = run.system.layout.ops
        mesh = ops.surface.mesh
        self.laplacian = Derivative(ops, stored_laplacian(ops), is_seldom_used=True)
        self.radius = np.maximum(8 / mesh.nodes.spacing**2, 1.3 * abs(self.laplacian.diagonal_entries()))
        is_low = mesh.within(~ops.ladder.is_spline | (ops.degrees < 4), 1)
        self.is_edge = mesh.boundary | run.system.layout.table(run.system.is_held)[
            : self.rows, : mesh.layout.count
        ].any(axis=0)
        return np.where(mesh.within(self.is_edge, 1), np.inf, np.where(is_low, LOW_LIMIT, HIGH_LIMIT))

    def after_step(self, run: Run) -> None:
        now = run.now
        steps = now.step - self.last_look
        is_early = steps >= EVERY // 4 and (self.is_first_look or now.t - self.looked_at > run.duration / 4)
        if (steps >= EVERY or is_early or run.is_over) and not now.memory.get("too sharp"):
            self._look(run)
            self.last_look = now.step
            self.looked_at = now.t
            self.is_first_look = False

    def _look(self, run: Run) -> None:
        now = run.now
        if not any(term.is_spatial or term.follows_paths for term in run.system.terms):
            return
        fields = run.system.view(now.t, now.state)[1]
        jacobian = None
        for row, values in enumerate(fields[: self.rows]):
            if row in self.unwatched or self._sharpest(run, row, values).excess <= 1:
                self.since.pop(row, None)
                continue
            try:
                jacobian = jacobian or run.system.jacobian(now.t, now.state)
            except StepFailure:
                return
            if self._judge(run, row, values, jacobian):
                return

    def _sharpest(self, run: Run, row: int, values: Array) -> _Sharp:
        if self.limits is None:
            self.limits = self._prepare(run)
        values = values[: len(self.limits)]
        low, high = extremes(run.comm, values)
        if run.system.layout.rows[row].shape:  # a vector's components jump at a crease
            self.ignored[row] = self.ignored.get(row, False) | (self.limits < HIGH_LIMIT)
        present = run.tolerance.present.copy()  # a component, or a pressure, may be nothing but noise
        run.system.relate_scales(present)
        scale = max(high - low, present[1, row], FAINT * run.tolerance.peaks[1, row], 1e-9 * max(high, -low), 1e-300)
        once = np.where(self.is_edge, 0, self.laplacian(values - (low + high) / 2)) / self.radius
        sizes = np.where(self.ignored.get(row, False), 0, abs(self.laplacian(once)) / (self.radius * self.limits))
        size = largest(run.comm, sizes)
        return _Sharp(size / scale, size, sizes == size)

    def _judge(self, run: Run, row: int, values: Array, jacobian: Jacobian) -> bool:
        """Warns, unless the field is rightly sharp, or has not yet had the time to smooth out."""
        system = run.system
        now = run.now
        couplings = [c for c in jacobian.couplings if c.column == row]
        is_carried = any(term.oscillates for term in system.terms) or any(w.driver == row for w in system.waves.links)
        if not couplings and not is_carried:
            self.unwatched.add(row)
            return False
        nodes = system.ops.surface.mesh.nodes
        own = slice(nodes.layout.count)  # the row has entries for an interior too, if there is one
        at_jump = np.zeros(nodes.layout.count, bool)
        for coupling in couplings:  # where a fixed coefficient jumps, a kink is the solution
            if np.ndim(coupling.strength) and not jacobian.is_quasilinear:
                nearby = abs(nodes.around(coupling.strength[own]))
                at_jump |= nearby.max(axis=1) > 2 * nearby.min(axis=1)
        self.ignored[row] = system.ops.surface.mesh.within(at_jump, 2)
        sharp = self._sharpest(run, row, values)
        if sharp.excess <= 1:
            self.since.pop(row, None)
            return False
        was_sharp = self._sharpest(run, row, self.first[row])
        has_lasted = row in self.since or run.is_over
        since = self.since.setdefault(row, self.began if was_sharp.excess > 1 and self.is_first_look else now.t)
        strengths = [(c.power, abs(c.strength + 0 * values)[own]) for c in couplings if c.row == row]
        rates = sum((strength * self.radius**power for power, strength in strengths), 0 * self.radius)
        rate = largest(run.comm, rates[sharp.is_here])
        if rate * run.duration > 3 * SMOOTHED:
            is_fault = rate * (now.t - since) > SMOOTHED
        else:
            is_fault = has_lasted and (is_carried or sharp.size > 1.5 * was_sharp.size)
        if is_fault:
            self._warn(run, row, sharp)
        return bool(is_fault)

    def _warn(self, run: Run, row: int, sharp: _Sharp) -> None:
        surface = run.system.view(run.now.t, run.now.state)[0].surface
        found = np.c_[surface.points, surface.mesh.nodes.spacing][sharp.is_here].tolist()
        *point, spacing = min(place for places in run.comm.allgather(found) for place in places)
        wanted = spacing * 0.7 / math.sqrt(sharp.excess)  # sharpness levels off near a jump, hence the low power
        say(
            run.comm,
            f"warning: at t = {run.now.t:.4g}, {run.system.layout.names[row]!r} is too sharp for the nodes near "
            f"({', '.join(f'{part:.3g}' for part in point)}), so fronts may move at the wrong speed. The spacing there "
            f"is {spacing:.2g}; about {wanted:.2g} would do",
        )
        run.now.memory["too sharp"] = True
