"""Checks on the values and points that a user gives."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..parallel.world import together

if TYPE_CHECKING:
    from .surface import Surface


def local_field(surface: "Surface", name: str, given: Any) -> Array:
    """Finite local values from a number, a local array or a function of the points."""
    with together(surface.comm):
        values = nodal(name, given(surface.points) if callable(given) else given, len(surface.ids))
        if not np.isfinite(values).all():
            raise InputError(f"{name} must be finite, but there is NaN, infinity or a masked value")
    return values.copy()


def point_list(name: str, given: Any) -> Array:
    """One point or several, as an (m, 3) array."""
    points = np.asarray(given)
    points = points.reshape(-1, 3) if points.shape in ((3,), (0,)) else points
    if points.dtype.kind not in "fiu" or points.shape[1:] != (3,) or not np.isfinite(points).all():
        raise InputError(
            f"{name} must be finite coordinates of shape (m, 3), not {points.dtype} of shape {points.shape}"
        )
    return np.array(points, float)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def unmasked(values: Any) -> Array:
    """What lies under a NumPy mask is no data, and becomes NaN."""
    return np.where(values.mask, np.nan, values.data) if np.ma.is_masked(values) else np.asarray(values)


def nodal(name: str, values: Any, count: int) -> Array:
    """`values` as one real number for each of `count` local nodes."""
    array = unmasked(values)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real numbers, not {type(values).__name__} ({array.dtype})")
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be a number or have shape ({count},), one value for each of this rank's nodes, not "
            f"{array.shape}; surface.scatter distributes a whole array"
        )
    return np.broadcast_to(array.astype(float, copy=False), count)
