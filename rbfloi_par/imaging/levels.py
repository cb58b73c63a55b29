"""Grey values: their noise, and the level at which an object ends."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from .crossings import crossed_edges, crossings

QUIET = 0.035  # of the contrast: the noise that smoothing leaves
WIDEST = 3.0  # voxels, of that smoothing
STANDS_OUT = 5.0  # standard deviations of the noise between the means of object and background
SAMPLE = 2_000_000  # voxels that settle a statistic
PROBES = 4000  # places at which the edge is measured
REACH = 10  # voxels to each side of the edge


@dataclass
class Grey:
    """Smoothed values, the level of the object's edge, the noise that is left, and the variances of the blur."""

    values: Array
    level: float
    noise: float = 0.0
    blur: Array = field(default_factory=lambda: np.zeros(3))


def _some_planes(image: Array, depth: int) -> Array:
    """Evenly spread runs of so many planes, as [run, plane, row, column]."""
    runs = int(np.clip(SAMPLE // (depth * image[0].size), 8, 64))
    starts = np.unique(np.linspace(0, len(image) - depth, runs).astype(int))
    return np.asarray(image[starts[:, None] + np.arange(depth)])


def thresholded(image: Array, level: float | None) -> Grey:
    """Without a `level` it is half way up the edge, and the image's own blur is measured too."""
    values = image.astype(np.float32, order="C")
    rough = _white_noise(values)
    blocks = block_means(values, np.clip(np.array(values.shape) // 6, 1, 3))
    low, split, high = _two_classes(blocks, rough / np.sqrt(values.size / blocks.size), level)
    noise = max(_white_noise(values, split), rough)
    margin = 2 * (high - low) + 3 * noise
    np.minimum(values, high + margin, out=values)  # smoothing would turn a hot pixel into a blob
    width = 0.0
    if noise > QUIET * (high - low):
        width = float(np.clip((noise / QUIET / (high - low)) ** (2 / 3) / np.sqrt(4 * np.pi), 0.5, WIDEST))
        ndimage.gaussian_filter(values, width, output=values, mode="nearest", truncate=3)
        noise /= max(np.sqrt(4 * np.pi) * width, 1.5) ** 1.5
    edge = _Edge(values, split)
    blur = np.full(3, width**2)
    if level is None:
        for _ in range(2):
            level = (edge.low + edge.high) / 2
            edge = _Edge(values, level)
        level = (edge.low + edge.high) / 2
        blur = edge.blur()
    return Grey(values, level, max(noise, edge.ripple()), blur)


def block_means(values: Array, factors: Array) -> Array:
    """A block that reaches past the end repeats the last voxels."""
    if (factors == 1).all():
        return values
    rows, columns = (
        np.arange(-(-size // f) * f).clip(0, size - 1) for size, f in zip(values.shape[1:], factors[1:], strict=True)
    )
    planes = []
    for start in range(0, len(values), factors[0]):
        plane = values[start : start + factors[0]].mean(axis=0, dtype=np.float32)[rows][:, columns]
        planes.append(plane.reshape(-1, factors[1], len(columns) // factors[2], factors[2]).mean(axis=(1, 3)))
    return np.array(planes)


def _spread(values: Array) -> float:
    """The standard deviation of the bulk of values about zero."""
    return float(1.483 * np.median(abs(values))) if values.size else 0.0


def _white_noise(values: Array, above: float = -np.inf) -> float:
    """From a difference along all three axes, in which a smooth edge hardly shows. Bright voxels often have more."""
    runs = _some_planes(values, 2)
    differences = np.diff(np.diff(runs[:, 1] - runs[:, 0], axis=1), axis=2)
    return _spread(differences[ndimage.uniform_filter(runs.mean(axis=1), (1, 3, 3))[:, 1:, 1:] > above]) / 8**0.5


def _two_classes(values: Array, noise: float, level: float | None) -> tuple[float, float, float]:
    """The darker one's mean, the split, and the brighter one's mean, by Otsu's method (1979).

    That splits the noise if the object is tiny, and is then repeated on the brighter part.
    """
    if level is not None:
        if not values.min() < level < values.max():
            return float(values.min()), level, float(max(values.max(), level))
        return float(values[values <= level].mean()), level, float(values[values > level].mean())
    brighter = values.ravel()
    while brighter.size > 1 and brighter.min() < brighter.max():
        counts, ends = np.histogram(brighter, 256)
        below = np.cumsum(counts)[:-1].astype(float)
        sums = np.cumsum(counts * (ends[1:] + ends[:-1]) / 2)
        lows = sums[:-1] / below
        highs = (sums[-1] - sums[:-1]) / (brighter.size - below)
        best = np.argmax(below * (brighter.size - below) * (highs - lows) ** 2)
        split = (lows[best] + highs[best]) / 2
        if highs[best] - lows[best] > STANDS_OUT * noise:
            return lows[best], split, highs[best]
        brighter = brighter[brighter > split]
    raise InputError("no object stands out from the image's noise; give level= (--level) if there is one")


class _Edge:
    """The image round some of the places where it crosses a level. `low` and `high` are the plateaus beside them."""

    def __init__(self, values: Array, level: float) -> None:
        self.values = values
        self.places = crossings(values, level, *crossed_edges(values > level, PROBES))
        if not len(self.places):
            raise InputError(
                f"the image does not cross the level {level:g}: it runs from {values.min():g} to {values.max():g}"
            )
        steps = np.eye(3)
        self.slopes = np.array([self._at(step / 2) - self._at(-step / 2) for step in steps]).T
        wide = np.array([self._at(1.5 * step) - self._at(-1.5 * step) for step in steps]).T
        self.inward = wide / np.linalg.norm(wide, axis=1)[:, None].clip(1e-30)
        profile = [np.median(self._at(depth * self.inward)) for depth in range(-REACH, REACH + 1)]
        self.low = float(min(profile[: REACH + 1]))
        self.high = float(max(profile[REACH:]))

    def _at(self, offset: Array) -> Array:
        return np.asarray(ndimage.map_coordinates(self.values, (self.places + offset).T, float, 1, "nearest"))

    def blur(self) -> Array:
        """Its variance along each axis. A step that is blurred by σ has the slope contrast / √(2π) σ."""
        from scipy.optimize import nnls  # slow to import

        squares = 2 * np.pi * (self.slopes / (self.high - self.low)) ** 2
        return np.asarray((nnls(squares, np.ones(len(squares)))[0] - 1 / 8).clip(0))  # about what a difference adds

    def ripple(self) -> float:
        """Noise that is itself blurred shows between voxels further apart, just outside the object."""
        return _spread(self._at(-REACH * self.inward) - self._at((3 - REACH) * self.inward)) / 2**0.5
