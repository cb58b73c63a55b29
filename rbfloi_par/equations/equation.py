"""The `Equation` class."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..operators.operators import Operators, require_operators, variant
from ..parallel.world import count, say
from .conditions import Dirichlet, HeldValues, Inflow, place
from .functions import field_arguments, in_argument_order
from .problem import Discretisation, Request, Term
from .rates import Part, Rates
from .splitting import check_well_posed, find_changing, split
from .toolbox import Toolbox


class Equation:
    """∂u/∂t = rates(t, x, u, v, …), for the fields that are named by the function's arguments after x.

    `rates` is plain NumPy with `grad`, `div`, `lap`, `dot` and `integral`, and returns one rate a field. `boundary`
    maps a field to a list of `Dirichlet`, `Flux` and `Robin` conditions; the rest of the boundary has no flux.
    Diffusion is always implicit. With `stiff`, the reactions are too.

    `motion` is a `Movie`, or f(t, x, *fields) for the (n, 3) velocity of the surface's material. The fields are then
    densities: following the material, du/dt + u ∇·velocity = rates.
    """

    @property
    def default_scheme(self) -> str:
        return "arkimex" if self.motion is None else "bdf4"

    def __init__(
        self,
        ops: Operators,
        rates: Callable[..., Any],
        *,
        boundary: Mapping[str, Any] | None = None,
        stiff: bool = False,
        motion: Any = None,
    ) -> None:
        require_operators(ops, "an equation")
        if not callable(rates):
            raise InputError(f"rates must be a function of (t, x, *fields), not {type(rates).__name__}")
        if not (motion is None or callable(motion) or hasattr(motion, "paths")):
            raise InputError(f"motion must be a function of (t, x, *fields) or a Movie, not {type(motion).__name__}")
        self.ops, self.rates, self.motion = ops, rates, motion
        # For the package's own layers.
        self.parts: list[Part | Callable[[Operators, Request], Term]] = [
            Part("equation", rates, stiff=bool(stiff) or None)
        ]
        self.conditions = place(ops.surface, {} if boundary is None else boundary)
        self.conserve_mass = False
        self.description: dict[str, Any] = {}  # what a resumed run must share

    def field_names(self, given: list[str]) -> list[str]:
        """The fields in order, where `given` have initial data."""
        if order := in_argument_order(self.rates, given):
            rest = list(field_arguments(self.rates).items())[len(order) :]
            return order + [name for name, parameter in rest if parameter.default is parameter.empty]
        required = [name for name, p in field_arguments(self.rates).items() if p.default is p.empty]
        return required or given

    def discretise(self, request: Request, state: Array) -> Discretisation:
        """The terms for a run from `state`."""
        ops, terms, names, span = self.ops, [], request.names, request.span
        held = [placed for placed in self.conditions if isinstance(placed.condition, Dirichlet)]
        tools = Toolbox(ops)
        for part in self.parts:
            if not isinstance(part, Part):
                terms.append(part(ops, request))
                continue
            rates = Rates(tools, part, names)
            if not part.linear:
                rates.warn_unless_pointwise(span[0], state)
            if part.plain or part.linear or part.stiff is False:
                terms.append(rates)
                continue
            if count(tools.comm, ~np.isfinite(rates.rate(span[0], state))):
                raise InputError(f"the rates are not finite (NaN or infinity) at t = {span[0]:g}")
            changing = find_changing(rates, state, span)
            if check_well_posed(tools.comm, rates.jacobian(span[0], state), names, state.shape):
                ops = for_waves(ops)
                rates.tools = tools = Toolbox(ops)
            tools.changing, tools.held = changing, [placed.nodes for placed in held]
            terms += split(rates, state, span, request.may_split)
        if open_ones := [placed for placed in self.conditions if not isinstance(placed.condition, Dirichlet)]:
            terms.append(Inflow(ops, open_ones, names))
        values = HeldValues(ops.surface, held, names, span[1] - span[0] or 1.0) if held else None
        is_stiff = any(isinstance(part, Part) and part.stiff and not part.linear for part in self.parts)
        is_tame = ops.adaptive and not ops.symmetric and not any(term.oscillates for term in terms)
        return Discretisation(ops, terms, values, may_be_explicit=is_tame and not is_stiff)


def for_waves(ops: Operators) -> Operators:
    if not ops.adaptive:
        raise InputError(
            "this equation has waves, which grow under the published method: use Operators(symmetric=True)"
        )
    if not ops.symmetric:
        say(ops.surface.comm, "the equation has waves, so it is solved with Operators(…, symmetric=True)")
    return variant(ops, symmetric=True)
