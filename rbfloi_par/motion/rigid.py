"""The drift and turn of a whole body, from its shape in two frames."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.locate import nearest_nodes
from ..parallel.world import count, reduce
from ..surface.connectivity import Connectivity

UNSEEN = 0.02  # a motion that moves the surface off itself by less than this share of its way, as a sphere's turn
SLIGHT = 0.01  # of the whole change: a rigid part below this is an error of quadrature
EXPLAINED = 0.9  # a turn must bring the gaps down to this share, or it is chance
MOST_STEPS = 40


@dataclass
class Pose:
    """x goes to rotation(x − centre) + centre + shift."""

    rotation: Rotation
    centre: Array
    shift: Array

    def __call__(self, points: Array) -> Array:
        return np.asarray(self.rotation.apply(points - self.centre) + self.centre + self.shift)

    def inverse(self) -> "Pose":
        return Pose(self.rotation.inv(), self.centre + self.shift, -self.shift)

    @property
    def is_still(self) -> bool:
        return not self.shift.any() and not self.rotation.magnitude()


def _mean(mesh: Connectivity, values: Array) -> Array:
    areas = mesh.cotangent[1]
    return np.asarray(reduce(mesh.layout.comm, np.tensordot(areas, values, 1)) / reduce(mesh.layout.comm, areas.sum()))


def registered(start: Connectivity, target: Connectivity) -> Pose:
    """The rigid motion that leaves the least to move along the normals, beyond an even swelling.

    A motion that the shape does not show, or shows less than the deformation that is left, is taken to be absent.
    """
    centre = _mean(start, start.nodes.points)
    radius = float(_mean(start, lengths(start.nodes.points - centre) ** 2)) ** 0.5
    still = Pose(Rotation.identity(), centre, np.zeros(3))
    is_closed = not count(start.layout.comm, start.boundary) + count(start.layout.comm, target.boundary)
    guess = Pose(still.rotation, centre, is_closed * (_mean(target, target.nodes.points) - centre))
    drift, without_turn = _closest_points(start, target, guess, radius, UNSEEN, may_turn=False)
    pose, misfit = _closest_points(start, target, drift, radius, UNSEEN)
    if misfit > UNSEEN * radius:
        pose, misfit = _closest_points(start, target, drift, radius, min(misfit / radius, 0.3))
    pose = pose if misfit < EXPLAINED * without_turn else drift
    way = np.linalg.norm(pose.shift) + radius * pose.rotation.magnitude()
    change = float(_mean(start, _gaps(start, target, still)[0] ** 2)) ** 0.5
    return pose if way > max(SLIGHT * change, 1e-9 * radius) else still


def _gaps(start: Connectivity, target: Connectivity, pose: Pose) -> tuple[Array, Array]:
    """From each posed node to the target, along the mean of both normals, which is exact on a circle; and that mean."""
    points = pose(start.nodes.points)
    normals = pose.rotation.apply(np.array(start.nodes.normals))
    table = np.stack([target.nodes.points, target.nodes.normals], axis=1)
    feet, there = target.layout.fetch(table, nearest_nodes(target.layout, target.nodes.cloud, points)[0]).swapaxes(0, 1)
    mean = normals + there * np.where(dots(there, normals) < 0, -1, 1)[:, None]
    mean *= (start.outward_signs / lengths(mean))[:, None]
    return dots(feet - points, mean), mean


def _closest_points(
    start: Connectivity, target: Connectivity, pose: Pose, radius: float, unseen: float, may_turn: bool = True
) -> tuple[Pose, float]:
    """Chen and Medioni's iteration (1992). Also returns the root mean square of the gaps that are left."""
    for _ in range(MOST_STEPS):
        gaps, normals = _gaps(start, target, pose)
        arms = pose.rotation.apply(start.nodes.points - pose.centre) / radius
        table = np.c_[normals, may_turn * np.cross(arms, normals), gaps]
        table -= _mean(start, table)
        moments = _mean(start, table[:, :, None] * table[:, None, :])
        squares, motions = np.linalg.eigh(moments[:6, :6])
        motions = motions[:, squares > unseen**2]
        step = motions @ (motions.T @ moments[:6, 6] / squares[squares > unseen**2])
        step *= min(1, 0.3 * radius / max(float(np.linalg.norm(step)), 1e-300))
        pose = Pose(
            Rotation.from_rotvec(may_turn * step[3:] / radius) * pose.rotation, pose.centre, pose.shift + step[:3]
        )
        if np.linalg.norm(step) < 1e-4 * radius:
            break
    return pose, float(moments[6, 6]) ** 0.5


class Trajectory:
    """A smooth rigid motion through the `times`, with the poses `between` each and the next. It is at rest at the time
    with the number `rest`."""

    def __init__(self, times: list[float], between: list[Pose], rest: int) -> None:
        self.centre = between[rest].centre
        table = np.zeros((len(times), 6))
        for k in range(rest, len(between)):
            table[k + 1] = self._after(table[k], between[k])
        for k in reversed(range(rest)):
            table[k] = self._after(table[k + 1], between[k].inverse())
        self.start = times[rest]
        self.length = times[rest + 1] - times[rest]
        shares = (np.array(times) - self.start) / self.length
        self.coefficients = np.polynomial.polynomial.polyfit(shares, table, len(times) - 1)

    def _after(self, row: Array, pose: Pose) -> Array:
        return np.r_[pose(self.centre + row[:3]) - self.centre, row[3:] + pose.rotation.as_rotvec()]

    def at(self, t: float) -> Pose:
        row = np.polynomial.polynomial.polyval((t - self.start) / self.length, self.coefficients)
        return Pose(Rotation.from_rotvec(row[3:]), self.centre, row[:3])


def composed(first: Pose, second: Pose) -> Pose:
    return Pose(second.rotation * first.rotation, first.centre, second(first(first.centre)) - first.centre)
