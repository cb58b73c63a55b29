"""What an error is measured against.

A field is its mean over each piece plus a variation. Each part answers for its own error, so a faint pattern on a
large constant is followed as closely as the same pattern on zero.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..operators import Operators
from ..parallel.world import MPI, reduce

MOST_PIECES = 64  # beyond this the surface has one mean
BACKGROUND = 0.1  # of a field's size: where the field is smaller, errors count against this
VARIATION = 1.5  # times a field's largest variation is the most that errors count against
FADED = 1e-3  # of its peak, below which a field that dies away is no longer followed closely
ROUND_OFF = 4e-15  # of a field's size
NOTHING = 1e-35  # the size of a field that has never been other than zero
IGNORED = 1e150


class Means:
    """Weighted means over the pieces of a surface, of arrays [field, node]."""

    def __init__(self, ops: Operators) -> None:
        self.comm, (labels, number) = ops.surface.comm, ops.surface.mesh.components
        self.labels: Array = labels * (number <= MOST_PIECES)
        self.number = number if number <= MOST_PIECES else 1
        self.shares = ops.weights / ops.surface.mesh.piece_sums(ops.weights, (self.labels, self.number))
        self.counts = reduce(self.comm, np.bincount(self.labels, minlength=self.number))

    def __call__(self, values: Array) -> Array:
        if self.number == 1:
            return np.asarray(reduce(self.comm, values @ self.shares))[:, None]
        sums = [np.bincount(self.labels, self.shares * row, self.number) for row in values]
        return np.asarray(reduce(self.comm, np.array(sums, float)))

    def spread(self, means: Array) -> Array:
        return means if self.number == 1 else means[:, self.labels]

    def split(self, values: Array) -> tuple[Array, Array]:
        means = self(values)
        return values - self.spread(means), means


class Tolerance:
    """A variation d may be off by `atol` + rtol |d| at each node, and a mean by `of_means`.

    `peaks` holds each field's largest size and variation so far, and `floors` those that a source is about to bring.
    """

    def __init__(self, means: Means, rtol: float, pinned: Array, peaks: Array) -> None:
        self.means, self.comm, self.rtol, self.pinned, self.peaks = means, means.comm, rtol, pinned, peaks
        self.floors, self.atol, self.of_means = np.zeros_like(peaks), np.empty(pinned.shape), np.empty(0)
        self.may_fade, self.is_faint, self.allowed = True, True, np.ones(pinned.shape)

    def magnitudes(self, values: Array, variation: Array) -> Array:
        """[size or variation, field]"""
        found = [abs(part).max(axis=1, initial=0) for part in (values, variation)]
        return np.asarray(reduce(self.comm, np.nan_to_num(found, nan=np.inf, posinf=np.inf), MPI.MAX))

    def update(self, state: Array, amplifies: Callable[[], bool]) -> None:
        """A variation that has faded matters again if the equation can make it grow."""
        self.variation, self.mean = self.means.split(state)
        self.state, self.present = state, self.magnitudes(state, self.variation)
        np.maximum(self.peaks, self.present, out=self.peaks)
        self.may_fade = not ((self.present[1] < FADED * self.peaks[1]).any() and amplifies())
        self.reset()

    def reset(self) -> None:
        self._set(self.present)

    def notice(self, trial: Array, variation: Array | None = None) -> None:
        """Take in a state from within the step: a variation that starts from nothing has no size to go by yet."""
        if self.is_faint:
            seen = self.magnitudes(trial, self.means.split(trial)[0] if variation is None else variation)
            if np.isfinite(seen).all() and (seen > 1.5 * self.scales).any():
                self._set(
                    np.where(
                        self.present > 0,
                        np.maximum(self.scales, [self.present[0], seen[1]]),
                        np.maximum(self.scales, seen),
                    )
                )

    def anticipate(self, change: Array) -> None:
        """A source will soon change the state by at least this."""
        seen = np.nan_to_num(self.magnitudes(change, self.means.split(change)[0]), posinf=0)
        if (seen > 2 * self.floors).any():
            self.floors = np.maximum(self.floors, seen)
            self.reset()

    def _set(self, magnitudes: Array) -> None:
        self.scales = np.maximum(np.maximum(magnitudes, self.floors), FADED * self.peaks * [[1], [self.may_fade]])
        self.sizes = np.where(self.scales[0] > 0, self.scales[0], NOTHING).clip(NOTHING * 1e-100)
        size, variation = self.sizes[:, None], self.scales[1, :, None]
        self.is_faint = bool((VARIATION * variation < size).any())
        by_size = BACKGROUND * size + (abs(self.state) - abs(self.variation)).clip(0)
        self.atol[:] = self.rtol * np.minimum(by_size, VARIATION * variation) + ROUND_OFF * size
        self.atol[self.pinned] = IGNORED
        self.of_means = self.rtol * (BACKGROUND * size + abs(self.mean))
        self.allowed = self.atol + self.rtol * abs(self.variation)

    def norm(self, error: Array) -> float:
        """The root mean square of an error, in units of what is allowed."""
        variation, means = self.means.split(np.where(self.pinned, 0, error))
        squares = reduce(self.comm, np.sum((variation / self.allowed) ** 2))
        squares += np.sum(self.means.counts * (means / self.of_means) ** 2)
        return float(np.sqrt(squares / (len(error) * self.means.counts.sum())))

    def negligible(self) -> Array:
        """For each field, the 2-norm of an error that no step would notice."""
        return np.asarray(1e-3 * np.sqrt(reduce(self.comm, np.sum(np.where(self.pinned, 0, self.atol) ** 2, axis=1))))

    def worst(self, error: Array, noise: Array) -> float:
        """The largest error at any one node, beyond each field's `noise`, in units of what the field is allowed."""
        variation, means = self.means.split(error)
        size, varied = self.sizes, self.scales[1]
        allowed = self.rtol * np.minimum(size, VARIATION * varied) + ROUND_OFF * size
        at_nodes = reduce(self.comm, abs(variation).max(axis=1, initial=0), MPI.MAX)
        return float(
            max(((at_nodes - noise) / allowed).max(), ((abs(means) - noise[:, None]) / self.of_means).max(), 0)
        )
