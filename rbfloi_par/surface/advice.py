"""Faults of a surface that limit every answer on it, and what each is expected to cost."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import lengths
from ..parallel.exchange import Lookup
from ..parallel.partition import median
from ..parallel.world import exact_sum
from ..stencils.elements import area_vectors
from ..stencils.rows import roughness
from .fitting import estimate_noise, with_local_noise
from .orientation import is_one_sided
from .surface import Surface, voxels_of
from .zigzag import zigzag

NOTICED, REFUSED = 1e-3, 0.05  # relative errors
LOUD = 0.5  # the cost of a roughness as of white noise. On the public scans such nodes cost under 1% in all
ZIGZAG = 0.004  # of its cost: noise has ten times this, and the loudest, which stars hide, four times that of 5%
LONG = 0.15  # of √area: an edge at which linear elements miss the lowest eigenvalue by about 5%
RESAMPLE = "surface.resample() (--resample)"


class Fault(NamedTuple):
    """`cost` is about the relative error that it brings to areas and to the lowest eigenvalues."""

    cost: float
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}, which causes errors near {min(self.cost, 0.5):.1%}; {self.remedy}"


def _costs_of_roughness(surface: Surface, normals: Array) -> Array:
    """The share by which each node's area is too large, if its chords miss a smooth arc only through errors.

    Their slopes add to the area in the square. The factors are measured, on spheres with noise and from voxels.
    """
    nodes = surface.mesh.nodes
    squares = roughness(nodes.cloud.points, nodes.with_ghosts(normals), nodes.near)[1] ** 2
    for _ in range(2):
        squares = nodes.mean_around(squares)
    return np.asarray(2.4 * squares / (1 - squares / 0.22).clip(0.2))


def _cost_of_noisy_places(surface: Surface, costs: Array, zigzags: Array) -> float:
    """Fits tell noise from folds, but they are slow. They are spared where twice what the zigzag shows is harmless."""

    def mean(bounds: Array) -> float:
        return exact_sum(surface.comm, np.where(costs > LOUD, costs, bounds)) / surface.size

    if mean(20 * zigzags) <= REFUSED:
        return 0.0
    nodes = surface.mesh.nodes
    scatter = with_local_noise(nodes, estimate_noise(nodes)).at(np.arange(len(costs)))
    return mean(np.minimum(costs, 2 * (scatter / nodes.spacing) ** 2))


def _is_plainly_clean(surface: Surface) -> bool:
    """Whether a mesh's faces already show that, so that its normals need not be fitted."""
    if (normals := surface.mesh.nodes.face_normals) is None:
        return False
    most = 2 * exact_sum(surface.comm, _costs_of_roughness(surface, normals)) / surface.size  # fitted ones show more
    if most < NOTICED:
        return True
    return most < REFUSED and not voxels_of(surface) and 2 * (surface.noise / surface.spacing) ** 2 < NOTICED


def noise_fault(surface: Surface) -> Fault | None:
    """Noise, or the steps of voxels. A shape that the nodes barely resolve is rough too, but that is no error."""
    if _is_plainly_clean(surface):
        return None
    costs = _costs_of_roughness(surface, surface.normals)
    if (most := exact_sum(surface.comm, costs) / surface.size) < NOTICED:
        return None
    if voxels := voxels_of(surface):
        remedy = f"{RESAMPLE} removes them, and Surface.from_image takes the image itself"
        return Fault(most * voxels.nodes_across, "the surface has the steps of voxels", remedy)
    if surface.is_even:  # its noise has been taken out
        cost = exact_sum(surface.comm, costs * (costs > LOUD)) / surface.size
        remedy = "resample the original to more nodes (n=, --nodes)"
        return Fault(cost, "the nodes are too few for the shape's folds", remedy) if cost > REFUSED else None
    cost = min(2 * (surface.noise / surface.spacing) ** 2, most)
    cause = f"the points have a noise of {surface.noise:.2g}, or {surface.noise / surface.spacing:.2f} spacings"
    if cost < NOTICED and most <= REFUSED:
        return None
    zigzags = zigzag(surface.mesh)
    if cost <= REFUSED < most and (in_places := _cost_of_noisy_places(surface, costs, zigzags)) > REFUSED:
        cost, cause = in_places, "a part of the points has much noise"
    # Fits take creases and close sheets for loud noise, but those do not zigzag. Nor does faint noise on a bend.
    is_loud = cost > REFUSED or surface.noise > 0.1 * surface.spacing
    if cost < NOTICED or (is_loud and median(surface.comm, zigzags[costs >= most]) < ZIGZAG * min(cost, REFUSED)):
        return None
    return Fault(cost, cause, f"{RESAMPLE} removes most of it")


def triangle_fault(surface: Surface) -> Fault | None:
    """Much of the area lies in triangles that are long, and far longer than as many even nodes would make them."""
    mesh = surface.mesh
    if mesh.triangles is None:
        return None
    corners = Lookup(mesh.layout, mesh.triangles)
    points = corners.extend(surface.points)
    areas = lengths(area_vectors(points, corners.places))
    area = exact_sum(surface.comm, areas)
    a, b, c = points.take(corners.places.T, axis=0)
    longest = np.maximum(np.maximum(lengths(a - b), lengths(b - c)), lengths(c - a)) / area**0.5
    shares = areas / area * (longest > max(LONG, 5 / surface.size**0.5))
    if (share := exact_sum(surface.comm, shares)) <= 0.1:
        return None
    cause = f"{share:.0%} of the area lies in long triangles, along which no field is resolved"
    return Fault(0.05 * exact_sum(surface.comm, shares * (longest / LONG) ** 2), cause, f"{RESAMPLE} gives even nodes")


def checked_faults(surface: Surface, is_rough: bool) -> list[Fault]:
    """Refuse points that cannot give a right answer, and return their lesser faults. If the surface `is_rough` by the
    user's word, the points are the shape itself."""
    if is_one_sided(surface.mesh.nodes):
        raise InputError(
            "the surface is one-sided, as a Möbius strip is, or two of its sheets touch: its normals cannot be "
            "oriented, and it would be solved as if it were cut. If sheets touch, give their faces or their normals"
        )
    if is_rough:
        return []
    if surface.source and (shortfall := surface.source[1].shortfall):
        raise InputError(f"{shortfall}. To solve on the changed shape, give Operators rough=True (--rough)")
    faults = [fault for fault in (noise_fault(surface), triangle_fault(surface)) if fault]
    for fault in faults:
        if fault.cost > REFUSED:
            raise InputError(f"{fault}. If the surface really has this shape, give Operators rough=True (--rough)")
    return faults
