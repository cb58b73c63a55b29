"""What the grey values across an edge show: an evenly bright object, a bright rim, a membrane, or a wall.

A layer that is thinner than about twice the blur shows where its middle is, but not how thick it is: the best fits with
no thickness and with that of the blur differ by a ten-thousandth of the brightness. So every thickness is fitted, and
those that fit as well as the best bound the place of the edge.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from .._errors import InputError
from .._types import Array
from .crossings import crossing_counts
from .edge import Edge
from .levels import Grey
from .profiles import LOG_BLUR, MIDDLE, Layer, Lines, fit_layers, middles_of_layer

DEPTHS = (-4, 11)  # times the apparent blur: the part of a line that is fitted
STEP = 1 / 3  # of that blur, between the depths of a profile
OVERSHOOT = 0.01  # of the brightness: a rim with a lower peak moves the edge by less than a fifth of the blur
MISFIT = 0.002  # of the brightness: fits whose root mean squares are so near are as good as each other
SAG = 0.15  # of the brightness: a gradual fall by less moves an evenly bright edge by under a tenth of the blur
DIM = 0.25  # of the rim's brightness: half of a dimmer interior would lie within the noise that smoothing leaves
RESOLVED = 3.9  # times the blur: a layer so thick reaches 95% of its brightness
THINNEST_WALL = 2.5  # voxels: a membrane is drawn one or two thick
DOUBT = 0.03  # of the area
RIM_PROBES = 20_000
POOLED = 12  # places on a rim whose moves are averaged

OTHER_WAYS = "level= (--level) takes all above a grey level, and a mask is taken as it is"


@dataclass
class Rim:
    """At `places` on the contour round a bright rim, the `moves` to the object's edge, in the image's indices."""

    places: Array
    moves: Array

    def moves_at(self, points: Array) -> Array:
        return np.asarray(self.moves[cKDTree(self.places).query(points, POOLED)[1]].mean(axis=1))


@dataclass
class _Fits:
    """The layers that fit a typical profile as well as any does, from the thinnest to the thickest."""

    layers: list[Layer]

    @property
    def edges(self) -> Array:
        return np.array([layer.parameters[MIDDLE] - layer.thickness / 2 for layer in self.layers])

    def in_blurs(self, which: int) -> float:
        """Return one layer's thickness over its blur."""
        return float(self.layers[which].thickness / np.exp(self.layers[which].parameters[LOG_BLUR]))


class Stain:
    """The typical profile across an object's edge. `interior` is the brightness behind its peak, as a share of that."""

    def __init__(self, grey: Grey, voxel: Array) -> None:
        self.grey = grey
        self.voxel = voxel
        self.variances = grey.blur.clip(1 / 12)  # a voxel's own width
        self.lines = self._sharp_outer_lines(grey.level)
        depths, profile, _ = self._profile(self.lines)
        self.low = float(profile[depths <= 0].min())
        peak, trough = _peak_and_trough(profile - self.low)
        self.height = float(profile[peak] - self.low)
        self.interior = float(profile[trough] - self.low) / self.height

    def membrane(self, is_sheet: bool) -> Layer | None:
        """Return the layer if the object is a membrane. `is_sheet` says that the user has taken it for one."""
        if self.interior >= DIM:
            fits = self._rim_fits()[1] if is_sheet else None
            return fits.layers[0] if fits and fits.in_blurs(0) < RESOLVED else None
        if not (is_sheet or self._is_flat()):
            return None
        fits = self._fits(*self._profile(self.lines)[:2])
        thinnest = fits.layers[0]
        if fits.in_blurs(0) >= RESOLVED and thinnest.thickness >= THINNEST_WALL * self.voxel.min():
            return None
        return thinnest

    def rim(self, notes: list[str]) -> Rim | None:
        """Return the way to the object's edge if it has a bright rim, and then lower the level to half the interior."""
        level, fits = self._rim_fits()
        if fits is None:
            return None
        if self.interior < 0.5 and fits.in_blurs(0) >= RESOLVED:
            raise InputError(
                "the object is either a cell with a thick bright rim or a wall round a grey cavity: give level= "
                f"(--level), below {self.grey.shown(2 * level - self.low):.6g} for its outside alone and above that "
                "for both sides; or sheet=True (--sheet) for its middle; or a mask"
            )
        edges = fits.edges
        mask = self.grey.values > level
        area = crossing_counts(mask) @ (1 / self.voxel) / 1.5
        doubt = np.ptp(edges) * area / (3 * np.count_nonzero(mask))  # that of a ball with this volume to its area
        if doubt > DOUBT:
            raise InputError(
                "the object has a bright rim that is too thin for the image to show its thickness, which leaves the "
                f"area in doubt by ±{doubt:.0%}. If the rim is a stained membrane, sheet=True (--sheet) fits its "
                f"middle; {OTHER_WAYS}"
            )
        layer = fits.layers[np.argmin(abs(edges - (edges.min() + edges.max()) / 2))]
        lines = self._lines(level, RIM_PROBES)
        guess = layer.parameters[MIDDLE] - layer.thickness / 2
        guess = guess * lines.blurs(layer.variances) / np.exp(layer.parameters[LOG_BLUR]) + layer.thickness / 2
        inner = Lines(lines.values, lines.at(guess[:, None])[:, 0], lines.normals, self.voxel)
        depths, is_found = middles_of_layer(inner, layer, self.grey.noise)
        if is_found.mean() < 0.5:
            raise InputError(f"the object has a bright rim that is too uneven to be fitted: {OTHER_WAYS}")
        moves = inner.at(depths[:, None] - layer.thickness / 2)[:, 0] - lines.places
        notes.append(
            f"fitted a bright rim {fits.layers[0].thickness:.2g} to {fits.layers[-1].thickness:.2g} thick, and took "
            f"its outside, which leaves the area in doubt by ±{doubt:.1%}; sheet=True (--sheet) takes its middle"
        )
        self.grey.level = level
        return Rim(lines.places[is_found], moves[is_found])

    def _lines(self, level: float, *most: int) -> Lines:
        edge = Edge(self.grey.values, level, *most)
        is_sloped = edge.inward.any(axis=1)
        normals = edge.inward[is_sloped] / self.voxel
        normals /= np.linalg.norm(normals, axis=1)[:, None]
        return Lines(self.grey.values, edge.places[is_sloped], normals, self.voxel)

    def _sharp_outer_lines(self, level: float) -> Lines:
        """Return the lines along which the blur is least, but for those that begin within a cell."""
        lines = self._lines(level)
        blurs = lines.blurs(self.variances)
        before = lines.interpolated(lines.at(DEPTHS[0] * blurs[:, None]))[:, 0]
        is_sharp = blurs <= 1.2 * np.quantile(blurs, 0.1)
        return lines[is_sharp & (before <= np.median(before[is_sharp]) + 3 * self.grey.noise)]

    def _runs(self, lines: Lines, level: float) -> Array:
        """Return the depth at which each line falls below the level again, or infinity if that is far."""
        depths = np.outer(lines.blurs(self.variances), np.arange(1, 2 * DEPTHS[1], 0.5))
        is_out = lines.interpolated(lines.at(depths)) < level
        return np.where(is_out, depths, np.inf).min(axis=1)

    def _is_flat(self) -> bool:
        """Whether the object goes on in all directions along its edge for as far as it is thick, unlike a thread."""
        runs = self._runs(self.lines, self.grey.level)
        lines, runs = self.lines[np.isfinite(runs)], runs[np.isfinite(runs)]
        tangents = np.linalg.svd(lines.normals[:, None])[2][:, 1:]
        angles = np.arange(8) * np.pi / 4
        ring = np.c_[np.cos(angles), np.sin(angles)] @ tangents * runs[:, None, None] / self.voxel
        is_flat = lines.interpolated(lines.at(runs[:, None] / 2) + ring).min(axis=1) > self.low + DIM * self.height
        return bool(np.count_nonzero(is_flat) > len(self.lines.places) / 2)

    def _rim_fits(self) -> tuple[float, _Fits | None]:
        """Return a level that holds the whole interior, and the fits if the profile from there has a peak."""
        is_lowered = DIM <= self.interior < 1 - OVERSHOOT
        level = self.low + self.interior * self.height / 2 if is_lowered else self.grey.level
        lines = self._sharp_outer_lines(level) if is_lowered else self.lines
        depths, values, errors = self._profile(lines, self._runs(lines, level)[:, None] / 2)
        peak, trough = _peak_and_trough(values - self.low)
        overshoot = values[peak] - values[trough]
        if overshoot < max(OVERSHOOT * self.height, 4 * np.hypot(errors[peak], errors[trough])):
            return level, None
        fits = self._fits(depths[: trough + 1], values[: trough + 1])
        is_even = overshoot < SAG * self.height and fits.in_blurs(-1) >= RESOLVED
        return level, None if is_even else fits

    def _profile(self, lines: Lines, limits: Array | float = np.inf) -> tuple[Array, Array, Array]:
        """Return the typical profile of these lines, each down to its limit: the depths, the values, and their errors.

        It is the mean of the middle half of the lines, which is as smooth as a mean and ignores a neighbouring cell.
        """
        depths = np.arange(*DEPTHS, STEP) * np.median(lines.blurs(self.variances))
        points = lines.at(depths[None])
        is_seen = (depths < limits) & ((points >= 0) & (points <= np.array(lines.values.shape) - 1)).all(axis=2)
        counts = is_seen.sum(axis=0)
        values = np.sort(np.where(is_seen, lines.interpolated(points), np.inf), axis=0)
        is_middle = abs(np.arange(len(values))[:, None] + 0.5 - counts / 2) <= counts / 4 + 0.5
        is_full = counts > counts.max() / 2
        means = np.mean(values[:, is_full], axis=0, where=(is_middle & np.isfinite(values))[:, is_full])
        return depths[is_full], means, 2 * self.grey.noise / counts[is_full] ** 0.5

    def _fits(self, depths: Array, values: Array) -> _Fits:
        blur = (depths[1] - depths[0]) / STEP
        thicknesses = blur * np.arange(0.01, DEPTHS[1] - 2, 0.25)
        step = values[-1] - self.low
        mass = (values.max() - self.low - step / 2) * np.maximum(2.5 * blur, thicknesses / 2)
        middle = np.maximum(0.8 * depths[values.argmax()], thicknesses / 2)
        start = np.array(np.broadcast_arrays(self.low, step, mass, middle, np.log(blur))).T
        spread = np.array([self.height, self.height, 3 * self.height * blur, blur, 0.3])
        # These weights leave the spreads no say but to limit each step.
        weight = 1e5 / self.height
        found, squares = fit_layers(depths, values, np.full(len(values), weight), thicknesses, start, spread, 40)
        squares /= len(values) * (weight * self.height) ** 2
        good = np.flatnonzero(squares < 2 * squares.min() + MISFIT**2)
        scales = np.exp(2 * found[:, LOG_BLUR]) / blur**2
        return _Fits([Layer(thicknesses[k], found[k], scales[k] * self.variances) for k in good])


def _peak_and_trough(profile: Array) -> tuple[int, int]:
    """Return the places of the first peak that is more than a ripple, and of the lowest value before the next rise."""
    ripple = OVERSHOOT * profile.max()
    highest = np.maximum.accumulate(profile)
    falls = np.flatnonzero((highest - profile > ripple) & (highest > DIM * profile.max()))
    if not falls.size:
        return (int(profile.argmax()),) * 2
    peak = int(profile[: falls[0]].argmax())
    behind = profile[peak:]
    rises = np.flatnonzero(behind - np.minimum.accumulate(behind) > ripple)
    return peak, peak + int(behind[: rises[0] if rises.size else None].argmin())
