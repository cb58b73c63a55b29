"""Normals from points: a robust first guess, votes on their signs, and high-order refinement."""

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.batches import Batch, Lanes, Vectors, get, get_one, put, put_one, put_vector, vector, zero_batches
from ..dense.lanes import LANES, if_greater, modulus, spread, total
from .fits import fit, term_count
from .frames import cross, dot, dots, lengths, offset, row, unit
from .neighbours import Cloud, chunks
from .patches import CHUNK, Patches

GUESS = 20
PLAIN = 0.25  # the sine of the angle within which neighbours support a plane
ALIGNED = 0.35  # the size of the directions' first two circular moments, from which they favour a side or a line
FITS = ((2, 12), (2, 28), (4, 28))  # degree and neighbours; the wide quadratic is for noise
HIGHEST, WIDEST = 6, 56  # the same for smooth places
GAIN = 0.3  # the variance of the quartic over that of the quadratic, below which a place is smooth
# Variances of the slope: one that no fit is asked to better, and one that no fit of lower degree is.
EXACT, SURE = 4e-12, 1e-9
DOUBTFUL = 0.1**2  # from this one on, the guess stays
SHARP = 0.6  # the cosine between two normals below which a crease lies between them


@inline
def _chosen(a: Lanes, b: Lanes, then: Vectors, otherwise: Vectors) -> Vectors:
    return (
        if_greater(a, b, then[0], otherwise[0]),
        if_greater(a, b, then[1], otherwise[1]),
        if_greater(a, b, then[2], otherwise[2]),
    )


@step
def _best_plane(directions: Batch, count: int) -> Vectors:
    """Return the normal of the plane through two directions that most others support, the nearer counting more."""
    best = spread(0.0), spread(0.0), spread(1.0)
    most = spread(-1.0)
    for b in range(1, count):
        # Far neighbours are only for the nodes that have found no plane yet.
        least_sine = spread(0.05) if b < 8 else if_greater(most, spread(0.0), spread(2.0), spread(0.05))
        if total(least_sine) == 2 * LANES:
            break
        for a in range(b):
            crossed = cross(vector(directions, a, 0), vector(directions, b, 0))
            normal = unit(crossed)
            support = spread(0.0)
            for j in range(count):
                sine = dot(vector(directions, j, 0), normal) * (1 / PLAIN)
                support += get(directions, j, 3) / (1.0 + sine * sine)
            support = if_greater(dot(crossed, crossed), least_sine, support, spread(-2.0))
            best = _chosen(support, most * (1 + 1e-9), normal, best)
            most = if_greater(support, most * (1 + 1e-9), support, most)
    return best


@step
def _polished(directions: Batch, count: int, normal: Vectors) -> Vectors:
    """Reweighted least squares, by inverse iteration on the directions' second moments."""
    for _ in range(4):
        xx = yy = zz = spread(1e-9)
        xy = xz = yz = spread(0.0)
        for j in range(count):
            x, y, z = vector(directions, j, 0)
            sine = dot((x, y, z), normal) * (1 / 0.4)
            weight = get(directions, j, 3) / ((1.0 + sine * sine) * (1.0 + sine * sine))
            xx, yy, zz = xx + weight * x * x, yy + weight * y * y, zz + weight * z * z
            xy, xz, yz = xy + weight * x * y, xz + weight * x * z, yz + weight * y * z
        a, b, c = (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)
        normal = unit((dot(cross(b, c), normal), dot(cross(c, a), normal), dot(cross(a, b), normal)))
    return normal


@step
def _is_plain(directions: Batch, count: int, normal: Vectors) -> Lanes:
    """Return 1 if all directions lie near the plane and spread all round, unlike those along a scan line."""
    first = vector(directions, 0, 0)
    second = cross(normal, first)
    is_plain = spread(1.0)
    east = north = cosines = sines = spread(0.0)  # the last two are of twice the angles
    for j in range(count):
        direction = vector(directions, j, 0)
        is_plain = if_greater(spread(PLAIN), modulus(dot(direction, normal)), is_plain, spread(0.0))
        x, y = dot(direction, first), dot(direction, second)
        east, north, cosines, sines = east + x, north + y, cosines + x * x - y * y, sines + 2.0 * x * y
    bias = east * east + north * north + cosines * cosines + sines * sines
    return if_greater(spread((ALIGNED * count) ** 2), bias, is_plain, spread(0.0))


@kernel
def _guess(points: Array, neighbours: Array, directions: Batch) -> Array:
    count, k = neighbours.shape
    found = np.empty((count, 4))
    for first in range(0, count, LANES):
        for lane in range(LANES):
            stencil = neighbours[min(first + lane, count - 1)]
            for j in range(k - 1):
                chord = offset(points, stencil[0], stencil[j + 1])
                for d in range(3):
                    put_one(directions, j, d, lane, chord[d])
        for j in range(k - 1):
            put_vector(directions, j, 0, unit(vector(directions, j, 0)))
            put(directions, j, 3, spread(1 / (8 + j)))
        normal = _polished(directions, k - 1, _best_plane(directions, k - 1))
        is_plain = _is_plain(directions, k - 1, normal)
        put_vector(directions, 0, 0, normal)
        put(directions, 0, 3, is_plain)
        for lane in range(min(LANES, count - first)):
            for d in range(4):
                found[first + lane, d] = get_one(directions, 0, d, lane)
    return found


def _planes(points: Array, neighbours: Array) -> tuple[Array, Array]:
    """Return the best supported plane through each node and two neighbours, and whether that is beyond doubt.

    Unlike PCA it ignores a second sheet.
    """
    (directions,), memory = zero_batches([(neighbours.shape[1], 4)])
    found = _guess(points, neighbours, directions)
    del memory
    return found[:, :3].copy(), found[:, 3] > 0


def guess_normals(cloud: Cloud, near: Array, is_on_curve: Array) -> Array:
    """Rough normals of the owned nodes, with arbitrary signs. More neighbours count where the `near` ones disagree."""
    normals, is_plain = _planes(cloud.points, near)
    unclear = np.flatnonzero(~is_plain & ~is_on_curve)
    for part in chunks(len(unclear)):
        normals[unclear[part]] = _planes(cloud.points, cloud.nearest(unclear[part], min(GUESS, len(cloud.points))))[0]
    return normals


@inline
def mirrored_agreement(points: Array, normals: Array, i: int, j: int) -> tuple[float, float]:
    """n_i · (n_j mirrored in the chord's bisector), which is ±1 along any circular arc; and the chord's tilt."""
    chord = unit(offset(points, i, j))
    here, there = dot(chord, row(normals, i)), dot(chord, row(normals, j))
    return dot(row(normals, i), row(normals, j)) - 2 * here * there, max(abs(here), abs(there))


@kernel
def sign_votes(points: Array, normals: Array, near: Array) -> Array:
    """For each neighbour, an integer that is positive if the two normals point to the same side.

    Chords that leave the tangent planes may lead to another sheet, and count for little.
    """
    votes = np.zeros(near.shape, np.int64)
    for s in range(len(near)):
        for j in range(1, near.shape[1]):
            agreement, tilt = mirrored_agreement(points, normals, near[s, 0], near[s, j])
            is_crease = abs(dot(row(normals, near[s, 0]), row(normals, near[s, j]))) < SHARP
            votes[s, j] = 0 if is_crease else int(1e6 * agreement**5 / (1 + (tilt / 0.2) ** 2) ** 3 / (4 + j))
    return votes


@kernel
def crease_votes(points: Array, normals: Array, near: Array) -> Array:
    """For each neighbour across a sharp crease, 1 if both normals point out of the wedge or both into it, else −1."""
    votes = np.zeros(near.shape, np.int64)
    for s in range(len(near)):
        for j in range(1, near.shape[1]):
            own, other = row(normals, near[s, 0]), row(normals, near[s, j])
            chord = unit(offset(points, near[s, 0], near[s, j]))
            here, there = dot(chord, own), dot(chord, other)
            if abs(dot(own, other)) < SHARP and min(abs(here), abs(there)) > 0.25:
                votes[s, j] = 1 if here * there < 0 else -1
    return votes


@kernel
def count_flips(points: Array, normals: Array, near: Array) -> int:
    """The number of close neighbours that lie on one smooth sheet and yet point to opposite sides of it."""
    flips = 0
    for s in range(len(near)):
        for j in range(1, min(5, near.shape[1])):
            if dot(row(normals, near[s, 0]), row(normals, near[s, j])) < -0.8:
                flips += mirrored_agreement(points, normals, near[s, 0], near[s, j])[0] < -0.99
    return flips


def _fit(cloud: Cloud, stencils: Array, degree: int) -> tuple[Array, Array]:
    """The normal of a polynomial height function, and the variance of its slope that the residual implies."""
    patches = Patches(cloud.points, cloud.normals, stencils)
    weights = patches.taper(0.8)
    (residuals,), (height,), variance = fit(patches.x[:2], weights, degree, patches.x[2:])
    spare = np.count_nonzero(weights, axis=1) - term_count(degree)
    with np.errstate(all="ignore"):
        misfit = np.einsum("sj,sj->s", residuals, residuals / weights.clip(1e-300)) + 1e-30
        axes = patches.axes
        normals = axes[:, 2] - height[:, 1:2] * axes[:, 0] - height[:, 2:3] * axes[:, 1]
        is_determined = (spare > 2) & (variance < np.inf)
        return normals / lengths(normals)[:, None], np.where(is_determined, misfit / spare * variance, np.inf)


def fit_normals(cloud: Cloud, normals: Array, variances: Array) -> None:
    """Replace each owned node's normal, in place, by that of the fit with the surest slope, if that beats its own."""
    nodes = np.flatnonzero(variances > EXACT)
    for part in chunks(len(nodes), CHUNK):
        some = nodes[part]
        narrow = cloud.on_sheet(some, min(FITS[-1][1], len(cloud.points)), 0.6)[0]
        found = [_fit(cloud, narrow[:, :k], degree) for degree, k in FITS]
        # The widest fit gains only where a higher degree has gained already.
        is_smooth = ~(found[-1][1] > GAIN * found[-2][1]) | np.isinf(found[-1][1])
        wide = cloud.on_sheet(some[is_smooth], min(WIDEST, len(cloud.points)), 0.6)[0]
        found.append((np.zeros((len(some), 3)), np.full(len(some), np.inf)))
        found[-1][0][is_smooth], found[-1][1][is_smooth] = _fit(cloud, wide, HIGHEST)
        least, guess = variances[some], cloud.normals[some]
        for fitted, variance in found[::-1]:
            # On a lattice a steep polynomial can pass through every node of both faces of a crease.
            better = (variance <= least) & (dots(fitted, guess) > 0.8) & ((least > SURE) | (fitted is found[-1][0]))
            normals[some[better]], least[better] = fitted[better], variance[better]


def misfit_of_normals(cloud: Cloud, nodes: Array) -> tuple[Array, Array]:
    """How far these nodes' normals are from those of the highest fit, and the deviation that this fit itself has.

    The lower fits are no judges, since on a few lines of nodes they leave no residual however wrong they are.
    """
    stencils = cloud.on_sheet(nodes, min(WIDEST, len(cloud.points)), 0.6)[0]
    fitted, variances = _fit(cloud, stencils, HIGHEST)
    return lengths(fitted - cloud.normals[nodes]), np.sqrt(variances)
