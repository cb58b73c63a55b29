"""Normals from points: a robust first guess, votes on their signs, and high-order refinement."""

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.batched import solve
from ..dense.factors import zero_rows
from ..dense.lanes import LANES
from .batched_fits import gram_factor, moments, slope_variances, values_at
from .fits import fit_weight, term_count
from .frames import Vector, cross, dot, dots, frame_at, lengths, local_coordinates, offset, row, unit
from .neighbours import Cloud, chunks

GUESS = 20
FITS = ((2, 12), (2, 28), (4, 28), (6, 56))  # degree and neighbours; the wide quadratic is for noise
WIDEST = FITS[-1][1]
SURE = 1e-9  # a variance of the slope that no fit of lower degree is asked to better
SHARP = 0.6  # the cosine between two normals below which a crease lies between them


@step
def support(directions: Array, normal: Vector) -> float:
    """How many neighbours lie within about 15° of a plane through the node, the nearer counting more."""
    total = 0.0
    for j in range(len(directions)):
        total += 1 / (1 + (dot(row(directions, j), normal) / 0.25) ** 2) / (8 + j)
    return total


@step
def polish(directions: Array, normal: Vector) -> Vector:
    """Reweighted least squares, by inverse iteration on the directions' second moments."""
    second = np.empty((3, 3))
    for _ in range(4):
        for a in range(3):
            for b in range(3):
                second[a, b] = 1e-9 if a == b else 0.0
        for j in range(len(directions)):
            weight = 1 / (1 + (dot(row(directions, j), normal) / 0.4) ** 2) ** 2 / (8 + j)
            for a in range(3):
                for b in range(3):
                    second[a, b] += weight * directions[j, a] * directions[j, b]
        x, y, z = row(second, 0), row(second, 1), row(second, 2)
        normal = unit((dot(cross(y, z), normal), dot(cross(z, x), normal), dot(cross(x, y), normal)))
    return normal


@kernel
def _guess(points: Array, neighbours: Array) -> Array:
    """The best supported plane through a node and two neighbours. Unlike PCA it ignores a second sheet."""
    count, k = neighbours.shape
    normals, directions = np.empty((count, 3)), np.empty((k - 1, 3))
    for s in range(count):
        for j in range(k - 1):
            chord = unit(offset(points, neighbours[s, 0], neighbours[s, j + 1]))
            for d in range(3):
                directions[j, d] = chord[d]
        best = (0.0, 0.0, 1.0)
        most = -1.0
        for b in range(1, k - 1):
            if b >= 8 and most > 0:
                break
            for a in range(b):
                normal = cross(row(directions, a), row(directions, b))
                if dot(normal, normal) > 0.05 and support(directions, unit(normal)) > most * (1 + 1e-9):
                    best = unit(normal)
                    most = support(directions, unit(normal))
        best = polish(directions, best)
        for d in range(3):
            normals[s, d] = best[d]
    return normals


def guess_normals(cloud: Cloud, on_curves: Array) -> Array:
    """Rough normals of the owned nodes, with arbitrary signs. `on_curves` holds the stencils of nodes on a curve."""
    normals = np.empty((cloud.owned, 3))
    nodes = np.arange(cloud.owned)
    for part in chunks(cloud.owned):
        normals[part] = _guess(cloud.points, cloud.nearest(nodes[part], min(GUESS, len(cloud.points))))
    normals[on_curves[:, 0]] = _guess(cloud.points, on_curves)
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


@kernel
def _fit(points: Array, normals: Array, stencils: Array, degree: int) -> tuple[Array, Array]:
    """The normal of a polynomial height function, and the variance of its slope that the residual implies."""
    count, k = stencils.shape
    fitted = np.empty((count, 3))
    variance = np.empty(count)
    x, y, z, weights = zero_rows(k, LANES), zero_rows(k, LANES), zero_rows(k, LANES), zero_rows(k, LANES)
    frames = np.empty((LANES, 3, 3))
    for first in range(0, count, LANES):
        for lane in range(LANES):
            stencil = stencils[min(first + lane, count - 1)]
            axes = frame_at(points, normals, stencil)
            local = local_coordinates(points, stencil, axes)[0]
            for d in range(3):
                frames[lane, d, 0], frames[lane, d, 1], frames[lane, d, 2] = row(axes, d)
            for j in range(k):
                x[j, lane], y[j, lane], z[j, lane] = local[0, j], local[1, j], local[2, j]
                weights[j, lane] = fit_weight(local, stencil, j, 0.8)
        lower = gram_factor(x, y, weights, degree)
        solution = solve(lower, moments(x, y, weights * z, degree))
        heights = values_at(solution, x, y, degree)
        spreads = slope_variances(lower, degree)
        for lane in range(min(LANES, count - first)):
            misfit = 0.0
            spare = -term_count(degree)
            for j in range(k):
                misfit += weights[j, lane] * (z[j, lane] - heights[j, lane]) ** 2
                spare += weights[j, lane] > 0
            is_determined = spare > 2 and spreads[lane] < np.inf
            variance[first + lane] = (misfit + 1e-30) / spare * spreads[lane] if is_determined else np.inf
            normal = unit((-solution[1, lane], -solution[2, lane], 1.0))
            for d in range(3):
                fitted[first + lane, d] = dot(normal, (frames[lane, 0, d], frames[lane, 1, d], frames[lane, 2, d]))
    return fitted, variance


def refine_normals(cloud: Cloud, nodes: Array) -> Array:
    """The owned normals; those of `nodes` from the fit with the surest slope. Where none is within 6°, it stays."""
    normals = cloud.normals[: cloud.owned].copy()
    for part in chunks(len(nodes)):
        some = nodes[part]
        widest = cloud.on_sheet(some, min(WIDEST, len(cloud.points)), 0.6)[0]
        least = np.full(len(widest), 0.1**2)
        for degree, k in FITS[::-1]:
            some, widest, least = (values[least > SURE] for values in (some, widest, least))
            fitted, variance = _fit(cloud.points, cloud.normals, widest[:, :k].copy(), degree)
            # On a lattice a steep polynomial can pass through every node of both faces of a crease.
            better = (variance <= least) & (dots(fitted, cloud.normals[some]) > 0.8)
            normals[some[better]], least[better] = fitted[better], variance[better]
    return normals


def misfit_of_normals(cloud: Cloud, nodes: Array) -> tuple[Array, Array]:
    """How far these nodes' normals are from those of the highest fit, and the deviation that this fit itself has.

    The lower fits are no judges, since on a few lines of nodes they leave no residual however wrong they are.
    """
    stencils = cloud.on_sheet(nodes, min(WIDEST, len(cloud.points)), 0.6)[0]
    fitted, variances = _fit(cloud.points, cloud.normals, stencils.copy(), FITS[-1][0])
    return lengths(fitted - cloud.normals[nodes]), np.sqrt(variances)
