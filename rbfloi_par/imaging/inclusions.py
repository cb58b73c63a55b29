"""Brighter and darker bodies within an object, such as a cell's nucleus. They are given the object's own brightness."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .._types import Array
from .edge import DIM, REACH, Edge
from .pieces import SPECK, bounding_box, pieces_of

PAUSE = 0.5  # of an edge's steepest slope: a rise that slows to this has reached a plateau
BRIGHTER = 0.2  # of the object's contrast: the excess from which a body would move the level
ENCLOSED = 0.25  # the share of a body's edge that must step down to the object's own brightness
SMALLEST = 10 * SPECK  # voxels of an object in which a body can be told from its edge
ROUNDS = 3


def dim_bright_bodies(edge: Edge, noise: float, shown: Callable[[float], float], notes: list[str]) -> Edge | None:
    """Dim the bright bodies within each piece of the object, in place. If there were any, return the object's edge.

    The given `edge` may be that of the bodies. `shown` converts a value to the image's own units.
    """
    values = edge.values
    top = max(edge.high, Edge(values, (edge.low + edge.high) / 2).high)
    ground = min(edge.low, float(np.median([np.median(np.take(values, [0, -1], axis)) for axis in range(3)])))
    foot = ground + max(DIM / 2 * (top - ground), 3 * noise)
    if not values.min() < foot < top:
        return None
    pieces, sizes = pieces_of(values > foot)
    large = np.flatnonzero(sizes[1:] >= SMALLEST) + 1
    plateaus, inner = [], None
    for number, box in zip(large, np.array(ndimage.find_objects(pieces))[large - 1], strict=True):
        box = tuple(slice(max(span.start - REACH, 0), span.stop + REACH) for span in box)
        own = values[box]
        if len(large) > 1:
            own = np.where((pieces[box] == number) | (pieces[box] == 0), own, ground)
        plateau = _first_plateau(Edge(own, foot))
        if not plateau - ground > 6 * noise:
            continue
        plateaus.append(plateau)
        if (found := _body(own, ground, plateau, noise)) is None:
            continue
        gain = _gain(own - ground, plateau - ground, found[0] - plateau, found[1])
        own = ground + (own - ground) / gain
        if (found := _body(own, ground, plateau, noise)) is None:  # it was only the brighter side
            continue
        brightness, variances = found
        if plateau - ground < DIM * (brightness - ground):
            level = shown((ground + plateau) / 2)
            notes.append(f"a much dimmer body surrounds the object, and level={level:.6g} would give that")
            return None
        inner = (plateau + brightness) / 2
        values[box] -= gain * _light_of_body(own - plateau, plateau - ground, brightness - plateau, variances, noise)
    if inner is None:
        return None
    notes.append(f"the object holds a brighter body, and level={shown(inner):.6g} would give that")
    return Edge(values, (ground + float(np.median(plateaus))) / 2)


def _first_plateau(outer: Edge) -> float:
    """Return the brightness at which the typical rise behind an edge first pauses, or NaN."""
    profile = np.array([np.median(outer.at(depth * outer.inward)) for depth in np.arange(0, REACH, 0.5)])
    slopes = np.diff(profile)
    has_slowed = slopes[:-1] < PAUSE * np.maximum.accumulate(slopes)[:-1]
    ends = np.flatnonzero(has_slowed & ((slopes[1:] >= slopes[:-1]) | (slopes[:-1] <= 0)))
    return float(profile[ends[0] : ends[0] + 2].mean()) if ends.size else np.nan


def _body(values: Array, ground: float, plateau: float, noise: float) -> tuple[float, Array] | None:
    """Return the brightness of a body that stands out from the plateau by a step, and the variances of the blur."""
    contrast = plateau - ground
    bright = values[values > plateau + max(BRIGHTER * contrast, 4 * noise)]
    if len(bright) < SPECK:
        return None
    brightness = float(np.quantile(bright, 0.9))
    outer = Edge(values, ground + contrast / 2)
    outer.low, outer.high = ground, plateau
    variances = outer.blur().clip(0.25)
    body = Edge(values, (plateau + brightness) / 2)
    beside = body.at(-2.5 * np.sqrt(body.inward**2 @ variances)[:, None] * body.inward)
    is_step = abs(beside - plateau) < min(0.25 * contrast, 0.2 * (brightness - plateau)) + noise
    return (brightness, variances) if is_step.mean() > ENCLOSED else None


def _blurred(mask: Array, variances: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(mask, variances**0.5, output=np.float32, mode="nearest"))


def _gain(light: Array, contrast: float, excess: float, variances: Array) -> Array:
    """Return the linear change in the object's own brightness, which must go on through a body that is dimmed."""
    is_clear = _blurred((light > contrast / 2) & (light < contrast + excess / 2), variances) > 0.98
    places, shares = np.argwhere(is_clear), light[is_clear] / contrast
    even = np.ones((1, 1, 1), np.float32)
    if len(places) < SPECK:
        return even
    middle = places.mean(axis=0)
    slopes = np.linalg.lstsq(places - middle, shares, rcond=None)[0]
    if not np.var((places - middle) @ slopes) > np.var(shares) / 2:  # it is mostly texture or noise
        return even
    ramps = np.ix_(*(s * (np.arange(n) - m) for s, n, m in zip(slopes, light.shape, middle, strict=True)))
    return np.asarray(shares.mean() + sum(ramps), np.float32).clip(0.5, 2)


def _light_of_body(above: Array, contrast: float, excess: float, variances: Array, noise: float) -> Array:
    """Return what a body adds to the object. `above` is the image less the object's own brightness.

    Near the object's edge both are dimmed by the blur, so a voxel is judged by its share of the object's light.
    """
    box = bounding_box(above > excess / 2, REACH)
    part = above[box] + np.float32(contrast)
    light = np.zeros_like(part)
    for _ in range(ROUNDS):
        is_object = part - light > contrast / 2
        lit = _blurred(is_object, variances)
        model = _blurred(is_object & (part > (contrast + excess / 2) * lit), variances)
        light = model * np.float32(np.vdot(model, part - contrast * lit) / max(np.vdot(model, model), 1e-30))
    # What the model leaves near the body is evened out too: all of it deep within, and any excess by the edge.
    evened = np.where(lit > 0.99, above[box], np.maximum(light, above[box] - 3 * noise))
    found = np.zeros_like(above)
    found[box] = np.where(model > 0.02, evened, light)
    return found


def fill_dim_cavities(values: Array, mask: Array, low: float, high: float) -> int:
    """Add to the object, in place, the cavities that are clearly brighter than the background. Return their number."""
    box = bounding_box(mask)
    pieces, sizes = pieces_of(mask[box], is_object=False)
    sizes[np.concatenate([[0], *(np.take(pieces, [0, -1], axis).ravel() for axis in range(3))])] = 0
    if not (cavities := np.flatnonzero(sizes)).size:
        return 0
    is_cavity = (sizes > 0)[pieces]
    floors = ndimage.labeled_comprehension(
        values[box][is_cavity], pieces[is_cavity], cavities, lambda part: np.quantile(part, 0.25), float, 0
    )
    stained = cavities[floors > low + DIM * (high - low)]
    filled = np.isin(pieces, stained)
    mask[box] |= filled
    values[box][filled] = high
    return len(stained)
