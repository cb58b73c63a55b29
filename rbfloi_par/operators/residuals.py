"""What local fits miss of a field. That is large at the scale of the nodes, and small on smooth fields, whatever they
do at a boundary."""

import numpy as np

from .._types import Array
from ..geometry.neighbours import SHEET_SEARCH, chunks
from ..parallel.sparse import Rows, interleaved
from ..stencils.fitted import fitted_rows
from ..surface.connectivity import Connectivity
from .rungs import piece_of

SIZES = {0: 16, 1: 19, 2: 28}  # by degree


def fit_residuals(mesh: Connectivity, degree: int, wanted: Array) -> Rows:
    """Rows for the `wanted` nodes. A fit that is undetermined misses nothing."""
    size = min(SIZES[degree], mesh.layout.size)
    around = mesh.neighbourhood(SHEET_SEARCH * size)
    cloud = around.cloud
    everyone = np.flatnonzero(wanted)
    others = np.flatnonzero(~wanted)
    places = [others]
    blocks = [Rows((len(others), mesh.layout.size))]
    for nodes in (everyone[part] for part in chunks(len(everyone))):
        stencils, complete = around.stencils(nodes, size, 0.6)
        stencils[~complete] = around.reached(nodes[~complete], size)
        weights = _less_mean(stencils) if degree == 0 else fitted_rows(cloud.points, cloud.normals, stencils, degree)[3]
        weights[np.isnan(weights).any(axis=1)] = 0
        places.append(nodes)
        blocks += piece_of(nodes, cloud.index[stencils], weights[None], mesh.layout.size).layers
    rows = interleaved(blocks, places, (mesh.layout.count, mesh.layout.size))
    rows.sum_duplicates()
    return rows


def _less_mean(stencils: Array) -> Array:
    is_other = stencils != stencils[:, :1]
    weights = -1.0 * is_other / (1 + is_other.sum(axis=1, keepdims=True))
    weights[:, 0] = -weights.sum(axis=1)
    return np.asarray(weights)
