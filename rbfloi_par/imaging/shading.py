"""Brightness that falls across an image, as it does with depth in a microscope, or differs between objects."""

import numpy as np
from scipy import ndimage

from .._errors import InputError
from .._types import Array
from .edge import REACH, Edge, spread
from .pieces import SPECK, pieces_of

ROUNDS = 5
NOISIEST = 1 / 8  # of the contrast: with more noise at the dim end, specks would grow onto the object
DIMMEST = 0.4  # of the contrast: a brighter piece would reach the level here and there, by its noise
SIDE = 96  # voxels along each axis that settle the shading
SLIGHT = 0.1  # of the contrast: a smaller change across the object shifts it as a whole, by a twentieth of the blur


def evened(edge: Edge, noise: float, notes: list[str]) -> tuple[Edge, float]:
    """Even out the shading of the edge's values, in place. Return the new edge, and the factor on its noise.

    The background is taken to change linearly, and the contrast exponentially. Each round shows more of an object
    whose far end was below the level.
    """
    values = edge.values
    logarithms = [np.zeros(size) for size in values.shape]
    for attempt in range(ROUNDS):
        regions = _Regions(edge)
        slopes, rates = regions.shading(noise)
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
    if (factors := regions.factors()) is not None:
        notes.append("the pieces differ in brightness: evened that out")
        planes, rows, columns = (np.arange(size) // s for size, s in zip(values.shape, regions.strides, strict=True))
        for plane, k in zip(values, planes, strict=True):
            plane[:] = edge.low + (plane - edge.low) * factors[k][rows][:, columns]
        gains *= factors[tuple((edge.places // regions.strides).astype(int).T)]
        edge = edge.half_way()
    if gains.max() > 1 and noise * gains.max() > NOISIEST * (edge.high - edge.low):
        raise InputError("the object's brightness falls across the image until it is lost in the noise: give a mask")
    return edge, float(np.sqrt(np.mean(gains**2)))


class _Regions:
    """Every few voxels of an image, and those of them that lie well inside the object and well outside it."""

    def __init__(self, edge: Edge) -> None:
        self.edge = edge
        self.strides = np.ceil(np.array(edge.values.shape) / SIDE).astype(int)
        self.contrast = edge.high - edge.low
        self.heights = edge.values[tuple(slice(None, None, stride) for stride in self.strides)] - edge.low
        self.mask = self.heights > DIMMEST * self.contrast
        reach = np.ceil(2 * edge.blur().clip(1) ** 0.5 / self.strides)
        self.reach = np.minimum(reach, self.mask.shape).astype(int)
        self.inside = ndimage.distance_transform_edt(self.mask, 1 / self.reach) > 1
        self.outside = ~ndimage.maximum_filter(self.mask, 4 * self.reach + 1)

    def shading(self, noise: float) -> tuple[Array, Array]:
        """Return, for each axis, the slope of the background and the rate at which the object's contrast grows.

        Both are medians over pairs of voxels, which a nucleus or a second object hardly moves. Each is zero unless it
        matters.
        """
        logarithms = np.log(np.where(self.inside, self.heights, 1))
        slopes, rates = np.zeros((2, 3))
        for axis, gap in enumerate(self.reach):
            span = np.count_nonzero(np.moveaxis(self.mask, axis, 0).any(axis=(1, 2)))
            slope = _slope(self.heights, self.outside, axis, gap, noise)
            rate = _slope(logarithms, self.inside, axis, gap, noise / self.contrast)
            slopes[axis] = slope * (abs(slope) * span > SLIGHT * self.contrast)
            rates[axis] = rate * (abs(rate) * span > SLIGHT)
        rates /= self.strides
        if rates.any():  # shading shows on the edge too, unlike the slope within the rim of half a cell
            points, values = self.edge.just_inside()
            heights = np.log((values - self.edge.low).clip(DIMMEST * self.contrast))
            on_edge = np.linalg.lstsq(points - points.mean(axis=0), heights - heights.mean(), rcond=None)[0]
            rates *= on_edge * rates > rates**2 / 4
        return slopes / self.strides, rates

    def factors(self) -> Array | None:
        """Return for each voxel the factor that brings the nearest piece to the common contrast, if pieces differ."""
        pieces = pieces_of(self.mask)[0] * self.inside
        numbers = np.flatnonzero(np.bincount(pieces.ravel())[1:] >= SPECK) + 1
        if len(numbers) < 2:
            return None
        plateaus = np.array(ndimage.median(self.heights, pieces, numbers))
        if np.ptp(plateaus) < SLIGHT * self.contrast / 2:
            return None
        nearest = ndimage.distance_transform_edt(~np.isin(pieces, numbers), self.strides, False, True)
        return np.asarray((self.contrast / plateaus)[np.searchsorted(numbers, pieces[tuple(nearest)])])


def _slope(values: Array, region: Array, axis: int, gap: int, noise: float) -> float:
    """Return the median slope within a region, or zero if that is within five of its standard errors."""
    values, region = (np.moveaxis(part, axis, 0) for part in (values, region))
    rises = (values[gap:] - values[:-gap])[region[gap:] & region[:-gap]]
    if not rises.size:
        return 0.0
    rise = np.median(rises)
    scatter = spread(rises - rise)
    error = 1.25 * max(scatter, noise * 2**0.5) / (rises.size / 4) ** 0.5  # smoothed neighbours err alike
    return float(rise / gap * (abs(rise) > 5 * error))
