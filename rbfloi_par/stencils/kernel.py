"""The one kernel for rows of weights. It takes eight stencils at once through one factorisation each."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.batches import Batch, Lanes, Vectors, get, get_one, part, put, put_one, put_vector, vector
from ..dense.blocked import copy, fill
from ..dense.lanes import LANES, if_greater, root, spread
from ..geometry.frames import any_tangent, dot, row
from .basis import Basis
from .charts import (
    chart_normal,
    differentiate,
    diffusion,
    geometry,
    laplacian,
    move_to_foot,
    set_functional,
    slope_along,
)
from .direct import interpolate_normals, set_direct_laplacian
from .iterated import set_laplacians, set_slope
from .loi import drop_axis_aligned, factor_again, least_interpolation
from .splines import System, factor_splines, solve_coefficients, solve_weights
from .workspace import (
    FIELDS,
    HEIGHT,
    NORMAL,
    PLACE,
    POINT,
    TANGENT,
    TENSOR,
    WIDTH,
    Workspace,
    difference,
    gather,
    place_nodes,
    scaled,
    to_local,
    workspace,
)

NO_TENSORS = np.empty((0, 3, 3))


class Functional(IntEnum):
    """What rows give at their target. All but the Laplacians and the gradient need a chart."""

    VALUE = 0
    LAPLACIAN = 1  # or ∇·(D∇u), if there are tensors
    GRADIENT = 2  # its three Cartesian components
    CHART_DERIVATIVES = 3  # ∂₁, ∂₂, ∂₁₁, ∂₁₂ and ∂₂₂
    NORMAL = 4  # no row, but the three components of the normal
    VALUE_AT_FOOT = 5  # at the nearest point of the surface, and not at that above the same place of the chart
    DIRECT_LAPLACIAN = 6  # in space, from second derivatives


VALUE, LAPLACIAN, GRADIENT, CHART_DERIVATIVES, CHART_NORMAL, VALUE_AT_FOOT, DIRECT_LAPLACIAN = map(int, Functional)
LAYERS = (1, 1, 3, 5, 1, 1, 1)


class Targets(NamedTuple):
    """Stencil s serves those from `starts[s]` to the next. Each is a point, with the normal and tensor of a node."""

    starts: Array
    nodes: Array
    points: Array

    @classmethod
    def at_nodes(cls, points: Array, starts: Array, nodes: Array) -> "Targets":
        return cls(starts, nodes, points[nodes])


class Solved(NamedTuple):
    """The `weights` [layer, target, node], and for each stencil the number of `polynomials` that it has kept.

    A chart's `ripple` is the size of its height's spline coefficients. The error of its geometry is in proportion to
    that, whether it comes from noise or from bends that the nodes do not resolve.
    """

    weights: Array
    polynomials: Array
    ripple: Array


def _packed(array: Array, dtype: type = float) -> Array:
    """Of one type and layout, so that the kernel is compiled only once."""
    return np.require(array, dtype, ["C", "W"])


def stencil_rows(
    points: Array,
    normals: Array,
    stencils: Array,
    targets: Targets,
    basis: Basis,
    functional: Functional,
    tensors: Array = NO_TENSORS,
    columns: Array | None = None,
) -> Solved:
    """Solve the stencils for their targets.

    `stencils[s]` lists nodes, centre first, and may be padded with the centre. The weight of its node j goes to
    `columns[s, j]`, by default j. `tensors` has one for each node. A chart lies in the centre's tangent plane.
    """
    weights = np.zeros((LAYERS[functional], len(targets.nodes), 3 if functional == CHART_NORMAL else stencils.shape[1]))
    found = Solved(weights, np.zeros(len(stencils), np.int64), np.zeros(len(stencils)))
    if len(stencils):
        work, memory = workspace(basis, stencils.shape[1])
        columns = np.tile(np.arange(stencils.shape[1]), (len(stencils), 1)) if columns is None else columns
        order = np.argsort(np.diff(targets.starts), kind="stable")  # a batch takes as long as its busiest stencil
        batches = np.pad(order, (0, -len(order) % LANES), "edge").reshape(-1, LANES)
        surface = _packed(points), _packed(normals), _packed(tensors.reshape(-1, 9))
        nodes = _packed(stencils, np.int32), _packed(columns, np.int32)
        targets = Targets(_packed(targets.starts, np.int32), _packed(targets.nodes, np.int32), _packed(targets.points))
        _solve_stencils(work, basis, int(functional), *surface, *nodes, targets, batches, *found)
        del memory  # only now, since the workspace holds bare addresses
    return found


@step
def _tolerance(work: Workspace, basis: Basis, points: Array, stencils: Array, batch: Array, radius: Lanes) -> Lanes:
    """τ, or a residual that the rounding of the coordinates cannot reach."""
    for lane in range(LANES):
        centre = row(points, stencils[batch[lane], 0])
        put_one(work.spare, 0, 0, lane, dot(centre, centre))
    round_off = 1e-12 * basis.has_own_frame * (1.0 + root(get(work.spare, 0, 0)) / radius)
    return if_greater(round_off, spread(basis.tolerance), round_off, spread(basis.tolerance))


@step
def _place_targets(
    work: Workspace,
    points: Array,
    normals: Array,
    tensors: Array,
    stencils: Array,
    targets: Targets,
    batch: Array,
    span: tuple[int, int],
    radius: Lanes,
) -> None:
    """Those of each stencil whose numbers lie in the span. A stencil with fewer is left with its centre."""
    fill(work.targets, span[1] - span[0], TENSOR + 9, 0.0)
    for lane in range(LANES):
        s = batch[lane]
        first = targets.starts[s] + span[0]
        for k in range(min(span[1] - span[0], targets.starts[s + 1] - first)):
            node = targets.nodes[first + k]
            tangent = any_tangent(row(normals, node))
            for d in range(3):
                put_one(work.targets, k, POINT + d, lane, targets.points[first + k, d] - points[stencils[s, 0], d])
                put_one(work.targets, k, NORMAL + d, lane, normals[node, d])
                put_one(work.targets, k, TANGENT + d, lane, tangent[d])
            for d in range(9 if len(tensors) else 0):
                put_one(work.targets, k, TENSOR + d, lane, tensors[node, d])
    for k in range(span[1] - span[0]):
        put_vector(work.targets, k, POINT, scaled(1.0 / radius, to_local(work.axes, vector(work.targets, k, POINT))))


@inline
def _projected_axis(work: Workspace, target: int, axis: int) -> Vectors:
    """A Cartesian unit vector, less its part along the target's normal."""
    normal = vector(work.targets, target, NORMAL)
    return difference((spread(axis == 0), spread(axis == 1), spread(axis == 2)), scaled(normal[axis], normal))


@step
def _set_in_chart(work: Workspace, basis: Basis, system: System, functional: int, k: int, has_tensors: bool) -> None:
    differentiate(work, basis, system, get(work.targets, k, POINT), get(work.targets, k, POINT + 1))
    rows = work.terms + system.slots
    if functional == VALUE_AT_FOOT:
        move_to_foot(work, basis, system, vector(work.targets, k, POINT))
    if functional in (VALUE, VALUE_AT_FOOT):
        copy(part(work.right, 0, k), work.derivatives, rows, 1)
    elif functional == CHART_DERIVATIVES:
        copy(part(work.right, 0, 5 * k), part(work.derivatives, 0, 1), rows, 5)
    elif functional == LAPLACIAN:
        shape = geometry(work, system)
        set_functional(work, system, k, diffusion(work, system, shape, k) if has_tensors else laplacian(shape))
    else:
        shape = geometry(work, system)
        for axis in range(3):
            set_functional(work, system, 3 * k + axis, slope_along(shape, _projected_axis(work, k, axis)))


@step
def _set_functionals(
    work: Workspace, basis: Basis, system: System, functional: int, count: int, has_tensors: bool
) -> None:
    """Those of so many targets, each in as many columns of `right` as it has layers."""
    if basis.is_chart:
        for k in range(count):
            _set_in_chart(work, basis, system, functional, k, has_tensors)
    elif functional == DIRECT_LAPLACIAN:
        for k in range(count):
            set_direct_laplacian(work, basis, system, k)
    elif functional == LAPLACIAN:
        set_laplacians(work, basis, system, count, has_tensors)
    else:
        for k in range(count):
            for axis in range(3):
                point = vector(work.targets, k, POINT)
                set_slope(work, basis, system, 3 * k + axis, point, _projected_axis(work, k, axis))


@step
def _store(
    work: Workspace,
    system: System,
    solved: Batch,
    functional: int,
    columns: Array,
    starts: Array,
    batch: Array,
    span: tuple[int, int],
    radius: Lanes,
    weights: Array,
) -> None:
    """Scale the weights to true lengths, and hand them out to their rows."""
    layers = len(weights)
    for layer in range(layers):
        is_second = functional in (LAPLACIAN, DIRECT_LAPLACIAN) or (functional == CHART_DERIVATIVES and layer >= 2)
        length = spread(1.0) if functional in (VALUE, VALUE_AT_FOOT) else radius * radius if is_second else radius
        put(work.spare, 0, layer, 1.0 / length)
    for lane in range(LANES):
        s = batch[lane]
        first = starts[s] + span[0]
        count = min(span[1] - span[0], starts[s + 1] - first)
        for layer in range(layers):
            scale = get_one(work.spare, 0, layer, lane)
            for slot in range(system.slots):
                place = int(get_one(work.nodes, slot, PLACE, lane))
                if place > 0:
                    column = columns[s, place - 1]
                    for k in range(count):
                        weights[layer, first + k, column] = scale * get_one(solved, slot, layers * k + layer, lane)


@step
def _store_normals(
    work: Workspace,
    basis: Basis,
    system: System,
    starts: Array,
    batch: Array,
    span: tuple[int, int],
    found: Array,
) -> None:
    for k in range(span[1] - span[0]):
        differentiate(work, basis, system, get(work.targets, k, POINT), get(work.targets, k, POINT + 1))
        put_vector(work.spare, 0, 0, chart_normal(work, system))
        for lane in range(LANES):
            target = starts[batch[lane]] + span[0] + k
            for d in range(3 if target < starts[batch[lane] + 1] else 0):
                found[target, d] = get_one(work.spare, 0, d, lane)


@kernel
def _solve_stencils(
    work: Workspace,
    basis: Basis,
    functional: int,
    points: Array,
    normals: Array,
    tensors: Array,
    stencils: Array,
    columns: Array,
    targets: Targets,
    batches: Array,
    weights: Array,
    kept: Array,
    ripples: Array,
) -> None:
    size = stencils.shape[1]
    has_tensors = len(tensors) > 0
    is_iterated = functional == LAPLACIAN and not basis.is_chart
    together = WIDTH // (2 if is_iterated else len(weights))
    fill(work.ones, size + work.terms + 4, 1, 1.0)
    for batch in batches:
        radius = place_nodes(work, basis, points, normals, stencils, batch)
        tolerance = _tolerance(work, basis, points, stencils, batch, radius)
        slots, polynomials = least_interpolation(work, basis, size, tolerance)
        if basis.has_axis_rule:
            place_nodes(work, basis, points, normals, stencils, batch)
            drop_axis_aligned(work, basis, size)
            slots, polynomials = factor_again(work, basis, size)
        system = factor_splines(work, basis, slots)
        ripple = spread(0.0)
        if is_iterated:
            gather(work, work.fields, tensors if has_tensors else normals, stencils, batch, slots)
        elif functional == DIRECT_LAPLACIAN:
            interpolate_normals(work, system, normals, stencils, batch)
        elif basis.is_chart and functional in (LAPLACIAN, GRADIENT, CHART_NORMAL, VALUE_AT_FOOT):
            copy(part(work.fields, work.terms, 0), part(work.nodes, 0, HEIGHT), slots, 1)
            if has_tensors:
                gather(work, part(work.fields, work.terms, 1), tensors, stencils, batch, slots)
            ripple = solve_coefficients(work, system, FIELDS if has_tensors else 1)
        most = 0
        put(work.spare, 0, 0, polynomials)
        put(work.spare, 0, 1, ripple)
        for lane in range(LANES):
            ripples[batch[lane]] = get_one(work.spare, 0, 1, lane)
            kept[batch[lane]] = get_one(work.spare, 0, 0, lane)
            most = max(most, targets.starts[batch[lane] + 1] - targets.starts[batch[lane]])
        for first in range(0, most, together):
            span = first, min(first + together, most)
            _place_targets(work, points, normals, tensors, stencils, targets, batch, span, radius)
            if functional == CHART_NORMAL:
                _store_normals(work, basis, system, targets.starts, batch, span, weights[0])
                continue
            _set_functionals(work, basis, system, functional, span[1] - first, has_tensors)
            solved = solve_weights(work, basis, system, (span[1] - first) * len(weights))
            _store(work, system, solved, functional, columns, targets.starts, batch, span, radius, weights)
