"""A run on a moving surface, in legs. In each the stencils are kept; between two the nodes are renewed."""

from dataclasses import fields as attributes
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..equations.conditions import Placed
from ..equations.equation import Equation, for_waves
from ..equations.functions import holds_local_arrays
from ..equations.problem import Discretisation
from ..equations.splitting import check_well_posed
from ..operators import Operators
from ..operators.atlas import Atlas
from ..operators.moved import Moved
from ..parallel.world import count, exact_sum, largest, quietly, reduce, release_dropped, say, smallest
from ..surface import Surface
from ..surface.surface import on_same_nodes
from .hazards import Collapse, Hazards
from .movie import Movie
from .paths import Paths
from .term import Moving, Placeholders
from .transfer import Transfer
from .velocity import Velocity

MOST_STRETCH = 1.6  # of a node's neighbourhood, one way against the other
MOST_GROWTH = 2.0  # of a node's area against the mean, either way; and of the whole area
LEAST_AREA = 0.25  # of the whole, below which the tolerance would no longer fit the surface's size
RUINED = 30.0  # the spread of the areas of nodes that cannot be resampled
LEAST_DISPLACEMENT = 1e-2  # of the root of the area: errors in a smaller displacement count against this
PATHS = "paths"


class Journey:
    """`marks` are further local arrays that follow the nodes, and `notes` what else a resumed run must know."""

    def __init__(self, problem: Equation, names: list[str], t: float, fields: Array) -> None:
        self.problem, self.names, self.comm, self.ops = problem, names, problem.ops.surface.comm, problem.ops
        self.movie = problem.motion if isinstance(problem.motion, Movie) else None
        self.marks, surface = _marks_of(problem.conditions), problem.ops.surface
        self.notes: dict[str, Any] = {"resamplings": 0, "legs": 0}
        functions = [part.function for part in problem.parts if hasattr(part, "function")]
        if self.movie:
            self.movie.require_near(surface, t)
            self._follow_movie(t)
        else:
            self.velocity = Velocity(self.comm, problem.motion, names)
            functions.append(self.velocity.call)
        self.begin_leg()
        for rates in self.term.rates:
            rates.warn_unless_pointwise(t, fields)
            if count(self.comm, ~np.isfinite(rates.rate(t, fields))):
                raise InputError(f"the rates are not finite (NaN or infinity) at t = {t:g}")
            if check_well_posed(self.comm, rates.jacobian(t, fields), names, fields.shape):
                self.ops = for_waves(self.ops)
                self.begin_leg()
        shaken = fields + 0.1 * surface.random(2, 0, 1)
        self.is_tied = count(self.comm, any(holds_local_arrays(f, t, surface.points, shaken) for f in functions)) > 0
        self.hazards = Hazards.of(self.term.ops)
        self.density = surface.size / self.hazards.first[0]

    def begin_leg(self) -> None:
        motion = Paths(self.notes["start"], self.notes["end"], self.marks[PATHS]) if self.movie else self.velocity
        placed = _conditions_of(self.problem.conditions, self.marks, self.ops.surface)
        self.term = Moving(Atlas(self.ops), self.problem.parts, self.names, placed, motion)
        held = Placeholders(self.term.pinned) if self.term.held else None
        self.least_displacement = LEAST_DISPLACEMENT * self.ops.surface.spacing * self.ops.surface.size**0.5
        self.discrete = Discretisation(self.ops, [self.term], held, moves=True)

    def _follow_movie(self, t: float) -> None:
        assert self.movie is not None
        paths = self.movie.paths(self.ops.surface, t)
        self.marks[PATHS], self.notes["start"], self.notes["end"] = paths.coefficients, paths.start, paths.end

    def state_of(self, fields: Array) -> Array:
        """At the start of a leg."""
        return np.where(self.term.pinned, 0, np.vstack([fields, np.zeros((3, fields.shape[1]))]))

    def view(self, t: float, state: Array) -> tuple[Moved, Array]:
        """The operators and the fields as they now are."""
        fields = self.term.fields(t, state)
        return self.term.ops, fields

    def _is_at_frame(self, t: float) -> bool:
        return self.movie is not None and t > self.notes["end"] - self.movie.instant

    def _is_worn(self, ops: Moved) -> bool:
        mean = reduce(self.comm, ops.weights.sum()) / reduce(self.comm, self.ops.weights.sum())
        # A rough node is served by linear elements, which bear more.
        wear = np.maximum(
            np.log(ops.stretch) / np.log(MOST_STRETCH), abs(np.log(ops.growth / mean)) / np.log(MOST_GROWTH)
        )
        return count(self.comm, ~(wear < 1 + ops.atlas.rough)) > 0 or not LEAST_AREA < mean < MOST_GROWTH

    def check(self, t: float, state: Array) -> bool:
        """After a step. Returns whether the leg is over, or raises `Collapse`."""
        ops = self.view(t, state)[0]
        if not self.movie:
            self.hazards.check(t, ops)
        return self._is_at_frame(t) or self._is_worn(ops)

    def renew(self, t: float, states: list[Array], is_last: bool) -> tuple[list[Array], Transfer]:
        """Begin the next leg. Returns the present state and, where they still serve, earlier ones, on its nodes."""
        (moved, fields), at_frame, old_ops = self.view(t, states[0]), self._is_at_frame(t), self.ops
        old = on_same_nodes(old_ops.surface, moved.surface.points, moved.surface.normals)
        new, anchors = self._next_surface(t, old, moved, at_frame, is_last)
        transfer, self.hazards.seen = Transfer(old, moved.degrees, new, anchors), None
        if anchors is not None:
            new = transfer.snap(moved.degrees)
        new.data = {name: transfer.data(name, np.asarray(values)) for name, values in old.data.items()}
        self.marks = {
            name: transfer.nearest(values) if values.dtype == bool else transfer.smooth(values)
            for name, values in self.marks.items()
        }
        with quietly():
            self.ops = Operators(new, **old_ops.settings)
            _ = self.ops.weights
        states = states[: 1 if at_frame else None]
        densities = [np.where(self.term.pinned[:-3], fields, state[:-3] / moved.growth) for state in states]
        carried = transfer.densities(np.vstack(densities), moved.weights, old_ops.surface.mesh.components, self.ops)
        shifts = [transfer.smooth((state[-3:] - states[0][-3:]).T).T for state in states]
        if self.movie and at_frame and t < self.movie.times[-1] - self.movie.instant:
            self._follow_movie(t)
        self.notes["legs"] += 1
        self.notes["resamplings"] += new is not old
        self.begin_leg()
        release_dropped(self.comm)
        parts = zip(np.split(carried, len(states)), shifts, strict=True)
        return [np.where(self.term.pinned, 0, np.vstack(pair)) for pair in parts], transfer

    def _next_surface(
        self, t: float, old: Surface, moved: Moved, at_frame: bool, is_last: bool
    ) -> tuple[Surface, Array | None]:
        if self.is_tied:
            areas = old.mesh.cotangent[1] / self.problem.ops.surface.mesh.cotangent[1]
            if largest(self.comm, areas) > RUINED * smallest(self.comm, areas):
                raise Collapse(
                    f"at t = {t:.6g} the surface needs new nodes, but the equation holds an array that belongs to the "
                    "old ones: compute it from x, or make it a field"
                )
        if self.is_tied or (is_last and not at_frame):
            return old, None
        size = max(self.problem.ops.surface.size, round(self.density * exact_sum(self.comm, moved.weights)))
        source = self.movie.at(t) if self.movie and at_frame else old
        with quietly():
            new = source.resample(size, noise=0)
        assert new.source is not None
        anchors, new.source = new.source[1].anchors if source is old else None, None
        if new.mesh.components[1] != old.mesh.components[1] and not self.movie:
            raise Collapse(f"the surface pinches off or meets itself at t = {t:.6g}")
        say(self.comm, f"t = {t:.6g}: resampled to {new.size} nodes")
        return new, anchors

    def resume(self, reference: Surface, marks: dict[str, Array], notes: dict[str, Any]) -> None:
        self.marks, self.notes = marks, notes
        if reference is not self.ops.surface:
            with quietly():
                self.ops = Operators(reference, **self.ops.settings)
                _ = self.ops.weights
        self.begin_leg()


def _marks_of(placed: list[Placed]) -> dict[str, Array]:
    """Each condition's nodes, and its values that are local arrays."""
    marks = {f"{number} nodes": p.nodes for number, p in enumerate(placed)}
    for number, p in enumerate(placed):
        arrays = {name: getattr(p.condition, name, 0) for name in ("value", "rate")}
        marks |= {f"{number} {name}": np.asarray(a, float) for name, a in arrays.items() if np.ndim(a)}
    return marks


def _conditions_of(placed: list[Placed], marks: dict[str, Array], surface: Surface) -> list[Placed]:
    """A new boundary node whose nearest old one lay inside takes the condition of the boundary nodes beside it."""
    nodes, found, taken = surface.mesh.nodes, [], {p.name: np.zeros(len(surface.ids), bool) for p in placed}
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
