"""The way from a contour of grey values to the object's edge, where a bright rim or saturation has moved it."""

from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._types import Array
from .crossings import growth
from .profiles import LOG_BLUR, MIDDLE, Lines, drawn_in, fit_clipped_step, middles_of_layer, nearest
from .stains import DEPTHS, OTHER_WAYS, Stain

DOUBT = 0.03  # of the area
OVEREXPOSED = 1.5  # times the detector's range: the foot of a brighter object's edge underrates its brightness
THICK = 5.5  # times the blur: what lies behind so thick a layer does not show on its edge
BENT = 0.3  # the blur times the sum of the curvatures, up to which a flat layer is fitted to within the `DOUBT`
MOVES = 20_000  # places at which a contour is moved to the edge
POOLED = 12  # places whose moves are averaged


@dataclass
class Offset:
    """At `places` on a contour that misses the edge, the `moves` to that edge, in the image's indices."""

    places: Array
    moves: Array

    def moves_at(self, points: Array) -> Array:
        return np.asarray(self.moves[nearest(self.places, points, POOLED)].mean(axis=1))


def offset_of_saturation(stain: Stain, notes: list[str]) -> Offset | None:
    """Return the way to the edge of an object whose brightness the detector has clipped."""
    if not (clipping := stain.grey.clipping):
        return None
    unit = float(np.median(stain.lines.blurs(stain.variances)))
    depths, values, is_seen = stain.lines.aligned().voxels(unit * np.arange(*DEPTHS, 0.5)[None])
    is_seen &= depths < stain.runs(stain.lines, stain.grey.level)[:, None] / 2
    span = clipping.ceiling - stain.low
    smoothing = np.median(stain.lines.blurs(np.full(3, stain.grey.smoothing))) / unit
    brightness, edge, blur = fit_clipped_step(
        depths[is_seen] / unit, (values[is_seen] - stain.low) / span, clipping.noise / span, float(smoothing)
    )
    error = edge * unit * growth(stain.grey.values > stain.grey.level, stain.voxel)
    if error < DOUBT / 3:
        return None
    if brightness > OVEREXPOSED and error > DOUBT:
        raise InputError(
            f"the detector saturates far below the object's brightness, which hides its edge: {OTHER_WAYS}"
        )
    lines = stain.lines_at(stain.grey.level, MOVES)
    shifts = edge * lines.blurs(stain.variances)
    shifts -= drawn_in(lines, shifts, stain.variances * (blur**2 + smoothing**2))
    notes.append(f"the detector saturates at {1 / brightness:.0%} of the object's brightness: allowed for that")
    return Offset(lines.places, lines.at(shifts[:, None])[:, 0] - lines.places)


def offset_of_rim(stain: Stain, notes: list[str]) -> Offset | None:
    """Return the way to the object's edge if it has a bright rim, and then lower the level below the interior."""
    level, fits = stain.rim_fits()
    if fits is None or fits.in_blurs(0) >= THICK:
        return None
    gain = growth(stain.grey.values > level, stain.voxel)
    widest_blur = np.max(stain.voxel * fits.layers[0].variances ** 0.5)
    if fits.edges[0] + fits.layers[0].thickness > fits.depth or widest_blur * gain > BENT:
        raise InputError(
            f"the object is too small for its bright rim to be fitted: sheet=True (--sheet) takes the rim; {OTHER_WAYS}"
        )
    doubt = np.ptp(fits.edges) / 2 * gain
    if doubt > DOUBT:
        raise InputError(
            "the object has a bright rim that is too thin for the image to show its thickness, which leaves the "
            f"area in doubt by ±{doubt:.0%}. If the rim is a stained membrane, sheet=True (--sheet) fits its "
            f"middle; {OTHER_WAYS}"
        )
    layer = fits.middling
    lines = stain.lines_at(level, MOVES)
    guess = layer.parameters[MIDDLE] - layer.thickness / 2
    guess = guess * lines.blurs(layer.variances) / np.exp(layer.parameters[LOG_BLUR]) + layer.thickness / 2
    inner = Lines(lines.values, lines.at(guess[:, None])[:, 0], lines.normals, stain.voxel)
    depths, is_found = middles_of_layer(inner, layer, stain.grey.noise)
    if is_found.mean() < 0.5:
        raise InputError(f"the object has a bright rim that is too uneven to be fitted: {OTHER_WAYS}")
    moves = inner.at(depths[:, None] - layer.thickness / 2)[:, 0] - lines.places
    notes.append(
        f"fitted a bright rim {fits.layers[0].thickness:.2g} to {fits.layers[-1].thickness:.2g} thick, and took "
        f"its outside, which leaves the area in doubt by ±{doubt:.1%}; sheet=True (--sheet) takes its middle"
    )
    stain.grey.level = level
    return Offset(lines.places[is_found], moves[is_found])
