"""Checks on the values and points that a user gives."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import tangential_part
from ..parallel.world import count, together

if TYPE_CHECKING:
    from .domain import Domain
    from .surface import Surface


def local_field(domain: "Domain", name: str, given: Any) -> Array:
    """Finite local values from a number, a local array or a function of the points."""
    with together(domain.comm):
        values = nodal(name, given(domain.points) if callable(given) else given, len(domain.ids))
        if not np.isfinite(values).all():
            raise InputError(f"{name} must be finite, but there is NaN, infinity or a masked value")
    return values.copy()


def local_values(domain: "Domain", given: Any) -> Array:
    """Numbers with one row a local node and any further axes, from an array or a function of the points."""
    values = np.asarray(given(domain.points) if callable(given) else given)
    if values.dtype.kind not in "fiub" or values.shape[:1] != domain.ids.shape:
        raise InputError(
            f"values must be numbers, one for each of this rank's {len(domain.ids)} nodes, not {values.shape}"
        )
    return values


def local_vectors(surface: "Surface", name: str, given: Any) -> Array:
    """The same for (n, 3) values, of which the tangential parts are kept."""
    with together(surface.comm):
        values = nodal_vectors(name, given(surface.points) if callable(given) else given, len(surface.ids))
        if not np.isfinite(values).all():
            raise InputError(f"{name} must be finite, but there is NaN, infinity or a masked value")
    return tangential_part(surface.normals, values)


def local_scalars_or_vectors(surface: "Surface", name: str, given: Any) -> Array:
    """Whichever the values' shape shows."""
    with together(surface.comm):
        values = given(surface.points) if callable(given) else given
        is_vector = np.shape(values) == (len(surface.ids), 3) or np.shape(values) == (3,) != surface.ids.shape
    return (local_vectors if count(surface.comm, is_vector) else local_field)(surface, name, values)


def nodal_vectors(name: str, values: Any, count: int) -> Array:
    """`values` as three real numbers for each of `count` local nodes. Zero will do for a vector."""
    array = unmasked(values)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real numbers, not {type(values).__name__} ({array.dtype})")
    if array.shape not in ((3,), (count, 3)) and (array.ndim or array != 0):
        kind = "a scalar" if array.shape in ((), (count,)) else f"of shape {array.shape}"
        raise InputError(f"{name} must be a vector, of shape ({count}, 3) or (3,), but is {kind}")
    return np.broadcast_to(array.astype(float, copy=False), (count, 3))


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
