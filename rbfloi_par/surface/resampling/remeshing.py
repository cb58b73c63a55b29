"""Even nodes on a mesh, by splitting, collapsing and flipping edges, none of which changes its topology.

The scheme is Botsch and Kobbelt's (2004). Each pass edits a set of edges that do not meet, chosen by priorities that
depend on the numbering alone.
"""

import numpy as np

from ..._types import Array
from ...geometry.frames import dots, lengths, tangential_part
from ...geometry.noise import uniform
from ...parallel.exchange import Layout, Lookup
from ...parallel.partition import quantile
from ...parallel.world import count, exact_sum
from ..connectivity import Connectivity
from .edges import BEND, CORNER, FREE, ON_CURVE, Edges, Vertices, highest
from .features import Features

LONG, SHORT = 4 / 3, 4 / 5  # times the wanted length
ROUNDS = 5
MOST_PASSES = 80
REGULARITY = 0.4  # radians of Delaunay's criterion that one step towards six neighbours is worth


class Remesher:
    def __init__(self, mesh: Connectivity, has_creases: bool = True) -> None:
        assert mesh.triangles is not None
        self.features = Features(mesh, has_creases)
        self.comm = mesh.layout.comm
        self.passes = 0
        self.vertices = Vertices(
            mesh.nodes.points.copy(), mesh.nodes.normals.copy(), mesh.layout.rows, self.features.holds
        )
        self._adopt(mesh.layout, mesh.triangles, self.features.curves)
        self.area = exact_sum(self.comm, mesh.cotangent[1])

    def _adopt(self, layout: Layout, triangles: Array, curves: Array) -> None:
        self.layout, self.curves, self.passes = layout, curves, self.passes + 1
        self.triangles = layout.deliver(triangles.min(axis=1, initial=2**62), triangles)[1]
        self.edges = Edges(layout, self.triangles, curves)

    def _chords(self) -> Array:
        return np.asarray(self.edges.at_heads(self.vertices.points) - self.vertices.points[self.edges.tails])

    def _priorities(self, edges: Array) -> Array:
        return 1 + uniform(self.edges.keys[edges] + self.layout.start * self.layout.size, self.passes)

    def run(self, size: int) -> None:
        length = np.sqrt(self.area / size * 2 / 3**0.5)
        for _ in range(MOST_PASSES):
            if not self._split(1.2 * LONG * length):
                break
            self._flip(0.0)  # or slivers would be split into ever more slivers
            self._collapse(SHORT / 2 * length, LONG * length)
        for _ in range(ROUNDS):
            self._split(LONG * length)
            for attempt in range(MOST_PASSES):
                if self._collapse(SHORT * length, 1.1 * LONG * length) < 0.02 * self.layout.size and attempt:
                    break
                if attempt % 4 == 3:
                    self._relax(1, 0.0)
            self._meet(size, length)
            self._relax(2, REGULARITY)
        self._relax(2, REGULARITY)
        self._relax(2, 0.0)
        self._flip(0.0)

    def _relax(self, rounds: int, regularity: float) -> None:
        for _ in range(rounds):
            self._flip(regularity)
            self._smooth()

    def _meet(self, size: int, length: float) -> None:
        """Split the longest edges, or collapse the shortest, until there are `size` vertices."""
        for _ in range(6):
            if abs(surplus := self.layout.size - size) <= size // 1000:
                return
            sizes = lengths(self._chords())[self.edges.is_first]
            total = count(self.comm, self.edges.is_first)
            if surplus < 0:
                self._split(quantile(self.comm, sizes, max(1 + surplus / total, 0.9) - 0.5 / total))
            else:
                self._collapse(quantile(self.comm, sizes, min(3 * surplus / total, 0.5)), 1.6 * length, surplus)

    def _locate(self, which: Array) -> None:
        v = self.vertices
        for locator, chosen in (
            (self.features.on_faces, v.holds == FREE),
            (self.features.on_curves, v.holds == ON_CURVE),
        ):
            chosen = chosen & which
            v.anchors[chosen], v.points[chosen], v.normals[chosen] = locator(v.anchors[chosen], v.points[chosen])

    def _split(self, longest: float) -> int:
        """A new vertex is numbered right after the lower end of its edge."""
        edges = self.edges
        old = self.layout
        chords = self._chords()
        chosen = np.flatnonzero(edges.is_first & (lengths(chords) > longest))
        if not (total := count(self.comm, chosen >= 0)):
            return 0
        parents = np.sort(np.append(np.arange(old.count), edges.tails[chosen]), kind="stable")
        is_new = np.diff(parents, prepend=-1) == 0
        layout = Layout(self.comm, len(parents))
        self.vertices = self.vertices[parents]
        self.vertices.points[is_new] += chords[chosen] / 2
        self.vertices.holds[is_new] = np.where(edges.is_curve[chosen], ON_CURVE, FREE)
        self._locate(is_new)
        middles = np.full(len(edges.keys), -1)
        renumbered = layout.rows[~is_new]
        middles[chosen] = layout.rows[is_new]
        sides = np.stack([self.triangles, np.roll(self.triangles, -1, axis=1)], axis=2)
        between = edges.read(middles, np.sort(sides, axis=2).reshape(-1, 2)).reshape(-1, 3)
        triangles = old.fetch(renumbered, self.triangles)
        sizes = lengths(np.diff(layout.fetch(self.vertices.points, old.fetch(renumbered, sides)), axis=2)[:, :, 0])
        cuts = edges.read(middles, np.sort(self.curves, axis=1))
        a, b = old.fetch(renumbered, self.curves).T
        curves = np.r_[np.c_[a, np.where(cuts < 0, b, cuts)], np.c_[cuts, b][cuts >= 0]]
        self._adopt(layout, _bisected(triangles, between, sizes), curves)
        return total

    def _collapse(self, shortest: float, longest: float, most: int | None = None) -> int:
        """Each chosen vertex v merges into a neighbour u."""
        edges = self.edges
        layout = self.layout
        v = self.vertices
        sizes = lengths(self._chords())
        own = v.holds[edges.tails]
        other = edges.at_heads(v.holds)
        allowed = (own == FREE) | (edges.is_curve & (own <= other) & (own < CORNER) & (edges.sides <= 2))
        allowed &= sizes < np.where(own == BEND, 0.6, 1) * shortest
        cost = np.where(allowed, sizes * self._priorities(np.arange(len(sizes))), np.inf)
        chosen = np.flatnonzero(allowed & (cost == edges.per_vertex(cost, np.minimum)[edges.tails]))
        chosen = chosen[np.diff(edges.tails[chosen], prepend=-1) > 0]
        chosen, winners = chosen[self._may_collapse(chosen, longest)], [chosen[:0]]
        for _ in range(3):  # no other collapse may touch a neighbour of v
            priorities = self._priorities(chosen)
            ends = np.c_[edges.tails[chosen] + layout.start, edges.heads[chosen]]
            wins = self._highest_round(ends, priorities)[edges.tails[chosen]] == priorities
            winners.append(chosen[wins])
            chosen = chosen[self._highest_round(ends[wins], priorities[wins])[edges.tails[chosen]] == 0]
        chosen = np.concatenate(winners)
        if most is not None and (total := count(self.comm, chosen >= 0)) > most:
            chosen = chosen[sizes[chosen] < quantile(self.comm, sizes[chosen], most / total)]
        if not (total := count(self.comm, chosen >= 0)):
            return 0
        into = layout.rows
        stays = np.ones(layout.count, bool)
        into[edges.tails[chosen]] = edges.heads[chosen]
        stays[edges.tails[chosen]] = False
        fewer = Layout(self.comm, int(stays.sum()))
        renumbered = layout.fetch(fewer.start + np.cumsum(stays) - 1, into)
        self.vertices = v[stays]
        triangles, curves = (layout.fetch(renumbered, rows) for rows in (self.triangles, self.curves))
        self._adopt(fewer, *(rows[(rows != np.roll(rows, 1, axis=1)).all(axis=1)] for rows in (triangles, curves)))
        return total

    def _highest_round(self, claimed: Array, priorities: Array) -> Array:
        claims = highest(self.layout, claimed.ravel(), priorities.repeat(claimed.shape[1]))
        return np.maximum(claims, self.edges.per_vertex(self.edges.at_heads(claims), np.maximum))

    def _may_collapse(self, chosen: Array, longest: float) -> Array:
        """v and u share no neighbours but their triangles' apexes, and no triangle turns over or grows too long."""
        edges = self.edges
        layout = self.layout
        points = self.vertices.points
        tails = edges.tails[chosen]
        heads = edges.heads[chosen]
        valence = np.diff(edges.starts)
        which, others = edges.neighbours_of(heads)
        wanted = tails[which] * layout.size + others
        shared = edges.keys[np.searchsorted(edges.keys, wanted).clip(0, len(edges.keys) - 1)] == wanted
        sound = np.bincount(which, shared, len(chosen)) == edges.sides[chosen]
        sound &= layout.fetch(valence + (self.vertices.holds > FREE), edges.apexes[chosen]).min(axis=1) > 3
        which = np.arange(len(chosen)).repeat(valence[tails])
        ring = np.arange(len(which)) + (edges.starts[tails] - np.cumsum(valence[tails]) + valence[tails])[which]
        rows = np.c_[heads[which], edges.heads[ring], edges.apexes[ring]]
        x = layout.fetch(points, rows)
        own = points[tails[which]]
        before, after = (np.cross((x[:, 1] - tip)[:, None], x[:, 2:] - tip[:, None]) for tip in (own, x[:, 0]))
        is_kept = (rows[:, 2:] != rows[:, :1]) & (rows[:, 1:2] != rows[:, :1])
        turns = (is_kept & (dots(before, after) < 0.4 * lengths(before) * lengths(after))).any(axis=1)
        grows = lengths(x[:, 1] - x[:, 0]) > np.maximum(longest, lengths(x[:, 1] - own))
        return np.asarray(sound & (np.bincount(which, turns | grows, len(chosen)) == 0))

    def _flip(self, regularity: float) -> None:
        edges = self.edges
        layout = self.layout
        points = self.vertices.points
        chosen = np.flatnonzero(edges.is_first & ~edges.is_curve)
        quads = np.c_[edges.tails[chosen] + layout.start, edges.heads[chosen], edges.apexes[chosen]]
        lookup = Lookup(layout, quads)
        valence = np.diff(edges.starts)
        excess = lookup(valence - np.where(edges.per_vertex(edges.sides == 1, np.logical_or), 4, 6))
        a, b, c, d = lookup(points).swapaxes(0, 1)
        old = np.cross(a - c, b - c), np.cross(b - d, a - d)
        gain = np.arctan2(lengths(old[0]), dots(a - c, b - c)) + np.arctan2(lengths(old[1]), dots(a - d, b - d)) - np.pi
        keep = gain + regularity * (excess @ [1, 1, -1, -1] - 2).clip(-2, 2) > 1e-6
        keep &= lookup(valence + 2 * (self.vertices.holds > FREE))[:, :2].min(axis=1) > 3
        chosen = chosen[keep]
        quads = quads[keep]
        a, b, c, d = (x[keep] for x in (a, b, c, d))
        new = np.cross(a - c, d - c), np.cross(d - c, b - c)
        keep = _cosine(*new) > np.minimum(_cosine(old[0][keep], old[1][keep]) - 0.1, 0.8).clip(-0.3)
        which, others = edges.neighbours_of(quads[:, 2])
        keep &= np.bincount(which, others == quads[which, 3], len(quads)) == 0
        chosen = chosen[keep]
        quads = quads[keep]
        flipped = np.full((len(edges.keys), 2), -1)
        for _ in range(3):
            priorities = self._priorities(chosen)
            wins = layout.fetch(highest(layout, quads.ravel(), priorities.repeat(4)), quads).max(axis=1) == priorities
            flipped[chosen[wins]] = quads[wins, 2:]
            free = (
                layout.fetch(highest(layout, quads[wins].ravel(), priorities[wins].repeat(4)), quads).max(axis=1) == 0
            )
            chosen = chosen[free]
            quads = quads[free]
        # Of a flipped edge's ends, the triangle with the lower apex loses the higher, and the other the lower.
        is_end = np.zeros(layout.count, bool)
        is_end[edges.tails[flipped[:, 0] >= 0]] = True
        triangles = self.triangles.copy()
        ahead = np.roll(self.triangles, -1, axis=1)
        rows, sides = np.nonzero(layout.fetch(is_end, np.minimum(triangles, ahead)))
        pairs = np.c_[triangles[rows, sides], ahead[rows, sides]]
        apexes = edges.read(flipped, np.sort(pairs, axis=1))
        rows, sides, pairs, apexes = (values[apexes[:, 0] >= 0] for values in (rows, sides, pairs, apexes))
        is_lower = triangles[rows, sides - 1] == apexes[:, 0]
        lost = (sides + (is_lower == (pairs[:, 0] < pairs[:, 1]))) % 3
        triangles[rows, lost] = np.where(is_lower, apexes[:, 1], apexes[:, 0])
        self._adopt(layout, triangles, self.curves)

    def _smooth(self) -> None:
        """Towards the neighbours, the more so the larger their cells; or along a curve, towards the middle."""
        edges = self.edges
        v = self.vertices
        chords = self._chords()
        sides = self.layout.fetch(v.points, edges.apexes) - v.points[edges.tails, None]
        weights = edges.at_heads(edges.per_vertex(lengths(np.cross(chords[:, None], sides)).sum(axis=1))) + 1e-300
        move = edges.per_vertex(weights[:, None] * chords) / edges.per_vertex(weights)[:, None]
        move = tangential_part(v.normals, move)
        slide = edges.per_vertex(edges.is_curve[:, None] * chords) / 4
        v.points += np.where((v.holds == FREE)[:, None], 0.85 * move, slide * (v.holds == ON_CURVE)[:, None])
        self._locate(v.holds <= ON_CURVE)


def _cosine(a: Array, b: Array) -> Array:
    return np.asarray(dots(a, b) / (lengths(a) * lengths(b)).clip(1e-300))


def _bisected(triangles: Array, middles: Array, sizes: Array) -> Array:
    """Cut each triangle at the `middles` of its sides, the longest first. Side i runs from vertex i to the next."""
    done = [triangles[:0]]
    while len(triangles):
        is_whole = (middles < 0).all(axis=1)
        done.append(triangles[is_whole])
        turn = (np.where(middles < 0, -1, sizes).argmax(axis=1)[:, None] + np.arange(3)) % 3
        (a, b, c), (m, bc, ca), (_, to_c, to_a) = (
            np.take_along_axis(x, turn, 1)[~is_whole].T for x in (triangles, middles, sizes)
        )
        none = np.full(len(a), -1)
        triangles, middles = np.r_[np.c_[a, m, c], np.c_[m, b, c]], np.r_[np.c_[none, none, ca], np.c_[none, bc, none]]
        sizes = np.r_[np.c_[none, none, to_a], np.c_[none, to_c, none]]
    return np.concatenate(done)
