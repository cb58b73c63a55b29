"""What the loop, the schemes and the events share, and the interfaces of the last two."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..algebraic.newton import solve_constraints
from ..algebraic.tolerance import Tolerance
from ..forms.system import System
from .costs import Costs
from .options import Settings
from .spectrum import Spectrum
from .splitting import Splitting


@dataclass
class Snapshot:
    """All that a run needs to go on as if it had never stopped."""

    t: float
    state: Array
    t_start: float
    step: int = 0
    dt: float = 0.0  # of the next step, before it is cut to fit
    peaks: Array | None = None  # [size or variation, row]
    past_times: list[float] = field(default_factory=list)  # of a multistep scheme, the latest first
    past_states: list[Array] = field(default_factory=list)
    trend: Array | None = None  # [row, node]: in place of past states, the slope in time of what is extrapolated
    memory: dict[str, Any] = field(default_factory=dict)  # the terms' and the events' own, as JSON can hold it
    samples: list[Array] = field(default_factory=list)  # after each step: t, and each field at each probe
    arrival: dict[str, Array] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)  # the events' own, with one row a node

    def remember(self, t: float, state: Array, most: int) -> None:
        self.past_times = [t, *self.past_times][:most]
        self.past_states = [state, *self.past_states][:most]

    def forget_past(self) -> None:
        self.past_times = []
        self.past_states = []
        self.trend = None


class Run:
    """`control` is "fixed", "error", or "stability" where the longest stable step is also accurate."""

    scheme: "Scheme"
    control: str

    def __init__(self, now: Snapshot, system: System, settings: Settings, events: list["Event"]) -> None:
        self.now = now
        self.system = system
        self.settings = settings
        self.events = events
        self.comm = system.comm
        self.duration = settings.t_end - now.t_start
        self.margin = 2e-15 * max(abs(settings.t_end), abs(now.t_start))  # covers the rounding of a user's own sums
        self.instant = 1e-11 * self.duration + 8 * self.margin
        self.taken = 0.0  # the length of the last step
        self.wish = 0.0  # the step that accuracy alone would allow
        self.rejections = 0
        self._slope: tuple[int, Array] | None = None  # with the system's revision
        self.tolerance: Tolerance
        self.splitting: Splitting
        self.spectrum: Spectrum
        self.replace: Callable[..., None]  # go on with another system; see `TimeLoop`

    @property
    def is_over(self) -> bool:
        return self.now.t >= self.settings.t_end - self.instant

    def restart(self) -> None:
        """At the start and after a jump, when nothing that was learnt of the equation can be trusted."""
        self.system.restart(self.now.t, self.now.state)
        if self.system.has_constraints:
            solve_constraints(self.system, self.now.t, self.now.state, min(self.tolerance.rtol, 1e-8), self.instant)
        self.tolerance.update(self.now.state)
        self.spectrum.forget()
        self.note_slope(None)

    def slope(self) -> Array:
        """The rate now. One that has been noted serves, unless something has changed since."""
        if self._slope is not None and self.knows_slope:
            return self._slope[1]
        return self.scheme.slope(self.now.t, self.now.state)

    @property
    def knows_slope(self) -> bool:
        return self._slope is not None and self._slope[0] == self.system.revision

    def note_slope(self, slope: Array | None) -> None:
        self._slope = None if slope is None else (self.system.revision, slope)

    def use(self, scheme: "Scheme") -> None:
        """Go on with another scheme."""
        self.scheme = scheme
        for event in self.events:
            event.new_scheme(self)


class NodeChange(NamedTuple):
    """The old nodes' last `points`, and functions that take a local array to the new nodes: smoothly, and by the
    `nearest` old node."""

    points: Array
    carry: Callable[[Array], Array]
    nearest: Callable[[Array], Array]


class Event:
    """Something that happens in a run. All ranks call each method together, and the events in their order."""

    def start(self, run: Run) -> None:
        """Before the first step."""

    def restart(self, run: Run) -> None:
        """After `start`, after each jump, and when the system has been replaced."""

    def longest_step(self, run: Run, dt: float) -> float:
        """Before a step that is meant to be dt long."""
        return math.inf

    def next_time(self, run: Run) -> float:
        """On which a step must end."""
        return math.inf

    def reconsider(self, run: Run, t: float, trial: Array | None) -> bool:
        """A step to t has gone badly, and given this state if any. Returns whether another try would differ."""
        return False

    def after_step(self, run: Run) -> None:
        """`run.now` has been brought up to date."""

    def new_scheme(self, run: Run) -> None:
        """Before its first step."""

    def new_nodes(self, run: Run, change: NodeChange) -> None:
        """Before the `restart` on them."""

    def finish(self, run: Run) -> None:
        """After the last step, also if the run has collapsed."""


class Trial(NamedTuple):
    """The outcome of a step. Its `error` is in units of the tolerance, and goes as dt to the `power`.

    An implicit scheme also gives the `estimate` that this is the norm of. A scheme that PETSc controls gives the next
    step's length as its `proposal`. `slope` is the rate at the new state, if the scheme has needed it.
    """

    state: Array
    error: float | None = None
    power: int = 1
    proposal: float | None = None
    estimate: Array | None = None
    slope: Array | None = None


class Scheme(ABC):
    """`implicit` is "nothing", "everything", or "stiff" if the run's splitting decides."""

    implicit = "nothing"
    order = 0
    explicit_limit = 0.0  # of dt times the spectral radius of what is left explicit
    strictness = 1.0  # errors count this many times
    has_error_estimate = True
    may_follow_stability = False

    def __init__(self, run: Run, name: str) -> None:
        self.run = run
        self.name = name
        self.system = run.system

    @property
    def follows_stability(self) -> bool:
        """Whether the longest stable step is also accurate."""
        sources = self.system.sources
        return self.may_follow_stability and bool(sources) and all(term.limits_step for term in sources)

    @abstractmethod
    def attempt(self, t: float, dt: float, state: Array) -> Trial:
        """One step, which may raise `StepFailure`."""

    def slope(self, t: float, state: Array) -> Array:
        """The system's rate. It may be in the scheme's own memory, and then lasts until the next attempt."""
        return self.system.rate(t, state)

    def accept(self, t: float, state: Array) -> None:
        """The last attempt, which began from this state, stands."""
        return

    def reconsider(self, t: float, error: float) -> bool:
        """The last attempt, which ended at t, went badly. Returns whether another would differ."""
        return False

    def restart(self) -> None:
        return

    def longest_step(self) -> float:
        return math.inf

    def most_growth(self, dt: float) -> float:
        return 10.0

    def destroy(self) -> None:
        return

    @property
    def spectrum(self) -> Spectrum:
        now = self.run.now
        self.run.spectrum.refresh(now.step, now.t, now.state)
        return self.run.spectrum

    def error_norm(self, error: Array, state: Array) -> float:
        tolerance = self.run.tolerance
        return self.strictness * tolerance.norm(self.system.with_mass(error), tolerance.within(state))


class Candidate(Scheme):
    """A scheme that the default may choose."""

    @abstractmethod
    def foretold_step(self, spans: dict[int, float]) -> float:
        """That its error would allow. At `spans[k]`, dtᵏ times the k-th derivative is as large as the tolerance."""

    @abstractmethod
    def cost(self, costs: Costs, dt: float) -> float:
        """Of one step."""


def lagrange_weights(nodes: Array, derivative: int) -> Array:
    """Weights for the value (0) or the slope (1) at zero of the polynomial through `nodes`."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, np.eye(len(nodes))[derivative])
