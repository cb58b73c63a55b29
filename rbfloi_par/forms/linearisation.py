"""The Jacobian of a user's function, from the record of one call.

Each field, and each result that follows the fields, is changed a little at all nodes at once. That gives the slopes of
the `outputs` by each of them, node by node. The chain rule through the recorded operators does the rest.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import StepFailure
from .._types import Array
from ..operators.restoration import Restoration
from ..operators.tangent.viscosity import Viscosity
from ..parallel.world import Comm, count, extremes, largest, reduce
from .jacobian import Coupling, Factor, Jacobian
from .operator_cache import AnisotropicFlux, OperatorCache, ratio, size_and_shape
from .record import VISCOUS, Call, FluxTensor
from .term import field_sizes
from .vector_block import ViscousPart

STEP = 1e-6  # of a value
RESULT_STEP = 1e-5  # of the largest result that an operator could give for its argument
RATES = 0
BENDING = -1  # stands for the column of a shift along the normal
Component = tuple[int, int]  # the number of a call, and of a component of its result
Slopes = dict[int, Array]  # by the number of an output; those that are zero on all ranks are left out


def outputs(rates: Array, calls: list[Call]) -> list[Array]:
    """The rates, and then each call's argument and coefficient. The nodes are each one's last axis."""
    return [rates, *(np.asarray(part).T for call in calls for part in (call.argument, call.coefficient))]


def _argument(number: int) -> int:
    return 1 + 2 * number


def _coefficient(number: int) -> int:
    return 2 + 2 * number


def inward_steps(comm: Comm, fields: Array) -> Array:
    """Small changes towards the middle of each field's range, where a function is most surely defined."""
    low, high = extremes(comm, fields, axis=1)
    wanted = STEP * (abs(fields) + 1e-2 * field_sizes(comm, fields)[:, None])
    steps = np.ldexp(0.5, np.frexp(wanted)[1])  # powers of two are added without rounding
    return np.where(fields > ((low + high) / 2)[:, None], -steps, steps)


class Linearisation:
    """`replay(fields, results)` gives the outputs."""

    def __init__(
        self, cache: OperatorCache, replay: Callable[..., Any], fields: Array, rates: Array, calls: list[Call]
    ) -> None:
        self.cache = cache
        self.comm = cache.comm
        self.replay = replay
        self.fields = fields
        self.calls = calls
        self.base = outputs(rates, calls)
        self.results = [call.result for call in calls]
        self.by_field: list[Slopes] = [{} for _ in fields]
        self.by_result: dict[int, list[Slopes]] = {}  # one for each component
        self._unperturbed: dict[int, Array] = {}
        for row, step in enumerate(inward_steps(self.comm, self.fields)):
            unit = np.eye(len(self.fields))[:, row, None]
            self.by_field[row] = self._slopes(lambda h, unit=unit: (self.fields + unit * h, self.results), step)
        for number, call in enumerate(self.calls):
            if self._follows(_argument(number)) or self._follows(_coefficient(number)):
                self.by_result[number] = [self._by_result(number, unit) for unit in _units(call)]

    def _follows(self, output: int) -> bool:
        return any(output in slopes for slopes in self._all_slopes())

    def _all_slopes(self) -> list[Slopes]:
        return [*self.by_field, *(slopes for parts in self.by_result.values() for slopes in parts)]

    def _by_result(self, number: int, unit: Any) -> Slopes:
        call = self.calls[number]
        spacing = self.cache.ops.domain.spacing
        scale = largest(self.comm, abs(call.result if call.kind == "curvature" else call.argument)) or 1.0
        if call.operator:
            step = RESULT_STEP * scale * (largest(self.comm, np.abs(call.coefficient)) or 1.0) / spacing**2
        elif call.kind == "integral":
            step = STEP * (abs(call.result) + 1e-2 * scale * self.cache.measure)
        else:
            step = STEP * scale / (1.0 if call.kind == "curvature" else spacing)

        def changed(h: float) -> tuple[Array, list[Any]]:
            return self.fields, [*self.results[:number], call.result + h * unit, *self.results[number + 1 :]]

        return self._slopes(changed, step)

    def _slopes(self, changed: Callable[..., tuple[Array, list[Any]]], step: Any) -> Slopes:
        """From two steps one way, or else the other way. Where the two disagree one holds a jump, and is not used."""
        for h in (step, -step):
            once, twice = (self.replay(*changed(k * h)) for k in (1, 2))
            if once is None or twice is None:
                continue
            slopes = {}
            for output, (a, b, c) in enumerate(zip(self.base, once, twice, strict=True)):
                if a.shape == c.shape and a.ndim >= np.ndim(h) and not np.array_equal(a, c):
                    first = (b - a) / h
                    second = (c - b) / h
                    gentler = np.where(abs(first) < abs(second), first, second)
                    slopes[output] = np.where(
                        abs(first - second) < 0.1 * abs(first), 1.5 * first - 0.5 * second, gentler
                    )
            flags = [output in slopes and slopes[output].any() for output in range(len(self.base))]
            *follows, failed = reduce(self.comm, [*flags, not all(np.isfinite(s).all() for s in slopes.values())])
            if not failed:
                return {k: slopes.get(k, np.zeros(self.base[k].shape)) for k in np.flatnonzero(follows).tolist()}
        raise StepFailure("the rates have no derivative: they fail or are not finite on both sides of this state")

    def product(self, change: Array) -> Array:
        moved: dict[int, Array] = {}

        def spread(slopes: Slopes, values: Any) -> None:
            for output, slope in slopes.items():
                moved[output] = moved[output] + slope * values if output in moved else slope * values

        def argument_of(number: int) -> Array | None:
            return moved[_argument(number)].T if _argument(number) in moved else None

        for slopes, values in zip(self.by_field, change, strict=True):
            spread(slopes, values)
        for number, parts in self.by_result.items():
            call = self.calls[number]
            result = call.apply(self.cache, argument_of(number), [argument_of(t.gradient) for t in call.tensors])
            if _coefficient(number) in moved:
                result = result + self._by_coefficient(number, moved[_coefficient(number)].T)
            if number in self._restorations:
                result = self._restorations[number](result)
            for slopes, values in zip(parts, _components(result, len(parts)), strict=True):
                spread(slopes, values)
        return moved.get(RATES, np.zeros(self.base[RATES].shape))

    @cached_property
    def _restorations(self) -> dict[int, Restoration]:
        calls = {number: self.calls[number] for number in self.by_result}
        return {
            number: Restoration(call.integrals, call.unrestored) for number, call in calls.items() if call.integrals
        }

    def _by_coefficient(self, number: int, change: Array) -> Array:
        """The means along edges are not linear in the coefficient, so this is a difference."""
        call = self.calls[number]

        def result(coefficient: Any) -> Array:
            coefficient = coefficient if np.ndim(coefficient) else float(coefficient)
            operator, factor = self.cache.second_order(call.kind, coefficient, False)
            return factor * operator(call.argument)

        if number not in self._unperturbed:
            self._unperturbed[number] = result(call.coefficient)
        size, length = extremes(self.comm, np.abs([np.ravel(call.coefficient), change.ravel()]), axis=1)[1]
        step = 1e-7 * (size or length) / length if length else 1.0
        return (result(call.coefficient + step * change) - self._unperturbed[number]) / step

    def constant_coefficients(self, later: list[Call]) -> list[Array]:
        """Those that do not follow the fields, nor the time but for a factor, as a call a little `later` shows. And the
        shapes of tensors whose size alone does."""
        found = []
        for number, (call, then) in enumerate(zip(self.calls, later, strict=False)):
            if not isinstance(call.coefficient, np.ndarray) or np.shape(then.coefficient) != call.coefficient.shape:
                continue
            if call.kind in VISCOUS:
                continue
            changes = [s[_coefficient(number)].T for s in self._all_slopes() if _coefficient(number) in s]
            if ratio(self.comm, np.asarray(then.coefficient), call.coefficient) is None:
                changes.append(then.coefficient - call.coefficient)
            shape = size_and_shape(call.coefficient)[1]
            if not changes:
                found.append(call.coefficient)
            elif shape is not None and not count(self.comm, [_turns(shape, change) for change in changes]):
                found.append(shape)
        return found

    @cached_property
    def flux_tensors(self) -> dict[int, list[FluxTensor]]:
        """For each divergence, the derivative of its flux or stress by each gradient."""
        found: dict[int, list[FluxTensor]] = {}
        for number in (k for k in self.by_result if self.calls[k].kind == "divergence"):
            zero = np.zeros((3, self.fields.shape[1]))
            for gradient, parts in self.by_result.items():
                if self.calls[gradient].kind == "gradient" and any(_argument(number) in slopes for slopes in parts):
                    tensor = np.array([slopes.get(_argument(number), zero) for slopes in parts]).T
                    values = self.cache.principal_values(tensor)
                    found.setdefault(number, []).append(FluxTensor(gradient, *values))
        for number in (k for k in self.by_result if self.calls[k].kind == "traction"):
            for gradient, parts in self.by_result.items():
                if self.calls[gradient].kind == "covariant" and any(_argument(number) in slopes for slopes in parts):
                    viscosity = self._mean_viscosity([slopes.get(_argument(number)) for slopes in parts])
                    found.setdefault(number, []).append(FluxTensor(gradient, viscosity, viscosity))
        return found

    def _mean_viscosity(self, slopes: list[Array | None]) -> Array:
        """Of a stress with these slopes by the nine components of a derivative, over all directions and waves."""
        normals = self.cache.ops.surface.normals.T
        plane = np.eye(3)[:, :, None] - normals * normals[:, None]
        parts = [
            np.einsum("ban,an,bn->n", slope, plane[k // 3], plane[k % 3])
            for k, slope in enumerate(slopes)
            if slope is not None
        ]
        return np.maximum(np.sum(parts, axis=0) / 4, 0)

    def _chains(
        self, output: int, row: int, of_results: dict[Component, list[Coupling]], part: Any = None
    ) -> list[Coupling]:
        """How a scalar output, or its `part`, follows the fields through the results of second order."""
        chains = []
        for (number, component), inner in of_results.items():
            slope = self.by_result[number][component].get(output)
            if slope is not None and (factor := _factor(self.comm, part(slope) if part else slope)) is not None:
                chains += [coupling.times(factor, row) for coupling in inner]
        return chains

    def _of_results(self, first: dict[Component, list[Coupling]]) -> dict[Component, list[Coupling]]:
        """Viscosity counts as the diffusion of each component."""
        found = dict(first)

        def of_argument(number: int, component: int) -> list[Coupling]:
            output = _argument(number)

            def part(slope: Array) -> Array:
                return slope[component] if slope.ndim > 1 else slope

            direct = [(j, _factor(self.comm, part(s[output]))) for j, s in enumerate(self.by_field) if output in s]
            inner = [Coupling(0, j, (factor,), ()) for j, factor in direct if factor is not None]
            return inner + self._chains(output, 0, found, part)

        for number in sorted(set(self.by_result) - {number for number, _ in first}):
            call = self.calls[number]
            outer: list[tuple[Any, Any, int]] = [(call.factor, call.operator, number)] if call.operator else []
            outer += [(t.strongest, self.cache.plain, t.gradient) for t in self.flux_tensors.get(number, ())]
            for component in range(3 if call.kind in (*VISCOUS, "traction") else 1):
                chains = [
                    self._applied(factor, operator, c)
                    for factor, operator, source in outer
                    if np.ndim(factor) or factor
                    for c in of_argument(source, component)
                ]
                found |= {(number, component): chains} if chains else {}
        return found

    def _applied(self, factor: Factor, operator: Any, inner: Coupling) -> Coupling:
        viscous = None
        if isinstance(operator, Viscosity):
            viscous = None if inner.power else ViscousPart(factor, operator, inner.factors[0])
            factor = factor * operator.strength
            operator = self.cache.plain
        return Coupling(0, inner.column, (factor, *inner.factors), (operator, *inner.operators), viscous)

    def jacobian(self) -> Jacobian:
        of_results = self._of_results({})
        rows = range(len(self.base[RATES]))
        couplings = [c for row in rows for c in self._chains(RATES, row, of_results, lambda s, row=row: s[row])]
        pointwise = None
        if any(RATES in slopes for slopes in self.by_field):
            pointwise = np.stack([s.get(RATES, np.zeros(self.base[RATES].shape)) for s in self.by_field], axis=1)
        used = [self.calls[number] for number in self.by_result]
        is_quasilinear = bool(self.flux_tensors) or any(isinstance(call.operator, AnisotropicFlux) for call in used)
        is_quasilinear |= any(self._follows(_coefficient(number)) for number in self.by_result)
        is_local = not is_quasilinear and all(call.kind == "diffusion" for call in used)
        return Jacobian(couplings, pointwise, self.product, is_local=is_local, is_quasilinear=is_quasilinear)

    def bending(self, direction: Array) -> list[Coupling]:
        """How the rates' part in a direction follows a shift φ along the normal, which changes the curvature by −Δφ."""
        first = {}
        for number, call in enumerate(self.calls):
            if call.kind == "curvature":
                first[number, 0] = [Coupling(0, BENDING, (-1.0, 1.0), (self.cache.plain,))]
            if (number, 0) in first or (number not in self.by_result and self._follows(_argument(number))):
                self.by_result[number] = [self._by_result(number, unit) for unit in _units(call)]
        chains = self._chains(RATES, 0, self._of_results(first), lambda slope: (slope * direction).sum(axis=0))
        return [coupling for coupling in chains if coupling.column == BENDING]

    def velocities(self) -> Array:
        """[rate, field, axis, node]: at which first derivatives carry each field into each rate."""
        found = np.zeros((len(self.base[RATES]), len(self.fields), 3, self.fields.shape[1]))
        for number, parts in self.by_result.items():
            call = self.calls[number]
            if not any(RATES in slopes for slopes in parts):
                continue
            outer = np.stack([slopes.get(RATES, np.zeros(self.base[RATES].shape)) for slopes in parts], axis=1)
            for column, slopes in enumerate(self.by_field):
                if call.kind in ("gradient", "divergence") and _argument(number) in slopes:
                    found[:, column] += outer * slopes[_argument(number)]
                elif call.kind == "covariant" and _argument(number) in slopes:
                    by_component = outer.reshape(len(outer), 3, 3, outer.shape[-1])
                    found[:, column] += np.einsum("rabn,an->rbn", by_component, slopes[_argument(number)])
                elif call.kind == "traction" and _argument(number) in slopes:
                    found[:, column] += np.einsum("ran,ban->rbn", outer, slopes[_argument(number)])
                elif call.kind == "diffusion" and _coefficient(number) in slopes and _argument(number) not in slopes:
                    # Along another field's gradient.
                    drift = slopes[_coefficient(number)]
                    gradient = self.cache.gradient(call.argument).T
                    found[:, column] += outer * (
                        drift * gradient if drift.ndim < 3 else (drift * gradient[:, None]).sum(0)
                    )
        return found


def _units(call: Call) -> Any:
    shape = np.shape(call.result)[1:] if call.kind != "normal" else ()
    return np.eye(math.prod(shape)).reshape(-1, *shape) if shape else [1.0]


def _components(result: Any, number: int) -> Any:
    if number == 1:
        return [result]
    return result.reshape(len(result), number).T if np.ndim(result) else [result] * number


def _turns(shape: Array, change: Array) -> bool:
    """Whether a change of a tensor is more than one of its size."""
    rest = change - size_and_shape(change)[0][:, None, None] * shape
    return bool((abs(rest) > 1e-5 * abs(change).max(initial=0)).any())


def _factor(comm: Comm, values: Array) -> Factor | None:
    """None for zeros, and a number for values that differ only by the error of a difference."""
    low, high = extremes(comm, values)
    if low == high == 0:
        return None
    return float(f"{(low + high) / 2:.7g}") if high - low < 1e-5 * abs(high) else values
