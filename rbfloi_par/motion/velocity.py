"""A user's velocity of the material, and how stiffly it follows the curvature."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..equations.functions import TimeWatch, field_arguments
from ..equations.notation import Nodal, present
from ..equations.problem import Coupling
from ..equations.rates import Part, Rates
from ..equations.tape import Replay, Tape
from ..equations.toolbox import Toolbox
from ..geometry.frames import dots
from ..operators.conduction import Conduction
from ..operators.moved import Moved
from ..parallel.world import Comm, count, in_step, largest
from ..surface.surface import read_only


class MovedTools(Toolbox):
    ops: Moved
    curvature: Array | None = None  # stands in for the surface's own, while differences are taken

    @cached_property
    def plain(self) -> Conduction:
        return Conduction(self.ops, self.ops.laplacian, self.ops.elements, 1.0, self.ops.surface.mesh.components)

    def new_conduction(self, values: Array) -> Conduction:
        return self.ops.conduction(values)

    def conduction(self, number: int, scale: Array | float, tensor: Array | None) -> tuple[Conduction, float]:
        self.changing = None if tensor is None else {number}  # a scalar needs no rows of its own
        return super().conduction(number, scale, tensor)

    def known_geometry(self, name: str) -> Array:
        return super().known_geometry(name) if name == "normal" or self.curvature is None else self.curvature

    def total_curvature(self) -> Array:
        return self.ops.total_curvature if self.curvature is None else self.curvature


class Velocity:
    """f(t, x, *fields). It may leave out the fields, or name only some."""

    def __init__(self, comm: Comm, function: Callable[..., Any], names: list[str]) -> None:
        self.comm, self.function, self.names, self.watch = comm, function, names, TimeWatch(comm, [function])
        arguments = field_arguments(function)
        named = [name for name, parameter in arguments.items() if name in names or parameter.default is parameter.empty]
        has_rest = getattr(getattr(function, "__code__", None), "co_flags", 4) & 4
        if set(named) <= set(names) and not has_rest:
            self.places = [names.index(name) for name in named]
        elif len(named) == len(names) or has_rest:
            self.places = list(range(len(names)))
        else:
            raise InputError(f"motion must take (t, x) and then the fields {names}, not {named}")
        self.reads_curvature = False

    def call(self, t: float, x: Array, *fields: Array) -> Array:
        given = np.asarray(self.function(t, x, *(fields[i] for i in self.places)))
        if given.shape not in (x.shape, (3,)) or given.dtype.kind not in "fiu":
            raise InputError(
                f"motion must return a velocity of shape {x.shape}, not {given.shape}; a speed along the normal is "
                "speed * rl.normal(x)"
            )
        return np.broadcast_to(given.astype(float, copy=False), x.shape)

    def __call__(self, t: float, tape: Tape, fields: Array) -> Array:
        token = present.set(tape)
        try:
            with in_step(self.comm, 0):
                velocity = self.call(t, tape.points.view(Nodal), *read_only(fields).view(Nodal))
        finally:
            present.reset(token)
        self.reads_curvature |= isinstance(tape, Tape) and "curvature" in tape.tools.known
        return velocity

    def varies(self, t: float, tools: Toolbox, fields: Array) -> bool:
        return self.watch(t, lambda time: self(time, Replay(tools, []), fields))

    def stiffness(self, t: float, tools: MovedTools, fields: Array, row: int) -> list[Coupling]:
        """How the normal speed follows a shift φ along the normal, which changes the curvature by −Δφ."""
        if not count(self.comm, self.reads_curvature):
            return []
        outward, last = tools.geometry("normal"), len(fields)

        def speed(t: float, x: Array, *values: Array) -> list[Any]:
            tools.curvature = np.asarray(values[last])
            return [0.0] * last + [dots(self.call(t, x, *values), outward)]

        rates = Rates(tools, Part("motion", speed, sources=[]), [*self.names, "/curvature"])
        try:
            found = rates.jacobian(t, np.vstack([fields, tools.ops.total_curvature]))
        finally:
            tools.curvature = None
        chains = [c for c in found.couplings if c.column == last]
        if found.pointwise is not None and count(self.comm, slope := found.pointwise[last, last]):
            if not chains and count(self.comm, slope > 1e-3 * largest(self.comm, abs(slope))):
                raise InputError(
                    "the outward speed grows with the curvature, which is ill-posed: mean curvature flow is "
                    "-rl.curvature(x) * rl.normal(x)"
                )
            chains.append(Coupling(row, row, (slope,), ()))
        return [
            replace(c, row=row, column=row, factors=(*c.factors, -1.0), operators=(*c.operators, tools.plain))
            for c in chains
        ]
