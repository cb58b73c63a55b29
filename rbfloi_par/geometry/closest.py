"""The closest point among a node's triangles."""

import numpy as np

from .._compiled import kernel, step
from .._types import Array
from .frames import Vector, dot, offset, row


@step
def _on_edge(start: Vector, chord: Vector) -> tuple[float, float]:
    """The share of the way along the chord that is closest to a point at `start`, and the squared distance."""
    share = min(max(dot(start, chord) / max(dot(chord, chord), 1e-300), 0.0), 1.0)
    gap = start[0] - share * chord[0], start[1] - share * chord[1], start[2] - share * chord[2]
    return share, dot(gap, gap)


@step
def _on_triangle(p: Vector, u: Vector, v: Vector) -> tuple[float, float, float]:
    """The s and t for which s u + t v is the triangle's closest point to p, and the squared distance."""
    uu, uv, vv = dot(u, u), dot(u, v), dot(v, v)
    determinant = uu * vv - uv * uv
    if determinant > 1e-14 * uu * vv:
        s = (vv * dot(p, u) - uv * dot(p, v)) / determinant
        t = (uu * dot(p, v) - uv * dot(p, u)) / determinant
        if min(s, t, 1 - s - t) >= 0:
            gap = p[0] - s * u[0] - t * v[0], p[1] - s * u[1] - t * v[1], p[2] - s * u[2] - t * v[2]
            return s, t, dot(gap, gap)
    (s, first), (t, second) = _on_edge(p, u), _on_edge(p, v)
    across, third = _on_edge((p[0] - u[0], p[1] - u[1], p[2] - u[2]), (v[0] - u[0], v[1] - u[1], v[2] - u[2]))
    if third < min(first, second):
        return 1 - across, across, third
    return (s, 0.0, first) if first <= second else (0.0, t, second)


@kernel
def closest_corners(points: Array, corners: Array, starts: Array, nodes: Array, targets: Array) -> tuple[Array, Array]:
    """For each target, the closest of its node's corners, or −1; and the shares of that triangle's three vertices."""
    best = np.full(len(nodes), -1)
    shares = np.zeros((len(nodes), 3))
    for i in range(len(nodes)):
        least = np.inf
        target = row(targets, i)
        own = row(points, nodes[i])
        p = (target[0] - own[0], target[1] - own[1], target[2] - own[2])
        shares[i, 0] = 1.0
        for c in range(starts[nodes[i]], starts[nodes[i] + 1]):
            s, t, square = _on_triangle(
                p, offset(points, nodes[i], corners[c, 1]), offset(points, nodes[i], corners[c, 2])
            )
            if square < least:
                best[i] = c
                least = square
                shares[i, 0] = 1 - s - t
                shares[i, 1] = s
                shares[i, 2] = t
    return best, shares
