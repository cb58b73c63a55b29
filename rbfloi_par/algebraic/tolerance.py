"""What an error is measured against.

A field is its mean over each piece plus a variation. Each part has a tolerance of its own, so a faint pattern on a
large constant is followed as closely as the same pattern on zero.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..forms.layout import FieldLayout
from ..forms.system import System
from ..parallel.world import MPI, reduce

BACKGROUND = 0.1  # of a field's size: where the field is smaller, errors count against this
VARIATION = 1.5  # times a field's largest variation is the most that errors count against
FADED = 1e-3  # of its peak, below which a field that dies away is no longer followed closely
FAINT = 0.05  # of a field's size: a variation below this may be outgrown within a step
UNIFORM = 1e-12  # the same, below which it has not begun
ROUND_OFF = 4e-15  # of a field's size
NOTHING = 1e-135  # the size of a field that has never been other than zero


class Allowed(NamedTuple):
    """Errors in the variation at each entry, and in the means [row, piece]."""

    variation: Array
    means: Array


@kernel
def _allowances(
    table: Array, means: Array, labels: Array, scales: Array, rtol: float, atol: float, widest: float
) -> tuple[Array, Array]:
    """The parts of `Allowed`. Errors count against at most `widest` times the variation."""
    at_entries = np.empty(table.shape)
    in_means = np.empty(means.shape)
    for row in range(len(table)):
        size = max(scales[0, row], NOTHING)
        cap = widest * scales[1, row] if widest < np.inf else np.inf
        for i in range(table.shape[1]):
            variation = abs(table[row, i] - means[row, np.uint32(labels[i])])
            level = max(abs(table[row, i]) - variation, 0.0)
            at_entries[row, i] = rtol * (min(BACKGROUND * size + level, cap) + variation) + ROUND_OFF * size + atol
        for piece in range(means.shape[1]):
            in_means[row, piece] = rtol * (BACKGROUND * size + abs(means[row, piece])) + atol
    return at_entries.ravel(), in_means


@kernel
def _squares(error: Array, means: Array, labels: Array, at_entries: Array, in_means: Array) -> float:
    """This rank's part of the squared norm."""
    total = 0.0
    for row in range(len(error)):
        shares = (means[row] / in_means[row]) ** 2
        for i in range(error.shape[1]):
            piece = np.uint32(labels[i])
            total += ((error[row, i] - means[row, piece]) / at_entries[row * error.shape[1] + i]) ** 2 + shares[piece]
    return total


class Tolerance:
    """Magnitudes are arrays [size or variation, row]. `peaks` are the largest so far, `floors` those to be expected.

    Unless it `follows_variation`, only sizes count.
    """

    def __init__(self, system: System, rtol: float, peaks: Array | None = None, follows_variation: bool = True) -> None:
        self.system = system
        self.layout = system.layout
        self.rtol = float(rtol)
        self.atol = 0.0
        self.follows_variation = follows_variation
        self.floors = np.array([[field.floor for field in self.layout.rows]] * 2, float)
        self.peaks = np.zeros_like(self.floors) if peaks is None else peaks
        self.ignores_new_fields = False

    def magnitudes(self, values: Array, means: Array | None = None, layout: FieldLayout | None = None) -> Array:
        """`layout` is that of the values, if they have only the first rows."""
        layout = layout or self.layout
        means = layout.means(layout.table(values)) if means is None else means
        return np.asarray(reduce(layout.comm, layout.local_magnitudes(values, means), MPI.MAX))

    def update(self, state: Array, amplifies: Callable[[], bool] = bool) -> None:
        """To an accepted state, of which no copy is made. A variation that has faded matters again if the equation can
        make it grow."""
        self.table = self.layout.table(state)
        self.means = self.layout.means(self.table)
        self.present = self.magnitudes(state, self.means)
        self.table, self.means = self.layout.as_lengths(self.table, self.means)
        np.maximum(self.peaks, self.present, out=self.peaks)
        self.least = FADED * self.peaks
        if np.count_nonzero(self.present[1] < self.least[1]) and amplifies():
            self.least[1] = 0
        self._rescale()

    def expect_next(self, magnitudes: Array) -> None:
        """The same as `expect`, until the next update."""
        self.least = np.maximum(self.least, magnitudes)
        self._rescale()

    def expect(self, magnitudes: Array) -> None:
        """The fields will soon reach at least these, in so many of the first rows."""
        floors = self.floors[:, : np.shape(magnitudes)[-1]]
        np.maximum(floors, np.nan_to_num(magnitudes, posinf=0), out=floors)
        self._rescale()

    def _rescale(self) -> None:
        self.scales = np.maximum(np.maximum(self.present, self.floors), self.least)
        self.system.relate_scales(self.scales)
        self.sizes = np.maximum(self.scales[0], NOTHING)
        self.faint_rows = self.scales[1] < FAINT * self.sizes
        self.is_faint = not self.follows_variation or np.count_nonzero(self.faint_rows) > 0
        vars(self).pop("allowed", None)

    @cached_property
    def allowed(self) -> Allowed:
        return self._allowed(self.scales)

    def _allowed(self, scales: Array, rows: int | None = None) -> Allowed:
        widest = VARIATION if self.follows_variation else math.inf
        labels = self.layout.means.labels
        return Allowed(*_allowances(self.table[:rows], self.means[:rows], labels, scales, self.rtol, self.atol, widest))

    def within(self, trial: Array) -> Allowed:
        """For a state within the step: what starts from nothing has no size to go by yet."""
        if not self.is_faint:
            return self.allowed
        found = self.magnitudes(trial)
        scales = np.maximum(self.scales, np.where(found < np.inf, found, 0))
        if self.ignores_new_fields:
            is_uniform = self.scales[1] < UNIFORM * self.scales[0]
            scales[1, is_uniform] = scales[0, is_uniform]
            scales[:, self.scales[0] == 0] = np.inf
        return self._allowed(scales)

    def norm(self, error: Array, allowed: Allowed) -> float:
        """The root mean square of an error, in units of what is allowed. NaN counts as infinite."""
        table = self.layout.table(np.where(self.system.is_held, 0, error) if self.system.held else error)
        means = self.layout.means(table)
        squares = _squares(self.layout.evened(table, means), means, self.layout.means.labels, *allowed)
        squares = reduce(self.layout.comm, squares)
        return math.sqrt(squares / (len(table) * self.layout.place.domain.size)) if squares < math.inf else math.inf

    def by_row(self) -> Array:
        """The error that is allowed at a node, going by each row's magnitudes alone."""
        return np.asarray(self.rtol * np.minimum(self.sizes, VARIATION * self.scales[1]) + ROUND_OFF * self.sizes)

    def worst(self, errors: list[Array], bases: list[Array], noise: float, layout: FieldLayout) -> Array:
        """Each error's largest part at any one node, in units of what the row is allowed. It is counted beyond a share
        `noise` of the row's size in the matching base. All have the first rows, as in `layout`."""
        rows = len(layout.rows)
        tables = np.concatenate([layout.table(error) for error in errors])
        means = np.split(layout.means.of([*range(rows)] * len(errors))(tables), len(errors))
        local = [
            [layout.local_magnitudes(base, mean)[0], layout.local_magnitudes(error, mean)[1]]
            for base, error, mean in zip(bases, errors, means, strict=True)
        ]
        sizes, variations = reduce(layout.comm, np.array(local), MPI.MAX).transpose(1, 0, 2)
        at_nodes = (variations - noise * sizes) / self.by_row()[:rows]
        in_means = (np.abs(means) - noise * sizes[..., None]) / self._allowed(self.scales, rows).means
        return np.asarray(np.maximum(at_nodes.max(axis=1), in_means.max(axis=(1, 2))).clip(0))
