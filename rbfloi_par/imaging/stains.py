"""What the grey values across an edge show: an evenly bright object, a bright rim, a membrane, or a wall.

A layer that is thinner than about twice the blur shows where its middle is, but not how thick it is: the best fits with
no thickness and with that of the blur differ by a ten-thousandth of the brightness. So every thickness is fitted, and
those that fit as well as the best bound the place of the edge.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError
from .._types import Array
from .edge import DIM, PROBES, Edge
from .levels import Grey
from .profiles import LOG_BLUR, MASS, MIDDLE, Layer, Lines, fit_layers

DEPTHS = (-4, 11)  # times the apparent blur: the part of a line that is fitted
STEP = 1 / 3  # of that blur, between the depths of a profile
WIDENING = 1.3  # times the apparent blur: interpolation alone widens a profile by less
OVERSHOOT = 0.01  # of the brightness: a lower peak is a ripple
MISFIT = 0.002  # of the brightness: fits whose root mean squares are so near are as good as each other
SAG = 0.15  # of the brightness: a gradual fall by less moves an evenly bright edge by under a tenth of the blur
RESOLVED = 3.9  # times the blur: a layer so thick reaches 95% of its brightness
THINNEST_WALL = 2.5  # voxels: a membrane is drawn one or two thick

OTHER_WAYS = "level= (--level) takes all above a grey level, and a mask is taken as it is"


@dataclass
class Fits:
    """The layers that fit a typical profile as well as any does, from the thinnest to the thickest."""

    layers: list[Layer]
    depth: float  # to which the profile is seen

    @property
    def edges(self) -> Array:
        return np.array([layer.parameters[MIDDLE] - layer.thickness / 2 for layer in self.layers])

    @property
    def middling(self) -> Layer:
        """The layer whose edge is half way between the bounds, and so is least wrong at the worst."""
        edges = self.edges
        return self.layers[np.argmin(abs(edges - (edges.min() + edges.max()) / 2))]

    def in_blurs(self, which: int) -> float:
        """Return one layer's thickness over its blur."""
        return float(self.layers[which].thickness / np.exp(self.layers[which].parameters[LOG_BLUR]))


class Stain:
    """The typical profile across an object's edge. `interior` is the brightness behind its peak, as a share of that."""

    def __init__(self, grey: Grey, voxel: Array) -> None:
        self.grey = grey
        self.voxel = voxel
        self.variances = grey.blur.clip(1 / 12)  # a voxel's own width
        for _ in range(3):
            self.lines = self._sharp_outer_lines(grey.level)
            depths, profile, _ = self._profile(self.lines)
            self.low = float(profile[depths <= 0].min())
            peak, trough = _peak_and_trough(profile - self.low)
            self.height = float(profile[peak] - self.low)
            self.interior = float(profile[trough] - self.low) / self.height
            # A membrane is brightest where the blur is least, and its steep edge there makes the blur seem still less.
            widening = self.height * STEP / np.sqrt(2 * np.pi) / np.diff(profile[: peak + 2]).max()
            if widening < WIDENING:
                break
            shares = np.mean(self.lines.normals**2, axis=0)
            self.variances = self.variances * (1 + (widening**2 - 1) * (3 * shares).clip(max=1))

    def membrane(self, is_sheet: bool) -> Layer | None:
        """Return the layer if the object may be a membrane. `is_sheet` says that the user has taken it for one."""
        if self.interior >= DIM:
            fits = self.rim_fits()[1] if is_sheet else None
            return fits.middling if fits and fits.in_blurs(0) < RESOLVED else None
        thinnest = self._across.layers[0]
        if self._across.in_blurs(0) >= RESOLVED and thinnest.thickness >= THINNEST_WALL * self.voxel.min():
            return None
        return self._across.middling if is_sheet or self._is_flat() else None

    def require_solid(self, is_layer: bool) -> None:
        """Refuse an object that would look the same if it had no thickness, and a thin layer that curves round."""
        # An object with no thickness is about four times as wide as the blur that its slope suggests.
        width = np.median(self.runs(self.lines, self.grey.level) / self.lines.blurs(self.variances))
        if (self.interior < DIM and width < 6 and self._across.in_blurs(0) < 1) or (is_layer and self._faces_itself()):
            raise InputError(
                "the object is about as thin as the image's blur, and encloses nothing. If it is a membrane with "
                f"holes or free edges, sheet=True (--sheet) fits its middle; {OTHER_WAYS}"
            )

    @cached_property
    def _across(self) -> Fits:
        """The layers that fit the profile across the whole of a thin object."""
        depths, values, _ = self._profile(self.lines)
        end = _peak_and_trough(values - self.low)[1] + 1
        return self._fits(depths[:end], values[:end])

    def lines_at(self, level: float, most: int = PROBES) -> Lines:
        """Return about `most` lines into the object, from where the values cross this level."""
        edge = Edge(self.grey.values, level, most)
        is_sloped = edge.inward.any(axis=1)
        normals = edge.inward[is_sloped] / self.voxel
        normals /= np.linalg.norm(normals, axis=1)[:, None]
        return Lines(self.grey.values, edge.places[is_sloped], normals, self.voxel)

    def _sharp_outer_lines(self, level: float) -> Lines:
        """Return the lines along which the blur is least, but for those that begin within a cell."""
        lines = self.lines_at(level)
        blurs = lines.blurs(self.variances)
        before = lines.interpolated(lines.at(DEPTHS[0] * blurs[:, None]))[:, 0]
        is_sharp = blurs <= 1.2 * np.quantile(blurs, 0.1)
        return lines[is_sharp & (before <= np.median(before[is_sharp]) + 3 * self.grey.noise)]

    def runs(self, lines: Lines, level: float) -> Array:
        """Return the depth at which each line falls below the level again, or infinity if that is far."""
        depths = np.outer(lines.blurs(self.variances), np.arange(1, 2 * DEPTHS[1], 0.5))
        is_out = lines.interpolated(lines.at(depths)) < level
        return np.where(is_out, depths, np.inf).min(axis=1)

    def _is_flat(self) -> bool:
        """Whether the object goes on in all directions along its edge for as far as it is thick, unlike a thread."""
        runs = self.runs(self.lines, self.grey.level)
        lines, runs = self.lines[np.isfinite(runs)], runs[np.isfinite(runs)]
        tangents = np.linalg.svd(lines.normals[:, None])[2][:, 1:]
        angles = np.arange(8) * np.pi / 4
        ring = np.c_[np.cos(angles), np.sin(angles)] @ tangents * runs[:, None, None] / self.voxel
        is_flat = lines.interpolated(lines.at(runs[:, None] / 2) + ring).min(axis=1) > self.low + DIM * self.height
        return bool(np.count_nonzero(is_flat) > len(self.lines.places) / 2)

    def _faces_itself(self) -> bool:
        """Whether the object lies ahead of much of its own edge, as it does on the inner side of a shell."""
        lines = self.lines_at(self.grey.level, PROBES // 10)
        depths = np.arange(0, np.linalg.norm(lines.values.shape * self.voxel), self.voxel.min())
        _, values, is_seen = lines.voxels(DEPTHS[0] * lines.blurs(self.variances)[:, None] - depths)
        return bool(((values > self.low + DIM * self.height) & is_seen).any(axis=1).mean() > 0.1)

    def rim_fits(self) -> tuple[float, Fits | None]:
        """Return a level that holds the whole interior, and the fits if the profile from there shows a rim."""
        is_lowered = DIM <= self.interior < 1 - OVERSHOOT
        level = self.low + min(self.interior - DIM / 2, 0.5) * self.height if is_lowered else self.grey.level
        lines = self._sharp_outer_lines(level) if is_lowered else self.lines
        depths, values, errors = self._profile(lines, self.runs(lines, level)[:, None] / 2)
        peak, trough = _peak_and_trough(values - self.low)
        falls = (values[peak] - values)[peak : trough + 1]
        is_clear = falls > np.maximum(OVERSHOOT * self.height, 4 * np.hypot(errors[peak], errors[peak : trough + 1]))
        # The noisy end of the profile, where its lines converge, would only blunt the fits.
        end = np.flatnonzero(errors <= 3 * errors.min())[-1] + 1
        if not is_clear.any():
            return level, None if self.grey.clipping else self._skewed_fits(depths[:end], values[:end], errors[:end])
        end = min(trough + 1, max(peak + is_clear.argmax() + 1, end))
        fits = self._fits(depths[:end], values[:end])
        is_gradual = fits.in_blurs(-1) >= RESOLVED or depths[peak] > RESOLVED * (depths[1] - depths[0]) / STEP
        return level, None if is_gradual and falls[is_clear].max() < SAG * self.height else fits

    def _skewed_fits(self, depths: Array, values: Array, errors: Array) -> Fits | None:
        """Return the fits of a rim too faint to show a peak, if an even object misfits three times as much."""
        blur = (depths[1] - depths[0]) / STEP
        start = np.array([[self.low, self.height, 0, 0, np.log(blur)]] * 2)
        start[1, [MASS, MIDDLE]] = 0.7 * blur * self.height, 0.7 * blur
        spread = np.array([[self.height, self.height, mass * self.height * blur, blur, 0.3] for mass in (1e-12, 1)])
        weights = np.full(len(values), 1e5 / self.height)
        found, squares = fit_layers(depths, values, weights, np.full(2, 0.01 * blur), start, spread, 30)
        even, rimmed = squares / len(values) / 1e10
        floor = max(MISFIT, 2 * errors.mean() / self.height)
        return self._fits(depths, values) if found[1, MASS] > 0 and even > 9 * rimmed + floor**2 else None

    def _profile(self, lines: Lines, limits: Array | float = np.inf) -> tuple[Array, Array, Array]:
        """Return the typical profile of these lines, each down to its limit: the depths, the values, and their errors.

        It is the mean of the middle half of the lines, which is as smooth as a mean and ignores a neighbouring cell.
        """
        depths = np.arange(*DEPTHS, STEP) * np.median(lines.blurs(self.variances))
        points = lines.at(depths[None])
        is_seen = np.broadcast_to(depths < limits, points.shape[:2])
        counts = is_seen.sum(axis=0)
        values = np.sort(np.where(is_seen, lines.interpolated(points), np.inf), axis=0)
        is_middle = abs(np.arange(len(values))[:, None] + 0.5 - counts / 2) <= counts / 4 + 0.5
        is_full = counts > counts.max() / 2
        means = np.mean(values[:, is_full], axis=0, where=(is_middle & np.isfinite(values))[:, is_full])
        # Lines that converge, or voxels that were smoothed together, share their noise.
        side = max(np.sqrt(4 * np.pi * self.grey.smoothing), 1.5)
        cells = np.ravel_multi_index(tuple((points // side).astype(int).T), lines.values.shape, mode="clip").T
        independent = np.count_nonzero(np.diff(np.sort(np.where(is_seen, cells, -1), axis=0), axis=0), axis=0) + 1
        return depths[is_full], means, self.grey.noise / independent[is_full] ** 0.5

    def _fits(self, depths: Array, values: Array) -> Fits:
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
        return Fits([Layer(thicknesses[k], found[k], scales[k] * self.variances) for k in good], depths[-1])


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
