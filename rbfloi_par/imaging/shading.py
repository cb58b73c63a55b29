"""Brightness that falls across an image, as it does with depth in a microscope."""

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from .edge import REACH, Edge

ROUNDS = 5
NOISIEST = 1 / 8  # of the contrast: with more noise at the dim end, specks would grow onto the object
PAIRS = 100_000  # voxels that settle a slope
SLIGHT = 0.1  # of the contrast: a smaller change across the object shifts it as a whole, by a twentieth of the blur


def evened(edge: Edge, noise: float, notes: list[str]) -> tuple[Edge, float]:
    """Even out the shading of the edge's values, in place. Return the new edge, and the factor on its noise.

    The background is taken to change linearly, and the contrast exponentially. Each round shows more of an object
    whose far end was below the level.
    """
    values = edge.values
    logarithms = [np.zeros(size) for size in values.shape]
    for attempt in range(ROUNDS):
        slopes, rates = _shading(values, edge.low, edge.high, noise, edge.blur())
        if not (slopes.any() or rates.any()):
            break
        if not attempt:
            notes.append("the brightness changes across the image: evened that out")
        rates *= not slopes.any()  # they are measured against an even background
        values -= edge.low
        for axis, places in enumerate(edge.places.T):
            index = np.arange(values.shape[axis])
            logarithm = -rates[axis] * (index.clip(places.min() - REACH, places.max() + REACH) - places.mean())
            along = np.moveaxis(values, axis, -1)
            along -= (slopes[axis] * (index - places.mean())).astype(np.float32)
            along *= np.exp(logarithm).astype(np.float32)
            logarithms[axis] += logarithm
        values += edge.low
        edge = edge.half_way()
    for axis, (logarithm, places) in enumerate(zip(logarithms, edge.places.T, strict=True)):
        if logarithm.any():  # beyond the object and its blur, the gain would only amplify the noise
            margin = 3 * edge.blur().clip(1)[axis] ** 0.5
            nearest = np.arange(len(logarithm)).clip(places.min() - margin, places.max() + margin).astype(int)
            along = np.moveaxis(values, axis, -1)
            along -= edge.low
            along *= np.exp(logarithm[nearest] - logarithm).astype(np.float32)
            along += edge.low
    gains = np.exp(sum(part[places.astype(int)] for part, places in zip(logarithms, edge.places.T, strict=True)))
    if gains.max() > 1 and noise * gains.max() > NOISIEST * (edge.high - edge.low):
        raise InputError("the object's brightness falls across the image until it is lost in the noise: give a mask")
    return edge, float(np.sqrt(np.mean(gains**2)))


def _shading(values: Array, low: float, high: float, noise: float, blur: Array) -> tuple[Array, Array]:
    """Return, for each axis, the slope of the background and the rate at which the object's contrast grows.

    Both are medians over pairs of voxels away from the edge, which a nucleus or a second object hardly moves. Each is
    zero unless it matters.
    """
    strides = np.ceil(np.array(values.shape) / PAIRS ** (1 / 3) / 2).astype(int)
    values = values[tuple(slice(None, None, stride) for stride in strides)]
    mask = values > (low + high) / 2
    reach = np.ceil(2 * blur.clip(1) ** 0.5 / strides).astype(int)
    offsets = np.ogrid[tuple(slice(-r, r + 1) for r in reach)]
    ball = sum((offset / r) ** 2 for offset, r in zip(offsets, reach, strict=True)) <= 1
    inside = ndimage.binary_erosion(mask, ball, border_value=1)
    outside = ~ndimage.maximum_filter(mask, 4 * reach + 1)
    logarithms = np.log(np.where(inside, values - low, 1))
    slopes, rates = np.zeros((2, 3))
    for axis in range(3):
        span = np.ptp(np.flatnonzero(np.moveaxis(mask, axis, 0).any(axis=(1, 2)))) + 1 if mask.any() else 1
        slope = _slope(values, outside, axis, reach[axis], noise)
        rate = _slope(logarithms, inside, axis, reach[axis], noise / (high - low))
        slopes[axis] = slope * (abs(slope) * span > SLIGHT * (high - low))
        rates[axis] = rate * (abs(rate) * span > SLIGHT)
    return slopes / strides, rates / strides


def _slope(values: Array, region: Array, axis: int, gap: int, noise: float) -> float:
    """Return the median slope within a region, or zero if that is within five of its standard errors."""
    values, region = (np.moveaxis(part, axis, 0) for part in (values, region))
    rises = (values[gap:] - values[:-gap])[region[gap:] & region[:-gap]]
    if not rises.size:
        return 0.0
    rise = np.median(rises)
    error = max(2 * noise, 2 * np.median(abs(rises - rise))) / rises.size**0.5
    return float(rise / gap * (abs(rise) > 5 * error))
