"""Whether a resumed run has the same equation. Functions cannot be compared, but their values can.

Those values pass through the operators, which may differ a little from run to run. So a checkpoint also keeps the
results of the operators, and a function that is handed them again must give the same outputs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.linearisation import outputs
from ..forms.record import Call
from ..forms.system import System
from ..forms.term import Term
from ..operators.place import Place
from ..parallel.world import count, largest, reduce, say

UNNAMED = ""  # stands for all the terms, in format 1


def fingerprint(ops: Place, values: Array) -> list[list[float]]:
    """A random projection and the size of each row. An interior's may be of its surface alone."""
    values = np.nan_to_num(values)
    projection = ops.domain.random(7)[: values.shape[1]]
    return list(reduce(ops.domain.comm, np.c_[values @ projection, abs(values).sum(axis=1)]).tolist())


def differing_rows(then: Any, present: Any) -> Array:
    if len(then) != len(present):
        return np.arange(len(present))
    return np.flatnonzero((abs(np.subtract(then, present)) > 1e-6 * np.array(present)[:, 1:]).any(axis=1))


def _of_outputs(ops: Place, found: list[Array]) -> list[list[float]]:
    count = found[0].shape[-1]
    rows = [
        np.broadcast_to(part, (*part.shape[:-1], count)).reshape(math.prod(part.shape[:-1]), count) for part in found
    ]
    return fingerprint(ops, np.vstack(rows))


def _nearby(system: System, t: float, state: Array) -> tuple[Array, dict[Term, tuple[Array, list[Call]]]]:
    """Fields, and the terms' fingerprints there. At an equilibrium all equations look alike, so the fields are changed
    a little, if the functions bear that."""
    ops, fields = system.view(t, state)
    moved = fields * (1 + 1e-3 * ops.domain.random(7))
    try:
        found = {term: term.fingerprint(t, moved) for term in system.sources}
    except Exception:
        moved = fields
        found = {term: term.fingerprint(t, fields) for term in system.sources}
    return moved, {term: pair for term, pair in found.items() if len(pair[0])}


def fingerprints(system: System, t: float, state: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    """For each term; and the results of its operators, as arrays to be stored."""
    ops = system.ops
    found = {}
    arrays = {}
    for term, (values, calls) in _nearby(system, t, state)[1].items():
        found[term.what] = {
            "values": fingerprint(ops, values),
            "kinds": [call.kind for call in calls],
            "outputs": _of_outputs(ops, outputs(values, calls)),
        }
        for number, call in enumerate(calls):
            is_number = call.kind == "integral"
            arrays[f"record/{term.what}/{number}"] = np.full(values.shape[1], call.result) if is_number else call.result
    return found, arrays


def require_same_terms(
    system: System, t: float, state: Array, stored: dict[str, Any], read: Callable[..., Any]
) -> None:
    """`read` gives stored arrays by their names."""
    fields, present = _nearby(system, t, state)
    terms = {term.what: term for term in present}
    if system.moves and all("rates" in entry for entry in stored.values()):
        return say(
            system.comm, "warning: this older checkpoint cannot tell whether the equation or the motion has changed"
        )
    if UNNAMED in stored:  # the operators have been mended since, so only the user's own functions can be compared
        blocks = np.reshape(stored[UNNAMED]["rates"], (-1, len(fields), 2))
        stored = {what: {"any": blocks} for what in terms} if len(blocks) == len(terms) else stored
    if set(stored) != set(terms):
        raise InputError("cannot resume: the model changed: a term was added or removed")
    for what, term in terms.items():
        compare = _differences if "values" in stored[what] else _older_differences
        for row in compare(system, term, t, fields, stored[what], read):
            if term.marks:
                raise InputError(f"cannot resume: the model changed: in the {what}, {term.marks[row]!r} differs")
            names = term.returns or system.layout.names
            raise InputError(f"cannot resume: the model changed: the {what} of {names[row]!r} differs")


def _differences(system: System, term: Term, t: float, fields: Array, stored: Any, read: Callable[..., Any]) -> Any:
    ops = system.ops
    rows = differing_rows(stored["values"], fingerprint(ops, term.fingerprint(t, fields)[0]))
    if not len(rows) or not stored.get("kinds"):
        return rows
    results = read([f"record/{term.what}/{number}" for number in range(len(stored["kinds"]))])
    for number, kind in enumerate(stored["kinds"]):
        results[number] = largest(term.comm, results[number]) if kind == "integral" else results[number]
    found = term.replay(t, fields, stored["kinds"], results)
    return rows if found is None or len(differing_rows(stored["outputs"], _of_outputs(ops, found))) else []


def _older_differences(system: System, term: Term, t: float, fields: Array, stored: Any, _: Any) -> Any:
    """Formats 1 and 2 hold the rates of most terms, and no results."""
    if "any" in stored and term.is_spatial:
        return []
    candidates = term.rate(t, fields), term.signal(t, fields), term.fingerprint(t, fields)[0]
    present = [fingerprint(system.ops, values) for values in candidates]
    pairs = [(then, rows) for then in stored.get("any", [stored.get("rates")]) for rows in present]
    rows = min((differing_rows(*pair) for pair in pairs), key=len)
    uses_operators = term.is_spatial or term.is_scaled
    if len(rows) and uses_operators and not _has_older_operators(system, term.fingerprint(t, fields)[1]):
        say(term.comm, f"warning: this older checkpoint cannot tell whether the {term.what} has changed")
        return []
    return rows


def _has_older_operators(system: System, calls: list[Call]) -> bool:
    """Whether these calls give what they gave in format 2. The plain Laplacian does, on an even, closed surface."""
    ops = system.layout.ops
    ladder = ops.ladder
    if not all(
        call.kind == "integral" or (call.kind == "diffusion" and not np.ndim(call.coefficient)) for call in calls
    ):
        return False
    is_regular = not (count(system.comm, ~ladder.is_spline) or ladder.repairs or ladder.is_rebalanced)
    return not ops.adaptive or (is_regular and ops.degree <= 4 and not ops.symmetric and not system.waves.links)
