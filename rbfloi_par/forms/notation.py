"""What a user writes in `rates`: grad, div, lap, dot and integral, on plain NumPy arrays.

A gradient stays unevaluated while it is scaled, turned by a tensor or added to, so that `div` can see the whole flux
and apply it as one compact operator. Anything else that is done to it turns it into an (n, 3) array.
"""

from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._errors import InputError
from .._types import Array
from ..surface.values import unmasked


class Calculus(Protocol):
    """What carries the operations out."""

    count: int
    points: Array

    def call(self, kind: str, argument: Array, coefficient: Array | float = 1.0) -> Any: ...


present: ContextVar[Calculus | None] = ContextVar("calculus")


def _calculus(name: str) -> Calculus:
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
        if self.ndim == 1 and (other.shape == (3,) or (other.shape[1:] in ((3,), (3, 3)) and len(other) == len(self))):
            return self.reshape(-1, *[1] * max(other.ndim - 1, 1)), other
        if other.shape == self.shape[:1] != (3,) and self.shape[1:] in ((3,), (3, 3)):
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
    return np.matmul(left, right)


@dataclass(frozen=True)
class _Slope:
    """scale · tensor ∇values"""

    values: Array
    scale: Array | float = 1.0
    tensor: Array | None = None

    def coefficient(self) -> Array | float:
        if self.tensor is None:
            return self.scale
        is_one = np.ndim(self.scale) == 0 and self.scale == 1
        return self.tensor if is_one else np.reshape(self.scale, (-1, 1, 1)) * self.tensor


class Gradient(NDArrayOperatorsMixin):
    """A sum of slopes and of a plain vector field."""

    ndim = 2

    def __init__(self, slopes: list[_Slope], plain: Array | None = None) -> None:
        self._parts = slopes, plain
        self.calculus = _calculus("grad")
        self.shape = self.calculus.count, 3
        self._array: Array | None = None

    def parts(self) -> tuple[list[_Slope], Array | None]:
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

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self).view(Nodal)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[key] = value
        self._parts = [], self._unchanged  # also on a rank where nothing changed, so that all make the same calls

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self[:], name)

    def __repr__(self) -> str:
        return f"<gradient at {self.shape[0]} nodes>"  # evaluating it in a debugger would need the other ranks

    def __array_ufunc__(self, function: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:  # type: ignore[override]
        if isinstance(keywords.get("out", [None])[0], Gradient):  # w += …, which makes a new one
            del keywords["out"]
        if method == "__call__" and not keywords and (lazy := self._unevaluated(function, inputs)) is not None:
            return lazy
        return getattr(function, method)(*(v[:] if isinstance(v, Gradient) else v for v in inputs), **keywords)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.where and len(arguments) == 3 and _scalar(arguments[0], len(self)) is not None:
            chosen, first, second = np.asarray(arguments[0], bool).ravel(), *map(_as_gradient, arguments[1:])
            return first.scaled(1.0 * chosen) + second.scaled(1.0 * ~chosen)

        def evaluated(value: Any) -> Any:
            is_sequence = isinstance(value, list | tuple)
            return (
                type(value)(map(evaluated, value))
                if is_sequence
                else value[:]
                if isinstance(value, Gradient)
                else value
            )

        return function(*evaluated(arguments), **keywords)

    def _unevaluated(self, function: Any, inputs: tuple[Any, ...]) -> "Gradient | None":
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
            factor = _scalar(other, len(self))
            if factor is None and np.shape(other)[-2:] == (3, 3) and np.ndim(other) == 3:
                raise InputError("a tensor acts on a vector with @, as in D @ grad(u), not with *")
            return None if factor is None else self.scaled(factor if function is np.multiply else 1 / factor)
        if function is np.matmul and inputs[1] is self:
            if np.shape(other) not in ((3, 3), (len(self), 3, 3)):
                raise InputError(
                    f"D in D @ vector must have shape ({len(self)}, 3, 3), one tensor a node, not {np.shape(other)}"
                )
            tensor = np.asarray(other) if _is_frozen(other) else _real("a tensor", other)
            tensor = tensor if tensor.ndim == 3 else np.broadcast_to(tensor, (len(self), 3, 3))
            slopes, plain = self.parts()
            slopes = [replace(s, tensor=tensor if s.tensor is None else tensor @ s.tensor) for s in slopes]
            return Gradient(slopes, None if plain is None else np.einsum("iab,ib->ia", tensor, plain))
        return None

    def scaled(self, factor: Array | float) -> "Gradient":
        slopes, plain = self.parts()
        plain = None if plain is None else np.reshape(factor, (-1, 1)) * plain
        return Gradient([replace(slope, scale=factor * slope.scale) for slope in slopes], plain)


def _real(name: str, value: Any) -> Array:
    """A copy, since the function may go on to change the original in place."""
    if np.iscomplexobj(value):
        raise InputError(f"{name} must be real, not complex: take the real and the imaginary part one at a time")
    return np.array(unmasked(value), float)


def _is_frozen(value: Any) -> bool:
    """A read-only array that is no view of another needs no copy, and is known again by its identity."""
    return type(value) is np.ndarray and value.base is None and not value.flags.writeable and value.dtype.char == "d"


def is_plain_field(value: Any, count: int) -> bool:
    """The usual case, which needs no conversion."""
    return type(value) in (Nodal, np.ndarray) and value.shape == (count,) and value.dtype.char == "d"


def _scalar(value: Any, count: int, name: str = "a coefficient") -> Array | float | None:
    """A number or one number a node, or None for anything else."""
    if is_plain_field(value, count):
        return np.array(value)
    if isinstance(value, Gradient) or np.shape(value) not in ((), (count,), (count, 1)):
        return None
    values = _real(name, value)
    return values.reshape(count) if values.ndim else float(values)


def _as_gradient(value: Any) -> Gradient:
    if isinstance(value, Gradient):
        return value
    is_zero = np.ndim(value) == 0 and value == 0  # as sum() starts
    return Gradient([], None if is_zero else _vectors("what is added to a gradient", value, _calculus("grad").count))


def _scalars(name: str, value: Any, count: int) -> Array:
    if (values := _scalar(value, count, f"the argument of {name}")) is None:
        kind = "a vector" if np.shape(value) == (count, 3) else f"an array of shape {np.shape(value)}"
        raise InputError(f"{name} needs a scalar, one number a node, but got {kind}; dot(a, b) and div(w) give scalars")
    return values if isinstance(values, np.ndarray) else np.full(count, values)


def _vectors(name: str, value: Any, count: int) -> Array:
    if np.shape(value) not in ((count, 3), (3,)):
        kind = "a scalar" if np.shape(value) in ((), (count,)) else f"an array of shape {np.shape(value)}"
        raise InputError(f"{name} must be a vector, of shape ({count}, 3), but is {kind}; grad(u) gives one")
    return np.broadcast_to(_real(name, value), (count, 3))


def grad(u: Any) -> Any:
    """The surface gradient of a scalar."""
    return Gradient([_Slope(_scalars("grad", u, _calculus("grad").count))])


def lap(u: Any) -> Any:
    """The Laplace–Beltrami operator, div(grad(u))."""
    calculus = _calculus("lap")
    return calculus.call("diffusion", _scalars("lap", u, calculus.count)).view(Nodal)


def div(w: Any) -> Any:
    """The surface divergence of a vector's tangential part. Nothing flows through the boundary."""
    calculus = _calculus("div")
    slopes, plain = w.parts() if isinstance(w, Gradient) else ([], _vectors("the argument of div", w, calculus.count))
    total = np.zeros(calculus.count) if plain is None else calculus.call("divergence", plain)
    for slope in slopes:
        total = total + calculus.call("diffusion", slope.values, slope.coefficient())
    return total.view(Nodal)


def dot(a: Any, b: Any) -> Any:
    """The dot product of two vectors, node by node."""
    count = _calculus("dot").count
    return np.einsum("ia,ia->i", *(_vectors("each argument of dot", v, count) for v in (a, b))).view(Nodal)


def integral(u: Any) -> float:
    """The integral of a scalar over the whole surface, the same on every rank."""
    calculus = _calculus("integral")
    return float(calculus.call("integral", _scalars("integral", u, calculus.count)))


def normal(x: Any) -> Any:
    """The outward unit normal at the nodes `x`."""
    return _geometry("normal", x)


def curvature(x: Any) -> Any:
    """The sum of the principal curvatures at the nodes `x`: 2/R on a sphere."""
    return _geometry("curvature", x)


def _geometry(name: str, x: Any) -> Any:
    calculus = _calculus(name)
    if np.shape(x) != calculus.points.shape or not np.array_equal(x, calculus.points):
        raise InputError(f"{name} takes the nodes x that the function was given")
    return calculus.call(name, np.zeros(calculus.count)).view(Nodal)


def fibres(directions: Any, along: Any, across: Any) -> Any:
    """The (n, 3, 3) tensor with these values along and across (n, 3) directions. A zero direction has none: it gets
    their mean."""
    directions = np.asarray(directions, float)
    if directions.ndim != 2 or directions.shape[1] != 3 or not np.isfinite(directions).all():
        raise InputError(
            f"fibres needs finite directions of shape (n, 3), one for each local node, not {directions.shape}"
        )
    values = [_scalar(value, len(directions)) for value in (along, across)]
    if any(value is None or not np.all(np.isfinite(value) & (value >= 0)) for value in values):
        raise InputError("along and across must each be a number or a local array, finite and not negative")
    along, across = (np.reshape(value, (-1, 1, 1)) for value in values)  # type: ignore[arg-type]
    squares = (directions**2).sum(axis=1)[:, None, None]
    lines = np.where(squares > 0, directions[:, :, None] * directions[:, None, :] / squares.clip(1e-300), np.eye(3) / 2)
    return (across * np.eye(3) + (along - across) * lines).view(Nodal)
