"""Moving least squares: the surface near a target, from polynomial heights over ever more of the points round it.

Each stage admits only the points that lie near the quadratic of the stage before. That keeps out strays, other
sheets and the far side of a crease, with no need for normals, which noise would spoil.
"""

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from ..dense.factors import lu_factor, lu_solve, zero_rows
from .fits import monomials, slope_variance, term_count
from .frames import Vector, any_tangent, cross, dot, row, unit

FOOT, NORMAL, VARIANCE, MISFIT = slice(0, 3), slice(3, 6), 6, 7  # a stage's results; `VARIANCE` is for unit noise
EVEN, TAPERED, THROUGH = range(3)  # weights; the last make the surface pass through the points
BAND = 4.5  # standard deviations of the noise within which a point is admitted
LEEWAY, BENDING = 0.12, 0.35  # the band also takes this share of the spacing, and this slope beyond the last stage


@step
def principal_plane(points: Array, stencil: Array, normal: Vector) -> tuple[Vector, Vector]:
    """The points' centroid and direction of least spread, by inverse iteration from `normal`."""
    centre, moments = np.zeros((1, 3)), np.zeros((3, 3))
    for j in stencil:
        for a in range(3):
            centre[0, a] += points[j, a] / len(stencil)
    for j in stencil:
        for a in range(3):
            for b in range(3):
                moments[a, b] += (points[j, a] - centre[0, a]) * (points[j, b] - centre[0, b])
    size = moments[0, 0] + moments[1, 1] + moments[2, 2]
    for a in range(3):
        for b in range(3):
            moments[a, b] = moments[a, b] / size + (1e-9 if a == b else 0.0)
    x, y, z = row(moments, 0), row(moments, 1), row(moments, 2)
    for _ in range(12):
        normal = unit((dot(cross(y, z), normal), dot(cross(z, x), normal), dot(cross(x, y), normal)))
    return row(centre, 0), normal


@step
def admitted(x: Array, guide: Array, band: float, reach: float, wanted: int, chosen: Array) -> int:
    """The first `wanted` points that lie near the quadratic `guide`, which was fitted within `reach`."""
    count = 0
    for j in range(len(x)):
        a, b = x[j, 0], x[j, 1]
        height = guide[0] + a * (guide[1] + a * guide[3] + b * guide[4]) + b * (guide[2] + b * guide[5])
        if abs(x[j, 2] - height) <= band + BENDING * max(np.sqrt(a * a + b * b) - reach, 0.0):
            chosen[count], count = j, count + 1
            if count == wanted:
                break
    return count


@step
def leading_solution(gram: Array, terms: int) -> tuple[Array, float]:
    """For the first `terms` polynomials: the fit and the row that gives its value; and its slope's variance."""
    upper = zero_rows(terms, terms)
    right = np.zeros((terms, 2))
    for t in range(terms):
        right[t, 0] = gram[t, len(gram) - 1]
        for u in range(terms):
            upper[t, u] = gram[t, u]
    right[0, 1] = 1.0
    lower, order = lu_factor(upper)
    return lu_solve(lower, upper, order, right), slope_variance(lower, upper, order)


@step
def fit_stage(x: Array, chosen: Array, degree: int, weighting: int, guide: Array) -> tuple[Array, float]:
    """Height, two slopes, variance and misfit, or NaN; and the radius. Renews the `guide`."""
    k = len(chosen)
    terms = term_count(degree)
    radius = 0.0
    found = np.full(5, np.nan)
    for j in chosen[k - 1 - k // 8 :]:
        radius += 1.12 * np.sqrt(x[j, 0] ** 2 + x[j, 1] ** 2) / (1 + k // 8)
    values, weighted = np.empty((k, terms + 1)), np.empty((k, terms + 1))
    for i in range(k):
        a = x[chosen[i], 0] / radius
        b = x[chosen[i], 1] / radius
        monomials(a, b, degree, values[i])
        values[i, terms] = x[chosen[i], 2]
        square = a * a + b * b
        weight = 1.0 if weighting == EVEN else max(1 - square, 0.0) ** 2
        weight *= 1 + 1 / (1e-8 + (k * square) ** 2) if weighting == THROUGH else 1.0
        for t in range(terms + 1):
            weighted[i, t] = weight * values[i, t]
    gram = np.dot(weighted.T, values)
    quadratic, spread = leading_solution(gram, 6)
    if spread < np.inf:
        for t in range(6):
            guide[t] = quadratic[t, 0] / radius ** (0 if t == 0 else 1 if t < 3 else 2)
    solution, spread = (quadratic, spread) if terms == 6 else leading_solution(gram, terms)
    if spread < np.inf:
        variance = misfit = total = 0.0
        for i in range(k):
            residual = values[i, terms]
            share = 0.0
            for t in range(terms):
                residual = residual - values[i, t] * solution[t, 0]
                share = share + weighted[i, t] * solution[t, 1]
            weight = min(weighted[i, 0], 1.0)
            variance = variance + share**2
            misfit = misfit + weight * residual**2
            total = total + weight
        lost = terms / k * (1.0 if weighting == EVEN else 1.45)  # a taper leaves fewer degrees of freedom
        found[0] = solution[0, 0]
        found[1] = solution[1, 0] / radius
        found[2] = solution[2, 0] / radius
        found[3] = variance
        found[4] = np.sqrt(misfit / total / max(1 - lost, 0.1))
    return found, radius


@kernel
def fit_heights(
    points: Array, stencils: Array, targets: Array, normals: Array, stages: Array, noise: Array, settings: tuple
) -> tuple[Array, Array]:
    """Results [target, stage, value], and whether each target had all the points it wanted.

    Each target has its own `noise`. `stages` lists degrees and numbers of points. The first plane is normal to
    `normals`; or, if `settings` begins with a number of points, it is their principal plane.
    The other setting is the weighting.
    """
    principal, weighting = settings
    count, width = stencils.shape
    results = np.full((count, len(stages), 8), np.nan)
    is_full = np.ones(count, np.bool_)
    x, chosen, guide = np.empty((width, 3)), np.empty(width, np.int64), np.empty(6)
    for s in range(count):
        target, origin, up = row(targets, s), row(points, stencils[s, 0]), row(normals, s)
        if principal:
            origin, up = principal_plane(points, stencils[s, :principal], up)
        east = any_tangent(up)
        north = cross(up, east)
        for j in range(width):
            point = row(points, stencils[s, j])
            chord = point[0] - target[0], point[1] - target[1], point[2] - target[2]
            x[j, 0], x[j, 1], x[j, 2] = dot(chord, east), dot(chord, north), dot(chord, up)
        guide[:] = 0.0
        reach = 0.0
        last = min(12, width - 1)
        guide[0] = dot((origin[0] - target[0], origin[1] - target[1], origin[2] - target[2]), up)
        band = BAND * noise[s] + LEEWAY * np.sqrt(dot(row(x, last), row(x, last))) / 2
        for stage in range(len(stages)):
            degree, wanted = stages[stage, 0], stages[stage, 1]
            k = admitted(x, guide, band, reach, wanted, chosen)
            is_full[s] = k >= 0.85 * wanted
            if k < 1.5 * term_count(degree) or k < wanted / 2:
                continue
            found, radius = fit_stage(x, chosen[:k], degree, weighting, guide)
            reach = 0.7 * radius
            normal = unit((-found[1], -found[2], 1.0))
            for d in range(3):
                results[s, stage, d] = target[d] + found[0] * up[d]
                results[s, stage, 3 + d] = normal[0] * east[d] + normal[1] * north[d] + normal[2] * up[d]
            results[s, stage, VARIANCE], results[s, stage, MISFIT] = found[3], found[4]
    return results, is_full
