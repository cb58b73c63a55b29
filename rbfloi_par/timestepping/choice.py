"""The choice of the scheme, when the user has named none: the one that gets furthest for its cost.

Differences of the last few states foretell the step that each scheme's error would allow. The scheme at work shows how
far that forecast is off for it, which is remembered.
"""

import contextlib
import math

import numpy as np

from .._errors import StepFailure
from .._types import Array
from ..forms.jacobian import Jacobian
from ..linear.options import given_options
from .costs import Costs
from .options import OF_THE_LOOP
from .run import Candidate, Event, Run, Scheme
from .schemes.arkimex import AdditiveRungeKutta, ExplicitPart
from .schemes.chebyshev import Chebyshev
from .schemes.multistep import Multistep
from .schemes.runge_kutta import ExplicitRungeKutta
from .stiffness import can_split

HISTORY = 5  # past states, for a fifth difference
FIRST_PATIENCE, MOST_PATIENCE = 3, 12  # steps between reviews; a change of scheme starts again from the first
WORTH_CHANGING = 1.15
WIDEST_ANGLE = 78.0  # of eigenvalues from the negative real axis, that BDF4 is trusted with
SETTLED = 10  # steps, before which a scheme's own do not tell what it can do
MULTISTEP_STRICTNESS = 5.0  # so that it ends as near the solution as arkimex
# For the same, sbdf4 must be ever stricter above this tolerance, where its steps outgrow its estimate; and rkc below
# it, being of second order.
MIDDLING = 1e-4


class SchemeChoice(Event):
    def start(self, run: Run) -> None:
        self.notes = run.now.memory.setdefault("choice", {"scheme": "", "trust": {}, "changes": 0})
        self.schemes: dict[str, Candidate] = {}
        self.costs: Costs | None = None
        self.costed: Jacobian | None = None
        has_options = any(not name.startswith(OF_THE_LOOP) for name in given_options("ts_", "start_"))
        if has_options or run.system.moves or not isinstance(run.scheme, AdditiveRungeKutta):
            return
        self.schemes["arkimex"] = run.scheme
        self.may_be_explicit = run.system.ops.adaptive and not run.system.has_constraints
        self.may_be_explicit &= not given_options("ksp_", "pc_", "snes_", "outer_") and not run.settings.is_stiff
        if run.control == "error":
            self.schemes["sbdf4"] = multistep = Multistep(run, "sbdf4")
            multistep.remembered = HISTORY
            multistep.strictness = MULTISTEP_STRICTNESS * math.sqrt(max(run.settings.rtol / MIDDLING, 1))
        if self.may_be_explicit:
            is_plain = run.control == "error" and not run.system.waves.links
            self.schemes["rk4"] = (ExplicitRungeKutta if is_plain else ExplicitPart)(run, "rk4")
            if is_plain:
                self.schemes["rkc"] = Chebyshev(run, "rkc")
                self.schemes["rkc"].strictness *= math.sqrt(max(MIDDLING / run.settings.rtol, 1))
        self.is_resumed = self.notes["scheme"] in self.schemes

    def restart(self, run: Run) -> None:
        """With no past to go by, all derivatives are taken to have one time scale, which the step gives."""
        if len(self.schemes) < 2:
            return
        self.patience = FIRST_PATIENCE
        self._begin_review(run)
        self.before = run.now.t, run.now.state.copy()
        if self.is_resumed and run.control == "error":
            self._change_to(run, self.notes["scheme"])
        elif run.control == "error":
            spans = {k: run.now.dt * run.tolerance.rtol ** (1 / k - 1 / 5) for k in (3, 5)}
            steps = {name: scheme.foretold_step(spans) for name, scheme in self.schemes.items()}
            steps["sbdf4"] /= 3  # it would begin at first order
            self._choose(run, steps, 1.0)
        else:
            self._choose(run, dict.fromkeys(self.schemes, run.now.dt), 1.0)
        self.is_resumed = False

    def _begin_review(self, run: Run) -> None:
        self.wishes: list[float] = []
        self.rejections = run.rejections

    def after_step(self, run: Run) -> None:
        now = run.now
        if len(self.schemes) < 2 or run.is_over or now.t == self.before[0]:  # a jump has just been passed
            return
        if run.control == "error" and not isinstance(run.scheme, Multistep):
            now.remember(*self.before, HISTORY)
            self.before = now.t, now.state.copy()
        self.wishes.append(run.wish)
        if len(self.wishes) < self.patience or (run.control == "error" and len(now.past_times) < HISTORY):
            return
        self.patience = min(2 * self.patience, MOST_PATIENCE * (1 if run.control == "error" else 5))
        if run.scheme.implicit == "nothing" and run.rejections > self.rejections + 1:
            with contextlib.suppress(StepFailure):
                run.spectrum.reconsider(now.step, now.t, now.state)
        steps = self._steps(run) if run.control == "error" else dict.fromkeys(self.schemes, now.dt)
        self._choose(run, steps, WORTH_CHANGING + min(0.02 * self.notes["changes"], 0.15))
        self._begin_review(run)

    def reconsider(self, run: Run, t: float, trial: Array | None) -> bool:
        """An explicit step that is fixed, or that is rejected again and again, may have met a sudden stiffness."""
        if len(self.schemes) < 2 or run.scheme.implicit != "nothing":
            return False
        now = run.now
        if run.control == "fixed":
            for time, state in ((now.t, now.state), (t, trial)):
                if state is None or not self._measure(run, time, state) or run.scheme.longest_step() < now.dt:
                    self.patience = MOST_PATIENCE * 2 ** min(self.notes["changes"], 6)
                    return self._change_to(run, "arkimex")
        elif run.rejections - self.rejections > 8 + len(self.wishes):
            self._begin_review(run)
            return self._change_to(run, "arkimex")
        return False

    def _measure(self, run: Run, t: float, state: Array) -> bool:
        try:
            run.spectrum.measure(run.now.step, t, state)
        except StepFailure:
            return False
        return True

    def _steps(self, run: Run) -> dict[str, float]:
        """That each scheme's error would allow."""
        now = run.now
        times = np.array([now.t, *now.past_times[:HISTORY]])
        changes = np.array(now.past_states[:HISTORY]) - now.state
        spans = {}  # the step at which dtᵏ times the k-th derivative is as large as the tolerance
        for k in (3, 5):
            nodes = (times[: k + 1] - now.t) / run.taken
            weights = math.factorial(k) / (nodes[:, None] - nodes + np.eye(k + 1)).prod(axis=1)
            size = run.tolerance.norm(run.system.mass * (weights[1:] @ changes[:k]), run.tolerance.allowed)
            spans[k] = run.taken * (size + 1e-30) ** (-1 / k)
        foretold = {name: scheme.foretold_step(spans) for name, scheme in self.schemes.items()}
        attempts = len(self.wishes) + run.rejections - self.rejections
        wish = float(np.median(self.wishes[-MOST_PATIENCE // 2 :]))
        trust = self.notes["trust"]
        name = run.scheme.name
        for other in trust:  # what was learnt fades, so that a scheme gets another chance
            trust[other] **= 0.97
        if len(self.wishes) >= SETTLED:
            seen = min(max(wish * len(self.wishes) / attempts / (foretold[name] or math.inf), 0.1), 3.0)
            trust[name] = seen**0.7 * trust.get(name, 1.0) ** 0.3
        # A step well short of the scheme's own limits is held by something that holds all schemes.
        is_held = max(now.dt, run.taken) < 0.4 * min(wish, _stable_step(run, run.scheme))
        longest = 2 * max(now.dt, run.taken) if is_held else run.settings.t_end - now.t
        return {name: min(trust.get(name, 1.0) * step, longest) for name, step in foretold.items()}

    def _choose(self, run: Run, steps: dict[str, float], margin: float) -> None:
        try:
            costs = self._present_costs(run)
        except StepFailure:  # the step itself will tell whether that matters
            self._change_to(run, "arkimex")
            return
        rates = {}
        for name in self._eligible(run):
            scheme = self.schemes[name]
            dt = min(steps[name], _stable_step(run, scheme))
            if run.control == "error" or scheme.longest_step() >= steps[name]:
                rates[name] = scheme.cost(costs, dt) / dt
        if run.scheme.name in rates and margin > 1:  # a change must pay for itself before the end
            rates[run.scheme.name] = rates[run.scheme.name] / margin - costs.change / (run.settings.t_end - run.now.t)
        self._change_to(run, min(rates, key=rates.__getitem__))

    def _present_costs(self, run: Run) -> Costs:
        now = run.now
        if not run.system.has_constraints:
            run.spectrum.refresh(now.step, now.t, now.state)
        elif self.costs is None:
            run.spectrum.jacobian = run.system.jacobian(now.t, now.state)
        jacobian = run.spectrum.jacobian
        if self.costs is None or self.costed is not jacobian:
            self.costs = Costs(run.system, jacobian, can_split(run.system, jacobian) and not run.settings.is_stiff)
            self.costed = jacobian
        return self.costs

    def _eligible(self, run: Run) -> list[str]:
        """Waves and transport need a scheme that is stable along the imaginary axis."""
        system = run.system
        oscillates = bool(system.waves.links) or any(term.longest_step() < math.inf for term in system.terms)
        is_barred = {
            "rkc": oscillates,
            "sbdf4": oscillates or run.spectrum.angle > WIDEST_ANGLE or any(t.is_explicit for t in system.terms),
            "rk4": bool(system.waves.links) and not isinstance(self.schemes.get("rk4"), ExplicitPart),
        }
        return [name for name in self.schemes if not is_barred.get(name)]

    def _change_to(self, run: Run, name: str) -> bool:
        self.notes["scheme"] = name
        if run.scheme is self.schemes[name]:
            return False
        self.notes["changes"] += 1
        self.patience = max(self.patience, 2 * FIRST_PATIENCE) if run.control == "fixed" else 2 * FIRST_PATIENCE
        self.before = run.now.t, run.now.state.copy()
        run.use(self.schemes[name])
        return True


def _stable_step(run: Run, scheme: Scheme) -> float:
    limiting = [term for term in run.system.terms if term.is_explicit or scheme.implicit == "nothing"]
    return min([scheme.longest_step()] + [term.longest_step() for term in limiting])
