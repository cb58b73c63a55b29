"""High-order quadrature over Voronoi cells.

The planes that bisect chords cut the true surface into cells that tile it exactly, with no mesh to agree on. Over a
stencil the surface is a polynomial height z(x, y) above its centre's tangent plane, and ∫ f dA = ∬ f / (n·e_z) dx dy is
taken from a polynomial fit to that integrand. Eight of the cells' edges go through at once.
"""

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.batches import Batch, Lanes, Vectors, get, get_one, put, put_one, put_vector, vector, zero_batches
from ..dense.blocked import fill
from ..dense.lanes import LANES, spread, total
from ..geometry.fits import fit, make_exact
from ..geometry.frames import dot, row
from ..geometry.patches import Patches
from .workspace import difference

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SWEEPS = 3  # each gains about the square of the angle between the normals
NODE, AHEAD, BEHIND, VERTEX, START = 0, 3, 6, 9, 12  # a corner's columns


def cell_weights(
    patches: Patches, normals: Array, core: float, degree: int, points: Array, corners: Array, spans: Array
) -> Array:
    """Return weights on each stencil for the cells that it serves, or NaN where its nodes do not determine a fit.

    Those cells' closed stars are `corners[spans[s, 0]:spans[s, 1]]`, which are rows of `points`.
    """
    taper = patches.taper(core)
    _, (heights,), variance = fit(patches.x[:2], taper, degree, patches.x[2:])
    most = int(np.diff(spans).max(initial=0))
    (table, sums), memory = zero_batches([(most // LANES + 1, START + 2), (heights.shape[1], 2)])
    frames = patches.axes / patches.radius[:, None, None]
    moments = _cell_moments(points, corners, spans, patches.centres, frames, heights, degree, table, sums)
    del memory
    areas = np.where(variance < np.inf, patches.radius**2, np.nan)[:, None]
    with np.errstate(all="ignore"):
        flat = make_exact(patches.x[:2], taper, degree, moments[None]).rows[0]
        return np.asarray(flat * areas / patches.of_vectors(normals)[2])


@inline
def _on_surface(heights: Array, degree: int, x: Lanes, y: Lanes) -> Vectors:
    z = spread(0.0)
    for b in range(degree, -1, -1):
        along_x = spread(0.0)
        for order in range(degree, b - 1, -1):
            along_x = heights[order * (order + 1) // 2 + b] + along_x * x
        z = along_x + z * y
    return x, y, z


@step
def _vertex(heights: Array, degree: int, node: Vectors, b: Vectors, c: Vectors) -> Vectors:
    """Return the surface point as far from the node as from the ends of its chords b and c."""
    bb, bc, cc = dot(b, b), dot(b, c), dot(c, c)
    inverse = 1.0 / (bb * cc - bc * bc)
    point = node
    for _ in range(_SWEEPS + 1):
        to_b, to_c = 0.5 * bb - dot(b, difference(point, node)), 0.5 * cc - dot(c, difference(point, node))
        along_b, along_c = (to_b * cc - to_c * bc) * inverse, (to_c * bb - to_b * bc) * inverse
        x, y = point[0] + along_b * b[0] + along_c * c[0], point[1] + along_b * b[1] + along_c * c[1]
        point = _on_surface(heights, degree, x, y)
    return point


@step
def _add_monomials(sums: Batch, column: int, degree: int, x: Lanes, y: Lanes, weight: Lanes) -> None:
    for b in range(degree + 1):
        value = weight
        for order in range(b, degree + 1):
            term = order * (order + 1) // 2 + b
            put(sums, term, column, get(sums, term, column) + value)
            value *= x
        weight *= y


@step
def _add_edges(heights: Array, degree: int, table: Batch, i: int, sums: Batch) -> None:
    """Add the triangles between the centre and the edges' chords, and the slivers out to the curved edges."""
    node, b = vector(table, i, NODE), vector(table, i, AHEAD)
    x, y = get(table, i, START), get(table, i, START + 1)
    dx, dy = get(table, i, VERTEX) - x, get(table, i, VERTEX + 1) - y
    inverse = 1.0 / dot(b, b)
    for g in range(len(_WEIGHTS)):
        share = (1 + _ABSCISSAE[g]) / 2
        px, py = x + share * dx, y + share * dy
        bulge = spread(0.0)
        for _ in range(_SWEEPS):
            point = _on_surface(heights, degree, px + bulge * b[0], py + bulge * b[1])
            bulge += 0.5 - dot(b, difference(point, node)) * inverse
        _add_monomials(sums, 0, degree, px, py, _WEIGHTS[g] / 2 * (x * dy - y * dx))
        sliver = _WEIGHTS[g] / 2 * bulge * (b[0] * dy - b[1] * dx)
        _add_monomials(sums, 1, degree, px + 0.5 * bulge * b[0], py + 0.5 * bulge * b[1], sliver)


@kernel
def _cell_moments(
    points: Array,
    corners: Array,
    spans: Array,
    centres: Array,
    frames: Array,
    heights: Array,
    degree: int,
    table: Batch,
    sums: Batch,
) -> Array:
    """Return ∬ xᵃyᵇ over each stencil's cells. Corner k stands in row k / 8 and lane k % 8 of the table."""
    moments = np.empty(heights.shape)
    for s in range(len(heights)):
        own = corners[spans[s, 0] : spans[s, 1]]
        rows = (len(own) + LANES - 1) // LANES
        for k in range(rows * LANES):
            for vertex in range(3):
                for d in range(3):
                    put_one(table, k // LANES, 3 * vertex + d, k % LANES, points[own[min(k, len(own) - 1), vertex], d])
        for i in range(rows):
            node = vector(table, i, NODE)
            for column in (NODE, AHEAD, BEHIND):
                v = difference(vector(table, i, column), node)
                if column == NODE:
                    v = node[0] - centres[s, 0], node[1] - centres[s, 1], node[2] - centres[s, 2]
                axes = frames[s]
                put_vector(table, i, column, (dot(row(axes, 0), v), dot(row(axes, 1), v), dot(row(axes, 2), v)))
            b, c = vector(table, i, AHEAD), vector(table, i, BEHIND)
            put_vector(table, i, VERTEX, _vertex(heights[s], degree, vector(table, i, NODE), b, c))
        for k in range(rows * LANES):
            before = k  # an edge of no length in the spare lanes
            if 0 < k < len(own) and own[k - 1, 0] == own[k, 0]:
                before = k - 1
            while k <= before < len(own) - 1 and own[before + 1, 0] == own[k, 0]:
                before += 1
            for d in range(2):
                put_one(
                    table, k // LANES, START + d, k % LANES, get_one(table, before // LANES, VERTEX + d, before % LANES)
                )
        fill(sums, heights.shape[1], 2, 0.0)
        for i in range(rows):
            _add_edges(heights[s], degree, table, i, sums)
        for order in range(degree + 1):
            for term in range(order * (order + 1) // 2, (order + 1) * (order + 2) // 2):
                moments[s, term] = total(get(sums, term, 0)) / (order + 2) + total(get(sums, term, 1))
    return moments
