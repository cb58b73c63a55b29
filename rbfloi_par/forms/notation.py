"""What a user writes in `rates`: grad, div, lap, strain, curl, dot and integral, on plain NumPy arrays."""

from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import Nodal, calculus_for, is_plain_field, scalar, scalars, tensors_of, vectors_of
from .lazy_gradient import Gradient, Slope
from .lazy_tensor import Stress, Tensor


def _is_vector(value: Any, count: int) -> bool:
    return not is_plain_field(value, count) and np.shape(value) == (count, 3)


def grad(u: Any) -> Any:
    """The surface gradient of a scalar; or the covariant derivative of a vector, with which grad(v) @ w is ∇_w v."""
    count = calculus_for("grad").count
    if _is_vector(u, count):
        return Tensor([Stress("connection", vectors_of("the argument of grad", u, count))])
    return Gradient([Slope(scalars("grad", u, count))])


def lap(u: Any) -> Any:
    """div(grad(u)): the Laplace–Beltrami operator on a scalar, and the connection Laplacian on a vector."""
    calculus = calculus_for("lap")
    if _is_vector(u, calculus.count):
        return calculus.call("connection", vectors_of("the argument of lap", u, calculus.count)).view(Nodal)
    return calculus.call("diffusion", scalars("lap", u, calculus.count)).view(Nodal)


def strain(v: Any) -> Any:
    """The symmetric part of a vector's derivative."""
    return Tensor([Stress("strain", vectors_of("the argument of strain", v, calculus_for("strain").count))])


def curl(v: Any) -> Any:
    """The vorticity of a vector about the outward normal, a scalar."""
    calculus = calculus_for("curl")
    slopes = calculus.call("covariant", vectors_of("the argument of curl", v, calculus.count))
    axial = slopes[:, [2, 0, 1], [1, 2, 0]] - slopes[:, [1, 2, 0], [2, 0, 1]]
    return dot(axial, calculus.call("normal", np.zeros(calculus.count)))


def div(w: Any) -> Any:
    """The surface divergence of the tangential part of a vector or a tensor. No flux or stress passes the boundary."""
    calculus = calculus_for("div")
    if np.ndim(w) == 3:
        return _of_tensor(w if isinstance(w, Tensor) else Tensor([], tensors_of("div's argument", w, calculus.count)))
    slopes, plain = w.parts() if isinstance(w, Gradient) else ([], vectors_of("the argument of div", w, calculus.count))
    total = np.zeros(calculus.count) if plain is None else calculus.call("divergence", plain)
    for slope in slopes:
        total = total + calculus.call("diffusion", slope.values, slope.coefficient())
    return total.view(Nodal)


def _of_tensor(tensor: Tensor) -> Any:
    calculus = tensor.calculus
    total = np.zeros((calculus.count, 3)) if tensor.plain is None else calculus.call("traction", tensor.plain)
    for stress in tensor.stresses:
        total = total + calculus.call(stress.kind, stress.values, stress.scale)
    return total.view(Nodal)


def dot(a: Any, b: Any) -> Any:
    """The dot product of two vectors, node by node."""
    count = calculus_for("dot").count
    return np.einsum("ia,ia->i", *(vectors_of("each argument of dot", v, count) for v in (a, b))).view(Nodal)


def integral(u: Any) -> float:
    """The integral of a scalar over the whole surface, the same on every rank."""
    calculus = calculus_for("integral")
    return float(calculus.call("integral", scalars("integral", u, calculus.count)))


def normal(x: Any) -> Any:
    """The outward unit normal at the nodes `x`."""
    return _geometry("normal", x)


def curvature(x: Any) -> Any:
    """The sum of the principal curvatures at the nodes `x`: 2/R on a sphere."""
    return _geometry("curvature", x)


def _geometry(name: str, x: Any) -> Any:
    calculus = calculus_for(name)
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
    values = [scalar(value, len(directions)) for value in (along, across)]
    if any(value is None or not np.all(np.isfinite(value) & (value >= 0)) for value in values):
        raise InputError("along and across must each be a number or a local array, finite and not negative")
    along, across = (np.reshape(value, (-1, 1, 1)) for value in values)  # type: ignore[arg-type]
    squares = (directions**2).sum(axis=1)[:, None, None]
    lines = np.where(squares > 0, directions[:, :, None] * directions[:, None, :] / squares.clip(1e-300), np.eye(3) / 2)
    return (across * np.eye(3) + (along - across) * lines).view(Nodal)
