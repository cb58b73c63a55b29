"""An object's edge in grey values: the plateaus on either side, and the blur between them."""

import numpy as np
from scipy import ndimage

from .._types import Array
from .crossings import crossed_edges, crossings

PROBES = 4000  # places at which the edge is measured
DIM = 0.25  # of the brightest part: half of a dimmer one would lie within the noise that smoothing leaves
REACH = 10  # voxels to each side of the edge


def spread(values: Array) -> float:
    """The standard deviation of the bulk of values about zero."""
    return float(1.483 * np.median(abs(values))) if values.size else 0.0


class Edge:
    """The image round some of the places where it crosses a level. `low` and `high` are the plateaus beside them."""

    def __init__(self, values: Array, level: float, most: int = PROBES) -> None:
        self.values = values
        self.places = crossings(values, level, *crossed_edges(values > level, most))
        steps = np.eye(3)
        self.slopes = np.array([self.at(step / 2) - self.at(-step / 2) for step in steps]).T
        wide = np.array([self.at(1.5 * step) - self.at(-1.5 * step) for step in steps]).T
        self.inward = wide / np.linalg.norm(wide, axis=1)[:, None].clip(1e-30)
        profile = [np.median(self.at(depth * self.inward)) for depth in range(-REACH, REACH + 1)]
        self.low = float(min(profile[: REACH + 1]))
        self.high = float(max(profile[REACH:]))

    def half_way(self) -> "Edge":
        """Return the edge at the level half way between the plateaus, which are measured twice more on the way."""
        nearer = Edge(self.values, (self.low + self.high) / 2)
        return Edge(self.values, (nearer.low + nearer.high) / 2)

    def just_inside(self) -> tuple[Array, Array]:
        """Return the points that lie twice the blur behind the places, and the values there."""
        offsets = 2 * np.sqrt(self.inward**2 @ self.blur().clip(1))[:, None] * self.inward
        return self.places + offsets, self.at(offsets)

    def at(self, offset: Array) -> Array:
        """Return the values at this offset from each place."""
        return np.asarray(ndimage.map_coordinates(self.values, (self.places + offset).T, float, 1, "nearest"))

    def blur(self) -> Array:
        """Its variance along each axis. A step that is blurred by σ has the slope contrast / √(2π) σ."""
        from scipy.optimize import nnls  # slow to import

        squares = 2 * np.pi * (self.slopes / (self.high - self.low)) ** 2
        return np.asarray((nnls(squares, np.ones(len(squares)))[0] - 1 / 8).clip(0))  # about what a difference adds

    def ripple(self) -> float:
        """Noise that is itself blurred shows between voxels further apart, just outside the object."""
        return spread(self.at(-REACH * self.inward) - self.at((3 - REACH) * self.inward)) / 2**0.5
