"""The speed of a front, from the times at which it reached the nodes."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.frames import dots, lengths
from ..parallel.world import together
from ..surface.values import nodal
from .operators import Operators, require_operators

FEWEST = 4  # neighbours with a time, the node included


def conduction_velocity(ops: Operators, times: Any) -> Array:
    """The speed 1 / |∇ times| at each local node, by a plane through the times of its nearest neighbours.

    It is NaN where the front has not been, and means nothing within a paced site or where fronts collide.
    """
    require_operators(ops)
    nodes = ops.surface.mesh.nodes
    with together(nodes.comm):
        if times is None:
            raise InputError("conduction_velocity needs a local array of times, such as result.beats.activation[0]")
        times = np.array(nodal("the times", times, nodes.layout.count))
    with np.errstate(all="ignore"):
        delays = nodes.around(times) - times[:, None]
        is_known = np.isfinite(delays)
        chords = nodes.around(nodes.points) - nodes.points[:, None]
        normals = nodes.normals
        offsets = chords - dots(chords, normals[:, None])[..., None] * normals[:, None]
        offsets *= (is_known * lengths(chords) / lengths(offsets).clip(1e-300))[..., None]
        moments = offsets.swapaxes(1, 2) @ offsets
        size = np.trace(moments, axis1=1, axis2=2)[:, None, None] + 1e-100
        moments += size * (normals[:, :, None] * normals[:, None] + 1e-12 * np.eye(3))
        slopes = np.linalg.solve(moments, offsets.swapaxes(1, 2) @ np.where(is_known, delays, 0)[..., None])[..., 0]
        return np.where(is_known.sum(axis=1) >= FEWEST, 1 / lengths(slopes), np.nan)
