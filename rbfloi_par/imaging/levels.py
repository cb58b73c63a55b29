"""Grey values: their noise, and the level at which an object ends."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from .edge import Edge, spread
from .inclusions import dim_bright_bodies
from .outliers import faults_among, fill_in
from .pieces import SPECK
from .shading import evened

QUIET = 0.035  # of the contrast: the noise that smoothing leaves
WIDEST = 3.0  # voxels, of that smoothing
CLEAR = 3.0  # standard deviations of the noise between a level and the plateau on either side
STANDS_OUT = 5.0  # standard deviations of the noise between the means of object and background
BEYOND = (0.5, 2.0)  # contrasts beyond the background, and beyond the object, whose thin parts a mean underrates
CLIPPED = 0.1  # of a noisy object's voxels: so many have its highest value only if the detector saturates
SAMPLE = 2_000_000  # voxels that settle a statistic


@dataclass
class Clipping:
    """The detector cut off values with this `noise` at the `ceiling`."""

    ceiling: float
    noise: float


@dataclass
class Grey:
    """Smoothed values, the level of the object's edge, the noise that is left, and the variances of the blur.

    The image's own values are `zero + unit * values`, so that nothing else depends on their units. `smoothing` is
    the variance of our own part of the blur.
    """

    values: Array
    level: float
    noise: float = 0.0
    blur: Array = field(default_factory=lambda: np.zeros(3))
    zero: float = 0.0
    unit: float = 1.0
    smoothing: float = 0.0
    clipping: Clipping | None = None

    def shown(self, value: float) -> float:
        """Convert a value to the image's own units."""
        return self.zero + self.unit * value


def _some_planes(image: Array, depth: int) -> Array:
    """Evenly spread runs of so many planes, as [run, plane, row, column]."""
    runs = int(np.clip(SAMPLE // (depth * image[0].size), 8, 64))
    starts = np.unique(np.linspace(0, len(image) - depth, runs).astype(int))
    return np.asarray(image[starts[:, None] + np.arange(depth)])


def thresholded(image: Array, level: float | None, notes: list[str]) -> Grey:
    """Without a `level` it is half way up the edge, shading is evened out, and the image's own blur is measured."""
    grey = _rescaled(image, level)
    values = grey.values
    low, split, high = _classes_without_outliers(grey, level is not None, notes)
    ground = _white_noise(values)
    noise = max(_white_noise(values, split), ground)
    sample = values[::2, ::2, ::2]
    ceiling = float(sample.max())
    is_clipped = ground > 0 and np.count_nonzero(sample == ceiling) > CLIPPED * np.count_nonzero(sample > split)
    width, left = 0.0, 1.0
    if noise > QUIET * (high - low):
        width = float(np.clip((noise / QUIET / (high - low)) ** (2 / 3) / np.sqrt(4 * np.pi), 0.5, WIDEST))
        ndimage.gaussian_filter(values, width, output=values, mode="nearest", truncate=3)
        left = max(np.sqrt(4 * np.pi) * width, 1.5) ** -1.5
    noise *= left
    edge = Edge(values, split) if values.min() <= split < values.max() else None
    if not edge or not (level is None or edge.low + CLEAR * left * ground <= split <= edge.high - CLEAR * noise):
        raise InputError(
            f"the grey level {grey.shown(split):g} lies within the noise of the background or of the object, so the "
            "noise would shape the surface: give a level= (--level) between the two, or a mask"
        )
    grey.clipping = Clipping(ceiling, ground) if is_clipped else None
    grey.smoothing = width**2
    grey.blur = np.full(3, width**2)
    if level is None:
        if outer := dim_bright_bodies(edge, noise, grey.shown, notes):
            edge, grey.clipping = outer, None
        edge, gain = evened(edge.half_way(), noise, notes)
        noise *= gain
        grey.level = (edge.low + edge.high) / 2
        grey.blur = edge.blur()
    grey.noise = max(noise, edge.ripple())
    return grey


def _rescaled(image: Array, level: float | None) -> Grey:
    """Return the values in single precision, within ±1, and with their zero at the level or else at their median."""
    lowest, highest = float(image.min()), float(image.max())
    if level is not None and not lowest <= level < highest:
        raise InputError(f"the image does not cross the level {level:g}: it runs from {lowest:g} to {highest:g}")
    zero = float(np.quantile(_some_planes(image, 1)[..., ::3, ::3], 0.5, method="lower")) if level is None else level
    unit = max(highest - zero, zero - lowest)
    values = np.empty(image.shape, np.float32)
    for plane, given in zip(values, image, strict=True):
        plane[:] = (given.astype(float) - zero) / unit
    return Grey(values, 0.0, zero=zero, unit=unit)


def _classes_without_outliers(grey: Grey, has_level: bool, notes: list[str]) -> tuple[float, float, float]:
    """Return the two classes and their split, once hot and dead pixels have been replaced in place."""
    values = grey.values
    total = 0
    while True:
        if not (classes := _two_classes(values, 0.0 if has_level else None)):
            raise InputError("no object stands out from the image's noise; give level= (--level) if there is one")
        low, split, high = classes
        faults = _faults_beyond(values, low, high)
        if not (len(faults) or has_level):
            faults = _faults_as_a_class(values, *classes)
        if not len(faults):
            break
        fill_in(values, faults)
        total += len(faults)
        if largest := max(float(values.max()), -float(values.min())):
            values /= largest
            grey.unit *= largest
    # Smoothing would spread a far brighter body over its neighbours.
    np.minimum(values, high + 2 * BEYOND[1] * (high - low) + STANDS_OUT * _white_noise(values), out=values)
    if total:
        notes.append(f"replaced {total} hot or dead pixels by their neighbours")
    return classes


def _faults_beyond(values: Array, low: float, high: float) -> Array:
    """Return the indices of the faults that lie far outside both classes."""
    noise = STANDS_OUT * _white_noise(values, (low + high) / 2)
    is_dark_ground = np.median(values[::3, ::3, ::3]) < (low + high) / 2
    below, above = (share * (high - low) + noise for share in BEYOND[:: 1 if is_dark_ground else -1])
    sides = (
        faults_among(values, values < low - below, low, -1, is_peak=True),
        faults_among(values, values > high + above, high, 1, is_peak=True),
    )
    return np.vstack([np.empty((0, 3), int), *(side[0] for side in sides if side)])


def _faults_as_a_class(values: Array, low: float, split: float, high: float) -> Array:
    """Return the indices of faults so strong that they make up one of the classes, and hide the object in the other."""
    for compare, plateau, sign in ((np.greater, low, 1), (np.less, high, -1)):
        is_odd = compare(values, split)
        if (faults := faults_among(values, is_odd, plateau, sign)) and len(faults[0]) == np.count_nonzero(is_odd):
            index, sizes = faults
            if sizes.max() < SPECK:
                return index
            rest = values.copy()  # a small mask with some noise has no blur either, but hides no larger object
            fill_in(rest, index)
            if (hidden := _two_classes(rest, None)) and len(index) < np.count_nonzero(rest > hidden[1]):
                return index
    return np.empty((0, 3), int)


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


def _white_noise(values: Array, above: float = -np.inf) -> float:
    """From a difference along all three axes, in which a smooth edge hardly shows. Bright voxels often have more."""
    runs = _some_planes(values, 2)
    differences = np.diff(np.diff(runs[:, 1] - runs[:, 0], axis=1), axis=2)
    return spread(differences[ndimage.uniform_filter(runs.mean(axis=1), (1, 3, 3))[:, 1:, 1:] > above]) / 8**0.5


def _two_classes(image: Array, level: float | None) -> tuple[float, float, float] | None:
    """The darker one's mean, the split, and the brighter one's mean, by Otsu's method (1979).

    That splits the noise if the object is tiny, and is then repeated on the brighter part. None means that nothing
    stands out from the noise.
    """
    values = block_means(image, np.clip(np.array(image.shape) // 6, 1, 3))
    noise = _white_noise(image) / np.sqrt(image.size / values.size)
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
    return None
