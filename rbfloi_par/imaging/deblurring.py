"""Blur draws a convex edge inward. Here the level is lowered or raised from place to place, to undo that.

The model is an evenly bright object on an even background, under a Gaussian blur. Its shape, its contrast and the blur
along each axis are fitted by turns.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from .._errors import InputError
from .._types import Array
from .crossings import crossed_edges, crossings, growth
from .levels import Grey
from .offsets import DOUBT
from .stains import OTHER_WAYS

ROUNDS = 12
SETTLED = 0.002  # of the contrast: the root mean square of a round's change of level
POOL = 1.5  # times the blur, over which a change of level is averaged; less would amplify the noise
SAMPLES = 200_000  # voxels in a fit, and crossings in a round
SHARP = 0.25  # the variance of a blur that the voxels do not resolve
LEFT = 1.5  # the noise, over what is left of it when the shape has followed it
LEAST_REACHED = 0.6  # of its brightness: a ball that reaches 74% has its area to 1%, and one that reaches 48% to 6%
SKEWED = 0.05  # the skewness, beyond its noise, that the fit leaves on no evenly bright object
ALL_ROUND = 7  # standard errors: a rim skews the whole edge, and the optics of real stacks skew it by up to six
REACHED = 0.95  # of its brightness: an object that stays dimmer is too thin to tell its size from its contrast


def deblurred(grey: Grey, voxel: Array, notes: list[str]) -> Grey:
    """The same values less their local level, so that the edge lies at zero."""
    variances = grey.blur.clip(0.05)
    heights = grey.values - np.float32(grey.level)
    for _ in range(ROUNDS):
        filled = _filled(heights)
        low, contrast, variances = _fitted(grey.values, _blurred(filled, variances), variances)
        if not contrast > 0:
            if grey.blur.max() < SHARP:  # too few voxels lie on the edge for a fit, and there is nothing to undo
                return grey
            raise InputError(
                "the object is no brighter within than at its rim, so its edge cannot be fitted: give sheet=True "
                "(--sheet) if it is a membrane, or a level= (--level), or a mask"
            )
        model = _blurred(filled, variances)
        excess = low + contrast * model - grey.values
        excess -= model * _texture(excess, model, variances)
        if _raise_level(heights, excess, variances) < SETTLED * contrast:
            break
    if model.max() < LEAST_REACHED:
        raise InputError(
            f"the object is so thin beside the image's blur that it reaches {model.max():.0%} of its brightness, which "
            "hides its size: give sheet=True (--sheet) if it is a membrane, or a level= (--level), or a mask"
        )
    _refuse_hidden_rim(low + contrast * model - excess, model, variances, voxel)  # without the texture
    if model.max() < REACHED:
        notes.append(
            f"warning: the object is hardly thicker than the image's blur, and reaches {model.max():.0%} of its "
            "brightness: its shape may be a tenth off or more"
        )
    # A texture, or noise that the detector has clipped, shows best in what the model leaves on the edge.
    left = excess[(model > 0.1) & (model < 0.9)]
    noise = max(grey.noise, LEFT * float(left.std())) if left.size else grey.noise
    return replace(grey, values=heights, level=0.0, noise=noise)


def unsmoothed(grey: Grey) -> Grey:
    """For a level that the user gave, where only our own smoothing is undone: as much again shows what it did."""
    heights = grey.values - np.float32(grey.level)
    _raise_level(heights, _blurred(grey.values, grey.blur) - grey.values, grey.blur)
    return replace(grey, values=heights, level=0.0)


def _blurred(values: Array, variances: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(values, variances**0.5, mode="nearest"))


def _texture(excess: Array, model: Array, variances: Array) -> Array:
    """By how much the object is dimmer than the model, just behind the edge. A dim patch would pass for a pit."""
    inside = ((model - 0.9) * 10).clip(0)
    widths = variances.clip(1)
    return np.asarray(_blurred(inside * excess, widths) / (_blurred(inside, widths) + 0.01))


def _filled(heights: Array) -> Array:
    """The share of each voxel that lies above zero."""
    squares = sum(np.gradient(heights, axis=axis) ** 2 for axis in range(3))
    return np.asarray((0.5 + heights / np.sqrt(squares).clip(1e-20)).clip(0, 1))


def _linearised(model: Array) -> tuple[Array, Array, Array]:
    """Return for voxels on the edge their indices, the model's derivatives by its parameters, and its slopes.

    The parameters are the background, the contrast, the blur's variances, and the object's growth along each axis.
    Without that growth, the object's present size would hold the contrast back.
    """
    near = np.flatnonzero((model > 1e-4) & (model < 1 - 1e-4))
    index = np.transpose(np.unravel_index(near[:: len(near) // SAMPLES + 1], model.shape))
    last = np.array(model.shape) - 1
    here = model[tuple(index.T)].astype(float)
    ahead, behind = (
        np.array([model[tuple((index + sign * step).clip(0, last).T)] for step in np.eye(3, dtype=int)], float)
        for sign in (1, -1)
    )
    by_variance = (ahead + behind) / 2 - here
    by_growth = (ahead - behind) ** 2 / np.linalg.norm(ahead - behind, axis=0).clip(1e-12)
    return index, np.vstack([np.ones_like(here), here, by_variance, by_growth]).T, (ahead - behind).T


def _fitted(values: Array, model: Array, variances: Array) -> tuple[float, float, Array]:
    """Return the background, the contrast and the blur's variances, by one step of Gauss and Newton."""
    index, columns, _ = _linearised(model)
    low, contrast, *others = np.linalg.lstsq(columns, values[tuple(index.T)], rcond=1e-8)[0]
    if contrast > 0:
        variances = (variances + np.array(others[:3]) / contrast).clip(variances / 2, 2 * variances)
    return float(low), float(contrast), variances


def _refuse_hidden_rim(values: Array, model: Array, variances: Array, voxel: Array) -> None:
    """Refuse an edge whose skewness shows a rim that has moved it by too much.

    A thin rim whose excess brightness times its thickness is m times the object's brightness looks like an edge that
    lies further out by m. Only the third moment of the slope across it tells them apart: that is 2m³.
    """
    index, columns, slopes = _linearised(model)
    normals = slopes / voxel
    normals /= np.linalg.norm(normals, axis=1)[:, None].clip(1e-30)
    blurs = np.sqrt((normals * voxel) ** 2 @ variances).clip(np.min(voxel * variances**0.5))
    sharpest, depths = np.quantile(blurs, 0.1), ndtri(columns[:, 1])
    bell = np.exp(-(depths**2) / 2) / np.sqrt(2 * np.pi)
    by_skewness = (depths**2 - 1) * bell / 6 * (sharpest / blurs) ** 3
    # A blur that is even, but has other tails than Gauss's, must not pass for a skewed one.
    columns = np.c_[columns, (depths**3 - 3 * depths) * bell, by_skewness]
    weights, seen = np.linalg.pinv(columns), values[tuple(index.T)]
    found = weights @ seen
    # A texture makes neighbours err alike, so the error comes from the scatter among sectors of the edge.
    sectors = 8 * abs(normals).argmax(axis=1) + (normals > 0) @ [1, 2, 4]
    scatter = np.linalg.norm(np.bincount(sectors, weights[-1] * (seen - columns @ found)))
    skewness, error = found[-1] / found[1], scatter / found[1]
    if skewness - ALL_ROUND * error < SKEWED:
        return
    doubt = sharpest * np.cbrt(skewness / 2) * growth(model > 0.5, voxel)
    if doubt > DOUBT:
        raise InputError(
            "the object's edge is skewed, as by a thin bright rim or a very uneven stain, which leaves the area in "
            f"doubt by {doubt:.0%}: {OTHER_WAYS}"
        )


def _raise_level(heights: Array, excess: Array, variances: Array) -> float:
    """Adds to the level, in place, the mean `excess` on the edge near by. Returns the size of that change."""
    places = crossings(heights, 0.0, *crossed_edges(heights > 0, SAMPLES))
    if not len(places):
        raise InputError("nothing of the object is left when its blur is undone: give a level= (--level), or a mask")
    nearest = tuple(places.round().astype(int).T)

    def pooled(weights: Array | float) -> Array:
        sums = np.zeros(heights.shape, np.float32)
        np.add.at(sums, nearest, weights)
        return _blurred(sums, POOL**2 * variances.clip(1))

    numbers = pooled(1.0)
    change = pooled(ndimage.map_coordinates(excess, places.T, order=1, mode="nearest"))
    change /= numbers + 1e-3 * numbers.max()
    heights -= change
    return float(np.sqrt(np.mean(change[nearest] ** 2)))
