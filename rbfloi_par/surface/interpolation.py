"""Values at points between the nodes."""

from typing import NamedTuple

import numpy as np

from .._compiled import kernel
from .._errors import InputError
from .._types import Array
from ..geometry.buckets import by_row
from ..geometry.fits import make_exact
from ..geometry.neighbours import SHEET_SEARCH, Cloud, chunks
from ..geometry.patches import Patches
from ..parallel.exchange import Layout, Lookup
from ..parallel.locate import nearest_nodes
from ..parallel.world import count, largest
from ..stencils.basis import interpolating_basis
from ..stencils.kernel import Functional, Targets, stencil_rows
from ..stencils.rows import roughness
from .connectivity import Connectivity, Neighbourhood
from .cover import all_centres

SIZES = {9: 110, 8: 90, 7: 72, 6: 56, 5: 42, 4: 30, 3: 20, 2: 12, 1: 8}  # twice as many nodes as polynomials
LARGEST_SUM = 8.0  # of a row's |weights|; it is about 2 among even nodes
NEARBY = 5  # node spacings, or hundredths of the surface's size, within which a point counts as near it
RINGS = 5  # of neighbours, which cover the widest stencil
GRAPH = 0.3  # the least cosine between a stencil's normals


class Sharing(NamedTuple):
    """The points round so many `claimed` nodes share a stencil, if its normals meet the `cosine`.

    It may have `more` degrees than their own, to make up for their lying off its centre.
    """

    claimed: int
    more: int = 0
    cosine: float = GRAPH


class _Block(NamedTuple):
    """The weights [point, node] of the points with these `numbers`, and for each its row of the `stencils`."""

    numbers: Array
    weights: Array
    stencil_of: Array
    stencils: Array


@kernel
def _weighted_sums(weights: Array, stencil_of: Array, places: Array, table: Array, found: Array) -> None:
    gathered = np.empty((table.shape[1], places.shape[1]), table.dtype)
    for i in range(len(weights)):
        if i == 0 or stencil_of[i] != stencil_of[i - 1]:
            for j, place in enumerate(places[stencil_of[i]]):
                for column in range(table.shape[1]):
                    gathered[column, j] = table[place, column]
        for column in range(table.shape[1]):
            total = found[i, column]
            for j in range(places.shape[1]):
                total += weights[i, j] * gathered[column, j]
            found[i, column] = total


def _linear_weights(cloud: Cloud, stencils: Array, points: Array) -> Array:
    """Return those that take each stencil's first value, changed as little as makes them exact on its plane."""
    patches = Patches(cloud.points, cloud.normals, stencils)
    places = np.einsum("sad,sd->sa", patches.axes[:, :2], points - patches.centres) / patches.radius[:, None]
    nearest = np.zeros((1, *stencils.shape))
    nearest[..., 0] = 1
    return make_exact(patches.x[:2], patches.taper(1.0), 1, np.c_[np.ones(len(points)), places][None], nearest).rows[0]


class Interpolation:
    """A function from local values, with any further axes, to those at this rank's `points`.

    A point is served at the degree that its nearest node has in `degrees`, or lower if the magnitudes of those
    weights add up to more than `most`. With `sharing`, it first tries a stencil for several nodes. Points that
    `may_be_off` the surface are taken to their feet on it.
    """

    def __init__(
        self,
        mesh: Connectivity,
        points: Array,
        degrees: Array,
        nearest: Array | None = None,
        most: float = LARGEST_SUM,
        may_be_off: bool = False,
        sharing: Sharing | None = None,
    ) -> None:
        layout = mesh.layout
        self.most = most
        self.mesh = mesh
        self.functional = Functional.VALUE_AT_FOOT if may_be_off else Functional.VALUE
        self.queries = Layout(layout.comm, len(points))
        self.nearest = nearest_nodes(layout, mesh.nodes.cloud, points)[0] if nearest is None else nearest
        highest = int(largest(layout.comm, degrees.max(initial=1)))
        around = mesh.neighbourhood(SHEET_SEARCH * SIZES[highest + (sharing.more if sharing else 0)])
        self.blocks: list[_Block] = []
        waiting = np.arange(len(points))
        if sharing and highest > 4:
            centres = all_centres(mesh.nodes, sharing.claimed)
            is_shared = (degrees == highest) & ~mesh.within(degrees <= 4, 1)
            anchors = layout.fetch(np.where(is_shared, centres, -1), self.nearest)
            tried = np.flatnonzero(anchors >= 0)
            nodes, numbers, places = layout.deliver(anchors[tried], self.queries.start + tried, points[tried])
            is_left = self._serve(around, highest + sharing.more, sharing.cosine, nodes, numbers, places)
            waiting = np.flatnonzero((anchors < 0) | self.queries.place(numbers, is_left))
        nodes, numbers, points = layout.deliver(self.nearest[waiting], self.queries.start + waiting, points[waiting])
        is_left = np.ones(len(nodes), bool)
        for degree in range(highest, 0, -1):
            tried = np.flatnonzero(is_left & (degrees[nodes] >= degree))
            is_left[tried] = self._serve(around, degree, GRAPH, nodes[tried], numbers[tried], points[tried])
        left = np.flatnonzero(is_left)
        self.blocks.append(
            _Block(numbers[left], np.ones((len(left), 1)), np.arange(len(left)), layout.start + nodes[left, None])
        )
        self.columns = Lookup(layout, np.concatenate([block.stencils.ravel() for block in self.blocks]))
        self.numbers = np.concatenate([block.numbers for block in self.blocks])

    def _serve(
        self, around: Neighbourhood, degree: int, cosine: float, nodes: Array, numbers: Array, points: Array
    ) -> Array:
        """Add the weights for these points from the stencils of these nodes. Return which points got no sound ones."""
        cloud = around.cloud
        is_left = np.ones(len(nodes), bool)
        if SIZES[degree] > self.mesh.layout.size or not len(nodes):
            return is_left
        basis = interpolating_basis(degree)
        order = by_row(nodes, 0 * nodes, cloud.owned)[0]
        for served in (order[part] for part in chunks(len(order), 4096)):
            is_first = np.diff(nodes[served], prepend=-1) > 0
            starts, stencil_of = np.flatnonzero(is_first), np.cumsum(is_first) - 1
            stencils, complete = around.stencils(nodes[served[starts]], SIZES[degree], 0.6)
            if degree == 1:
                self.mesh.nodes.reach_off_curves(stencils)
            targets = Targets(np.append(starts, len(served)), nodes[served], points.take(served, axis=0))
            (weights,), kept, _ = stencil_rows(cloud.points, cloud.normals, stencils, targets, basis, self.functional)
            if degree == 1:  # splines swing among close nodes, as on the rings round a pole
                is_wild = ~(abs(weights).sum(axis=1) < self.most)
                weights[is_wild] = _linear_weights(cloud, stencils[stencil_of[is_wild]], targets.points[is_wild])
            complete = (complete & (roughness(cloud.points, cloud.normals, stencils)[0] > cosine)) | (degree == 1)
            sound = (complete & (kept == basis.most))[stencil_of] & (np.einsum("ij->i", abs(weights)) < self.most)
            weights = weights if sound.all() else weights[sound]
            self.blocks.append(_Block(numbers[served[sound]], weights, stencil_of[sound], cloud.index[stencils]))
            is_left[served[sound]] = False
        return is_left

    def __call__(self, values: Array) -> Array:
        table = values.reshape(len(values), int(np.prod(values.shape[1:])))
        places = self.columns.places
        if len(places) < len(table):  # as for probes, which are read after every step
            table, places = self.columns.few(table), np.arange(len(places))
        else:
            table = self.columns.extend(table)
        table = np.require(table, np.result_type(table, float), ["C", "W"])
        found = np.zeros((len(self.numbers), table.shape[1]), table.dtype)
        row = entry = 0
        for numbers, weights, stencil_of, stencils in self.blocks:
            own = places[entry : entry + stencils.size].reshape(stencils.shape)
            _weighted_sums(weights, stencil_of, own, table, found[row : row + len(numbers)])
            row, entry = row + len(numbers), entry + stencils.size
        return self.queries.place(self.numbers, found).reshape(-1, *values.shape[1:])

    def with_missing(self, values: Array) -> Array:
        """A point whose nearest node has NaN or infinity gets that, and no other does."""
        nodes = self.mesh.nodes
        is_known = np.isfinite(values)
        if not count(nodes.comm, ~is_known):
            return self(values)
        # Stencils that reach into a gap see the known values continued there.
        filled = np.where(is_known, values, 0)
        for _ in range(RINGS):
            sums, numbers = (nodes.around(v).sum(axis=1) for v in (filled, is_known))
            filled = np.where(is_known, filled, sums / numbers.clip(1))
            is_known = numbers > 0
        closest = self.mesh.layout.fetch(values, self.nearest)
        is_served = np.isfinite(closest) & (abs(self(1.0 * ~is_known)) < 1e-9)
        return np.where(is_served, self(filled), closest)


def near_surface(mesh: Connectivity, points: Array, degrees: Array, size: float) -> Interpolation:
    """For a user's points, which may lie a little off the surface, whose area is `size` squared."""
    comm = mesh.layout.comm
    nearest, distance = nearest_nodes(mesh.layout, mesh.nodes.cloud, points)
    limit = NEARBY * np.maximum(mesh.layout.fetch(mesh.nodes.spacing, nearest), size / 100)
    if far := count(comm, distance > limit):
        worst = largest(comm, distance)
        raise InputError(f"{far} of the points are far from the surface, by up to {worst:.3g}; are they in its units?")
    return Interpolation(mesh, points, degrees, nearest, may_be_off=True, sharing=Sharing(26, 1, 0.7))
