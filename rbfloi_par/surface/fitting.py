"""How noisy the points are, and the smooth surface that they scatter about."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import chunks_of_width
from ..geometry.smoothing import EVEN, FOOT, MISFIT, NORMAL, TAPERED, THROUGH, VARIANCE, fit_heights
from ..parallel.exchange import Layout
from ..parallel.world import count, largest
from .nodes import Nodes

SAMPLE = 500
# Shares of the spacing. Noise below the first is as good as none; above the second the nodes' normals are of no use.
FAINT, LOUD = 1e-4, 0.15
PLATEAU = 1.5  # the growth of the misfit, with twice the points, that noise stays under and bending exceeds
LOCAL_PLATEAU = 1.3  # the same for a place, where no other places bear it out
LOCAL_STAGES = ((2, 14), (4, 32), (4, 64))  # degrees and numbers of points
RARE = 0.004  # a share of the nodes that seems noisier than the rest by chance
PATCH = 0.8  # the share of a node's surroundings that must be noisy too
SHORTFALL = 1.2  # the root mean square of a few misfits, over their geometric mean
LOUDER = 1.5  # times the typical noise, from which a place has noise of its own
WIDTH_IN_NOISE = 5.0  # the least radius of a fit, in standard deviations
WIDEST = 960  # points in one fit
AGREE = 2.2  # standard deviations by which a wider fit may differ from the narrower ones
UNRESOLVED = (0.01, 0.03)  # misfits beyond the noise, in spacings, from which a fit is doubted and then dropped


@dataclass
class Noise:
    """The scatter's root mean square; its typical size where there is any; and the spacing, which noise inflates.

    If some places have much more, `local` has each node's, and `peak` the most.
    """

    mean: float
    typical: float
    spacing: float
    local: Array | None = None
    peak: float = 0.0
    is_given: bool = False

    @property
    def largest(self) -> float:
        return max(self.typical, self.peak)

    @property
    def ratio(self) -> float:
        return self.largest / self.spacing

    def at(self, nodes: Array) -> Array:
        return np.full(len(nodes), self.typical) if self.local is None else self.local[nodes]


def _least_width(ratio: float) -> int:
    return int(min(np.pi * (WIDTH_IN_NOISE * ratio) ** 2, WIDEST / 4))


def _first_width(ratio: float) -> int:
    """Of the quadratic that the other fits go by. Its curvature must stand out from the noise."""
    return max(int(14 + 80 * min(ratio, 0.5)), _least_width(ratio))


def _fits(
    nodes: Nodes,
    anchors: Array,
    targets: Array,
    normals: Array,
    stages: list[tuple[int, int]],
    noise: Noise,
    weighting: int,
) -> Array:
    """See `fit_heights`. Where other sheets crowd in, or points lie along lines, more neighbours are looked at."""
    results = np.empty((len(anchors), len(stages), 8))
    waiting = np.arange(len(anchors))
    size = nodes.layout.size
    principal = _first_width(noise.ratio) if noise.ratio > LOUD else 0
    for looked, used in ((1.05, 1), (3, 1), (5, 4), (16, 14)):
        width = min(int(looked * stages[-1][1]), 2 * WIDEST, size)
        cloud = nodes.widen(width)
        is_full = np.ones(len(waiting), bool)
        table = np.array(stages) * [1, used]
        for part in chunks_of_width(len(waiting), width):
            some = waiting[part]
            settings = (min(principal, width), weighting)
            stencils = cloud.nearest(anchors[some], width)
            found, is_full[part] = fit_heights(
                cloud.points, stencils, targets[some], normals[some], table, noise.at(anchors[some]), settings
            )
            is_better = ((found[:, -1, VARIANCE] < 2) & is_full[part]) | (used == 1)
            results[some[is_better]] = found[is_better]
        is_sure = results[waiting, -1, VARIANCE] < 2
        is_on_lines = nodes.on_curves[anchors[waiting]] | is_full
        waiting = waiting[~(is_sure & is_full) if looked < 2 else ~is_sure & is_on_lines]
        if width >= min(size, 2 * WIDEST) or not count(nodes.comm, waiting >= 0):
            break
    return results


def estimate_noise(nodes: Nodes) -> Noise:
    """Noise leaves the same misfit in a narrow fit as in a wide one. A shape that the nodes do not resolve does not."""
    comm = nodes.comm
    sample = nodes.sample(SAMPLE)
    spacing = nodes.typical_spacing()
    points = nodes.points[sample]
    normals = nodes.first_normals[sample]
    # Noise shows among the nearest few too, though less of it. Folds that look like noise from afar do not.
    nearest = _fits(nodes, sample, points, normals, [(2, 14)], Noise(0.0, 0.5 * spacing, 10 * spacing), EVEN)
    ceiling = 2.5 * np.median(np.nan_to_num(np.concatenate(comm.allgather(nearest[:, 0, MISFIT])), nan=spacing))
    noise = Noise(0.0, max(ceiling / 2.5, 1e-9 * spacing), spacing)
    for _ in range(6):  # the band of admitted points and the widths follow the estimate
        narrow = max(32, _least_width(noise.ratio))
        stages = [(2, _first_width(noise.ratio)), (4, narrow), (4, 2 * narrow)]
        misfits = _fits(nodes, sample, points, normals, stages, noise, EVEN)[:, 1:, MISFIT]
        first, second = np.concatenate(comm.allgather(misfits)).T
        level = np.sort(second[(second < PLATEAU * first) & (second > 1e-12 * spacing)])
        before = noise.typical
        if len(level) < 0.3 * len(first) or (typical := float(np.median(level))) > ceiling:
            return Noise(0.0, 0.0, spacing)
        mean = np.sqrt(np.sum(level.clip(0, 2 * typical) ** 2) / max(np.count_nonzero(first + second > -1), 1))
        noise = Noise(float(mean), typical, _true_spacing(typical, spacing))
        if abs(typical - before) < 0.1 * typical:
            break
    return noise


def _true_spacing(scatter: float, apparent: float) -> float:
    """Two noisy points are 2σ² further apart, in the square, than their feet. Among twelve neighbours less shows."""
    return float(np.sqrt(max(apparent**2 - 0.5 * scatter**2, apparent**2 / 3)))


def with_given_scatter(nodes: Nodes, scatter: float) -> Noise:
    return Noise(scatter, scatter, _true_spacing(scatter, nodes.typical_spacing()), is_given=True)


def with_local_noise(nodes: Nodes, noise: Noise) -> Noise:
    """Finds the places that are noisier than the rest, as where a scanner saw badly or two scans overlap."""
    if noise.is_given or noise.ratio > LOUD or nodes.layout.size < 10 * LOCAL_STAGES[-1][1]:
        return noise
    least = max(LOUDER * noise.typical, 10 * FAINT * noise.spacing)
    sample = nodes.sample(4 * SAMPLE)
    if count(nodes.comm, _plateau(_own_misfits(nodes, sample)) > least) < RARE * min(4 * SAMPLE, nodes.layout.size):
        return noise
    logarithms = np.log(_own_misfits(nodes, np.arange(nodes.layout.count)).clip(1e-3 * least))
    for _ in range(3):
        logarithms = nodes.around(logarithms).mean(axis=1)
    local = SHORTFALL * _plateau(np.exp(logarithms))
    share = 1.0 * (local > least)
    for _ in range(2):  # a fold may pass for noise at a few nodes, but not over a patch
        share = nodes.around(share).mean(axis=1)
    local[(local < least) | (share < PATCH)] = noise.typical
    if (peak := largest(nodes.comm, local)) < least:
        return noise
    for _ in range(5):  # the means fall short at the edge of a noisy patch
        local = nodes.around(local).max(axis=1)
    return replace(noise, local=local, peak=peak)


def _own_misfits(nodes: Nodes, which: Array) -> Array:
    """Of `LOCAL_STAGES`. Zero beside a sheet that faces away, which would look like noise."""
    width = LOCAL_STAGES[-1][1]
    cloud = nodes.widen(width)
    misfits = np.empty((len(which), len(LOCAL_STAGES)))
    for part in chunks_of_width(len(which), width):
        some = which[part]
        stencils = cloud.nearest(some, width)
        is_alone = (dots(cloud.normals[stencils], nodes.normals[some, None]) > -0.5).mean(axis=1) > 0.96
        band = 0.35 * nodes.spacing[some]
        found = fit_heights(
            cloud.points, stencils, nodes.points[some], nodes.normals[some], np.array(LOCAL_STAGES), band, (0, EVEN)
        )[0]
        misfits[part] = np.nan_to_num(found[..., MISFIT]) * is_alone[:, None]
    return misfits


def _plateau(misfits: Array) -> Array:
    """The widest fit's misfit where the narrower ones have about the same, and elsewhere zero."""
    few, narrow, wide = misfits.T
    return np.where((wide < LOCAL_PLATEAU * narrow) & (wide < LOCAL_PLATEAU**2 * few), wide, 0)


class Fit:
    """The fits of all widths at some `targets`, each near the source node with the global row in `anchors`."""

    def __init__(
        self, source: Nodes, noise: Noise, anchors: Array, targets: Array, normals: Array, widest: int = WIDEST
    ) -> None:
        self.noise = noise
        self.is_noisy = noise.ratio > FAINT
        queries = Layout(source.comm, len(targets))
        stages = [(2, 14), (4, 32), (6, 60)]
        if self.is_noisy:
            degree = 6 if noise.ratio < 0.05 else 4  # faint noise is below what a fit of low degree misses
            # More points than bring the noise in the curvature down to a few per cent gain little.
            enough = max(130, 5000 * noise.ratio, (6000 * noise.ratio * source.layout.size**0.5) ** (2 / 3))
            most = min(widest, enough, source.layout.size / 4)
            least = _least_width(noise.ratio)
            stages = [(2, _first_width(noise.ratio)), (4, 32)][: 1 + (noise.ratio < LOUD)]
            stages += [(degree, k) for k in (60, 120, 240, 480, 960) if least < k <= max(most, 60, 2 * least)]
        local, numbers, places, starts = source.layout.deliver(anchors, queries.rows, targets, normals)
        order = np.argsort(local, kind="stable")  # neighbours along the curve share their search
        found = _fits(
            source, local[order], places[order], starts[order], stages, noise, TAPERED if self.is_noisy else THROUGH
        )
        self.results = queries.place(numbers[order], found)
        self.spacing = source.layout.fetch(source.spacing, anchors)
        self.scatter = queries.place(numbers, noise.at(local))
        self.targets = targets
        self.normals = normals

    def surface(self, among: Nodes | None = None) -> tuple[Array, Array, Array]:
        """Points, normals, and how far each is trusted. Targets `among` nodes pool their evidence."""
        misfit = self.results[..., MISFIT]
        is_sound = self.results[..., VARIANCE] < 2
        misfit = np.where(is_sound, misfit, np.inf)
        shares = self._by_agreement(is_sound, misfit, among) if self.is_noisy else _by_misfit(misfit)
        shares = shares * is_sound + 1e-30 * is_sound
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-300)
        blend: Any = sum(
            share[:, None] * np.nan_to_num(stage)
            for share, stage in zip(shares.T, self.results.swapaxes(0, 1), strict=True)
        )
        beyond = (misfit.min(axis=1) - 2 * self.scatter) / self.spacing
        trust = np.interp(beyond, UNRESOLVED, (1.0, 0.0))[:, None]
        normals = (
            trust * blend[:, NORMAL] * np.sign(dots(blend[:, NORMAL], self.normals) + 1e-300)[:, None]
            + (1 - trust) * self.normals
        )
        points = self.targets + trust * (blend[:, FOOT] - self.targets)
        return points, normals / lengths(normals)[:, None], trust[:, 0]

    def _by_agreement(self, is_sound: Array, misfit: Array, among: Nodes | None) -> Array:
        """The widest fit that agrees with all narrower ones within their noise (Lepski's rule)."""

        def pooled(values: Array, rounds: int) -> Array:
            if among is None:
                return values
            for _ in range(rounds):
                values = among.around(values).mean(axis=1)
            return values

        stages = misfit.shape[1]
        variance = self.results[..., VARIANCE]
        scatter = pooled(np.minimum(misfit[:, 1:].min(axis=1), 2 * self.scatter) ** 2, 2) * 1.2
        level = np.zeros(len(misfit))
        is_open = np.ones(len(misfit))
        for wide in range(1, stages):
            excess = np.zeros(len(misfit))
            for narrow in range(1, wide):
                gap = self.results[:, wide, FOOT] - self.results[:, narrow, FOOT]
                allowed = scatter * np.maximum(variance[:, narrow] - variance[:, wide], 0.3 * variance[:, narrow])
                excess = np.fmax(excess, np.where(is_sound[:, narrow], dots(gap, gap) / allowed.clip(1e-300), 0))
            excess = pooled(
                np.where(is_sound[:, wide] | ~is_sound[:, 1:wide].any(axis=1), excess, np.inf).clip(0, 50), 3
            )
            is_open = np.minimum(is_open, np.interp(excess, (AGREE**2 / 2, AGREE**2), (1, 0)))
            level += is_open
        level = np.minimum(pooled(level, 2), level + 0.5)
        return np.asarray((1 - abs(level[:, None] - np.arange(stages))).clip(0))


def _by_misfit(misfit: Array) -> Array:
    least = misfit.min(axis=1, keepdims=True).clip(1e-300, 1e300)
    return np.asarray((least / misfit.clip(1e-300)) ** 6)
