"""A mesh's own habits: faces stored twice, and vertices doubled along a slit or a seam."""

import numpy as np

from .._types import Array
from ..geometry.buckets import by_row
from ..geometry.noise import uniform
from ..parallel.exchange import Layout
from ..parallel.world import count, reduce

SOUP = 1 / 3  # with this share of the vertices repeated, the faces just carry their own corners, as in STL
MOST_BANKS = 5  # of the slits that meet at a point


def distinct(layout: Layout, faces: Array) -> Array:
    """Without degenerate faces, and with only the first of those that have the same corners."""
    a, b, c = faces.T
    faces = faces.compress((a != b) & (b != c) & (c != a), axis=0)
    listed = Layout(layout.comm, len(faces))
    a, b, c = faces.T
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    low, others, places = layout.deliver(low, (a + b + c - low - high) * layout.size + high, listed.rows)
    order, is_new = by_row(low, others, layout.count)
    repeats = places[order[~is_new]]
    return faces.compress(~listed.place(repeats, np.ones(len(repeats), bool)), axis=0)


def corners_of(layout: Layout, faces: Array) -> Array:
    """Return the corners (a, b, c) whose node a this rank owns, sorted, and each only once."""
    turned = faces.take([0, 1, 2, 1, 2, 0, 2, 0, 1], axis=1).reshape(-1, 3)
    rows, corners = layout.deliver(turned[:, 0], turned)
    order, is_new = by_row(rows, corners[:, 1].astype(np.int64) * layout.size + corners[:, 2], layout.count)
    return corners.take(order[is_new], axis=0)


def open_edges(layout: Layout, faces: Array) -> tuple[Array, Array]:
    """Local row and global far end of the edges that have one triangle only, from both ends."""
    tails, heads = layout.deliver(faces.repeat(2, axis=1).ravel(), faces[:, [1, 2, 2, 0, 0, 1]].ravel())
    return lone_edges(tails, heads, layout.count)


def lone_edges(tails: Array, heads: Array, count: int) -> tuple[Array, Array]:
    """Return those of these edges that are listed only once, sorted. The tails are local rows, below `count`."""
    order, is_new = by_row(tails, heads, count)
    lone = order[is_new & np.append(is_new[1:], True)]
    return tails[lone], heads[lone]


def is_soup(rows: Layout, target: Array) -> bool:
    """`target` gives each row the first of those that coincide with it, or −1 for a row that is not used."""
    return count(rows.comm, (target >= 0) & (target != rows.rows)) > SOUP * count(rows.comm, target >= 0)


def at_poles(rows: Layout, faces: Array, target: Array) -> Array:
    """The rows whose copies cannot be the banks of a slit, since an edge joins two of them, or they are too many."""
    tails = faces.ravel()
    heads = np.roll(faces, 1, axis=1).ravel()
    places = rows.fetch(target, tails)
    has_no_length = (tails != heads) & (places == rows.fetch(target, heads))
    is_used = target >= 0
    is_pole = rows.add(places, 1.0 * has_no_length) > 0
    is_pole |= rows.add(target[is_used], np.ones(is_used.sum())) > MOST_BANKS
    return is_used & rows.fetch(is_pole, target.clip(0))


def has_slit(rows: Layout, faces: Array, target: Array, is_pole: Array) -> bool:
    """Whether a line of doubled vertices ends inside a surface that would be open even if it were welded.

    A seam is there to unfold a texture or to join patches, so it runs between edges or poles, or closes the surface.
    """
    tails, heads = open_edges(rows, distinct(rows, faces))
    is_plain = ~(is_pole[tails] | rows.fetch(is_pole, heads))
    pairs = np.sort((tails * rows.size + rows.fetch(target, heads))[is_plain])
    has_tip = count(rows.comm, np.diff(pairs) == 0) > 0
    return has_tip and reduce(rows.comm, len(open_edges(rows, distinct(rows, rows.fetch(target, faces)))[0])) > 0


def lowest_first(triangles: Array) -> Array:
    """Each turned so, with its winding kept."""
    return np.take_along_axis(triangles, (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3, axis=1)


def without_overlaps(layout: Layout, corners: Array, ids: Array) -> Array:
    """One triangulation from the nodes' own stars, which disagree where four nodes lie on a circle.

    Two triangles overlap if they run an edge the same way. The one that more stars have stays, or else one at random.
    """
    turned = lowest_first(corners)
    triangles, votes = np.unique(layout.deliver(turned[:, 0], turned)[1], axis=0, return_counts=True)
    names = np.sort(layout.fetch(ids, triangles), axis=1)
    priorities = votes + sum(uniform(names[:, k], k) for k in range(3)) / 3
    kept = [triangles[:0]]
    while (waiting := Layout(layout.comm, len(triangles))).size:
        tails, heads, bids, bidders = layout.deliver(
            triangles.ravel(), np.roll(triangles, -1, axis=1).ravel(), priorities.repeat(3), waiting.rows.repeat(3)
        )
        edges = tails * layout.size + heads
        order = np.lexsort((bidders, -bids, edges))
        _, firsts, which = np.unique(edges[order], return_index=True, return_inverse=True)
        bidders = bidders[order]
        leaders = bidders[firsts]
        wins = waiting.add(leaders, np.ones(len(leaders))) == 3
        is_settled = waiting.add(bidders, 1.0 * waiting.fetch(wins, leaders)[which]) > 0
        kept.append(triangles[wins])
        triangles = triangles[~is_settled]
        priorities = priorities[~is_settled]
    return np.concatenate(kept)
