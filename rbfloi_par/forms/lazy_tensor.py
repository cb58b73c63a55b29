"""The derivative of a vector, and its strain.

Like a scalar's gradient they stay unevaluated while they are scaled, transposed or added to, so that `div` can apply a
stress as one compact operator.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .arrays import Lazy, calculus_for, scalar, tensors_of


@dataclass(frozen=True)
class Stress:
    """scale · ∇values if its `kind` is "connection", and the symmetric part of that if it is "strain"."""

    kind: str
    values: Array
    scale: Array | float = 1.0


class Tensor(Lazy):
    """A sum of stresses and of a plain tensor field."""

    ndim = 3

    def __init__(self, stresses: list[Stress], plain: Array | None = None) -> None:
        self.stresses = stresses
        self.plain = plain
        self.calculus = calculus_for("grad")
        self.shape = self.calculus.count, 3, 3
        self._array: Array | None = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self._array is None:
            total = np.zeros(self.shape) if self.plain is None else self.plain.copy()
            for stress in self.stresses:
                part = self.calculus.call("covariant", stress.values)
                part = (part + part.swapaxes(1, 2)) / 2 if stress.kind == "strain" else part
                total += np.reshape(stress.scale, (-1, 1, 1)) * part
            total.flags.writeable = False  # `div` would not see a change
            self._array = total
        return self._array.copy() if copy else self._array

    def scaled(self, factor: Array | float) -> "Tensor":
        plain = None if self.plain is None else np.reshape(factor, (-1, 1, 1)) * self.plain
        return Tensor([replace(stress, scale=factor * stress.scale) for stress in self.stresses], plain)

    @property
    def T(self) -> "Tensor":
        """Each node's transpose, which is twice the strain less the derivative itself."""
        stresses = [replace(s, scale=-s.scale) for s in self.stresses if s.kind == "connection"]
        stresses += [Stress("strain", s.values, s.scale * (1 if s.kind == "strain" else 2)) for s in self.stresses]
        return Tensor(stresses, None if self.plain is None else self.plain.swapaxes(1, 2))

    mT = T

    def transpose(self, *axes: Any) -> Any:
        return self.T if np.ravel(axes).tolist() in ([], [0, 2, 1]) else self[:].transpose(*axes)

    def swapaxes(self, first: int, second: int) -> Any:
        return self.T if {first % 3, second % 3} == {1, 2} else self[:].swapaxes(first, second)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        if function in (np.transpose, np.swapaxes) and arguments[0] is self:
            return getattr(self, function.__name__)(*arguments[1:], *keywords.values())
        return super().__array_function__(function, kinds, arguments, keywords)

    def unevaluated(self, function: Any, inputs: tuple[Any, ...]) -> Any:
        other = inputs[0] if inputs[-1] is self else inputs[-1]
        if function in (np.negative, np.positive):
            return self.scaled(float(function(1.0)))
        if function in (np.add, np.subtract):
            first = _as_tensor(inputs[0])
            second = _as_tensor(inputs[1]).scaled(float(function(0.0, 1.0)))
            added = [part.plain for part in (first, second) if part.plain is not None]
            return Tensor(_merged(first.stresses + second.stresses), sum(added[1:], added[0]) if added else None)
        if function is np.multiply or (function is np.divide and inputs[0] is self):
            if np.shape(other) == self.shape[:2]:
                raise InputError("a tensor acts on a vector with @, as in grad(v) @ w, not with *")
            factor = scalar(other, len(self))
            return None if factor is None else self.scaled(factor if function is np.multiply else 1 / factor)
        if function is np.matmul:
            if np.shape(other) == self.shape[:1] != (3,):
                raise InputError("in grad(v) @ w, w must be a vector, but is a scalar; a scalar multiplies with *")
            left, right = (part[:] if isinstance(part, Lazy) else part for part in inputs)
            return left @ right
        return None


def _as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    is_zero = np.ndim(value) == 0 and value == 0  # as sum() starts
    return Tensor([], None if is_zero else tensors_of("what is added to a tensor", value, calculus_for("grad").count))


def _merged(stresses: list[Stress]) -> list[Stress]:
    """Of g + g.T one stress is left. Only identity tells that two are of one vector on every rank."""
    found: dict[tuple[str, int], Stress] = {}
    for stress in stresses:
        key = stress.kind, id(stress.values)
        found[key] = replace(stress, scale=found[key].scale + stress.scale) if key in found else stress
    return [stress for stress in found.values() if np.ndim(stress.scale) or stress.scale]
