"""The `Movie` class."""

import os
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._errors import InputError, finite
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.exchange import Layout
from ..parallel.locate import nearest_nodes
from ..parallel.partition import median
from ..parallel.pickling import Picklable
from ..parallel.world import count, largest, reduce, say
from ..surface import Surface
from ..surface.interpolation import Interpolation
from ..surface.normals import refined_normals
from ..surface.surface import on_same_nodes
from .frames import in_one_placement, read_images, read_scans
from .paths import Matcher, Paths
from .rigid import Pose, Trajectory, composed, registered

REACH = 2  # frames on each side of an interval that shape the paths in it
DEGREE_WITH_TURNS = 7  # of the paths in time
TRACK = re.compile(r"(?i)(track|particle|point|vertex|node)[_ ]?(id)?|id")  # names of the numbers of tracked points


class Movie(Picklable):
    """Scans of one surface at rising `times`, each with points of its own. It serves as an equation's `motion`.

    The material drifts and turns with the whole body, and otherwise moves along the normal, through a smooth fit of
    each scan; `n`, `spacing` and `noise` go to `Surface.resample`. It moves with the points instead if they are
    `tracked`: by data such as `track_id`, or row by row. By default they are taken to be if neighbours stay neighbours.
    """

    def __init__(
        self,
        surfaces: Iterable[Surface],
        times: Iterable[float],
        *,
        tracked: bool | None = None,
        n: int | None = None,
        spacing: float | None = None,
        noise: float | None = None,
    ) -> None:
        self.surfaces = list(surfaces)
        self.times = [finite("each of the times", t) for t in times]
        if len(self.surfaces) < 2 or not all(isinstance(surface, Surface) for surface in self.surfaces):
            raise InputError("a Movie needs two or more Surfaces; Movie.read takes files")
        if len(self.times) != len(self.surfaces) or min(np.diff(self.times)) <= 0:
            raise InputError(f"a Movie of {len(self.surfaces)} frames needs as many rising times, not {self.times}")
        self.surfaces = in_one_placement(self.surfaces)
        self.comm = self.surfaces[0].comm
        self._sampling = {"n": n, "spacing": spacing, "noise": noise}
        self._fits: dict[int, Surface] = {}
        self._poses: dict[int, Pose] = {}
        named = [
            name
            for name in self.surfaces[0].data
            if TRACK.fullmatch(name)
            and all(name in scan.data and scan.data[name].dtype.kind in "fiu" for scan in self.surfaces)
        ]
        self.tracked, self._numbers = False, ""
        # The rows of surfaces that were resampled one by one have nothing to do with each other.
        are_apart = (
            all(scan.is_even for scan in self.surfaces) and self.surfaces[0].origin is not self.surfaces[1].origin
        )
        by_row = [] if are_apart and not tracked else [""]
        for name in [*named, *by_row] if tracked is not False else ():
            self._numbers = name
            if all(map(self._follows, range(len(self.times) - 1))):
                self.tracked = True
                break
        if tracked and not self.tracked:
            raise InputError("the points are not tracked: from frame to frame they are lost, or change neighbours")
        if self.tracked and tracked is None:
            say(self.comm, "the points are tracked, so the material moves with them; tracked=False follows the normal")

    @classmethod
    def read(cls, path_or_paths: Any, times: Iterable[float] | None = None, **options: Any) -> "Movie":
        """From one file a frame, or from one that holds them all. `times` default to the file's, or to 0, 1, 2, …

        The `options` are those of `Movie` and of `Surface.read`.
        """
        own = {name: options.pop(name) for name in ("tracked", "n", "spacing", "noise") if name in options}
        paths = [path_or_paths] if isinstance(path_or_paths, str | os.PathLike) else list(path_or_paths)
        images = read_images(paths, own.get("n"), own.get("spacing"), **options)
        frames, own_times = images or read_scans(paths, **options)
        if images:  # their nodes are as asked already
            own |= {"n": None, "spacing": None}
        if len(frames) == 1:
            raise InputError(f"{paths[0]} holds one frame; a Movie needs several files, or one with times")
        return cls(frames, own_times if times is None else times, **own)

    def at(self, t: float) -> Surface:
        """The smooth surface at a time from the first frame's to the last's."""
        number = self.interval(finite("t", t))
        for frame in (number, number + 1):
            if abs(t - self.times[frame]) < self.instant:
                return self.fit(frame)
        start = self.fit(number)
        points = start.points + self.paths(start, self.times[number]).displacement(t)
        moved = on_same_nodes(start, points, Matcher(start.mesh).normals(points))
        nodes = moved.mesh.nodes
        normals = refined_normals(nodes)
        return on_same_nodes(start, points, normals)

    @property
    def instant(self) -> float:
        return 1e-9 * (self.times[-1] - self.times[0])

    def interval(self, t: float) -> int:
        """The number of the frame that begins the interval in which t lies."""
        if not self.times[0] - self.instant <= t <= self.times[-1] + self.instant:
            raise InputError(f"the movie runs from t = {self.times[0]:g} to {self.times[-1]:g}, and has no t = {t:g}")
        return min(int(np.searchsorted(self.times, t + self.instant, "right")) - 1, len(self.times) - 2)

    def fit(self, number: int) -> Surface:
        scan = self.surfaces[number]
        if scan.is_even and all(value is None for value in self._sampling.values()):
            return scan
        if number not in self._fits:
            self._fits[number] = scan.resample(**self._sampling)  # type: ignore[arg-type]
        return self._fits[number]

    def paths(self, surface: Surface, t: float) -> Paths:
        """For the nodes of a surface that is the movie's at t, until the next frame."""
        trajectory = None if self.tracked else self._trajectory(self.interval(t))
        if trajectory is None:
            return self._deformation(surface, t, self.fit)
        back = trajectory.at(t).inverse()

        def without_rigid_motion(frame: int) -> Surface:
            pose = composed(back, trajectory.at(self.times[frame])).inverse()
            fit = self.fit(frame)
            return on_same_nodes(fit, pose(fit.points), pose.rotation.apply(np.array(fit.normals)))

        within = self._deformation(surface, t, without_rigid_motion)
        angles = np.linspace(0, np.pi, DEGREE_WITH_TURNS + 1)[1:]
        times = t + (within.end - t) * (1 - np.cos(angles)) / 2
        places = {time: trajectory.at(time)(back(surface.points + within.displacement(time))) for time in times}
        return Paths.through(t, within.end, {time: points - surface.points for time, points in places.items()})

    def _trajectory(self, number: int) -> Trajectory | None:
        """Round the interval that this frame begins; None if the body stays in its place."""
        first = max(number - REACH, 0)
        last = min(number + REACH + 1, len(self.times) - 1)
        for frame in range(first, last):
            if frame not in self._poses:
                self._poses[frame] = registered(self.fit(frame).mesh, self.fit(frame + 1).mesh)
        between = [self._poses[frame] for frame in range(first, last)]
        if all(pose.is_still for pose in between):
            return None
        return Trajectory(self.times[first : last + 1], between, number - first)

    def _deformation(self, surface: Surface, t: float, fit: Callable[[int], Surface]) -> Paths:
        number = self.interval(t)
        matcher = Matcher(surface.mesh)
        times = self.times
        is_frame = t - times[number] < self.instant
        chains = range(number + 1, min(number + REACH + 2, len(times))), range(number - is_frame, -1, -1)[:REACH]
        found: dict[float, Array] = {}
        for chain in chains:
            points = surface.points
            normals = surface.normals
            last = t
            for frame in chain:
                target = fit(frame).mesh
                guess = points + self._tracked_move(last, frame, points)
                turned = normals if not self.tracked else matcher.normals(guess)
                points, normals = matcher.along_normals(target, guess, turned)
                if count(self.comm, matcher.faults(points)):
                    if not found:
                        moved = matcher.smoothly(target, guess)
                        return Paths.through(t, times[frame], {times[frame]: moved - surface.points})
                    break
                found[times[frame]], last = points - surface.points, times[frame]
        end = times[number + 1]
        curved, straight = Paths.through(t, end, found), Paths.through(t, end, {end: found[end]})
        halfway = surface.points + curved.displacement((t + end) / 2)
        return straight if count(self.comm, matcher.faults(halfway)) else curved

    def _tracked_move(self, t: float, frame: int, points: Array) -> Array | float:
        """From `points`, on the surface at t, to a frame beside it."""
        if not self.tracked:
            return 0.0
        other = frame - 1 if self.times[frame] > t else frame + 1
        scan = self.surfaces[other]
        share = (self.times[frame] - t) / (self.times[frame] - self.times[other])
        moves, known = self._moves(other, frame)
        for _ in range(20):  # a lost point moves as its neighbours do
            if not count(self.comm, ~known):
                break
            sums, weights = (scan.mesh.nodes.around(v).sum(axis=1) for v in (moves, known))
            moves = np.where(known[:, None], moves, sums / weights.clip(1)[:, None])
            known = weights > 0
        for _ in range(3 if scan.noise > 0.02 * scan.spacing else 0):
            moves = scan.mesh.nodes.around(moves).mean(axis=1)
        source = (
            scan
            if abs(share - 1) < 1e-6
            else on_same_nodes(
                scan, points=(between := scan.points + (1 - share) * moves), normals=Matcher(scan.mesh).normals(between)
            )
        )
        return share * Interpolation(source.mesh, points, np.full(len(moves), 4))(moves)

    def _moves(self, first: int, second: int) -> tuple[Array, Array]:
        """For the nodes of one scan, the way to the same point in another, and whether it is there."""
        scans = self.surfaces[first], self.surfaces[second]
        ours, theirs = (np.asarray(scan.data[self._numbers], np.int64) if self._numbers else scan.ids for scan in scans)
        # Numbers may be anything, so they meet at the rank that their remainder names.
        ranks = Layout(self.comm, 1)
        asking = scans[0].mesh.layout
        _, numbers, places = ranks.deliver(theirs % self.comm.size, theirs, scans[1].points)
        _, wanted, rows = ranks.deliver(ours % self.comm.size, ours, asking.rows)
        order = np.argsort(numbers)
        matched = np.isin(wanted, numbers)
        found = places[order[np.searchsorted(numbers[order], wanted[matched])]]
        moves = asking.place(rows[matched], found, np.nan) - scans[0].points
        return np.nan_to_num(moves), np.isfinite(moves[:, 0])

    def _follows(self, number: int) -> bool:
        scan = self.surfaces[number]
        moves, known = self._moves(number, number + 1)
        if not self._numbers and scan.origin.rows.size != self.surfaces[number + 1].origin.rows.size:
            return False
        nodes = scan.mesh.nodes
        near = scan.mesh.nodes.near[:, 6]
        both = known & nodes.with_ghosts(known)[near]
        if 2 * count(self.comm, both) < scan.size:
            return False
        apart = lengths(nodes.with_ghosts(scan.points + moves)[near] - scan.points - moves) / nodes.distance_to(6)
        return median(self.comm, apart[both]) * scan.spacing < 2 * self.surfaces[number + 1].spacing

    def require_near(self, surface: Surface, t: float) -> None:
        own = self.at(t)
        gaps = nearest_nodes(own.mesh.layout, own.mesh.nodes.cloud, surface.points)[1]
        if reduce(self.comm, gaps.sum()) / surface.size > 1.5 * own.spacing:
            raise InputError(
                f"the surface is up to {largest(self.comm, gaps):.3g} away from the movie's at t = {t:g}: build the "
                "operators on movie.at(t_start)"
            )
