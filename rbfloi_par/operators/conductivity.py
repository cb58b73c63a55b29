"""The coefficient D of ∇·(D∇u), as the rungs need it."""

import numpy as np

from .._types import Array
from ..geometry.frames import dots
from ..geometry.neighbours import chunks
from ..parallel.exchange import Lookup
from ..parallel.sparse import Rows, row_of_entries, summed_rows
from ..stencils.elements import Hats, hats
from ..surface.connectivity import Connectivity

JUMP = 0.4  # the change of D along an edge, over its mean size there, that polynomials do not follow
SHARPEST = 30  # the ratio of D's principal values beyond which rows of high order have growing modes


def tangential(normals: Array, coefficient: Array) -> Array:
    """P D P as an (n, 3, 3) array, from one number or one tensor a node."""
    across = np.eye(3) - normals[:, :, None] * normals[:, None, :]
    return coefficient[:, None, None] * across if coefficient.ndim == 1 else across @ coefficient @ across


def principal_values(normals: Array, tensors: Array) -> tuple[Array, Array]:
    """Of the tensors' symmetric parts in the tangent planes: the one of larger modulus, and the other."""
    symmetric = tangential(normals, (tensors + tensors.transpose(0, 2, 1)) / 2)
    mean = np.trace(symmetric, axis1=1, axis2=2) / 2
    half_gap = np.linalg.norm(symmetric - tangential(normals, mean), axis=(1, 2)) / 2**0.5
    return mean + np.copysign(half_gap, mean), mean - np.copysign(half_gap, mean)


class Conductivity:
    """`edges` are the weights of linear elements, and `rough` marks the nodes where nothing better will do.

    The rows are to conserve `mass`, and to let in flux at the boundary by the plain Laplacian's `inflow`. Linear
    elements do the second with the nodes' own `areas`, so beside the boundary they have those.
    """

    def __init__(self, mesh: Connectivity, tensors: Array, mass: Array, inflow: Array) -> None:
        self.tensors = np.ascontiguousarray(tensors)
        self.mass = mass
        self.inflow = inflow
        self.areas = np.where(mesh.within(mesh.boundary, 1), mesh.cotangent[1], mass)
        self.edges = _element_weights(mesh, self.tensors)
        flat = self.tensors.reshape(-1, 9)
        tails = row_of_entries(mesh.cotangent[0])
        size = np.linalg.norm(flat, axis=1)
        turned = (mesh.along_edges(mesh.nodes.normals) ** 2).sum(axis=1) ** 0.5  # D turns with the surface too
        change = np.sqrt(sum(mesh.along_edges(entry) ** 2 for entry in flat.T))
        mean = size[tails] + mesh.along_edges(size) / 2
        principal = np.linalg.eigvalsh((self.tensors + self.tensors.transpose(0, 2, 1)) / 2)
        self.rough = (np.bincount(tails, change > (JUMP + turned) * mean, len(size)) > 0) | ~(
            SHARPEST * principal[:, 1] > principal[:, 2]
        )


def _corner_weights(table: Hats, shapes: Array, sizes: Array) -> Array:
    """Of the edge from each vertex to the one before it. All arrays are [corner, vertex]."""
    with np.errstate(divide="ignore"):
        mean = shapes.sum(axis=1) / (1 / sizes).sum(axis=1)[:, None, None]
    return np.asarray(-dots(table.gradients @ mean, np.roll(table.gradients, 1, axis=1)) * table.weights[:, None])


def _element_weights(mesh: Connectivity, tensors: Array) -> Rows:
    """Each corner adds its triangle's matrix, times its share of the angles. So the sum has no growing mode where stars
    disagree, and covers the cells of a lattice just once.

    A triangle takes the harmonic mean of its corners' sizes: a node that does not conduct stops the flow.
    """
    layout = mesh.layout
    corners = mesh.corners()[0]
    lookup = Lookup(layout, corners)
    size = np.trace(tensors, axis1=1, axis2=2)
    shapes = tensors / np.where(size > 0, size, 1)[:, None, None]
    points, shapes, sizes = map(lookup.extend, (mesh.nodes.points, shapes, size.clip(0)))
    weights = np.empty(corners.shape)
    for part in chunks(len(corners)):
        places = lookup.places[part]
        weights[part] = _corner_weights(hats(points, places), shapes[places], sizes[places])
    del lookup, shapes
    edges = Rows((layout.count, layout.size))
    for vertex in range(3):
        ends = corners[:, vertex], corners[:, vertex - 1]
        edges += summed_rows(layout, np.concatenate(ends), np.concatenate(ends[::-1]), np.tile(weights[:, vertex], 2))
    # The seams of thin parts and nodes without triangles have edges of their own.
    loose = mesh.loose_edges.copy()
    here = size[row_of_entries(loose)]
    there = layout.fetch(size, loose.indices)
    loose.data *= here * there / (here + there).clip(1e-300)
    return edges + loose
