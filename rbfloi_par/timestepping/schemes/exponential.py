"""The exponential Adams–Bashforth scheme of second order, for cells that are coupled through their first field.

Each other state y has the rate a y + g, where a is its own decay. That part is followed exactly, and g is extrapolated
along a line. The first field's reaction is extrapolated too, and its diffusion gets as many Chebyshev stages as it
needs. So a step evaluates the cells once.
"""

import math

import numpy as np

from ..._compiled import inline, kernel
from ..._errors import InputError, StepFailure
from ..._types import Array
from ...algebraic.tolerance import Tolerance
from ...forms.layout import largest_bits
from ...forms.system import System
from ...parallel.world import largest, say
from ..run import Run, Scheme, Trial
from ..spectrum import Spectrum
from .chebyshev import Stabiliser

BLOCK = 1032  # nodes, whose arrays stay in the processor's cache; rows of 1024 would compete for its lines
# An error in the upstroke soon fades, and those in the plateau add up. So an error counts by the length of its step.
LENIENCY = 15.0  # ms: the worst node's error, times the step, may be this much times the tolerance
LONGEST = 9.0  # ms, times the fourth root of the tolerance
UPSTROKE = 0.02  # ms: about the shortest step that a cell itself asks for
DAMPING = 1.5  # short waves that a front leaves behind would otherwise last, and hold the steps short
GROSS = 0.1  # of a state's size: a fixed step with such an error is no approximation
FASTEST = 1e12  # decay within a step, whose eighth power must be finite
# With e⁻ᶻ replaced by its Taylor polynomial q(−z), φ₂(z) = p(−z) / q(−z). Then eᶻ is right to 2e-4 for all z ≤ 0.
_Q = tuple(1 / math.factorial(n) for n in range(8, -1, -1))
_P = tuple(1 / math.factorial(n + 1) - (n < 7) / math.factorial(n + 2) for n in range(7, -1, -1))


@inline
def _phi_2(decay: float) -> float:
    """(eᶻ − 1 − z) / z² at z = −decay."""
    above = 0.0
    below = 0.0
    for n in range(len(_P)):
        above = above * decay + _P[n]
    for n in range(len(_Q)):
        below = below * decay + _Q[n]
    return above / below


@kernel
def _predict(dt: float, start: int, old: tuple[Array, ...], new: Array, weights: Array) -> None:
    """A block of the `new` state, but for its first row. `weights` get dt² φ₂."""
    state, known, trend = old
    nodes = new.shape[1]
    for row in range(1, len(state)):
        y = state[row, start : start + nodes]
        f = known[0, row, start : start + nodes]
        a = known[1, row, start : start + nodes]
        slope = trend[row, start : start + nodes]
        weight = weights[row]
        next_y = new[row]
        for i in range(nodes):
            decay = min(-dt * a[i], FASTEST)
            phi = _phi_2(decay)
            weight[i] = dt * dt * phi
            next_y[i] = y[i] + dt * ((1 - decay * phi) * f[i] + dt * phi * slope[i])


@kernel
def _review(dt: float, start: int, old: tuple[Array, ...], block: tuple[Array, ...], out: Array, errors: Array) -> None:
    """Keep a block's new state in `out`, and its trend, rates and decays in place of the old. Raise each row's error to
    the largest in the block: the change that the trend within the step would have made."""
    state, known, trend = old
    new, found, weights = block
    pace = 1 / dt
    nodes = new.shape[1]
    for row in range(len(state)):
        y = state[row, start : start + nodes]
        f = known[0, row, start : start + nodes]
        a = known[1, row, start : start + nodes]
        slope = trend[row, start : start + nodes]
        kept = out[row, start : start + nodes]
        misses = weights[row]
        next_y = new[row]
        next_f = found[0, row]
        next_a = found[1, row]
        for i in range(nodes):
            of_y = (next_y[i] - y[i]) * pace
            of_f = (next_f[i] - f[i]) * pace
            misses[i] = abs(misses[i] * (of_f - a[i] * of_y - slope[i]))
            slope[i] = of_f - next_a[i] * of_y
        for i in range(nodes):  # in one loop with the last, there would be too many arrays for vector instructions
            kept[i] = next_y[i]
            f[i] = next_f[i]
            a[i] = next_a[i]
        errors[row] = max(errors[row], largest_bits(misses))


class Exponential(Scheme):
    """`known` has the rates and decays at the present state; the first row's rate is its `reaction` and `spreading`."""

    order = 2

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        system = run.system
        cells = [term for term in system.terms if term.is_kinetic]
        others = [term for term in system.terms if not term.is_kinetic]
        if len(cells) != 1 or any(term.rows != 1 for term in others) or system.held:
            raise InputError("the exponential scheme is for a Monodomain problem on a surface at rest")
        self.cells = cells[0]
        self.sources = [term for term in others if not term.is_spatial]
        self.diffusion = System(system.layout.first(1), [t for t in others if t.is_spatial], None, system.span)
        tolerance = Tolerance(self.diffusion, run.settings.rtol)
        tolerance.update(np.ones(system.layout.nodes))
        self.stabiliser = Stabiliser(Spectrum(self.diffusion, tolerance), DAMPING)
        self.stabiliser.spectrum.measure(0, run.now.t, np.zeros(system.layout.nodes))
        if (stable := self.stabiliser.longest_step()) < UPSTROKE:
            say(
                system.comm,
                f"warning: some nodes are so close that diffusion limits the steps to {stable:.1g} ms; "
                "surface.resample() (--resample) gives even nodes, and a much quicker run",
            )
        shape = len(system.layout.rows), system.layout.nodes
        self.known = np.empty((2, *shape))
        self.new = np.empty(shape)
        self.revision = -1  # of the system, for which `known` holds
        self.blocks = [slice(start, min(start + BLOCK, shape[1])) for start in range(0, shape[1], BLOCK)]
        widths = {block.stop - block.start for block in self.blocks}
        self.scratch = {width: np.empty((4, shape[0], width)) for width in widths}

    def longest_step(self) -> float:
        return min(self.stabiliser.longest_step(), LONGEST * self.run.settings.rtol**0.25)

    def most_growth(self, dt: float) -> float:
        return 2.0

    def _source(self, t: float, fields: Array) -> Array:
        parts = [term.rate(self.system.clamped(t), fields)[0] for term in self.sources]
        return sum(parts[1:], parts[0]) if parts else np.zeros(fields.shape[1])

    def _begin(self, t: float, fields: Array) -> None:
        self.cells.with_diagonal(self.system.clamped(t), fields, slice(None), self.known)
        self.reaction = self.known[0, 0] + self._source(t, fields)
        self.spreading = self.diffusion.rate(t, fields[0])

    def slope(self, t: float, state: Array) -> Array:
        self._begin(t, self.system.layout.table(state))
        self.known[0, 0] = self.reaction + self.spreading
        return self.known[0].ravel()

    def _potential(self, t: float, dt: float, v: Array, trend: Array) -> tuple[Array, Array]:
        """At the end of the step, with its diffusion there. A fixed step too long to be stable is taken in parts."""
        parts = math.ceil(dt / self.stabiliser.longest_step() * (1 - 1e-9)) or 1
        spreading = self.spreading

        def rate(time: float, values: Array) -> Array:
            return np.asarray(self.diffusion.rate(time, values) + self.reaction + (time - t) * trend)

        for elapsed in np.arange(parts) * dt / parts:
            v = self.stabiliser.step(rate, t + elapsed, dt / parts, v, spreading + self.reaction + elapsed * trend)
            spreading = self.diffusion.rate(t, v)
        return v, spreading

    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        system = self.system
        now = self.run.now
        fields = system.layout.table(state)
        if now.trend is None:
            now.trend = np.zeros(fields.shape)
        if self.revision != system.revision:
            self._begin(t, fields)
        self.revision = -1
        first = self.reaction + self.spreading
        v, self.spreading = self._potential(t, dt, fields[0], now.trend[0])
        source = self._source(t + dt, v[None])
        self.known[0, 0] = self.reaction
        errors = self._cells(system.clamped(t + dt), dt, (fields, self.known, now.trend), v, source)
        self.reaction = self.known[0, 0].copy()
        self.known[0, 0] += self.spreading
        # The defect in the trapezoidal rule also sees the error of the diffusion.
        defect = abs(v - fields[0] - dt / 2 * (first + self.known[0, 0])).max(initial=0)
        errors[0] = np.maximum(errors[0], defect)
        shares = errors / (self.run.tolerance.sizes + self.run.settings.atol / self.run.settings.rtol)
        share = largest(system.comm, np.where(shares < np.inf, shares, np.inf))
        if share > GROSS:  # otherwise the trend within a step serves a second attempt too
            now.trend[:] = 0
            if self.run.control == "fixed":
                raise StepFailure(f"the cells change faster than dt = {now.dt:g} can follow")
        return Trial(self.new.ravel(), share * dt / (LENIENCY * self.run.settings.rtol), 4, slope=self.known[0].ravel())

    def _cells(self, end: float, dt: float, old: tuple[Array, ...], v: Array, source: Array) -> Array:
        """Advance the other states, and evaluate the cells there. Returns each row's largest error on this rank."""
        errors = np.zeros(len(self.new), np.int64)
        for block in self.blocks:
            scratch = self.scratch[block.stop - block.start]
            new = scratch[0]
            weights = scratch[1]
            found = scratch[2:]
            new[0] = v[block]
            weights[0] = dt * dt / 2
            _predict(dt, block.start, old, new, weights)
            for rows in self.cells.chains:  # states with different decays would lose some of their sum in each beat
                new[rows] *= old[0][rows, block].sum(axis=0) / new[rows].sum(axis=0).clip(1e-300)
            self.cells.with_diagonal(end, new, block, found)
            found[0, 0] += source[block]
            _review(dt, block.start, old, (new, found, weights), self.new, errors)
        return errors.view(float)

    def accept(self, t: float, state: Array) -> None:
        self.revision = self.system.revision
