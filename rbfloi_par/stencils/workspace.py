"""The batches in which eight stencils are solved, and the way of their nodes into those.

A stencil's nodes stand in slots. The first M slots, one for each polynomial, get the nodes that LOI chooses. Stencils
keep different numbers of polynomials, and some lack nodes, so a slot may be empty. It then takes part in nothing.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import inline, step
from .._types import Array
from ..dense.batches import (
    TILE,
    Batch,
    Lanes,
    Vectors,
    get,
    get_one,
    part,
    put,
    put_one,
    put_vector,
    vector,
    zero_batches,
)
from ..dense.blocked import fill
from ..dense.lanes import LANES, if_greater, root, spread
from ..geometry.frames import dot, frame, frame_at, offset
from .basis import Basis

HEIGHT, PLACE = 3, 4  # a slot's columns after its coordinates. The place in the stencil counts from 1, and 0 is empty
WIDTH = 32  # right-hand sides that are solved together
FIELDS = 10  # that a chart interpolates: the height, and a tensor
DERIVATIVES = 6  # 1, ∂₁, ∂₂, ∂₁₁, ∂₁₂ and ∂₂₂
POINT, NORMAL, TANGENT, TENSOR = 0, 3, 6, 9  # a target's columns


class Workspace(NamedTuple):
    """`terms` is M, in whole tiles. A table of polynomials and splines has the polynomials first."""

    terms: int
    degree: int
    table: Batch  # [slot, polynomial], and then its LU factors
    nodes: Batch  # the further columns of the same rows
    mixing: Batch  # [Chebyshev product, polynomial], negated
    splines: Batch  # [slot, slot]
    reciprocals: Batch  # of the pivots of both factorisations
    pivots: Batch
    ones: Batch
    axes: Batch  # the frame's three rows, and then the middle of the nodes' box and its stretch
    factors: Batch  # [order of derivative, 3 × degree + axis] of the Chebyshev polynomials at one point
    spare: Batch
    targets: Batch
    right: Batch  # functionals of the polynomials and the splines, and then the weights
    fields: Batch  # at the slots, or as coefficients
    derivatives: Batch  # of the polynomials and the splines at one point
    slopes: Batch  # [polynomial, 3 × slot + axis]
    reduced: Batch  # m rᵐ⁻² from one tile of slots to all
    moments: Batch  # this and the next two serve `set_laplacians`
    sums: Batch
    by_axis: Batch


def workspace(basis: Basis, size: int) -> tuple[Workspace, Array]:
    """For stencils of this size. The array is its memory."""
    terms = -(-len(basis.exponents) // TILE) * TILE
    degree = max(int(basis.exponents.max()), 1)
    slots = size + terms + TILE
    shapes = {
        "table": (slots, terms + PLACE + 1),
        "mixing": (terms, terms),
        "splines": (slots, slots),
        "reciprocals": (slots, 1),
        "pivots": (terms, 1),
        "ones": (slots, 1),
        "axes": (5, 3),
        "factors": (3, 3 * degree + 3),
        "spare": (terms, WIDTH),
        "targets": (WIDTH, TENSOR + 9),
        "right": (terms + slots, WIDTH),
        "fields": (terms + slots, FIELDS + 2),
        "derivatives": (terms + slots, DERIVATIVES),
        "slopes": (terms, 3 * (size if basis.has_axis_rule else TILE)),
        "reduced": (TILE, slots),
        "moments": (0 if basis.is_chart else slots, 2 * WIDTH),
        "sums": (TILE, 2 * WIDTH),
        "by_axis": (3 * TILE, WIDTH),
    }
    batches, memory = zero_batches(list(shapes.values()))
    named = dict(zip(shapes, batches, strict=True))
    address, down, across = named["table"]
    return Workspace(terms, degree, nodes=(address + terms * across, down, across), **named), memory


@inline
def difference(a: Vectors, b: Vectors) -> Vectors:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def scaled(factor: Lanes, v: Vectors) -> Vectors:
    return factor * v[0], factor * v[1], factor * v[2]


@inline
def blend(a: Lanes, u: Vectors, b: Lanes, v: Vectors) -> Vectors:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@inline
def to_local(axes: Batch, v: Vectors) -> Vectors:
    return dot(vector(axes, 0, 0), v), dot(vector(axes, 1, 0), v), dot(vector(axes, 2, 0), v)


@inline
def to_global(axes: Batch, v: Vectors) -> Vectors:
    return blend(spread(1.0), blend(v[0], vector(axes, 0, 0), v[1], vector(axes, 1, 0)), v[2], vector(axes, 2, 0))


@inline
def is_filled(work: Workspace, slot: int) -> Lanes:
    return if_greater(get(work.nodes, slot, PLACE), spread(0.0), spread(1.0), spread(0.0))


@step
def place_nodes(work: Workspace, basis: Basis, points: Array, normals: Array, stencils: Array, batch: Array) -> Lanes:
    """In each stencil's frame, about its first node, and in units of its radius. Returns that radius."""
    size = stencils.shape[1]
    nodes = work.nodes
    fill(part(work.table, size, 0), work.terms + TILE, work.terms + PLACE + 1, 0.0)
    for lane in range(LANES):
        stencil = stencils[batch[lane]]
        axes = frame_at(points, normals, stencil) if basis.has_own_frame else frame((0.0, 0.0, 1.0), (1.0, 0.0, 0.0))
        for a in range(3):
            for d in range(3):
                put_one(work.axes, a, d, lane, axes[a][d])
        for j in range(size):
            chord = offset(points, stencil[0], stencil[j])
            put_one(nodes, j, 0, lane, chord[0])
            put_one(nodes, j, 1, lane, chord[1])
            put_one(nodes, j, 2, lane, chord[2])
            put_one(nodes, j, PLACE, lane, j + 1.0 if j == 0 or stencil[j] != stencil[0] else 0.0)
    square = spread(0.0)
    for j in range(size):
        own = dot(vector(nodes, j, 0), vector(nodes, j, 0))
        square = if_greater(own, square, own, square)
    radius = if_greater(square, spread(0.0), root(square), spread(1.0))
    for j in range(size):
        x, y, z = scaled(1.0 / radius, to_local(work.axes, vector(nodes, j, 0)))
        put_vector(nodes, j, 0, (x, y, spread(0.0) if basis.is_chart else z))
        put(nodes, j, HEIGHT, z)
    for d in range(3):
        low = high = spread(0.0)
        for j in range(size):
            x = get(nodes, j, d)
            low, high = if_greater(low, x, x, low), if_greater(x, high, x, high)
        stretch = if_greater(high - low, spread(1e-6), 2.0 / (high - low), spread(1.0))  # a flat box has no thickness
        put(work.axes, 3, d, 0.5 * (low + high))
        put(work.axes, 4, d, spread(1.0) if basis.has_own_frame else stretch)
    return radius


@step
def gather(work: Workspace, target: Batch, values: Array, stencils: Array, batch: Array, slots: int) -> None:
    """Copy the row of `values` of each slot's node. An empty slot gets zeros."""
    for lane in range(LANES):
        stencil = stencils[batch[lane]]
        for slot in range(slots):
            place = np.int64(get_one(work.nodes, slot, PLACE, lane))
            for k in range(values.shape[1]):
                put_one(target, slot, k, lane, values[stencil[place - 1], k] if place else 0.0)
