"""What an error is measured against.

A field is its mean over each piece plus a variation. Each part has a tolerance of its own, so a faint pattern on a
large constant is followed as closely as the same pattern on zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..forms.system import System
from ..parallel.world import reduce

BACKGROUND = 0.1  # of a field's size: where the field is smaller, errors count against this
VARIATION = 1.5  # times a field's largest variation is the most that errors count against
FADED = 1e-3  # of its peak, below which a field that dies away is no longer followed closely
ROUND_OFF = 4e-15  # of a field's size
NOTHING = 1e-135  # the size of a field that has never been other than zero


class Allowed(NamedTuple):
    """Errors in the variation at each entry, and in the means [row, piece]."""

    variation: Array
    means: Array


class Tolerance:
    """Magnitudes are arrays [size or variation, row]. `peaks` are the largest so far, `floors` those to be expected.

    Unless it `follows_variation`, only sizes count.
    """

    def __init__(self, system: System, rtol: float, peaks: Array | None = None, follows_variation: bool = True) -> None:
        self.system = system
        self.layout = system.layout
        self.rtol = rtol
        self.atol = 0.0
        self.follows_variation = follows_variation
        self.floors = np.array([[field.floor for field in self.layout.rows]] * 2)
        self.peaks = np.zeros_like(self.floors) if peaks is None else peaks
        self.ignores_new_fields = False

    def magnitudes(self, values: Array) -> Array:
        return self.layout.largest(values, self.layout.split(values)[0])

    def update(self, state: Array, amplifies: Callable[[], bool] = bool) -> None:
        """To an accepted state. A variation that has faded matters again if the equation can make it grow."""
        variation, self.means = self.layout.split(state)
        self.present = self.layout.largest(state, variation)
        self.variation = abs(variation)
        self.level: Array = (abs(state) - self.variation).clip(0)
        np.maximum(self.peaks, self.present, out=self.peaks)
        self.may_fade: bool = not ((self.present[1] < FADED * self.peaks[1]).any() and amplifies())
        self.expect(self.floors)

    def expect(self, magnitudes: Array) -> None:
        """The fields will soon reach at least these."""
        self.floors = np.maximum(self.floors, np.nan_to_num(magnitudes, posinf=0))
        self.scales = np.max([self.present, self.floors, FADED * self.peaks * [[1], [self.may_fade]]], axis=0)
        self.sizes = self.scales[0].clip(NOTHING)
        self.is_faint = not self.follows_variation or bool((VARIATION * self.scales[1] < self.sizes).any())
        self.allowed = self._allowed(self.scales)

    def _allowed(self, scales: Array) -> Allowed:
        size = scales[0].clip(NOTHING)
        each = self.layout.each
        cap = each(VARIATION * scales[1]) if self.follows_variation else np.inf
        relative = np.minimum(each(BACKGROUND * size) + self.level, cap) + self.variation
        at_entries = self.rtol * relative + each(ROUND_OFF * size + self.atol)
        return Allowed(at_entries, self.rtol * (BACKGROUND * size[:, None] + abs(self.means)) + self.atol)

    def within(self, trial: Array) -> Allowed:
        """For a state within the step: what starts from nothing has no size to go by yet."""
        if not self.is_faint:
            return self.allowed
        scales = np.maximum(self.scales, np.nan_to_num(self.magnitudes(trial), posinf=0))
        if self.ignores_new_fields:
            scales[:, self.scales[0] == 0] = np.inf
        return self._allowed(scales)

    def norm(self, error: Array, allowed: Allowed) -> float:
        """The root mean square of an error, in units of what is allowed. NaN counts as infinite."""
        counts = self.layout.means.counts
        variation, means = self.layout.split(np.where(self.system.is_held, 0, error) if self.system.held else error)
        variation /= allowed.variation
        squares = reduce(self.layout.comm, variation @ variation) + np.sum(counts * (means / allowed.means) ** 2)
        return float(np.sqrt(squares / (len(means) * counts.sum()))) if squares < np.inf else np.inf

    def by_row(self) -> Array:
        """The error that is allowed at a node, going by each row's magnitudes alone."""
        return np.asarray(self.rtol * np.minimum(self.sizes, VARIATION * self.scales[1]) + ROUND_OFF * self.sizes)

    def worst(self, error: Array, noise: Array) -> float:
        """The largest error at any one node, beyond each row's `noise`, in units of what the row is allowed."""
        variation, means = self.layout.split(error)
        at_nodes = (self.layout.largest(variation)[0] - noise) / self.by_row()
        return float(max(at_nodes.max(), ((abs(means) - noise[:, None]) / self.allowed.means).max(), 0))
