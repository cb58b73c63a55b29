"""The gradient of a scalar.

It stays unevaluated while it is scaled, turned by a tensor or added to, so that `div` can see the whole flux and apply
it as one compact operator. Anything else that is done to it turns it into an (n, 3) array.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from .arrays import Lazy, calculus_for, is_frozen, real_copy, scalar, vectors_of


@dataclass(frozen=True)
class Slope:
    """scale · tensor ∇values"""

    values: Array
    scale: Array | float = 1.0
    tensor: Array | None = None

    def coefficient(self) -> Array | float:
        if self.tensor is None:
            return self.scale
        is_one = np.ndim(self.scale) == 0 and self.scale == 1
        return self.tensor if is_one else np.reshape(self.scale, (-1, 1, 1)) * self.tensor


class Gradient(Lazy):
    """A sum of slopes and of a plain vector field."""

    ndim = 2

    def __init__(self, slopes: list[Slope], plain: Array | None = None) -> None:
        self._parts = slopes, plain
        self.calculus = calculus_for("grad")
        self.shape = self.calculus.count, 3
        self._array: Array | None = None

    def parts(self) -> tuple[list[Slope], Array | None]:
        """The slopes and the plain field. A gradient whose entries have been changed is all plain."""
        if self._array is not None and not np.array_equal(self._array, self._unchanged, equal_nan=True):
            return [], self._array.copy()
        return self._parts

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self._array is None:
            slopes, plain = self._parts
            total = np.zeros(self.shape) if plain is None else plain
            for slope in slopes:
                vectors = self.calculus.call("gradient", slope.values)
                vectors = vectors if slope.tensor is None else np.einsum("iab,ib->ia", slope.tensor, vectors)
                total = total + np.reshape(slope.scale, (-1, 1)) * vectors
            self._unchanged = total
            self._array = total.copy()
        return self._array.copy() if copy else self._array

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[key] = value
        self._parts = [], self._unchanged  # also on a rank where nothing changed, so that all make the same calls

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.where and len(arguments) == 3 and scalar(arguments[0], len(self)) is not None:
            chosen, first, second = np.asarray(arguments[0], bool).ravel(), *map(_as_gradient, arguments[1:])
            return first.scaled(1.0 * chosen) + second.scaled(1.0 * ~chosen)
        return super().__array_function__(function, kinds, arguments, keywords)

    def unevaluated(self, function: Any, inputs: tuple[Any, ...]) -> "Gradient | None":
        other = inputs[0] if inputs[-1] is self else inputs[-1]
        if function in (np.negative, np.positive):
            return self.scaled(float(function(1.0)))
        if function in (np.add, np.subtract):
            first = _as_gradient(inputs[0]).parts()
            second = _as_gradient(inputs[1]).scaled(float(function(0.0, 1.0))).parts()
            added = [part for part in (first[1], second[1]) if part is not None]
            return Gradient(first[0] + second[0], sum(added[1:], added[0]) if added else None)
        if isinstance(other, Gradient):
            return None
        if function is np.multiply or (function is np.divide and inputs[0] is self):
            factor = scalar(other, len(self))
            if factor is None and np.shape(other)[-2:] == (3, 3) and np.ndim(other) == 3:
                raise InputError("a tensor acts on a vector with @, as in D @ grad(u), not with *")
            return None if factor is None else self.scaled(factor if function is np.multiply else 1 / factor)
        if function is np.matmul and inputs[1] is self:
            if np.shape(other) not in ((3, 3), (len(self), 3, 3)):
                raise InputError(
                    f"D in D @ vector must have shape ({len(self)}, 3, 3), one tensor a node, not {np.shape(other)}"
                )
            tensor = np.asarray(other) if is_frozen(other) else real_copy("a tensor", other)
            tensor = tensor if tensor.ndim == 3 else np.broadcast_to(tensor, (len(self), 3, 3))
            slopes, plain = self.parts()
            slopes = [replace(s, tensor=tensor if s.tensor is None else tensor @ s.tensor) for s in slopes]
            return Gradient(slopes, None if plain is None else np.einsum("iab,ib->ia", tensor, plain))
        return None

    def scaled(self, factor: Array | float) -> "Gradient":
        slopes, plain = self.parts()
        plain = None if plain is None else np.reshape(factor, (-1, 1)) * plain
        return Gradient([replace(slope, scale=factor * slope.scale) for slope in slopes], plain)


def _as_gradient(value: Any) -> Gradient:
    if isinstance(value, Gradient):
        return value
    is_zero = np.ndim(value) == 0 and value == 0  # as sum() starts
    return Gradient(
        [], None if is_zero else vectors_of("what is added to a gradient", value, calculus_for("grad").count)
    )
