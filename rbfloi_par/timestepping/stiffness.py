"""Stiffness switching: between explicit steps, implicit diffusion, and steps that are all implicit.

The Jacobian is looked at after every jump, at growing intervals, and when a step goes badly.
"""

from collections.abc import Callable

import numpy as np

from .._errors import InputError, SolverError, StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian, total
from ..forms.system import System
from ..linear.options import given_options
from ..parallel.world import count
from .run import Event, Run, Scheme
from .schemes.arkimex import ExplicitPart
from .schemes.chebyshev import Chebyshev

LONGEST_INTERVAL = 32  # steps
SLACK = 0.25  # of the strongest diffusion: once a run is under way, a negative part up to this is taken for ringing
# Shares of the explicit part's limit of stability. Error control keeps a step some way below it.
AT_THE_LIMIT = {"fixed": 0.95, "error": 0.62}
WELL_WITHIN = 0.35
LOOSE = 1e-4  # the least tolerance at which a scheme of second order can be the cheaper
# In longest explicit steps. An implicit step costs about six of those; the gap keeps a run from going to and fro.
GO_IMPLICIT, GO_EXPLICIT = 8.0, 2.5
PATIENCE = 4  # steps in a row
EXPLICIT_NAMES = {Chebyshev: "rkc", ExplicitPart: "rk4"}


class StiffnessSwitching(Event):
    """With the hint `is_stiff` all is implicit throughout. It `may_go_explicit` if the user has named no scheme."""

    def __init__(self, is_stiff: bool, may_go_explicit: bool) -> None:
        self.is_stiff = is_stiff
        self.may_go_explicit = may_go_explicit and not is_stiff
        self.seen: Jacobian | None = None  # the linear part at the last look
        self.last_look = self.interval = self.votes = 0
        self.explicit: Scheme | None = None

    def start(self, run: Run) -> None:
        self.implicit = run.scheme
        if self.may_go_explicit and run.control == "error" and not given_options("ts_", "ksp_", "pc_", "snes_"):
            kind = _explicit_kind(run, lambda: run.system.jacobian(run.now.t, run.now.state))
            if kind is not None:
                self.explicit = kind(run, EXPLICIT_NAMES[kind])
                run.scheme = self.explicit if run.now.memory.get("explicit", True) else run.scheme

    def restart(self, run: Run) -> None:
        self.interval = 2
        if self.explicit and self.explicit.system is not run.system:
            self.explicit = None
        run.scheme.restart()
        self._look(run, run.now.t, run.now.state, is_afresh=True)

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
            self.interval = min(2 * self.interval, LONGEST_INTERVAL)
            self._look(run, now.t, now.state, is_accepted=True)
        if self.explicit:
            self._choose_scheme(run, self.explicit)

    def _choose_scheme(self, run: Run, explicit: Scheme) -> None:
        is_explicit = run.scheme is explicit
        longest = explicit.longest_step()
        is_dearer = run.wish > GO_IMPLICIT * longest if is_explicit else run.now.dt < GO_EXPLICIT * longest
        self.votes = self.votes + 1 if is_dearer else 0
        if self.votes >= PATIENCE:
            self._switch(run, not is_explicit)

    def _switch(self, run: Run, to_explicit: bool) -> None:
        run.scheme = self.explicit if self.explicit and to_explicit else self.implicit
        run.now.memory["explicit"] = to_explicit
        self.votes = 0
        self.restart(run)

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
        if self.explicit and is_accepted and _explicit_kind(run, lambda: total(jacobians)) is not type(self.explicit):
            self.explicit = None
            self._switch(run, False)
            return True
        if run.scheme.implicit != "stiff":
            return False
        before = self.seen
        self.seen = None if self.is_stiff or system.has_constraints else _linear_part(system, jacobians)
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


def _explicit_kind(run: Run, jacobian: Callable[[], Jacobian]) -> type[Scheme] | None:
    """The explicit scheme that may be the cheaper. Chebyshev's polynomials do not bear oscillations."""
    system = run.system
    if system.has_constraints or system.moves or not system.ops.adaptive:
        return None
    if system.waves.links:
        return ExplicitPart
    if run.settings.rtol < LOOSE or any(term.oscillates for term in system.terms):
        return None
    couplings = jacobian().couplings
    return Chebyshev if couplings and all(c.row == c.column for c in couplings) else None


def _linear_part(system: System, jacobians: list[Jacobian]) -> Jacobian | None:
    """The linear terms, and the diffusion of the others. None if the rest would be stiff too: a coefficient follows the
    fields, or there are terms of fourth order, which the lower ones nearly cancel."""
    parts = []
    for term, jacobian in zip(system.terms, jacobians, strict=True):
        if term.is_linear:
            parts.append(Jacobian(jacobian.couplings, jacobian.pointwise))
        elif term.is_explicit:
            continue
        elif jacobian.is_quasilinear or jacobian.is_costly or any(c.power > 1 for c in jacobian.couplings):
            return None
        elif jacobian.couplings:
            # A field with no diffusion keeps its pointwise link to a field that it drives, as in a wave.
            links = np.zeros((len(system.layout.rows),) * 2 + (1,))
            diffusing = {c.row for c in jacobian.couplings if c.row == c.column}
            for c in jacobian.couplings:
                links[c.column, c.row] = c.column not in diffusing
            pointwise = links * jacobian.pointwise if links.any() and jacobian.pointwise is not None else None
            parts.append(Jacobian(jacobian.couplings, pointwise))
    return total(parts)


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
        vector = system.product(whole, vector) - system.product(linear, vector)
        growth.append((layout.largest(vector)[0] / sizes).max())
        if growth[-1] == 0:
            return 0.0
        vector = vector / growth[-1]
    return float(np.exp(np.log(growth[-4:]).mean()))
