"""The arrays that ride on a surface. Quantities are averaged, labels are chosen among, and fibres have no sign."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.sums import sums_by
from ..parallel.exchange import Layout
from ..parallel.world import Comm, count, largest, smallest, together
from .building import Origin
from .connectivity import Connectivity
from .interpolation import Interpolation

QUANTITY, LABEL, DIRECTION = "quantity", "label", "direction"


def kind_of(comm: Comm, name: str, values: Array) -> str:
    """Many programs store labels as real numbers."""
    if values.shape[1:] == (3,) and values.dtype.kind in "fi" and re.search("fib(re|er)|sheet", name.lower()):
        return DIRECTION
    return LABEL if values.dtype.kind != "f" or not count(comm, np.nan_to_num(values) % 1) else QUANTITY


def checked(layout: Layout, data: Any) -> dict[str, Array]:
    """The user may have added to it."""
    comm = layout.comm
    with together(comm):
        arrays = {name: np.asarray(values) for name, values in data.items()}
        for name, values in arrays.items():
            if not isinstance(name, str) or values.shape[:1] != (layout.count,) or values.dtype.kind not in "fiubUS":
                raise InputError(
                    f"surface.data[{name!r}] must be numbers or text, one row for each of this rank's {layout.count} "
                    f"nodes, not {values.dtype} of shape {values.shape}; surface.scatter distributes a whole array"
                )
    kinds = comm.allgather({name: values.dtype for name, values in arrays.items()})
    if any(set(held) != set(kinds[0]) for held in kinds):
        raise InputError("surface.data must have the same names on every rank")
    return {name: arrays[name].astype(np.result_type(*(held[name] for held in kinds)), copy=False) for name in kinds[0]}


def from_file(mesh: Connectivity, origin: Origin, contents: Any) -> dict[str, Array]:
    """`contents` is this rank's share of a file, or None. What belongs to faces goes to their nodes."""
    comm = mesh.layout.comm
    rows = origin.rows
    held = [getattr(contents, part, {}) for part in ("data", "cell_data")]
    empty = comm.bcast([{name: values[:0] for name, values in part.items()} for part in held])
    data = {name: rows.fetch(held[0].get(name, nothing), mesh.nodes.ids) for name, nothing in empty[0].items()}
    if empty[1]:
        corners = np.empty(0, np.int64) if contents is None else np.asarray(contents.triangles, np.int64).ravel()
        corners -= comm.bcast(int(len(corners) > 0 and corners.min() >= 1 and corners.max() == rows.size))
        targets = rows.fetch(origin.target, corners)
        is_kept = (targets.reshape(-1, 3) >= 0).all(axis=1)
        nodes = rows.fetch(rows.place(mesh.nodes.ids, mesh.layout.rows), targets[is_kept.repeat(3)])
        for name, nothing in empty[1].items():
            values = held[1].get(name, nothing)
            local, at_corners = mesh.layout.deliver(nodes, values[is_kept].repeat(3, axis=0))
            pool = {QUANTITY: _mean, LABEL: _commonest, DIRECTION: _mean_direction}[kind_of(comm, name, values)]
            data[f"cell_{name}" if name in data else name] = pool(local, at_corners, mesh.layout.count)
    return data


def _mean(nodes: Array, values: Array, size: int) -> Array:
    """Of the values that are not missing."""
    sums = sums_by(nodes, np.where(np.isnan(values), 0, values), size)
    numbers = sums_by(nodes, ~np.isnan(values), size)
    return np.where(numbers > 0, sums / numbers.clip(1), np.nan)


def _commonest(nodes: Array, values: Array, size: int) -> Array:
    """The least among equally common ones."""
    labels, which = np.unique(values, axis=0, return_inverse=True)
    pairs, votes = np.unique(nodes * len(labels) + which.ravel(), return_counts=True)
    pairs = pairs[np.lexsort((-votes, pairs // max(len(labels), 1)))]
    nodes, which = np.divmod(pairs, max(len(labels), 1))
    first = np.diff(nodes, prepend=-1) > 0
    chosen = np.zeros((size, *values.shape[1:]), values.dtype)
    chosen[nodes[first]] = labels[which[first]]
    return chosen


def _squared(directions: Array) -> Array:
    directions = np.nan_to_num(directions / lengths(directions).clip(1e-30)[:, None]).astype(float)
    return directions[:, :, None] * directions[:, None, :]


def _principal(squares: Array) -> Array:
    """Zero where there is no direction."""
    values, vectors = np.linalg.eigh(squares)
    direction = vectors[:, :, 2] * (values[:, 2:] > 1e-9)
    return np.asarray(direction * np.where(dots(direction, np.array([0.61, 0.37, 0.7])) < 0, -1, 1)[:, None])


def _mean_direction(nodes: Array, directions: Array, size: int) -> Array:
    return _principal(np.nan_to_num(_mean(nodes, _squared(directions), size)))


def carried(
    name: str,
    values: Array,
    nearest: Callable[[Array], Array],
    between: Callable[[], Interpolation],
    mesh: Connectivity,
) -> Array:
    """Values at other points. A quantity stays within its whole range, and near that of the nodes round each."""
    kind = kind_of(mesh.layout.comm, name, values)
    closest = nearest(values)
    if kind == LABEL:
        return closest
    if kind == DIRECTION:
        return _principal(between()(_squared(values))) * np.sign(lengths(closest))[:, None]
    low = high = values
    for _ in range(2):  # beside a gap the first ring lies all on one side
        low, high = (pick.reduce(mesh.nodes.around(v), axis=1) for pick, v in ((np.fmin, low), (np.fmax, high)))
    known = values[np.isfinite(values)]
    slack = (1.0 * high - low) / 2
    comm = mesh.layout.comm
    low = np.maximum(low - slack, smallest(comm, known))
    high = np.minimum(high + slack, largest(comm, known))
    found = between().with_missing(values.astype(float))
    return np.where(np.isfinite(found), found.clip(nearest(low), nearest(high)), closest)
