"""A user's velocity of the material."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..forms.inspection import field_arguments
from ..forms.jacobian import Coupling
from ..forms.rates import Part, Rates
from ..parallel.world import count, largest


def velocity_part(function: Callable[..., Any], names: list[str]) -> Part:
    """From f(t, x, *fields), which may leave out the fields, or name only some."""
    arguments = field_arguments(function)
    named = [name for name, parameter in arguments.items() if name in names or parameter.default is parameter.empty]
    has_rest = getattr(getattr(function, "__code__", None), "co_flags", 4) & 4
    if set(named) <= set(names) and not has_rest:
        places = [names.index(name) for name in named]
    elif len(named) == len(names) or has_rest:
        places = list(range(len(names)))
    else:
        raise InputError(f"motion must take (t, x) and then the fields {names}, not {named}")

    def components(t: float, x: Array, *fields: Array) -> list[Array]:
        given = np.asarray(function(t, x, *(fields[i] for i in places)))
        if given.shape not in (x.shape, (3,)) or given.dtype.kind not in "fiu":
            raise InputError(
                f"motion must return a velocity of shape {x.shape}, not {given.shape}; a speed along the normal is "
                "speed * rl.normal(x)"
            )
        return list(given.T)

    return Part("motion", components, sources=[function], returns=["x", "y", "z"])


def bending(velocity: Rates, t: float, fields: Array, row: int) -> list[Coupling]:
    """How the normal speed follows a shift along the normal, as couplings of this row with itself."""
    if all(call.kind != "curvature" for call in velocity.record(t, fields)[1]):
        return []
    chains = velocity.linearise(t, fields).bending(velocity.cache.normal().T)
    if chains and all(c.power == 1 for c in chains):
        strength = sum(c.strength for c in chains)
        if count(velocity.comm, strength < -1e-3 * largest(velocity.comm, np.abs(strength))):
            raise InputError(
                "the outward speed grows with the curvature, which is ill-posed: mean curvature flow is "
                "-rl.curvature(x) * rl.normal(x)"
            )
    return [Coupling(row, row, c.factors, c.operators) for c in chains]
