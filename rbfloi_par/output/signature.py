"""Whether a resumed run has the same equation. Functions cannot be compared, but their values can.

A checkpoint's signature holds fingerprints of those values: at its own state, and at times all over the stored span,
for fields that run through the whole range that they have had. It also holds the times at which the functions' own
tests on t change their outcome, since a short pulse could pass between any samples.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.stand_ins import StandIns
from ..forms.system import System
from ..forms.term import Term
from ..forms.time_dependence import Trace, traced
from ..motion.movie import Movie
from ..parallel.partition import bounding_box
from ..parallel.world import MPI, count, reduce, smallest
from ..timestepping.run import Run
from .stored_nodes import ALIKE, SameNodes, fingerprint

EVEN_SAMPLES = 48  # over the span
MOST_STEPS = 128  # whose middles are sampled too, since short steps mark where a function changes quickly
SCAN = (2000, 100_000)  # the fewest and the most times at which the tests on t are made again
MOST_SWITCHES = 500


class Signer:
    """Follows a run, and gives the signature of its equation so far. That is known to jump at the `own_stops`, and the
    user has asked for further `stops`."""

    def __init__(self, own_stops: list[float], stops: list[float], movie: Movie | None) -> None:
        self.own_stops = sorted(own_stops)
        self.stops = stops
        self.movie = movie

    def start(self, run: Run) -> None:
        rows = len(run.system.view(run.now.t, run.now.state)[1])
        self.seen = run.now.memory.setdefault("seen", {"times": [], "every": 1, "ends": [[-math.inf] * rows] * 2})
        self.ends = np.array(self.seen["ends"])  # on this rank: minus each row's least value, and its largest
        self._note_fields(run)

    def _note_fields(self, run: Run) -> None:
        fields = run.system.view(run.now.t, run.now.state)[1]
        self.ends = np.fmax(self.ends, [-fields.min(axis=1, initial=np.inf), fields.max(axis=1, initial=-np.inf)])

    def note_step(self, run: Run) -> None:
        self._note_fields(run)
        seen = self.seen
        if run.now.step % seen["every"] == 0:
            seen["times"].append(run.now.t - run.taken / 2)
        if len(seen["times"]) > MOST_STEPS:
            seen |= {"times": seen["times"][1::2], "every": 2 * seen["every"]}

    def signature(self, run: Run) -> dict[str, Any]:
        system = run.system
        start, t = run.now.t_start, run.now.t
        domain = system.view(t, run.now.state)[0].domain
        self.seen["ends"] = reduce(run.comm, self.ends, MPI.MAX).tolist()
        pulse = min((term.shortest_pulse for term in system.terms), default=math.inf)
        signature: dict[str, Any] = {
            "span": [start, t],
            "scan": int(np.clip((t - start) / pulse, *SCAN)),
            "ends": self.seen["ends"],
            "extent": StandIns.extent_of(run.comm, domain.points).tolist(),
            "lengths": [system.ops.surface.spacing, system.ops.surface.length_scale],
            "stops": self._own_stops(start, t),
            "movie": self._movie_frames(t),
            "held": fingerprint(run.comm, domain.ids, 1.0 * system.layout.table(system.is_held)),
            "terms": {},
        }
        sampler = _Sampler(system, run.now.state, signature)
        stops = np.unique([start, *(stop for stop in self.stops if start < stop < t), t])
        between = ((stops[1:] + stops[:-1]) / 2)[:: 1 + len(stops) // (2 * MOST_SWITCHES)]
        times = {*_middles(start, t, EVEN_SAMPLES).tolist(), *between.tolist(), *self.seen["times"]}

        def printed(values: Array | None) -> Any:
            return values if values is None else fingerprint(run.comm, domain.ids, values)

        for term, at_the_end in sampler.at_the_end():
            switches = sampler.switches(term)
            own_times = sorted(times.union(switches))
            course: list[tuple[list[float], Any]] = []  # times that share a fingerprint
            for time, (values, is_new) in zip(own_times, sampler.course(term, own_times), strict=True):
                course += [([], printed(values))] if is_new else []
                course[-1][0].append(time)
            signature["terms"][term.what] = {
                "end": list(map(printed, at_the_end)),
                "switches": switches,
                "course": course,
            }
        return signature

    def _own_stops(self, start: float, end: float) -> list[float]:
        return [stop for stop in self.own_stops if start < stop < end]

    def _movie_frames(self, t: float) -> list[list[float]]:
        """The time and the bounding box of each frame that the run has reached, and of the next."""
        if self.movie is None:
            return []
        frames = zip(
            self.movie.times,
            self.movie.surfaces[: 1 + int(np.searchsorted(self.movie.times, t - self.movie.instant))],
            strict=False,
        )
        return [[time, *np.ravel(bounding_box(scan.comm, scan.points)).tolist()] for time, scan in frames]

    def require_same(self, signature: dict[str, Any], system: System, state: Array, nodes: SameNodes) -> None:
        """Raise unless this system, at the stored `state`, has the stored signature."""
        sampler = _Sampler(system, state, signature)
        present = list(sampler.at_the_end())
        if {term.what for term, _ in present} != set(signature["terms"]):
            raise changed("a term was added or removed")
        for term, at_the_end in present:
            stored = signature["terms"][term.what]
            for then, values in zip(stored["end"], at_the_end, strict=True):
                _compare(system, term, nodes, then, values, "")
            times = [time for same, _ in stored["course"] for time in same]
            prints = [(then, time == same[0]) for same, then in stored["course"] for time in same]
            for time, (then, was_new), (values, is_new) in zip(times, prints, sampler.course(term, times), strict=True):
                if was_new or is_new:
                    _compare(system, term, nodes, then, values, f" at t = {time:g}")
            if others := set(stored["switches"]) ^ set(sampler.switches(term)):
                raise changed(f"the {term.what} switches at other times, near t = {min(others):g}")
        if self._own_stops(*signature["span"]) != signature["stops"]:
            raise changed("its pulses come at other times")
        if nodes.differing_rows(signature["held"], 1.0 * system.layout.table(system.is_held)):
            raise changed("other nodes are held")
        then, now = (
            np.reshape(signature["movie"], (-1, 7)),
            np.reshape(self._movie_frames(signature["span"][1]), (-1, 7)),
        )
        within = signature["lengths"][0] * (ALIKE if nodes.tolerance == ALIKE else 1.0)
        if then.shape != now.shape or (then[:, 0] != now[:, 0]).any() or (abs(then - now) > within).any():
            raise changed("the movie has other frames, or other times")


def changed(how: str) -> InputError:
    return InputError(f"cannot resume: the model changed: {how}")


def differs(system: System, term: Term, row: int, when: str = "") -> InputError:
    """The error for a term that gives other values in this row."""
    name = _row_names(system, term, row + 1)[row]
    if term.marks and name:
        return changed(f"in the {term.what}, {name!r} differs{when}")
    return changed(f"the {term.what}{f' of {name!r}' * bool(name)} differs{when}")


def _row_names(system: System, term: Term, rows: int) -> list[str]:
    return [*(term.marks or term.returns or system.layout.names), *[""] * rows][:rows]


def _compare(system: System, term: Term, nodes: SameNodes, stored: Any, values: Array | None, when: str) -> None:
    if stored is None or values is None:
        # Fields that differ a little may lie on the other side of what a function bears.
        if (stored is None) != (values is None) and nodes.tolerance == ALIKE:
            raise changed(f"the {term.what} differs{when}")
    elif rows := nodes.differing_rows(stored, values, _row_names(system, term, len(values))):
        raise differs(system, term, rows[0], when)


def _middles(start: float, end: float, parts: int) -> Array:
    return np.asarray(start + (end - start) * (np.arange(parts) + 0.5) / parts)


class _Sampler:
    """Evaluates a system's terms as a `signature` asks. Where a function fails, its values are None."""

    def __init__(self, system: System, state: Array, signature: dict[str, Any]) -> None:
        self.system = system
        self.comm = system.comm
        self.start, self.end = signature["span"]
        self.scan = signature["scan"]
        place, self.fields = system.view(self.end, state)
        extent = np.array(signature["extent"])
        # Against a reaction, a derivative may matter at the spacing alone, or only across the whole surface.
        self.fine, self.coarse = (StandIns(extent, length) for length in signature["lengths"])
        self.middle = StandIns(extent, math.prod(signature["lengths"]) ** 0.5)
        self.ramps = self.middle.ramps(place.domain.points, len(self.fields))
        minus_low, high = np.array(signature["ends"])[:, :, None]
        self.ranges = (self.ramps * high - (1 - self.ramps) * minus_low).clip(-minus_low, high)

    def _values(self, term: Term, t: Any, fields: Array, stand_ins: StandIns) -> Array | None:
        with contextlib.suppress(Exception):  # as a table does beyond its end
            return term.sample(t, fields.copy(), stand_ins)
        return None

    def at_the_end(self) -> Iterator[tuple[Term, list[Array | None]]]:
        """The terms that hold a function of the user's, with their values for the finest and the coarsest stand-ins.

        At an equilibrium all equations look alike, so the fields are changed a little, if a function bears that.
        """
        t = self.end - 1e-9 * (self.end - self.start)  # what switches at the very end belongs to the future
        beside = self.fields * (1 + 1e-2 * (self.ramps - 0.5))
        for term in self.system.sources:
            for fields in (beside, self.fields):
                found = [self._values(term, t, fields, stand_ins) for stand_ins in (self.fine, self.coarse)]
                if found[0] is not None:
                    break
            if found[0] is None or len(found[0]):
                yield term, found

    def _traced(self, term: Term, t: float) -> Trace:
        return traced(t, lambda time: term.sample(time, self.ranges.copy(), self.middle))

    def course(self, term: Term, times: list[float]) -> Iterator[tuple[Array | None, bool]]:
        """The values at each time, and whether they had to be computed anew."""
        trace = values = None
        changes = 0  # in a row. A function that keeps changing is traced ever more seldom
        for t in times:
            is_new = trace is None or count(self.comm, not trace.is_same_at(t)) > 0
            changes = changes + 1 if is_new else 0
            if is_new:
                trace = self._traced(term, t) if changes.bit_count() == 1 else None
                values = self._values(term, t, self.ranges, self.middle)
            yield values, is_new

    def switches(self, term: Term) -> list[float]:
        """The first times of the scan at which a test on t has a new outcome."""
        times = _middles(self.start, self.end, self.scan).tolist()
        found: list[float] = []
        first = 0
        while len(found) < MOST_SWITCHES:
            decisions = self._traced(term, times[first]).decisions()
            later = range(first + 1, self.scan) if decisions.readings else ()
            first = int(smallest(self.comm, next((k for k in later if not decisions.is_same_at(times[k])), self.scan)))
            if first == self.scan:
                break
            found.append(times[first])
        return found
