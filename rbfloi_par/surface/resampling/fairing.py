"""The smoothest surface that agrees with the voxels.

A terrace may be as wide as the object, which is far beyond a polynomial fit. So the whole mesh is smoothed over ever
greater widths, and each time moved back along its normals by its smoothed distance from the data. Each place keeps the
widest result that still passes between the voxels inside and those outside.
"""

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths
from ...parallel.partition import median
from ...parallel.sparse import row_of_entries, row_sums
from ...parallel.world import count, exact_sum, largest
from ..connectivity import Connectivity
from ..facets import Facets
from .blur import Blur, adapted_blur
from .locating import Locator
from .voxels import Voxels

SHARPENINGS = 5  # of the smoothed mesh; each raises the order of the smoothing by two
CORRECTIONS = 10  # towards the data, which do the same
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
    points = mesh.nodes.points
    trust = np.ones(len(points))
    roughness = 0.0
    for width in widths:
        present = mesh.moved(points, facets.normals(points), np.ones(1))
        blur = adapted_blur(present, facets, over_terraces)
        data = _Crossings(present, facets, voxels, nearest)
        normals = blur(present.nodes.normals, min(width, 2 * narrowest))
        normals /= lengths(normals).clip(0.5)[:, None]
        move = _move(points, normals, blur, data, width)
        if width > narrowest:
            pool = max(width, 2 * sides.prod() ** (1 / 3))
            excess = data.excess(move, roughness, blur, pool)
            # What most places leave at the voxels' own scale is no shape, but a rough segmentation.
            while width < ROUGH * sides.min() and roughness < sides.min() and median(comm, excess) > EXCESS[0] / 5:
                roughness += 0.05 * sides.min()
                excess = data.excess(move, roughness, blur, pool)
            doubt = np.interp(excess, EXCESS, (0, 1))
            trust = (1 - 1.5 * blur(np.maximum(doubt, 1 - trust), width)).clip(0, 1)
        if width > size / 12:  # it is near the object's own size, and must not change its overall shape
            by_noise = BY_NOISE * (sides.prod() ** (1 / 3) / width) ** 2
            trust *= np.interp(data.loss(blur(trust * move, width / 2)) - by_noise, LOSS, (1, 0))
        points = points + (trust * move)[:, None] * normals
        nearest = data.nearest
        if not count(comm, trust > 0.05):
            break
    present = mesh.moved(points, facets.normals(points), np.ones(1))
    height = _Crossings(present, facets, voxels, nearest).mean_height()
    chance = CHANCE * sides.min() * (not voxels.blur.any())
    points = points + (height - np.clip(height, -chance, chance)) * present.nodes.normals
    if voxels.blur.any():
        points = _deblurred(mesh.moved(points, facets.normals(points), np.ones(1)), voxels, 3 * narrowest)
    return points, facets.normals(points)


def _move(points: Array, normals: Array, blur: Blur, data: "_Crossings", width: float) -> Array:
    """Along the normals, to the surface that is smooth over this width and nearest to the crossings."""
    shift = blur(points, width) - points
    for _ in range(SHARPENINGS):
        shift -= blur(shift, width)
    move = dots(shift, normals)
    weights, sums = (data.summed(data.shares / data.errors**2 * part) for part in (1, data.heights))
    weight = blur(weights, width).clip(1e-6 * largest(data.layout.comm, weights))
    for _ in range(CORRECTIONS):
        move += blur(sums - weights * move, width) / weight
    return move


def _deblurred(mesh: Connectivity, voxels: Voxels, width: float) -> Array:
    """A blur has drawn the edge in by half the trace of C ∇n, where C is its covariance within the tangent plane."""
    nodes = mesh.nodes
    edges, areas = mesh.cotangent
    spreads = voxels.steps * voxels.blur[:, None] ** 0.5
    turns, chords = (mesh.along_edges(values) @ spreads.T for values in (nodes.normals, nodes.points))
    across = nodes.normals @ spreads.T
    ways = (across / lengths(across).clip(1e-300)[:, None])[row_of_entries(edges)]
    bends: Array = dots(turns, chords) - dots(turns, ways) * dots(chords, ways)
    depths = row_sums(edges, edges.data * bends) / (4 * areas.clip(1e-300))
    most = lengths(spreads).max() / 2  # a part as thin as the blur is beyond this law
    depths = Blur(mesh.layout, edges, areas)(depths.clip(-most, most), width)
    # That is the mean of a skewed spread of heights, and the edge lies at their median.
    depths -= 2 / 3 * depths**3 / (dots(across, across) + 2 * depths**2).clip(1e-300)
    return np.asarray(nodes.points + depths[:, None] * nodes.normals)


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

    def excess(self, move: Array, roughness: float, blur: Blur, width: float) -> Array:
        """Round each node, the mean square by which the moved mesh passes beyond its crossings' two voxels."""
        misses = abs(self.middles - self.layout.fetch(move, self.nearest)) / np.hypot(self.errors, roughness)
        squares = self.shares * (misses - 3**0.5).clip(0) ** 2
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
