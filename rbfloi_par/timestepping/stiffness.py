"""Stiffness switching: between implicit diffusion, and steps that are all implicit.

The Jacobian is looked at after every jump, at growing intervals, and when a step goes badly.
"""

import numpy as np

from .._errors import InputError, SolverError, StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian, total
from ..forms.system import System
from ..operators.restoration import without_restoration
from ..parallel.world import count
from .run import Event, Run

LONGEST_INTERVAL = 60  # steps
SLACK = 0.25  # of the strongest diffusion: once a run is under way, a negative part up to this is taken for ringing
# Shares of the explicit part's limit of stability. Error control keeps a step some way below it.
AT_THE_LIMIT = {"fixed": 0.95, "error": 0.62}
WELL_WITHIN = 0.35


class StiffnessSwitching(Event):
    """If the user has hinted that the run is stiff, all is implicit throughout."""

    def __init__(self) -> None:
        self.seen: Jacobian | None = None  # the linear part at the last look
        self.last_look = self.interval = 0

    def restart(self, run: Run) -> None:
        self.interval = 2 if run.scheme.implicit == "stiff" else LONGEST_INTERVAL
        run.scheme.restart()
        self._look(run, run.now.t, run.now.state, is_afresh=True)

    new_scheme = restart

    def reconsider(self, run: Run, t: float, trial: Array | None) -> bool:
        if run.scheme.implicit != "stiff" or run.splitting.linear is None:
            return False
        if run.control != "fixed":
            return run.now.step >= self.last_look + 8 and self._look(run, t, run.now.state)
        return self._use(run, None) if trial is None else self._look(run, t, trial)

    def after_step(self, run: Run) -> None:
        now = run.now
        if run.is_over:
            return
        if now.step >= self.last_look + self.interval or not run.scheme.has_error_estimate:
            is_watched = run.control == "fixed" and not run.system.waves.links  # by its error estimate
            self.interval = min(3 * self.interval, LONGEST_INTERVAL * (4 if is_watched else 1))
            self._look(run, now.t, now.state, is_accepted=True)

    def _look(self, run: Run, t: float, state: Array, is_afresh: bool = False, is_accepted: bool = False) -> bool:
        """Returns whether the splitting has changed."""
        system = run.system
        self.last_look = run.now.step
        try:
            jacobians = system.jacobians(t, state)
        except StepFailure:  # the step itself will tell whether that matters
            return run.scheme.implicit == "stiff" and self._use(run, None)
        if is_accepted or is_afresh:
            _damp_waves(system, total(jacobians))
        if run.scheme.implicit != "stiff":
            return False
        before = self.seen
        self.seen = None if run.settings.is_stiff or system.has_constraints else _linear_part(system, jacobians)
        was_implicit = run.now.memory.get("implicit", False)
        if self.seen is not None and before is not None and _is_same(run, self.seen, before):
            self.seen = before  # and so are its factors
        elif self.seen is None or was_implicit or not is_afresh:
            return self._use(run, None)
        limit = run.scheme.explicit_limit * (WELL_WITHIN if was_implicit else AT_THE_LIMIT[run.control])
        return self._use(run, None if run.now.dt * _radius_of_rest(run, jacobians, self.seen) > limit else self.seen)

    def _use(self, run: Run, linear: Jacobian | None) -> bool:
        run.now.memory["implicit"] = linear is None
        if has_changed := linear is not run.splitting.linear:
            run.splitting.use(linear)
            self.interval = min(self.interval, 4)
        return has_changed


def _damp_waves(system: System, jacobian: Jacobian) -> None:
    try:
        system.damp_waves(jacobian, SLACK)
    except InputError as error:
        raise SolverError(str(error)) from None


def can_split(system: System, jacobian: Jacobian) -> bool:
    """Not if the rest would be stiff too: a coefficient follows the fields, or there are terms of fourth order, which
    the lower ones nearly cancel."""
    is_involved = jacobian.is_quasilinear or jacobian.is_costly or any(c.power > 1 for c in jacobian.couplings)
    return not system.has_constraints and not is_involved


def _linear_part(system: System, jacobians: list[Jacobian]) -> Jacobian | None:
    """The linear terms, and the diffusion of the others."""
    parts = []
    for term, jacobian in zip(system.terms, jacobians, strict=True):
        if term.is_linear:
            parts.append(Jacobian(jacobian.couplings, jacobian.pointwise))
        elif term.is_explicit:
            continue
        elif not can_split(system, jacobian):
            return None
        elif jacobian.couplings:
            # A field with no diffusion keeps its pointwise link to a field that it drives, as in a wave.
            links = np.zeros((len(system.layout.rows),) * 2 + (1,))
            diffusing = {c.row for c in jacobian.couplings if c.row == c.column}
            for c in jacobian.couplings:
                links[c.column, c.row] = c.column not in diffusing
            pointwise = links * jacobian.pointwise if links.any() and jacobian.pointwise is not None else None
            parts.append(Jacobian(jacobian.couplings, pointwise))
    return system.implicit_part(total(parts))


def _is_same(run: Run, first: Jacobian, second: Jacobian) -> bool:
    outlines = [[(c.row, c.column, *map(id, c.operators)) for c in j.couplings] for j in (first, second)]
    if outlines[0] != outlines[1] or (first.pointwise is None) != (second.pointwise is None):
        return False
    pairs = [(a.strength, b.strength) for a, b in zip(first.couplings, second.couplings, strict=True)]
    pairs += [] if first.pointwise is None else [(first.pointwise, second.pointwise)]
    return not count(run.comm, [not np.allclose(a, b, rtol=1e-5, atol=0) for a, b in pairs])


def _radius_of_rest(run: Run, jacobians: list[Jacobian], linear: Jacobian) -> float:
    """The spectral radius of what would be explicit, by power iteration. The maximum norm sees a single stiff node."""
    system = run.system
    layout = run.system.layout
    whole = system.waves.of(total(j for term, j in zip(system.terms, jacobians, strict=True) if not term.is_explicit))
    if all(term.is_linear or term.is_explicit for term in system.terms):
        return 0.0
    sizes = np.where(run.tolerance.scales[0] > 0, run.tolerance.scales[0], 1.0)
    vector = layout.each(sizes) * layout.noise(low=0)
    growth = []
    for _ in range(8):
        with without_restoration():  # both parts of a step restore alike, but only one product is a derivative
            vector = system.product(whole, vector) - system.product(linear, vector)
        growth.append((layout.largest(vector)[0] / sizes).max())
        if growth[-1] == 0:
            return 0.0
        vector = vector / growth[-1]
    return float(np.exp(np.log(growth[-4:]).mean()))
