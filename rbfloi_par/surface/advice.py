"""Faults of a surface that limit every answer on it, and that resampling mends."""

import numpy as np

from ..geometry.frames import lengths
from ..parallel.partition import median
from ..parallel.world import exact_sum
from ..stencils.rows import roughness
from .surface import Surface, has_voxel_steps

NOISY = 0.025  # spacings, at which the error passes a thousandth
LONG = 0.15  # of √area: an edge at which linear elements miss the lowest eigenvalue by about 5%


def noise_advice(surface: Surface) -> str | None:
    """If noise limits the answer: its slopes add about their square to the area, and to every other error."""
    if has_voxel_steps(surface):
        return (
            "the surface has the steps of voxels, which make its area too large and its eigenvalues too small; "
            "surface.resample() (--resample) removes them, and Surface.from_image takes the image itself"
        )
    nodes = surface.mesh.nodes
    sample = surface.mesh.nodes.sample()
    misses = roughness(nodes.cloud.points, nodes.cloud.normals, nodes.near[sample])[1]
    if median(surface.comm, misses) < NOISY / 4 or (ratio := surface.noise / surface.spacing) < NOISY:
        return None
    return (
        f"the points scatter by {surface.noise:.2g}, or {ratio:.2f} spacings, about a smooth surface. That noise alone "
        f"causes errors near {min(2 * ratio**2, 0.3):.1%}; surface.resample() (--resample) removes most of it"
    )


def triangle_advice(surface: Surface) -> str | None:
    """If much of the area lies in triangles that are long, and far longer than as many even nodes would make them."""
    mesh = surface.mesh
    if mesh.triangles is None:
        return None
    corners = mesh.layout.fetch(surface.points, mesh.triangles)
    sides = corners - np.roll(corners, 1, axis=1)
    areas = lengths(np.cross(sides[:, 0], sides[:, 1])) / 2
    area = exact_sum(surface.comm, areas)
    is_long = lengths(sides).max(axis=1) > area**0.5 * max(LONG, 5 / surface.size**0.5)
    in_long = exact_sum(surface.comm, areas * is_long)
    if in_long <= 0.1 * area:
        return None
    return (
        f"{in_long / area:.0%} of the area lies in long triangles, along which no field is resolved; "
        "surface.resample() (--resample) gives even nodes"
    )
