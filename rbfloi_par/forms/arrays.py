"""The arrays that a user's function works on, the checks of their kinds, and what carries out its operations."""

from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._errors import InputError
from .._types import Array
from ..surface.values import unmasked

PER_NODE = (3,), (3, 3), (3, 1), (1, 3)  # shapes; the last two are the factors of an outer product


class Calculus(Protocol):
    """What carries the operations out."""

    count: int
    points: Array

    def call(self, kind: str, argument: Array, coefficient: Array | float = 1.0) -> Any: ...


present: ContextVar[Calculus | None] = ContextVar("calculus")


def calculus_for(name: str) -> Calculus:
    if (calculus := present.get(None)) is None:
        raise InputError(
            f"rl.{name} works only inside the rates of an Equation; elsewhere use ops.laplacian, ops.gradient, "
            "ops.divergence or ops.integrate"
        )
    return calculus


class Nodal(np.ndarray):
    """An array with one row a node. A scalar one multiplies vectors and tensors node by node."""

    def _aligned(self, other: Any) -> tuple[Any, Any]:
        if type(other) is float or type(other) is int:
            return self, other
        if isinstance(other, list | tuple):
            other = np.asarray(other)
        if not isinstance(other, np.ndarray) or other.shape == self.shape or 0 in (self.ndim, other.ndim):
            return self, other
        if self.ndim == 1 and other.shape[1:] in PER_NODE and len(other) == len(self):
            return self.reshape(-1, *[1] * (other.ndim - 1)), other
        if self.ndim == 1 and other.shape in ((3,), (3, 3)):
            return self.reshape(-1, *[1] * other.ndim), other
        if other.shape == self.shape[:1] != (3,) and self.shape[1:] in PER_NODE:
            return self, other.reshape(-1, *[1] * (self.ndim - 1))
        return self, other

    def __mul__(self, other: Any) -> Any:
        return np.multiply(*self._aligned(other))

    def __rmul__(self, other: Any) -> Any:
        return np.multiply(*self._aligned(other))

    def __truediv__(self, other: Any) -> Any:
        return np.divide(*self._aligned(other))

    def __rtruediv__(self, other: Any) -> Any:
        return np.divide(*self._aligned(other)[::-1])

    def __pow__(self, other: Any) -> Any:
        """NumPy takes fifty times as long over a cube as over two products."""
        if type(other) not in (int, float) or other not in (3, 4) or self.dtype != float:
            return super().__pow__(other)
        square = np.square(self)
        return np.multiply(square, self if other == 3 else square)

    def __matmul__(self, other: Any) -> Any:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _product(other, self)

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return result.view(Nodal) if result.ndim else result.view(np.ndarray)[()]

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        result = super().__array_function__(function, kinds, arguments, keywords)
        return result.view(Nodal) if type(result) is np.ndarray and result.ndim else result


def _product(left: Any, right: Any) -> Any:
    if isinstance(right, np.ndarray) and right.shape[1:] == (3,) and np.shape(left) == (*right.shape, 3):
        return np.einsum("iab,ib->ia", left, right).view(Nodal)
    if isinstance(left, np.ndarray) and left.shape[1:] == (3,) and np.shape(right) == (*left.shape, 3):
        return np.einsum("ia,iab->ib", left, right).view(Nodal)
    return np.matmul(left, right)


class Lazy(NDArrayOperatorsMixin):
    """A derivative that becomes an array when anything is done to it that it cannot leave `unevaluated`."""

    shape: tuple[int, ...]

    def unevaluated(self, function: Any, inputs: tuple[Any, ...]) -> Any:
        """The result of a NumPy function, or None."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self).view(Nodal)[key]

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[:], name)

    def __repr__(self) -> str:
        return f"<gradient at {self.shape[0]} nodes>"  # evaluating it in a debugger would need the other ranks

    def __array_ufunc__(self, function: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if isinstance(keywords.get("out", [None])[0], Lazy):  # w += …, which makes a new one
            del keywords["out"]
        if method == "__call__" and not keywords and (lazy := self.unevaluated(function, inputs)) is not None:
            return lazy
        return getattr(function, method)(*_evaluated(inputs), **keywords)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        if function in (np.shape, np.ndim):
            return self.shape if function is np.shape else len(self.shape)
        return function(*_evaluated(arguments), **keywords)


def _evaluated(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_evaluated, value))
    return value[:] if isinstance(value, Lazy) else value


def real_copy(name: str, value: Any) -> Array:
    """A copy, since the function may go on to change the original in place."""
    if np.iscomplexobj(value):
        raise InputError(f"{name} must be real, not complex: take the real and the imaginary part one at a time")
    return np.array(unmasked(value), float)


def is_frozen(value: Any) -> bool:
    """A read-only array that is no view of another needs no copy, and is known again by its identity."""
    return type(value) is np.ndarray and value.base is None and not value.flags.writeable and value.dtype.char == "d"


def is_plain_field(value: Any, count: int) -> bool:
    """The usual case, which needs no conversion."""
    return type(value) in (Nodal, np.ndarray) and value.shape == (count,) and value.dtype.char == "d"


def scalar(value: Any, count: int, name: str = "a coefficient") -> Array | float | None:
    """A number or one number a node, or None for anything else."""
    if is_plain_field(value, count):
        return np.array(value)
    if isinstance(value, Lazy) or np.shape(value) not in ((), (count,), (count, 1)):
        return None
    values = real_copy(name, value)
    return values.reshape(count) if values.ndim else float(values)


def scalars(name: str, value: Any, count: int) -> Array:
    if (values := scalar(value, count, f"the argument of {name}")) is None:
        kind = kind_of(value, count)
        raise InputError(f"{name} needs a scalar, one number a node, but got {kind}; dot(a, b) and div(w) give scalars")
    return values if isinstance(values, np.ndarray) else np.full(count, values)


def vectors_of(name: str, value: Any, count: int) -> Array:
    if np.shape(value) not in ((count, 3), (3,)):
        raise InputError(
            f"{name} must be a vector, of shape ({count}, 3), but is {kind_of(value, count)}; grad(u) gives one"
        )
    return np.broadcast_to(real_copy(name, value), (count, 3))


def tensors_of(name: str, value: Any, count: int) -> Array:
    if np.shape(value) not in ((count, 3, 3), (3, 3)):
        raise InputError(
            f"{name} must be a tensor, of shape ({count}, 3, 3), but is {kind_of(value, count)}; p * np.eye(3) is one"
        )
    return np.broadcast_to(real_copy(name, value), (count, 3, 3))


def kind_of(value: Any, count: int) -> str:
    kinds = {(): "a scalar", (count,): "a scalar", (count, 3): "a vector", (count, 3, 3): "a tensor"}
    return kinds.get(np.shape(value), f"an array of shape {np.shape(value)}")
