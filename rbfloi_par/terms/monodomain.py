"""The monodomain equation: a cell at every node, and diffusion of its potential."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError, finite
from .._types import Array
from ..cells.model import CellModel
from ..cells.reading import full_name
from ..forms.jacobian import Coupling, Jacobian
from ..forms.layout import Field, field_names
from ..forms.operator_cache import OperatorCache
from ..forms.rates import Part, Rates
from ..forms.record import Call
from ..forms.term import Request, Term, difference_product
from ..geometry.neighbours import chunks
from ..operators import Operators
from ..operators.mass_correction import mass_corrected
from ..parallel.phases import release_heap
from ..parallel.world import count, together
from ..surface import Surface
from ..surface.values import local_field
from .equation import ScalarEquation, any_fields
from .pacing import Pacing


class Monodomain(ScalarEquation):
    """∂v/∂t = ∇·(diffusion ∇v) + the cell's own rate + stimulus(t, x), in mV and ms, with no flux through the boundary.

    `diffusion` is a number, a local array or a tensor, such as `fibres` gives. `parameters` maps some of the cell's
    constants to numbers, local arrays or f(x). Frames hold the potential and the states in `save`, or "all".

    The result's `beats` has the times at which v rises through `threshold`, and at which it has fallen by the share
    `recovery` of that beat's amplitude. With `recovery=None`, it is when v falls through the threshold.
    """

    @property
    def default_scheme(self) -> str:
        return "exponential"

    def __init__(
        self,
        ops: Operators,
        cell: CellModel,
        diffusion: Any,
        stimulus: Callable[..., Any] | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        save: Iterable[str] | str = (),
        threshold: float | None = None,
        recovery: float | None = 0.9,
    ) -> None:
        super().__init__(ops, any_fields)
        surface = ops.surface
        with together(surface.comm):
            if not isinstance(cell, CellModel):
                raise InputError(f"cell must be a CellModel, from CellModel.read(path), not {type(cell).__name__}")
            if not (stimulus is None or callable(stimulus)):
                raise InputError(f"stimulus must be a function of (t, x), as pace gives, not {type(stimulus).__name__}")
            if recovery is not None and not 0 < finite("recovery", recovery) < 1:
                raise InputError(f"recovery must be a share between 0 and 1, such as 0.9, not {recovery}")
            changed = cell.changed_parameters(parameters)
            wanted = cell.states if save == "all" else [save] if isinstance(save, str) else save
            saved = {"v", *(full_name(name, cell.states, "state") for name in wanted)}
            usual = -20.0 if cell.description.has_millivolts else 0.5 * cell.sizes[0]
            threshold = finite("threshold", usual if threshold is None else threshold)
        self.cell = cell
        self.saved = [name for name in cell.states if name in saved]
        self.beats = threshold, recovery
        self.description = {"cell": cell.digest, "parameters": list(changed), "saved": self.saved, "beats": self.beats}
        values = [local_field(surface, f"the parameter {name!r}", value) for name, value in changed.items()]
        table = np.reshape(values, (len(values), len(surface.ids)))
        coefficient = _coefficient(surface, diffusion)
        _ = ops.weights  # now, while no state takes up memory
        release_heap()
        OperatorCache(ops).assemble([coefficient])
        release_heap()
        self.parts = [
            functools.partial(Cells, cell, list(changed), table),
            functools.partial(Diffusion, coefficient),
        ]
        if isinstance(stimulus, Pacing):
            stimulus = stimulus.on(surface)
            self.stops = stimulus.switches
        if stimulus is not None:
            self.parts.append(functools.partial(Stimulus, stimulus))

    def field_names(self, given: list[str]) -> list[str]:
        return self.cell.states

    def given_fields(self, what: str, given: Mapping[str, Any]) -> tuple[list[str], Array]:
        """A state that is left out has the cell's initial value."""
        with together(self.ops.surface.comm):
            named = {full_name(name, self.cell.states, "state"): given[name] for name in field_names(what, given)}
        return super().given_fields(what, self.cell.initial | named)

    def fields_on(self, ops: Operators, names: list[str]) -> list[Field]:
        return [Field(name, ops, floor=size) for name, size in zip(names, self.cell.sizes.tolist(), strict=True)]


def _coefficient(surface: Surface, given: Any) -> Array:
    with together(surface.comm):
        values = np.asarray(given(surface.points) if callable(given) else given)
        nodes = len(surface.ids)
        if values.ndim > 1 and (values.shape not in ((3, 3), (nodes, 3, 3)) or not np.isfinite(values).all()):
            raise InputError(
                f"a diffusion tensor must be finite, of shape (3, 3) or ({nodes}, 3, 3), not {values.shape}; "
                "fibres(directions, along, across) makes one"
            )
    is_tensor = count(surface.comm, values.ndim > 1) > 0
    values = np.broadcast_to(values, (nodes, 3, 3)) if is_tensor else local_field(surface, "diffusion", values)
    if bad := count(surface.comm, (np.trace(values, axis1=1, axis2=2) if is_tensor else values) < 0):
        raise InputError(f"the diffusion is backward (negative) at {bad} nodes, so the problem is ill-posed")
    return np.array(values, float)


class Cells(Term):
    what = "cell"
    is_kinetic = True
    is_spatial = False

    def __init__(self, cell: CellModel, varied: list[str], parameters: Array, ops: Operators, request: Request) -> None:
        self.comm = ops.surface.comm
        self.rates = cell.rates(tuple(varied))
        self.parameters = parameters
        self.sizes = cell.sizes
        self.chains = cell.chains
        self.needs_blocks = request.needs_blocks
        self.marks = varied

    def with_diagonal(self, t: float, fields: Array, nodes: slice, out: Array | None = None) -> Array:
        return self.rates(t, fields, self.parameters[:, nodes], out)

    def rate(self, t: float, fields: Array) -> Array:
        rates = np.empty(fields.shape)
        for nodes in chunks(fields.shape[1], 4000):
            rates[:, nodes] = self.with_diagonal(t, fields[:, nodes], nodes)[0]
        return rates

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        """Its blocks hold the square of the number of states at each node, so only implicit schemes get them."""
        if not self.needs_blocks:
            product = functools.cache(
                lambda: difference_product(self.comm, lambda u: self.rate(t, u), fields, self.sizes)
            )
            return Jacobian(product=lambda change: product()(change), is_local=False)
        base = self.rate(t, fields)
        blocks = np.empty((len(fields), *fields.shape))
        for column, size in enumerate(self.sizes):
            moved = fields.copy()
            moved[column] += 1e-8 * size
            blocks[:, column] = (self.rate(t, moved) - base) / (1e-8 * size)
        return Jacobian(pointwise=blocks)

    def varies(self, t: float, fields: Array) -> bool:
        return self.rates.reads_time

    def work(self) -> float:
        return len(self.rates.graph.nodes) / 10

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        return self.parameters, []


class Diffusion(Term):
    what = "diffusion"
    is_linear = True
    rows = 1

    def __init__(self, coefficient: Array, ops: Operators, request: Request) -> None:
        self.comm = ops.surface.comm
        self.coefficient = coefficient
        cache = OperatorCache(ops)
        cache.assemble([coefficient])
        operator, factor = cache.diffusion(coefficient if count(self.comm, coefficient != 0) else 0.0)
        self.operator = mass_corrected(operator)
        self.coupling = Coupling(0, 0, (factor, 1.0), (self.operator,))

    def rate(self, t: float, fields: Array) -> Array:
        return self.coupling(fields[0])[None]

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        return Jacobian([self.coupling])

    def work(self) -> float:
        return self.operator.row_length

    def degrees(self, t: float, fields: Array) -> dict[str, Array]:
        return {"tensor" if self.coefficient.ndim == 3 else "diffusion": self.operator.degrees}

    def fingerprint(self, t: float, fields: Array) -> tuple[Array, list[Call]]:
        rows = self.coefficient.reshape(-1, 9).T if self.coefficient.ndim == 3 else self.coefficient[None]
        self.marks = ["v"] * len(rows)
        return rows, []


class Stimulus(Rates):
    rows = 1
    shortest_pulse = 0.4  # ms

    def __init__(self, stimulus: Callable[..., Any], ops: Operators, request: Request) -> None:
        sources = [] if isinstance(stimulus, Pacing) else [stimulus]  # whose switches are stops already
        part = Part("stimulus", lambda t, x, v: (stimulus(t, x),), is_plain=True, is_linear=True, sources=sources)
        super().__init__(OperatorCache(ops), part, ["v"])

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        return Jacobian()
