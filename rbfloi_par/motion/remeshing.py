"""Remeshing, as an event. Stencils are kept while the nodes move, until those have become too uneven."""

from dataclasses import fields as attributes
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import Collapse
from .._types import Array
from ..forms.rates import Part, Rates
from ..forms.term import Request
from ..geometry.frames import lengths
from ..operators import Operators
from ..operators.moved import Moved
from ..parallel.world import count, exact_sum, largest, quietly, reduce, say, smallest
from ..surface import Surface
from ..surface.surface import on_same_nodes
from ..terms.conditions import Placed
from ..terms.equation import Equation, checked
from ..timestepping.run import Event, NodeChange, Run
from .coefficients import SurfaceData
from .collapse import CollapseCheck
from .movie import Movie
from .paths import Paths
from .system import MovingSystem
from .transfer import Transfer
from .velocity import velocity_part

LONGEST_MOVE = 0.35  # spacings in a step, relative to the whole: no sheet then passes through another unseen
MOST_STRETCH = 1.6  # of a node's neighbourhood, one way against the other
MOST_GROWTH = 2.0  # of a node's area against the mean, either way; and of the whole area
LEAST_AREA = 0.25  # of the whole, below which the tolerance would no longer fit the surface's size
RUINED = 30.0  # the spread of the areas of nodes that cannot be resampled
PATHS = "paths"


class Remeshing(Event):
    """`ops` are those of the surface at rest for the present stencils. `marks` are further local arrays that follow the
    nodes, and `notes` what else a resumed run must know."""

    def __init__(self, problem: Equation, request: Request, fields: Array) -> None:
        self.data = SurfaceData(problem.ops.surface.data)
        self.problem = problem.on(problem.ops)
        self.problem.parts = [self.data.reading(part) if isinstance(part, Part) else part for part in problem.parts]
        self.request = request
        self.ops = problem.ops
        self.comm = problem.ops.surface.comm
        self.movie = problem.motion if isinstance(problem.motion, Movie) else None
        self.marks = _marks_of(problem.conditions)
        self.notes: dict[str, Any] = {"resamplings": 0, "segments": 0}
        t = request.span[0]
        if self.movie:
            self.movie.require_near(self.ops.surface, t)
            self._follow_movie(t)
        self._discretise()
        checked(self.system, t, self.system.state_of(fields), 0.0)
        moved, fields = self.system.view(t, self.system.state_of(fields))
        functions = [term for term in self.system.sources if isinstance(term, Rates)]
        self.is_tied = any(term.holds_local_arrays(t, fields, self._reorder_data) for term in functions)
        self.data.present = {}
        self.collapse = CollapseCheck.of(moved)
        self.density = self.ops.surface.size / self.collapse.first[0]

    def _reorder_data(self, order: Array) -> None:
        arrays = {name: np.asarray(values) for name, values in self.data.given.items()}
        self.data.present = {name: values[order] for name, values in arrays.items() if values.shape[:1] == order.shape}

    def _discretise(self) -> MovingSystem:
        if self.movie:
            motion: Any = Paths(self.notes["start"], self.notes["end"], self.marks[PATHS])
        else:
            motion = self.data.reading(velocity_part(self.problem.motion, self.request.names))
        placed = _conditions_of(self.problem.conditions, self.marks, self.ops.surface)
        self.system = MovingSystem(self.problem, self.ops, self.request, placed, motion)
        return self.system

    def _follow_movie(self, t: float) -> None:
        assert self.movie is not None
        paths = self.movie.paths(self.ops.surface, t)
        self.marks[PATHS] = paths.coefficients
        self.notes |= {"start": paths.start, "end": paths.end}

    def longest_step(self, run: Run, dt: float) -> float:
        moved, fields = self.system.view(run.now.t, run.now.state)
        velocity = self.system.term.velocity(run.now.t, fields).T
        relative = lengths(velocity - reduce(self.comm, velocity.sum(axis=0)) / moved.surface.size)
        return LONGEST_MOVE * moved.surface.spacing / (largest(self.comm, relative) or 1e-300)

    def after_step(self, run: Run) -> None:
        """A run also ends on a surface at rest, with operators of its own."""
        t = run.now.t
        moved = self.system.view(t, run.now.state)[0]
        if not self.movie:
            self.collapse.check(t, moved)
        if run.is_over or self._is_at_frame(t) or self._is_worn(moved):
            self._remesh(run)

    def _is_at_frame(self, t: float) -> bool:
        return self.movie is not None and t > self.notes["end"] - self.movie.instant

    def _is_worn(self, ops: Moved) -> bool:
        mean = reduce(self.comm, ops.weights.sum()) / reduce(self.comm, self.ops.weights.sum())
        # A rough node is served by linear elements, which bear more.
        wear = np.maximum(
            np.log(ops.stretch) / np.log(MOST_STRETCH), abs(np.log(ops.growth / mean)) / np.log(MOST_GROWTH)
        )
        return count(self.comm, ~(wear < 1 + ops.atlas.rough)) > 0 or not LEAST_AREA < mean < MOST_GROWTH

    def _remesh(self, run: Run) -> None:
        """The present state goes to the new nodes, and so do earlier ones where they still serve."""
        now = run.now
        t = run.now.t
        moved, fields = self.system.view(t, now.state)
        at_frame = self._is_at_frame(t)
        old_ops = self.ops
        old = on_same_nodes(old_ops.surface, moved.surface.points, moved.surface.normals)
        new, anchors = self._next_surface(t, old, moved, at_frame, run.is_over)
        transfer = Transfer(old, moved.degrees, new, anchors)
        self.collapse.seen = None
        if anchors is not None:
            new = transfer.snap(moved.degrees)
        new.data = {name: transfer.data(name, np.asarray(values)) for name, values in old.data.items()}
        self.marks = {
            name: transfer.nearest(values) if values.dtype == bool else transfer.smooth(values)
            for name, values in self.marks.items()
        }
        self._rest_on(new)
        states = [self.system.layout.table(state) for state in [now.state, *([] if at_frame else now.past_states)]]
        densities = [np.where(self.system.term.is_held[:-3], fields, state[:-3] / moved.growth) for state in states]
        carried = transfer.densities(np.vstack(densities), moved.weights, old_ops.surface.mesh.components, self.ops)
        shifts = [transfer.smooth((state[-3:] - states[0][-3:]).T).T for state in states]
        if self.movie and at_frame and t < self.movie.times[-1] - self.movie.instant:
            self._follow_movie(t)
        self.notes["segments"] += 1
        self.notes["resamplings"] += new is not old
        now.state, *now.past_states = map(self._discretise().state_of, np.split(carried, len(states)), shifts)
        now.past_times = now.past_times[: len(now.past_states)]
        run.tolerance.peaks[:, -3:] = 0
        run.replace(
            self.system, NodeChange(moved.surface.points, lambda values: transfer.data("", values), transfer.nearest)
        )

    def _rest_on(self, surface: Surface) -> None:
        self.data.present = {} if self.is_tied else surface.data
        with quietly():
            self.ops = Operators(surface, **self.ops.settings, rough=True)
            _ = self.ops.weights

    def _next_surface(
        self, t: float, old: Surface, moved: Moved, at_frame: bool, is_last: bool
    ) -> tuple[Surface, Array | None]:
        if self.is_tied:
            areas = old.mesh.cotangent[1] / self.problem.ops.surface.mesh.cotangent[1]
            if largest(self.comm, areas) > RUINED * smallest(self.comm, areas):
                raise Collapse(
                    f"at t = {t:.6g} the surface needs new nodes, but the equation holds an array that belongs to the "
                    "old ones: compute it from x, keep it in surface.data, or make it a field"
                )
        if self.is_tied or (is_last and not at_frame):
            return old, None
        size = max(self.problem.ops.surface.size, round(self.density * exact_sum(self.comm, moved.weights)))
        source = self.movie.at(t) if self.movie and at_frame else old
        with quietly():
            new = source.resample(size, noise=0)
        assert new.source is not None
        anchors = new.source[1].anchors if source is old else None
        new.source = None
        if new.mesh.components[1] != old.mesh.components[1] and not self.movie:
            raise Collapse(f"the surface pinches off or meets itself at t = {t:.6g}")
        say(self.comm, f"t = {t:.6g}: resampled to {new.size} nodes")
        return new, anchors

    def resume(self, reference: Surface, marks: dict[str, Array], notes: dict[str, Any]) -> None:
        self.marks = marks
        self.notes = notes
        if reference is not self.ops.surface:
            self._rest_on(reference)
        self._discretise()


def _marks_of(placed: list[Placed]) -> dict[str, Array]:
    """Each condition's nodes, and its values that are local arrays."""
    marks = {f"{number} nodes": p.nodes for number, p in enumerate(placed)}
    for number, p in enumerate(placed):
        arrays = {name: getattr(p.condition, name, 0) for name in ("value", "rate")}
        marks |= {f"{number} {name}": np.asarray(a, float) for name, a in arrays.items() if np.ndim(a)}
    return marks


def _conditions_of(placed: list[Placed], marks: dict[str, Array], surface: Surface) -> list[Placed]:
    """A new boundary node whose nearest old one lay inside takes the condition of the boundary nodes beside it."""
    nodes = surface.mesh.nodes
    found = []
    taken = {p.name: np.zeros(len(surface.ids), bool) for p in placed}
    for number, p in enumerate(placed):
        taken[p.name] |= marks[f"{number} nodes"]
    for number, p in enumerate(placed):
        arrays = {a.name: marks[key] for a in attributes(p.condition) if (key := f"{number} {a.name}") in marks}
        mask = marks[f"{number} nodes"] & (getattr(p.condition, "interior", False) or surface.boundary)
        beside = nodes.with_ghosts(mask)[nodes.near[:, 1:7]].sum(axis=1) > 1
        marks[f"{number} nodes"] = mask = mask | (beside & surface.boundary & ~taken[p.name])
        taken[p.name] |= mask
        found.append(Placed(p.name, replace(p.condition, **arrays), mask))
    return found
