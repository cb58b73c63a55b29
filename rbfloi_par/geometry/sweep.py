"""Nearest neighbours of nodes that follow one another along the curve.

Such nodes share most of their neighbours. So one walk down a hierarchy of boxes collects the candidates for
many of them, several times faster than a k-d tree's search for each. A node is given up if its
surroundings are too uneven for that; what is found is exact.
"""

import numpy as np

from .._compiled import inline, kernel, step
from .._types import Array
from .frames import Vector, row

LEAF = 16  # nodes in the smallest box
ATTEMPTS = 6
SHARED = 2.2  # candidates come from this many times the search radius


@kernel
def nested_boxes(points: Array) -> Array:
    """[box, low or high, axis]. Box b holds boxes 2b and 2b + 1; the second half hold LEAF nodes each."""
    leaves = 1
    while leaves * LEAF < len(points):
        leaves *= 2
    boxes = np.empty((2 * leaves, 2, 3))
    for box in range(2 * leaves - 1, 0, -1):
        for d in range(3):
            low = np.inf
            high = -np.inf
            if box < leaves:
                low = min(boxes[2 * box, 0, d], boxes[2 * box + 1, 0, d])
                high = max(boxes[2 * box, 1, d], boxes[2 * box + 1, 1, d])
            else:
                for i in range((box - leaves) * LEAF, min((box - leaves + 1) * LEAF, len(points))):
                    low = min(low, points[i, d])
                    high = max(high, points[i, d])
            boxes[box, 0, d] = low
            boxes[box, 1, d] = high
    return boxes


@inline
def _square(a: Vector, b: Vector) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@step
def _collect(points: Array, boxes: Array, centre: Vector, radius: float, pool: Array, members: Array) -> int:
    """Put the nodes within `radius` in `members`, and in `pool` [axis, member]. Returns how many, or −1 if too many."""
    leaves = len(boxes) // 2
    box = 1
    size = 0
    for _ in range(len(members)):
        gap = _gap(boxes, box, centre)
        if gap <= radius**2 and box < leaves:
            box *= 2
            continue
        if gap <= radius**2:
            if size + LEAF > len(members):
                break
            for i in range((box - leaves) * LEAF, min((box - leaves + 1) * LEAF, len(points))):
                members[size] = i
                pool[0, size], pool[1, size], pool[2, size] = row(points, i)
                size += _square(row(points, i), centre) <= radius**2
        while box & 1:
            box >>= 1
        if box == 0:
            return size
        box += 1
    return -1


@step
def _within(pool: Array, size: int, centre: Vector, radius: float, squares: Array, chosen: Array) -> int:
    """Move the squared distances that are within `radius` to the front, with their places in `chosen`."""
    for j in range(size):
        squares[j] = _square((pool[0, j], pool[1, j], pool[2, j]), centre)
    count = np.uint64(0)
    for j in range(size):
        square = squares[j]
        squares[count] = square
        chosen[count] = j
        count += np.uint64(square <= radius**2)
    return np.int64(count)  # type: ignore[return-value]


@step
def _in_order(squares: Array, count: int, equals: Array, order: Array) -> None:
    """Sort by counting the smaller ones, which needs no branch."""
    width = (count + 15) // 16 * 16
    for j in range(width):
        squares[j] = squares[j] if j < count else np.inf
        equals[j] = 0
    for j in range(count):
        rank = 0
        square = squares[j]
        for i in range(width):
            rank += squares[i] < square
        order[rank + equals[rank]] = j
        equals[rank] += 1


@kernel
def sweep(points: Array, boxes: Array, nodes: Array, k: int) -> tuple[Array, Array]:
    """Distances to each node's k nearest, ascending, and those nodes. A row that was given up starts with −1."""
    distance, found = np.empty((len(nodes), k)), np.empty((len(nodes), k), np.int64)
    room = 24 * k + 200
    pool, members, squares = np.empty((3, room)), np.empty(room, np.int64), np.empty(room)
    chosen, equals, order = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    anchor = (0.0, 0.0, 0.0)
    pooled = 0.0
    size = 0
    radius = 0.0
    for s in range(len(nodes)):
        centre = row(points, nodes[s])
        found[s, 0] = -1
        if radius == 0:
            beside = nodes[s] - 1 if nodes[s] else len(points) > 1
            radius = np.sqrt(k / 2 * _square(centre, row(points, beside)))
        for _ in range(ATTEMPTS if radius > 1e-140 else 0):
            if np.sqrt(_square(centre, anchor)) + radius >= pooled * (1 - 1e-9):
                anchor = centre
                pooled = SHARED * radius
                size = _collect(points, boxes, anchor, pooled, pool, members)
            count = _within(pool, size, centre, radius, squares, chosen)
            if size < 0 or count > 3 * k + 16:
                radius = radius / 2.1
                pooled = 0.0
            elif count < k:
                radius *= 1.3
            else:
                _in_order(squares, count, equals, order)
                for j in range(k):
                    distance[s, j], found[s, j] = np.sqrt(squares[order[j]]), members[chosen[order[j]]]
                break
        radius = 0.0 if found[s, 0] < 0 else (1 + 0.6 / np.sqrt(k)) * distance[s, k - 1]
    return distance, found


@inline
def _gap(boxes: Array, box: int, point: Vector) -> float:
    """Return the square of the distance to a box."""
    x = max(boxes[box, 0, 0] - point[0], point[0] - boxes[box, 1, 0], 0.0)
    y = max(boxes[box, 0, 1] - point[1], point[1] - boxes[box, 1, 1], 0.0)
    z = max(boxes[box, 0, 2] - point[2], point[2] - boxes[box, 1, 2], 0.0)
    return x * x + y * y + z * z


@kernel
def closest_nodes(points: Array, boxes: Array, ranks: Array, queries: Array) -> tuple[Array, Array]:
    """Return each query's nearest node, the lowest in `ranks` among equals, and the distance to it."""
    found, distances = np.zeros(len(queries), np.int64), np.empty(len(queries))
    leaves = len(boxes) // 2
    waiting, gaps = np.empty(64, np.int64), np.empty(64)
    for q in range(len(queries)):
        point = row(queries, q)
        least, best = np.inf, 0
        waiting[0], gaps[0], depth = 1, 0.0, 1
        while depth:
            depth -= 1
            box, gap = waiting[depth], gaps[depth]
            while box < leaves and gap <= least:
                left, right = _gap(boxes, 2 * box, point), _gap(boxes, 2 * box + 1, point)
                waiting[depth], gaps[depth] = 2 * box + (left <= right), max(left, right)
                box, gap, depth = 2 * box + (left > right), min(left, right), depth + 1
            if gap <= least:
                for i in range((box - leaves) * LEAF, min((box - leaves + 1) * LEAF, len(points))):
                    square = _square(row(points, i), point)
                    if square < least or (square == least and ranks[i] < ranks[best]):
                        least, best = square, i
        found[q], distances[q] = best, np.sqrt(least)
    return found, distances
