"""A user's function of (t, x, *fields) as a term."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..io.rows import distinct, place_of
from ..operators.conduction import Modulated
from ..parallel.deferral import Deferral, deferral
from ..parallel.exits import PATIENCE
from ..parallel.world import checks, count, say, together
from ..surface.values import nodal, nodal_vectors
from .arrays import Nodal, is_plain_field, present
from .jacobian import Jacobian
from .linearisation import Linearisation, inward_steps, outputs
from .operator_cache import OperatorCache
from .record import VISCOUS, Call, FluxTensor, OtherBranch, Record, Replay
from .stand_ins import StandInCalculus, StandIns
from .term import Term
from .time_dependence import TimeDependence


@dataclass
class Part:
    """A function whose rates add to those of an equation's other parts.

    `order` names its fields, if they are not the equation's in turn. A plain one uses no notation, and is given plain
    arrays. `sources` are the user's functions that it calls, and `returns` names its results if they are no rates.
    """

    what: str
    function: Callable[..., Any]
    order: list[str] | None = None
    is_plain: bool = False
    is_linear: bool = False
    is_explicit: bool = False
    sources: list[Any] | None = None
    returns: list[str] | None = None


class Rates(Term):
    def __init__(self, cache: OperatorCache, part: Part, names: list[str]) -> None:
        self.cache = cache
        self.comm = cache.comm
        self.part = part
        self.what = part.what
        self.is_linear = part.is_linear
        self.is_explicit = part.is_explicit
        self.is_spatial = not part.is_plain
        self.is_ours = part.is_linear and not part.is_plain  # it calls nothing of the user's, and needs no safeguards
        self.places = [place_of(names, name) for name in part.order or distinct(names)]
        self.has_vectors = len(distinct(names)) < len(names)
        self.returns: list[str] = part.returns or names
        self.time_dependence = TimeDependence(self.comm, [part.function] if part.sources is None else part.sources)
        self.tensors: dict[int, list[FluxTensor]] = {}  # by the number of a divergence, as last measured
        self._signalled: list[Call] = []
        self._constant: Jacobian | None = None
        self._plan: list[Call] | None = None  # the last checked calls, unless the function itself communicates
        self._operands_vary = False  # with the time, at one state
        self._last: list[Call] = []

    def use(self, cache: OperatorCache) -> None:
        """Go on with other operators."""
        self.cache = cache
        self._signalled = []
        self._constant = None

    def evaluate(self, t: float, fields: Array, calculus: Record | Replay | StandInCalculus) -> Array:
        """The function gets copies, which it may change in place."""
        rates = np.zeros((len(self.returns), calculus.count))
        if calculus.count == 0 and self.part.is_plain:
            return rates
        rows: Sequence[Any] = range(len(rates)) if self.part.returns else self.places
        kind = np.ndarray if self.part.is_plain or self.is_ours else Nodal
        points = calculus.points if self.is_ours else calculus.points.copy()
        token = present.set(None if self.part.is_plain else calculus)
        try:
            given = self.part.function(t, points.view(kind), *[fields[at].T.copy().view(kind) for at in self.places])
            if not isinstance(given, tuple | list):
                is_table = isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == len(rates)
                given = given if is_table and not self.has_vectors else [given]
            if len(given) != len(rows):
                listed = distinct(np.hstack([self.returns[at] for at in rows]).tolist())
                raise InputError(
                    f"the {self.what} must return one array for each of the fields {listed}, not {len(given)}"
                )
            for at, rate in zip(rows, given, strict=True):
                if type(at) is slice:
                    rates[at] = nodal_vectors(f"the rate of {self.returns[at.start]!r}", rate, calculus.count).T
                else:
                    rates[at] = (
                        rate if is_plain_field(rate, calculus.count) else self._as_field(at, rate, calculus.count)
                    )
        except ValueError as error:
            if isinstance(error, InputError) or not self.has_vectors or "broadcast" not in str(error):
                raise
            raise InputError(f"the {self.what} mixes scalars, vectors and tensors that do not fit: {error}") from error
        finally:
            present.reset(token)
        return rates

    def _as_field(self, row: int, rate: Any, nodes: int) -> Array:
        name = self.returns[row]
        if np.shape(rate) == (nodes, 3):
            raise InputError(
                f"the rate of {name!r} is a vector, where a scalar belongs; div(w) or dot(a, b) gives one. A vector "
                "field has initial data of shape (n, 3)"
            )
        return nodal(f"the {self.what} of {name!r}", rate, nodes)

    def record(self, t: float, fields: Array, earlier: list[Call] | None = None) -> tuple[Array, list[Call]]:
        is_checked = self.comm.size > 1 and not self.is_ours
        if is_checked and self._plan is not None and (deferred := deferral.get()):
            record = Record(self.cache, self.tensors, earlier or [], False, self._plan)
            rates = self._unchecked(t, fields, record, deferred)
        elif is_checked:
            record = Record(self.cache, self.tensors, earlier or [], True)
            before = checks["made"]
            with together(self.comm):
                rates = self.evaluate(t, fields, record)
            self._plan = None if checks["made"] - before > len(record.calls) + 1 else record.calls
        else:
            record = Record(self.cache, self.tensors, earlier or [], False)
            rates = self.evaluate(t, fields, record)
        self._last = record.calls
        self.has_first_derivatives = self.has_first_derivatives or any(map(_may_carry, record.calls))
        return rates, record.calls

    def _unchecked(self, t: float, fields: Array, record: Record, deferred: Deferral) -> Array:
        try:
            if deferred.error:
                raise deferred.error
            rates = self.evaluate(t, fields, record)
            if record.has_strayed or len(record.calls) != len(record.plan or ()):
                raise OtherBranch
        except Exception as error:
            deferred.note(error, PATIENCE * (12 if isinstance(error, OtherBranch) else 1))  # that may be no fault
            record.finish_plan()
            return np.zeros((len(self.returns), record.count))
        return rates

    def work(self) -> float:
        return 8 * len(self.places) + sum(call.work for call in self._last)

    def replay(
        self, t: float, fields: Array, kinds: list[str], results: list[Any], points: Array | None = None
    ) -> list[Array] | None:
        """The `outputs` of a call that is handed these results. None if it fails, or takes another branch."""
        replay = Replay(self.cache.ops.domain.points if points is None else points, kinds, results)
        try:
            with together(self.comm):
                rates = self.evaluate(t, fields, replay)
                if len(replay.calls) != len(kinds):
                    raise OtherBranch
        except Exception:  # such as a table's, just beyond its end; a true fault shows in the true call
            return None
        return outputs(rates, replay.calls)

    def rate(self, t: float, fields: Array) -> Array:
        return self.record(t, fields)[0]

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        return self.record(t, fields)

    def sample(self, t: float, fields: Array, stand_ins: StandIns) -> Array:
        with together(self.comm):
            return self.evaluate(t, fields, StandInCalculus(self.cache, stand_ins))

    def degrees(self, t: float, fields: Array) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for call in self.record(t, fields)[1] if self.is_spatial else ():
            if call.operator:
                kind = {0: "diffusion", 1: "coefficient", 3: "tensor"}[np.ndim(call.coefficient)]
                kind = "viscosity" if call.kind in VISCOUS else kind
                found[kind] = np.minimum(found.get(kind, call.operator.degrees), call.operator.degrees)
            elif call.kind in ("gradient", "divergence", "covariant"):
                found["transport" if self.cache.transport else "gradient"] = (
                    self.cache.transport or self.cache.ops
                ).degrees
        return found

    def signal(self, t: float, fields: Array) -> Array:
        is_deferred = deferral.get() is not None
        earlier = [] if self._operands_vary and is_deferred else self._signalled
        rates, self._signalled = self.record(t, fields, earlier)
        if earlier and not is_deferred:
            self._operands_vary |= list(map(id, earlier)) != list(map(id, self._signalled))
        return rates

    def forget_signal(self) -> None:
        self._signalled = []

    def varies(self, t: float, fields: Array) -> bool:
        return self.time_dependence(t, lambda time: self.record(time, fields))

    def count_alike(self, times: Array, fields: Array) -> int:
        return self.time_dependence.count_alike(times, lambda time: self.record(time, fields))

    def linearise(self, t: float, fields: Array) -> Linearisation:
        rates, calls = self.record(t, fields)
        kinds = [call.kind for call in calls]
        return Linearisation(
            self.cache, lambda *changed: self.replay(t, changed[0], kinds, changed[1]), fields, rates, calls
        )

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        if self._constant:
            return self._constant
        # Differences of a linear function are exact about zero, and nowhere else.
        found = self.linearise(t, 0 * fields if self.is_linear else fields).jacobian()
        self._constant = found if self.is_linear else None
        return found

    def restart(self, t: float, soon: float, fields: Array) -> None:
        """Coefficients that are shown to be constant get stencils of their own."""
        self._signalled = []
        if self.is_linear or not self.is_spatial:
            return
        rates, later = self.record(soon, fields)
        self._check_repeatable(soon, fields, rates, later)
        if any(np.ndim(call.coefficient) for call in later):
            self.cache.assemble(self.linearise(t, fields).constant_coefficients(later))
            self.has_first_derivatives = False
            self.record(t, fields)

    def assemble_leading_tensor(self, t: float, soon: float, fields: Array) -> None:
        """A tensor's other operator is costly to set up, and the first call alone would use it. What the function's
        first operation is can be seen without any results."""
        if self.is_linear or not self.is_spatial or self.cache.assembled[1:]:  # an earlier run's are to be kept
            return
        tensors = []
        for time, state in ((t, fields), (soon, fields + inward_steps(self.comm, fields))):
            replay = Replay(self.cache.ops.domain.points, [], [])
            with contextlib.suppress(Exception), together(self.comm):  # a true fault shows in the true call
                self.evaluate(time, state, replay)
            tensors += [np.asarray(call.coefficient) for call in replay.calls[:1] if np.ndim(call.coefficient) == 3]
            if count(self.comm, not tensors):
                return
        is_constant = len(tensors) == 2 and np.array_equal(tensors[0], tensors[1])
        if not count(self.comm, not (is_constant and np.isfinite(tensors).all())):
            self.cache.assemble(tensors[:1])

    def require_repeatable(self, t: float, fields: Array) -> None:
        self._check_repeatable(t, fields, *self.record(t, fields))

    def _check_repeatable(self, t: float, fields: Array, rates: Array, calls: list[Call]) -> None:
        """Differences of noise mean nothing. A function without operators can do without them, and stay explicit."""
        again = self.replay(t, fields, [call.kind for call in calls], [call.result for call in calls])
        if again and count(self.comm, not np.allclose(rates, again[0], 1e-12, 0, True)):
            if calls:
                raise InputError(
                    f"the {self.what} is not repeatable: two calls with the same arguments differ, as with random "
                    "numbers. Draw those in a `monitor`, once a step, and give a fixed dt"
                )
            self._constant = Jacobian()

    def warn_unless_pointwise(self, t: float, fields: Array) -> None:
        """Change half the nodes a little, and see whether the others notice."""
        rates, calls = self.record(t, fields)
        kinds = [call.kind for call in calls]
        domain = self.cache.ops.domain
        steps = 1e3 * inward_steps(self.comm, fields) * domain.random(4, 0.5)
        for changed in (domain.random(3) < 0, domain.random(3) >= 0):
            found = self.replay(t, fields + steps * changed, kinds, [call.result for call in calls])
            if found and count(self.comm, abs(found[0] - rates)[:, ~changed] > 1e-12 * abs(rates)[:, ~changed]):
                self._check_repeatable(t, fields, rates, calls)
                say(
                    self.comm,
                    f"warning: the {self.what} is not pointwise: its value at a node depends on other nodes, as with "
                    "u.mean(), or on chance. That sees only this rank's nodes, so the answer depends on the number of "
                    "ranks. In an Equation use rl.integral(u)",
                )
                return

    def holds_local_arrays(self, t: float, fields: Array, reorder: Callable[[Array], Any]) -> bool:
        """Whether any value stays with its place in the arrays when the nodes are reordered.

        `reorder` does the same to the arrays that are known to follow the nodes."""
        fields = fields + 1e3 * inward_steps(self.comm, fields)
        rates, calls = self.record(t, fields)
        order = np.roll(np.arange(fields.shape[1])[::-1], fields.shape[1] // 3)
        results = [call.result[order] if np.ndim(call.result) else call.result for call in calls]
        points = self.cache.ops.domain.points[order]
        reorder(order)
        found = self.replay(t, fields[:, order], [call.kind for call in calls], results, points)
        reorder(np.arange(len(order)))
        pairs = [(a[..., order], b) for a, b in zip(outputs(rates, calls), found or [], strict=False) if a.ndim]
        differs = [not np.allclose(a, b, 1e-8, 1e-12 * abs(a).max(initial=0), True) for a, b in pairs]
        return count(self.comm, differs) > 0


def _may_carry(call: Call) -> bool:
    """Whether first derivatives may carry a field along."""
    return call.kind in ("gradient", "divergence", "covariant", "traction") or isinstance(call.operator, Modulated)
