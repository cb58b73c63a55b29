"""Moving least squares: the surface near a target, from polynomial heights over ever more of the points round it.

Each stage admits only the points that lie near the quadratic of the stage before. That keeps out strays, other
sheets and the far side of a crease, with no need for normals, which noise would spoil.
"""

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from .fits import fit, make_exact, term_count
from .frames import Vector, any_tangent, cross, dot, lengths, row, unit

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


@kernel
def _about_targets(
    points: Array, stencils: Array, targets: Array, normals: Array, principal: int
) -> tuple[Array, Array, Array]:
    """Return the coordinates [target, point, axis], the three axes, and the height of the first plane."""
    x, axes, heights = np.empty((*stencils.shape, 3)), np.empty((len(stencils), 3, 3)), np.empty(len(stencils))
    for s in range(len(stencils)):
        target, origin, up = row(targets, s), row(points, stencils[s, 0]), row(normals, s)
        if principal:
            origin, up = principal_plane(points, stencils[s, :principal], up)
        east = any_tangent(up)
        north = cross(up, east)
        for d in range(3):
            axes[s, 0, d], axes[s, 1, d], axes[s, 2, d] = east[d], north[d], up[d]
        for j in range(stencils.shape[1]):
            point = row(points, stencils[s, j])
            chord = point[0] - target[0], point[1] - target[1], point[2] - target[2]
            x[s, j, 0], x[s, j, 1], x[s, j, 2] = dot(chord, east), dot(chord, north), dot(chord, up)
        heights[s] = dot((origin[0] - target[0], origin[1] - target[1], origin[2] - target[2]), up)
    return x, axes, heights


@kernel
def _admitted(
    x: Array, guides: Array, bands: Array, reaches: Array, wanted: int, weighting: int
) -> tuple[Array, Array, Array, Array]:
    """Take the first `wanted` points that lie near each quadratic guide, which was fitted within its reach.

    Return their coordinates [axis, target, point], with the first two in units of their radius; their weights; that
    radius; and their number.
    """
    count = len(x)
    chosen, weights = np.zeros((3, count, wanted)), np.zeros((count, wanted))
    radii, numbers = np.zeros(count), np.zeros(count, np.int64)
    for s in range(count):
        guide = guides[s]
        k = 0
        for j in range(x.shape[1]):
            a, b, z = row(x[s], j)
            height = guide[0] + a * (guide[1] + a * guide[3] + b * guide[4]) + b * (guide[2] + b * guide[5])
            if abs(z - height) <= bands[s] + BENDING * max(np.sqrt(a * a + b * b) - reaches[s], 0.0):
                chosen[0, s, k], chosen[1, s, k], chosen[2, s, k] = a, b, z
                k += 1
                if k == wanted:
                    break
        numbers[s] = k
        for j in range(max(k - 1 - k // 8, 0), k):
            radii[s] += 1.12 * np.sqrt(chosen[0, s, j] ** 2 + chosen[1, s, j] ** 2) / (1 + k // 8)
        for j in range(k):
            chosen[0, s, j] /= radii[s]
            chosen[1, s, j] /= radii[s]
            square = chosen[0, s, j] ** 2 + chosen[1, s, j] ** 2
            weight = 1.0 if weighting == EVEN else max(1 - square, 0.0) ** 2
            weights[s, j] = weight * (1 + 1 / (1e-8 + (k * square) ** 2) if weighting == THROUGH else 1.0)
    return chosen, weights, radii, numbers


def _fitted(x: Array, weights: Array, degree: int, lost: Array) -> tuple[Array, Array, Array]:
    """Return the height's coefficients, its variance at the target, and the misfit; or NaN if it is undetermined.

    The fit takes the share `lost` of the degrees of freedom.
    """
    targets = np.zeros((2, len(weights), term_count(degree)))
    targets[1, :, 0] = 1
    start = np.zeros((2, *weights.shape))
    start[0] = -weights * x[2]
    (residuals, shares), (coefficients, _), slope_variance = make_exact(x[:2], weights, degree, targets, start)
    residuals /= weights.clip(1e-300)
    capped = weights.clip(max=1)
    misfit = np.sqrt(np.einsum("sj,sj,sj->s", capped, residuals, residuals) / capped.sum(axis=1) / (1 - lost).clip(0.1))
    unknown = np.where(slope_variance < np.inf, 0.0, np.nan)
    return coefficients + unknown[:, None], np.einsum("sj,sj->s", shares, shares) + unknown, misfit + unknown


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
    guides, reaches = np.zeros((count, 6)), np.zeros(count)
    x, axes, guides[:, 0] = _about_targets(points, stencils, targets, normals, principal)
    bands = BAND * noise + LEEWAY * lengths(x[:, min(12, width - 1)]) / 2
    for stage, (degree, wanted) in enumerate(stages.tolist()):
        chosen, weights, radius, k = _admitted(x, guides, bands, reaches, min(wanted, width), weighting)
        is_enough = k >= max(1.5 * term_count(degree), wanted / 2)
        with np.errstate(all="ignore"):
            lost = term_count(degree) / k * (1.0 if weighting == EVEN else 1.45)  # a taper loses more
            coefficients, variance, misfit = _fitted(chosen, weights, degree, lost)
            if stage + 1 < len(stages):
                _, (quadratic,), slope_variance = fit(chosen[:2], weights, 2, chosen[2:])
                is_renewed = is_enough & (slope_variance < np.inf)
                guides[is_renewed] = (quadratic / radius[:, None] ** [0, 1, 1, 2, 2, 2])[is_renewed]
                reaches[is_enough] = 0.7 * radius[is_enough]
            normal = axes[:, 2] - (coefficients[:, 1:3, None] * axes[:, :2]).sum(axis=1) / radius[:, None]
            found = np.c_[
                targets + coefficients[:, :1] * axes[:, 2], normal / lengths(normal)[:, None], variance, misfit
            ]
        results[is_enough, stage] = found[is_enough]
    return results, k >= 0.85 * wanted
