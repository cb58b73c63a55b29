"""Thinning an uneven cloud until no two nodes of one sheet are closer than a given distance."""

from collections.abc import Callable

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..geometry.neighbours import chunks
from ..geometry.noise import uniform
from ..parallel.exchange import Layout
from ..parallel.world import count, exact_sum, largest
from .connectivity import Connectivity
from .nodes import Nodes
from .resampling.blur import Blur

REFUSED = 0.05  # the share by which the energy of smooth fields may rise, and with it the eigenvalues
_FIELDS = 4
_SEEN = 32  # neighbours that a node looks at in one pass


def thin(nodes: Nodes, distance: float, boundary: Array) -> Nodes:
    """Boundary nodes go last. Each pass settles conflicts with the nearest few, so dense spots take several."""
    first = boundary.astype(float)
    while True:
        tails, heads = _conflicts(nodes, distance)
        if not count(nodes.comm, np.ones(len(tails))):
            return nodes
        keep = _independent_set(nodes, tails, heads, first + uniform(nodes.ids, 0))
        fewer = Nodes(nodes.subset(keep), nodes.doubled)
        first = _carry(nodes.ids[keep], first[keep], fewer)
        nodes = fewer


def require_same_shape(mesh: Connectivity, thinned: Connectivity, kept: Callable[[Array], Array]) -> None:
    """Refuse a subset of a mesh's nodes whose neighbours lie across its folds, now that no faces keep them apart.

    Fields that are smooth along the mesh are then steeper on the subset. `kept` takes local values to the subset.
    """
    nodes = mesh.nodes
    noise = np.stack([uniform(nodes.ids, seed) - 0.5 for seed in range(_FIELDS)], axis=1)
    fields = Blur(mesh.layout, *mesh.cotangent)(noise, nodes.length_scale() / 8)
    before, after = (
        exact_sum(nodes.comm, part.cotangent[0].data * (part.along_edges(values) ** 2).sum(axis=1))
        for part, values in ((mesh, fields), (thinned, kept(fields)))
    )
    if after > (1 + REFUSED) * before:
        raise InputError(
            f"thinning to {thinned.layout.size} nodes would join the mesh across its folds, which speeds up diffusion "
            f"by about {after / before - 1:.0%}: use surface.resample() (--nodes or --spacing), which keeps it a mesh"
        )


def _conflicts(nodes: Nodes, distance: float) -> tuple[Array, Array]:
    """Pairs (local row, global row) that are too close, listed from both ends."""
    cloud = nodes.cloud
    layout = nodes.layout
    pairs = [np.empty((0, 2), np.int64)]
    for part in chunks(layout.count):
        own = np.arange(part.start, part.stop)
        near = cloud.keep_sheet(cloud.nearest(own, min(_SEEN, layout.size)), 1.0)[0]
        rows, places = np.nonzero(
            (lengths(cloud.points[near] - nodes.points[own, None]) < distance) & (near != own[:, None])
        )
        pairs.append(cloud.index[np.stack([own[rows], near[rows, places]], axis=1)])
    a, b = np.concatenate(pairs).T
    tails, heads = layout.deliver(np.append(a, b), np.append(b, a))
    return tails, heads


def _independent_set(nodes: Nodes, tails: Array, heads: Array, priority: Array) -> Array:
    """Luby's rounds: a node stays if it outranks all its undecided rivals, and they go."""
    layout = nodes.layout
    keep = np.zeros(layout.count, bool)
    undecided = np.ones(layout.count, bool)
    while count(nodes.comm, undecided):
        beaten = np.zeros(layout.count, bool)
        beaten[tails[layout.fetch(np.where(undecided, priority, -1.0), heads) > priority[tails]]] = True
        keep |= undecided & ~beaten
        undecided &= beaten
        undecided[tails[layout.fetch(keep, heads)]] = False
        tails, heads = tails[undecided[tails]], heads[undecided[tails]]
    return keep


def _carry(ids: Array, values: Array, nodes: Nodes) -> Array:
    """Values by id, in the order of `nodes`."""
    by_id = Layout.even(nodes.comm, int(largest(nodes.comm, ids)) + 1)
    return by_id.fetch(by_id.place(ids, values), nodes.ids)
