"""A surface as pictures take it."""

from ..pictures.frames import Triangulation
from .connectivity import Connectivity


def triangulation(mesh: Connectivity) -> Triangulation:
    """A cloud is drawn with every node's own triangles, since those of neighbours may disagree."""
    nodes = mesh.nodes
    triangles = mesh.corners()[0] if mesh.triangles is None else mesh.triangles
    return Triangulation(mesh.layout, nodes.points, nodes.normals, nodes.ids, triangles)
