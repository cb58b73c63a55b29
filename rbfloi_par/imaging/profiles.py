"""Grey values along lines across a surface, and the fits of a blurred layer or step to them.

A layer has three even brightnesses: before the layer, within it, and behind it. It describes a stained membrane, the
bright rim of a cell, and a wall.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from scipy.special import ndtr

from .._types import Array

# A layer's parameters: the brightness before it, the step in brightness across it, its excess brightness times its
# thickness, the depth of its middle, and the logarithm of the blur's standard deviation.
BASE, STEP, MASS, MIDDLE, LOG_BLUR = range(5)
NEIGHBOURS = 32  # points that give a curvature


def nearest(among: Array, points: Array, number: int) -> Array:
    """Return for each point the rows of so many of the nearest `among` others, or of all if they are fewer."""
    return np.asarray(cKDTree(among).query(points, np.arange(min(number, len(among))) + 1)[1])


@dataclass
class Lines:
    """Lines through `places`, which are indices, along unit `normals`. `voxel` has the voxel's three sides.

    Depths along them are true lengths.
    """

    values: Array
    places: Array
    normals: Array
    voxel: Array

    def __getitem__(self, which: Array) -> "Lines":
        return Lines(self.values, self.places[which], self.normals[which], self.voxel)

    def blurs(self, variances: Array) -> Array:
        """Return the blur's standard deviation along each line, given its variances in voxels along the axes."""
        return np.asarray(np.sqrt((self.normals * self.voxel) ** 2 @ variances))

    def at(self, depths: Array) -> Array:
        """Return the points at these depths, which have a row for each line."""
        return np.asarray(self.places[:, None] + depths[..., None] * (self.normals / self.voxel)[:, None])

    def interpolated(self, points: Array) -> Array:
        return np.asarray(ndimage.map_coordinates(self.values, np.moveaxis(points, -1, 0), float, 1, "nearest"))

    def aligned(self) -> "Lines":
        """Return the lines with each place moved onto the surface through its neighbours, which has less noise."""
        points = self.places * self.voxel
        near = nearest(points, points, NEIGHBOURS)
        # On a sphere, a chord is normal to the sum of the normals at its ends.
        heights = ((points[near] - points[:, None]) * (self.normals[near] + self.normals[:, None])).sum(axis=2) / 2
        return Lines(self.values, self.at(heights.mean(axis=1, keepdims=True))[:, 0], self.normals, self.voxel)

    def voxels(self, depths: Array) -> tuple[Array, Array, Array]:
        """Return the depths and values of the voxels nearest to these depths, and whether they lie in the image.

        Interpolation would add a blur of its own, which depends on where a line passes between the voxels.
        """
        wanted = self.at(depths).round().astype(int)
        index = wanted.clip(0, np.array(self.values.shape) - 1)
        exact = np.einsum("ijk,ik->ij", index - self.places[:, None], self.normals * self.voxel)
        return exact, self.values[tuple(np.moveaxis(index, -1, 0))].astype(float), (index == wanted).all(axis=2)


@dataclass
class Layer:
    """A layer of this `thickness`, with typical `parameters`, under a blur with these `variances` along the axes."""

    thickness: float
    parameters: Array
    variances: Array


def _model(depths: Array, thickness: Array, parameters: Array) -> tuple[Array, Array]:
    """Return a layer's brightness at the depths, and the derivatives of that by its parameters."""
    base, step, mass, middle, log_blur = parameters.T[..., None]
    blur = np.exp(log_blur)
    front, back = ((depths - middle + side * thickness / 2) / blur for side in (1, -1))
    entered, left = ndtr(front), ndtr(back)
    by_step, by_mass = (entered + left) / 2, (entered - left) / thickness
    rise = (step / 2 + mass / thickness) * np.exp(-(front**2) / 2) / np.sqrt(2 * np.pi)
    fall = (step / 2 - mass / thickness) * np.exp(-(back**2) / 2) / np.sqrt(2 * np.pi)
    columns = np.ones_like(front), by_step, by_mass, -(rise + fall) / blur, -(rise * front + fall * back)
    return base + step * by_step + mass * by_mass, np.stack(columns, axis=1)


def fit_layers(
    depths: Array, values: Array, weights: Array, thickness: Array, start: Array, spread: Array, rounds: int
) -> tuple[Array, Array]:
    """Fit a layer to each row by the method of Levenberg and Marquardt. Return the parameters and the sums of squares.

    `weights` are the reciprocals of the values' errors. Each parameter is expected within its `spread` of the `start`.
    """

    def linearised(parameters: Array) -> tuple[Array, Array, Array]:
        model, columns = _model(depths, thickness[:, None], parameters)
        residuals, offsets = (values - model) * weights, (start - parameters) / spread
        columns *= weights[..., None, :] * spread[..., None]
        gradient = (columns @ residuals[..., None])[..., 0] + offsets
        matrix = columns @ columns.swapaxes(1, 2) + np.eye(5)
        return (residuals**2).sum(axis=1) + (offsets**2).sum(axis=1), gradient, matrix

    parameters = start.copy()
    squares, gradient, matrix = linearised(parameters)
    damping = np.full(len(start), 1e-2)
    for _ in range(rounds):
        change = np.linalg.solve(matrix * (1 + damping[:, None, None] * np.eye(5)), gradient[..., None])[..., 0]
        tried = parameters + spread * change.clip(-1, 1)
        outcome = linearised(tried)
        is_better = outcome[0] < squares
        for old, new in zip((parameters, squares, gradient, matrix), (tried, *outcome), strict=True):
            old[is_better] = new[is_better]
        damping *= np.where(is_better, 0.2, 10)
    return parameters, squares


def fit_clipped_step(depths: Array, values: Array, noise: float, smoothing: float) -> tuple[float, float, float]:
    """Return the height, the depth and the blur of a step that got this noise, was clipped at 1, and then smoothed.

    The depths are in units of about the blur, and the step lies near zero.
    """
    from scipy.optimize import least_squares  # slow to import

    grid, spacing = np.linspace(depths.min(), depths.max(), 300, retstep=True)

    def residuals(parameters: Array) -> Array:
        base, height, edge, blur = parameters
        room = (1 - base - height * ndtr((grid - edge) / blur)) / noise
        means = 1 - noise * (room * ndtr(room) + np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi))
        means = ndimage.gaussian_filter1d(means, max(smoothing / spacing, 0.1), mode="nearest")
        return np.asarray(np.interp(depths, grid, means) - values)

    _, height, edge, blur = least_squares(residuals, [0, 1.2, 0, 1], bounds=([-1, 0, -3, 0.05], 99)).x
    return height, edge, blur


def middles_of_layer(lines: Lines, layer: Layer, noise: float) -> tuple[Array, Array]:
    """Return the depth of the layer's middle on each line, and whether it was found there.

    The lines must start near that middle. Each has its own brightnesses, so a stain may be uneven.
    """
    from scipy.optimize import nnls  # slow to import

    size = len(lines.places)
    variances = layer.variances
    typical = np.tile(layer.parameters, (size, 1))
    typical[:, MIDDLE] = 0
    step, mass = abs(layer.parameters[[STEP, MASS]])
    for blur_spread in (0.3, 0.03):  # the first fit measures the blur, and the second relies on it
        blurs = lines.blurs(variances)
        reach = 3 * blurs + layer.thickness / 2
        depths, values, is_seen = lines.voxels(typical[:, [MIDDLE]] + np.linspace(-1, 1, 15) * reach[:, None])
        typical[:, LOG_BLUR] = np.log(blurs)
        height = step + mass / reach
        spread = np.c_[0.05 * height, 0.1 * height, np.full(size, 0.3 * mass), blurs, np.full(size, blur_spread)]
        weights = is_seen / (noise + 0.01 * height[:, None])
        found, squares = fit_layers(depths, values, weights, np.full(size, layer.thickness), typical, spread, 5)
        typical[:, MIDDLE] = found[:, MIDDLE]
        is_found = (found[:, MASS] > 0) & (abs(found[:, MIDDLE]) < reach / 2) & (squares < 10 * np.median(squares))
        if is_found.any():
            shares = (lines.normals * lines.voxel / blurs[:, None])[is_found] ** 2
            measured = (np.exp(found[:, LOG_BLUR]) / blurs)[is_found] ** 2
            variances = nnls(shares, measured)[0].clip(layer.variances / 4)
    depths = found[:, MIDDLE]
    if is_found.any():
        depths[is_found] -= drawn_in(lines[is_found], depths[is_found], variances)
    return depths, is_found


def drawn_in(lines: Lines, depths: Array, variances: Array) -> Array:
    """Return the depth by which blur has moved a curved layer, which is its mean curvature in units of the blur."""
    points = lines.at(depths[:, None])[:, 0] / variances**0.5
    normals = lines.normals * lines.voxel * variances**0.5
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    near = nearest(points, points, NEIGHBOURS)
    chords = points[near] - points[:, None]
    sides = np.sign(np.einsum("ijk,ik->ij", normals[near], normals))  # a membrane's lines may point either way
    turns = sides[..., None] * normals[near] - normals[:, None]
    curvatures = -(turns * chords).sum(axis=(1, 2)) / (chords**2).sum(axis=(1, 2)).clip(1e-30)
    return np.asarray((sides * curvatures[near]).mean(axis=1) * lines.blurs(variances))
