"""The smoothest surface that agrees with the voxels.

A terrace may be as wide as the object, which is far beyond a polynomial fit. So the whole mesh is smoothed over ever
greater widths, and each time moved back along its normals by its smoothed distance from the data. Each place keeps the
widest result that still passes between the voxels inside and those outside.
"""

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.partition import median
from ...parallel.world import count, exact_sum, largest
from ..connectivity import Connectivity
from ..facets import Facets
from .blur import Blur, adapted_blur
from .locating import Locator
from .voxels import Voxels

SHARPENINGS = 5  # of the smoothed mesh; each raises the order of the smoothing by two
CORRECTIONS = (6, 2, 2)  # towards the data, which do the same; between these rounds the weights change
PULL = 4.0  # the most by which a round adds to the weight of a crossing whose voxels are passed
CHANCE = 0.02  # voxels: a mean height below this is within what counting voxels misses
ROUGH = 2.0  # voxels: the widths that measure how rough the mask is
BY_NOISE = 0.5  # the loss that the voxels' errors explain, at the width of one voxel
LOSS = (0.02, 0.1)  # beyond what noise explains, from which a wide move is doubted and then dropped
WIDEST = 5.5  # times the greatest width is the root of the area: two thirds of the radius of a ball
GROWTH = 1.5  # of the width
EXCESS = (0.07, 0.18)  # mean squares, over the variance, from which a width is doubted and then dropped


def faired(mesh: Connectivity, voxels: Voxels, nearest: Array) -> tuple[Array, Array]:
    """New places and normals for the mesh's nodes. `nearest` has the global row of one near each crossing."""
    comm = mesh.layout.comm
    facets = Facets(mesh)
    sides = lengths(voxels.steps)
    size = exact_sum(comm, mesh.cotangent[1]) ** 0.5
    narrowest = max(size / mesh.layout.size**0.5, sides.min()) / 2
    widest = max(min(size / WIDEST, 2 * (size * sides.max()) ** 0.5), narrowest)
    widths = np.geomspace(narrowest, widest, 1 + round(np.log(widest / narrowest) / np.log(GROWTH)))
    over_terraces = 3 * narrowest * (sides.max() / sides.min()) ** 0.5

    def placed(points: Array) -> Connectivity:
        return mesh.moved(points, facets.normals(points), np.ones(1))

    points = mesh.nodes.points
    trust = np.ones(len(points))
    roughness = 0.0
    for width in widths:
        present = placed(points)
        blur = adapted_blur(present, facets, over_terraces)
        data = _Crossings(present, facets, voxels, nearest)
        normals = blur(present.nodes.normals, min(width, 2 * narrowest))
        normals /= lengths(normals).clip(0.5)[:, None]
        move = _move(points, normals, blur, data, width)
        if width > narrowest:
            pool = max(width, 2 * sides.prod() ** (1 / 3))
            # Beside a step the normals turn as the mesh moves, so the crossings must be located anew.
            tried = _Crossings(placed(points + move[:, None] * normals), facets, voxels, data.nearest)
            excess = tried.excess(roughness, blur, pool)
            # What most places leave at the voxels' own scale is no shape, but a rough segmentation.
            while width < ROUGH * sides.min() and roughness < sides.min() and median(comm, excess) > EXCESS[0] / 5:
                roughness += 0.05 * sides.min()
                excess = tried.excess(roughness, blur, pool)
            doubt = np.interp(excess, EXCESS, (0, 1))
            trust = (1 - 1.5 * blur(np.maximum(doubt, 1 - trust), width)).clip(0, 1)
        if width > size / 12:  # it is near the object's own size, and must not change its overall shape
            by_noise = BY_NOISE * (sides.prod() ** (1 / 3) / width) ** 2
            trust *= np.interp(data.loss(blur(trust * move, width / 2)) - by_noise, LOSS, (1, 0))
        points = points + (trust * move)[:, None] * normals
        nearest = data.nearest
        if not count(comm, trust > 0.05):
            break
    present = placed(points)
    height = _Crossings(present, facets, voxels, nearest).mean_height()
    is_mask = not count(comm, (voxels.crossings != voxels.middles).any(axis=1))
    chance = CHANCE * sides.min() * is_mask
    points = points + (height - np.clip(height, -chance, chance)) * present.nodes.normals
    return points, facets.normals(points)


def _move(points: Array, normals: Array, blur: Blur, data: "_Crossings", width: float) -> Array:
    """Along the normals, to the surface that is smooth over this width and nearest to the crossings."""
    shift = blur(points, width) - points
    for _ in range(SHARPENINGS):
        shift -= blur(shift, width)
    move = dots(shift, normals)
    shares = data.shares / data.errors**2
    for corrections in CORRECTIONS:
        weights = data.summed(shares)
        sums = data.summed(shares * data.heights)
        weight = blur(weights, width).clip(1e-6 * largest(data.layout.comm, weights))
        for _ in range(corrections):
            move += blur(sums - weights * move, width) / weight
        # A voxel is a bound, which plain least squares would overshoot at a tip.
        shares = shares * (1 + PULL * data.beyond(data.layout.fetch(move, data.nearest)).clip(max=1))
    return move


class _Crossings:
    """Each one's nearest node, its height above the mesh, and the standard deviation of that."""

    def __init__(self, mesh: Connectivity, facets: Facets, voxels: Voxels, nearest: Array) -> None:
        self.layout = mesh.layout
        self.nearest, feet, normals = Locator(mesh.nodes, facets.corners)(nearest, voxels.crossings)
        self.heights = dots(voxels.crossings - feet, normals)
        self.middles = dots(voxels.middles - feet, normals)
        self.errors = voxels.variance_along(normals) ** 0.5
        # The vertices of a wide terrace all err alike, and together say no more than a few.
        slopes = abs(normals @ voxels.steps.T)
        sides = voxels.variances / voxels.variances.sum(axis=1, keepdims=True).clip(1e-300)
        self.areas = dots(sides, slopes / lengths(voxels.steps) ** 2)
        tilts = 3 * (1 - slopes.max(axis=1) / slopes.sum(axis=1).clip(1e-300))
        self.shares = np.where(voxels.variances.argmax(axis=1) == slopes.argmax(axis=1), tilts.clip(0.05, 1), 1)

    def summed(self, values: Array) -> Array:
        return self.layout.add(self.nearest, values)

    def beyond(self, move: Array | float, roughness: float = 0.0) -> Array:
        """By how many of its errors the mesh, so moved, passes beyond each one's two voxels."""
        return np.asarray((abs(self.middles - move) / np.hypot(self.errors, roughness) - 3**0.5).clip(0))

    def excess(self, roughness: float, blur: Blur, width: float) -> Array:
        """The mean square of that round each node."""
        squares = self.shares * self.beyond(0.0, roughness) ** 2
        sums, numbers = blur(np.c_[self.summed(squares), self.summed(self.shares)], width).T
        return np.asarray(sums / numbers.clip(1e-9))

    def loss(self, move: Array) -> float:
        """By how much a move raises the mean square of the crossings' heights over their errors."""
        squares = (self.heights - self.layout.fetch(move, self.nearest)) ** 2 - self.heights**2
        comm = self.layout.comm
        return exact_sum(comm, self.shares * squares / self.errors**2) / exact_sum(comm, self.shares)

    def mean_height(self) -> float:
        """Each crossing stands for a face of a voxel, so this much along the normals gives the voxels' volume."""
        comm = self.layout.comm
        return exact_sum(comm, self.areas * self.heights) / exact_sum(comm, self.areas)
