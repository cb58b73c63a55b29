"""The changes to a stencil's rows that leave their action on polynomials as it is.

With a taper T and an orthonormal basis Q of T·(those polynomials), they are the range of P = T (I − QᵀQ) T.
"""

import itertools
from typing import Any

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from ..dense.lanes import LANES, add_product, load, product, spread, store, total
from ..dense.padded import padded, scale_row, zero_rows
from ..geometry.frames import Vector, any_tangent, cross, dot, row

CORE = 0.6  # stencil radii, beyond which changes fall off as the cube of the distance
NEW = 2e-3  # the share of a polynomial beyond the stencil's own degree that must be new, for it to be kept
ROUND_OFF = 1e-11
BYTE = 127  # a stored factor holds whole numbers: this times its entries
Preserved = tuple[Array, int, int]  # exponents; how many of them must be kept; the most that are kept


def preserved(degree: int, beyond: int, size: int, heights: int = 0) -> Preserved:
    """Polynomials up to `degree`, with up to `heights` factors of the normal coordinate; then tangent ones `beyond`."""
    powers = list(itertools.product(range(degree + beyond + 1), repeat=3))
    own = sorted((e for e in powers if sum(e) <= degree and e[2] <= heights), key=lambda e: (e[2], sum(e)))
    more = sorted((e for e in powers if degree < sum(e) <= degree + beyond and e[2] == 0), key=sum)
    return (
        np.array(own + more),
        len(own),
        min(len(own + more), max(int((0.8 if beyond > 3 else 0.7) * size), len(own)), size),
    )


def preserved_in_chart(degree: int, highest: int, size: int) -> Preserved:
    """The same with all tangent polynomials up to the `highest` degree, which no turn of the axes changes.

    A chart's rows are also exact for its own heights, noise and all.
    """
    exponents, own, _ = preserved(degree, highest - degree, size)
    return np.insert(exponents, own, (0, 0, 1), axis=0), own + 1, min(len(exponents) + 1, size)


@inline
def _inner(a: Array, i: int, b: Array, k: int) -> float:
    products = spread(0.0)
    for j in range(0, a.shape[1], LANES):
        products = add_product(products, load(a, i, j), load(b, k, j))
    return total(products)


@inline
def _from(points: Array, j: int, target: Vector) -> Vector:
    return target[0] - points[j, 0], target[1] - points[j, 1], target[2] - points[j, 2]


@step
def _remove(basis: Array, count: int, work: Array, i: int, overlaps: Array) -> None:
    """Take the first `count` rows of `basis` out of row i of `work`."""
    width = work.shape[1]
    last = count - 1
    for k in range(0, count, 4):  # four sums at once do not wait for one another
        second, third, fourth = min(k + 1, last), min(k + 2, last), min(k + 3, last)
        a = b = c = d = spread(0.0)
        for j in range(0, width, LANES):
            values = load(work, i, j)
            a, b = add_product(a, load(basis, k, j), values), add_product(b, load(basis, second, j), values)
            c, d = add_product(c, load(basis, third, j), values), add_product(d, load(basis, fourth, j), values)
        overlaps[k], overlaps[second], overlaps[third], overlaps[fourth] = -total(a), -total(b), -total(c), -total(d)
    for j in range(0, width, 3 * LANES):
        second, third = min(j + LANES, width - LANES), min(j + 2 * LANES, width - LANES)
        a, b, c = load(work, i, j), load(work, i, second), load(work, i, third)
        for k in range(count):
            factor = spread(overlaps[k])
            a, b = add_product(a, factor, load(basis, k, j)), add_product(b, factor, load(basis, k, second))
            c = add_product(c, factor, load(basis, k, third))
        store(work, i, j, a)
        store(work, i, second, b)
        store(work, i, third, c)


@step
def _fill_basis(points: Array, centre: Array, stencil: Array, kept: Preserved, basis: Array, taper: Array) -> int:
    """Gram and Schmidt's method. `centre` holds a point and its normal. Returns the number of rows of Q."""
    exponents, own, most = kept
    n = len(stencil)
    normal = row(centre, 1)
    origin = row(centre, 0)
    first = any_tangent(normal)
    second = cross(normal, first)
    highest = 0
    radius = 0.0
    for t in range(len(exponents)):
        highest = max(highest, exponents[t, 0])
    powers = np.ones((3, highest + 1, basis.shape[1]))
    overlaps = np.empty(most)
    for j in range(n):
        chord = _from(points, stencil[j], origin)
        powers[0, 1, j], powers[1, 1, j], powers[2, 1, j] = dot(chord, first), dot(chord, second), dot(chord, normal)
        taper[j] = dot(chord, chord)
        radius = max(radius, np.sqrt(taper[j]))
    for j in range(basis.shape[1]):
        falloff = 1 + taper[j] / (CORE * radius) ** 2
        taper[j] = 1 / (falloff * np.sqrt(falloff)) if j < n else 0.0
    for d in range(3):
        for j in range(n):
            powers[d, 1, j] /= radius
        for q in range(2, highest + 1):
            for j in range(n):
                powers[d, q, j] = powers[d, q - 1, j] * powers[d, 1, j]
    x = powers[0]
    y = powers[1]
    z = powers[2]
    count = 0
    for q in range(highest + 1):
        for j in range(basis.shape[1]):
            x[q, j] *= taper[j]
    for t in range(len(exponents)):
        if count == most:
            break
        a, b, c = exponents[t, 0], exponents[t, 1], exponents[t, 2]
        for j in range(0, basis.shape[1], LANES):
            store(basis, count, j, product(product(load(x, a, j), load(y, b, j)), load(z, c, j)))
        before = _inner(basis, count, basis, count)
        _remove(basis, count, basis, count, overlaps)
        left = _inner(basis, count, basis, count)
        if left > (ROUND_OFF**2 if t < own else NEW**2 * before):
            if left < 1e-2 * before:  # cancellation has cost digits
                _remove(basis, count, basis, count, overlaps)
            scale_row(basis, count, 1 / np.sqrt(_inner(basis, count, basis, count)), basis.shape[1])
            count += 1
    return count


@step
def _complete(basis: Array, rank: int, n: int) -> None:
    """Add orthonormal rows until there are n, each from the unit vector that the rows so far cover the least."""
    uncovered = np.ones(n)
    for k in range(n):
        if k >= rank:
            pivot = np.argmax(uncovered)
            for j in range(0, basis.shape[1], LANES):
                sums = spread(0.0)
                for i in range(k):
                    sums = add_product(sums, spread(-basis[i, pivot]), load(basis, i, j))
                store(basis, k, j, sums)
            basis[k, pivot] += 1.0
            scale_row(basis, k, 1 / np.sqrt(uncovered[pivot]), basis.shape[1])
        for j in range(n):
            uncovered[j] -= basis[k, j] ** 2


@kernel
def stored_factors(
    points: Array, centres: Array, pointers: Array, columns: Array, kept: Preserved, width: int
) -> tuple:
    """For each stencil the taper and then the rows of an F with P = T FᵀF T. Also the diagonal of P.

    F has a row for each free change, which are far fewer than the rows of Q. A byte an entry is enough to iterate with.
    """
    factors = np.zeros((len(centres), width + 1, width), np.int8)
    diagonal = np.zeros(len(columns))
    basis = zero_rows(max(width, kept[2]), width)
    taper = np.zeros(padded(width))
    most = 0
    for s in range(len(centres)):
        first = pointers[s]
        n = pointers[s + 1] - pointers[s]
        rank = _fill_basis(points, centres[s], columns[first : first + n], kept, basis, taper)
        _complete(basis, rank, n)
        most = max(most, 1 + n - rank)
        for j in range(n):
            factors[s, 0, j] = np.int8(np.rint(BYTE * taper[j]))
        for k in range(rank, n):
            for j in range(n):
                factors[s, 1 + k - rank, j] = np.int8(np.rint(BYTE * basis[k, j]))
                diagonal[first + j] += (basis[k, j] * taper[j]) ** 2
    return factors, most, diagonal


@kernel
def project_stored(factors: Array, pointers: Array, values: Array) -> Array:
    """P v for each stencil's run of each row of `values`, by the stored factors."""
    projected = np.empty(values.shape)
    rank, width = max(factors.shape[1] - 1, 0), factors.shape[2]
    factor = zero_rows(rank, width)
    work = zero_rows(1, width)
    overlaps = np.empty(rank)
    for s in range(len(factors)):
        first = pointers[s]
        n = pointers[s + 1] - pointers[s]
        for k in range(rank):
            for j in range(width):
                factor[k, j] = np.int32(factors[s, 0, j]) * factors[s, 1 + k, j] * (1 / BYTE**2)
        for c in range(len(values)):
            for j in range(width):
                work[0, j] = values[c, first + j] if j < n else 0.0
            _remove(factor, rank, work, 0, overlaps)
            for j in range(n):
                projected[c, first + j] = values[c, first + j] - work[0, j]
    return projected


@kernel
def project(
    points: Array, centres: Array, pointers: Array, columns: Array, kept: Preserved, width: int, values: Array
) -> Array:
    """The same to round-off, from bases that are built again."""
    projected, overlaps = np.empty(values.shape), np.empty(kept[2])
    basis = zero_rows(kept[2], width)
    taper = np.zeros(padded(width))
    work = zero_rows(1, width)
    for s in range(len(centres)):
        first = pointers[s]
        n = pointers[s + 1] - pointers[s]
        rank = _fill_basis(points, centres[s], columns[first : first + n], kept, basis, taper)
        for c in range(len(values)):
            for j in range(work.shape[1]):
                work[0, j] = taper[j] * values[c, first + j] if j < n else 0.0
            for _ in range(2):
                _remove(basis, rank, work, 0, overlaps)
            for j in range(n):
                projected[c, first + j] = taper[j] * work[0, j]
    return projected


@kernel
def add_changes(pointers: Array, values: Array, rows: Array, starts: Array, factors: Array, changes: Array) -> None:
    """Add to each of the CSR `rows` the runs of `changes` from its start, each times its own one of `factors`."""
    for r in range(len(rows)):
        first = pointers[rows[r]]
        for c in range(len(changes)):
            for j in range(pointers[rows[r] + 1] - first):
                values[first + j] += factors[r, c] * changes[c, starts[r] + j]


@kernel
def spread_moments(points: Array, centres: Array, pointers: Array, columns: Array, multipliers: Array) -> Array:
    """For multipliers (λ, μ) at a node x, λ + (y − x)·μ as a function of y: its value at the centre and two slopes."""
    values = np.empty((3, len(columns)))
    for s in range(len(centres)):
        first = any_tangent(row(centres[s], 1))
        second = cross(row(centres[s], 1), first)
        for entry in range(pointers[s], pointers[s + 1]):
            j = columns[entry]
            slope = multipliers[j, 1], multipliers[j, 2], multipliers[j, 3]
            values[0, entry] = multipliers[j, 0] + dot(_from(points, j, row(centres[s], 0)), slope)
            values[1, entry], values[2, entry] = dot(first, slope), dot(second, slope)
    return values


@kernel
def gather_moments(
    points: Array, centres: Array, pointers: Array, columns: Array, grams: Array, values: Array, sums: Array
) -> None:
    """Add the transpose to `sums`, after each stencil's three values are multiplied by its 3 × 3 matrix."""
    for s in range(len(centres)):
        first = any_tangent(row(centres[s], 1))
        second = cross(row(centres[s], 1), first)
        for entry in range(pointers[s], pointers[s + 1]):
            j = columns[entry]
            given = (values[0, entry], values[1, entry], values[2, entry])
            value, a, b = dot(row(grams[s], 0), given), dot(row(grams[s], 1), given), dot(row(grams[s], 2), given)
            lever = _from(points, j, row(centres[s], 0))
            sums[j, 0] += value
            for d in range(3):
                sums[j, 1 + d] += value * lever[d] + a * first[d] + b * second[d]


@kernel
def tangent_offsets(points: Array, centres: Array) -> Array:
    """1, and each point's two coordinates about its centre."""
    offsets = np.ones((len(points), 3))
    for i in range(len(points)):
        first = any_tangent(row(centres[i], 1))
        back = _from(points, i, row(centres[i], 0))
        offsets[i, 1], offsets[i, 2] = -dot(back, first), -dot(back, cross(row(centres[i], 1), first))
    return offsets


@kernel
def column_moments(points: Array, pointers: Array, columns: Array, values: Array, mass: Array) -> tuple[Array, Array]:
    """Σ_i m_i L_ij and Σ_i (m_i L_ij − m_j L_ji)(x_i − x_j); and m_j L_jj. The CSR rows are the first of the points."""
    sums = np.zeros((len(points), 4))
    diagonal = np.zeros(len(mass))
    for i in range(len(mass)):
        own = 0.0, 0.0, 0.0
        here = row(points, i)
        weights, nodes = values[pointers[i] : pointers[i + 1]], columns[pointers[i] : pointers[i + 1]]
        for entry in range(len(nodes)):
            j: Any = np.uint32(nodes[entry])
            weight = mass[i] * weights[entry]
            x, y, z = _from(points, j, here)
            own = own[0] + weight * x, own[1] + weight * y, own[2] + weight * z
            sums[j, 0], sums[j, 1] = sums[j, 0] + weight, sums[j, 1] + weight * x
            sums[j, 2], sums[j, 3] = sums[j, 2] + weight * y, sums[j, 3] + weight * z
            if j == i:
                diagonal[i] += weight
        for d in range(3):
            sums[i, 1 + d] += own[d]
    return sums, diagonal
