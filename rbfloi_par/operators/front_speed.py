"""The speed of a front, from the times at which it reached the nodes."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._types import Array
from ..geometry.fits import fit
from ..geometry.patches import Patches
from ..parallel.world import together
from ..surface.values import nodal
from .operators import Operators, require_operators

FEWEST = 4  # neighbours with a time, the node included
THROUGH = 1e15  # the weight of its own time, through which the plane passes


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
        patches = Patches(nodes.cloud.points, nodes.cloud.normals, nodes.near)
        x = patches.x[:2] * np.sqrt(patches.squares / (patches.x[:2] ** 2).sum(axis=0).clip(1e-300))  # at true lengths
        weights = 1.0 * is_known
        weights[:, 0] = THROUGH
        slopes = fit(x, weights, 1, np.where(is_known, delays, 0)[None]).coefficients[0, :, 1:]
        return np.where(is_known.sum(axis=1) >= FEWEST, patches.radius / np.hypot(*slopes.T), np.nan)
