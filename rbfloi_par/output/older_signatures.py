"""Whether a run of format 1, 2 or 3 has the same equation. Those hold its values at the checkpoint alone.

The values passed through the operators, which a later release may build otherwise. So format 3 also holds the results
of the operators, and a function that is handed them again must give the same outputs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..forms.record import Call
from ..forms.system import System
from ..forms.term import Term
from ..parallel.world import count, largest, say
from .signature import changed, differs
from .stored_nodes import SameNodes

UNNAMED = ""  # stands for all the terms, in format 1


def _as_rows(outputs: list[Array]) -> Array:
    nodes = outputs[0].shape[-1]
    shapes = [(*part.shape[:-1], nodes) for part in outputs]
    return np.vstack(
        [np.broadcast_to(p, s).reshape(math.prod(s[:-1]), nodes) for p, s in zip(outputs, shapes, strict=True)]
    )


def _nearby(system: System, t: float, state: Array) -> tuple[Array, list[Term]]:
    """The fields at which the values were taken, and the terms that have any. The fields were changed a little, if the
    functions bore that."""
    ops, fields = system.view(t, state)
    moved = fields * (1 + 1e-3 * ops.domain.random(7))
    try:
        return moved, [term for term in system.sources if len(term.fingerprint(t, moved)[0])]
    except Exception:
        return fields, [term for term in system.sources if len(term.fingerprint(t, fields)[0])]


def require_same_terms(
    system: System, t: float, state: Array, stored: dict[str, Any], nodes: SameNodes, read: Callable[..., Any]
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
        raise changed("a term was added or removed")
    for what, term in terms.items():
        if "values" in stored[what]:
            rows = _differences_in_format_3(term, t, fields, stored[what], nodes, read)
        else:
            rows = _earlier_differences(system, term, t, fields, stored[what], nodes)
        if rows:
            raise differs(system, term, rows[0])


def _differences_in_format_3(
    term: Term, t: float, fields: Array, stored: Any, nodes: SameNodes, read: Callable[..., Any]
) -> list[int]:
    rows = nodes.differing_rows(stored["values"], term.fingerprint(t, fields)[0])
    if not rows or not stored.get("kinds"):
        return rows
    results = read([f"record/{term.what}/{number}" for number in range(len(stored["kinds"]))])
    for number, kind in enumerate(stored["kinds"]):
        results[number] = largest(term.comm, results[number]) if kind == "integral" else results[number]
    found = term.replay(t, fields, stored["kinds"], results)
    return rows if found is None or nodes.differing_rows(stored["outputs"], _as_rows(found)) else []


def _earlier_differences(
    system: System, term: Term, t: float, fields: Array, stored: Any, nodes: SameNodes
) -> list[int]:
    """Formats 1 and 2 hold the rates of most terms, and no results."""
    if "any" in stored and term.is_spatial:
        return []
    candidates = term.rate(t, fields), term.signal(t, fields), term.fingerprint(t, fields)[0]
    pairs = [(then, values) for then in stored.get("any", [stored.get("rates")]) for values in candidates]
    rows = min((nodes.differing_rows(*pair) for pair in pairs), key=len)
    uses_operators = term.is_spatial or term.is_scaled
    if rows and uses_operators and not _has_older_operators(system, term.fingerprint(t, fields)[1]):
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
